"""Local searches of a likelihood, in the unit cube. Their loss is the negative log-likelihood.

A noisy one is maximised by response surfaces: quadratics fitted around a moving centre (Box and Wilson 1951).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from peerflow.inference.fits.least_squares import Optimum
from peerflow.inference.fits.prediction import SearchBox
from peerflow.inference.likelihoods.log_likelihood import LogLikelihood
from peerflow.inference.likelihoods.maximisation import new_filter_seed
from peerflow.model.arrays import Flags, Floats
from peerflow.runtime.threads import Answer, Task, raise_if_abandoned
from peerflow.simulation.cluster import share_with_progress

_HOPELESS = 1e30
_MOST_RESTARTS = 5
_EFFORT = 8
_POLISHING_EFFORT = 48
_REPEATS = 32

_MOST_MOVES = 15
_CANDIDATES = 4_000
_REACH = 2.0
_SETTLED = 0.8
"""In spreads: how far the centre can move at once, and how little it moves at the end."""
_MOST_RESCALING = 2.0
_WIDEST = 0.2
"""Of a spread, in the unit cube."""
_FLOOR = 30.0
"""A log-likelihood that is further below the best, or infinitely far, counts as this far."""


class QuadraticMaximum(NamedTuple):
    log_likelihood: float
    point: Floats
    root: Floats
    """A step of this times a unit vector lowers the log-likelihood by about a half."""


@dataclass(frozen=True)
class LikelihoodSearch:
    likelihood: LogLikelihood
    box: SearchBox
    root: Floats
    """Its columns are about as far as a point can move before the fit gets worse."""
    threads: int
    client: Any = None
    particles: int = 0
    resolution: ClassVar[float] = 1e-3
    """Losses that differ by less cannot be told apart."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.likelihood, self.box, self.root, 1, None, self.particles)  # A worker needs no client.

    @property
    def spreads(self) -> Floats:
        return np.linalg.norm(self.root, axis=1)

    def for_all(self, label: str, work: Callable[[Task], Answer], tasks: Sequence[Task]) -> list[Answer]:
        return share_with_progress(label, work, tasks, self.threads, self.client)

    def loss(self, point: Floats, filter_seed: int = 0) -> float:
        raise_if_abandoned()
        return -self.likelihood.evaluate(self.box.values(point), self.particles, filter_seed).log_likelihood

    def descend(self, start: Floats, tolerance: float, moving: Flags | None = None, steps: int = 400) -> Optimum:
        """By Nelder and Mead's method, on angles whose squared sines are the values, so that bounds are no walls."""
        from scipy.optimize import minimize

        moving = np.ones(len(start), bool) if moving is None else moving

        def loss(angles: Floats) -> float:
            return min(self.loss(_placed(start, moving, np.sin(angles) ** 2)), _HOPELESS)

        angles = np.arcsin(np.sqrt(start[moving]))
        if not moving.any():
            return Optimum(loss(angles), start)
        simplex = np.vstack([angles, angles + np.diag(self.spreads[moving])])
        settings = {"fatol": 100 * tolerance, "xatol": self.spreads.min() / 20, "maxiter": steps * len(angles)}
        found = minimize(loss, angles, method="Nelder-Mead", options=settings | {"initial_simplex": simplex})
        return Optimum(float(found.fun), _placed(start, moving, np.sin(found.x) ** 2))

    def polish(self, start: Floats) -> Optimum:
        """A simplex can collapse too soon, so begin again until nothing is gained."""
        best = self.descend(start, 1e-8)
        for _ in range(_MOST_RESTARTS):
            earlier = best
            best = self.descend(best.point, 1e-13)
            if earlier.loss - best.loss < self.resolution:
                break
        return best

    def suited_to(self, point: Floats) -> Self:
        """Return the same search, made ready for the neighbourhood of the best point."""
        return self


@dataclass(frozen=True)
class NoisySearch(LikelihoodSearch):
    """For a particle filter. Its random numbers follow from where a search starts."""

    resolution: ClassVar[float] = 0.3

    def descend(self, start: Floats, tolerance: float, moving: Flags | None = None, steps: int = 0) -> Optimum:
        moving = np.ones(len(start), bool) if moving is None else moving
        if not moving.any():
            rng = self._rng_for(start)
            losses = np.array([self.loss(start, new_filter_seed(rng)) for _ in range(_REPEATS)])
            return Optimum(min(float(np.log(_REPEATS) - np.logaddexp.reduce(-losses)), _HOPELESS), start)
        maximum = self._maximum(start, moving, _EFFORT)
        return Optimum(min(-maximum.log_likelihood, _HOPELESS), _placed(start, moving, maximum.point))

    def polish(self, start: Floats) -> Optimum:
        maximum = self.suited_to(start)._maximum(
            self.descend(start, 0).point, np.ones(len(start), bool), _POLISHING_EFFORT
        )
        return Optimum(-maximum.log_likelihood, maximum.point)

    def suited_to(self, point: Floats) -> Self:
        return replace(self, root=self._maximum(point, np.ones(len(point), bool), _EFFORT).root)

    def _maximum(self, start: Floats, moving: Flags, effort: int) -> QuadraticMaximum:
        rng = self._rng_for(start)
        precision = np.linalg.inv(self.root @ self.root.T)[np.ix_(moving, moving)]
        root = np.linalg.inv(np.linalg.cholesky(precision)).T.astype(float)  # With the other values held still.

        def log_likelihood(values: Floats) -> float:
            return -self.loss(_placed(start, moving, values), new_filter_seed(rng))

        return _quadratic_maximum(log_likelihood, start[moving], root, effort, rng)

    def _rng_for(self, start: Floats) -> np.random.Generator:
        return np.random.default_rng((start * 2**40).astype(np.int64))


def _placed(start: Floats, moving: Flags, values: Floats) -> Floats:
    point = start.copy()
    point[moving] = values
    return point


def _quadratic_maximum(
    log_likelihood: Callable[[Floats], float], centre: Floats, root: Floats, effort: int, rng: np.random.Generator
) -> QuadraticMaximum:
    """Search the unit cube. Each quadratic rests on `effort` points for each of its coefficients."""
    size = len(centre)
    count = effort * (size + 1) * (size + 2) // 2
    for move in range(_MOST_MOVES):
        points = _around(centre, root, count, rng)
        log_likelihoods = np.array([log_likelihood(point) for point in points])
        if log_likelihoods.max() == -np.inf:
            return QuadraticMaximum(-np.inf, centre, root)
        plain = (points - centre) @ np.linalg.inv(root).T
        coefficients = np.linalg.lstsq(
            _terms(plain), np.maximum(log_likelihoods, log_likelihoods.max() - _FLOOR), rcond=None
        )[0]
        candidates = _around(centre, root, _CANDIDATES, rng)
        steps = (candidates - centre) @ np.linalg.inv(root).T
        fitted = _terms(steps) @ coefficients
        best = np.argmax(np.where(np.linalg.norm(steps, axis=1) <= _REACH, fitted, -np.inf))
        gain = fitted[best] - coefficients[0]
        new_root = _rescaled(root, coefficients[1 + size :])
        rescalings = np.linalg.svd(np.linalg.solve(root, new_root))[1]
        is_settled = gain < _SETTLED**2 / 2 and rescalings.min() > 0.6 and (rescalings.max() < 1.7 or move >= size)
        centre = candidates[best]
        root = new_root
        if is_settled:
            break
    return QuadraticMaximum(float(fitted[best]), centre, root)


def _around(centre: Floats, root: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Points lie within a ball, since far ones would bend a quadratic."""
    plain = rng.standard_normal((count, len(centre)))
    radii = _REACH * rng.random((count, 1)) ** (1 / len(centre))
    return np.clip(centre + (radii * plain / np.linalg.norm(plain, axis=1, keepdims=True)) @ root.T, 0, 1)


def _terms(plain: Floats) -> Floats:
    first, second = np.triu_indices(plain.shape[1])
    return np.column_stack([np.ones(len(plain)), plain, plain[:, first] * plain[:, second]])


def _rescaled(root: Floats, squares: Floats) -> Floats:
    """Return the root that suits a quadratic's curvature, given the coefficients of its products."""
    upper = np.zeros_like(root)
    upper[np.triu_indices(len(root))] = squares
    curvatures, directions = np.linalg.eigh(-(upper + upper.T))
    factors = np.clip(curvatures, _MOST_RESCALING**-2, _MOST_RESCALING**2) ** -0.5
    axes, spreads, _ = np.linalg.svd(root @ directions * factors)
    return axes * np.minimum(spreads, _WIDEST)

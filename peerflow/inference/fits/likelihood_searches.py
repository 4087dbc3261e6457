"""Local searches of a likelihood, in the unit cube. Their loss is the negative log-likelihood."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from peerflow.inference.fits.least_squares import Optimum
from peerflow.inference.fits.prediction import SearchBox
from peerflow.inference.fits.response_surface import Top, top_of
from peerflow.inference.likelihoods.climbing import swarm_number
from peerflow.inference.likelihoods.surface import Surface
from peerflow.model.arrays import Flags, Floats
from peerflow.runtime.threads import Answer, Task, raise_if_abandoned
from peerflow.simulation.cluster import share_with_progress

_HOPELESS = 1e30
_MOST_RESTARTS = 5
_EFFORT = 8
_POLISHING_EFFORT = 48
_REPEATS = 32


@dataclass(frozen=True)
class LikelihoodSearch:
    surface: Surface
    box: SearchBox
    root: Floats
    """Its columns are about as far as a point can move before the fit gets worse."""
    threads: int
    client: Any = None
    particles: int = 0
    resolution: ClassVar[float] = 1e-3
    """Losses that differ by less cannot be told apart."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.surface, self.box, self.root, 1, None, self.particles)  # A worker needs no client.

    @property
    def spreads(self) -> Floats:
        return np.linalg.norm(self.root, axis=1)

    def for_all(self, label: str, work: Callable[[Task], Answer], tasks: Sequence[Task]) -> list[Answer]:
        return share_with_progress(label, work, tasks, self.threads, self.client)

    def loss(self, point: Floats, swarm: int = 0) -> float:
        raise_if_abandoned()
        return -self.surface.height(self.box.values(point), self.particles, swarm).log_likelihood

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
            losses = np.array([self.loss(start, swarm_number(rng)) for _ in range(_REPEATS)])
            return Optimum(min(float(np.log(_REPEATS) - np.logaddexp.reduce(-losses)), _HOPELESS), start)
        top = self._top(start, moving, _EFFORT)
        return Optimum(min(-top.height, _HOPELESS), _placed(start, moving, top.point))

    def polish(self, start: Floats) -> Optimum:
        top = self.suited_to(start)._top(self.descend(start, 0).point, np.ones(len(start), bool), _POLISHING_EFFORT)
        return Optimum(-top.height, top.point)

    def suited_to(self, point: Floats) -> Self:
        return replace(self, root=self._top(point, np.ones(len(point), bool), _EFFORT).root)

    def _top(self, start: Floats, moving: Flags, effort: int) -> Top:
        rng = self._rng_for(start)
        precision = np.linalg.inv(self.root @ self.root.T)[np.ix_(moving, moving)]
        root = np.linalg.inv(np.linalg.cholesky(precision)).T.astype(float)  # With the other values held still.

        def height(values: Floats) -> float:
            return -self.loss(_placed(start, moving, values), swarm_number(rng))

        return top_of(height, start[moving], root, effort, rng)

    def _rng_for(self, start: Floats) -> np.random.Generator:
        return np.random.default_rng((start * 2**40).astype(np.int64))


def _placed(start: Floats, moving: Flags, values: Floats) -> Floats:
    point = start.copy()
    point[moving] = values
    return point

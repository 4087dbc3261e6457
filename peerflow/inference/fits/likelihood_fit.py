"""A fit by maximum likelihood, with profile intervals.

Its local searches work in the unit cube, and their loss is the negative log-likelihood. A noisy one is maximised by
response surfaces: quadratics fitted around a moving centre (Box and Wilson 1951).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy.special import ndtri

from peerflow.inference.fits.estimates import (
    MOST_PROFILES,
    Estimates,
    at_bound,
    estimate_variables,
    fitted_model,
    ranges_of,
    search_box,
)
from peerflow.inference.fits.least_squares import Optimum
from peerflow.inference.fits.prediction import SearchBox
from peerflow.inference.fits.uncertainty import ProfileSettings, profile_to
from peerflow.inference.gradients.quasi_newton import minimised, root_of_covariance
from peerflow.inference.gradients.scalar_graphs import NoGradient
from peerflow.inference.likelihoods.likelihood import findings_of
from peerflow.inference.likelihoods.log_likelihood import LogLikelihood, new_log_likelihood
from peerflow.inference.likelihoods.maximisation import (
    Maximum,
    Objective,
    maximise,
    new_filter_seed,
    particles_for,
    variance_at,
)
from peerflow.inference.likelihoods.problem import InferenceProblem
from peerflow.jit.xoshiro import key_of
from peerflow.model import values
from peerflow.model.arrays import Flags, Floats
from peerflow.model.errors import Caveat, ModelError, info, warn
from peerflow.numerics.intervals import CONFIDENCE
from peerflow.results.datasets import annotated
from peerflow.runtime.blas_threads import one_blas_thread
from peerflow.runtime.threads import Answer, Task, raise_if_abandoned
from peerflow.simulation.arguments.options import given
from peerflow.simulation.cluster import connected, share_with_progress

if TYPE_CHECKING:
    import xarray

_HOPELESS = 1e30
_MOST_RESTARTS = 5
_EFFORT = 8
_POLISHING_EFFORT = 48
_REPEATS = 32
_QUASI_NEWTON_STEPS = 1_000
_LEVEL = 0.1
"""A search is on level ground if the loss changes by less over a spread."""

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

_ALLOWED = ndtri((1 + CONFIDENCE) / 2) ** 2 / 2
"""How far the log-likelihood falls at the end of an interval, by Wilks' theorem."""
_SEARCHES = 2
_OTHER_PEAK = 0.5
"""A search that ends lower than the best by so much has found another peak."""
_VARIANCE = 0.2
_ROUGH = 1.0
"""Of a particle filter's log-likelihood: what is aimed at, and what is too much."""
_RUNS = 10
_STREAM = 2**31 + 4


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
class GradientSearch(LikelihoodSearch):
    """For a likelihood that is compiled."""

    def descend(self, start: Floats, tolerance: float, moving: Flags | None = None, steps: int = 400) -> Optimum:
        """By L-BFGS-B. Where that stops on a slope, as at a bend or where the likelihood ends, a simplex goes on."""
        moving = np.ones(len(start), bool) if moving is None else moving
        if not moving.any():
            return super().descend(start, tolerance, moving)
        units = self.spreads[moving]
        bounds = np.array([0 * units, 1 / units])

        def point_at(scaled: Floats) -> Floats:
            return _placed(start, moving, np.where(scaled < bounds[1], scaled * units, 1))

        def loss(scaled: Floats) -> tuple[float, Floats]:
            found, gradients = self._losses(point_at(scaled)[None])
            return found[0], gradients[0, moving] * units

        least, scaled = minimised(loss, start[moving] / units, 100 * tolerance, bounds, _QUASI_NEWTON_STEPS)
        downhill = np.clip(scaled - loss(scaled)[1], *bounds) - scaled
        if least < np.inf and abs(downhill).max() < _LEVEL:
            return Optimum(float(least), point_at(scaled))
        return super().descend(point_at(scaled), tolerance, moving, steps)

    def polish(self, start: Floats) -> Optimum:
        near = self.descend(start, 1e-6).point
        return LikelihoodSearch.polish(self.suited_to(near), near)

    def suited_to(self, point: Floats) -> Self:
        return replace(self, root=root_of_covariance(self._losses, point, self.root, _WIDEST))

    def _losses(self, points: Floats) -> tuple[Floats, Floats]:
        """Return their gradients too. Outside the cube they are infinite."""
        found = self.likelihood.compiled().at(self.box.values(points), gradients=True)
        is_inside = ((points >= 0) & (points <= 1)).all(axis=1)
        return np.where(is_inside, -found.logs, np.inf), -found.gradients * self.box.slopes(points)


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


def fit_likelihood(
    problem: InferenceProblem, free: object, method: str, starts: int, intervals: str, particles: int | None
) -> "xarray.Dataset":
    if values.choice("interval", intervals, ("profile", "bootstrap", "none")) == "bootstrap":
        raise ModelError('a fit by maximum likelihood has "profile" intervals, or "none".')
    if particles is not None:
        particles = values.whole("particles", particles, least=2)
    job = problem.job
    box = search_box(problem.setting.setup, free)
    own = np.array([free_value.value for free_value in box.free_values])
    usual = np.where((box.ends[0] < own) & (own < box.ends[1]), own, box.values(np.full(len(own), 0.5)))
    likelihood, notes = new_log_likelihood(problem, box.free_values, method, usual)
    rng = np.random.default_rng(key_of(job.seed or 0, _STREAM))
    with connected(job.client) as client, one_blas_thread():
        search = LikelihoodSearch(likelihood, box, np.eye(len(own)), job.threads, client)
        maximising = partial(_maximise, likelihood, box, box.points(usual), max(starts, 5 + 2 * len(own)), particles)
        maxima = search.for_all("searching", maximising, [new_filter_seed(rng) for _ in range(_SEARCHES)])
        maxima.sort(key=lambda maximum: (-maximum.evaluation.log_likelihood, -maximum.evaluation.passed))
        if maxima[0].evaluation.log_likelihood == -np.inf:
            raise likelihood.why_not(maxima[0].evaluation, maxima[0].particles)
        search = replace(search, root=np.diag(np.clip(maxima[0].points.std(axis=0), 1e-6, 0.2)))
        cautions: list[str] = []
        if likelihood.is_noisy:
            search, cautions = _for_particles(search, maxima[0], particles, rng)
            notes.append(
                info(
                    f"The fit uses many runs of a particle filter with {search.particles:,} particles. To see its "
                    "Monte Carlo error, try another seed."
                )
            )
        elif "gradients" in likelihood.method.supports:
            try:
                likelihood.compiled()
                search = GradientSearch(likelihood, box, search.root, job.threads, client)
            except NoGradient as reason:
                notes.append(info(f"The search does without gradients, since {reason}."))
        optima = search.for_all("maximising", search.polish, [maximum.points[0] for maximum in maxima])
        estimates = _settled(search, optima, intervals)

    if likelihood.problem.job.in_whole_people:
        estimates = _in_whole_people(box, estimates)
    best = estimates.best
    size = search.particles
    bounded = at_bound(best.point, lambda point: search.loss(point) < best.loss + search.resolution)
    variables, caveats, on_search = estimate_variables(box, estimates, bounded)
    result, on_method, method_notes = _findings(likelihood, box, best, size)
    cautions = [*on_method, *cautions, *caveats]
    for caution in cautions:
        warn(caution, Caveat)
    variables["start_loss"] = ("start", [optimum.loss for optimum in optima])
    variables["baseline_loss"] = -likelihood.evaluate(own, size, new_filter_seed(rng)).log_likelihood
    recorded = {"free": ranges_of(box), "starts": starts, "intervals": intervals}
    attrs = likelihood.problem.provenance(
        "fit", likelihood.method.name, recorded | given(particles=particles if size else None)
    )
    fitted = fitted_model(box, best.point, job.options["observe"], job.options["origin"], problem.observations.model)
    attrs["fitted_model"] = fitted.to_toml()
    notes = [*cautions, *on_search, *notes, *method_notes, *problem.observations.notes]
    return annotated(result.assign(variables).assign_attrs(attrs), notes)


def _maximise(
    likelihood: LogLikelihood, box: SearchBox, usual: Floats, size: int, particles: int | None, number: int
) -> Maximum:
    rng = np.random.default_rng(number)
    points = np.vstack([usual, rng.random((size - 1, len(usual)))])
    return maximise(Objective(likelihood, box.values, (0, 1), 0), points, particles, rng)


def _for_particles(
    search: LikelihoodSearch, maximum: Maximum, particles: int | None, rng: np.random.Generator
) -> tuple[NoisySearch, list[str]]:
    """Return any caution too."""
    likelihood = search.likelihood
    near = search.box.values(maximum.points[:4])
    choosing = partial(particles_for, likelihood, near, maximum.particles, _VARIANCE)
    size = particles or search.for_all("choosing particles", choosing, rng.spawn(1))[0]
    variance = search.for_all("choosing particles", partial(variance_at, likelihood, near, size), rng.spawn(1))[0]
    cautions = (
        ["The particle filter's likelihood is so noisy here that the fit is only approximate. Give more particles."]
        if variance > _ROUGH
        else []
    )
    return NoisySearch(likelihood, search.box, search.root, search.threads, search.client, size), cautions


def _settled(search: LikelihoodSearch, optima: list[Optimum], intervals: str) -> Estimates:
    best = min(optima, key=lambda optimum: optimum.loss)
    limits = np.full((2, len(best.point)), np.nan)
    for _ in range(MOST_PROFILES if intervals == "profile" else 0):
        (suited,) = search.for_all("profiles", search.suited_to, [best.point])
        suited = replace(suited, threads=search.threads, client=search.client)
        settings = ProfileSettings(_ALLOWED, 2 * suited.spreads, suited.root @ suited.root.T, search.resolution / 10)
        limits, least = profile_to(suited, best, settings)
        if least.loss > best.loss - search.resolution:
            break
        (best,) = search.for_all("maximising", search.polish, [least.point])
    notes = (
        [] if intervals == "profile" else ["Without intervals, nothing has checked that the values are identifiable."]
    )
    if any(optimum.loss > best.loss + _OTHER_PEAK for optimum in optima):
        notes.append("The searches did not all reach this fit. More starts may find a better one.")
    return Estimates(best, limits, ~((limits[0] == 0) & (limits[1] == 1)), notes)


def _in_whole_people(box: SearchBox, estimates: Estimates) -> Estimates:
    points = np.array([estimates.best.point, *estimates.limits])
    is_start = np.array([free_value.in_start for free_value in box.free_values])
    nearest = box.points(np.rint(box.values(points))).clip(0, 1)
    best, *limits = np.where(is_start, nearest, points)
    return estimates._replace(best=estimates.best._replace(point=best), limits=np.array(limits))


def _findings(
    likelihood: LogLikelihood, box: SearchBox, best: Optimum, particles: int
) -> tuple["xarray.Dataset", list[str], list[str]]:
    """Return what `likelihood` finds at the best values, with its cautions and its notes."""
    found = likelihood.findings_at(box.values(best.point), particles, _RUNS)
    result, cautions = findings_of(likelihood.problem, likelihood.method, likelihood.observation_times, found)
    result = result.drop_vars("run_log_likelihood", errors="ignore").rename(expected="fitted", expected_sd="fitted_sd")
    squares = (result["fitted"] - result["observed"]).values ** 2
    series = list(dict.fromkeys(result["of_series"].values))
    errors = [np.sqrt(squares[result["of_series"].values == name].mean()) for name in series]
    loss = -float(result["log_likelihood"])
    result = result.assign(loss=loss, aic=2 * (loss + len(best.point)), rmse=("series", errors))
    return result.assign_coords(series=series), cautions, found.notes

"""A fit by maximum likelihood, with profile intervals."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtri

from peerflow.inference.fits.estimates import (
    MOST_PROFILES,
    Estimates,
    at_bound,
    estimate_variables,
    ranges_of,
    search_box,
)
from peerflow.inference.fits.fitted_curves import fitted_model
from peerflow.inference.fits.least_squares import Optimum
from peerflow.inference.fits.likelihood_searches import LikelihoodSearch, NoisySearch
from peerflow.inference.fits.prediction import SearchBox
from peerflow.inference.fits.uncertainty import ProfileSettings, profile_to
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
from peerflow.model.arrays import Floats
from peerflow.model.errors import Caveat, ModelError, info, warn
from peerflow.numerics.intervals import CONFIDENCE
from peerflow.results.datasets import annotated
from peerflow.simulation.arguments.options import given
from peerflow.simulation.cluster import connected

if TYPE_CHECKING:
    import xarray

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
    with connected(job.client) as client:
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
                    f"The fit rests on many runs of a filter with {search.particles:,} particles. To see how far their "
                    "noise moves it, try another seed."
                )
            )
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
    cautions = ["The filter is so noisy here that the fit is rough. Give more particles."] if variance > _ROUGH else []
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

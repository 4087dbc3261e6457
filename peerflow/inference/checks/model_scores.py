"""What one posterior says of its model: the evidence for it, and how well it predicts each observation."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from peerflow.inference.checks.bridge_sampling import FEWEST_DRAWS, Evidence, bridge_sampled
from peerflow.inference.checks.pointwise import of_waves, pointwise_log_likelihoods, shared_rows
from peerflow.inference.likelihoods.maximisation import new_filter_seed
from peerflow.inference.posteriors.diagnostics import effective_sample_size
from peerflow.inference.posteriors.recorded_posterior import RecordedPosterior
from peerflow.model.arrays import Floats, Ints
from peerflow.model.errors import ModelError
from peerflow.model.parameters.priors import LARGEST_UNCONSTRAINED
from peerflow.model.parameters.uncertain_values import UncertainValues
from peerflow.numerics.pareto_smoothing import most_reliable_shape, smoothed_log_weights
from peerflow.results.posterior_draws import in_order
from peerflow.runtime.blas_threads import one_blas_thread
from peerflow.runtime.threads import raise_if_abandoned

_MOST_ERROR = 0.2
"""Of the log evidence. With more, a few points make the estimate, and its standard error is too small."""


class ModelScores(NamedTuple):
    evidence: Evidence
    elpds: Floats
    shapes: Floats
    """Both have an entry for each observation."""
    cautions: list[str]


@one_blas_thread()
def scores_of(recorded: RecordedPosterior, rng: np.random.Generator, threads: int) -> ModelScores:
    pointwise = pointwise_log_likelihoods(recorded, threads)
    elpds, shapes = _cross_validated(recorded, pointwise)
    try:
        evidence = _evidence(recorded, pointwise.sum(axis=1), rng, threads)
        cautions = _on_evidence(evidence)
    except ModelError as error:
        evidence = Evidence(np.nan, np.nan)
        cautions = [f"There is no log evidence, and so no probability: {error}"]
    limit = most_reliable_shape(len(pointwise))
    if (shapes > limit).any():
        cautions.append(
            f"The elpd is unreliable, and likely too high: for {(shapes > limit).sum():,} of {len(shapes):,} "
            f"{'waves' if recorded.survey else 'observations'}, Pareto k is above {limit:.2g}. Each of those has much "
            "influence on the posterior, as where a value is fitted to it alone."
        )
    return ModelScores(evidence, elpds, shapes, cautions)


def _by_chain(recorded: RecordedPosterior, rows: Floats) -> Floats:
    return rows.reshape(recorded.result.sizes.get("chain", 1), -1, *rows.shape[1:])


def _cross_validated(recorded: RecordedPosterior, pointwise: Floats) -> tuple[Floats, Floats]:
    """Leave out each term of the likelihood in turn, by importance sampling (Vehtari, Gelman and Gabry 2017)."""
    chains = _by_chain(recorded, recorded.uncertain.reported(recorded.draws))
    efficiency = 1.0
    if chains.shape[1] >= FEWEST_DRAWS:
        efficiency = float(np.mean([*map(effective_sample_size, np.moveaxis(chains, -1, 0))])) / len(pointwise)
    smoothed = [smoothed_log_weights(-logs, efficiency) for logs in pointwise.T]
    elpds = [np.logaddexp.reduce(weights + logs) for (weights, _), logs in zip(smoothed, pointwise.T, strict=True)]
    return np.array(elpds), np.array([shape for _, shape in smoothed])


def _evidence(recorded: RecordedPosterior, log_likelihoods: Floats, rng: np.random.Generator, threads: int) -> Evidence:
    uncertain = recorded.priors()
    if recorded.result.sizes.get("draw", 1) < FEWEST_DRAWS:
        raise ModelError(f"it needs {FEWEST_DRAWS} draws or more in each chain.")
    if recorded.likelihood and recorded.likelihood.is_noisy and "log_likelihood" in recorded.result.coords:
        log_likelihoods = in_order(recorded.result, "log_likelihood").ravel()  # Another version's filter may differ.

    def log_likelihoods_at(points: Floats) -> Floats:
        values = uncertain.values(np.clip(points, -LARGEST_UNCONSTRAINED, LARGEST_UNCONSTRAINED))
        if recorded.survey:
            return np.nan_to_num(of_waves(recorded, values, threads).sum(axis=1), nan=-np.inf, neginf=-np.inf)
        seeds = np.array([new_filter_seed(rng) for _ in values])
        return shared_rows(partial(_evaluated, recorded, values, seeds), len(values), threads)

    unconstrained = _unconstrained(recorded, uncertain, rng)
    return bridge_sampled(
        _by_chain(recorded, unconstrained), _by_chain(recorded, log_likelihoods), log_likelihoods_at, rng
    )


def _evaluated(recorded: RecordedPosterior, values: Floats, seeds: Ints, rows: range) -> Floats:
    likelihood, _, _, particles = recorded.filtered
    found = []
    for row in rows:
        raise_if_abandoned()
        found.append(likelihood.evaluate(values[row], particles, int(seeds[row])).log_likelihood)
    return np.array(found)


def _unconstrained(recorded: RecordedPosterior, uncertain: UncertainValues, rng: np.random.Generator) -> Floats:
    """A whole number stands for an interval of unconstrained values, within which the posterior is the prior."""
    draws = recorded.draws
    found = np.empty_like(draws)
    for index, (free_value, prior) in enumerate(zip(uncertain.free_values, uncertain.priors, strict=True)):
        own = draws[:, index]
        named = draws[:, list(uncertain.parents[index])].T
        if free_value.in_start and recorded.problem.job.in_whole_people:
            limits = own - 0.5, own + 0.5
        elif not prior.family:  # One of SciPy's may be discrete.
            limits = np.nextafter(own, -np.inf), own
        else:
            found[:, index] = prior.unconstrain(own, *named)
            continue
        low, high = (prior.unconstrain(limit, *named) for limit in limits)
        side = np.where(low + high > 0, -1, 1)  # The lower tail keeps its digits.
        found[:, index] = side * ndtri(ndtr(side * low) + rng.random(len(own)) * (ndtr(side * high) - ndtr(side * low)))
    return found


def _on_evidence(evidence: Evidence) -> list[str]:
    if evidence.standard_error <= _MOST_ERROR:
        return []
    return [
        "The log evidence is unreliable, and may be further off than its standard error says, since the posterior is "
        "far from normal or its draws are too few. Ask for more samples."
    ]

"""`compare_models`: which of several calibrated models the data favour."""

import json
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from peerflow.inference.checks.model_scores import ModelScores, scores_of
from peerflow.inference.checks.pointwise import why_no_likelihood
from peerflow.inference.checks.same_data import cautions_on_densities, common_order
from peerflow.inference.posteriors.recorded_posterior import RecordedPosterior, read_posterior, without_implied
from peerflow.jit.xoshiro import key_of
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.errors import Caveat, ModelError, about, info, warn
from peerflow.results.datasets import annotated
from peerflow.results.notes import misfits_in, warnings_in
from peerflow.results.provenance import provenance
from peerflow.results.recorded import model_of
from peerflow.simulation.arguments.options import SeedOptions, thread_count
from peerflow.simulation.arguments.signatures import takes_options

if TYPE_CHECKING:
    import xarray

_STREAM = 2**31 + 10
_ON_PRIORS = info(
    "The probabilities assume that one of these models is true, and that all were equally likely beforehand. They "
    "depend on the priors: a wider prior lowers a model's evidence."
)


@takes_options()
def compare_models(
    posteriors: "Mapping[str, xarray.Dataset | str | os.PathLike[str]]", **options: Unpack[SeedOptions]
) -> "xarray.Dataset":
    """Compare models that were fitted to the same data, by their evidence and by cross-validation.

    Args:
        posteriors: For each model's name, a result of `posterior` or its .nc file.

    Over `model`, the result has the `log_evidence` or log marginal likelihood, by bridge sampling; the `probability` of
    each model, if all were equally likely beforehand; and `elpd`, the score of predicting each observation from the
    earlier ones, by Pareto-smoothed importance sampling. `elpd_difference` is from the best. Each has a variable that
    ends in `_standard_error`. For the first two that is the Monte Carlo error, and for `elpd` the sampling error of the
    data. `pareto_k` is the largest of any observation.
    """
    import xarray

    recorded = _read(posteriors)
    orders = common_order(recorded)
    seed = values.checked_seed(options.get("seed"))
    threads = thread_count(options.get("threads"))
    scores = {}
    for number, (name, own) in enumerate(recorded.items()):
        with about(f'"{name}"'):
            scores[name] = scores_of(own, np.random.default_rng(key_of(seed, _STREAM, number)), threads)
    elpds = np.array([own.elpds[orders[name]] for name, own in scores.items()])
    variables = {name: ("model", own) for name, own in _columns(list(scores.values()), elpds).items()}
    cautions = cautions_on_densities(recorded)
    if elpds.shape[1] == 1:
        cautions.append("With a single observation, the standard errors of the elpd are unknown, and not 0.")
    for name, own in recorded.items():
        cautions += [f'Of "{name}": {caution}' for caution in (*scores[name].cautions, *misfits_in(own.result.attrs))]
    for caution in cautions:
        warn(caution, Caveat)
    earlier = [f'Of "{name}": {note}' for name, own in recorded.items() for note in warnings_in(own.result.attrs)]
    attrs = provenance(model_of(next(iter(recorded.values())).result), {}, seed)
    attrs |= {"analysis": "compare_models", "title": "A comparison of models", "posteriors": _record(recorded)}
    return annotated(xarray.Dataset(variables, {"model": list(recorded)}, attrs), [*cautions, *earlier, _ON_PRIORS])


def _read(posteriors: object) -> dict[str, RecordedPosterior]:
    if not isinstance(posteriors, Mapping) or hasattr(posteriors, "data_vars") or len(posteriors) < 2:
        raise ModelError('give two or more posteriors, each with a name, as in {"peers": one, "alone": other}.')
    recorded = {}
    for name, posterior in values.table(posteriors).items():
        with about(f'"{name}"'):
            recorded[name] = read_posterior(posterior, taker="compare_models")
            if reason := why_no_likelihood(recorded[name]):
                raise ModelError(f"{reason} To test each model against the waves, use check.")
    return recorded


def _columns(scores: list[ModelScores], elpds: Floats) -> dict[str, Floats]:
    """`elpds` has a row for each model, and a column for each observation."""
    logs, errors = np.array([own.evidence for own in scores]).T
    with np.errstate(invalid="ignore"):
        chances = np.exp(logs - np.logaddexp.reduce(logs))
        slopes = np.diag(chances) - np.outer(chances, chances)
        chance_errors = np.sqrt(slopes**2 @ errors**2)
    differences = elpds - elpds[elpds.sum(axis=1).argmax()]
    return {
        "log_evidence": logs,
        "log_evidence_standard_error": errors,
        "probability": chances,
        "probability_standard_error": chance_errors,
        "elpd": elpds.sum(axis=1),
        "elpd_standard_error": np.sqrt(elpds.shape[1] * elpds.var(axis=1)),
        "elpd_difference": differences.sum(axis=1),
        "elpd_difference_standard_error": np.sqrt(elpds.shape[1] * differences.var(axis=1)),
        "pareto_k": np.array([own.shapes.max() for own in scores]),
    }


def _record(recorded: Mapping[str, RecordedPosterior]) -> str:
    return json.dumps({name: without_implied(own.result).to_dict() for name, own in recorded.items()})


def posteriors_in(comparison: "xarray.Dataset") -> dict[str, Any]:
    """Return those that a comparison was made from."""
    import xarray

    return {name: xarray.Dataset.from_dict(own) for name, own in json.loads(comparison.attrs["posteriors"]).items()}

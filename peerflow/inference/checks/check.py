"""`check`: whether a calibrated model can produce data like those that it was fitted to."""

import os
from typing import TYPE_CHECKING, Unpack

import numpy as np

from peerflow.inference.checks.predictive_checks import (
    SIGNIFICANCE,
    CheckedStatistic,
    are_significant,
    cautions_on_fit,
)
from peerflow.inference.checks.series_statistics import default_replicates, series_statistics
from peerflow.inference.checks.wave_statistics import wave_statistics
from peerflow.inference.posteriors.recorded_posterior import RecordedPosterior, read_posterior
from peerflow.inference.predictive.replicates import replicates_of
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.errors import Caveat, ModelError, warn
from peerflow.numerics.intervals import middle_of, with_interval
from peerflow.results.datasets import annotated
from peerflow.results.notes import NOTE_ATTRS, misfits_in, warnings_in
from peerflow.results.provenance import provenance
from peerflow.results.recorded import model_of, options_of
from peerflow.simulation.arguments.options import SeedOptions, given, thread_count
from peerflow.simulation.arguments.signatures import takes_options

if TYPE_CHECKING:
    import xarray

_MOST_REPLICATED = 200_000_000
"""In observations or answers."""


@takes_options()
def check(
    posterior: "xarray.Dataset | str | os.PathLike[str]",
    *,
    replicates: int | None = None,
    **options: Unpack[SeedOptions],
) -> "xarray.Dataset":
    """Check a model against its data, by posterior predictive checks. Warn if it does not fit.

    Whole data sets are simulated with the posterior's draws, and their statistics are compared with the real ones. For
    each series these are its level, spread, trend and autocorrelation. For waves they are the numbers of starts, of
    stops, and of ties between like people.

    Args:
        posterior: A result of `posterior`, or its .nc file.
        replicates: About how many data sets to simulate. By default 2,000, or more where there are many series.
        seed: By default the posterior's, which repeats the check that it made of itself.

    Over `statistic`, the result has the `observed` value, the `replicated` mean with its 95% prediction interval, the
    two-sided `p_value`, and whether that is `significant` at 5% after Bonferroni's correction.
    """
    import xarray

    recorded = read_posterior(posterior, taker="check")
    seed = values.checked_seed(options.get("seed", recorded.problem.job.seed))
    if replicates is not None:
        replicates = values.whole("replicates", replicates, least=1)
    statistics = _statistics_of(recorded, replicates, seed, thread_count(options.get("threads")))
    replicated = np.array([_band(own.replicated) for own in statistics]).T
    variables = {
        "observed": ("statistic", [_band(own.observed)[0] for own in statistics]),
        **with_interval("replicated", replicated, "statistic"),
        "p_value": ("statistic", [own.p_value for own in statistics]),
        "significant": ("statistic", are_significant(statistics)),
        "replicates": statistics[0].replicated.size,
    }
    source = recorded.result
    attrs = {name: value for name, value in source.attrs.items() if name not in NOTE_ATTRS}
    attrs |= provenance(model_of(source), options_of(source) | given(replicates=replicates), seed)
    attrs |= {"analysis": "check", "posterior": recorded.record()}
    cautions = cautions_on_fit(statistics) + _on_replicates(statistics)
    for caution in cautions:
        warn(caution, Caveat)
    earlier = [note for note in warnings_in(source.attrs) if note not in misfits_in(source.attrs)]
    result = xarray.Dataset(variables, {"statistic": [own.name for own in statistics]}, attrs)
    return annotated(result, [*cautions, *(f"Of the posterior: {note}" for note in earlier)])


def _statistics_of(recorded: RecordedPosterior, count: int | None, seed: int, threads: int) -> list[CheckedStatistic]:
    rows = recorded.problem.observations.rows
    size = recorded.survey.answers.compartments.size if recorded.survey else len(rows)
    if count and count * size > _MOST_REPLICATED:
        raise ModelError(f"replicates can be {_MOST_REPLICATED // size:,} at most for these data, not {count:,}.")
    if recorded.survey:
        return wave_statistics(recorded.survey, recorded.free_values, recorded.draws, seed, count)
    return series_statistics(rows, replicates_of(recorded.filtered, count or default_replicates(rows), seed, threads))


def _band(values: Floats) -> Floats:
    known = values[~np.isnan(values)]
    return middle_of(known) if len(known) else np.full(3, np.nan)


def _on_replicates(statistics: list[CheckedStatistic]) -> list[str]:
    count = statistics[0].replicated.size
    cautions = []
    if 2 * len(statistics) / (count + 1) >= SIGNIFICANCE:
        cautions.append(f"With only {count:,} replicates, no p-value can be significant. Ask for more.")
    if lost := max(int(np.isnan(own.replicated).sum()) for own in statistics):
        cautions.append(
            f"In {lost:,} of {count:,} replicates, an observation's distribution has arguments that it cannot have. "
            "Those are left out of the replicated values and the p-values of its series."
        )
    return cautions

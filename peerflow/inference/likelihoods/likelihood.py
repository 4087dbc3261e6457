"""`likelihood`: the probability of a table of observations, under a model of a community."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from peerflow.formats.models.model_file import ModelLike
from peerflow.inference.data_options import DataSource
from peerflow.inference.likelihoods.likelihood_methods import (
    LIKELIHOOD_METHODS,
    OPTIONS_OF,
    FilterInputs,
    FilterRuns,
    LikelihoodMethod,
    MethodName,
    run_filter,
)
from peerflow.inference.likelihoods.observation_models import ObservationTime
from peerflow.inference.likelihoods.problem import InferenceProblem, new_problem
from peerflow.inference.waves.survey import is_of_waves, new_survey
from peerflow.inference.waves.wave_likelihood import wave_likelihood
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.errors import Caveat, warn
from peerflow.model.model import Model, table_of
from peerflow.results.datasets import annotated, over_slots, slot_axes
from peerflow.simulation.arguments.options import (
    EnsembleOptions,
    NetworkOptions,
    StartOptions,
    Time,
    check_usable,
    given,
)
from peerflow.simulation.arguments.signatures import takes_options

if TYPE_CHECKING:
    import xarray

_PARTICLES = 1_000
_RUNS = 10
_BRINGS = {"particles": ("runs", "seed"), "network": ("seed",)}
"""A method that takes such an option takes these too."""
_OPTIONS_OF = {
    method: (*own, *(more for name in own for more in _BRINGS.get(name, ()))) for method, own in OPTIONS_OF.items()
}
_WIDEST_SPREAD = 1.5
"""Of the runs' log-likelihoods. With more, the best few make the mean, and the standard error is too small."""


class LikelihoodOptions(StartOptions, EnsembleOptions, NetworkOptions, total=False):
    pass


@takes_options()
def likelihood(
    model: ModelLike,
    data: Any,
    method: MethodName = "auto",
    *,
    observe: Mapping[str, str] | None = None,
    select: Mapping[str, Any] | str | None = None,
    sheet: str | int | None = None,
    origin: Time | None = None,
    period: float | None = None,
    particles: int | None = None,
    codes: Mapping[Any, str | None] | None = None,
    times: Sequence[Time] | None = None,
    **options: Unpack[LikelihoodOptions],
) -> "xarray.Dataset":
    """Compute the log-likelihood of data, and the filtered estimate of the community's state.

    Args:
        data: Any table that `fit` takes. Or, with a `network` and without `observe`, the waves of a survey: a table of
            `person`, `time` and `state`, or one with a row for each person and a column for each wave.
        method: "exact", from the master equation; "ssa", "tau" or "abm", by a particle filter; "linear-noise", by a
            Kalman filter; "ode", or on a network "pair", with observation noise alone; or "auto", for whichever
            suits.
        observe: The distribution of each series: binomial(n, p), poisson(mean), negative_binomial(mean, size),
            normal(mean, sd), survey(X, asked), survey(X, asked, among) or exactly(X). Arguments are expressions in
            people, and may name a flow, a parameter or another column.
        select: For a table of several places, the one to use.
        sheet: For a workbook, the sheet to read.
        origin: The table's time or date at which the model starts.
        period: The length of time, from each row's own, over which flows were counted. Without it or a column "t_end",
            a flow is counted since the row before.
        particles: In each run of a particle filter; 1,000 by default.
        runs: How many times it is run; 10 by default.
        codes: For waves, the compartment for each answer, or None if it stands for no answer.
        times: For a wide table, those of its waves. By default, as its headings say.

    The other options are those of `simulate`.

    The result has `log_likelihood`, with all its constants, and for particles its `standard_error`. Over `time` are
    its parts, `conditional`, and each compartment's `filtered` mean, given the data so far. Over `observation` are
    `observed`, and its `expected` value and `expected_sd` given all earlier times.
    """
    source = DataSource(data, select, origin, period, sheet)
    if is_of_waves(observe, options, given(codes=codes, times=times)):
        survey = new_survey(model, source, codes, times, {**options, **given(particles=particles)})
        return wave_likelihood(survey, method)
    check_usable(method, [*options, *given(particles=particles)], _OPTIONS_OF)
    size = values.whole("particles", _PARTICLES if particles is None else particles, least=2)
    problem = new_problem(model, source, method, observe, {"runs": _RUNS, **options})
    observations = problem.observations
    observation_times = problem.observation_times()
    inputs = FilterInputs(problem.job, problem.setting, observation_times, size)
    chosen, found = run_filter(LIKELIHOOD_METHODS.get(method), inputs)
    result, cautions = findings_of(problem, chosen, observation_times, found)
    for caution in cautions:
        warn(caution, Caveat)
    own = {"runs": problem.job.runs, "particles": size} if chosen.has_particles else {}
    attrs = problem.provenance("likelihood", chosen.name, own, seeded=chosen.has_particles)
    return annotated(result.assign_attrs(attrs), [*cautions, *found.notes, *observations.notes])


def findings_of(
    problem: InferenceProblem, method: LikelihoodMethod, observation_times: list[ObservationTime], found: FilterRuns
) -> tuple["xarray.Dataset", list[str]]:
    """Return the variables of a likelihood, and the cautions on them."""
    import xarray

    model = problem.job.model
    observations = problem.observations
    variables, logs = _estimates(found, observation_times, model, len(observations.rows))
    cautions = found.cautions
    if method.has_particles:
        variables |= {"standard_error": _standard_error(logs), "run_log_likelihood": ("run", logs)}
        if len(logs) > 1 and not cautions and logs.std(ddof=1) > _WIDEST_SPREAD:
            cautions = [
                "The filter's runs differ so much that the standard error is underestimated. Use more particles."
            ]
    variables["observed"] = ("observation", [observation.value for observation in observations.rows])
    times = observations.calendar.in_table(np.array([at.time for at in observation_times if at.operators]))
    coordinates = {"time": ("time", times, problem.time_labels)} | slot_axes(model) | problem.about_observations()
    return xarray.Dataset(variables, coordinates), [*observations.cautions, *cautions]


@np.errstate(over="ignore", invalid="ignore")
def _estimates(
    found: FilterRuns, observation_times: list[ObservationTime], model: Model, observations: int
) -> tuple[dict[str, Any], Floats]:
    """Pool the runs, each with its likelihood so far as its weight. Return each one's log-likelihood too."""
    runs = len(found.runs)
    so_far = np.zeros(runs)
    expected, spreads = np.full((2, observations), np.nan)
    conditional = np.full(len(observation_times), np.nan)
    filtered = np.full((len(observation_times), table_of(model).slots), np.nan)
    for index, at in enumerate(observation_times):
        going = np.flatnonzero(so_far > -np.inf)
        if not len(going):
            break
        summaries = [found.runs[run][index] for run in going]
        numbers = [operator.number for operator in at.operators]
        before = _shares_of(so_far[going])
        means = np.array([summary.expected for summary in summaries])
        expected[numbers] = before @ means
        variances = np.array([summary.variances for summary in summaries]) + (means - expected[numbers]) ** 2
        spreads[numbers] = np.sqrt(np.maximum(before @ variances, 0))
        earlier = np.logaddexp.reduce(so_far)
        so_far[going] += [summary.log_likelihood for summary in summaries]
        conditional[index] = np.logaddexp.reduce(so_far) - earlier if so_far.max() > -np.inf else -np.inf
        if so_far.max() > -np.inf:
            filtered[index] = _shares_of(so_far[going]) @ np.nan_to_num(
                [summary.filtered_mean for summary in summaries]
            )
    observed = [bool(at.operators) for at in observation_times]
    variables = {
        "log_likelihood": float(np.logaddexp.reduce(so_far) - np.log(runs)) if so_far.max() > -np.inf else -np.inf,
        "conditional": ("time", conditional[observed]),
        "filtered": (*over_slots(model, filtered[observed], "time"), {"units": "people"}),
        "expected": ("observation", expected),
        "expected_sd": ("observation", spreads),
    }
    return variables, so_far


def _shares_of(logs: Floats) -> Floats:
    return np.exp(logs - np.logaddexp.reduce(logs))


def _standard_error(logs: Floats) -> float:
    """Return that of the logarithm of their mean likelihood."""
    likelihoods = np.exp(logs - logs.max())
    return float(likelihoods.std(ddof=1) / likelihoods.mean() / np.sqrt(len(logs))) if len(logs) > 1 else np.nan

"""`likelihood`: the probability of a table of observations, under a model of a community."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from peerflow.formats.models.model_file import ModelLike
from peerflow.inference.communities.separation import Subproblem, as_one, notes_on_rounding, subproblems_of
from peerflow.inference.data_options import DataSource
from peerflow.inference.likelihoods.findings import FilteredCommunity, FilterFindings, combined, notes_on_methods
from peerflow.inference.likelihoods.forward_algorithm import QUICK
from peerflow.inference.likelihoods.likelihood_methods import (
    LIKELIHOOD_METHODS,
    OPTIONS_OF,
    FilterInputs,
    FilterRuns,
    LikelihoodMethod,
    MethodName,
    exact_within,
    is_filtered_apart,
    method_of_all,
)
from peerflow.inference.likelihoods.method_choice import MethodChoice, what_suits
from peerflow.inference.likelihoods.observation_models import ObservationTime
from peerflow.inference.likelihoods.problem import InferenceProblem, new_problem
from peerflow.inference.waves.survey import is_of_waves, new_survey
from peerflow.inference.waves.wave_likelihood import wave_likelihood
from peerflow.model import values
from peerflow.model.errors import Caveat, warn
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
        data: Any table that `fit` takes. With a column named after an axis, each row observes that stratum alone. Or,
            with a `network` and without `observe`, the waves of a survey: a table of `person`, `time` and `state`, or
            one with a row for each person and a column for each wave.
        method: "exact", from the master equation; "ssa", "tau" or "abm", by a particle filter; "block", by a block
            particle filter, for many coupled towns; "linear-noise", by a Kalman filter; "ode", or on a network "pair",
            with observation noise alone; or "auto", for whichever suits. Independent towns are filtered one by one.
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
    subproblems = subproblems_of(problem) if is_filtered_apart(method) else []
    filtered = [_filtered(own, own.problem.observation_times(True), method, size) for own in subproblems]
    communities, choices = zip(*filtered or [_filtered(as_one(problem), observation_times, method, size)], strict=True)
    chosen = method_of_all([choice.method for choice in choices])
    found = combined(problem, observation_times, communities)
    on_methods = notes_on_methods([community.subproblem.name for community in communities], choices)
    on_methods += notes_on_rounding(problem, subproblems)
    result, cautions = findings_of(problem, chosen, observation_times, found)
    for caution in cautions:
        warn(caution, Caveat)
    own = {"runs": problem.job.runs, "particles": size} if chosen.has_particles else {}
    attrs = problem.provenance("likelihood", chosen.name, own, seeded=chosen.has_particles)
    return annotated(result.assign_attrs(attrs), [*cautions, *on_methods, *found.notes, *observations.notes])


@np.errstate(over="ignore", invalid="ignore")  # A variance that is too large for a float is infinite.
def _filtered(
    subproblem: Subproblem, observation_times: list[ObservationTime], method: str, particles: int
) -> tuple[FilteredCommunity, MethodChoice]:
    job, setting, _ = subproblem.problem
    inputs = FilterInputs(job, setting, observation_times, particles)
    quick: list[FilterRuns] = []
    if method in LIKELIHOOD_METHODS:
        choice = MethodChoice(LIKELIHOOD_METHODS[method], "")
    else:
        choice = what_suits(inputs, lambda: quick.append(exact_within(QUICK, inputs)))
    found = quick[0] if quick else choice.method.run(inputs._replace(job=job.by(choice.method.engine)))
    return FilteredCommunity(subproblem, choice.method, observation_times, found), choice


def findings_of(
    problem: InferenceProblem, method: LikelihoodMethod, observation_times: list[ObservationTime], found: FilterFindings
) -> tuple["xarray.Dataset", list[str]]:
    """Return the variables of a likelihood, and the cautions on them."""
    import xarray

    model = problem.job.model
    observations = problem.observations
    estimates = found.estimates
    observed = [bool(at.operators) for at in observation_times]
    variables: dict[str, Any] = {
        "log_likelihood": estimates.log_likelihood,
        "conditional": ("time", estimates.conditional[observed]),
        "filtered": (*over_slots(model, estimates.filtered[observed], "time"), {"units": "people"}),
        "expected": ("observation", estimates.expected),
        "expected_sd": ("observation", estimates.spreads),
    }
    if method.has_particles:
        variables |= {"standard_error": estimates.standard_error, "run_log_likelihood": ("run", estimates.of_runs)}
    variables["observed"] = ("observation", [observation.value for observation in observations.rows])
    times = observations.calendar.in_table(np.array([at.time for at in observation_times if at.operators]))
    coordinates = {"time": ("time", times, problem.time_labels)} | slot_axes(model) | problem.about_observations()
    return xarray.Dataset(variables, coordinates), [*observations.cautions, *found.cautions]

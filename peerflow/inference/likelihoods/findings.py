"""What the filters of a problem's communities find, put together."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from peerflow.inference.communities.separation import Subproblem
from peerflow.inference.likelihoods.likelihood_methods import FilterRuns, LikelihoodMethod
from peerflow.inference.likelihoods.method_choice import MethodChoice
from peerflow.inference.likelihoods.observation_models import ObservationTime
from peerflow.inference.likelihoods.particle_filter import times_in
from peerflow.inference.likelihoods.problem import InferenceProblem
from peerflow.model.arrays import Floats
from peerflow.model.errors import info, listed


class FilterEstimates(NamedTuple):
    log_likelihood: float
    standard_error: float
    of_runs: Floats
    """The log-likelihood from each run of the filters."""
    conditional: Floats
    filtered: Floats
    """Both have a row for each observation time."""
    expected: Floats
    spreads: Floats
    """Both have an entry for each observation."""


class FilterFindings(NamedTuple):
    estimates: FilterEstimates
    notes: list[str]
    cautions: list[str]


class FilteredCommunity(NamedTuple):
    subproblem: Subproblem
    method: LikelihoodMethod
    observation_times: list[ObservationTime]
    found: FilterRuns


def combined(
    problem: InferenceProblem, observation_times: list[ObservationTime], communities: Sequence[FilteredCommunity]
) -> FilterFindings:
    """Each community's runs are pooled first, since a product of means varies less than a mean of products."""
    table = problem.setting.setup.table
    times = times_in(observation_times)
    log_likelihood = variance = 0.0
    of_runs = np.zeros(1)
    conditional = np.zeros(len(times))
    filtered = np.empty((len(times), table.slots))
    expected, spreads = np.empty((2, len(problem.observations.rows)))
    for subproblem, method, own_times, found in communities:
        own = _pooled(found, own_times, len(subproblem.rows))
        shown = np.searchsorted(times_in(own_times), times)
        log_likelihood += own.log_likelihood
        variance += own.standard_error**2 if method.has_particles else 0.0
        of_runs = of_runs + own.of_runs
        conditional += own.conditional[shown]
        filtered[:, subproblem.places_among(table.slots, table.groups)] = own.filtered[shown]
        expected[subproblem.rows], spreads[subproblem.rows] = own.expected, own.spreads
    estimates = FilterEstimates(log_likelihood, np.sqrt(variance), of_runs, conditional, filtered, expected, spreads)
    return FilterFindings(estimates, *notes_and_cautions(communities))


def notes_and_cautions(communities: Sequence[FilteredCommunity]) -> tuple[list[str], list[str]]:
    """Of cautions that differ only in their numbers and labels, give the first, and say where else they hold."""
    notes = list(dict.fromkeys(note for community in communities for note in community.found.notes))
    alike: dict[str, list[tuple[str, str]]] = {}
    for subproblem, _, _, found in communities:
        for caution in found.cautions:
            alike.setdefault(re.sub(r'"[^"]*"( in .*? =)?|[-\d.,=e ]', "", caution), []).append(
                (subproblem.name, caution)
            )
    return notes, [
        (f'In "{name}": ' if name else "")
        + caution
        + (f" The like holds in {listed(own for own, _ in others)}." if others else "")
        for (name, caution), *others in alike.values()
    ]


def notes_on_methods(names: Sequence[str], choices: Sequence[MethodChoice]) -> list[str]:
    """`names` are those of the communities. A choice without a reason is the user's."""
    of_choices: dict[tuple[str, str], list[str]] = {}
    for name, (method, reason) in zip(names, choices, strict=True):
        of_choices.setdefault((method.name, reason), []).append(name)
    notes = [f"The {len(names):,} communities are independent, so each is filtered alone."] if len(names) > 1 else []
    for (method_name, reason), own in of_choices.items():
        where = f" for {listed(own)}" if len(of_choices) > 1 else ""
        notes += [f'The method is "{method_name}"{where}, since {reason}.'] if reason else []
    return [info(note) for note in notes]


@np.errstate(over="ignore", invalid="ignore")
def _pooled(found: FilterRuns, observation_times: list[ObservationTime], observations: int) -> FilterEstimates:
    """Pool the runs, each with its likelihood so far as its weight."""
    runs = len(found.runs)
    so_far = np.zeros(runs)
    expected, spreads = np.full((2, observations), np.nan)
    conditional = np.full(len(observation_times), np.nan)
    filtered = np.full((len(observation_times), observation_times[0].slots.shape[1]), np.nan)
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
    log_likelihood = float(np.logaddexp.reduce(so_far) - np.log(runs)) if so_far.max() > -np.inf else -np.inf
    return FilterEstimates(log_likelihood, _standard_error(so_far), so_far, conditional, filtered, expected, spreads)


def _shares_of(logs: Floats) -> Floats:
    return np.exp(logs - np.logaddexp.reduce(logs))


def _standard_error(logs: Floats) -> float:
    """Return that of the logarithm of their mean likelihood."""
    likelihoods = np.exp(logs - logs.max())
    return float(likelihoods.std(ddof=1) / likelihoods.mean() / np.sqrt(len(logs))) if len(logs) > 1 else np.nan

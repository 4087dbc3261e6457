"""The statistics by which waves are checked: who starts, who stops, and how many ties join like people.

A replicate has no answer wherever the survey has none.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from peerflow.inference.checks.predictive_checks import CheckedStatistic, replicates_for
from peerflow.inference.predictive.filtered_draws import representative_rows
from peerflow.inference.waves.answers import MISSING
from peerflow.inference.waves.panel import arcs_at, set_parameters
from peerflow.inference.waves.survey import WaveSurvey
from peerflow.inference.waves.wave_replicates import WaveSimulator
from peerflow.jit.xoshiro import key_of
from peerflow.model.arrays import Floats, Ints
from peerflow.model.parameters.free_values import FreeValue, models_at
from peerflow.model.stages import staging_of

_DRAWS = 250
_STATISTICS_EACH = 3
_MOST_WAVES_APART = 4
_STREAM = 2**31 + 8


def replicated_answers(
    survey: WaveSurvey, free_values: Sequence[FreeValue], draws: Floats, count: int, seed: int
) -> Iterator[Ints]:
    """Yield for each draw so many replicates of everybody's compartments, of shape (count, people, waves)."""
    simulator = WaveSimulator(survey.panel(), np.random.default_rng(key_of(seed, _STREAM)))
    compartments = staging_of(survey.job.model).slots[simulator.panel.slots] // survey.staged.table.groups
    for values in draws:
        parameters = models_at(survey.agents.setup, free_values, values[None])[0][0]
        set_parameters(simulator.panel, survey.staged, survey.spells, parameters)
        yield np.where(survey.answers.compartments == MISSING, MISSING, compartments[simulator.states(count)])


def wave_statistics(
    survey: WaveSurvey, free_values: Sequence[FreeValue], draws: Floats, seed: int, count: int | None = None
) -> list[CheckedStatistic]:
    """There are about `count` replicates, or as many as the statistics need."""
    count = count or replicates_for(_STATISTICS_EACH * (_MOST_WAVES_APART + 1))
    chosen = draws[representative_rows(draws, _DRAWS)]
    ties = [_answered_ties(survey, wave) for wave in range(1, len(survey.table_times))]
    observed = _statistics(survey, ties, survey.answers.compartments[None])
    replicates = replicated_answers(survey, free_values, chosen, math.ceil(count / len(chosen)), seed)
    replicated = [_statistics(survey, ties, answers) for answers in replicates]
    return [
        CheckedStatistic(name, np.repeat(value, len(chosen)), np.array([own[name] for own in replicated]))
        for name, value in observed.items()
    ]


def _answered_ties(survey: WaveSurvey, wave: int) -> Ints:
    """Return a row for each end of the arcs of that time, between people who answered then."""
    assert survey.agents.network is not None
    arcs = arcs_at(survey.agents.network, float(survey.answers.times[wave]))
    pairs = np.unique(np.array([arcs["source"], arcs["target"]], np.int64), axis=1)
    return pairs[:, (survey.answers.compartments[pairs, wave] != MISSING).all(axis=0)]


def _statistics(survey: WaveSurvey, ties: list[Ints], answers: Ints) -> dict[str, Floats]:
    """Each is taken over all the later waves together, and if those are few, at each of them too.

    People are alike if both use or neither does. In a model that does not say who uses, they share a compartment.
    """
    model = survey.job.model
    kinds = np.isin(list(model.compartments), model.using)[answers] if model.using else answers
    has_answer = survey.answers.compartments != MISSING
    latest = np.maximum.accumulate(np.where(has_answer, np.arange(has_answer.shape[1]), 0), axis=1)[:, :-1]
    people = np.arange(len(latest))[:, None]
    before, after = kinds[:, people, latest], kinds[..., 1:]
    changed = (before != after) & has_answer[people, latest] & has_answer[:, 1:]
    moves = {"starts": changed & after, "stops": changed & before} if model.using else {"changes": changed}
    counts = {name: own.sum(axis=1) for name, own in moves.items()}
    alike = [(after[:, ends[0], wave] == after[:, ends[1], wave]).sum(axis=1) for wave, ends in enumerate(ties)]
    if any(ends.size for ends in ties):
        network = survey.agents.network
        counts["ties between like people"] = np.column_stack(alike) / (1 if network and network.directed else 2)
    found = {name: own.sum(axis=1).astype(float) for name, own in counts.items()}
    if 1 < len(ties) <= _MOST_WAVES_APART:
        for name, own in counts.items():
            found |= {f"{name} at {time:g}": 1.0 * own[:, wave] for wave, time in enumerate(survey.table_times[1:])}
    return found

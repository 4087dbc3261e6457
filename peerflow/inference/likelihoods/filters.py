"""Each method's filter, run over a table; which one "auto" takes; and what a reader must be told of it."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from peerflow.inference.likelihoods.filtering import Filter, StepSummary
from peerflow.inference.likelihoods.forward_algorithm import MOST, QUICK, ExactFilter
from peerflow.inference.likelihoods.kalman_filter import KalmanFilter
from peerflow.inference.likelihoods.observation_times import ObservationTime, observation_times_of
from peerflow.inference.likelihoods.observed_data import Observation
from peerflow.inference.likelihoods.particle_filter import OdeFilter, ParticleFilter, solution_at
from peerflow.master_equation.projection import drifting_rows
from peerflow.master_equation.states import TooLarge
from peerflow.model.errors import ModelError
from peerflow.model.expressions.thresholds import straddling
from peerflow.model.model import table_of
from peerflow.model.stages import Staging, staging_of
from peerflow.runtime.progress import report_progress
from peerflow.runtime.spells import event_by_chance
from peerflow.simulation.job import Job
from peerflow.simulation.setting import Setting

TOO_LARGE = (
    f'"exact" follows up to {MOST.states:,} states, with those of any flows, and this needs more states or too many '
    'steps. Use "ssa", or for large counts "linear-noise".'
)
_MOST_FOR_EXACT = 2_000
FEWEST_FOR_LEAPS = 100_000
"""Both are in people, for "auto"."""
_LARGE_COUNT = 500
_LARGE_OBSERVATION = 50
_SMALL_COUNT = 20
_NEARLY_NORMAL = 0.15
_FAR_FROM_NORMAL = 0.25
"""Both are of an observation's skewness: about those of Poisson counts of 50, and of just under 20."""
_MOST_RUNS = 1_000_000
_FEW_PARTICLES = 10
_SHAKY = -20.0
"""Below this logarithm, a chance that an ODE solver has found loses digits."""


class FilterRuns(NamedTuple):
    method: str
    observation_times: list[ObservationTime]
    runs: list[list[StepSummary]]
    """One for each run of a particle filter, or just one. A run that misses an observation ends there."""
    notes: list[str]
    cautions: list[str]


@np.errstate(over="ignore", invalid="ignore")  # A variance that is too large for a float is infinite.
def run_filter(method: str, job: Job, setting: Setting, observations: list[Observation], particles: int) -> FilterRuns:
    observation_times = observation_times_for(method, setting, observations)
    if method == "auto":
        found: list[FilterRuns] = []
        method, note = what_suits(
            job, setting, observation_times, lambda: found.append(_exact(setting, observation_times, quick=True))
        )
        engine = job.by(method) if method == "tau" else job
        chosen = found[0] if found else run_filter(method, engine, setting, observations, particles)
        return chosen._replace(notes=[note, *chosen.notes])
    if method == "exact":
        try:
            return _exact(setting, observation_times, quick=False)
        except TooLarge:
            raise ModelError(TOO_LARGE) from None
    if method == "linear-noise":
        return _linear_noise(setting, observation_times)
    if method == "ode":
        return _ode(job, setting, observation_times)
    return _particles(job, setting, observation_times, particles)


def observation_times_for(method: str, setting: Setting, observations: list[Observation]) -> list[ObservationTime]:
    """Refuse what the method cannot take."""
    model = setting.setup.model
    if method in ("exact", "linear-noise") and (name := event_by_chance(model)):
        message = f'"{method}" cannot take an event that reads the state or moves people. Use "ssa" or "tau".'
        raise model._origins.error("events", name, message)
    if method != "ode":
        return observation_times_of(observations, staging_of(model))
    for observation in observations:
        if observation.formula.kind == "exactly":
            raise ModelError(f'observe, "{observation.series}": the ODE has no chance in it, so it needs some in this.')
    return observation_times_of(
        observations, Staging(model, np.arange(table_of(model).slots), np.arange(table_of(model).rows))
    )


def what_suits(
    job: Job, setting: Setting, observation_times: list[ObservationTime], try_exact: Callable[[], object]
) -> tuple[str, str]:
    """Return the method that "auto" takes, and a note. `try_exact` raises `TooLarge` unless that one is quick."""
    people = setting.setup.start.sum()
    is_plain = not job.on_network and not event_by_chance(setting.setup.model)
    if is_plain and people <= _MOST_FOR_EXACT:
        with suppress(TooLarge):
            try_exact()
            return _because("exact", "it is quick here")
    if (
        is_plain
        and not _has_thresholds(setting)
        and _are_large(job, setting, observation_times)
        and _are_normal(setting, observation_times)
    ):
        return _because("linear-noise", "every count is large")
    if job.on_network:
        return _because("abm", "there is a network")
    engine = "tau" if people >= FEWEST_FOR_LEAPS else "ssa"
    return _because(engine, 'neither "exact" nor the linear noise suits this')


def _because(method: str, reason: str) -> tuple[str, str]:
    return method, f'The method is "{method}", since {reason}.'


def _summaries(chosen: Filter, setting: Setting, seed: int = 0) -> Iterator[StepSummary]:
    return (step.summary for step in chosen.steps(setting, seed) if step.summary)


def _are_large(job: Job, setting: Setting, observation_times: list[ObservationTime]) -> bool:
    observations = [operator.observation for at in observation_times for operator in at.operators]
    if any(
        observation.formula.distribution.counts and observation.value < _LARGE_OBSERVATION
        for observation in observations
    ):
        return False
    later = solution_at(job, setting, observation_times).states[0, [at.time > 0 for at in observation_times]]
    return bool((later[:, setting.setup.table.read] >= _LARGE_COUNT).all())


def _are_normal(setting: Setting, observation_times: list[ObservationTime]) -> bool:
    """Tell whether the observations are nearly so. However large its mean, a negative binomial may not be."""
    kalman = KalmanFilter(setting, observation_times)
    try:
        skewnesses = kalman.skewnesses(setting, list(kalman.steps(setting, 0)))
    except ModelError:
        return False
    return all(abs(skewness) <= _NEARLY_NORMAL for _, skewness in skewnesses)


def _has_thresholds(setting: Setting) -> bool:
    return bool(straddling(setting.setup.table.flows, compartments=len(setting.setup.start)).outputs)


def _exact(setting: Setting, observation_times: list[ObservationTime], quick: bool) -> FilterRuns:
    summaries = []
    for summary in _summaries(ExactFilter(setting.setup, observation_times, QUICK if quick else MOST), setting):
        summaries.append(summary)
        report_progress("likelihood", len(summaries) / len(observation_times))
    cautions = _on_a_miss(summaries, "cannot happen in this model, given what came before")
    if drifting_rows(setting.setup).any() and any(-np.inf < summary.log_likelihood < _SHAKY for summary in summaries):
        cautions.append("Some observations are so unlikely that, with rates that drift, their chance loses digits.")
    return FilterRuns("exact", observation_times, [summaries], [], cautions)


def _linear_noise(setting: Setting, observation_times: list[ObservationTime]) -> FilterRuns:
    kalman = KalmanFilter(setting, observation_times)
    steps = list(kalman.steps(setting, 0))
    summaries = [step.summary for step in steps if step.summary]
    cautions = _on_a_miss(summaries, "is not what the linear noise takes to be certain")
    counts = [
        summary.filtered_mean[setting.setup.table.read]
        for summary, at in zip(summaries, observation_times, strict=False)
        if at.time
    ]
    for summary, at in zip(summaries, observation_times, strict=False):
        counts.append(summary.expected[[operator.observation.formula.distribution.counts for operator in at.operators]])
    most_skewed, skewness = max(kalman.skewnesses(setting, steps), key=lambda pair: abs(pair[1]))
    if (least := np.fmin.reduce(np.concatenate(counts), initial=np.inf)) < _SMALL_COUNT:
        cautions.append(f'A count is as low as {least:.3g}, where the linear noise is rough. Use "exact" or "ssa".')
    elif abs(skewness) > _FAR_FROM_NORMAL:
        cautions.append(
            f"The Kalman filter takes each observation to be normal, and {most_skewed.label} has a skewness of "
            f'{skewness:.2g}. So the likelihood is rough. Use "ssa" or "tau".'
        )
    if _has_thresholds(setting):
        cautions.append('A rate has a threshold, which the linear noise does not see. Near it, use "ssa" or "tau".')
    return FilterRuns("linear-noise", observation_times, [summaries], [], cautions)


def _ode(job: Job, setting: Setting, observation_times: list[ObservationTime]) -> FilterRuns:
    summaries = list(_summaries(OdeFilter(job, setting, observation_times, for_speed=False), setting))
    notes = ["The ODE leaves out chance in the community itself, so it takes the data to say more than they do."]
    return FilterRuns(
        "ode", observation_times, [summaries], notes, _on_a_miss(summaries, "cannot happen on the ODE's path")
    )


def _on_a_miss(summaries: list[StepSummary], what: str) -> list[str]:
    missed = summaries[-1].missed
    if missed is None:
        return []
    return [f"{missed.label} {what}. So the likelihood is 0, and filtered and expected are NaN from then on."]


def _particles(job: Job, setting: Setting, observation_times: list[ObservationTime], particles: int) -> FilterRuns:
    if job.runs > _MOST_RUNS:
        raise ModelError(f"runs can be {_MOST_RUNS:,} at most, since each is a whole filter. Raise particles instead.")
    runs: list[list[StepSummary]] = []
    filter_seed = ParticleFilter(job, setting, observation_times, particles, for_speed=False)
    for run in range(job.runs):
        runs.append([])
        for summary in _summaries(filter_seed, setting, run):
            runs[-1].append(summary)
            report_progress("likelihood", (run + len(runs[-1]) / len(observation_times)) / job.runs)
    whole = [summaries for summaries in runs if not summaries[-1].missed]
    mend = "Try more particles, values that are nearer to the data, a wider distribution, or another method."
    if not whole:
        furthest = max(runs, key=len)[-1]
        assert furthest.missed is not None
        raise ModelError(f"all {particles:,} particles miss {furthest.missed.label}. {mend}")
    cautions = []
    effective = np.mean([[summary.effective for summary in summaries] for summaries in whole], axis=0)
    if missed := [summaries[-1].missed for summaries in runs if summaries[-1].missed]:
        cautions.append(
            f"In {len(missed)} of {len(runs)} runs, all particles miss an observation, such as {missed[0].label}. "
            f"Those count as a likelihood of 0, and the estimate is rough. {mend}"
        )
    elif effective.min() < _FEW_PARTICLES:
        label = observation_times[effective.argmin()].operators[0].observation.label
        cautions.append(f"Only about {effective.min():.1f} particles fit {label}, so the estimate is rough. {mend}")
    return FilterRuns(job.method, observation_times, runs, [], cautions)

"""The methods of `likelihood`, `fit` and `posterior`. Each is one record, which declares what it supports and lacks.

Everything else asks a method what it supports, and not for its name. "auto" is not a method, but a choice of one.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from peerflow.inference.likelihoods.filtering import Filter, StepSummary
from peerflow.inference.likelihoods.forward_algorithm import QUICK, CachedExactFilter, ExactFilter, StateSpaces
from peerflow.inference.likelihoods.kalman_filter import KalmanFilter
from peerflow.inference.likelihoods.observation_models import ObservationTime
from peerflow.inference.likelihoods.particle_filter import DeterministicFilter, ParticleFilter, times_in
from peerflow.master_equation.projection import MOST, Budget, drifting_rows
from peerflow.master_equation.states import TooLarge
from peerflow.model.errors import ModelError, info
from peerflow.model.expressions.thresholds import straddling
from peerflow.model.features import Lacks, entry_with
from peerflow.model.model import Model
from peerflow.ode.trials import Trials
from peerflow.progress.reporting import report_progress
from peerflow.simulation.arguments.options import ON_NETWORK
from peerflow.simulation.execution import make_runs
from peerflow.simulation.job import Job
from peerflow.simulation.methods import METHODS
from peerflow.simulation.setting import Setting

MethodName = Literal["ssa", "tau", "abm", "auto", "exact", "linear-noise", "ode", "pair"]
"""For editors and type checkers. The list that counts is `LIKELIHOOD_METHODS`."""
Support = Literal[
    "process noise",  # It allows for chance in the community, so an observation need have none of its own.
    "particles",  # Its likelihood is an unbiased estimate.
    "gradients",  # Where the model is smooth, its likelihood can be compiled whole, and differentiated.
    "network",
    "waves",  # It gives a posterior from the waves of a survey: with particles, by drawing people's paths.
]

TOO_LARGE = (
    f'"exact" follows up to {MOST.states:,} states, with those of any flows, and this needs more states or too many '
    'steps. Use "ssa", or for large counts "linear-noise".'
)
_MOST_FOR_EXACT = 2_000
_FEWEST_FOR_LEAPS = 100_000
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
"""Below this logarithm, a probability that an ODE solver has found loses digits."""


class FilterInputs(NamedTuple):
    job: Job
    setting: Setting
    observation_times: list[ObservationTime]
    particles: int = 0


class FilterRuns(NamedTuple):
    runs: list[list[StepSummary]]
    """One for each run of a particle filter, or just one. A run that misses an observation ends there."""
    notes: list[str]
    cautions: list[str]


@dataclass(frozen=True)
class LikelihoodMethod:
    name: str
    engine: str
    """The method of simulation whose setting it takes."""
    run: Callable[[FilterInputs], FilterRuns]
    """Runs its filter for a result, with all that a reader must be told."""
    new_filter: Callable[[FilterInputs, StateSpaces], Filter]
    """Gives one that is made for speed, for a search or a sampler. All of those may share the cache."""
    supports: frozenset[Support] = frozenset()
    lacks: Lacks = field(default_factory=dict)
    is_approximate: bool = False
    """If so, what `run` says of it goes for a posterior too."""

    @property
    def has_particles(self) -> bool:
        return "particles" in self.supports

    @property
    def options(self) -> tuple[str, ...]:
        """Those that not all methods can use."""
        return ("particles",) * self.has_particles + ON_NETWORK * ("network" in self.supports)

    def takes(self, model: Model) -> bool:
        return not any(entry_with(model, feature) for feature in self.lacks)


@np.errstate(over="ignore", invalid="ignore")  # A variance that is too large for a float is infinite.
def run_filter(method: LikelihoodMethod | None, inputs: FilterInputs) -> tuple[LikelihoodMethod, FilterRuns]:
    """Without a method, take the one that suits."""
    if method:
        return method, method.run(inputs)
    quick: list[FilterRuns] = []
    method, note = what_suits(inputs, lambda: quick.append(_exact_within(QUICK, inputs)))
    found = quick[0] if quick else method.run(inputs._replace(job=inputs.job.by(method.engine)))
    return method, found._replace(notes=[note, *found.notes])


def what_suits(inputs: FilterInputs, try_exact: Callable[[], object]) -> tuple[LikelihoodMethod, str]:
    """Return the method that "auto" takes, and a note. `try_exact` raises `TooLarge` unless that one is quick."""
    setup = inputs.setting.setup
    if inputs.job.on_network:
        return _because(_ABM, "there is a network")
    if EXACT.takes(setup.model) and setup.start.sum() <= _MOST_FOR_EXACT:
        with suppress(TooLarge):
            try_exact()
            return _because(EXACT, "it is quick here")
    is_smooth = _LINEAR_NOISE.takes(setup.model) and not _has_thresholds(inputs.setting)
    if is_smooth and _are_large(inputs) and _are_normal(inputs):
        return _because(_LINEAR_NOISE, "every count is large")
    return _because(
        particle_method_for(inputs.setting), 'neither "exact" nor the linear noise approximation suits this problem'
    )


def particle_method_for(setting: Setting) -> LikelihoodMethod:
    """Return the one whose engine suits a community."""
    if setting.agents:
        return _ABM
    return _TAU if setting.setup.start.sum() >= _FEWEST_FOR_LEAPS else _SSA


def _because(method: LikelihoodMethod, reason: str) -> tuple[LikelihoodMethod, str]:
    return method, info(f'The method is "{method.name}", since {reason}.')


def _summaries(chosen: Filter, setting: Setting, seed: int = 0) -> Iterator[StepSummary]:
    return (step.summary for step in chosen.steps(setting, seed) if step.summary)


def _are_large(inputs: FilterInputs) -> bool:
    job, setting, observation_times, _ = inputs
    observations = [operator.observation for at in observation_times for operator in at.operators]
    if any(
        observation.formula.distribution.counts and observation.value < _LARGE_OBSERVATION
        for observation in observations
    ):
        return False
    times = times_in(observation_times)
    later = make_runs(replace(job.by("ode"), times=times), [setting]).states[0, times > 0]
    return bool((later[:, setting.setup.table.read] >= _LARGE_COUNT).all())


def _are_normal(inputs: FilterInputs) -> bool:
    """Tell whether the observations are nearly so. However large its mean, a negative binomial may not be."""
    setting = inputs.setting
    kalman = KalmanFilter(setting, inputs.observation_times)
    try:
        skewnesses = kalman.skewnesses(setting, list(kalman.steps(setting, 0)))
    except ModelError:
        return False
    return not kalman.corners and all(abs(skewness) <= _NEARLY_NORMAL for _, skewness in skewnesses)


def _has_thresholds(setting: Setting) -> bool:
    return bool(straddling(setting.setup.table.flows, compartments=len(setting.setup.start)).outputs)


def _exact(inputs: FilterInputs) -> FilterRuns:
    try:
        return _exact_within(MOST, inputs)
    except TooLarge:
        raise ModelError(TOO_LARGE) from None


def _exact_within(budget: Budget, inputs: FilterInputs) -> FilterRuns:
    _, setting, observation_times, _ = inputs
    summaries = []
    for summary in _summaries(ExactFilter(setting.setup, observation_times, budget), setting):
        summaries.append(summary)
        report_progress("likelihood", len(summaries) / len(observation_times))
    cautions = _on_a_miss(summaries, "cannot happen in this model, given what came before")
    if drifting_rows(setting.setup).any() and any(-np.inf < summary.log_likelihood < _SHAKY for summary in summaries):
        cautions.append(
            "Some observations are so unlikely that, with time-dependent rates, their probability loses precision."
        )
    return FilterRuns([summaries], [], cautions)


def _linear_noise(inputs: FilterInputs) -> FilterRuns:
    _, setting, observation_times, _ = inputs
    kalman = KalmanFilter(setting, observation_times)
    steps = list(kalman.steps(setting, 0))
    summaries = [step.summary for step in steps if step.summary]
    cautions = _on_a_miss(summaries, "differs from a value that has no variance in the linear noise approximation")
    counts = [
        summary.filtered_mean[setting.setup.table.read]
        for summary, at in zip(summaries, observation_times, strict=False)
        if at.time
    ]
    for summary, at in zip(summaries, observation_times, strict=False):
        counts.append(summary.expected[[operator.observation.formula.distribution.counts for operator in at.operators]])
    most_skewed, skewness = max(kalman.skewnesses(setting, steps), key=lambda pair: abs(pair[1]))
    if (least := np.fmin.reduce(np.concatenate(counts), initial=np.inf)) < _SMALL_COUNT:
        cautions.append(
            f'A count is as low as {least:.3g}, where the linear noise approximation is poor. Use "exact" or "ssa".'
        )
    elif abs(skewness) > _FAR_FROM_NORMAL:
        cautions.append(
            f"The Kalman filter takes each observation to be normal, and {most_skewed.label} has a skewness of "
            f'{skewness:.2g}. So the likelihood is only approximate. Use "ssa" or "tau".'
        )
    if _has_thresholds(setting):
        cautions.append(
            'A rate has a threshold, which the linear noise approximation ignores. Near it, use "ssa" or "tau".'
        )
    for corner in kalman.corners[:1]:
        name = list(setting.setup.model.events)[corner.event]
        cautions.append(
            f'The event "{name}" is far from linear over the states that the community may be in. So the likelihood '
            'is only approximate. Use "ssa" or "tau".'
        )
    return FilterRuns([summaries], [], cautions)


def _deterministic(equations: str, inputs: FilterInputs) -> FilterRuns:
    job, setting, observation_times, _ = inputs
    summaries = list(_summaries(DeterministicFilter(job, setting, observation_times), setting))
    note = f"The {equations} ignores demographic stochasticity, so it understates the uncertainty."
    return FilterRuns([summaries], [note], _on_a_miss(summaries, f"cannot happen on the {equations}'s path"))


def _on_a_miss(summaries: list[StepSummary], what: str) -> list[str]:
    missed = summaries[-1].missed
    if missed is None:
        return []
    return [f"{missed.label} {what}. So the likelihood is 0, and filtered and expected are NaN from then on."]


def _particles(inputs: FilterInputs) -> FilterRuns:
    job, setting, observation_times, particles = inputs
    if job.runs > _MOST_RUNS:
        raise ModelError(f"runs can be {_MOST_RUNS:,} at most, since each is a whole filter. Raise particles instead.")
    runs: list[list[StepSummary]] = []
    particle_filter = ParticleFilter(job, setting, observation_times, particles, for_speed=False)
    for run in range(job.runs):
        runs.append([])
        for summary in _summaries(particle_filter, setting, run):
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
            f"Those count as a likelihood of 0, and the estimate is unreliable. {mend}"
        )
    elif effective.min() < _FEW_PARTICLES:
        label = observation_times[effective.argmin()].operators[0].observation.label
        cautions.append(
            f"Only about {effective.min():.1f} particles fit {label}, so the estimate is unreliable. {mend}"
        )
    return FilterRuns(runs, [], cautions)


def _exact_filter(inputs: FilterInputs, cache: StateSpaces) -> Filter:
    return CachedExactFilter(cache)


def _particle_filter(inputs: FilterInputs, cache: StateSpaces) -> Filter:
    return ParticleFilter(*inputs, for_speed=True)


def _kalman_filter(inputs: FilterInputs, cache: StateSpaces) -> Filter:
    return KalmanFilter(inputs.setting, inputs.observation_times)


def _ode_filter(inputs: FilterInputs, cache: StateSpaces) -> Filter:
    job, setting, observation_times, _ = inputs
    trials = Trials(setting.spelled_out().setup, times_in(observation_times), flows=True)
    return DeterministicFilter(job, setting, observation_times, trials)


def _pair_filter(inputs: FilterInputs, cache: StateSpaces) -> Filter:
    return DeterministicFilter(inputs.job, inputs.setting, inputs.observation_times)


_NEEDS_PARTICLES: Lacks = {"state-dependent events": 'Use "ssa" or "tau".'}
_BY_PARTICLES = frozenset[Support]({"process noise", "particles"})

EXACT = LikelihoodMethod("exact", "ssa", _exact, _exact_filter, frozenset({"process noise", "waves"}), _NEEDS_PARTICLES)
_SSA = LikelihoodMethod("ssa", "ssa", _particles, _particle_filter, _BY_PARTICLES)
_TAU = LikelihoodMethod("tau", "tau", _particles, _particle_filter, _BY_PARTICLES)
_ABM = LikelihoodMethod("abm", "abm", _particles, _particle_filter, _BY_PARTICLES | {"network", "waves"})
_LINEAR_NOISE = LikelihoodMethod(
    "linear-noise",
    "ode",
    _linear_noise,
    _kalman_filter,
    frozenset({"process noise", "gradients"}),
    _NEEDS_PARTICLES,
    is_approximate=True,
)
_ODE = LikelihoodMethod(
    "ode", "ode", partial(_deterministic, "ODE"), _ode_filter, frozenset({"gradients"}), is_approximate=True
)
_PAIR = LikelihoodMethod(
    "pair",
    "pair",
    partial(_deterministic, "pair approximation"),
    _pair_filter,
    frozenset({"network"}),
    METHODS["pair"].lacks,
    is_approximate=True,
)
LIKELIHOOD_METHODS: Mapping[str, LikelihoodMethod] = {
    method.name: method for method in (_ABM, _SSA, _TAU, EXACT, _LINEAR_NOISE, _ODE, _PAIR)
}
OPTIONS_OF = {"auto": _ABM.options} | {name: method.options for name, method in LIKELIHOOD_METHODS.items()}

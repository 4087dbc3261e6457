"""The methods of `likelihood`, `fit` and `posterior`. Each is one record, which declares what it supports and lacks.

Everything else asks a method what it supports, and not for its name. "auto" is not a method, but a choice of one.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from peerflow.inference.communities.block_filter import BlockFilter, blocks_for
from peerflow.inference.likelihoods.filtering import Filter, StepSummary
from peerflow.inference.likelihoods.forward_algorithm import CachedExactFilter, ExactFilter, StateSpaces
from peerflow.inference.likelihoods.kalman_filter import KalmanFilter
from peerflow.inference.likelihoods.linear_noise_accuracy import linear_noise_run
from peerflow.inference.likelihoods.observation_models import ObservationTime
from peerflow.inference.likelihoods.particle_filter import DeterministicFilter, ParticleFilter, times_in
from peerflow.master_equation.projection import MOST, Budget, drifting_rows
from peerflow.master_equation.states import TooLarge
from peerflow.model.errors import ModelError, info
from peerflow.model.features import Lacks, entry_with
from peerflow.model.model import Model
from peerflow.ode.trials import Trials
from peerflow.progress.reporting import report_progress
from peerflow.simulation.arguments.options import ON_NETWORK
from peerflow.simulation.job import Job
from peerflow.simulation.methods import METHODS
from peerflow.simulation.setting import Setting

MethodName = Literal["ssa", "tau", "abm", "block", "auto", "exact", "linear-noise", "ode", "pair"]
"""For editors and type checkers. The list that counts is `LIKELIHOOD_METHODS`."""
Support = Literal[
    "process noise",  # It allows for chance in the community, so an observation need have none of its own.
    "particles",  # Its likelihood is a random estimate: an unbiased one, unless the method is approximate.
    "gradients",  # Where the model is smooth, its likelihood can be compiled whole, and differentiated.
    "independent communities",  # It filters them one by one.
    "network",
    "waves",  # It gives a posterior from the waves of a survey: with particles, by drawing people's paths.
]

TOO_LARGE = (
    f'"exact" follows up to {MOST.states:,} states, with those of any flows, and this needs more states or too many '
    'steps. Use "ssa", or for large counts "linear-noise".'
)
_ROUGH_LINEAR_NOISE = (
    "Some counts are too small for the linear noise approximation to give an accurate log-likelihood. They are large "
    'enough for its estimates, which may be off by a few tenths of their standard deviation. "ssa" has no such error.'
)
_ON_BLOCKS = (
    "The block particle filter resamples each stratum alone, so it is an approximation: what is observed in one says "
    "nothing at that time about the others. Its bias grows with the coupling, does not shrink with more particles, and "
    "is not in any standard error. Intervals tend to be a little too narrow."
)
_FEWEST_FOR_LEAPS = 100_000
"""In people, for "auto"."""
_MOST_RUNS = 1_000_000
_FEW_PARTICLES = 10
_WIDEST_SPREAD = 1.5
"""Of the runs' log-likelihoods. With more, the best few make the mean, and the standard error is too small."""
_SHAKY = -20.0
"""Below this logarithm, a probability that an ODE solver has found loses digits."""


class FilterInputs(NamedTuple):
    job: Job
    setting: Setting
    observation_times: list[ObservationTime]
    particles: int = 0
    for_estimates: bool = False
    """Whether it is for a search or a sampler, and so the value of the likelihood matters less than its shape."""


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


def is_filtered_apart(method: str) -> bool:
    """Tell whether a method, or "auto", takes independent communities one by one."""
    return method not in LIKELIHOOD_METHODS or "independent communities" in LIKELIHOOD_METHODS[method].supports


def method_of_all(methods: Sequence[LikelihoodMethod]) -> LikelihoodMethod:
    """Return that of some independent communities together. If they differ, it is "auto", and has no filter itself."""
    if all(own == methods[0] for own in methods):
        return methods[0]
    base = next((own for own in methods if own.has_particles), EXACT)
    return replace(base, name="auto", is_approximate=any(own.is_approximate for own in methods))


def particle_method_for(setting: Setting) -> LikelihoodMethod:
    """Return the one whose engine suits a community."""
    if setting.agents:
        return _ABM
    return _TAU if setting.setup.start.sum() >= _FEWEST_FOR_LEAPS else _SSA


def _summaries(chosen: Filter, setting: Setting, seed: int = 0) -> Iterator[StepSummary]:
    return (step.summary for step in chosen.steps(setting, seed) if step.summary)


def _exact(inputs: FilterInputs) -> FilterRuns:
    try:
        return exact_within(MOST, inputs)
    except TooLarge:
        raise ModelError(TOO_LARGE) from None


def exact_within(budget: Budget, inputs: FilterInputs) -> FilterRuns:
    _, setting, observation_times, *_ = inputs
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
    run = linear_noise_run(inputs.setting, inputs.observation_times)
    summaries = [step.summary for step in run.steps if step.summary]
    cautions = _on_a_miss(summaries, "differs from a value that has no variance in the linear noise approximation")
    on_counts = run.on_small_counts()
    if on_counts and inputs.for_estimates and run.suits_estimates():
        return FilterRuns([summaries], [info(_ROUGH_LINEAR_NOISE)], cautions + run.on_the_model())
    return FilterRuns([summaries], [], cautions + on_counts + run.on_the_model())


def _deterministic(equations: str, inputs: FilterInputs) -> FilterRuns:
    job, setting, observation_times, *_ = inputs
    summaries = list(_summaries(DeterministicFilter(job, setting, observation_times), setting))
    note = f"The {equations} ignores demographic stochasticity, so it understates the uncertainty."
    return FilterRuns([summaries], [note], _on_a_miss(summaries, f"cannot happen on the {equations}'s path"))


def _on_a_miss(summaries: list[StepSummary], what: str) -> list[str]:
    missed = summaries[-1].missed
    if missed is None:
        return []
    return [f"{missed.label} {what}. So the likelihood is 0, and filtered and expected are NaN from then on."]


def _particles(inputs: FilterInputs, kind: type[ParticleFilter | BlockFilter] = ParticleFilter) -> FilterRuns:
    job, setting, observation_times, particles, _ = inputs
    if job.runs > _MOST_RUNS:
        raise ModelError(f"runs can be {_MOST_RUNS:,} at most, since each is a whole filter. Raise particles instead.")
    runs: list[list[StepSummary]] = []
    particle_filter = kind(job, setting, observation_times, particles, for_speed=False)
    for run in range(job.runs):
        runs.append([])
        for summary in _summaries(particle_filter, setting, run):
            runs[-1].append(summary)
            report_progress("likelihood", (run + len(runs[-1]) / len(observation_times)) / job.runs)
    whole = [summaries for summaries in runs if not summaries[-1].missed]
    mend = "Try more particles, values that are nearer to the data, a wider distribution, or another method."
    if kind is ParticleFilter and blocks_for(setting.setup, observation_times).observed > 2:
        mend += ' For many coupled towns, that may be "block".'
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
    elif len(runs) > 1 and np.std([sum(own.log_likelihood for own in run) for run in runs], ddof=1) > _WIDEST_SPREAD:
        cautions.append(
            "The filter's runs differ so much that the standard error is underestimated. Use more particles."
        )
    return FilterRuns(runs, [], cautions)


def _by_blocks(inputs: FilterInputs) -> FilterRuns:
    return _particles(inputs, BlockFilter)._replace(notes=notes_on_blocks(inputs.setting, inputs.observation_times))


def notes_on_blocks(setting: Setting, observation_times: list[ObservationTime]) -> list[str]:
    if blocks_for(setting.setup, observation_times).of_groups.any():
        return [_ON_BLOCKS]
    return ["No axis has one label for each observation, so there is one block, and this is the plain particle filter."]


def _exact_filter(inputs: FilterInputs, cache: StateSpaces) -> Filter:
    return CachedExactFilter(cache)


def _particle_filter(inputs: FilterInputs, cache: StateSpaces) -> Filter:
    return ParticleFilter(*inputs[:4], for_speed=True)


def _direct_filter(inputs: FilterInputs, cache: StateSpaces) -> Filter:
    return ParticleFilter(*inputs[:4], for_speed=True, is_direct=True)


def _block_filter(inputs: FilterInputs, cache: StateSpaces) -> Filter:
    return BlockFilter(*inputs[:4], for_speed=True)


def _kalman_filter(inputs: FilterInputs, cache: StateSpaces) -> Filter:
    return KalmanFilter(inputs.setting, inputs.observation_times)


def _ode_filter(inputs: FilterInputs, cache: StateSpaces) -> Filter:
    job, setting, observation_times, *_ = inputs
    trials = Trials(setting.spelled_out().setup, times_in(observation_times), flows=True)
    return DeterministicFilter(job, setting, observation_times, trials)


def _pair_filter(inputs: FilterInputs, cache: StateSpaces) -> Filter:
    return DeterministicFilter(inputs.job, inputs.setting, inputs.observation_times)


_NEEDS_PARTICLES: Lacks = {"state-dependent events": 'Use "ssa" or "tau".'}
_APART = frozenset[Support]({"process noise", "independent communities"})
_BY_PARTICLES = frozenset[Support]({"process noise", "particles"})

EXACT = LikelihoodMethod("exact", "ssa", _exact, _exact_filter, _APART | {"waves"}, _NEEDS_PARTICLES)
_SSA = LikelihoodMethod("ssa", "ssa", _particles, _direct_filter, _BY_PARTICLES | _APART)
_TAU = LikelihoodMethod("tau", "tau", _particles, _particle_filter, _BY_PARTICLES | _APART)
BLOCK = LikelihoodMethod("block", "ssa", _by_blocks, _block_filter, _BY_PARTICLES, _NEEDS_PARTICLES, True)
_ABM = LikelihoodMethod("abm", "abm", _particles, _particle_filter, _BY_PARTICLES | {"network", "waves"})
LINEAR_NOISE = LikelihoodMethod(
    "linear-noise",
    "ode",
    _linear_noise,
    _kalman_filter,
    _APART | {"gradients"},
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
    method.name: method for method in (_ABM, _SSA, _TAU, BLOCK, EXACT, LINEAR_NOISE, _ODE, _PAIR)
}
OPTIONS_OF = {"auto": _ABM.options} | {name: method.options for name, method in LIKELIHOOD_METHODS.items()}

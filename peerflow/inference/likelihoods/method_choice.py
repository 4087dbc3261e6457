"""What "auto" takes for one community: the most accurate method that is quick enough."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from peerflow.inference.communities.block_filter import blocks_for
from peerflow.inference.likelihoods.likelihood_methods import (
    BLOCK,
    EXACT,
    LINEAR_NOISE,
    FilterInputs,
    LikelihoodMethod,
    particle_method_for,
)
from peerflow.inference.likelihoods.linear_noise_accuracy import LinearNoiseRun, has_thresholds, linear_noise_run
from peerflow.inference.likelihoods.observed_data import Observation
from peerflow.inference.likelihoods.particle_filter import times_in
from peerflow.master_equation.states import TooLarge
from peerflow.model.errors import ModelError
from peerflow.runtime.output import Output
from peerflow.simulation.execution import make_runs

_MOST_FOR_EXACT = 2_000
"""In people."""
_LARGE_COUNT = 500
_LARGE_OBSERVATION = 50
_NEARLY_NORMAL = 0.15
"""Of an observation's skewness: about that of a Poisson count of 50."""
_WIDEST_KALMAN = 128
"""In slots. Its work grows with their cube."""
_FEWEST_PARTICLES = 128
_PARTICLES_FOR_AN_OBSERVATION = 10
_MANY_BLOCKS = 6


class MethodChoice(NamedTuple):
    method: LikelihoodMethod
    reason: str


def what_suits(inputs: FilterInputs, try_exact: Callable[[], object], affordable: float = np.inf) -> MethodChoice:
    """`try_exact` raises `TooLarge` unless that one is quick.

    A search or a sampler finds only so many transitions `affordable`, over all the particles of one likelihood.
    """
    setting = inputs.setting
    if inputs.job.on_network:
        return MethodChoice(particle_method_for(setting), "there is a network")
    if EXACT.takes(setting.setup.model) and setting.setup.start.sum() <= _MOST_FOR_EXACT:
        with suppress(TooLarge):
            try_exact()
            return MethodChoice(EXACT, "it is quick here")
    observations = [operator.observation for at in inputs.observation_times for operator in at.operators]
    has_blocks = _has_many_blocks(inputs, observations)
    if LINEAR_NOISE.takes(setting.setup.model) and not has_thresholds(setting):
        if _are_large(inputs, observations) and (run := _sound_run(inputs)) and run.largest_skewness <= _NEARLY_NORMAL:
            return MethodChoice(LINEAR_NOISE, "every count is large")
        is_narrow = setting.spelled_out().setup.table.slots <= _WIDEST_KALMAN
        is_dear = is_narrow and (has_blocks or (inputs.for_estimates and _cost(inputs, observations) > affordable))
        if is_dear and _is_accurate_enough(inputs):
            return MethodChoice(LINEAR_NOISE, "the counts are large enough, and a particle filter would be slow")
    if has_blocks:
        return MethodChoice(BLOCK, "many coupled strata are observed, and their counts are small")
    reason = 'neither "exact" nor the linear noise approximation suits this problem'
    return MethodChoice(particle_method_for(setting), reason)


def _has_many_blocks(inputs: FilterInputs, observations: list[Observation]) -> bool:
    if not (any(own.stratum.axes for own in observations) and BLOCK.takes(inputs.setting.setup.model)):
        return False
    return blocks_for(inputs.setting.setup, inputs.observation_times).observed >= _MANY_BLOCKS


def _solution(inputs: FilterInputs, flows: bool = False) -> Output:
    job = replace(inputs.job.by("ode"), times=times_in(inputs.observation_times), flows=flows)
    return make_runs(job, [inputs.setting])


def _are_large(inputs: FilterInputs, observations: list[Observation]) -> bool:
    if any(own.formula.distribution.counts and own.value < _LARGE_OBSERVATION for own in observations):
        return False
    later = _solution(inputs).states[0, times_in(inputs.observation_times) > 0]
    return bool((later[:, inputs.setting.setup.table.read] >= _LARGE_COUNT).all())


def _cost(inputs: FilterInputs, observations: list[Observation]) -> float:
    """Return about how many transitions a particle filter would simulate."""
    try:
        transitions = _solution(inputs, flows=True).flows[0, -1].sum()
    except ModelError:
        return 0.0
    return float(transitions * max(_FEWEST_PARTICLES, _PARTICLES_FOR_AN_OBSERVATION * len(observations)))


def _is_accurate_enough(inputs: FilterInputs) -> bool:
    run = _sound_run(inputs)
    if run is None:
        return False
    return run.suits_estimates(at_a_guess=True) if inputs.for_estimates else not run.on_small_counts()


def _sound_run(inputs: FilterInputs) -> LinearNoiseRun | None:
    try:
        run = linear_noise_run(inputs.setting, inputs.observation_times)
    except ModelError:
        return None
    return None if run.corners else run

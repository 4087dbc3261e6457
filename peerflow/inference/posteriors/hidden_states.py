"""What one draw of a posterior says of the community itself, and of what surveys would have seen of it."""

import numpy as np

from peerflow.inference.likelihoods.filtering import WeightedStates
from peerflow.inference.likelihoods.log_likelihood import LogLikelihood
from peerflow.inference.likelihoods.observation_models import ObservationModel
from peerflow.inference.likelihoods.observation_times import ObservationTime
from peerflow.inference.likelihoods.particle_filter import move
from peerflow.model.arrays import Floats
from peerflow.simulation.ensemble import state_at
from peerflow.simulation.setting import Setting


def replicated(
    likelihood: LogLikelihood,
    observation_models: list[list[ObservationModel]],
    values: Floats,
    particles: int,
    filter_seed: int,
    count: int,
    rng: np.random.Generator,
) -> Floats:
    """Return what each observation might have been, given those at earlier times, with a row for each of `count`."""
    setting = likelihood.setting_at(values)
    found = np.full((count, len(likelihood.problem.observations.rows)), np.nan)
    filtered = None
    time = 0.0
    with likelihood.steps(values, particles, filter_seed) as steps:
        for at, own, step in zip(likelihood.observation_times, observation_models, steps, strict=False):
            predicted = (
                step.predicted.sample(count, rng)
                if step.predicted
                else _run_to(at, likelihood, setting, time, filtered, count, rng)
            )
            for observation_model in own:
                number, observation, *_ = observation_model.operator
                read = observation_model.read(setting.setup.parameters, predicted.states, predicted.values, checked=0)
                found[:, number] = observation.formula.distribution.sample(rng, read[:-1])
            filtered = step.filtered.sample(count, rng)
            filtered = filtered._replace(states=filtered.states @ at.onward)
            time = at.time
    return found


def _run_to(
    at: ObservationTime,
    likelihood: LogLikelihood,
    setting: Setting,
    time: float,
    filtered: WeightedStates | None,
    count: int,
    rng: np.random.Generator,
) -> WeightedStates:
    """Simulate the way to an observation time, from what was `filtered` at the last one, or from the start."""
    staged = setting.spelled_out()
    slots = staged.setup.table.slots
    runs = state_at(staged, time, filtered.states[:, :slots], filtered.values) if filtered else count
    ensemble = likelihood.problem.job.start(staged, runs)
    states = (filtered.states if filtered else ensemble.counts).copy()
    output = ensemble.advance(at.time, rng.bit_generator.random_raw(4), flows=True)
    move(states, at, output.states[:, 0], output.flows[:, 0])
    return WeightedStates(states, np.ones(count), output.values[:, 0])

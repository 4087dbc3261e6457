"""What one draw of a posterior says of the community itself, and of what surveys would have seen of it."""

import numpy as np

from peerflow.inference.likelihoods.filtering import WeightedStates
from peerflow.inference.likelihoods.likelihood_methods import particle_method_for
from peerflow.inference.likelihoods.log_likelihood import LogLikelihood
from peerflow.inference.likelihoods.observation_models import ObservationModel
from peerflow.inference.likelihoods.observation_times import ObservationTime
from peerflow.inference.likelihoods.particle_filter import move
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError
from peerflow.model.model import table_of
from peerflow.model.setup import apportion
from peerflow.model.stages import staging_of
from peerflow.simulation.ensemble import EnsembleState, state_at
from peerflow.simulation.setting import Setting


def last_states(
    likelihood: LogLikelihood, values: Floats, particles: int, filter_seed: int, count: int, rng: np.random.Generator
) -> EnsembleState:
    """Return some communities as they may stand at the last observation, given all the data.

    The filter has the seed with which the draw was accepted, so values and states have their joint posterior.
    Equations on a network do not say who is where, so there the communities are simulated from the start.
    """
    job = likelihood.problem.job
    if job.on_network and not job.random:
        setting = likelihood.setting_at(values)
        ensemble = job.by(particle_method_for(setting).engine).start(setting.spelled_out(), count)
        ensemble.advance(likelihood.observation_times[-1].time, rng.bit_generator.random_raw(4))
        return ensemble.dump()
    with likelihood.steps(values, particles, filter_seed) as steps:
        *_, last = steps
        if last.log_likelihood == -np.inf:
            raise ModelError(
                "the data cannot happen with one of the posterior's draws. Was it changed after it was made?"
            )
        sample = last.filtered.sample(count, rng)
    setting = likelihood.problem.setting
    slots = setting.spelled_out().setup.table.slots
    counts = _whole_people(likelihood, sample.states[:, :slots])
    return _state_of(setting, likelihood.observation_times[-1].time, sample._replace(states=counts))


def _whole_people(likelihood: LogLikelihood, counts: Floats) -> Floats:
    if likelihood.problem.job.random:
        return counts
    staging = staging_of(likelihood.problem.job.model)
    table = table_of(staging.model)
    is_closed = not table.stoichiometry.sum(axis=0).any() and not table.events.compartments
    people = likelihood.problem.setting.setup.start.sum()
    return np.array([apportion(round(people if is_closed else own.sum()), own) for own in counts])


def _state_of(setting: Setting, time: float, sample: WeightedStates) -> EnsembleState:
    staged = setting.spelled_out()
    return state_at(staged, time, sample.states[:, : staged.setup.table.slots], sample.values, sample.microstates)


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
                found[:, observation_model.operator.number] = observed(
                    observation_model, setting.setup.parameters, predicted, rng
                )
            filtered = step.filtered.sample(count, rng)
            filtered = filtered._replace(states=filtered.states @ at.onward)
            time = at.time
    return found


def observed(
    observation_model: ObservationModel, parameters: Floats, sample: WeightedStates, rng: np.random.Generator
) -> Floats:
    """Return an observation of each state. It is NaN where the distribution makes no sense."""
    *arguments, densities = observation_model.read(parameters, sample.states, sample.values, checked=0)
    is_sound = ~np.isnan(densities)
    found = np.full(len(densities), np.nan)
    found[is_sound] = observation_model.operator.observation.formula.distribution.sample(
        rng, *(own[is_sound] for own in arguments)
    )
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
    ensemble = likelihood.problem.job.start(staged, _state_of(setting, time, filtered) if filtered else count)
    states = (filtered.states if filtered else ensemble.counts).copy()
    output = ensemble.advance(at.time, rng.bit_generator.random_raw(4), flows=True)
    move(states, at, output.states[:, 0], output.flows[:, 0])
    return WeightedStates(states, np.ones(count), output.values[:, 0])

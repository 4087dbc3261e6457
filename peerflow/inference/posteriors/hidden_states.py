"""What one draw of a posterior says of the community itself, and of what surveys would have seen of it."""

import numpy as np

from peerflow.inference.likelihoods.gauges import Gauge
from peerflow.inference.likelihoods.particle_filter import move
from peerflow.inference.likelihoods.stops import Stop
from peerflow.inference.likelihoods.surface import Surface
from peerflow.inference.likelihoods.updating import Weighted
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError
from peerflow.model.model import table_of
from peerflow.model.setup import apportion
from peerflow.model.stages import staging_of
from peerflow.simulation.ensemble import EnsembleState, state_at
from peerflow.simulation.setting import Setting


def last_states(
    surface: Surface, values: Floats, particles: int, swarm: int, count: int, rng: np.random.Generator
) -> EnsembleState:
    """Return some communities as they may stand at the last observation, given all the data.

    The swarm is the one with which the draw was accepted, so values and states have their joint posterior.
    """
    with surface.turns(values, particles, swarm) as turns:
        *_, last = turns
        if last.log_likelihood == -np.inf:
            raise ModelError(
                "the data cannot happen with one of the posterior's draws. Was it changed after it was made?"
            )
        sample = last.known.sample(count, rng)
    setting = surface.inquiry.setting
    slots = setting.spelled_out().setup.table.slots
    counts = _whole_people(surface, sample.points[:, :slots])
    return _state_of(setting, surface.stops[-1].time, sample._replace(points=counts))


def _whole_people(surface: Surface, counts: Floats) -> Floats:
    if surface.inquiry.job.random:
        return counts
    staging = staging_of(surface.inquiry.job.model)
    if surface.method == "ode" and staging.model is not surface.inquiry.job.model:
        raise ModelError(
            'a posterior by "ode" does not know how far people are through their stages. Use "linear-noise".'
        )
    table = table_of(staging.model)
    is_closed = not table.stoichiometry.sum(axis=0).any() and not table.events.compartments
    people = surface.inquiry.setting.setup.start.sum()
    return np.array([apportion(round(people if is_closed else own.sum()), own) for own in counts])


def _state_of(setting: Setting, time: float, sample: Weighted) -> EnsembleState:
    staged = setting.spelled_out()
    return state_at(staged, time, sample.points[:, : staged.setup.table.slots], sample.values, sample.microstates)


def replicated(
    surface: Surface,
    gauges: list[list[Gauge]],
    values: Floats,
    particles: int,
    swarm: int,
    count: int,
    rng: np.random.Generator,
) -> Floats:
    """Return what each observation might have been, given those at earlier times, with a row for each of `count`."""
    setting = surface.setting_at(values)
    found = np.full((count, len(surface.inquiry.evidence.readings)), np.nan)
    known = None
    time = 0.0
    with surface.turns(values, particles, swarm) as turns:
        for stop, own, turn in zip(surface.stops, gauges, turns, strict=False):
            ahead = (
                turn.ahead.sample(count, rng)
                if turn.ahead
                else _run_to(stop, surface, setting, time, known, count, rng)
            )
            for gauge in own:
                found[:, gauge.due.number] = observed(gauge, setting.setup.parameters, ahead, rng)
            known = turn.known.sample(count, rng)
            known = known._replace(points=known.points @ stop.onward)
            time = stop.time
    return found


def observed(gauge: Gauge, parameters: Floats, sample: Weighted, rng: np.random.Generator) -> Floats:
    """Return an observation of each point. It is NaN where the distribution makes no sense."""
    *arguments, densities = gauge.read(parameters, sample.points, sample.values, checked=0)
    is_sound = ~np.isnan(densities)
    found = np.full(len(densities), np.nan)
    found[is_sound] = gauge.due.reading.measurement.law.sample(rng, *(own[is_sound] for own in arguments))
    return found


def _run_to(
    stop: Stop,
    surface: Surface,
    setting: Setting,
    time: float,
    known: Weighted | None,
    count: int,
    rng: np.random.Generator,
) -> Weighted:
    """Simulate the way to a stop, from what was `known` at the last one, or from the start."""
    staged = setting.spelled_out()
    ensemble = surface.inquiry.job.start(staged, _state_of(setting, time, known) if known else count)
    points = (known.points if known else ensemble.counts).copy()
    output = ensemble.advance(stop.time, rng.bit_generator.random_raw(4), flows=True)
    move(points, stop, output.states[:, 0], output.flows[:, 0])
    return Weighted(points, np.ones(count), output.values[:, 0])

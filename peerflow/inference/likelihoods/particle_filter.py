"""The bootstrap particle filter (Gordon, Salmond and Smith 1993), and the ODE as a filter of one certain point."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from peerflow.inference.likelihoods.gauges import gauges_for, log_densities
from peerflow.inference.likelihoods.stops import Stop
from peerflow.inference.likelihoods.updating import Turn, Weighted, reweigh, weighed
from peerflow.jit.compiler import kernel
from peerflow.model.arrays import Floats, Ints
from peerflow.ode.trials import Trials
from peerflow.runtime.output import Output
from peerflow.simulation.execution import make_runs
from peerflow.simulation.job import Job, refuse_too_many
from peerflow.simulation.setting import Setting


class ParticleFilter:
    """The product of the turns' likelihoods is right on average, however few the particles."""

    def __init__(self, job: Job, setting: Setting, stops: list[Stop], particles: int, for_speed: bool) -> None:
        refuse_too_many(particles, "particles", job.model)
        self._stops = stops
        self._gauges = gauges_for(setting.setup, stops)
        self._seed = job.seed or 0
        self._ensemble = job.start(setting.spelled_out(), particles, in_this_thread=for_speed)
        self._even = np.full(particles, 1 / particles)
        self._for_speed = for_speed

    def turns(self, setting: Setting, number: int) -> Iterator[Turn]:
        parameters = setting.setup.parameters
        ensemble = self._ensemble
        staged = setting.spelled_out()
        ensemble.restart(staged)
        rng = np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=(number, 0)))
        slots = staged.setup.table.slots
        chosen = np.empty(len(self._even), np.int64)
        points = np.empty((len(chosen), slots))
        for stop, gauges in zip(self._stops, self._gauges, strict=True):
            output = ensemble.advance(
                float(stop.time), rng.bit_generator.random_raw(4), flows=len(stop.changes) > slots
            )
            move(points, stop, output.states[:, 0], output.flows[:, 0])
            ahead = Weighted(points, self._even, output.values[:, 0], ensemble.microstates)
            if self._for_speed:
                weights = self._even.copy()
                log_likelihood = reweigh(weights, log_densities(gauges, parameters, points, ahead.values))
                turn = Turn(log_likelihood, ahead, Weighted(points, weights, *ahead[2:]))
            else:
                turn = weighed(stop, gauges, parameters, ahead)
            yield turn
            if turn.log_likelihood == -np.inf:
                return
            assert isinstance(turn.known, Weighted)
            systematic_resample(turn.known.weights, rng.random(), chosen)
            ensemble.take(chosen)
            if stop.onward.shape != (slots, slots):
                points = points.take(chosen, axis=0) @ stop.onward


@kernel
def systematic_resample(weights: Floats, offset: float, chosen: Ints) -> None:
    """Each particle is kept its expected number of times, rounded up or down. `offset` is uniform from 0 to 1."""
    total = 0.0
    for weight in weights:
        total += weight
    reached = 0.0
    chosen[:] = 0
    for weight in weights:  # Each place's particle is the number of those that end before it.
        reached += weight
        end = np.int64(np.ceil(reached / total * len(chosen) - offset))
        if end < len(chosen) and reached < total:
            chosen[end] += 1
    for place in range(1, len(chosen)):
        chosen[place] += chosen[place - 1]


class OdeFilter:
    """The `stops` must be those of the model itself, without its stages."""

    def __init__(self, job: Job, setting: Setting, stops: list[Stop], for_speed: bool) -> None:
        self._job = job
        self._stops = stops
        self._gauges = gauges_for(setting.setup, stops, are_whole=False)
        self._trials = Trials(setting.setup, _times_of(stops), flows=True) if for_speed else None

    def turns(self, setting: Setting, number: int) -> Iterator[Turn]:
        setup = setting.setup
        output = self._solution(setting)
        flows = np.diff(output.flows[0], axis=0, prepend=0)
        point = np.zeros((1, setup.table.slots))
        for index, (stop, gauges) in enumerate(zip(self._stops, self._gauges, strict=True)):
            move(point, stop, np.maximum(output.states[:, index], 0), np.maximum(flows[None, index], 0))
            certain = Weighted(point, np.ones(1), output.values[:, index])
            if self._trials:
                turn = Turn(log_densities(gauges, setup.parameters, point, certain.values)[0], certain, certain)
            else:
                turn = weighed(stop, gauges, setup.parameters, certain)
            yield turn
            if turn.log_likelihood == -np.inf:
                return
            point = point @ stop.onward

    def _solution(self, setting: Setting) -> Output:
        if not self._trials:
            return solution_at(self._job, setting, self._stops)
        self._trials.fault = None
        output = self._trials.solve(setting.setup.parameters[None], setting.setup.start[None])
        if self._trials.fault:
            raise self._trials.fault
        return output


def solution_at(job: Job, setting: Setting, stops: list[Stop]) -> Output:
    return make_runs(replace(job.by("ode"), times=_times_of(stops), flows=True), [setting])


def _times_of(stops: list[Stop]) -> Floats:
    return np.array([stop.time for stop in stops])


def move(points: Floats, stop: Stop, states: Floats, flows: Floats) -> None:
    """Bring points from the last stop to this one, given where runs ended and what flowed on the way."""
    slots = states.shape[1]
    points[:, :slots] = states
    if points.shape[1] > slots:
        points[:, slots:] += flows @ stop.changes[slots:].T

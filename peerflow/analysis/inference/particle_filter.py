"""The bootstrap particle filter (Gordon, Salmond and Smith 1993), and the ODE as a filter of one certain point."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from peerflow.analysis.inference.stops import Stop
from peerflow.analysis.inference.updating import Update, weighed, with_set_values
from peerflow.model.arrays import Floats, Ints
from peerflow.runs.execution import make_runs
from peerflow.runs.job import Job, Setting
from peerflow.runs.particles import Swarm
from peerflow.runtime.output import Output


def filter_particles(job: Job, setting: Setting, stops: list[Stop], particles: int, run: int) -> Iterator[Update]:
    """The product of the updates' likelihoods is right on average, however few the particles."""
    setup = setting.setup
    staged = setting.spelled_out()
    swarm = Swarm(job, staged, particles, run)
    even = np.full(particles, 1 / particles)
    points = np.zeros((particles, staged.setup.table.slots))
    for stop in stops:
        output = swarm.advance(stop.time, with_flows=len(stop.changes) > staged.setup.table.slots)
        points = _moved(points, stop, output.states[:, 0], output.flows[:, 0])
        update, weights = weighed(stop, setup, with_set_values(setup, swarm.values), points, even)
        yield update
        if update.missed:
            return
        if stop.due:
            chosen = systematic_resample(weights, swarm.rng.random())
            swarm.keep(chosen)
            points = points.take(chosen, axis=0)
        points = points @ stop.onward


def systematic_resample(weights: Floats, offset: float) -> Ints:
    """Each particle is kept its expected number of times, rounded up or down. `offset` is uniform from 0 to 1."""
    reached = np.cumsum(weights)
    ends = np.ceil(reached / reached[-1] * len(weights) - offset).astype(np.int64)
    return np.cumsum(np.bincount(ends, minlength=len(weights))[: len(weights)])


def filter_ode(job: Job, setting: Setting, stops: list[Stop]) -> Iterator[Update]:
    """The `stops` must be those of the model itself, without its stages."""
    setup = setting.setup
    output = solution_at(job, setting, stops)
    flows = np.diff(output.flows[0], axis=0, prepend=0)
    point = np.zeros((1, setup.table.slots))
    for index, stop in enumerate(stops):
        point = _moved(point, stop, output.states[:, index], flows[None, index])
        parameters = with_set_values(setup, output.values[:, index])
        update, _ = weighed(stop, setup, parameters, point, np.ones(1), are_whole=False)
        yield update
        if update.missed:
            return
        point = point @ stop.onward


def solution_at(job: Job, setting: Setting, stops: list[Stop]) -> Output:
    times = np.array([stop.time for stop in stops])
    return make_runs(replace(job.by("ode"), times=times, flows=True), [setting])


def _moved(points: Floats, stop: Stop, states: Floats, flows: Floats) -> Floats:
    slots = states.shape[1]
    points[:, :slots] = states
    if points.shape[1] > slots:
        points[:, slots:] += flows @ stop.changes[slots:].T
    return points

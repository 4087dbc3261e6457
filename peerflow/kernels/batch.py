"""Many runs as one piece of work: each setup, with each set of parameter values, so many times.

Runs are numbered in that order, repeats fastest. Repeat k has the same random stream in every case.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from peerflow.kernels.compiler import inlined
from peerflow.kernels.growth import Growth, new_growth
from peerflow.kernels.streams import start_stream
from peerflow.kernels.watch import Watch, new_watch
from peerflow.model.arrays import Floats, Ints
from peerflow.model.setup import Setup


class Plan(NamedTuple):
    """What a kernel needs in order to begin any run."""

    scales: Floats
    starts: Floats
    """Of shape (setups, slots), or with a row for each run."""
    parameters: Floats
    """Of shape (sets, parameters * groups)."""
    repeats: int
    first: int
    """The number of the first repeat."""
    key: Ints
    watch: Watch
    growth: Growth


class Batch(NamedTuple):
    setups: Sequence[Setup]
    """Of one model."""
    plan: Plan

    def setup_of(self, run: int) -> Setup:
        """Return a run's own setup, which names its place in the sweep when it describes a fault."""
        index, case = divmod(run // self.plan.repeats, len(self.plan.parameters))
        setup = self.setups[index]
        sets = self.plan.parameters.reshape(len(self.plan.parameters), *setup.parameters.shape)
        swept = [f"population = {setup.population:g}"] if np.ptp(self.plan.scales) else []
        for name, own, varies in zip(setup.model.parameters, sets[case], np.ptp(sets, axis=0), strict=True):
            if varies.any():
                swept.append(f"{name} = {', '.join(f'{value:g}' for value in (own if np.ptp(own) else own[:1]))}")
        return replace(setup, parameters=sets[case], case="; ".join(swept))


def new_batch(
    setups: Sequence[Setup],
    repeats: int,
    key: Ints,
    parameters: Floats | None = None,
    watch: Watch | None = None,
    first: int = 0,
) -> Batch:
    """`parameters` has shape (sets, parameters, groups), and is the first setup's own by default."""
    sets = setups[0].parameters[None] if parameters is None else parameters
    plan = Plan(
        scales=np.array([setup.scale for setup in setups]),
        starts=np.array([setup.start.ravel() for setup in setups]),
        parameters=np.ascontiguousarray(sets.reshape(len(sets), setups[0].parameters.size)),
        repeats=repeats,
        first=first,
        key=key,
        watch=watch or new_watch(np.zeros(0), 0),
        growth=new_growth(setups),
    )
    return Batch(setups, plan)


@inlined
def setup_index(plan: Plan, run: int) -> int:
    return run // (plan.repeats * len(plan.parameters))


@inlined
def set_index(plan: Plan, run: int) -> int:
    return run // plan.repeats % len(plan.parameters)


@inlined
def load_constants(plan: Plan, run: int, constants: Floats, lane: int = 0, lanes: int = 1) -> None:
    """Write a run's values into one lane of `Rates.constants`."""
    scale, case, size = plan.scales[setup_index(plan, run)], set_index(plan, run), plan.parameters.shape[1]
    groups = (len(constants) // lanes - size) // 2
    for group in range(groups):
        constants[group * lanes + lane], constants[(groups + group) * lanes + lane] = scale, 1 / scale
    for index in range(size):
        constants[(2 * groups + index) * lanes + lane] = plan.parameters[case, index]


@inlined
def load_start(plan: Plan, run: int, state: Floats, lane: int = 0, lanes: int = 1) -> None:
    row = setup_index(plan, run) if len(plan.starts) == len(plan.scales) else run
    for slot in range(plan.starts.shape[1]):
        state[slot * lanes + lane] = plan.starts[row, slot]


@inlined
def load_stream(plan: Plan, run: int, streams: Ints, lane: int = 0, lanes: int = 1) -> None:
    start_stream(streams, plan.key, plan.first + run % plan.repeats, lane, lanes)

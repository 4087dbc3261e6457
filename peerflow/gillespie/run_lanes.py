"""The runs that a kernel has in progress, one in each lane."""

from typing import NamedTuple

import numpy as np

from peerflow.jit.compiler import inlined
from peerflow.jit.memory import private_zeros
from peerflow.model.arrays import Flags, Floats, Ints, Records
from peerflow.model.sentinels import NO_RUN
from peerflow.model.transition_table import TransitionTable
from peerflow.runtime.batch import BatchData, load_constants, load_start, load_stream
from peerflow.runtime.event_schedule import STATUS
from peerflow.runtime.output import Output
from peerflow.runtime.workers import Queue


class Inputs(NamedTuple):
    """What every kernel is given for one piece of work."""

    data: BatchData
    output: Output
    queue: Queue


class RunLanes(NamedTuple):
    """The first four arrays have a row for each block of lanes, laid out as (quantity, lane)."""

    constants: Floats
    states: Floats
    flows: Floats
    """It has a spare row, for steps in which nothing happens."""
    streams: Ints
    number: Ints
    """Of each lane's run, or `NO_RUN` if the lane is idle."""
    point: Ints
    """The next output time."""
    time: Floats
    horizon: Floats
    """The next output time or stop."""
    outside: Floats
    """1 if the stopping rule's level was last seen outside its range, and otherwise 0."""
    statuses: Records
    holding: Flags
    """These two are each lane's part of the event schedule."""


def new_run_lanes(table: TransitionTable, constants: Floats, states: Floats, time: Floats, horizon: Floats) -> RunLanes:
    """The arrays that are given belong to the kernel's compiled rates as well."""
    blocks = len(states)
    lanes = len(time)
    width = lanes // blocks
    number = private_zeros(lanes, np.int64)
    number[:] = NO_RUN
    return RunLanes(
        constants=constants.reshape(blocks, -1),
        states=states,
        flows=private_zeros((blocks, (table.rows + 1) * width)),
        streams=private_zeros((blocks, 4 * width), np.uint64),
        number=number,
        point=private_zeros(lanes, np.int64),
        time=time,
        horizon=horizon,
        outside=private_zeros(lanes),
        statuses=private_zeros(lanes, STATUS),
        holding=private_zeros((lanes, len(table.events.primed)), np.bool_),
    )


@inlined
def whereabouts(runs: RunLanes, lane: int) -> tuple[int, int, int]:
    """Return a lane's block, its place there, and the width of a block."""
    width = runs.streams.shape[1] // 4
    block = np.int64(np.uint32(lane) // np.uint32(width))  # Narrow and unsigned, a division is several times quicker.
    return block, lane - block * width, width  # type: ignore[return-value]


@inlined
def load_run(inputs: Inputs, runs: RunLanes, lane: int, run: int) -> None:
    """Put a run at its start in a lane. For `NO_RUN` the first is loaded, since an idle lane too needs good rates."""
    block, place, width = whereabouts(runs, lane)
    loaded = max(run, 0)
    load_constants(inputs.data, loaded, runs.constants[block], place, width)
    load_start(inputs.data, loaded, runs.states[block], place, width)
    load_stream(inputs.data, loaded, runs.streams[block], place, width)
    for row in range(inputs.output.flows.shape[2]):
        runs.flows[block, row * width + place] = 0.0
    runs.number[lane] = run
    runs.point[lane] = 0
    runs.time[lane] = inputs.data.begins
    runs.outside[lane] = 0.0

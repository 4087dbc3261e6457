"""Many runs as one piece of work: each setup, with each set of parameter values, so many times.

Runs are numbered in that order, repeats fastest. Repeat k has the same random stream in every case.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerflow.jit.codegen import FIRST_PARAMETER
from peerflow.jit.compiler import inlined
from peerflow.model.arrays import Flags, Floats, Ints
from peerflow.model.setup import Setup
from peerflow.runtime.explosion import Growth, new_growth
from peerflow.runtime.stopping_rule import StoppingRule, new_stopping_rule
from peerflow.runtime.streams import start_stream


class BatchData(NamedTuple):
    """What a kernel needs in order to begin any run."""

    scales: Floats
    starts: Floats
    """Of shape (setups, slots), or with a row for each run."""
    parameters: Floats
    """Of shape (sets, parameters * groups)."""
    repeats: int
    first: int
    streams: int
    """Runs take the random streams from `first` on, and begin again after so many. As a rule that is `repeats`."""
    key: Ints
    stopping_rule: StoppingRule
    growth: Growth
    begins: float = 0.0
    """The time at which random runs go on from others."""
    heeded: Flags = np.zeros(0, np.bool_)
    """For each trigger of such runs, whether its event has happened already if it holds then."""
    set_places: Ints = np.zeros(0, np.int64)
    set_values: Floats = np.zeros((0, 0))
    """For each run, what events have made of those places among its constants."""


class Microstates(NamedTuple):
    """The state of each person and tie in some runs on a network, which their counts do not give."""

    rows: NDArray[Any]
    """One for each run; or none, for runs that have yet to begin."""
    layout: Any
    """What the engine needs in order to read them."""

    def take(self, indices: Ints) -> "Microstates":
        return self._replace(rows=self.rows.take(indices, axis=0)) if len(self.rows) else self


class Batch(NamedTuple):
    setups: Sequence[Setup]
    """Of one model."""
    data: BatchData

    @property
    def has_own_starts(self) -> bool:
        """Whether any run begins otherwise than its setup does."""
        usual = np.array([setup.start.ravel() for setup in self.setups])
        return bool((self.data.starts.reshape(len(usual), -1, usual.shape[1]) != usual[:, None]).any())

    def start_of(self, run: int) -> Floats:
        starts = self.data.starts
        return starts[
            run // (self.data.repeats * len(self.data.parameters)) if len(starts) == len(self.setups) else run
        ]

    def setup_of(self, run: int) -> Setup:
        """Return a run's own setup, which names its place in the sweep when it describes a fault."""
        index, case = divmod(run // self.data.repeats, len(self.data.parameters))
        setup = self.setups[index]
        sets = self.data.parameters.reshape(len(self.data.parameters), *setup.parameters.shape)
        swept = [f"population = {setup.population:g}"] if np.ptp(self.data.scales) else []
        for name, own, varies in zip(setup.model.parameters, sets[case], np.ptp(sets, axis=0), strict=True):
            if varies.any():
                shown = own if np.ptp(own) else own[:1]
                swept.append(f"{name} = {', '.join(f'{value:g}' for value in shown)}")
        return replace(setup, parameters=sets[case], case="; ".join(swept))


def new_batch(
    setups: Sequence[Setup],
    repeats: int,
    key: Ints,
    parameters: Floats | None = None,
    stopping_rule: StoppingRule | None = None,
    first: int = 0,
) -> Batch:
    """`parameters` has shape (sets, parameters, groups), and is the first setup's own by default."""
    sets = setups[0].parameters[None] if parameters is None else parameters
    batch_data = BatchData(
        scales=np.array([setup.scale for setup in setups]),
        starts=np.array([setup.start.ravel() for setup in setups]),
        parameters=np.ascontiguousarray(sets.reshape(len(sets), setups[0].parameters.size)),
        repeats=repeats,
        first=first,
        streams=repeats,
        key=key,
        stopping_rule=stopping_rule or new_stopping_rule(np.zeros(0), 0),
        growth=new_growth(setups),
    )
    return Batch(setups, batch_data)


@inlined
def setup_index(batch_data: BatchData, run: int) -> int:
    return run // (batch_data.repeats * len(batch_data.parameters))


@inlined
def set_index(batch_data: BatchData, run: int) -> int:
    return run // batch_data.repeats % len(batch_data.parameters)


@inlined
def load_constants(batch_data: BatchData, run: int, constants: Floats, lane: int = 0, lanes: int = 1) -> None:
    """Write a run's values into one lane of `Rates.constants`."""
    scale = batch_data.scales[setup_index(batch_data, run)]
    case = set_index(batch_data, run)
    size = batch_data.parameters.shape[1]
    groups = (len(constants) // lanes - size) // FIRST_PARAMETER
    for group in range(groups):
        constants[group * lanes + lane] = scale
        constants[(groups + group) * lanes + lane] = 1 / scale
    for index in range(size):
        constants[(FIRST_PARAMETER * groups + index) * lanes + lane] = batch_data.parameters[case, index]
    for index, place in enumerate(batch_data.set_places):
        constants[place * lanes + lane] = batch_data.set_values[run, index]


@inlined
def load_start(batch_data: BatchData, run: int, state: Floats, lane: int = 0, lanes: int = 1) -> None:
    row = setup_index(batch_data, run) if len(batch_data.starts) == len(batch_data.scales) else run
    for slot in range(batch_data.starts.shape[1]):
        state[slot * lanes + lane] = batch_data.starts[row, slot]


@inlined
def load_stream(batch_data: BatchData, run: int, streams: Ints, lane: int = 0, lanes: int = 1) -> None:
    start_stream(streams, batch_data.key, batch_data.first + run % batch_data.streams, lane, lanes)

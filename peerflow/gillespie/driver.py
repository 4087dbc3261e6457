"""The methods "ssa" and "tau": which kernels a thread needs, and the order in which it calls them.

"tau" is the direct method, whose runs are handed over to leap wherever that is quicker. A model with many
groups has kernels of its own.
"""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from peerflow.gillespie import lane_events
from peerflow.gillespie.direct import DirectStepper
from peerflow.gillespie.direct_vectorised import WIDTH, DirectLanes, StepForm
from peerflow.gillespie.handover import new_handover
from peerflow.gillespie.many_groups.group_runs import GroupWorker, suits_many_groups
from peerflow.gillespie.run_lanes import Inputs
from peerflow.gillespie.tau_leaping import LEAP_WIDTH, LeapLanes, leap_cost
from peerflow.jit.direct_step import MOST_LANES, could_be_negative
from peerflow.jit.references import by_reference
from peerflow.model.setup import Setup
from peerflow.model.transition_table import TransitionTable
from peerflow.runtime.batch import Batch
from peerflow.runtime.output import Output
from peerflow.runtime.workers import Queue, share_runs

_WORTH_LANES = 3
"""With fewer runs for each thread than this, one lane is quicker."""
_WORTH_LEAP_LANES = LEAP_WIDTH // 2 - 1
"""The same, for leaps."""
_BURST_IN_LANES = 4096
_BURST_ALONE = 256
"""Beside so many steps of either kernel of the direct method, a handover costs little."""
_LARGEST_LOT = 256
"""Of the runs that wait to leap together. Lanes fall idle at the end of each lot."""
_LOTS_FOR_A_THREAD = 8
"""At least, if there are several threads. Then they finish together."""


class _Layout(NamedTuple):
    """All that a worker owes to the work for which it was made."""

    table: TransitionTable
    in_lanes: bool
    form: StepForm
    leap_width: int
    """0 for "ssa"."""
    timed: tuple[int, ...]
    """The slots of the stopping rule, which leaps have to watch."""


class _Worker:
    """One thread's kernels. They owe nothing to the setup's values, since each run loads its own."""

    def __init__(self, setup: Setup, layout: _Layout) -> None:
        self._setup = setup
        self._layout = layout
        table = setup.table
        cost = leap_cost(table, layout.in_lanes) if layout.leap_width else 0.0
        burst = _BURST_IN_LANES if layout.in_lanes else _BURST_ALONE
        capacity = _LARGEST_LOT + MOST_LANES + LEAP_WIDTH if layout.leap_width else 0
        self._handover = new_handover(table, cost, burst, np.array(layout.timed, np.int64), capacity)
        self._direct = (
            DirectLanes(setup, layout.form, self._handover) if layout.in_lanes else DirectStepper(setup, self._handover)
        )

    @cached_property
    def _leaps(self) -> LeapLanes:
        return LeapLanes(self._setup, self._layout.leap_width, self._handover)

    def work(self, batch: Batch, inputs: Inputs, lot: int) -> None:
        """Work through the queue."""
        self._handover.turns["lot"] = lot
        self._direct.work(batch, inputs)
        if not self._handover.to_leap.size[0]:
            return
        bursts = np.zeros(inputs.queue.runs, np.int32)
        stop = inputs.queue.stop
        while not stop[0] and self._leaps.work(batch, inputs, bursts):
            self._direct.work(batch, inputs)


def simulate_gillespie(batch: Batch, output: Output, threads: int, leaping: bool) -> None:
    """Fill `output` with runs of "ssa", or of "tau" if `leaping`."""
    work = _work_for(batch, output, threads, leaping)

    def serve(queue: Queue) -> None:
        work(by_reference(Inputs(batch.data, output, queue)))

    share_runs("tau" if leaping else "ssa", serve, output, threads)


def repeatable_gillespie(batch: Batch, output: Output, leaping: bool) -> Callable[[], None]:
    """Return a call that fills `output` in the calling thread, from whatever the batch's arrays then hold."""
    work = _work_for(batch, output, 1, leaping)
    queue = Queue(len(output.states), *np.zeros((3, 1), np.int64))
    inputs = by_reference(Inputs(batch.data, output, queue))
    taken = queue.taken

    def again() -> None:
        taken[0] = 0
        work(inputs)

    return again


def lanes_for(batch: Batch, output: Output) -> Any:
    """Return what `run_in_lanes` needs for runs of "ssa" with no parameter below 0, or None if it does not serve."""
    setup = batch.setups[0]
    layout = _layout_for(batch, output, len(output.states), leaping=False)
    if suits_many_groups(setup.table, False) or not layout.in_lanes or layout.form.width != WIDTH:
        return None
    handover = new_handover(setup.table, 0.0, _BURST_IN_LANES, np.zeros(0, np.int64), 0)
    handover.turns["lot"] = _LARGEST_LOT
    return DirectLanes(setup, layout.form, handover).data


def _work_for(batch: Batch, output: Output, threads: int, leaping: bool) -> Callable[[Inputs], None]:
    setup = batch.setups[0]
    if suits_many_groups(setup.table, batch.data.stopping_rule.watches_strata):
        return _work_among_many_groups(batch, leaping, with_flows=bool(output.flows.shape[2]))
    share = len(output.states) / threads
    unsigned = _layout_for(batch, output, share, leaping)
    signed = unsigned._replace(form=unsigned.form._replace(signed=True))
    lot = min(_LARGEST_LOT, math.ceil(share if threads == 1 else share / _LOTS_FOR_A_THREAD))

    def work(inputs: Inputs) -> None:
        layout = signed if batch.data.parameters.min(initial=0) < 0 else unsigned
        spare = _spare_workers(layout)
        try:
            worker = spare.pop()
        except IndexError:
            worker = _Worker(setup, layout)
        worker.work(batch, inputs, lot)
        if not inputs.queue.stop[0]:  # Otherwise it still holds runs.
            spare.append(worker)

    return work


def _work_among_many_groups(batch: Batch, leaping: bool, with_flows: bool) -> Callable[[Inputs], None]:
    setup = batch.setups[0]

    def work(inputs: Inputs) -> None:
        spare = _spare_group_workers(setup.table, leaping, with_flows)
        try:
            worker = spare.pop()
        except IndexError:
            worker = GroupWorker(setup, leaping, with_flows)
        worker.work(batch, inputs)
        spare.append(worker)

    return work


def _layout_for(batch: Batch, output: Output, share: float, leaping: bool) -> _Layout:
    """Return that for parameters of which none is negative. `share` is the number of runs for each thread."""
    table = batch.setups[0].table
    form = StepForm(
        blocks=min(math.ceil(share / WIDTH), MOST_LANES // WIDTH),
        width=WIDTH if share >= _WORTH_LANES else 1,
        signed=bool(table.events.parameters) or could_be_negative(table.guarded_flows),
        with_rows=bool(output.flows.shape[2] or len(output.log)),
    )
    in_lanes = lane_events.events_suit_lanes(table) and not batch.data.stopping_rule.watches_strata
    if not leaping or batch.data.stopping_rule.watches_strata:
        return _Layout(table, in_lanes, form, 0, ())
    leap_width = LEAP_WIDTH if share >= _WORTH_LEAP_LANES else 1
    return _Layout(table, in_lanes, form, leap_width, tuple(batch.data.stopping_rule.slots.tolist()))


@lru_cache(maxsize=8)
def _spare_workers(layout: _Layout) -> list[_Worker]:
    """Return those that earlier calls have left. Making one takes longer than a short leg of particles does."""
    return []


@lru_cache(maxsize=4)
def _spare_group_workers(table: TransitionTable, leaping: bool, with_flows: bool) -> list[GroupWorker]:
    return []

"""Which side of each threshold a solution is on.

Rates and triggers read the sides, and not the state. So they are smooth throughout a step, and the solver stops where a
gap leaves the range in which its side holds. The side 0 is on the threshold itself, where a solution may slide.
"""

from typing import NamedTuple

import numpy as np

from peerflow.jit.compiler import inlined, subroutine
from peerflow.jit.memory import clear, private_zeros
from peerflow.jit.rates import Rates, address_of, evaluate_at, scale_of, set_span, shared_by
from peerflow.model.arrays import Flags, Floats, Ints, Records
from peerflow.model.expressions.derivatives import with_slopes
from peerflow.model.expressions.interval_arithmetic import with_bounds
from peerflow.model.expressions.program import Program
from peerflow.model.expressions.rounding import ROUNDING_SHARE
from peerflow.model.expressions.thresholds import Locked, locked, roughness_of
from peerflow.model.setup import Setup
from peerflow.model.transition_table import TransitionTable

MARK = np.dtype(
    [
        ("low", np.float64),
        ("high", np.float64),  # The side holds while the gap is between these two.
        ("gap", np.float64),  # When the side was chosen.
        ("stairs", np.bool_),
        ("on", np.bool_),
        ("leader", np.int64),  # Of those that it is on, the first that is the same surface.
        ("sign", np.float64),  # 1 if its gap rises with its leader's, or -1.
        ("slope", np.float64),
        ("other_slope", np.float64),  # Of its gap along two directions, which tell surfaces apart.
        # The rest is for `sliding`.
        ("push", np.float64),
        ("blended_push", np.float64),
        ("noise", np.float64),
        ("trial", np.float64),
        ("weight", np.float64),
    ],
    align=True,
)
STATUS = np.dtype(
    [
        ("leaders", np.int64),
        ("slack", np.float64),  # The share of its size by which a gap must pass 0 before its side changes.
        ("crossings", np.int64),
        ("counted_from", np.float64),
        ("nearly_empty", np.float64),  # In people.
        ("easing", np.bool_),  # Whether any slot is eased.
        ("coarse", np.bool_),  # Whether a fixed step has passed over something sharp.
    ],
    align=True,
)
MOST_LEADERS = 1_000
_DRIFT = 1e-11
_LEAST_DRIFT = 1e-12
"""A solution has left a threshold once the gap passes the first share of its size, and the second."""
_SAME_SURFACE = 1e-9
_NEARLY_EMPTY = 1e-10
"""As a share of the people at the start."""


class Thresholds(NamedTuple):
    """The programs are given by their addresses, and share the data of the system's rates."""

    flows: int
    gaps: int
    """Of a box: the highest gaps and their sizes, and then the lowest."""
    slopes: int
    """Of a state and a direction: the gaps and their sizes, and then the slopes of both."""
    roughness: int
    marks: Records
    status: Records
    leaders: Ints
    effects: Floats
    """For each leader, what its trial side does to each leader's push."""
    eased: Flags
    """For each slot, whether the flows out of it fade as it empties."""
    box: Floats
    out: Floats
    rough: Floats
    values: Floats
    """Of shape (3, rows)."""


def has_thresholds(table: TransitionTable, bends: bool = True) -> bool:
    """Tell whether a solver must look at more than the rates in its stages."""
    return bool(_locked(table, bends).stairs or roughness_of(table.flows, len(table.living)).outputs)


def new_thresholds(setup: Setup, bends: bool) -> tuple[Thresholds, Rates, Program]:
    """Return them with the table's flows, whose data they share, and the triggers that read their sides."""
    table = setup.table
    compartments = len(setup.table.living)
    (flows, triggers), gaps, stairs = _locked(table, bends)
    programs = [
        flows,
        with_bounds(gaps, compartments),
        with_slopes(gaps, compartments, in_time=True),
        roughness_of(table.flows, compartments),
    ]
    count = len(stairs) * table.groups
    rates = shared_by([table.flows, *programs], setup)._replace(exposure=private_zeros(2 * count))
    marks = private_zeros(count, MARK)
    marks["stairs"] = np.repeat(stairs, table.groups)
    leaders = min(count, MOST_LEADERS)
    addresses = [address_of(program) if program.outputs else 0 for program in programs]
    thresholds = Thresholds(
        flows=addresses[0],
        gaps=addresses[1],
        slopes=addresses[2],
        roughness=addresses[3],
        marks=marks,
        status=private_zeros(1, STATUS),
        leaders=private_zeros(leaders, np.int64),
        effects=private_zeros((leaders, leaders)),
        eased=private_zeros(table.slots, np.bool_),
        box=private_zeros(2 * table.slots),
        out=private_zeros(4 * count),
        rough=private_zeros(len(programs[-1].outputs) * table.groups),
        values=private_zeros((3, table.rows)),
    )
    return thresholds, rates, triggers


def _locked(table: TransitionTable, bends: bool) -> Locked:
    return locked(table.flows, table.events.triggers, bends=bends)


@subroutine
def reset_thresholds(thresholds: Thresholds, rates: Rates, time: float, vector: Floats) -> None:
    """Forget the last run. The next `place` chooses every side."""
    people = 0.0
    for slot in range(len(thresholds.eased)):
        thresholds.eased[slot] = False
        people += vector[slot]
    status = thresholds.status[0]
    status.leaders = status.crossings = 0
    status.slack = ROUNDING_SHARE
    status.counted_from = time
    status.nearly_empty = _NEARLY_EMPTY * (people if people > 0.0 else scale_of(rates))
    status.easing = status.coarse = False
    clear(rates.exposure)
    for mark in thresholds.marks:
        mark.gap = np.nan
        mark.on = False


@inlined
def may_leave_a_side(thresholds: Thresholds, rates: Rates, first: float, last: float, even_on: bool) -> bool:
    """Tell whether a gap may be out of its range, in `thresholds.box` and between two times.

    The range on a threshold is too narrow for the bounds of a box, and counts only if `even_on`.
    """
    set_span(rates, first, last)
    evaluate_at(rates, thresholds.gaps, thresholds.box, thresholds.out)
    lows = 2 * len(thresholds.marks)
    leaves = False
    for index, mark in enumerate(thresholds.marks):
        if even_on or not mark.on:
            leaves |= thresholds.out[index] > mark.high or thresholds.out[lows + index] < mark.low
    return leaves


@subroutine
def arrive(thresholds: Thresholds, rates: Rates, time: float, vector: Floats) -> None:
    """Put a solution on the thresholds that it has just reached."""
    _read_gaps(thresholds, rates, time, vector)
    count = len(thresholds.marks)
    for index, mark in enumerate(thresholds.marks):
        gap = thresholds.out[index]
        size = thresholds.out[count + index]
        level = np.rint(gap) if mark.stairs else 0.0
        if gap < mark.low or gap > mark.high or abs(gap - level) <= _rounding(size):
            _choose(thresholds, rates, index, 0.0)
        mark.gap = gap


@subroutine
def place(thresholds: Thresholds, rates: Rates, time: float, vector: Floats) -> None:
    """Choose the side of each threshold whose gap has jumped. One gap can depend on the side of another."""
    count = len(thresholds.marks)
    for _ in range(count):
        _read_gaps(thresholds, rates, time, vector)
        changed = False
        for index, mark in enumerate(thresholds.marks):
            gap = thresholds.out[index]
            size = thresholds.out[count + index]
            stays = gap == mark.gap or abs(gap - mark.gap) <= _rounding(size)
            if gap == gap and not stays:
                beyond = gap - np.rint(gap) if mark.stairs else gap
                _choose(thresholds, rates, index, 0.0 if abs(beyond) <= _rounding(size) else np.sign(beyond))
                changed = True
        if not changed:
            break


@subroutine
def find_leaders(thresholds: Thresholds, rates: Rates, time: float, vector: Floats) -> bool:
    """Group the thresholds that the solution is on into surfaces. Return False if there are too many."""
    status = thresholds.status[0]
    marks = thresholds.marks
    slots = len(thresholds.eased)
    status.leaders = 0
    if len(marks):
        for turn in range(2):
            for slot in range(slots):
                thresholds.box[slot] = vector[slot]
                thresholds.box[slots + slot] = scale_of(rates) * np.sin((slot + 1.0) * (slot + 1.0 + turn))
            set_span(rates, time, time)
            evaluate_at(rates, thresholds.slopes, thresholds.box, thresholds.out)
            for index, mark in enumerate(marks):
                mark.other_slope = mark.slope
                mark.slope = thresholds.out[2 * len(marks) + index]
    for index, mark in enumerate(marks):
        if not mark.on:
            continue
        mark.leader = index
        mark.sign = 1.0
        for leader in thresholds.leaders[: status.leaders]:
            across = mark.slope * marks[leader].other_slope
            back = mark.other_slope * marks[leader].slope
            if abs(across - back) < _SAME_SURFACE * abs(across):
                mark.leader = leader
                mark.sign = np.sign(mark.slope * marks[leader].slope)
        if mark.leader == index:
            if status.leaders == len(thresholds.leaders):
                return False
            thresholds.leaders[status.leaders] = index
            status.leaders += 1
    return True


@subroutine
def depart(thresholds: Thresholds, rates: Rates, time: float, vector: Floats) -> bool:
    """Take a solution off the thresholds that its last derivative carries it away from. Return whether any."""
    if not thresholds.status[0].leaders:
        return False
    _read_gaps(thresholds, rates, time, vector)
    departed = False
    for index, mark in enumerate(thresholds.marks):
        if mark.on and rates.exposure[index] != 0.0 and thresholds.marks[mark.leader].weight == 0.0:
            _choose(thresholds, rates, index, rates.exposure[index])
            departed = True
        elif mark.on:
            rates.exposure[index] = 0.0
    return departed


@inlined
def lie_on(thresholds: Thresholds, rates: Rates) -> None:
    """Undo the trial sides that sliding has left."""
    for index, mark in enumerate(thresholds.marks):
        if mark.on:
            rates.exposure[index] = 0.0


@subroutine
def _read_gaps(thresholds: Thresholds, rates: Rates, time: float, vector: Floats) -> None:
    slots = len(thresholds.eased)
    for slot in range(slots):
        thresholds.box[slot] = thresholds.box[slots + slot] = vector[slot]
    if len(thresholds.marks):
        set_span(rates, time, time)
        evaluate_at(rates, thresholds.gaps, thresholds.box, thresholds.out)


@inlined
def _rounding(size: float) -> float:
    return 2 * ROUNDING_SHARE * size if size < np.inf else 0.0


@subroutine
def _choose(thresholds: Thresholds, rates: Rates, index: int, side: float) -> None:
    """Give a threshold a side, with a range that holds the gap that was last read."""
    mark = thresholds.marks[index]
    count = len(thresholds.marks)
    gap = thresholds.out[index]
    size = thresholds.out[count + index]
    level = np.rint(gap) if mark.stairs else 0.0
    reach = 1.0 if mark.stairs else np.inf
    near = size if abs(gap - level) < 0.5 * size < np.inf else 0.0  # Far off, it says nothing of the size there.
    margin = max(_DRIFT * near, _LEAST_DRIFT) if side == 0.0 else thresholds.status[0].slack * near
    mark.low = level - reach if side < 0.0 else min(gap, level) - margin
    mark.high = level + reach if side > 0.0 else max(gap, level) + margin
    mark.gap = gap
    mark.on = side == 0.0
    rates.exposure[index] = side
    rates.exposure[count + index] = level

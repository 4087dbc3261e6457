"""The part of the direct method that depends on the model, as generated code: rates, their sum, and the event.

A small model's step has no loop over rows, and stays in the processor's registers. Looking up what a row does, lane by
lane, is the one thing that vector instructions cannot do. So there, what is chosen is not the row's number but *words*
that spell out its changes: each word has the top 16 bits of four floats.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from peerflow.jit.codegen import CodeWriter, Value, scratch_size
from peerflow.jit.compiler import inlined
from peerflow.jit.intrinsics import call_address
from peerflow.jit.machine_code import address_for, register_lanes
from peerflow.jit.memory import private_zeros
from peerflow.jit.rates import ROUNDING, Rates, rates_at
from peerflow.jit.simd import reinterpret
from peerflow.model.arrays import Floats, Ints
from peerflow.model.expressions.program import Program
from peerflow.model.setup import Setup
from peerflow.model.transition_table import TransitionTable

MOST_LANES = 64
"""Each has a bit in `Lanes.flags`."""
PASSED, BAD, LOOSE = range(3)
"""The entries of `Lanes.flags`."""
_NARROWING = 1 / 32
"""The share of failed attempts after which a window is narrowed. That costs as much as many attempts."""
_IN_ONE_ARRAY = ("wait", "pick", "horizon", "latest", "time", "last", "looked", "total")
"""These of `Lanes` lie `MOST_LANES` apart, so that a step is handed only the first."""
_HANDED = ("after", "words", "wait", "chosen", "flags", "blocks")
_MOST_UNROLLED = 32
_MOST_WORDS = 3
_SLOTS_IN_WORD = 4
_KEPT_BITS = 16
_DROPPED_BITS = 64 - _KEPT_BITS
_WORD = ir.IntType(64)
_FIRST = _WORD(0)

Words = tuple[tuple[int, ...], ...]
"""For each four slots, a word for each row and one for when nothing happens."""


class Lanes(NamedTuple):
    """What a step reads and writes."""

    before: Floats
    """The state before the coming event. If the step carries out the event, this is written by `take_back`."""
    after: Floats
    """The state itself. Under another name it is read again, which is quicker than keeping it in a register."""
    words: Ints
    """The coming event's, with a row for each block, laid out as (word, lane)."""
    wait: Floats
    """The logarithm of a uniform number, which sets the time to the coming event."""
    pick: Floats
    """Where among the rates the coming event falls, from 0 to 1."""
    horizon: Floats
    """The next output time or stop, or infinity in an idle lane."""
    latest: Floats
    """For rates in time, the last moment that lies in both the window and the run."""
    time: Floats
    """Of the last event; and after a step, of the coming one."""
    last: Floats
    """After a step, the time from which it set out."""
    looked: Floats
    """After a step, the time at which it took the rates."""
    total: Floats
    """After a step, the sum of those rates, in the model's units."""
    chosen: Ints
    """The coming event's row, or the number of rows if there is none. It is left out where nothing needs it."""
    flags: Ints
    """A bit for each lane that has passed its horizon; that has a bad rate; and whose window should be narrowed."""


class Lockstep(NamedTuple):
    rates: Rates
    state: Floats
    """With a row for each block, laid out as (slot, lane)."""
    sums: Floats
    lanes: Lanes
    fires: bool
    """Whether a step carries out the events."""


def new_lockstep(
    program: Program, highest: Program | None, setup: Setup, blocks: int, width: int, signed: bool, with_rows: bool
) -> Lockstep:
    """Rates in time are thinned against their `highest` values in a window.

    `signed` is whether a rate could be below 0. `with_rows` asks for `Lanes.chosen` in any case.
    """
    table = setup.table
    words = _words(setup.table)
    both = Program((*program.steps, *(highest.steps if highest else ())), (), program.groups)
    scratch = max(map(scratch_size, filter(None, (program, highest))))
    rates = rates_at(0, both, setup, width, blocks)._replace(scratch=private_zeros(scratch * table.groups * width))
    state = private_zeros((blocks, table.slots * width))
    strides = len(rates.exposure) // blocks, len(rates.constants) // blocks, state.shape[1]
    address = address_for(_step_code, program, highest, width, words, strides, signed, with_rows or not words)
    rates = rates._replace(address=address)
    lanes = Lanes(
        before=private_zeros(state.shape) if words else state,
        after=state,
        words=private_zeros((blocks, len(words) * width), np.uint64),
        chosen=private_zeros(blocks * width, np.int64),
        flags=private_zeros(3, np.int64),
        **dict(zip(_IN_ONE_ARRAY, private_zeros((len(_IN_ONE_ARRAY), MOST_LANES))[:, : blocks * width], strict=True)),
    )
    return Lockstep(rates, state, private_zeros(table.rows * width), lanes, bool(words))


@inlined
def step(lockstep: Lockstep, blocks: int) -> None:
    """Find the coming event in every lane of the first few blocks."""
    rates = lockstep.rates
    state = lockstep.state
    lanes = lockstep.lanes
    arrays = state, rates.exposure, rates.constants, rates.mixing, rates.scratch, lockstep.sums
    call_address(rates.address, (arrays, lanes.after, lanes.words, lanes.wait, lanes.chosen, lanes.flags, blocks))


@inlined
def take_back(lockstep: Lockstep, lane: int, width: int) -> None:
    """Make `Lanes.before` hold a lane's state before its coming event."""
    block, place = divmod(lane, width)
    for slot in range(lockstep.state.shape[1] // width if lockstep.fires else 0):
        word = lockstep.lanes.words[block, slot // _SLOTS_IN_WORD * width + place]
        bits = word >> np.uint64(_KEPT_BITS * (slot % _SLOTS_IN_WORD)) << np.uint64(_DROPPED_BITS)
        index = slot * width + place
        lockstep.lanes.before[block, index] = lockstep.state[block, index] - reinterpret(bits)


def could_be_negative(program: Program) -> bool:
    """Tell whether any step could be below 0, although no parameter is."""
    signed = ("-", "negate", "log", "sin", "cos")
    return any(kind in signed or (kind == "number" and value < 0) for kind, _, value in program.steps)


def _words(table: TransitionTable) -> Words:
    """Return none if the model is too large for them."""
    if table.rows > _MOST_UNROLLED or table.slots > _SLOTS_IN_WORD * _MOST_WORDS:
        return ()
    bits = np.pad(table.stoichiometry.T, ((0, 1), (0, -table.slots % _SLOTS_IN_WORD))).view(np.uint64)
    if (bits % 2**_DROPPED_BITS).any():
        return ()
    words = np.ascontiguousarray(bits >> _DROPPED_BITS, "<u2").view("<i8")
    return tuple(map(tuple, words.T.tolist()))


def _step_code(*arguments: Any) -> str:
    return _StepWriter(*arguments).code()


class _StepWriter(CodeWriter):
    def __init__(
        self,
        program: Program,
        highest: Program | None,
        width: int,
        words: Words,
        strides: tuple[int, ...],
        signed: bool,
        with_rows: bool,
    ) -> None:
        self.flows = program
        self.highest = highest
        self.rows = len(program.outputs) * program.groups
        self.width = width
        self.signed = signed
        self.words = words
        self.with_rows = with_rows
        self.unrolled = self.rows <= _MOST_UNROLLED
        # Without loops, anything wider than a register spills into memory. In a loop, it gives independent work.
        super().__init__(program, min(width, register_lanes()) if self.unrolled else width, *_HANDED)
        self.spacing = width // self.lanes
        self.whole = _WORD if self.lanes == 1 else ir.VectorType(_WORD, self.lanes)
        self.strides = dict.fromkeys((*_IN_ONE_ARRAY, "chosen"), width) | {
            "after": strides[-1],
            "words": len(words) * width,
        }
        self.strides |= zip(("exposure", "constants", "state"), strides, strict=True)

    def code(self) -> str:
        builder = self.builder
        starts = dict(self.arrays)
        for index, name in enumerate(_IN_ONE_ARRAY):
            starts[name] = builder.gep(self.arrays["wait"], [_WORD(index * MOST_LANES)], inbounds=True)
        flags = [cgutils.alloca_once_value(builder, _FIRST) for _ in range(3 if self.highest else 2)]
        if self.unrolled:  # An array of its own is seen to be read nowhere else, and so is never written.
            self.arrays["out"] = cgutils.alloca_once(builder, ir.ArrayType(self.pack, self.rows * self.spacing))
        blocks = _WORD(1) if self.width == 1 else builder.ptrtoint(starts["blocks"], _WORD)
        with cgutils.for_range(builder, blocks) as block:
            for lane in range(0, self.width, self.lanes):
                offsets = {
                    name: builder.add(builder.mul(block.index, _WORD(stride)), _WORD(lane))
                    for name, stride in self.strides.items()
                }
                self.arrays |= {
                    name: builder.gep(starts[name], [offset], inbounds=True) for name, offset in offsets.items()
                }
                tests = self._thinned_step(self.highest) if self.highest else self._step()
                for flag, test in zip(flags, tests, strict=True):
                    bits = builder.zext(builder.bitcast(test, ir.IntType(self.lanes)), _WORD)
                    builder.store(builder.or_(builder.load(flag), builder.shl(bits, offsets["time"])), flag)
        for index, flag in enumerate(flags):
            place = builder.gep(builder.bitcast(starts["flags"], _WORD.as_pointer()), [_WORD(index)])
            builder.store(builder.load(flag), place)
        return self.finished()

    def _step(self) -> list[Value]:
        """Return whether each lane has passed its horizon, and whether it has a bad rate."""
        builder = self.builder
        endless = self.constant(np.inf)
        pick, horizon, last = (self.load(name, 0, _FIRST) for name in ("pick", "horizon", "time"))
        total, good = self._total_of(self.flows)
        time = self._after_wait(last, total)
        self.store("last", 0, _FIRST, last)
        self.store("time", 0, _FIRST, time)
        self.store("total", 0, _FIRST, total)
        self._choose(builder.select(self.test("<", horizon, endless), builder.fmul(pick, total), endless))
        return [self.test(">", time, horizon), builder.not_(good)]

    def _thinned_step(self, highest: Program) -> list[Value]:
        """Make an attempt. Return the same, and whether the bound is of no use or too high.

        With no bound, a lane stays where it is. One that leaves its window has its rates checked at the last moment.
        """
        builder = self.builder
        endless = self.constant(np.inf)
        pick, horizon, latest, last = (self.load(name, 0, _FIRST) for name in ("pick", "horizon", "latest", "time"))
        bound, is_bounded = self._total_of(highest)
        time = builder.select(is_bounded, self._after_wait(last, bound), last)
        is_inside = self.test("<=", time, latest)
        now = builder.select(is_inside, time, latest)
        self.store("last", 0, _FIRST, last)
        self.store("time", 0, _FIRST, time)
        self.store("looked", 0, _FIRST, now)
        self.store("scratch", 0, _FIRST, now)
        total, good = self._total_of(self.flows)
        self.store("total", 0, _FIRST, total)
        is_busy = self.test("<", horizon, endless)
        is_attempt = reduce(builder.and_, (is_busy, is_bounded, is_inside))
        target = builder.fmul(pick, bound)
        self._choose(builder.select(is_attempt, target, endless))
        top_of_gap = builder.fsub(bound, builder.fmul(builder.fsub(bound, total), self.constant(_NARROWING)))
        is_loose = builder.or_(builder.not_(is_bounded), builder.and_(is_attempt, self.test(">", target, top_of_gap)))
        return [
            self.test(">", time, horizon),
            builder.and_(is_busy, builder.not_(good)),
            builder.and_(is_busy, is_loose),
        ]

    def _total_of(self, program: Program) -> tuple[Value, Value]:
        """Leave the running sums of a program's rates in "out". Return their total, and whether all are good."""
        builder = self.builder
        zero = self.constant(0)
        self.turn_to(program)
        self.write_outputs()
        total, lowest = self._over_rows(self._add_up, zero, zero)
        good = self.test("<", total, self.constant(np.inf))
        if self.signed:
            least = builder.fmul(builder.fadd(total, self.constant(1)), self.constant(-ROUNDING))
            good = builder.and_(good, self.test(">=", lowest, least))
        return total, good

    def _after_wait(self, time: Value, total: Value) -> Value:
        inverse_scale = self.load("constants", 1, _FIRST)  # Rates are in the model's units.
        wait = self.builder.fmul(self.load("wait", 0, _FIRST), inverse_scale)
        return self.builder.fsub(time, self.builder.fdiv(wait, total))

    def _add_up(self, row: Value, total: Value, lowest: Value) -> list[Value]:
        """Add a row's rate to the total, unless it is below 0, and put that running sum in its place."""
        builder = self.builder
        rate = self.load("out", 0, row)
        zero = self.constant(0)
        total = builder.fadd(total, builder.select(self.test("<", rate, zero), zero, rate) if self.signed else rate)
        self.store("out", 0, row, total)
        return [total, builder.select(self.test("<", lowest, rate), lowest, rate)]

    def _choose(self, target: Value) -> None:
        """Find the row in whose share of the total rate `target` falls, and make its changes if there are words."""
        builder = self.builder

        def passed(row: Value) -> Value:
            return self.test("<=", self.load("out", 0, row), target)

        (chosen,) = self._over_rows(
            lambda row, count: [builder.add(count, builder.zext(passed(row), self.whole))], self._whole(0)
        )
        if self.with_rows:
            self.store("chosen", 0, _FIRST, builder.bitcast(chosen, self.pack))
        if not self.words:
            return
        tests = [passed(_WORD(row)) for row in range(self.rows)]
        for index, words in enumerate(self.words):
            if self.lanes == 1:  # A choice between single numbers would become a branch, and be mispredicted.
                table = cgutils.global_constant(builder, f"words{index}", ir.ArrayType(_WORD, len(words))(words))
                word = builder.load(builder.gep(table, [_FIRST, chosen]))
            else:
                word = self._whole(words[0])
                for test, earlier, later in zip(tests, words[:-1], words[1:], strict=True):
                    word = word if later == earlier else builder.select(test, self._whole(later), word)
            self.store("words", 0, _WORD(index), builder.bitcast(word, self.pack))
            self._change(_SLOTS_IN_WORD * index, word)

    def _change(self, first: int, word: Value) -> None:
        builder = self.builder
        for slot in range(first, min(first + _SLOTS_IN_WORD, self.strides["state"] // self.width)):
            bits = builder.shl(builder.lshr(word, self._whole(_KEPT_BITS * (slot - first))), self._whole(_DROPPED_BITS))
            count = self.load("after", 0, _WORD(slot))
            self.store("after", 0, _WORD(slot), builder.fadd(count, builder.bitcast(bits, self.pack)))

    def _over_rows(self, update: Callable[..., list[Value]], *values: Value) -> list[Value]:
        """Pass some values through `update`, which is given each row in turn."""
        builder = self.builder
        if self.unrolled:
            return reduce(lambda values, row: update(_WORD(row), *values), range(self.rows), list(values))
        places = [cgutils.alloca_once_value(builder, value) for value in values]
        with cgutils.for_range(builder, _WORD(self.rows)) as loop:
            for value, place in zip(update(loop.index, *map(builder.load, places)), places, strict=True):
                builder.store(value, place)
        return [builder.load(place) for place in places]

    def _whole(self, number: int) -> Value:
        return self.whole(number if self.lanes == 1 else [number] * self.lanes)

"""A model's rates as a compiled function that any kernel can call.

Kernels reach it through its address. So each algorithm is compiled once for all models, and a new model costs only
this small function. Parameter values and the scale are data, and never cause a compilation.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from peerflow.jit.codegen import FIRST_PARAMETER, code_of, scratch_size
from peerflow.jit.compiler import inlined
from peerflow.jit.intrinsics import call_address
from peerflow.jit.lookup_tables import packed
from peerflow.jit.machine_code import address_for
from peerflow.jit.memory import private_zeros
from peerflow.jit.simd import Pack, larger, load, repeat, smaller, store_where
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError
from peerflow.model.expressions.program import Program
from peerflow.model.expressions.rounding import forgiving
from peerflow.model.sentinels import NO_ROW
from peerflow.model.setup import Setup

ROUNDING = 1e-12
"""A rate this far below 0, relative to the scale and the sum of all rates, is rounding error and counts as 0."""


class Rates(NamedTuple):
    """A compiled program with its data. Each thread needs its own."""

    address: int
    constants: Floats
    """The scale, its inverse and then the parameters, of shape (2 + parameters, groups, lanes), flattened."""
    exposure: Floats
    """Input to the program's `exposure` and `own` steps."""
    mixing: Floats
    """The matrices and the schedules, as `lookup_tables` packs them."""
    scratch: Floats
    """The two ends of a span of time, and then working space."""


def compiled(program: Program, setup: Setup, lanes: int = 1) -> Rates:
    """Return `program`, compiled for `lanes` runs at once, with the values in `setup`."""
    return rates_at(address_of(program, lanes), forgiving(program), setup, lanes)


def address_of(program: Program, lanes: int = 1) -> int:
    return address_for(_code, program, lanes)


def _code(program: Program, lanes: int) -> str:
    return code_of(forgiving(program), lanes)


def shared_by(programs: Sequence[Program], setup: Setup, lanes: int = 1) -> Rates:
    """Return the first program, compiled, with working space in which `evaluate_at` can run any of them."""
    largest = max(map(forgiving, programs), key=scratch_size)
    return rates_at(address_of(programs[0], lanes), largest, setup, lanes)


def rates_at(address: int, program: Program, setup: Setup, lanes: int, blocks: int = 1) -> Rates:
    """Return the data for some compiled form of `program`. Each block of lanes has its own constants and exposure."""
    width = program.groups * lanes
    constants = private_zeros((blocks, FIRST_PARAMETER + len(setup.parameters), program.groups, lanes))
    constants[:, 0] = setup.scale
    constants[:, 1] = 1 / setup.scale
    constants[:, FIRST_PARAMETER:] = setup.parameters[..., None]
    inputs = max((index + 1 for index in program.reads("exposure", "own")), default=0)
    exposure = private_zeros(inputs * width * blocks)
    scratch = private_zeros(scratch_size(program) * width)
    return Rates(address, constants.ravel(), exposure, packed(setup.table), scratch)


@inlined
def evaluate(rates: Rates, state: Floats, out: Floats) -> None:
    """Write each row's rate into `out`, given the people in each slot."""
    evaluate_with(rates, rates.constants, state, out)


@inlined
def evaluate_with(rates: Rates, constants: Floats, state: Floats, out: Floats) -> None:
    call_address(rates.address, (state, rates.exposure, constants, rates.mixing, rates.scratch, out))


@inlined
def evaluate_at(rates: Rates, address: int, state: Floats, out: Floats) -> None:
    """Run another program on the same data."""
    call_address(address, (state, rates.exposure, rates.constants, rates.mixing, rates.scratch, out))


@inlined
def set_time(rates: Rates, time: float) -> None:
    rates.scratch[0] = time


@inlined
def set_span(rates: Rates, first: float, last: float) -> None:
    rates.scratch[0] = first
    rates.scratch[1] = last


@inlined
def scale_of(rates: Rates) -> float:
    return rates.constants[0]


@inlined
def total_and_fault(values: Floats, scale: float) -> tuple[float, int]:
    """Return the sum of `values` and the first row whose rate is bad, or `NO_ROW`. Rounding errors below 0 become 0."""
    total = 0.0
    suspect = False
    for value in values:
        total += value if value > 0.0 else 0.0
        suspect |= not value >= 0.0
    if suspect or total == np.inf:
        for row in range(len(values)):
            if not -ROUNDING * (scale + total) <= values[row] < np.inf:
                return total, row
            values[row] = max(values[row], 0.0)
        if total == np.inf:
            largest = 0  # numba's argmax would make every process import SciPy's linear algebra.
            for row in range(len(values)):
                largest = row if values[row] > values[largest] else largest
            return total, largest
    return total, NO_ROW


@inlined
def are_good(values: Floats, scale: Pack, lanes: int) -> Pack:
    """Tell for each lane whether `total_and_fault` would find no fault. Rounding errors below 0 become 0."""
    total = lowest = repeat(0.0, lanes)
    for row in range(len(values) // lanes):
        value = load(values, row, lanes)
        total = total + larger(0.0, value)
        lowest = smaller(value, lowest)
        store_where(value < 0.0, values, row, repeat(0.0, lanes), lanes)
    return (total < np.inf) & (lowest >= -ROUNDING * (scale + total))


def first_bad_rate(program: Program, setup: Setup, time: float, state: Floats) -> ModelError:
    """Return the error for a state in which a kernel found that one of `program`'s rates is bad."""
    counts = state.reshape(setup.start.shape)
    values = setup.table.evaluate(program, counts, setup.parameters, setup.scale, time).ravel()
    is_negative = np.isfinite(values).all() and values.min() < 0
    row = int(np.argmin(values) if is_negative else np.argmax(np.abs(values)))
    return setup.rate_error(row, values[row], time, state)

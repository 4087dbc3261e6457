"""Finding when a test of the time next changes its answer, by bounding it over spans that shrink."""

from typing import NamedTuple

import numpy as np

from peerflow.jit.codegen import FIRST_PARAMETER
from peerflow.jit.compiler import inlined, subroutine
from peerflow.jit.memory import as_index, private_zeros
from peerflow.jit.rates import Rates, compiled, evaluate, set_span
from peerflow.jit.simd import reinterpret
from peerflow.model.arrays import Floats, Ints, Records
from peerflow.model.expressions.interval_arithmetic import with_bounds
from peerflow.model.expressions.program import Program
from peerflow.model.setup import Setup

_BLINDEST = 1e-3
"""As a share of the time, the longest span that is judged by its ends alone."""

_FEWEST_KNOWN = 2**10
_PROBES = 8
"""How many places in the hash table an answer may take."""
_KNOWN = np.dtype([("time", np.float64), ("next", np.float64), ("version", np.int64)])
_SCATTER = np.uint64(0x9E3779B97F4A7C15)


class Probe(NamedTuple):
    """A program, and room for its outputs. One with no outputs is never called."""

    rates: Rates
    out: Floats
    spare: Floats


class KnownSwitches(NamedTuple):
    """A search takes a hundred looks, and most runs ask what earlier ones did."""

    places: Ints
    """Among the constants, those on which switches depend."""
    values: Floats
    version: Ints
    """It rises when those values change, and so outdates all the answers."""
    answers: Records
    """A hash table, whose size is a power of 2."""


def new_known_switches(regimes: Program) -> KnownSwitches:
    rows = [0, *(FIRST_PARAMETER + index for index in sorted(regimes.reads("parameter")))]
    places = (np.array(rows)[:, None] * regimes.groups + np.arange(regimes.groups)).ravel()
    size = max(_FEWEST_KNOWN, 2 ** (4 * len(regimes.outputs)).bit_length())
    answers = private_zeros(size if regimes.outputs else 0, _KNOWN)
    return KnownSwitches(places, private_zeros(len(places)), private_zeros(1, np.int64), answers)


def new_probe(program: Program, setup: Setup, beside: Rates, bounded: bool = True) -> Probe:
    """It shares the parameters and inputs of `beside`. If `bounded`, it gives highest values and then lowest."""
    program = with_bounds(program) if bounded else program
    rates = compiled(program, setup) if program.outputs else beside
    rates = rates._replace(constants=beside.constants, exposure=beside.exposure)
    return Probe(rates, *(private_zeros(len(program.outputs) * program.groups) for _ in range(2)))


@inlined
def look(probe: Probe, state: Floats, first: float, last: float) -> None:
    set_span(probe.rates, first, last)
    evaluate(probe.rates, state, probe.out)


@inlined
def search_limit(time: float) -> float:
    """The search for a switch must end somewhere, and stopping there as well does no harm."""
    return 16 * time + 1024


@inlined
def next_switch_after(known: KnownSwitches, regimes: Probe, state: Floats, time: float) -> float:
    limit = search_limit(time)
    if limit == np.inf:
        return np.inf
    for index, place in enumerate(known.places):
        known.version[0] += known.values[index] != regimes.rates.constants[place]
        known.values[index] = regimes.rates.constants[place]
    answer = known.answers[_place_for(known, time)]
    if answer.time != time or answer.version != known.version[0]:
        answer.time = time
        answer.version = known.version[0]
        answer.next = min(first_change(regimes, state, time, limit), limit)
    return answer.next


@inlined
def _place_for(known: KnownSwitches, time: float) -> int:
    """Return where the answer for a time is; or else a free place, or one to write over."""
    mask = len(known.answers) - 1
    top_bits = as_index((reinterpret(time) * _SCATTER) >> np.uint64(40))
    first = (top_bits * len(known.answers)) >> 24
    for place in range(first, first + _PROBES):
        answer = known.answers[place & mask]
        if answer.time == time or answer.version != known.version[0]:
            return place & mask
    return first


@subroutine
def first_change(probe: Probe, state: Floats, time: float, limit: float) -> float:
    """Return the first time after this at which an output is different, or infinity if none is by `limit`."""
    span = limit - time
    blind = 0.0
    while time < limit:
        last = min(max(time + span, np.nextafter(time, np.inf)), limit)
        if not _is_steady(probe, state, time, last):
            can_halve = time < time + (last - time) / 2 < last
            if can_halve and (last - time > blind or _ends_differ(probe, state, time, last)):
                span = (last - time) / 2
                continue
            if not can_halve and _ends_differ(probe, state, time, last):
                return last
            # Bounds never settle a test such as `max(t, 3) > t`. After each false alarm, trust them less.
            blind = min(2 * max(blind, last - time), _BLINDEST * max(time, 1.0))
        span = 2 * (last - time)
        time = last
    return np.inf


@inlined
def _is_steady(probe: Probe, state: Floats, first: float, last: float) -> bool:
    look(probe, state, first, last)
    half = len(probe.out) // 2
    steady = True
    for index in range(half):
        steady &= probe.out[index] == probe.out[half + index]
    return steady


@subroutine
def _ends_differ(probe: Probe, state: Floats, first: float, last: float) -> bool:
    set_span(probe.rates, first, first)
    evaluate(probe.rates, state, probe.spare)
    look(probe, state, last, last)
    differ = False
    for index in range(len(probe.out) // 2):
        differ |= abs(probe.out[index] - probe.spare[index]) > 0.0
    return differ

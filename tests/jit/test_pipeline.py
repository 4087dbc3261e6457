"""What the shorter pipeline lowers by itself must do what Python does."""

import numba
import numpy as np
import pytest

from peerflow.jit.compiler import OPTIONS, inlined, subroutine
from peerflow.jit.pipeline.passes import KernelCompiler

compiled = numba.njit(pipeline_class=KernelCompiler, **OPTIONS)


def test_ranges_count_up_and_down_and_may_be_empty():
    def digits(start, stop, step):
        number = 0
        for value in range(start, stop, step):
            number = 10 * number + value
        for value in range(start, stop):
            number += value
        for place, value in enumerate(range(stop)):
            number += place * value
        for value in range(start, 0, -2):
            number -= value
        return number

    kernel = compiled(digits)
    for bounds in [(1, 8, 3), (1, 7, 3), (8, 1, -3), (7, 1, -3), (3, 3, 1), (5, 2, 1), (2, 5, -1), (-3, 2, 2)]:
        assert kernel(*bounds) == digits(*bounds)


def test_variables_that_trade_places_in_a_loop_keep_their_values():
    def shuffle(times):
        first, second, third = 1, 2.5, 3
        before = 0.0
        while times > 0:
            before = first
            first, second, third = second, third, first
            times -= 1
            if times == 4:
                break
        return first, second, third, before

    kernel = compiled(shuffle)
    assert [kernel(times) for times in range(8)] == [shuffle(times) for times in range(8)]


@pytest.mark.parametrize("order", ["C", "F"])
def test_elements_are_found_from_either_end_and_by_any_integer(order):
    def rearrange(block, flags, places):
        block[-1, 1, places[0]] = block[places[1], -2, 3] + block[1][places[0], 2]
        block[0, 0][np.uint8(3)] = len(block[1])
        flags[places[0]] = block[0, 0, 0] == 0
        return flags[-1] and not flags[0]

    places = np.array([-1, 1], np.int32)
    ours, theirs = ((np.arange(24.0).reshape(2, 3, 4).copy(order), np.zeros(3, bool)) for _ in range(2))
    assert compiled(rearrange)(*ours, places) == rearrange(*theirs, places)
    assert all(map(np.array_equal, ours, theirs))


def test_a_tuple_of_mixed_types_takes_constant_indices_and_slices():
    def pick(mixed):
        return mixed[1:][0] + mixed[-1], mixed[0]

    assert compiled(pick)((True, 2.5, 3)) == (5.5, True)


@inlined
def _tail(array, start):
    return array[start:]


@subroutine
def _difference(array, start):
    first, second = _tail(array, start)
    return second - first


@inlined
def _doubled_difference(array, start):
    return 2 * _difference(array, start)


def test_an_exception_passes_through_the_callers():
    kernel = compiled(lambda array, start: _doubled_difference(array, start) + 1)
    assert kernel(np.array([1, 2, 5]), 1) == 7
    with pytest.raises(ValueError):  # noqa: PT011
        kernel(np.array([1, 2, 5]), 0)


def test_other_numba_code_can_call_what_was_compiled_for_a_kernel():
    array = np.array([1.0, 2.0, 5.0])
    assert compiled(lambda array, start: max(_doubled_difference(array, start), 0.5))(array, 1) == 6
    assert numba.njit(lambda array, start: max(_doubled_difference(array, start), 0.5))(array, 1) == 6


@inlined
def _square(number):
    return number * number


def test_a_function_is_compiled_once_for_integers_of_both_widths():
    kernel = compiled(lambda small, large: _square(small[0]) + _square(large[0]))
    assert kernel(np.array([-100_000], np.int32), np.array([3])) == 10**10 + 9
    assert _square.signatures == [(numba.int64,)]


def test_a_mistake_in_types_is_reported():
    with pytest.raises(numba.TypingError, match="missing"):
        compiled(lambda array: array.missing)(np.zeros(1))

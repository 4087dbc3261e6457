"""Arrays for compiled code, which never allocates."""

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from peerflow.jit.compiler import inlined

_CACHE_LINE = 64


def private_zeros(shape: int | tuple[int, ...], dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """Return zeros that share no cache line with another array, and so do not slow another thread."""
    size = int(math.prod(shape) if isinstance(shape, tuple) else shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 3 * _CACHE_LINE, dtype=np.uint8)
    start = _CACHE_LINE + -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


@inlined
def copy(source: NDArray[Any], target: NDArray[Any]) -> None:
    """Copy a flat array to the front of another. Assigning to a slice would allocate."""
    for index in range(len(source)):
        target[index] = source[index]


@inlined
def clear(array: NDArray[Any]) -> None:
    """Make a flat array 0. Assigning to a slice would do the same, and takes far longer to compile."""
    for index in range(len(array)):
        array[index] = 0


@inlined
def take_lane(packed: NDArray[Any], own: NDArray[Any], place: int, width: int) -> None:
    """Copy one lane out of an array that is laid out as (quantity, lane)."""
    for index in range(len(own)):
        own[index] = packed[index * width + place]


@inlined
def put_lane(own: NDArray[Any], packed: NDArray[Any], place: int, width: int) -> None:
    for index in range(len(own)):
        packed[index * width + place] = own[index]


@inlined
def as_index(number: Any) -> int:
    """Widen a small integer, so that it has the type of the others in a tuple or a choice."""
    return np.int64(number)  # type: ignore[return-value]

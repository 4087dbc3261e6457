"""Drawing a group in proportion to a bound on its rate, in a time that does not grow with the number of groups.

This is composition-rejection (Slepoy, Thompson and Plimpton 2008). Each bound is rounded up to the *ceiling* of one of
four classes in every power of 2. A class is drawn by its total, and then any of its members with equal probability. The
rejection is left to the caller, who thins against the ceiling.
"""

from typing import Any, NamedTuple

import numpy as np

from peerflow.jit.compiler import inlined, subroutine
from peerflow.jit.memory import as_index, private_zeros
from peerflow.jit.simd import Pack, choose, reinterpret
from peerflow.model.arrays import Floats, Ints, Records

_DROPPED_BITS = 50
"""Of a bound's 52 bits of mantissa. Its other bits are the number of its class, which is 0 for a bound of 0."""
_CLASSES = 2 ** (63 - _DROPPED_BITS)
_LEAST_BOUND = 1e-300
HIGHEST_BOUND = 1e300
FELL = 1
ROSE = 2
_PAGE_BITS = 8
_PAGE = 2**_PAGE_BITS
_OCCUPIED = np.dtype([("ceiling", np.float64), ("inverse", np.float64), ("size", np.int64), ("number", np.int64)])
_SUMMARY = np.dtype([("total", np.float64), ("occupied", np.int64), ("free_pages", np.int64)])


class RateClasses(NamedTuple):
    """Kernels never allocate, so a class keeps its members in pages, which it takes from a common stock."""

    summary: Records
    occupied: Records
    """The classes that have members, in no order."""
    below: Floats
    """For each of those, the total of the ones before it."""
    places: Ints
    """Each class's index among the occupied."""
    pages: Ints
    """Each class's pages."""
    free_pages: Ints
    members: Ints
    """Page by page."""
    class_of: Ints
    index_of: Ints
    """For each group, its place in `members`."""


def new_rate_classes(groups: int) -> RateClasses:
    most = min(groups, _CLASSES)
    pages = most + groups // _PAGE + 1
    summary = private_zeros(1, _SUMMARY)
    summary["free_pages"] = pages
    return RateClasses(
        summary=summary,
        occupied=private_zeros(most, _OCCUPIED),
        below=private_zeros(most + 1),
        places=np.zeros(_CLASSES, np.int32),
        pages=np.zeros((_CLASSES, groups // _PAGE + 1), np.int32),
        free_pages=np.arange(pages, dtype=np.int32),
        members=np.zeros(pages * _PAGE, np.int32),
        class_of=private_zeros(groups, np.int32),
        index_of=private_zeros(groups, np.int32),
    )


@inlined
def classes_at(classes: RateClasses, targets: Pack) -> Pack:
    """Return the places, as floats, of the classes in whose shares of the total some targets fall."""
    places = 0.0 * targets
    for place in range(1, classes.summary[0].occupied):
        places = places + choose(targets >= classes.below[np.uint64(place)], 1.0, 0.0)
    return places


@inlined
def member_at(classes: RateClasses, place: Any, target: float) -> tuple[Any, float]:
    """Return the group in whose share a target falls, and its ceiling."""
    own = classes.occupied[place]
    rank = min(np.int64((target - classes.below[place]) * own.inverse), own.size - 1)
    return classes.members[_index(classes, own.number, rank)], own.ceiling


@inlined
def set_bound(classes: RateClasses, group: int, bound: float) -> int:
    """Return `ROSE`, `FELL` or 0, for the group's ceiling. After any change, call `add_up` before the next draw.

    A ceiling is not lowered by just one class, lest it swing to and fro.
    """
    number = 0
    if bound > 0.0:
        bits = reinterpret(max(bound, _LEAST_BOUND)) + np.uint64(2**_DROPPED_BITS - 1)
        number = as_index(bits >> np.uint64(_DROPPED_BITS))
    fall = classes.class_of[np.uint64(group)] - number
    if 0 <= fall <= 1:
        return 0
    _move(classes, group, number)
    return FELL if fall > 0 else ROSE


@inlined
def add_up(classes: RateClasses) -> None:
    """The total is worked out afresh from whole numbers of members, so rounding errors cannot build up."""
    total = 0.0
    for place in range(classes.summary[0].occupied):
        classes.below[place] = total
        total += classes.occupied[place].ceiling * classes.occupied[place].size
    classes.summary[0].total = total


@inlined
def _index(classes: RateClasses, number: int, rank: Any) -> Any:
    page = classes.pages[np.uint64(number), np.uint64(rank >> _PAGE_BITS)]
    return np.uint64(page * _PAGE + (rank & (_PAGE - 1)))


@subroutine
def _move(classes: RateClasses, group: int, number: int) -> None:
    if classes.class_of[group]:
        _leave(classes, group)
    classes.class_of[group] = number
    if number:
        _join(classes, group, number)


@inlined
def _leave(classes: RateClasses, group: int) -> None:
    """The last member takes its place."""
    summary = classes.summary[0]
    number = classes.class_of[group]
    place = classes.places[number]
    own = classes.occupied[place]
    own.size -= 1
    last = classes.members[_index(classes, number, own.size)]
    classes.members[classes.index_of[group]] = last
    classes.index_of[last] = classes.index_of[group]
    if own.size & (_PAGE - 1) == 0:
        classes.free_pages[summary.free_pages] = classes.pages[number, own.size >> _PAGE_BITS]
        summary.free_pages += 1
    if own.size == 0:
        summary.occupied -= 1
        other = classes.occupied[summary.occupied]
        own.ceiling = other.ceiling
        own.inverse = other.inverse
        own.size = other.size
        own.number = other.number
        classes.places[own.number] = place


@inlined
def _join(classes: RateClasses, group: int, number: int) -> None:
    summary = classes.summary[0]
    place = classes.places[number]
    if place >= summary.occupied or classes.occupied[place].number != number:
        place = summary.occupied
        classes.places[number] = place
        summary.occupied += 1
        new = classes.occupied[place]
        new.ceiling = reinterpret(np.uint64(number) << np.uint64(_DROPPED_BITS))
        new.inverse = 1.0 / new.ceiling
        new.size = 0
        new.number = number
    own = classes.occupied[place]
    if own.size & (_PAGE - 1) == 0:
        summary.free_pages -= 1
        classes.pages[number, own.size >> _PAGE_BITS] = classes.free_pages[summary.free_pages]
    index = _index(classes, number, own.size)
    classes.members[index] = group
    classes.index_of[group] = index
    own.size += 1


@subroutine
def empty_classes(classes: RateClasses) -> None:
    """Their order decides the draws, so a run must not inherit it."""
    summary = classes.summary[0]
    summary.occupied = 0
    summary.total = 0.0
    summary.free_pages = len(classes.free_pages)
    for page in range(len(classes.free_pages)):
        classes.free_pages[page] = page
    for group in range(len(classes.class_of)):
        classes.class_of[group] = 0

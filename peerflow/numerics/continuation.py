"""Keller's (1977) pseudo-arclength continuation of a curve of solutions in one parameter, and special points on it.

A *point* is a solution followed by the parameter, which runs from 0 to 1. Nothing here knows the equations.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np

from peerflow.model.arrays import Floats

_LEAST_COSINE = 0.995
"""Of the angle through which one step may turn."""
_GROWTH = 1.5
_HALVINGS = 40


class StepLimits(NamedTuple):
    first: float
    shortest: float
    most_steps: int


class Curve(Protocol):
    @property
    def limits(self) -> StepLimits: ...

    def coordinates(self, point: Floats) -> Floats:
        """Return the linear functions of a point, each of about size 1, in which lengths and angles are measured."""

    def corrected(self, guess: Floats, normal: Floats) -> Floats | None:
        """Return the solution in the plane through a guess, or None if none is found. The normal is in coordinates."""

    def at_parameter(self, guess: Floats) -> Floats | None:
        """Return the solution that has a guess's value of the parameter."""

    def tangent(self, point: Floats, previous: Floats) -> Floats:
        """Return a direction along the curve, either way, whose coordinates have length 1."""

    def allows(self, point: Floats, previous: Floats) -> bool:
        """Tell whether a step may lead to a solution."""

    def longest_step(self, point: Floats, tangent: Floats) -> float:
        """It is 0 where the curve is to be followed no further."""


class Path(NamedTuple):
    points: Floats
    stalls: list[Floats]
    """Those of its ends from which no step could be taken."""


def path_through(curve: Curve, seed: Floats, tangent: Floats) -> Path:
    """Follow a curve both ways from a solution. The points run in the direction of its `tangent`."""
    onward, has_stalled = _followed(curve, seed, tangent)
    if len(onward) > 1 and onward[-1] is seed:  # It is a closed loop.
        return Path(np.array([seed, *onward]), [])
    back, has_stalled_back = _followed(curve, seed, -tangent)
    points = np.array([*back[::-1], seed, *onward])
    return Path(points, [points[0]] * has_stalled_back + [points[-1]] * has_stalled)


def _followed(curve: Curve, seed: Floats, tangent: Floats) -> tuple[list[Floats], bool]:
    """Return the points on one side of the seed, and whether the steps stalled."""
    points: list[Floats] = []
    point = seed
    first_heading = curve.coordinates(tangent)
    length = curve.limits.first
    if seed[-1] == (1.0 if tangent[-1] > 0 else 0.0):  # It is at the end of the range already.
        return points, False
    for _ in range(curve.limits.most_steps):
        length = min(length, curve.longest_step(point, tangent))
        if length == 0:
            return points, False
        heading = curve.coordinates(tangent)
        guess = point + length * tangent
        is_last = not 0 <= guess[-1] <= 1
        if is_last:
            edge = float(guess[-1] > 1)
            guess = point + (edge - point[-1]) / tangent[-1] * tangent
            found = curve.at_parameter(np.append(guess[:-1], edge))
        else:
            found = curve.corrected(guess, heading)
        cosine = 0.0
        if found is not None and curve.allows(found, point) and _gap(curve, found, guess) < length / 4:
            turned = tangent if is_last else curve.tangent(found, point)
            cosine = float(curve.coordinates(turned) @ heading)
        if found is None or not 0 <= found[-1] <= 1 or abs(cosine) < _LEAST_COSINE:
            length /= 2
            if length < curve.limits.shortest:
                break
            continue
        tangent = turned * np.sign(cosine)
        if len(points) > 4 and _gap(curve, found, seed) < length and curve.coordinates(tangent) @ first_heading > 0.9:
            return [*points, seed], False
        points.append(found)
        if is_last:
            return points, False
        point = found
        length *= _GROWTH
    return points, True


def _gap(curve: Curve, first: Floats, second: Floats) -> float:
    return float(np.linalg.norm(curve.coordinates(first - second)))


def secant(curve: Curve, first: Floats, second: Floats) -> Floats:
    """Return the direction from one point to another, with coordinates of length 1."""
    return (second - first) / _gap(curve, second, first)


def point_between(curve: Curve, first: Floats, second: Floats, along: float) -> Floats | None:
    """Return the solution that is level with a point on the chord between two others."""
    return curve.corrected(first + along * (second - first), curve.coordinates(secant(curve, first, second)))


def locate_change(curve: Curve, before: Floats, after: Floats, count: Callable[[Floats], int]) -> tuple[Floats, Floats]:
    """Return the points just before and just after a change in some count, by bisection."""
    first_count = count(before)
    normal = curve.coordinates(secant(curve, before, after))
    for _ in range(_HALVINGS):
        middle = (before + after) / 2
        found = curve.corrected(middle, normal)
        middle = middle if found is None else found
        if count(middle) == first_count:
            before = middle
        else:
            after = middle
    return before, after


def locate_zero(curve: Curve, before: Floats, after: Floats, test_function: Callable[[Floats], float]) -> Floats | None:
    """Return the point between two at which a function changes sign, or None if it does not. It takes few solutions."""
    from scipy.optimize import brentq

    def point_at(along: float) -> Floats:
        found = point_between(curve, before, after, along)
        return before if found is None else found

    def value_at(along: float) -> float:
        return max(test_function(point_at(along)), -1e6)

    if value_at(0) * value_at(1) >= 0:
        return None
    return point_at(brentq(value_at, 0, 1, xtol=1e-5))


def locate_fold(curve: Curve, before: Floats, middle: Floats, after: Floats) -> Floats | None:
    """Return the point at which the parameter turns back, or None if it moves one way through these three."""
    from scipy.optimize import minimize_scalar

    if (middle[-1] - before[-1]) * (after[-1] - middle[-1]) >= 0:
        return None
    sign = np.sign(before[-1] - middle[-1])

    def depth(along: float) -> float:
        found = point_between(curve, before, after, along)
        return 2.0 if found is None else sign * found[-1]

    fold = point_between(curve, before, after, minimize_scalar(depth, bounds=(0, 1), options={"xatol": 1e-4}).x)
    return middle if fold is None else fold


def distance_to(polyline: Floats, point: Floats) -> float:
    distances = [np.linalg.norm(point - polyline[0])]
    for first, second in pairwise(polyline):
        piece = second - first
        along = np.clip((point - first) @ piece / (piece @ piece or 1), 0, 1)
        distances.append(np.linalg.norm(point - first - along * piece))
    return float(min(distances))

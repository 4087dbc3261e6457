"""How closely the data fix each fitted value. Intervals are in the unit cube, of shape (2, values)."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from peerflow.inference.fits.least_squares import LeastSquares, Optimum, slopes_at
from peerflow.model.arrays import Flags, Floats
from peerflow.numerics.intervals import CONFIDENCE
from peerflow.runtime.threads import Answer, Task

_MOST_STEPS = 40
"""Along one profile."""
_CLIFF = 0.3
_MOST_RETRIES = 3
"""A profile that jumps by the first is tried again, up to so many times."""
_QUIETEST = 1e-4
"""The noise in the best data that can be imagined, as a share of their size."""
_VAGUE = 30.0
"""In widths of a value's range."""


class Search(Protocol):
    """What a profile needs of a way to fit."""

    def for_all(self, label: str, work: Callable[[Task], Answer], tasks: Sequence[Task]) -> list[Answer]: ...

    def descend(self, start: Floats, tolerance: float, moving: Flags | None = None, steps: int = ...) -> Optimum: ...


class ProfileSettings(NamedTuple):
    """How to follow a profile."""

    allowed: float
    """The rise in the loss at a limit."""
    reach: Floats
    """A guess at how far each value must go."""
    covariance: Floats | None
    """For a search that has to be led along a ridge, a guess at how the values move together."""
    error: float
    """As a share of the way to a limit."""


class Curvature(NamedTuple):
    """The straight-line view of a fit."""

    reach: Floats
    """Half the width of each value's interval."""
    identifiable: Flags
    """Whether that interval is narrower than the value's range, and no other values can stand in for it exactly."""
    leverage: Floats
    """For each observation, how much of its own error the fit absorbs."""
    spare: float
    """The observations, less the combinations of values that they fix."""


def curvature(search: LeastSquares, point: Floats) -> Curvature:
    loss = search.loss
    predicted, slopes = slopes_at(search.new_predictor(), point, np.ones(len(point), bool))
    count = len(predicted)
    scales = loss.scales
    if loss.relative:  # Near its least, this loss gives more weight to a series that it fits well.
        norms = loss.norms(loss.errors(predicted))
        scales = scales / np.sqrt(np.maximum(norms / norms.mean(), 0.1))
    slopes = scales[:, None] * slopes
    errors = scales * (predicted - loss.observed)
    floor = _QUIETEST * np.linalg.norm(scales * loss.observed) / np.sqrt(count) or 1.0
    noise = max(np.linalg.norm(errors) / np.sqrt(max(count - len(point), 1)), floor)
    reach, leverage = _linear_fit(slopes / noise, prior=1.0)
    identifiable = (reach < 0.5) & (_linear_fit(slopes / floor, _VAGUE)[0] < 0.5)
    return Curvature(reach, identifiable, leverage, count - leverage.sum())


def _linear_fit(slopes: Floats, prior: float) -> tuple[Floats, Floats]:
    """Return reaches and leverages, given errors of 1, and values that were already known to within `prior`."""
    from scipy.special import ndtri

    left, sizes, right = np.linalg.svd(np.vstack([slopes, np.eye(slopes.shape[1]) / prior]), full_matrices=False)
    reach = ndtri((1 + CONFIDENCE) / 2) * np.linalg.norm(right / sizes[:, None], axis=0)
    return reach, np.sum(left[: len(slopes)] ** 2, axis=1)


def profile(search: LeastSquares, best: Optimum, near: Curvature) -> tuple[Floats, Optimum]:
    """Move each value away until the best fit of the others is worse than an F test allows.

    Bates and Watts (1988), chapter 6. Also return the best fit that was met on the way.
    """
    from scipy.special import stdtrit

    allowed = best.loss * stdtrit(near.spare, (1 + CONFIDENCE) / 2) ** 2 / near.spare
    settings = ProfileSettings(max(allowed, search.loss.negligible), near.reach, None, 1e-3)
    return profile_to(search, best, settings)


def profile_to(search: Search, best: Optimum, settings: ProfileSettings) -> tuple[Floats, Optimum]:
    """The same, until the loss has risen by what is allowed."""
    tasks = [(index, bound) for bound in (0.0, 1.0) for index in range(len(best.point))]
    ends = search.for_all("profiles", lambda task: _profile_limit(search, best, settings, *task), tasks)
    limits = np.reshape([limit for limit, _ in ends], (2, -1))
    return limits, min((least for _, least in ends), key=lambda optimum: optimum.loss)


def _profile_limit(
    search: Search, best: Optimum, settings: ProfileSettings, index: int, bound: float
) -> tuple[float, Optimum]:
    allowed, reaches, covariance, error = settings
    slopes = np.zeros(len(reaches)) if covariance is None else covariance[index] / covariance[index, index]
    moving = np.arange(len(best.point)) != index
    origin = best.point[index]
    inside = best.point
    inside_rise = 0.0
    least = best
    outside = None
    retries = _MOST_RETRIES
    distance = min(reaches[index], 0.1)
    room = abs(bound - origin)
    if not (room and allowed):
        return origin, best
    for _ in range(_MOST_STEPS):
        distance = min(distance, room)
        gone = abs(inside[index] - origin)
        place = bound if distance == room else origin + np.sign(bound - origin) * distance
        start = np.where(moving, np.clip(inside + slopes * (place - inside[index]), 0, 1), place)
        found = search.descend(start, 1e-6, moving, steps=100)
        least = min(least, found, key=lambda optimum: optimum.loss)
        rise = np.sqrt(max(found.loss - best.loss, 0) / allowed)  # Nearly linear in the distance, and 1 at the limit.
        if abs(rise - 1) < error or (rise < 1 and distance == room):
            return start[index], least
        if rise < 1:
            if covariance is not None and distance - gone > gone / 5:
                slopes = (found.point - inside) / (place - inside[index])
            inside = found.point
            inside_rise = rise
            gone = distance
        else:
            outside = distance, rise
        if outside is None:
            distance *= min(1.05 / max(rise, 1e-9), 2.5 if covariance is None else 1.6)
        elif covariance is not None and outside[0] - gone < gone / 8 and outside[1] > inside_rise + _CLIFF and retries:
            distance = outside[0]  # That search may have lost the ridge, so try again from near by.
            outside = None
            retries -= 1
        elif outside[0] - gone < 2 * error * outside[0]:
            break
        else:
            distance = gone + (outside[0] - gone) * np.clip((1 - inside_rise) / (outside[1] - inside_rise), 0.05, 0.95)
    return inside[index], least


def bootstrap(search: LeastSquares, best: Optimum, near: Curvature, resamples: int, seed: int) -> Floats:
    """Refit to copies of the data in which each error has a random sign, and return the percentiles.

    This is Wu's (1986) wild bootstrap, so errors need not be alike in size. They are enlarged for what the fit has
    absorbed, and from a normal distribution to Student's.
    """
    from scipy.special import ndtri, stdtrit

    tail = (1 - CONFIDENCE) / 2
    predicted = search.new_predictor()(best.point[None])[0]
    errors = (search.loss.observed - predicted) / np.sqrt(np.maximum(1 - near.leverage, 0.01))
    errors *= stdtrit(near.spare, tail) / ndtri(tail)
    signs = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(1,))).choice(
        [-1, 1], (resamples, len(errors))
    )

    def refit(observed: Floats) -> Floats:
        return search._replace(loss=search.loss._replace(observed=observed)).descend(best.point, 1e-6, steps=100).point

    points = search.for_all("bootstrap", refit, list(predicted + signs * errors))
    limits = np.quantile(points, [tail, 1 - tail], axis=0, method="weibull")
    # A refit does not move along a ridge, so the percentiles of such a value would be far too close.
    return np.where(
        near.identifiable, [np.minimum(limits[0], best.point), np.maximum(limits[1], best.point)], [[0], [1]]
    )

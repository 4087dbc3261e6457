"""The distributions that an observation can have."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from peerflow.jit.compiler import inlined, subroutine
from peerflow.model.arrays import Flags, Floats, Ints

_SLACK = 1e-9
_HUGE_SIZE = 1e4
_BINOMIAL, _POISSON, _NEGATIVE_BINOMIAL, _NORMAL, _SURVEY, _EXACTLY = range(6)


class Argument(NamedTuple):
    name: str
    allows: Callable[[Floats], Flags]
    wanted: str
    """What it allows, in words."""
    is_people: bool = False
    """If so, it must be whole in a random community."""


class ObservationDistribution(NamedTuple):
    """Its functions take an array for each argument, with an entry for each state."""

    code: int
    """For `log_density`."""
    arguments: tuple[Argument, ...]
    moments: Callable[..., tuple[Floats, Floats]]
    """The mean and the variance."""
    third_cumulant: Callable[..., Floats]
    sample: Callable[..., Floats | Ints]
    """It takes a random generator first."""
    counts: bool = True
    """Whether its values are whole numbers, 0 or more."""
    optional: int = 0
    """How many of the last arguments may be left out."""


def _people(name: str) -> Argument:
    return Argument(name, lambda value: (value >= 0) & (value < np.inf), "0 or more", is_people=True)


def _amount(name: str) -> Argument:
    return _people(name)._replace(is_people=False)


@subroutine
def log_density(code: int, value: float, first: float, second: float, third: float, are_whole: bool) -> float:
    """Return NaN for arguments that the distribution cannot have. `Argument` has the words for why."""
    if not abs(first) + abs(second) + abs(third) < np.inf:
        return np.nan
    if code == _EXACTLY:
        return 0.0 if abs(first - value) <= _SLACK * max(abs(value), 1.0) else -np.inf
    if second < 0:
        return np.nan
    if code == _NORMAL:
        return _normal(value, first, second)
    if first < 0:
        return np.nan
    if code == _POISSON:
        return _times_log(value, first) - first - math.lgamma(value + 1)
    if code == _NEGATIVE_BINOMIAL:
        return _negative_binomial(value, first, second) if second > 0 else np.nan
    if are_whole and (_is_split(first) or (code == _SURVEY and (_is_split(second) or _is_split(third)))):
        return np.nan
    if code == _BINOMIAL:
        return _binomial(value, first, second) if second <= 1 else np.nan
    return _survey(value, first, second, third) if first <= third * (1 + _SLACK) else np.nan


@inlined
def _is_split(people: float) -> bool:
    return abs(people - np.rint(people)) > _SLACK


@inlined
def _times_log(times: float, value: float) -> float:
    return times * np.log(value) if times else 0.0


@subroutine
def _log_choose(total: float, chosen: float) -> float:
    if chosen < 0 or total < chosen - _SLACK:
        return -np.inf
    return math.lgamma(total + 1) - math.lgamma(chosen + 1) - math.lgamma(max(total - chosen, 0.0) + 1)


@inlined
def _binomial(value: float, tried: float, chance: float) -> float:
    unseen = (tried - value) * np.log1p(-chance) if tried > value else 0.0
    return _log_choose(tried, value) + _times_log(value, chance) + unseen


@inlined
def _negative_binomial(value: float, mean: float, size: float) -> float:
    if size < _HUGE_SIZE:
        rising = math.lgamma(size + value) - math.lgamma(size)
    else:  # Stirling's series keeps the digits that this difference would lose.
        rising = (size + value - 0.5) * np.log1p(value / size) + value * (np.log(size) - 1)
        rising += (1 / (size + value) - 1 / size) / 12
    return rising - math.lgamma(value + 1) - size * np.log1p(mean / size) + _times_log(value, mean / (size + mean))


@inlined
def _normal(value: float, mean: float, sd: float) -> float:
    if sd == 0:
        return np.nan if value == mean else -np.inf
    return -0.5 * ((value - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))


@inlined
def _survey(value: float, marked: float, asked: float, among: float) -> float:
    if asked > among + _SLACK:
        return -np.inf
    ways = _log_choose(marked, value) + _log_choose(max(among - marked, 0.0), asked - value)
    return ways - _log_choose(among, asked)


def _survey_moments(marked: Floats, asked: Floats, among: Floats) -> tuple[Floats, Floats]:
    share = marked / np.maximum(among, 1)
    return asked * share, asked * share * (1 - share) * np.maximum(among - asked, 0) / np.maximum(among - 1, 1)


def _survey_third_cumulant(marked: Floats, asked: Floats, among: Floats) -> Floats:
    variance = _survey_moments(marked, asked, among)[1]
    return variance * (1 - 2 * marked / np.maximum(among, 1)) * (among - 2 * asked) / np.maximum(among - 2, 1)


def _sample_survey(rng: np.random.Generator, marked: Floats, asked: Floats, among: Floats) -> Floats:
    """It is NaN where more are marked than there are."""
    unmarked = _whole(among) - _whole(marked)
    found = rng.hypergeometric(_whole(marked), np.maximum(unmarked, 0), _whole(np.minimum(asked, among)))
    return np.where(unmarked < 0, np.nan, found)


def _whole(people: Floats) -> Ints:
    return np.rint(people).astype(np.int64)


_CHANCE = Argument("p", lambda value: (value >= 0) & (value <= 1), "from 0 to 1")
_SIZE = Argument("size", lambda value: (value > 0) & (value < np.inf), "above 0")
_ANY = Argument("mean", np.isfinite, "a finite number")

DISTRIBUTIONS = {
    "binomial": ObservationDistribution(
        _BINOMIAL,
        (_people("n"), _CHANCE),
        lambda n, p: (n * p, n * p * (1 - p)),
        lambda n, p: n * p * (1 - p) * (1 - 2 * p),
        lambda rng, n, p: rng.binomial(_whole(n), p),
    ),
    "poisson": ObservationDistribution(
        _POISSON, (_amount("mean"),), lambda mean: (mean, mean), lambda mean: mean, lambda rng, mean: rng.poisson(mean)
    ),
    "negative_binomial": ObservationDistribution(
        _NEGATIVE_BINOMIAL,
        (_amount("mean"), _SIZE),
        lambda mean, size: (mean, mean + mean**2 / size),
        lambda mean, size: mean * (1 + mean / size) * (1 + 2 * mean / size),
        lambda rng, mean, size: rng.poisson(rng.gamma(size, mean / size)),
    ),
    "normal": ObservationDistribution(
        _NORMAL,
        (_ANY, _amount("sd")),
        lambda mean, sd: (mean, sd**2),
        lambda mean, _: 0 * mean,
        lambda rng, mean, sd: rng.normal(mean, sd),
        counts=False,
    ),
    "survey": ObservationDistribution(
        _SURVEY,
        (_people("X"), _people("asked"), _people("among")),
        _survey_moments,
        _survey_third_cumulant,
        _sample_survey,
        optional=1,
    ),
    "exactly": ObservationDistribution(
        _EXACTLY, (_ANY._replace(name="X"),), lambda true: (true, 0 * true), lambda true: 0 * true, lambda _, true: true
    ),
}

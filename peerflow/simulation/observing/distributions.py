"""The distributions that an observation can have. Filters, predictions and forecasts know each only by its record."""

import math
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from peerflow.jit.compiler import inlined, subroutine
from peerflow.model.arrays import Flags, Floats, Ints

_SLACK = 1e-9
_HUGE_SIZE = 1e4
_LARGEST = sys.float_info.max
_BINOMIAL, _POISSON, _NEGATIVE_BINOMIAL, _NORMAL, _SURVEY, _EXACTLY = range(6)


class Argument(NamedTuple):
    name: str
    least: float
    most: float
    wanted: str
    """That range, in words."""
    is_people: bool = False
    """If so, it must be whole in a random community."""

    def allows(self, value: Floats) -> Flags:
        return (value >= self.least) & (value <= self.most)


class ObservationDistribution(NamedTuple):
    """Its functions take an array for each argument, with an entry for each state."""

    name: str
    code: int
    """By which compiled code finds its `log_density`."""
    arguments: tuple[Argument, ...]
    moments: Callable[..., tuple[Floats, Floats]]
    """The mean and the variance."""
    third_cumulant: Callable[..., Floats]
    sampler: Callable[..., Floats | Ints]
    """It takes a random generator first."""
    counts: bool = True
    """Whether its values are whole numbers, 0 or more."""
    is_bounded: bool = False
    """Whether they are at most its first argument."""
    has_noise: bool = True
    takes_everybody: bool = False
    """Whether its last argument may be left out, and is then the number of the living."""
    undefined: str = ""
    """When arguments that are each allowed still have no density."""

    def limits(self, are_whole: bool) -> Floats:
        """Return a row for each argument: its least and its most, and 1 if it must be whole."""
        return np.array([(own.least, own.most, are_whole and own.is_people) for own in self.arguments], float)

    def sample(self, rng: np.random.Generator, arguments: Floats) -> Floats:
        """Return a value for each column of arguments, or NaN if those are not allowed."""
        are_allowed = self.are_sound(arguments, are_whole=False)
        found = np.full(arguments.shape[1], np.nan)
        found[are_allowed] = self.sampler(rng, *arguments[:, are_allowed])
        return found

    def are_sound(self, arguments: Floats, are_whole: bool) -> Flags:
        """Tell for each column of arguments whether a value can be drawn with them."""
        found = np.ones(arguments.shape[1], bool)
        for own, row in zip(self.arguments, arguments, strict=True):
            found &= own.allows(row)
            if are_whole and own.is_people:
                found &= np.isclose(row, np.rint(row), rtol=0, atol=_SLACK)
        return found

    def fault_in(self, arguments: Floats, are_whole: bool) -> str:
        """Say why one state's arguments have no density."""
        for argument, found in zip(self.arguments, arguments, strict=True):
            if not argument.allows(found):
                return f"{argument.name} can be {found:g}. It must be {argument.wanted}."
            if are_whole and argument.is_people and abs(found - np.rint(found)) > _SLACK:
                return f"{argument.name} can be {found:g}. It must be a whole number."
        return self.undefined


@subroutine
def log_density(code: int, limits: Floats, value: float, arguments: Floats) -> float:
    """Return NaN for arguments that the distribution cannot have."""
    for index in range(len(limits)):
        argument = arguments[index]
        if not limits[index, 0] <= argument <= limits[index, 1]:
            return np.nan
        if limits[index, 2] and abs(argument - np.rint(argument)) > _SLACK:
            return np.nan
    if code == _BINOMIAL:
        return _binomial(value, arguments[0], arguments[1])
    if code == _POISSON:
        return _poisson(value, arguments[0])
    if code == _NEGATIVE_BINOMIAL:
        return _negative_binomial(value, arguments[0], arguments[1])
    if code == _NORMAL:
        return _normal(value, arguments[0], arguments[1])
    if code == _SURVEY:
        return _survey(value, arguments[0], arguments[1], arguments[2])
    return _exactly(value, arguments[0])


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
def _poisson(value: float, mean: float) -> float:
    return _times_log(value, mean) - mean - math.lgamma(value + 1)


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
def _exactly(value: float, true: float) -> float:
    return 0.0 if abs(true - value) <= _SLACK * max(abs(value), 1.0) else -np.inf


@inlined
def _survey(value: float, marked: float, asked: float, among: float) -> float:
    if marked > among * (1 + _SLACK):
        return np.nan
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


def _amount(name: str, is_people: bool = False) -> Argument:
    return Argument(name, 0, _LARGEST, "0 or more", is_people)


def _number(name: str) -> Argument:
    return Argument(name, -_LARGEST, _LARGEST, "a finite number")


_DISTRIBUTIONS = (
    ObservationDistribution(
        "binomial",
        _BINOMIAL,
        (_amount("n", is_people=True), Argument("p", 0, 1, "from 0 to 1")),
        moments=lambda n, p: (n * p, n * p * (1 - p)),
        third_cumulant=lambda n, p: n * p * (1 - p) * (1 - 2 * p),
        sampler=lambda rng, n, p: rng.binomial(_whole(n), p),
        is_bounded=True,
    ),
    ObservationDistribution(
        "poisson",
        _POISSON,
        (_amount("mean"),),
        moments=lambda mean: (mean, mean),
        third_cumulant=lambda mean: mean,
        sampler=lambda rng, mean: rng.poisson(mean),
    ),
    ObservationDistribution(
        "negative_binomial",
        _NEGATIVE_BINOMIAL,
        (_amount("mean"), Argument("size", math.ulp(0), _LARGEST, "above 0")),
        moments=lambda mean, size: (mean, mean + mean**2 / size),
        third_cumulant=lambda mean, size: mean * (1 + mean / size) * (1 + 2 * mean / size),
        sampler=lambda rng, mean, size: rng.poisson(rng.gamma(size, mean / size)),
    ),
    ObservationDistribution(
        "normal",
        _NORMAL,
        (_number("mean"), _amount("sd")),
        moments=lambda mean, sd: (mean, sd**2),
        third_cumulant=lambda mean, _: 0 * mean,
        sampler=lambda rng, mean, sd: rng.normal(mean, sd),
        counts=False,
        undefined="this has no density where the sd is 0. Add a little.",
    ),
    ObservationDistribution(
        "survey",
        _SURVEY,
        tuple(_amount(name, is_people=True) for name in ("X", "asked", "among")),
        moments=_survey_moments,
        third_cumulant=_survey_third_cumulant,
        sampler=_sample_survey,
        is_bounded=True,
        takes_everybody=True,
        undefined="X can be more than the living, or than those among whom the sample is drawn.",
    ),
    ObservationDistribution(
        "exactly",
        _EXACTLY,
        (_number("X"),),
        moments=lambda true: (true, 0 * true),
        third_cumulant=lambda true: 0 * true,
        sampler=lambda _, true: true,
        is_bounded=True,
        has_noise=False,
    ),
)
DISTRIBUTIONS = {distribution.name: distribution for distribution in _DISTRIBUTIONS}

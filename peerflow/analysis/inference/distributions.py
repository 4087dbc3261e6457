"""The distributions that an observation can have. Each function takes arrays, with an entry for each state."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import betaln, gammaln, xlog1py, xlogy

from peerflow.model.arrays import Flags, Floats

_SLACK = 1e-9


class Argument(NamedTuple):
    name: str
    allows: Callable[[Floats], Flags]
    wanted: str
    """What it allows, in words."""
    is_people: bool = False
    """If so, it must be whole in a random community."""


class Law(NamedTuple):
    arguments: tuple[Argument, ...]
    log_density: Callable[..., Floats]
    """Of a value, given the arguments."""
    moments: Callable[..., tuple[Floats, Floats]]
    """The mean and the variance."""
    counts: bool = True
    """Whether its values are whole numbers, 0 or more."""


def _people(name: str) -> Argument:
    return Argument(name, lambda value: (value >= 0) & (value < np.inf), "0 or more", is_people=True)


def _amount(name: str) -> Argument:
    return _people(name)._replace(is_people=False)


def _log_choose(total: Floats, chosen: Floats | float) -> Floats:
    is_possible = (chosen >= 0) & (total >= chosen - _SLACK)
    rest = np.maximum(total - chosen, 0)
    return np.where(is_possible, gammaln(total + 1) - gammaln(np.abs(chosen) + 1) - gammaln(rest + 1), -np.inf)


def _binomial(value: float, tried: Floats, chance: Floats) -> Floats:
    return _log_choose(tried, value) + xlogy(value, chance) + xlog1py(np.maximum(tried - value, 0), -chance)


def _poisson(value: float, mean: Floats) -> Floats:
    return xlogy(value, mean) - mean - gammaln(value + 1)


def _negative_binomial(value: float, mean: Floats, size: Floats) -> Floats:
    ways = -betaln(size, value + 1) - np.log(size + value)  # This keeps its digits when the size is huge.
    return ways - size * np.log1p(mean / size) + xlogy(value, mean / (size + mean))


def _normal(value: float, mean: Floats, sd: Floats) -> Floats:
    density = -0.5 * ((value - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))
    return np.where(sd > 0, density, np.where(value == mean, np.inf, -np.inf))


def _survey(value: float, marked: Floats, asked: Floats, living: Floats) -> Floats:
    ways = _log_choose(marked, value) + _log_choose(np.maximum(living - marked, 0), asked - value)
    return np.where(asked <= living + _SLACK, ways - _log_choose(living, asked), -np.inf)


def _survey_moments(marked: Floats, asked: Floats, living: Floats) -> tuple[Floats, Floats]:
    share = marked / np.maximum(living, 1)
    return asked * share, asked * share * (1 - share) * np.maximum(living - asked, 0) / np.maximum(living - 1, 1)


def _exactly(value: float, true: Floats) -> Floats:
    return np.where(abs(true - value) <= _SLACK * max(abs(value), 1), 0.0, -np.inf)


_CHANCE = Argument("p", lambda value: (value >= 0) & (value <= 1), "from 0 to 1")
_SIZE = Argument("size", lambda value: (value > 0) & (value < np.inf), "above 0")
_ANY = Argument("mean", np.isfinite, "a finite number")

LAWS = {
    "binomial": Law((_people("n"), _CHANCE), _binomial, lambda n, p: (n * p, n * p * (1 - p))),
    "poisson": Law((_amount("mean"),), _poisson, lambda mean: (mean, mean)),
    "negative_binomial": Law(
        (_amount("mean"), _SIZE), _negative_binomial, lambda mean, size: (mean, mean + mean**2 / size)
    ),
    "normal": Law((_ANY, _amount("sd")), _normal, lambda mean, sd: (mean, sd**2), counts=False),
    "survey": Law((_people("X"), _people("asked")), _survey, _survey_moments),
    "exactly": Law((_ANY._replace(name="X"),), _exactly, lambda true: (true, 0 * true)),
}
"""A survey's functions take the number of the living too."""

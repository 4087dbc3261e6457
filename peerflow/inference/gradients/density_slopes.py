"""The derivatives of the observations' log densities, by their arguments."""

import numpy as np

from peerflow.jit.compiler import inlined, subroutine
from peerflow.simulation.observing.distributions import DISTRIBUTIONS

_BINOMIAL, _POISSON, _NEGATIVE_BINOMIAL, _NORMAL, _SURVEY = (
    DISTRIBUTIONS[name].code for name in ("binomial", "poisson", "negative_binomial", "normal", "survey")
)
_ASYMPTOTIC = 10.0


@subroutine
def digamma(x: float) -> float:
    """For x above 0: by its recurrence, and then its asymptotic series."""
    total = 0.0
    while 0 < x < _ASYMPTOTIC:
        total -= 1 / x
        x += 1
    inverse = 1 / (x * x)
    series = inverse * (1 / 12 - inverse * (1 / 120 - inverse * (1 / 252 - inverse * (1 / 240 - inverse / 132))))
    return total + np.log(x) - 0.5 / x - series


@subroutine
def density_slope(code: int, argument: int, value: float, first: float, second: float, third: float) -> float:
    """Return the derivative by one of the arguments, where the density is above 0."""
    if code == _POISSON:
        return _ratio(value, first) - 1
    if code == _NEGATIVE_BINOMIAL:
        if argument == 0:
            return _ratio(value, first) - (value + second) / (first + second)
        rising = digamma(second + value) - digamma(second)
        return rising - np.log1p(first / second) + (first - value) / (first + second)
    if code == _BINOMIAL:
        if argument == 0:
            return _choose_by_total(first, value) + np.log1p(-second)
        return _ratio(value, second) - _ratio(max(first - value, 0.0), 1 - second)
    if code == _NORMAL:
        score = (value - first) / second
        return (score if argument == 0 else score * score - 1) / second
    if code == _SURVEY:
        return _survey_slope(argument, value, first, second, third)
    return 0.0


@inlined
def _ratio(count: float, mean: float) -> float:
    return count / mean if count else 0.0


@subroutine
def _choose_by_total(total: float, chosen: float) -> float:
    """Return the derivative of the logarithm of a binomial coefficient."""
    return digamma(total + 1) - digamma(max(total - chosen, 0.0) + 1)


@inlined
def _survey_slope(argument: int, value: float, marked: float, asked: float, among: float) -> float:
    unmarked = max(among - marked, 0.0)
    others = asked - value
    if argument == 0:
        return _choose_by_total(marked, value) - _choose_by_total(unmarked, others)
    if argument == 2:
        return _choose_by_total(unmarked, others) - _choose_by_total(among, asked)
    of_others = digamma(max(unmarked - others, 0.0) + 1) - digamma(others + 1)
    return of_others - digamma(max(among - asked, 0.0) + 1) + digamma(asked + 1)

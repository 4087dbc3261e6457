"""Priors, each as the map to a value from its unconstrained value, which has a standard normal prior.

A sampler moves on the unconstrained scale, where every prior is the same and has no edge.
"""

import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError, listed, suggestion

CUSTOM = "custom"
"""The record of a prior that cannot be written down."""
_LARGEST_LOG = 700.0
LARGEST_UNCONSTRAINED = 37.0
"""Beyond this unconstrained value, the probability of a tail is too small for a float."""
_HALVINGS = 60


Argument = float | str
"""A number, or the name of another free value."""


class Prior(NamedTuple):
    """Its methods take the values that its arguments name, after their own."""

    record: str | dict[str, Any]
    """What `read_prior` makes it from."""
    quantile: Callable[..., Floats]
    """Given the arguments and then the unconstrained values, it returns the values before any cut."""
    family: str = ""
    """It is empty for a SciPy distribution."""
    arguments: tuple[Argument, ...] = ()
    kept: tuple[float, float] = (0.0, 1.0)
    """The shares of the whole distribution that lie below the lower cut, and below the upper."""

    @property
    def names(self) -> list[str]:
        return [argument for argument in self.arguments if isinstance(argument, str)]

    @property
    def is_cut(self) -> bool:
        return self.kept != (0.0, 1.0)

    @property
    def is_normal(self) -> bool:
        """Whether its values, or their logarithms, are linear in the unconstrained ones."""
        return self.family in ("normal", "log_normal") and not self.is_cut

    def arguments_with(self, *named: Any) -> list[Any]:
        given = iter(named)
        return [next(given) if isinstance(argument, str) else argument for argument in self.arguments]

    def given(self, *named: float) -> "Prior":
        """Return the same with numbers in the place of names."""
        return self._replace(arguments=tuple(self.arguments_with(*map(float, named))))

    def values(self, unconstrained: Floats | float, *named: Floats) -> Floats:
        """They are NaN where the named values are not allowed."""
        if self.is_cut:
            low, high = self.kept
            unconstrained = special.ndtri(low + (high - low) * special.ndtr(unconstrained))
        if not named:
            return self.quantile(*self.arguments, np.asarray(unconstrained, float))
        arguments = self.arguments_with(*named)
        with np.errstate(all="ignore"):
            found = self.quantile(*arguments, np.asarray(unconstrained, float))
        return np.where(_FAMILIES[self.family].allows(*arguments), found, np.nan)

    def unconstrain(self, values: Floats | float, *named: Floats) -> Any:
        """Return the unconstrained values, or the furthest one on its side for a value that it does not reach."""
        if named and not self.is_cut and (inverse := _INVERSES.get(self.family)):
            arguments = self.arguments_with(*named)
            with np.errstate(all="ignore"):
                found = np.where(_FAMILIES[self.family].allows(*arguments), inverse(*arguments, values), np.nan)
            return np.fmax(found, -LARGEST_UNCONSTRAINED).clip(max=LARGEST_UNCONSTRAINED)
        below = np.full(np.broadcast(values, *named).shape, -LARGEST_UNCONSTRAINED)
        above = -below
        for _ in range(_HALVINGS):
            middle = (below + above) / 2
            is_below = self.values(middle, *named) <= values
            below = np.where(is_below, middle, below)
            above = np.where(is_below, above, middle)
        return below[()]

    def fault_in(self, *named: float) -> str | None:
        """Say what is wrong with the named values, if anything."""
        if not named or _FAMILIES[self.family].allows(*self.arguments_with(*named)):
            return None
        return f"{self.record} needs {_FAMILIES[self.family].wanted}"


class WalkPrior(NamedTuple):
    """That of a parameter whose logarithm takes normal steps."""

    first: Prior
    factor: Prior
    """Of the factor by which each step differs from the one before."""
    length: float


def bisect_boundary(holds: Callable[[float], bool], inside: float, outside: float) -> float:
    """Return where a test stops holding, on the way from one unconstrained value to another."""
    for _ in range(_HALVINGS):
        middle = (inside + outside) / 2
        if holds(middle):
            inside = middle
        else:
            outside = middle
    return inside


def _uniform(low: float, high: float, unconstrained: Floats) -> Floats:
    return low + (high - low) * special.ndtr(unconstrained)


def _log_uniform(low: float, high: float, unconstrained: Floats) -> Floats:
    return np.clip(np.exp(_uniform(np.log(low), np.log(high), unconstrained)), low, high)


def _normal(mean: float, sd: float, unconstrained: Floats) -> Floats:
    return mean + sd * unconstrained


def _log_normal(mean: float, sd: float, unconstrained: Floats) -> Floats:
    return np.exp(np.minimum(mean + sd * unconstrained, _LARGEST_LOG))


def _half_normal(sd: float, unconstrained: Floats) -> Floats:
    from_below = np.sqrt(2) * special.erfinv(special.ndtr(unconstrained))
    return sd * np.where(unconstrained < 0, from_below, -special.ndtri(special.ndtr(-unconstrained) / 2))


def _gamma(shape: float, rate: float, unconstrained: Floats) -> Floats:
    tail = special.ndtr(-abs(unconstrained))
    return np.where(unconstrained < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail)) / rate


def _beta(a: float, b: float, unconstrained: Floats) -> Floats:
    return special.betaincinv(a, b, special.ndtr(unconstrained))


def _frozen(distribution: Any, unconstrained: Floats) -> Floats:
    tail = special.ndtr(-abs(unconstrained))
    return np.where(unconstrained < 0, distribution.ppf(tail), distribution.isf(tail))


class _Family(NamedTuple):
    arguments: tuple[str, ...]
    quantile: Callable[..., Floats]
    allows: Callable[..., Any]
    wanted: str


def _are_positive(first: Any, second: Any) -> Any:
    return (first > 0) & (second > 0)


_FAMILIES = {
    "uniform": _Family(("low", "high"), _uniform, lambda low, high: low < high, "low below high"),
    "log_uniform": _Family(
        ("low", "high"), _log_uniform, lambda low, high: _are_positive(low, high - low), "low above 0 and below high"
    ),
    "normal": _Family(("mean", "sd"), _normal, lambda _, sd: sd > 0, "an sd above 0"),
    "log_normal": _Family(("mean", "sd"), _log_normal, lambda _, sd: sd > 0, "an sd above 0"),
    "half_normal": _Family(("sd",), _half_normal, lambda sd: sd > 0, "an sd above 0"),
    "gamma": _Family(("shape", "rate"), _gamma, _are_positive, "both above 0"),
    "beta": _Family(("a", "b"), _beta, _are_positive, "both above 0"),
}


def _from_tails(below: Floats, above: Floats) -> Floats:
    return np.where(below < above, special.ndtri(below), -special.ndtri(above))


_INVERSES: dict[str, Callable[..., Floats]] = {
    "normal": lambda mean, sd, value: (value - mean) / sd,
    "log_normal": lambda mean, sd, value: (np.log(value) - mean) / sd,
    "gamma": lambda shape, rate, value: _from_tails(
        special.gammainc(shape, rate * value), special.gammaincc(shape, rate * value)
    ),
    "beta": lambda a, b, value: special.ndtri(special.betainc(a, b, value)),
}
"""Of the quantiles that pooled values mostly have. Bisection is too slow for a sampler."""
_WALK = "log_random_walk"
_KNOWN = f'A prior is one of {listed([*_FAMILIES, _WALK])}, as in "uniform(0.5, 4)"; or a frozen SciPy distribution.'
_CALL = re.compile(r"\s*(\w+)\s*\((.*)\)\s*")
_NAME = re.compile(r"[^\W\d]\w*(\[[^\[\]]+\])?")
_COMMA = re.compile(r",(?![^\[\]]*\])")
"""One that is not between labels."""


def is_prior(given: object) -> bool:
    return isinstance(given, str) or hasattr(given, "ppf") or (isinstance(given, Mapping) and "scipy" in given)


def read_prior(given: Any) -> Prior:
    if not is_prior(given):
        raise ModelError(f"{given!r} is not a prior. {_KNOWN}")
    if isinstance(given, str):
        return _from_text(given)
    return _from_scipy(_recorded_distribution(given) if isinstance(given, Mapping) else given)


def read_walk(given: object) -> WalkPrior | None:
    """Return None for any other prior."""
    call = _CALL.fullmatch(given) if isinstance(given, str) else None
    if not call or call[1] != _WALK:
        return None
    first, bracket, rest = call[2].rpartition(")")
    parts = _COMMA.split(rest)
    if not bracket or len(parts) != 3 or parts[0].strip():
        raise ModelError(
            f"{_WALK} takes the prior of the first value, the sd of a step and the length of a step, as in "
            f'"{_WALK}(log_normal(3, 1), 0.4, 1)".'
        )
    sd, length = map(_argument, parts[1:])
    if sd is None or (isinstance(sd, float) and sd <= 0):
        raise ModelError(f'{_WALK} needs an sd that is above 0, or a free name, not "{parts[1].strip()}".')
    if not isinstance(length, float) or length <= 0:
        raise ModelError(f'{_WALK} needs a length of step that is a number above 0, not "{parts[2].strip()}".')
    return WalkPrior(_from_text(first.strip() + bracket), Prior(call[0], _log_normal, "log_normal", (0.0, sd)), length)


def _from_text(text: str) -> Prior:
    if text == CUSTOM:
        raise ModelError("this was a distribution of your own, which a result cannot record.")
    call = _CALL.fullmatch(text)
    if not call:
        raise ModelError(f'"{text}" is not a prior. {_KNOWN}')
    name = call[1]
    if name == _WALK:
        raise ModelError(f"the first value of a {_WALK} needs a plain prior, such as log_normal(3, 1).")
    if name not in _FAMILIES:
        raise ModelError(f'unknown distribution "{name}".{suggestion(name, [*_FAMILIES, _WALK])} {_KNOWN}')
    family = _FAMILIES[name]
    parts = _COMMA.split(call[2])
    arguments = tuple(argument for argument in map(_argument, parts) if argument is not None)
    form = f"{name}({', '.join(family.arguments)})"
    if not len(parts) == len(arguments) == len(family.arguments):
        wanted = "two finite numbers or free names" if len(family.arguments) == 2 else "a finite number or a free name"
        raise ModelError(f'{form} takes {wanted}, not "{call[2]}".')
    prior = Prior(text, family.quantile, name, arguments)
    if not prior.names and not family.allows(*arguments):
        raise ModelError(f"{form} needs {family.wanted}, not {' and '.join(map('{:g}'.format, arguments))}.")
    return prior


def _argument(text: str) -> Argument | None:
    """Return None for what is neither a name nor a finite number, which may be a fraction such as 1/12."""
    above, slash, below = text.partition("/")
    try:
        number = float(above) / float(below if slash else 1)
    except (ValueError, ZeroDivisionError):
        return text.strip() if _NAME.fullmatch(text.strip()) else None
    return number if np.isfinite(number) else None


def _from_scipy(distribution: Any) -> Prior:
    from scipy import stats

    try:
        median = float(distribution.ppf(0.5))
    except (TypeError, ValueError):
        median = np.nan
    if not np.isfinite(median):
        raise ModelError("this SciPy distribution has no single median. Freeze it, as in scipy.stats.gamma(2).")
    name = getattr(getattr(distribution, "dist", None), "name", "")
    if not name or type(getattr(stats, name, None)) is not type(distribution.dist):
        return Prior(CUSTOM, partial(_frozen, distribution))
    keywords = {key: float(value) for key, value in distribution.kwds.items()}
    return Prior(
        {"scipy": name, "arguments": [*map(float, distribution.args)], "keywords": keywords},
        partial(_frozen, distribution),
    )


def _recorded_distribution(record: Mapping[str, Any]) -> Any:
    from scipy import stats

    family = getattr(stats, str(record["scipy"]), None)
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        raise ModelError(f'SciPy has no distribution "{record["scipy"]}".')
    return family(*record.get("arguments", ()), **record.get("keywords", {}))


def text_of(record: str | Mapping[str, Any]) -> str:
    if isinstance(record, str):
        return record
    keywords = [f"{key}={value:g}" for key, value in record["keywords"].items()]
    return f"{record['scipy']}({', '.join([*map('{:g}'.format, record['arguments']), *keywords])})"

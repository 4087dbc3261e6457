"""Priors, each as the map to a value from its unconstrained value, which has a standard normal prior.

A sampler moves on the unconstrained scale, where every prior is the same and has no edge.
"""

import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError, listed, suggestion

CUSTOM = "custom"
"""The record of a prior that cannot be written down."""
_LARGEST_LOG = 700.0
LARGEST_UNCONSTRAINED = 37.0
"""Beyond this unconstrained value, the probability of a tail is too small for a float."""
_HALVINGS = 60


class Prior(NamedTuple):
    record: str | dict[str, Any]
    """What `read_prior` makes it from."""
    quantile: Callable[[Floats], Floats]
    """The value for each unconstrained value, before any cut."""
    kept: tuple[float, float] = (0.0, 1.0)
    """The shares of the whole distribution that lie below the lower cut, and below the upper."""

    def values(self, unconstrained: Floats | float) -> Floats:
        low, high = self.kept
        if (low, high) != (0.0, 1.0):
            unconstrained = special.ndtri(low + (high - low) * special.ndtr(unconstrained))
        return self.quantile(np.asarray(unconstrained, float))

    def unconstrain(self, value: float) -> float:
        """Return the unconstrained value, or the furthest one on its side if the prior does not reach this value."""
        return bisect_boundary(
            lambda unconstrained: bool(self.values(unconstrained) <= value),
            -LARGEST_UNCONSTRAINED,
            LARGEST_UNCONSTRAINED,
        )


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


def _gamma(shape: float, rate: float, unconstrained: Floats) -> Floats:
    tail = special.ndtr(-abs(unconstrained))
    return np.where(unconstrained < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail)) / rate


def _beta(a: float, b: float, unconstrained: Floats) -> Floats:
    return special.betaincinv(a, b, special.ndtr(unconstrained))


def _frozen(distribution: Any, unconstrained: Floats) -> Floats:
    tail = special.ndtr(-abs(unconstrained))
    return np.where(unconstrained < 0, distribution.ppf(tail), distribution.isf(tail))


class _Family(NamedTuple):
    arguments: str
    quantile: Callable[[float, float, Floats], Floats]
    allows: Callable[[float, float], bool]
    wanted: str


_FAMILIES = {
    "uniform": _Family("low, high", _uniform, lambda low, high: low < high, "low below high"),
    "log_uniform": _Family("low, high", _log_uniform, lambda low, high: 0 < low < high, "low above 0 and below high"),
    "normal": _Family("mean, sd", _normal, lambda _, sd: sd > 0, "an sd above 0"),
    "log_normal": _Family("mean, sd", _log_normal, lambda _, sd: sd > 0, "an sd above 0"),
    "gamma": _Family("shape, rate", _gamma, lambda *both: min(both) > 0, "both above 0"),
    "beta": _Family("a, b", _beta, lambda *both: min(both) > 0, "both above 0"),
}
_KNOWN = f'A prior is one of {listed(_FAMILIES)}, as in "uniform(0.5, 4)"; or a frozen SciPy distribution.'


def is_prior(given: object) -> bool:
    return isinstance(given, str) or hasattr(given, "ppf") or (isinstance(given, Mapping) and "scipy" in given)


def read_prior(given: Any) -> Prior:
    if not is_prior(given):
        raise ModelError(f"{given!r} is not a prior. {_KNOWN}")
    if isinstance(given, str):
        return _from_text(given)
    return _from_scipy(_recorded_distribution(given) if isinstance(given, Mapping) else given)


def _from_text(text: str) -> Prior:
    if text == CUSTOM:
        raise ModelError("this was a distribution of your own, which a result cannot record.")
    call = re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", text)
    if not call:
        raise ModelError(f'"{text}" is not a prior. {_KNOWN}')
    name = call[1]
    if name not in _FAMILIES:
        raise ModelError(f'unknown distribution "{name}".{suggestion(name, _FAMILIES)} {_KNOWN}')
    family = _FAMILIES[name]
    try:
        first, second = (values.number(float(part)) for part in call[2].split(","))
    except ValueError:
        raise ModelError(f'{name}({family.arguments}) takes two finite numbers, not "{call[2]}".') from None
    if not family.allows(first, second):
        raise ModelError(f"{name}({family.arguments}) needs {family.wanted}, not {first:g} and {second:g}.")
    return Prior(text, partial(family.quantile, first, second))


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

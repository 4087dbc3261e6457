"""Checks on the plain values that users give, in a model or as options."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

import numpy as np

from peerflow.model.errors import ModelError, listed, unknown

PerGroup = float | tuple[float, ...]
"""One number for every group, or one for each."""


def is_list(value: object) -> bool:
    return isinstance(value, list | tuple | range) or (hasattr(value, "__array__") and np.ndim(value) > 0)


def number(value: Any, *, finite: bool = True) -> float:
    if hasattr(value, "__array__") and np.ndim(value) == 0:
        value = np.asarray(value).item()
    if isinstance(value, bool) or not isinstance(value, Real):
        hint = " Write numbers without quotes, and formulas as definitions." if isinstance(value, str) else ""
        if isinstance(value, Mapping) and "attribute" in value:
            hint = ' A node attribute can stand for one of the parameters of a run on a network, by "abm".'
        raise ModelError(f"expected a number, not {value!r}.{hint}")
    try:
        converted = float(value)
    except OverflowError:
        converted = math.inf
    if finite and not math.isfinite(converted):
        raise ModelError(f"expected a finite number, not {converted}.")
    return converted


def amount(value: object) -> float:
    """Return a number that may not be negative."""
    if (checked := number(value)) < 0:
        raise ModelError(f"expected 0 or more, not {checked:g}.")
    return checked


def per_group(value: Any, groups: tuple[str, ...], check: Any = number) -> PerGroup:
    if not is_list(value):
        return check(value)
    if not groups:
        raise ModelError("expected one number. A list gives one for each group, and this model has no groups.")
    if len(value) != len(groups):
        raise ModelError(f"expected one number, or one for each of the {len(groups)} groups, not {len(value)}.")
    labels = getattr(value, "indexes", {}).get("group", value.keys() if hasattr(value, "keys") else ())
    if any(isinstance(label, str) for label in labels):  # A Series or a DataArray.
        by_group = {matching(str(label), groups): each for label, each in zip(labels, value, strict=True)}
        if by_group.keys() != {*groups}:
            raise ModelError(f"the values are labelled {listed(labels)}, but the groups are {listed(groups)}.")
        value = [by_group[group] for group in groups]
    return tuple(check(each) for each in value)


def matrix(rows: Any, size: int) -> tuple[tuple[float, ...], ...]:
    if not (is_list(rows) and len(rows) == size and all(is_list(row) and len(row) == size for row in rows)):
        raise ModelError(f"expected {size} rows of {size} numbers, one row and one column for each group.")
    return tuple(tuple(amount(entry) for entry in row) for row in rows)


def text(value: object) -> str:
    if not isinstance(value, str):
        raise ModelError(f"expected text in quotes, not {value!r}.")
    if re.search("[\ud800-\udfff]", value):  # Such text could not be saved.
        raise ModelError(f"{value!a} is not valid Unicode.")
    return str(value)


def names(value: Any) -> tuple[str, ...]:
    if not is_list(value):
        raise ModelError(f'expected a list of names, such as ["a", "b"], not {value!r}.')
    checked = tuple(text(each) for each in value)
    if len(set(checked)) < len(checked):
        raise ModelError(f'"{Counter(checked).most_common(1)[0][0]}" is listed twice.')
    return checked


def table(value: object) -> Mapping[str, Any]:
    if not isinstance(value, Mapping) or not all(isinstance(key, str) for key in value):
        raise ModelError(f"expected a table of names and values, not {value!r}.")
    return value


def positive(option: str, value: object) -> float:
    """Return the value of an option that must be above 0."""
    try:
        checked = number(value)
    except ModelError:
        checked = 0.0
    if checked <= 0:
        raise ModelError(f"{option} must be a number above 0, not {value!r}.")
    return checked


def whole(option: str, value: Any, least: int) -> int:
    """Return the value of an option that must be a whole number."""
    numeric = isinstance(value, Real) and not isinstance(value, bool)
    if not (numeric and least <= value < math.inf and value % 1 == 0):
        raise ModelError(f"{option} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def check_format(version: object, newest: int) -> None:
    if (found := whole("the format", version, least=1)) > newest:
        raise ModelError(f"this is in format {found}, and this peerflow reads up to format {newest}. Upgrade peerflow.")


def matching(name: str, known: Collection[str]) -> str:
    """Return the only one of `known` that is `name` but for letter case, spaces and kind of dash, or else `name`."""

    def folded(text: str) -> str:
        text = unicodedata.normalize("NFC", text)
        return re.sub(r"[\s_]+", " ", re.sub("[\u2010-\u2014\u2212]", "-", text)).strip().casefold()

    near = [] if name in known else [each for each in known if folded(str(each)) == folded(name)]
    return near[0] if len(near) == 1 else name


def choice(noun: str, value: object, choices: Collection[str]) -> str:
    """Return a value that must be one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ModelError(unknown(noun, value, choices))
    return value

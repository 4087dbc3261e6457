"""Checks on the plain values that users give, in a model or as options."""

import math
import re
import secrets
import unicodedata
from collections import Counter
from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

import numpy as np

from peerflow.model.errors import ModelError, unknown

PerGroup = float | tuple[float, ...]
"""One number for every group, or one for each."""
NumpySeed = np.random.Generator | np.random.BitGenerator | np.random.SeedSequence
Seed = int | NumpySeed
_TIME_NAME = re.compile(r"(?i)(t|time|date|(year|quarter|month|week|day)s?)([ _(\[].*)?")
_MOST = {
    "chains": 10_000,
    "threads": 10_000,
    "starts": 100_000,
    "resamples": 1_000_000,
    "samples": 10_000_000,
    "particles": 100_000_000,
    "runs": 1_000_000_000_000,
}
"""For each option that sizes the work, in whichever function takes it."""
LARGEST_WHOLE_FLOAT = 2**53
"""Up to here, a float holds every whole number."""
_SEED_BITS = 31
"""A seed that we choose fits the integers of R and of classic NetCDF."""


def is_list(value: object) -> bool:
    return isinstance(value, list | tuple | range) or (hasattr(value, "__array__") and np.ndim(value) > 0)


def number(value: Any, *, finite: bool = True) -> float:
    if hasattr(value, "__array__") and np.ndim(value) == 0:
        if np.ma.is_masked(value) or np.asarray(value).dtype.kind in "mM":
            what = "a masked value" if np.ma.is_masked(value) else f"the date or duration {np.asarray(value)}"
            raise ModelError(f"expected a number, not {what}.")
        value = np.asarray(value).item()
    if isinstance(value, bool) or not isinstance(value, Real):
        hint = " Write numbers without quotes, and formulas as definitions." if isinstance(value, str) else ""
        if isinstance(value, Mapping) and "attribute" in value:
            hint = ' A node attribute can stand for one of the parameters of a run on a network, by "abm" or "pair".'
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


def labels_of(value: Any) -> list[Any]:
    """Return those along the first axis of a mapping, a Series or a DataArray; or none."""
    if hasattr(value, "dims"):
        along = [coordinate for coordinate in value.coords.values() if coordinate.dims == value.dims[:1]]
        along.sort(key=lambda coordinate: (coordinate.dtype.kind not in "OUT", coordinate.name != value.dims[0]))
        return along[0].values.tolist() if along else []
    return list(value.keys()) if hasattr(value, "keys") else []


def time_dimension(array: Any) -> str:
    """Return the dimension of a DataArray or a Dataset that holds times, or ""."""
    return next((str(name) for name in array.dims if is_time_axis(name, array[name].dtype)), "")


def is_time_axis(name: object, dtype: Any) -> bool:
    is_dated = getattr(dtype, "kind", "") in ("M", "m") or str(dtype).startswith("period")
    return is_dated or bool(_TIME_NAME.fullmatch(str(name)))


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
    checked = tuple(text(name) for name in value)
    if len(set(checked)) < len(checked):
        raise ModelError(f'"{Counter(checked).most_common(1)[0][0]}" is listed twice.')
    return checked


def table(value: Any) -> Mapping[str, Any]:
    """A Series is a table too, and so is a DataFrame, of its columns."""
    if hasattr(value, "iloc") and value.keys().is_unique:
        value = dict(value.items())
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
    """Return the value of an option that must be a whole number. One that sizes the work has a limit too."""
    numeric = isinstance(value, Real) and not isinstance(value, bool)
    if not (numeric and least <= value < math.inf and value % 1 == 0):
        raise ModelError(f"{option} must be a whole number, {least} or more, not {value!r}.")
    if value > (most := _MOST.get(option, math.inf)):
        raise ModelError(f"{option} can be {most:,} at most. More do not fit in memory, or would never finish.")
    return int(value)


def check_format(version: object, newest: int) -> None:
    if (found := whole("the format", version, least=1)) > newest:
        raise ModelError(f"this is in format {found}, and this peerflow reads up to format {newest}. Upgrade peerflow.")


def folded(text: str) -> str:
    """Return text without its differences of letter case, spaces and kind of dash."""
    text = unicodedata.normalize("NFC", text)
    return re.sub(r"[\s_]+", " ", re.sub("[\u2010-\u2014\u2212]", "-", text)).strip().casefold()


def matching(name: str, known: Collection[str]) -> str:
    """Return the only one of `known` that is `name` but for letter case, spaces and kind of dash, or else `name`."""
    near = [] if name in known else [choice for choice in known if folded(str(choice)) == folded(name)]
    return near[0] if len(near) == 1 else name


def choice(noun: str, value: object, choices: Collection[str]) -> str:
    """Return a value that must be one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ModelError(unknown(noun, value, choices))
    return value


def checked_seed(seed: Any) -> int:
    """Return the user's seed, one drawn from their NumPy generator, or a fresh one."""
    if seed is None:
        return secrets.randbits(_SEED_BITS)
    if isinstance(seed, NumpySeed):
        return int(np.random.default_rng(seed).integers(2**_SEED_BITS))
    if isinstance(seed, str) and seed.isdecimal() and int(seed) > LARGEST_WHOLE_FLOAT:  # As a result records it.
        return int(seed)
    return whole("seed", seed, least=0)


def with_seed_drawn(options: dict[str, Any]) -> dict[str, Any]:
    """Replace a NumPy generator by one seed from it, which all parts of the work share and the result records."""
    if isinstance(options.get("seed"), NumpySeed):
        return options | {"seed": checked_seed(options["seed"])}
    return options

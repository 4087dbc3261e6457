"""A table as the terminal and the report show it, and the cells that tables share."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from peerflow.model.errors import ModelError
from peerflow.report.wording import brief, rounded
from peerflow.results.schema import interval_of

if TYPE_CHECKING:
    from xarray import Dataset


INDENT = "\u2003"
_LEAST_EXACT_DIGITS = 3
_MOST_EXACT_DIGITS = 7


class TextTable(NamedTuple):
    header: list[str]
    rows: list[list[str]]
    notes: list[str]
    wordy: bool = False
    """Whether its cells are words, and its notes footnotes."""


def estimate(result: Dataset, name: str, digits: int = 4, missing: str = "not known") -> str:
    """Return a single number of a result, with its interval. One that has none is exact, and gets more digits."""
    middle = float(result[name])
    if math.isnan(middle):
        return missing
    if f"{name}_lower" not in result:
        return rounded(middle, _exact_digits(result))
    limits = [float(result[f"{name}_lower"]), float(result[f"{name}_upper"])]
    lower, upper = (missing if math.isnan(limit) else rounded(limit, digits) for limit in limits)
    return f"{rounded(middle, digits)} ({lower} to {upper})"


def _exact_digits(result: Dataset) -> int:
    """Cutting off an open population costs digits."""
    lost = float(result.get("ever_lost", 0))
    if lost <= 0:
        return _MOST_EXACT_DIGITS
    sound = int(-math.log10(lost) - 1)
    return min(max(sound, _LEAST_EXACT_DIGITS), _MOST_EXACT_DIGITS)


def with_limits(part: Dataset, name: str, least: float = 0, digits: int = 3) -> str:
    """Return a number with its interval if it has one. One smaller than `least` is only error, and is shown as 0."""
    value = float(part[name])
    lower = float(part.get(f"{name}_lower", math.nan))
    if math.isnan(lower) or max(abs(lower), abs(float(part[f"{name}_upper"]))) <= least:
        return "0" if abs(value) <= least else rounded(value, digits)
    return estimate(part, name, digits)


def in_brackets(result: Dataset, name: str) -> str:
    """Return the sentence that says which interval follows an estimate."""
    return f"In brackets are {interval_of(result, f'{name}_lower')}s."


def mean_and_sd(mean: float, sd: float) -> str:
    return f"{rounded(mean, 3)} ± {rounded(sd, 2)}" if sd else rounded(mean, 3)


def at_the_end(result: Dataset) -> str:
    return f"At time {brief(float(result['time'][-1]))}"


def method_notes(result: Dataset) -> list[str]:
    """Say what a result of simulation, or of the master equation, rests on."""
    if "mean_time_lower" in result:
        return [in_brackets(result, "mean_time")]
    if "states" in result:
        return [f"Solved on {int(result['states']):,} states."]
    return []


def of_means(table: Callable[[Dataset], TextTable], summary: Dataset) -> TextTable:
    """Return the table of a result that holds only statistics of its runs."""
    if "mean" not in summary["statistic"]:
        raise ModelError('the table of a summary shows its means, so keep the statistic "mean".')
    means = table(summary.sel(statistic="mean", drop=True))
    return means._replace(notes=[*means.notes, "The values are means over runs."])

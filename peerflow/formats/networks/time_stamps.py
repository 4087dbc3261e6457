"""Lists of contacts with a time in each row, as sensors and message logs give them."""

import re
from collections.abc import Callable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from peerflow.formats.series.time_column import read_times
from peerflow.formats.tables.dates import is_date
from peerflow.formats.tables.delimited import Row
from peerflow.formats.tables.gaps import MISSING
from peerflow.formats.tables.numbers import is_number
from peerflow.model.arrays import Flags, Floats, Ints
from peerflow.model.errors import ModelError, listed

_HEADING = re.compile(r"(?i)(t|ts|(contact|unix)?[ _]?time[ _]?(stamp|step)?|date[ _]?(time)?)(\s*[(\[].*)?")
_UNIX = 1e8
"""No weight is as large as this, and every time in seconds since 1973 is."""
_FEWEST_TIMES = 10
_UNIT = r"(second|minute|hour|day|week|month|quarter|year)s?"
_BOUND = r"(?:start|begin|onset|end|stop|from|to|until|first|last)"
_BOUND_IN_UNIT = re.compile(rf"(?i){_UNIT}[ _.-]?{_BOUND}|{_BOUND}[ _.-]?{_UNIT}")
TIME_WORDS = {
    **dict.fromkeys(MISSING, np.nan),
    **dict.fromkeys(("inf", "+inf", "infinity"), np.inf),
    **dict.fromkeys(("-inf", "-infinity"), -np.inf),
}
"""What may stand for the start or the end of a spell."""


class FirstColumns(NamedTuple):
    """The first three or four of a table without a header."""

    numbers: list[Floats]
    """NaN where a cell holds none."""
    are_dates: list[Flags]
    codes: Callable[[], Ints]
    """Returns a row for each of the first three, in which cells with the same text have the same code."""


def time_column(header: Sequence[str], rows: list[Row]) -> int | None:
    """Return the column that holds the times of contacts, if one does."""
    if header:
        found = [column for column, name in enumerate(header) if _HEADING.fullmatch(name)]
        return found[0] if found and len(header) > 2 else None
    width = min(len(cells) for _, cells in rows)
    if width < 3:
        return None
    columns = [[cells[column] for _, cells in rows] for column in range(min(width, 4))]
    distinct = dict.fromkeys(chain.from_iterable(columns))
    code_of = {cell: code for code, cell in enumerate(distinct)}
    codes = np.array([[code_of[cell] for cell in column] for column in columns])
    numbers = np.array([float(cell) if is_number(cell) else np.nan for cell in distinct])
    are_dates = np.array([*map(is_date, distinct)])
    return time_among(FirstColumns([*numbers[codes]], [*are_dates[codes]], lambda: codes[:3]))


def time_among(columns: FirstColumns) -> int | None:
    """Return the first or the last, if it holds the times of contacts."""
    if columns.are_dates[0].all() or _comes_before_two_people(columns):
        return 0
    last = len(columns.numbers) - 1
    if (columns.are_dates[last] | (columns.numbers[last] >= _UNIX)).all():
        return last
    if not _rises(columns.numbers[last]) or len(np.unique(columns.numbers[last])) < _FEWEST_TIMES:
        return None
    firsts, seconds, _ = columns.codes()
    return last if _has_repeats(firsts, seconds) else None


def _comes_before_two_people(columns: FirstColumns) -> bool:
    """In a list of weighted ties, the first two columns share their labels, and a weight can equal a label."""
    times, *people = columns.numbers[:3]
    is_unix = times.min() >= _UNIX and not (np.array(people) >= _UNIX).any()
    if not (is_unix or _rises(times)) or (people[1] % 1 > 0).any():
        return False
    codes = columns.codes()
    moments, firsts, seconds = codes
    if (firsts == seconds).any() or (moments == moments[0]).all():
        return False
    if is_unix:
        return True
    is_moment, is_first, is_second = (np.bincount(own, minlength=codes.max() + 1) > 0 for own in codes)
    are_apart = (is_moment & (is_first | is_second)).sum() <= is_moment.sum() / 2
    meet_again = _has_repeats(np.minimum(firsts, seconds), np.maximum(firsts, seconds))
    return bool(are_apart and meet_again and ((is_first & is_second).any() or is_second.sum() > 1))


def _has_repeats(firsts: Ints, seconds: Ints) -> bool:
    pairs = np.sort(firsts.astype(np.int64) * (seconds.max() + 1) + seconds)
    return bool((pairs[1:] == pairs[:-1]).any())


def _rises(numbers: Floats) -> bool:
    return not np.isnan(numbers[0]) and bool((numbers[1:] >= numbers[:-1]).all())


def _with_unit_last(name: str) -> str:
    """Return a heading such as "week_start" or "EndWeek" in the form whose unit `read_times` finds."""
    found = _BOUND_IN_UNIT.fullmatch(name)
    return f"at_{found[1] or found[2]}" if found else name


def shared_heading(names: Sequence[str]) -> str:
    """Return the heading that says what the times mean. A word such as "s" or "min" is a unit only if both have it."""
    scales = {name: read_times(_with_unit_last(name), {}).scale for name in names if len(name) > 1}
    stated = [name for name, scale in scales.items() if any(scale)]
    if len({scales[name] for name in stated}) > 1:
        raise ModelError(f"{listed(names)} are in different units. Give both in one.")
    if len(stated) == len(names) or (stated and re.search(r"[\s_(\[]", stated[0])):
        return _with_unit_last(stated[0])
    return "date" if "date" in names[0].lower() else "time"

"""Lists of contacts with a time in each row, as sensors and message logs give them."""

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from peerflow.formats.tables.dates import is_date
from peerflow.formats.tables.delimited import Row
from peerflow.formats.tables.numbers import is_number
from peerflow.model.arrays import Floats, Ints

_HEADING = re.compile(r"(?i)(t|ts|(contact|unix)?[ _]?time[ _]?(stamp|step)?|date[ _]?(time)?)(\s*[(\[].*)?")
_UNIX = 1e8
"""No weight is as large as this, and every time in seconds since 1973 is."""
_FEWEST_TIMES = 10


def time_column(header: Sequence[str], rows: list[Row]) -> int | None:
    """Return the column that holds the times of contacts, if one does."""
    if header:
        found = [column for column, name in enumerate(header) if _HEADING.fullmatch(name)]
        return found[0] if found and len(header) > 2 else None
    width = min(len(cells) for _, cells in rows)
    if width < 3:
        return None
    columns = [[cells[column] for _, cells in rows] for column in range(min(width, 4))]
    if all(map(is_date, columns[0])) or _comes_before_two_people(*columns[:3]):
        return 0
    last = len(columns) - 1
    if all(is_date(cell) or (is_number(cell) and float(cell) >= _UNIX) for cell in columns[last]):
        return last
    repeats = len({*zip(columns[0], columns[1], strict=True)}) < len(rows)
    return last if repeats and _rises(columns[last]) and len({*columns[last]}) >= _FEWEST_TIMES else None


def could_be_times(numbered: Ints | None, last: Floats) -> bool:
    """Tell whether `time_column` might find one among three columns. The first two are `numbered`, unless of names."""
    if last.min() >= _UNIX or ((np.diff(last) >= 0).all() and len(np.unique(last)) >= _FEWEST_TIMES):
        return True
    if numbered is None or (last % 1).any():
        return False
    first, second = numbered.T
    return first.min() >= _UNIX or bool((np.diff(first) >= 0).all() and np.isin(np.unique(first), second).mean() <= 0.5)


def _comes_before_two_people(times: list[str], firsts: list[str], seconds: list[str]) -> bool:
    """In a list of weighted ties, the first two columns share their labels, and a weight can equal a label."""
    if not all(map(is_number, times)) or any(map(str.__eq__, firsts, seconds)):
        return False
    if any(is_number(cell) and float(cell) % 1 for cell in seconds) or len({*times}) < 2:
        return False
    people = {*firsts, *seconds}
    moments = {*times}
    meet_again = len({*map(frozenset, zip(firsts, seconds, strict=True))}) < len(times)
    are_apart = len(moments & people) <= len(moments) / 2
    is_unix = (
        min(map(float, moments)) >= _UNIX > max((float(person) for person in people if is_number(person)), default=0)
    )
    return is_unix or (
        are_apart and _rises(times) and meet_again and bool({*firsts} & {*seconds} or len({*seconds}) > 1)
    )


def _rises(cells: list[str]) -> bool:
    return all(map(is_number, cells)) and all(first <= second for first, second in pairwise(map(float, cells)))

"""The times of waves, from the headings or the keys that name them."""

import re
from collections.abc import Collection, Sequence

from peerflow.formats.series.time_column import TableTimes, read_times
from peerflow.formats.tables.dates import is_date
from peerflow.formats.tables.numbers import is_number
from peerflow.model.time import calendar

_FORMS = [
    re.compile(r"()(.*)()"),
    re.compile(r"(\D*?)[ _.]*(\d{4}[-/.]\d\d?[-/.]\d\d?|\d{4}-\d\d)()"),
    re.compile(r"(\D*)(\d+(?:\.\d+)?)(\D*)"),
    re.compile(r"(.*?)(\d+)(\D*)"),
]
"""Each has the words before a time, the time, and the words after it."""
_BASELINE = re.compile(r"(?i)(.*[ _.])?base(line)?")


def times_of_waves(names: Sequence[str], place: str) -> TableTimes | None:
    """Read names such as 2018, 2021-03-01, smoke1 or month12. Return None unless they differ only in their times."""
    timed = [name for name in names if not _BASELINE.fullmatch(name)]
    for form in _FORMS:
        parts = [found for name in timed if (found := form.fullmatch(name))]
        are_times = len(parts) == len(timed) and all(is_number(part[2]) or is_date(part[2]) for part in parts)
        words = {(part[1].casefold(), part[3].casefold().removesuffix("s")) for part in parts}
        if are_times and len(words) == 1:
            cells = {part[2]: place for part in parts}
            read = read_times(_unit_among(*words.pop(), cells), cells)
            if len(timed) < len(names) and (read.scale.since or not read.scale.unit):
                return None  # A baseline is 0 only on a scale of time since then.
            times = dict.fromkeys(names, 0.0) | {part[0]: read.of_cell[part[2]] for part in parts}
            return read._replace(of_cell=times)
    return None


def _unit_among(before: str, after: str, times: Collection[str]) -> str:
    """Return the unit that stands beside a time, or "". A single letter is none: w1 is a wave, not a week.

    But m beside whole quarters of a year, as in m6 and smoke_12m, is the month.
    """
    beside = [*re.findall(r"[a-z]+", after)[:1], *re.findall(r"[a-z]+", before)[-1:]]
    if "m" in beside and all(time.isdecimal() and int(time) % 3 == 0 for time in times):
        return "month"
    return next((calendar.unit_in(word) for word in beside if len(word) > 1 and calendar.unit_in(word)), "")

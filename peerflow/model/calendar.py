"""Units of time, and dates as times."""

import calendar
import re
from collections.abc import Collection
from datetime import datetime, timedelta
from typing import NamedTuple

from peerflow.model.errors import ModelError

_DAYS_IN = {
    "second": 1 / 86_400,
    "minute": 1 / 1_440,
    "hour": 1 / 24,
    "day": 1.0,
    "week": 7.0,
    "month": 365.25 / 12,
    "quarter": 365.25 / 4,
    "year": 365.25,
}
_SHORT = {
    **dict.fromkeys(("s", "sec"), "second"),
    "min": "minute",
    **dict.fromkeys(("h", "hr"), "hour"),
    "d": "day",
    **dict.fromkeys(("w", "wk"), "week"),
    **dict.fromkeys(("mo", "mth"), "month"),
    **dict.fromkeys(("y", "yr"), "year"),
}
_MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}
_SINCE = re.compile(r"(?i)\s+(?:since|from|after)\s+(.*)")


class TimeScale(NamedTuple):
    """What the numbers that stand for some times mean."""

    unit: str = ""
    """One that `unit_in` returns, or "" for the model's own."""
    since: datetime | None = None
    """The date of 0, if the times are dates."""


DATES = TimeScale("day", datetime(1970, 1, 1))


def days_of(moment: datetime) -> float:
    """Return a date as a number on the scale `DATES`."""
    return (moment - datetime(1970, 1, 1)) / timedelta(1)


def unit_in(text: str) -> str:
    """Return the unit that words such as "Weeks" or "years since 2013" name, or "" if it is none that is known."""
    word = _SINCE.sub("", text).strip(" .()[]").lower()
    word = word.removesuffix("s") or word
    return word if word in _DAYS_IN else _SHORT.get(word, "")


def start_in(text: str) -> datetime | None:
    """Return the date in a unit such as "years since 2013" or "days since 2020-03-01", if it has one."""
    found = _SINCE.search(text)
    try:
        return moment_in(found[1]) if found and unit_in(text) else None
    except ModelError:  # Such as "weeks since the first case".
        return None


def moment_in(text: str) -> datetime:
    """Return a date that is written like 2020-03-31, 2020-03 or 2020."""
    whole = text.strip() + "-01" * (3 - len(text.split("-")))
    try:
        return datetime.fromisoformat(whole).replace(tzinfo=None)
    except ValueError:
        raise ModelError(f'"{text}" is not a date. Write it like 2020-03-31.') from None


def text_of(moment: datetime) -> str:
    return moment.isoformat(" ").removesuffix(" 00:00:00")


def ratio(unit: str, other: str) -> float:
    """Return how many of the other unit make one of the first."""
    if unit in _MONTHS_IN and other in _MONTHS_IN:
        return _MONTHS_IN[unit] / _MONTHS_IN[other]
    return _DAYS_IN[unit] / _DAYS_IN[other]


def is_monthly(moments: Collection[datetime]) -> bool:
    """Tell whether each is the first of a month. All months then have one length."""
    return all(moment == datetime(moment.year, moment.month, 1) for moment in moments)


def year_of(moment: datetime, monthly: bool) -> float:
    days = (moment - datetime(moment.year, 1, 1)) / timedelta(365 + calendar.isleap(moment.year))
    return moment.year + ((moment.month - 1) / 12 if monthly else days)


def moment_of_year(year: float) -> datetime:
    """Return the date that a number such as 2020.5 stands for."""
    months = round(12 * year)
    if abs(12 * year - months) < 1e-6:
        return datetime(months // 12, months % 12 + 1, 1)
    seconds = year % 1 * (365 + calendar.isleap(int(year))) * 86_400
    return datetime(int(year), 1, 1) + timedelta(seconds=round(seconds))


def time_between(first: datetime, last: datetime, unit: str, monthly: bool | None = None) -> float:
    monthly = is_monthly([first, last]) if monthly is None else monthly
    if monthly and unit in _MONTHS_IN:
        return (12 * (last.year - first.year) + last.month - first.month) / _MONTHS_IN[unit]
    if unit == "year":
        return year_of(last, False) - year_of(first, False)
    return (last - first) / timedelta(_DAYS_IN[unit])


def unit_for_dates(text: str) -> str:
    """Return the unit in which to count dates, given the model's. Without one, that is years."""
    if unit := unit_in(text or "year"):
        return unit
    raise ModelError(
        f'this is a date, and the model\'s unit of time is "{text}". Give times as numbers, or set t under [units] to '
        "days, weeks, months or years."
    )


def later(moment: datetime, time: float, unit: str) -> datetime:
    if time and unit in _MONTHS_IN:
        return moment_of_year(year_of(moment, is_monthly([moment])) + time * ratio(unit, "year"))
    return moment + timedelta(time * _DAYS_IN[unit])

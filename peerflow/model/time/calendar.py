"""Units of time, and the one calendar on which a study's dates and table times become model times."""

import calendar
import re
from collections.abc import Collection
from datetime import date, datetime, timedelta
from typing import Any, NamedTuple

import numpy as np

from peerflow.model.arrays import Floats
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
_WHOLE_DATE = re.compile(r"\s*\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d)?)?\s*")
YEARS = (1000, 3000)
"""A number between these may be a calendar year."""
_NEAR = 200
"""How many years a bare year may lie from the origin."""
_DENOMINATORS = (65_520, 365, 366, 1e8)
"""Those of the times that people write: halves to sixteenths, months, weeks, days and decimals."""
_ROUNDING = 1e-12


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


def date_in(value: Any) -> datetime | None:
    """Return the date in an object of Python, NumPy or pandas, or in text such as "2020-03-31"; or None."""
    if isinstance(value, str):
        return moment_in(value) if _WHOLE_DATE.fullmatch(value) else None
    if getattr(getattr(value, "dtype", None), "kind", "") == "M" and not np.ndim(value):
        return moment_in(str(np.asarray(value).astype("datetime64[s]")))
    if isinstance(value, date) and value != value:  # The NaT of pandas.
        raise ModelError("a date is missing.")
    value = getattr(value, "start_time", value)  # That of a period of pandas.
    return moment_in(value.isoformat()) if isinstance(value, date) else None


def is_year(number: float) -> bool:
    return YEARS[0] <= number < YEARS[1]


def moment_of_year(year: float) -> datetime:
    """Return the date that a number such as 2020.5 stands for. Whole twelfths are the firsts of months."""
    return later(datetime(int(year), 1, 1), year % 1, "year", are_whole_months([year], "year"))


def are_whole_months(times: Collection[float], unit: str) -> bool:
    months = np.fromiter(times, float) * _MONTHS_IN.get(unit, 0)
    return bool((abs(months - np.rint(months)) < 1e-6).all())


def time_between(first: datetime, last: datetime, unit: str, monthly: bool) -> float:
    """With `monthly`, all months have one length. Without it, all days of a year have."""
    if monthly and unit in _MONTHS_IN:
        months = 12 * (last.year - first.year) + last.month - first.month
        return (months + _share_of_month(last) - _share_of_month(first)) / _MONTHS_IN[unit]
    if unit == "year":
        return last.year - first.year + (_share_of_year(last) - _share_of_year(first))
    return (last - first) / timedelta(_DAYS_IN[unit])


def later(moment: datetime, time: float, unit: str, monthly: bool) -> datetime:
    """The inverse of `time_between`, to the nearest millisecond. Beyond the years 1 to 9999 it raises `ModelError`."""
    try:
        if monthly and unit in _MONTHS_IN:
            whole, share = divmod(moment.month - 1 + _share_of_month(moment) + time * _MONTHS_IN[unit], 1)
            years, month = divmod(int(whole), 12)
            first = datetime(moment.year + years, month + 1, 1)
            return _after_days(first, share * calendar.monthrange(first.year, first.month)[1])
        if unit == "year":
            whole, share = divmod(_share_of_year(moment) + time, 1)
            first = datetime(moment.year + int(whole), 1, 1)
            return _after_days(first, share * (365 + calendar.isleap(first.year)))
        return _after_days(moment, time * _DAYS_IN[unit])
    except (ValueError, OverflowError):
        raise ModelError(f"{time:g} {unit}s from {text_of(moment)} is not a date.") from None


def _after_days(moment: datetime, days: float) -> datetime:
    seconds = days * 86_400
    is_whole = abs(seconds - round(seconds)) < 1e-2
    return moment + timedelta(seconds=round(seconds, 0 if is_whole else 3))


def _share_of_month(moment: datetime) -> float:
    days = calendar.monthrange(moment.year, moment.month)[1]
    return (moment - datetime(moment.year, moment.month, 1)) / timedelta(days)


def _share_of_year(moment: datetime) -> float:
    return (moment - datetime(moment.year, 1, 1)) / timedelta(365 + calendar.isleap(moment.year))


def unit_for_dates(text: str) -> str:
    """Return the unit in which to count dates, given the model's. Without one, that is years."""
    if unit := unit_in(text or "year"):
        return unit
    raise ModelError(
        f'this is a date, and the model\'s unit of time is "{text}". Give times as numbers, or set t under [units] to '
        "days, weeks, months or years."
    )


def without_rounding(times: Floats, size: float = 0.0) -> Floats:
    """Undo the rounding of a sum with a number of some `size`, so that 2020.3 - 2020 is 0.3 again."""
    times = np.asarray(times, float)
    found = times
    with np.errstate(invalid="ignore", over="ignore"):  # Some are not finite.
        error = 2 * np.spacing(abs(times) + abs(size))
        for denominator in reversed(_DENOMINATORS):
            simple = np.rint(times * denominator) / denominator
            found = np.where((abs(simple - times) <= error) & ((simple != 0) | (size != 0)), simple + 0.0, found)
    return found


class Calendar(NamedTuple):
    """A study's origin, and how its times are counted.

    *Model time* is 0 at the origin. *Table time* is what a table of data shows, in the model's unit: with a table of
    years, it is the calendar year.
    """

    unit: str = ""
    """The model's unit of time, as the model writes it."""
    origin: float = 0.0
    """The table time of model time 0."""
    reference: datetime | None = None
    """A date whose model time is known, if there is any."""
    reference_time: float = 0.0
    monthly: bool | None = None
    """Whether all months have one length. None until some date makes that matter."""

    @classmethod
    def starting(cls, unit: str, start: datetime) -> "Calendar":
        """Return the one whose model time 0 is a date."""
        new_year = datetime(start.year, 1, 1)
        monthly = None if is_monthly([start]) else False
        if unit_for_dates(unit) != "year":
            return cls(unit, 0.0, start, 0.0, monthly)
        monthly = None if start == new_year else monthly
        return cls(unit, start.year + time_between(new_year, start, "year", monthly is None), start, 0.0, monthly)

    @classmethod
    def of_years(cls, unit: str, origin: float) -> "Calendar":
        """Return the one whose table times are calendar years."""
        year = int(origin) if is_year(origin) else 2000
        return cls(unit, origin, datetime(year, 1, 1), float(without_rounding(np.array(year - origin), origin)))

    @property
    def is_dated(self) -> bool:
        return self.reference is not None

    @property
    def counts_years(self) -> bool:
        """Whether its table times are calendar years."""
        if self.reference is None or unit_for_dates(self.unit) != "year":
            return False
        return -1e-9 < self.origin + self.reference_time - self.reference.year < 1

    @property
    def start(self) -> datetime | None:
        """The date of model time 0. Where model time is the calendar year itself, there is none."""
        if self.reference is None or self.reference_time == 0:
            return self.reference
        if self.counts_years:
            return moment_of_year(self.origin) if is_year(self.origin) else None
        return later(self.reference, -self.reference_time, unit_for_dates(self.unit), bool(self.monthly))

    @property
    def year(self) -> float:
        """The calendar year of model time 0, for a dated model that counts years."""
        assert self.reference is not None
        return self.reference.year - float(self.of_dates([datetime(self.reference.year, 1, 1)])[0])

    @property
    def century(self) -> float:
        """In model time. It stands in for the length of a run that has no end."""
        return 100 * ratio("year", unit_in(self.unit) or "year")

    @property
    def dated_unit(self) -> str:
        """The model's unit of time, with the date from which it counts."""
        start = self.start
        if start == start_in(self.unit):
            return self.unit
        unit = unit_for_dates(self.unit)
        return f"{unit}s since {text_of(start).removesuffix('-01-01')}" if start else f"{unit}s"

    def settled_by(self, moments: Collection[datetime]) -> "Calendar":
        """Let some dates decide the length of months, unless earlier ones have."""
        if self.monthly is not None or self.reference is None:
            return self
        unit = unit_for_dates(self.unit)
        if all(self._time_of(moment, unit, True) == self._time_of(moment, unit, False) for moment in moments):
            return self
        settled = self._replace(monthly=is_monthly(moments))
        if not self.counts_years or self.reference_time:
            return settled
        new_year = datetime(self.reference.year, 1, 1)
        return settled._replace(
            origin=new_year.year + time_between(new_year, self.reference, unit, is_monthly(moments))
        )

    def of_dates(self, moments: Collection[datetime]) -> Floats:
        """Return their model times."""
        unit = unit_for_dates(self.unit)
        monthly = is_monthly(moments) if self.monthly is None else self.monthly
        times = np.array([self._time_of(moment, unit, monthly) for moment in moments])
        return without_rounding(times, self.reference_time + 1)

    def _time_of(self, moment: datetime, unit: str, monthly: bool) -> float:
        if self.reference is None:
            raise ModelError(f"{text_of(moment)} is a date, and nothing says when the model starts. Give origin.")
        return self.reference_time + time_between(self.reference, moment, unit, monthly)

    def of_table(self, times: Floats) -> Floats:
        """Return the model times of some table times."""
        return without_rounding(times - self.origin, self.origin)

    def in_table(self, times: Floats) -> Floats:
        """Return the table times of some model times."""
        return without_rounding(times + self.origin) if self.origin else times

    def of_bare(self, numbers: Floats, end: float) -> Floats:
        """Return the model times of one input's bare numbers, for a run that lasts until `end`.

        They are model times, unless those past the end reach into the run as calendar years, or as table times.
        """
        is_late = np.isfinite(numbers) & (numbers > end * (1 + _ROUNDING))
        late = numbers[is_late]
        for times in self._other_readings(late) if len(late) else ():
            found = numbers.copy()
            found[is_late] = times
            keeps_order = times.min() > numbers[np.isfinite(numbers) & ~is_late].max(initial=-np.inf)
            reaches_run = times.min() <= end * (1 + _ROUNDING) and times.max() >= 0
            if keeps_order and reaches_run:
                return found
        return numbers

    def _other_readings(self, numbers: Floats) -> list[Floats]:
        readings = []
        if self.reference and (abs(numbers - self.reference.year) < _NEAR).all():
            readings.append(self._of_years(numbers))
        if self.origin >= YEARS[0] and not self.counts_years and (numbers > self.origin / 2).all():
            readings.append(self.of_table(numbers))
        return readings

    def _of_years(self, years: Floats) -> Floats:
        """Return the model times of some calendar years."""
        assert self.reference is not None
        if unit_for_dates(self.unit) != "year":
            return self.of_dates([moment_of_year(year) for year in years.tolist()])
        return without_rounding(years - self.year, self.year)

    def snapped(self, times: Floats, targets: Floats) -> Floats:
        """Move each time that differs only by rounding from one of the rising `targets` onto it."""
        if not len(targets):
            return times
        after = np.searchsorted(targets, times).clip(max=len(targets) - 1)
        for nearest in (targets[after], targets[(after - 1).clip(0)]):
            times = np.where(abs(nearest - times) <= _ROUNDING * (abs(self.origin) + abs(nearest)), nearest, times)
        return times


def moments_on(scale: TimeScale, numbers: Collection[float]) -> list[datetime]:
    """Return the dates that some numbers stand for, on a scale that has a date for 0."""
    assert scale.since is not None
    monthly = is_monthly([scale.since]) and are_whole_months(numbers, scale.unit)
    return [later(scale.since, number, scale.unit, monthly) for number in numbers]

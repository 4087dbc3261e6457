"""Dates in cells, as times."""

import calendar
import re
from collections.abc import Mapping
from datetime import datetime, timedelta

from peerflow.model.errors import ModelError

_MONTHS = "january february march april may june july august september october november december"
_CLOCK = r"(?:[T ](?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:\.0+)?)?(?:Z|\+00:?00)?)?"
_FORMS = [
    re.compile(form + _CLOCK, re.IGNORECASE | re.ASCII)
    for form in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        r"(?P<year>\d{4})(?:-|-?M)(?P<month>\d\d)",
        r"(?P<month>\d\d?)/(?P<year>\d{4})",
        r"(?P<year>\d{4})[- ]?Q(?P<quarter>[1-4])",
        r"Q(?P<quarter>[1-4])[- ](?P<year>\d{4})",
        r"(?P<day>\d\d?)\.(?P<month>\d\d?)\.(?P<year>\d{4})",
        r"(?P<first>\d\d?)[-/](?P<next>\d\d?)[-/](?P<year>\d{4})",
        r"(?:(?P<day>\d\d?)[- ])?(?P<name>[a-z]{3,9})\.?[- ](?P<year>\d{4})",
        r"(?P<name>[a-z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})",
    )
]
_DAYS_IN = {"day": 1, "week": 7, "month": 365.25 / 12}


def is_date(cell: str) -> bool:
    return bool(_parts(cell))


def times_of(dates: Mapping[str, str], unit: str) -> tuple[dict[str, float], str]:
    """Return each date as a time, and words that say what it counts. `dates` gives where each stands, for a message.

    `unit` is the model's. Years are those of the calendar, and other units count from the first date. If every date is
    the first of a month, all months have one length.
    """
    found = re.fullmatch(r"\W*(day|week|month|year)s?\W*", unit.lower() or "year")
    if not found:
        raise ModelError(
            f'{next(iter(dates.values()))}: this is a date, and the model\'s unit of time is "{unit}". Give times as '
            "numbers, or set t under [units] to days, weeks, months or years."
        )
    moments = _moments(dates)
    first = min(moments.values())
    monthly = all(each == datetime(each.year, each.month, 1) for each in moments.values())

    def time_of(moment: datetime) -> float:
        if found[1] == "year":
            days = (moment - datetime(moment.year, 1, 1)) / timedelta(365 + calendar.isleap(moment.year))
            return moment.year + ((moment.month - 1) / 12 if monthly else days)
        if found[1] == "month" and monthly:
            return 12.0 * (moment.year - first.year) + moment.month - first.month
        return (moment - first) / timedelta(_DAYS_IN[found[1]])

    counted = "years" if found[1] == "year" else f"{found[1]}s from {first.date()}"
    return {cell: time_of(moment) for cell, moment in moments.items()}, counted


def _parts(cell: str) -> dict[str, int]:
    found = next(filter(None, (form.fullmatch(cell) for form in _FORMS)), None)
    texts = {name: text for name, text in found.groupdict().items() if text} if found else {}
    if name := texts.pop("name", "").lower():
        months = [number for number, each in enumerate(_MONTHS.split(), start=1) if each.startswith(name)]
        texts = texts | {"month": str(months[0])} if months else {}
    if "quarter" in texts:
        texts["month"] = str(3 * int(texts.pop("quarter")) - 2)
    return {name: int(text) for name, text in texts.items()}


def _moments(dates: Mapping[str, str]) -> dict[str, datetime]:
    """A number above 12 shows whether the day or the month comes first."""
    parts, moments = {cell: _parts(cell) for cell in dates}, {}
    day_first, month_first = (any(each.get(key, 0) > 12 for each in parts.values()) for key in ("first", "next"))
    for cell, own in parts.items():
        if not own:
            raise ModelError(f'{dates[cell]}: "{cell}" is not a date, as other times are. Write it like 2020-03-31.')
        if "first" in own:
            pair = own.pop("first"), own.pop("next")
            if day_first == month_first and pair[0] != pair[1]:
                raise ModelError(
                    f'{dates[cell]}: the table does not show whether "{cell}" has the day or the month first. Write '
                    "dates like 2020-03-31."
                )
            own["day"], own["month"] = pair if day_first else pair[::-1]
        # 2010-11, 2011-12 may be school years.
        if all(re.fullmatch(r"\d{4}-\d\d", each) and (int(each[:4]) + 1) % 100 == int(each[5:]) for each in dates):
            raise ModelError(f'{dates[cell]}: "{cell}" may be a month, or two years. Write a number or a whole date.')
        try:
            moments[cell] = datetime(**{"day": 1} | own)  # type: ignore[arg-type]
        except ValueError as error:
            raise ModelError(f'{dates[cell]}: "{cell}" is not a date: {error}.') from None
    return moments

"""Dates in cells, however they are written."""

import re
from collections.abc import Iterable, Mapping
from datetime import datetime, timedelta

from peerflow.model.errors import ModelError

AS_UNIX_TIMES = "The times are read as Unix times: seconds from 1970."

_MONTHS = "january february march april may june july august september october november december"
_CLOCK = r"(?:[T ](?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:\.(?P<fraction>\d+))?)?(?:Z|\+00:?00)?)?"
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
        r"(?:(?P<day>\d\d?)[- ])?(?P<name>[a-z]{3,9})\.?,?[- ](?P<year>\d{4})",
        r"(?P<year>\d{4})[- ](?P<name>[a-z]{3,9})",
        r"(?P<year>\d{4})/(?P<month>\d\d)",
        r"(?P<name>[a-z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})",
    )
]
_WEEK = re.compile(r"(?i)(\d{4})[- ]?W(\d\d?)")
_YEAR_AND_NUMBER = re.compile(r"(\d{4})(?:[-/_ ](\d\d?)|(\d\d))")
_WEDNESDAY = 3
_SPREADSHEET_ZERO = datetime(1899, 12, 30)
_SERIAL_DAYS = (15_000, 80_000)
_UNIX_SECONDS = (1e8, 5e9)
_COMPACT_YEARS = (1800, 2200)


def is_date(cell: str) -> bool:
    is_decimal = cell.replace(".", "", 1).isdigit()
    return not is_decimal and bool(_parts(cell))


def as_week(cell: str) -> str:
    """Return a cell that is known to name a week, such as "2021-01" or "202101", as "2021-W01"; or else as it is."""
    found = _YEAR_AND_NUMBER.fullmatch(cell)
    return f"{found[1]}-W{found[2] or found[3]}" if found else cell


def date_from_parts(cells: Mapping[str, str]) -> str:
    """Return the date that a row gives as its "year", and its "quarter", "month" or "week", and perhaps its "day"."""
    year = cells["year"].removesuffix(".0")
    month = cells.get("month", "").removesuffix(".0")
    if is_date(month):  # Such as "Jan 2020".
        return month
    numbers = {name: re.sub(r"(?i)^(q|w|m|week|quarter)\s*|\.0$", "", cell) for name, cell in cells.items()}
    if is_date(week := as_week(numbers.get("week", ""))) and "day" not in cells:
        text = week
    elif month and not numbers["month"].isdigit():
        text = f"{numbers.get('day', 1)} {month} {year}"
    elif "week" in cells and "day" not in cells:
        text = f"{year}-W{numbers['week']}"
    elif month:
        text = f"{year}-{numbers['month']}-{numbers.get('day', 1)}"
    else:
        text = f"{year} Q{numbers.get('quarter', '')}"
    if not is_date(text):
        raise ModelError(f"{', '.join(f'{name} {cell}' for name, cell in cells.items())} is not a date.")
    return text


def dates_for_numbers(
    heading: str, unit: str, numbers: Mapping[str, float], by_mmwr: bool = False
) -> tuple[dict[str, datetime], str]:
    """Return the dates that numbers such as 20210731 stand for, and a note; or none. `unit` is that of the heading."""
    least = min(numbers.values())
    most = max(numbers.values())
    if "date" in heading and _SERIAL_DAYS[0] <= least <= most < _SERIAL_DAYS[1]:
        moments = {cell: _SPREADSHEET_ZERO + timedelta(number) for cell, number in numbers.items()}
        return moments, "The dates are numbers, and are read as a spreadsheet's: days from the end of 1899."
    if not unit and _UNIX_SECONDS[0] <= least <= most < _UNIX_SECONDS[1]:
        moments = {cell: datetime(1970, 1, 1) + timedelta(seconds=number) for cell, number in numbers.items()}
        return moments, AS_UNIX_TIMES
    forms = {8: ("year, month and day", "{}-{}-{}")}
    if unit == "week":
        forms[6] = "year and week", "{}-W{}"
    elif unit in ("", "month"):
        forms[6] = "year and month", "{}-{}-01"
    elif unit == "quarter":
        forms[5] = "year and quarter", "{} Q{}"
    digits = {cell: f"{number:.0f}" for cell, number in numbers.items() if number % 1 == 0}
    lengths = {len(text) for text in digits.values()}
    if len(digits) < len(numbers) or len(lengths) > 1 or not lengths <= forms.keys():
        return {}, ""
    if not all(_COMPACT_YEARS[0] <= int(text[:4]) < _COMPACT_YEARS[1] for text in digits.values()):
        return {}, ""
    meaning, form = forms[lengths.pop()]
    texts = {cell: form.format(text[:4], text[4:6], text[6:]) for cell, text in digits.items()}
    try:
        moments = moments_of({text: f"{cell}, read as {meaning}" for cell, text in texts.items()}, by_mmwr)
    except ModelError:
        if unit or "date" in heading:
            raise
        return {}, ""
    return {cell: moments[text] for cell, text in texts.items()}, f"Times such as {least:.0f} are read as {meaning}."


def _parts(cell: str) -> dict[str, int]:
    if week := _WEEK.fullmatch(cell):
        return {"year": int(week[1]), "week": int(week[2])}
    found = next(filter(None, (form.fullmatch(cell) for form in _FORMS)), None)
    texts = {name: text for name, text in found.groupdict().items() if text} if found else {}
    if name := texts.pop("name", "").lower():
        months = [number for number, month in enumerate(_MONTHS.split(), start=1) if month.startswith(name)]
        texts = texts | {"month": str(months[0])} if months else {}
    if "fraction" in texts:
        texts["microsecond"] = texts.pop("fraction").ljust(6, "0")[:6]
    if "quarter" in texts:
        texts["month"] = str(3 * int(texts.pop("quarter")) - 2)
    return {name: int(text) for name, text in texts.items()}


def _mmwr_week(year: int, week: int) -> datetime:
    """Return the Sunday on which one of CDC's weeks begins. The first is the one that holds 4 January."""
    fourth = datetime(year, 1, 4)
    sunday = fourth + timedelta(7 * (week - 1) - fourth.isoweekday() % 7)
    if (sunday + timedelta(3)).year != year:
        raise ValueError(f"{year} has no week {week}")
    return sunday


def has_mmwr_week(cells: Iterable[str]) -> bool:
    """Tell whether any is week 53 of a year to which CDC gives 53 weeks, and ISO 52."""
    years = [int(found[1]) for cell in cells if (found := _WEEK.fullmatch(cell)) and found[2] == "53"]
    return any(year and datetime(year, 12, 31).isoweekday() == _WEDNESDAY for year in years)


def moments_of(dates: Mapping[str, str], by_mmwr: bool = False) -> dict[str, datetime]:
    """`dates` gives each one's place. A number above 12 shows whether the day or the month comes first.

    Weeks are ISO's, unless they are `by_mmwr` or only CDC's calendar has them all.
    """
    by_mmwr = by_mmwr or has_mmwr_week(dates)
    parts = {cell: _parts(cell) for cell in dates}
    moments = {}
    day_first, month_first = (any(part.get(key, 0) > 12 for part in parts.values()) for key in ("first", "next"))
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
        if all(
            re.fullmatch(r"\d{4}[-/]\d\d", date_text) and (int(date_text[:4]) + 1) % 100 == int(date_text[5:])
            for date_text in dates
        ):
            raise ModelError(f'{dates[cell]}: "{cell}" may be a month, or two years. Write a number or a whole date.')
        try:
            if "week" in own and by_mmwr:
                moments[cell] = _mmwr_week(own["year"], own["week"])
            elif "week" in own:
                moments[cell] = datetime.fromisocalendar(own["year"], own["week"], 1)
            else:
                moments[cell] = datetime(**{"day": 1} | own)  # type: ignore[arg-type]
        except (ValueError, OverflowError) as error:
            raise ModelError(f'{dates[cell]}: "{cell}" is not a date: {error}.') from None
    return moments

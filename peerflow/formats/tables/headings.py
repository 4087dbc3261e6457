"""What the heading of a column says about time."""

import re

from peerflow.formats.series.periods import length_in, without_length
from peerflow.model.time import calendar

DATE_PARTS = ("year", "quarter", "month", "week", "day")
TIME_HEADINGS = (
    *("t", "date", "time_period", "ref_date", "year_month", "hour", "hours"),
    *DATE_PARTS,
    *(f"{part}s" for part in DATE_PARTS),
)
"""Those that hold the time, unless a column is called "time" or "t_start"."""
_PART = re.compile(
    r"(?:(?:current|calendar|report(?:ing)?|surveillance|survey|data|death|iso|mmwr|cdc|epi(?:demiologic(?:al)?)?)"
    r"[_.]?)*(year|yr|quarter|qtr|month|week|wk|day)(?:[_.]?(?:number|num|no\.?|code|of_(?:year|death|report)))?"
)
_YEAR_AND_WEEK = re.compile(r"(?:(?:iso|mmwr|cdc|epi)[_.]?)?(?:year|yr)[_./]?(?:week|wk)(?:_iso)?")
_MMWR = re.compile(r"(?i)mmwr|(?<![a-z])(cdc|epi(?!sod))")
_COUNTED_TIME = re.compile(r"([^\W\d_]{2,})[ _.]*(\d+(?:\.\d+)?)")


def plain_heading(heading: str) -> str:
    """Return a heading in lower case and without its unit. T is often a compartment."""
    if found := re.fullmatch(r"(?i)(time|t)(?:[\s_]+in)?[\s_/,]+(\w+)", heading):
        heading = found[1] if calendar.unit_in(found[2]) else heading
    heading = heading if heading == "T" else re.sub(r"\s*[(\[].*|\s+since\s.*", "", heading).casefold()
    return re.sub(r"[\s-]+", "_", heading)


def names_time(heading: str) -> bool:
    is_usual = plain_heading(heading) in ("time", "t_start", *TIME_HEADINGS)
    return is_usual or names_period_end(heading) or bool(date_part_in(heading))


def names_period_end(heading: str) -> bool:
    """Tell whether a heading such as "Week Ending Date" stands above times, and not above counts."""
    return bool(length_in(heading)) and not re.sub(r"(?i)mmwr|date|period|[\W_]", "", without_length(heading))


def date_part_in(heading: str) -> str:
    """Return the part of a date that a heading such as "MMWR Week" names, or ""."""
    plain = plain_heading(heading)
    if _YEAR_AND_WEEK.fullmatch(plain):
        return "week"
    found = _PART.fullmatch(plain)
    return calendar.unit_in(found[1].replace("qtr", "quarter")) if found else ""


def names_mmwr(heading: str) -> bool:
    """Tell whether a heading says that weeks are CDC's, which begin on Sunday."""
    return bool(_MMWR.search(heading)) and "iso" not in heading.lower()


def counted_time(text: str) -> tuple[str, float] | None:
    """Return the unit and the number in words such as "week 3"."""
    found = _COUNTED_TIME.fullmatch(text)
    unit = calendar.unit_in(found[1]) if found else ""
    return (unit, float(found[2])) if found and unit else None

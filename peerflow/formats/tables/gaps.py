"""Cells that hold no value: left empty, or held back by whoever published the table."""

import re

MISSING = ("", "na", "n/a", "nan", "null", ".", "..", "#n/a")
"""How programs write a cell that has no value, in lower case."""
_NAMES = ("Na", "Nan", "Null")
_SUPPRESSED = re.compile(
    r"""(?ix) suppress(ed)? | unreliable | masked | withheld | censored | confidential | redacted | missing | no\ data
      | not\ (applicable|available|reported|published|shown) | n\.?[apr]\.? | dsu | [xcsfuz]
      | \[[a-z]{1,3}\] | \([a-z]{1,2}\) | :(\ ?[a-z]{1,3})? | [-*~^\u2013\u2014\u2020\u2021\u2026]+ | \.{3,}
      | (<=?|\u2264)\ ?\d+(\.\d+)?"""
)
_FLAG = re.compile(
    r"(?i)(?<=\d)(\s*[*\u2020\u2021]+|\s+[bdeprsu]{1,2}|\s*\[[a-z ]+\d?\]|\s*\((unreliable|provisional|[a-z])\))$"
)


def is_suppressed(cell: str) -> bool:
    return not cell[:1].isdigit() and cell.casefold() not in MISSING and bool(_SUPPRESSED.fullmatch(cell))


def is_gap(cell: str) -> bool:
    """Tell whether a cell that should hold a number has none."""
    return not cell[:1].isdigit() and (cell.casefold() in MISSING or is_suppressed(cell))


def is_nobody(cell: str) -> bool:
    """Tell the same of a cell that may hold a person's name, such as Nan."""
    return cell.casefold() in MISSING and cell not in _NAMES


def without_flag(cell: str) -> str:
    """Return a number without a mark such as that in "81*" or "81 p", which says that it is provisional."""
    return cell if cell[-1:].isdigit() or not _FLAG.search(cell) else _FLAG.sub("", cell)

"""Numbers in cells, with a point or a comma for decimals, and perhaps marks between thousands."""

import math
import re
from collections.abc import Iterable
from itertools import filterfalse

import numpy as np

from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError

_PLAIN = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_SPELLED = {
    mark: re.compile(rf"[-+]?([0-9]+|[1-9][0-9]{{0,2}}([{other} '][0-9]{{3}})+)([{mark}][0-9]+)?([eE][-+]?[0-9]+)?")
    for mark, other in (".,", ",.")
}
"""For each decimal mark."""
_SURELY_DECIMAL = re.compile(r"-?(0\.[0-9]+|[0-9]+\.([0-9]{1,2}|[0-9]{4,}))")
_TRUTHS = {"true": True, "yes": True, "false": False, "no": False}
_TYPOGRAPHIC = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'"})


class Unclear(str):
    """A number such as 1,234, in a table that does not show whether that is about one or about a thousand."""

    def error(self, place: str) -> ModelError:
        return ModelError(
            f'{place}: "{self}" may have decimals, or a mark between thousands, and the table does not show which. '
            f"Write {re.sub('[.,]', '', self)}, or {self}0."
        )


def respellings(cells: Iterable[str], points_in_doubt: bool) -> dict[str, str]:
    """Return what to put for some of a table's cells. Those that can be read in only one way decide for the rest."""
    found: dict[str, str] = {}
    not_whole = [cell for cell in cells if not cell.isdigit()]
    in_doubt = list(filterfalse(_SURELY_DECIMAL.fullmatch, not_whole))
    shown = {"."} if len(in_doubt) < len(not_whole) else set()
    either: dict[str, dict[str, str]] = {}
    for cell in in_doubt:
        text = cell.translate(_TYPOGRAPHIC)
        readings = {
            mark: re.sub(rf"[^-+0-9eE{mark}]", "", text).replace(",", ".")
            for mark, form in _SPELLED.items()
            if form.fullmatch(text)
        }
        if len({*readings.values()}) > 1:
            either[cell] = readings
        elif readings:
            found[cell] = next(iter(readings.values()))
            if len(readings) == 1:
                shown.update(readings)
    for cell, readings in either.items():
        if len(shown) == 1:
            found[cell] = readings[next(iter(shown))]
        else:
            found[cell] = Unclear(cell) if shown or points_in_doubt or "," in cell else readings["."]
    return {cell: text for cell, text in found.items() if text != cell or isinstance(text, Unclear)}


def is_number(cell: str) -> bool:
    return isinstance(cell, Unclear) or (bool(_PLAIN.fullmatch(cell)) and math.isfinite(float(cell)))


def truth_in(cell: str) -> bool | None:
    """Return what a cell such as "TRUE" or "no" says, or None for any other."""
    return _TRUTHS.get(cell.lower())


def plain_numbers(cells: list[str]) -> Floats | None:
    """Return a whole column at once, or None if any cell needs a closer look."""
    if Unclear in {*map(type, cells)} or not all(map(_PLAIN.fullmatch, cells)):
        return None
    numbers = np.array([*map(float, cells)])
    return numbers if np.isfinite(numbers).all() else None


def number_in(place: str, cell: str) -> float:
    """Return the finite number in a cell. `place` begins the message if there is none."""
    if isinstance(cell, Unclear):
        raise cell.error(place)
    if is_number(cell):
        return float(cell)
    hint = " Write it without the %, as a share or in percent, whichever the model has." if cell.endswith("%") else ""
    kind = "finite number" if cell.lower().lstrip("+-") in ("nan", "inf") else "number"
    raise ModelError(f'{place}: "{cell}" is not a {kind}.{hint}')

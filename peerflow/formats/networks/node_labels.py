"""What people are called in a network's files."""

import re
import unicodedata
from collections.abc import Collection, Hashable, Iterable
from typing import Any

import numpy as np

from peerflow.formats.tables.gaps import is_nobody
from peerflow.model.errors import ModelError, listed, warn


def label_of(text: str) -> int | str:
    """Return a whole number if it would be written back the same, so that "007" stays text."""
    return int(text) if re.fullmatch(r"0|-?[1-9][0-9]{0,17}", text) else text


def plain_label(label: Any) -> Any:
    """Return a node's label in Python's own types, so that it reads the same once it has been saved."""
    if isinstance(label, tuple | list):
        return tuple(map(plain_label, label))
    return label.item() if isinstance(label, np.number | np.str_ | np.bool_) else label


def without_decimals(cell: str) -> str:
    """A column of whole numbers with gaps is often written with decimals, and R writes 100000 as 1e+05."""
    if "+" in cell and re.fullmatch(r"\d(\.\d{1,9})?[eE]\+(0\d|1[0-5])", cell) and float(cell) % 1 == 0:
        return f"{float(cell):.0f}"
    return re.sub(r"^(-?\d+)\.0+$", r"\1", cell) if cell.endswith("0") else cell


def people_in(place: str, cells: list[str]) -> list[int | str]:
    """Return those whom the cells name. The first must name somebody."""
    if is_nobody(cells[0]):
        raise ModelError(f"{place}: the first person is missing.")
    return [label_of(without_decimals(cell)) for cell in cells if not is_nobody(cell)]


def warn_of_strays(labels: Collection[Hashable], source: object) -> None:
    """Tell of a word or two among people who are otherwise numbered."""
    words = [label for label in labels if isinstance(label, str) and not (label.isascii() and label.isdigit())]
    if 0 < len(words) <= min(2, len(labels) / 4):
        warn(f"{source}: people are numbered, but {listed(words)} is read as a person too. For nobody, write NA.")


def warn_of_near_names(labels: Iterable[Hashable], source: object) -> None:
    seen: dict[str, str] = {}
    for name in (label for label in labels if isinstance(label, str) and len(label) > 2):
        if (other := seen.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)) != name:
            warn(f'{source}: "{other}" and "{name}" are read as two people. If they are one, spell them alike.')
            return

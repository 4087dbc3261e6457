"""Choosing among the places, sexes or settings that one table holds. They are never pooled unasked."""

import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

from peerflow.formats.tables.numbers import is_number
from peerflow.model import values
from peerflow.model.errors import ModelError, about, listed, unknown, warn

Selection = Mapping[str, Any] | str | None
"""The value to keep in each of some columns, or a list of them; or one value, in whichever column has it."""

_PLACE = re.compile(
    r"(?i)(entity|place|location|geo|geography|(ref_)?area|country|region|state|province|county|district|city|town|"
    r"site|fips|sex|gender|age([ _]group)?)([ _](name|code))?"
)
_REPLICATE = re.compile(r"(?i)(rep(licate|eat|etition)?|run|sample|trial|row|index|id)s?")


def selected_rows(
    source: str, header: list[str], rows: Sequence[list[str]], select: Selection
) -> tuple[list[int], list[int]]:
    """Return the rows that are kept, and the columns that chose them."""
    kept = list(range(len(rows)))
    columns = []
    with about(f"select, for {source}"):
        for name, wanted in _as_table(header, rows, select).items():
            column = header.index(values.choice("column", values.matching(name, header), header))
            known = dict.fromkeys(rows[index][column] for index in kept)
            cells = {_cell_for(name, choice, known) for choice in (wanted if values.is_list(wanted) else [wanted])}
            _warn_of_strays(source, header[column], cells, [rows[index][column] for index in kept])
            kept = [index for index in kept if rows[index][column] in cells]
            columns.append(column)
    return kept, columns


def _warn_of_strays(source: str, name: str, chosen: Collection[str], labels: Sequence[str]) -> None:
    """Tell of rows that may belong to the choice: those with no label, or with the same one in another spelling."""

    def plain(label: str) -> str:
        return label.casefold().strip(" .*")

    alike = {"", *map(plain, chosen)}
    if strays := [label for label in labels if label not in chosen and plain(label) in alike]:
        warn(
            f'{source} has rows in which "{name}" is {listed(dict.fromkeys(strays))}, {len(strays):,} in all. They are '
            f"left out. If they belong with {listed(sorted(chosen))}, write that in each."
        )


def refuse_pooling(
    source: str, header: list[str], rows: Sequence[list[str]], keys: Sequence[Hashable], columns: Collection[int]
) -> None:
    """Refuse rows that are of several places. Rows with the same `key` would be taken for repeats of each other."""
    for column in sorted(columns, key=lambda index: not _PLACE.fullmatch(header[index])):
        labels = dict.fromkeys(cells[column] for cells in rows)
        are_words = not any(map(is_number, labels))
        are_codes = all(label.isdigit() for label in labels) and _repeats_with_each_key(rows, keys, column)
        is_place = bool(_PLACE.fullmatch(header[column]))
        tells_apart = len({*zip(keys, (cells[column] for cells in rows), strict=True)}) > len({*keys})
        if _REPLICATE.fullmatch(header[column]) or len(labels) < 2:
            continue
        if (tells_apart and (are_words or are_codes or is_place)) or (is_place and are_words and "" not in labels):
            name = header[column]
            first = next(iter(labels))
            raise ModelError(
                f'{source} holds several of "{name}": {listed(labels)}. They are not pooled. Choose one, as in '
                f'select={{"{name}": "{first}"}}, or with --select "{name}={first}".'
            )


def _repeats_with_each_key(rows: Sequence[list[str]], keys: Sequence[Hashable], column: int) -> bool:
    """A place's code comes again and again, but only once with each key. A measurement seldom does."""
    pairs = {*zip(keys, (cells[column] for cells in rows), strict=True)}
    return len(pairs) == len(rows) >= 2 * len({label for _, label in pairs})


def _as_table(header: list[str], rows: Sequence[list[str]], select: Selection) -> Mapping[str, Any]:
    if not isinstance(select, str):
        return values.table({} if select is None else select)
    for column, name in enumerate(header):
        known = {cells[column] for cells in rows}
        if values.matching(select, known) in known:
            return {name: select}
    raise ModelError(f'no column has "{select}".')


def _cell_for(name: str, wanted: object, known: Collection[str]) -> str:
    text = values.matching(str(wanted), known)
    if text not in known and is_number(text):
        text = next((name for name in known if is_number(name) and float(name) == float(text)), text)
    if text not in known:
        raise ModelError(unknown(f'"{name}"', wanted, known))
    return text

"""The columns of a table that are named after a model's axes, and so give the stratum that each row observes."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cache

from peerflow.formats.series.series_table import SeriesTable
from peerflow.formats.tables import is_total
from peerflow.formats.tables.gaps import MISSING
from peerflow.formats.tables.numbers import is_number
from peerflow.model import values
from peerflow.model.errors import ModelError, unknown
from peerflow.model.strata.groups import Labels
from peerflow.model.strata.stratum import EVERYBODY, Stratum


def axis_columns(table: SeriesTable, axes: Mapping[str, Labels], series: Collection[str]) -> dict[str, int]:
    """Return the column of each axis that has one. A column that has a role, or is one of the `series`, is not one."""
    free = {table.header[column]: column for column in sorted({*table.others, *table.chosen})}
    headings = {axis: values.matching(axis, free) for axis in axes}
    return {axis: free[heading] for axis, heading in headings.items() if heading in free and heading not in series}


def with_series_as_strata(table: SeriesTable, axes: Mapping[str, Labels], series: Sequence[str]) -> SeriesTable:
    """With times across the top, a first column names the series. If it is an axis, all rows are the first `series`."""
    column = table.roles.get("series")
    if column is None or not series or values.matching(table.header[column], axes) not in axes:
        return table
    if {*series} & {*table.series}:
        return table
    rows = [(place, [*row, series[0]]) for place, row in table.rows]
    return table._replace(
        header=[*table.header, "series"], rows=rows, roles=table.roles | {"series": len(table.header)}
    )


def label_in(cell: str, labels: Labels) -> str | None:
    """Return "" for a cell that stands for all labels, and None for one that is not understood."""
    index = labels.find(cell)
    if index is None and is_number(cell):  # A column of whole numbers that has a gap is written as 1.0.
        index = labels.find(f"{float(cell):.15g}")
    if index is not None:
        return labels[index]
    return "" if cell.casefold() in MISSING or is_total(cell) else None


def strata_of(
    table: SeriesTable, axes: Mapping[str, Labels], rows: Iterable[tuple[str, list[str]]], strict: bool = True
) -> list[Stratum | None]:
    """Return that of each row, given with its place. Unless `strict`, an unknown label gives None and no error."""
    columns = dict(table.strata)

    @cache
    def stratum_of(cells: tuple[str, ...]) -> Stratum | None:
        labels = {axis: label_in(cell, axes[axis]) for axis, cell in zip(columns, cells, strict=True)}
        known = {axis: label for axis, label in labels.items() if label}
        return None if None in labels.values() else Stratum(tuple(known), tuple(known.values()))

    found = []
    for place, row in rows:
        found.append(stratum_of(tuple(row[column] for column in columns.values())) if columns else EVERYBODY)
        if strict and found[-1] is None:
            axis, column = next(pair for pair in columns.items() if label_in(row[pair[1]], axes[pair[0]]) is None)
            raise ModelError(
                f'{place}, column "{table.header[column]}": {unknown(axis, row[column], axes[axis])} For all of '
                "them, leave the cell empty. To leave rows out, use select."
            )
    return found

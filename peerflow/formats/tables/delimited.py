"""Text as rows of cells, which tabs, semicolons, bars, commas or spaces set apart."""

import csv
import io
import re
from itertools import chain, islice, takewhile
from pathlib import Path

from peerflow.formats.tables.numbers import is_number, respellings
from peerflow.model.errors import ModelError

Row = tuple[int, list[str]]
"""A line's number and its cells."""

_SAMPLE = 1_000
_COMMENT = re.compile(r"\s*(%|#(?![,;\t]|N/A|(DIV/0|REF|VALUE|NUM|NULL|SPILL)!|NAME\?))")
"""Not a header that numbers its rows, nor a spreadsheet's error."""
_WITH_DECIMAL_COMMA = re.compile(r"[-+\u2212]?[\d.]*\d,\d+([eE][-+]?\d+)?")


def delimited_rows(path: Path, text: str, header_in_comment: bool) -> list[Row]:
    written = text.split("\n")
    named = re.fullmatch(r'"?sep=(.)"?[,;]*', written[0], re.IGNORECASE)
    lines = ["" if _COMMENT.match(line) or _is_rule(line) else line for line in written]
    lines[0] = "" if named else lines[0]
    above_notes = takewhile(lambda line: not line.startswith('"---'), filter(str.strip, lines))
    delimiter = named[1] if named else _delimiter([*islice(above_notes, _SAMPLE)])
    rows = _split(path, lines, delimiter)
    if _has_row_names(lines, rows):
        rows[0][1].insert(0, "")
    if header_in_comment and rows and is_number(rows[0][1][0]) and (line := rows[0][0] - 1):
        above = _split(path, [written[line - 1].lstrip("#% ")], delimiter)
        rows = [(line, cells) for _, cells in above if len(cells) == len(rows[0][1])] + rows
    # Where semicolons set cells apart, a point often marks thousands.
    spelled = respellings({*chain.from_iterable(cells for _, cells in rows)}, points_in_doubt=delimiter == ";")
    if not spelled:
        return rows
    return [(line, [spelled.get(cell, cell) for cell in cells]) for line, cells in rows]


def _has_row_names(lines: list[str], rows: list[Row]) -> bool:
    """R's `write.table` puts each row's name in quotes, and no heading above them."""
    if len(rows) < 2 or not all(len(cells) == len(rows[0][1]) + 1 for _, cells in rows[1:]):
        return False
    return all(lines[line - 1].startswith('"') for line, _ in rows) and lines[rows[0][0] - 1].endswith('"')


def _is_rule(line: str) -> bool:
    """Tell whether a line is a row of dashes under a header, or Markdown's fence."""
    return line.startswith("```") or (len(line) > 2 and not line.strip("-=|:+ "))


def _delimiter(lines: list[str]) -> str:
    """Return the first mark that is on most of the lines that have any. A title may have others."""
    bare = [re.sub(r'"[^"]*"', "_", line).strip(" ") for line in lines]
    counts = {mark: sum(mark in line for line in bare) for mark in "\t;|, "}
    most = max(*counts.values(), 1)
    for mark in "\t;|":
        if 2 * counts[mark] > most:
            return mark
    if 2 * counts[","] < most:
        return " "
    tight = [line.split() for line in bare if re.search(r",\S", line)]
    decimals = all(
        len(words) > 1
        and "to" not in words
        and all(_WITH_DECIMAL_COMMA.fullmatch(word) for word in words if "," in word)
        for words in tight
    )
    return " " if tight and decimals else ","


def _split(path: Path, lines: list[str], delimiter: str) -> list[Row]:
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    elif delimiter == "\t":  # Some lines may have been typed in, with spaces.
        lines = [
            line if "\t" in line or not all(map(is_number, line.split())) else "\t".join(line.split()) for line in lines
        ]
    reader = csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True)
    rows: list[Row] = []
    first = 1
    try:
        for cells in reader:
            if reader.line_num > first and _is_left_open(lines[first - 1 : reader.line_num]):
                raise ModelError(f"{path}, line {first}: a quotation mark is opened here, and not closed.")
            if any(cells := [cell.strip() for cell in cells]):
                rows.append((first, cells if reader.line_num == first else [" ".join(cell.split()) for cell in cells]))
            first = reader.line_num + 1
    except csv.Error as error:
        raise ModelError(
            f"{path}, line {first}: this is not a table ({error}). Is a quotation mark left open?"
        ) from None
    return rows


def _is_left_open(lines: list[str]) -> bool:
    """Tell whether a cell that runs over several lines has swallowed rows."""
    return sum(line.count('"') for line in lines) % 2 == 1

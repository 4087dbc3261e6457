"""Long tables as whole columns, so that no Python code runs for each cell."""

import math
import re
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from peerflow.model.arrays import Flags, Floats, Ints

_WORD = 8
_LONGEST_CELL = 256
_FIRST_BYTES = np.array([256**count - 1 for count in range(_WORD + 1)], "<u8")
"""Masks that keep so many bytes of a word."""
_DIGITS_AS_ONES = bytes.maketrans(b"0123456789", b"1111111111")
NUMBER_PATTERN = re.compile(r"-?1{1,18}(\.1{1,30})?([eE][-+]?1{1,3})?")
_WHOLE = re.compile("1{1,18}")
_EXACT_DIGITS = 15
_SHORT_DECIMAL = re.compile(rf"(?=.{{1,{_EXACT_DIGITS}}}$)1+(\.1+)?")
"""Its digits and its power of ten are exact as floats, so their quotient is correctly rounded."""


class Column:
    """Cells in UTF-8. A cell's pattern is its text with 1 for each digit, and a long column has few patterns."""

    def __init__(self, cells: NDArray[np.bytes_]) -> None:
        padded_length = _WORD * math.ceil(cells.itemsize / _WORD)
        self.cells = np.ascontiguousarray(cells, f"S{padded_length}")
        self.characters = self.cells.view(np.uint8).reshape(len(cells), padded_length)

    def __len__(self) -> int:
        return len(self.cells)

    def text(self, row: int) -> str:
        return str(self.cells[row].decode())

    @cached_property
    def _factorised(self) -> tuple[Ints, Ints]:
        from pandas import factorize

        first_words, *later_words = self.cells.view(np.int64).reshape(len(self), -1).T
        codes, _ = factorize(first_words)
        for words in later_words:
            codes, _ = factorize(codes * len(self) + factorize(words)[0])
        first_rows = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
        return codes, first_rows

    @property
    def codes(self) -> Ints:
        """Each cell's place among the `distinct`."""
        return self._factorised[0]

    def without_repeats(self) -> "Column":
        return Column(self.cells[self._factorised[1]])

    @cached_property
    def distinct(self) -> list[str]:
        """In the order in which they first come."""
        return [cell.decode() for cell in self.without_repeats().cells.tolist()]

    @cached_property
    def patterns(self) -> "Column":
        return Column(np.frombuffer(self.cells.tobytes().translate(_DIGITS_AS_ONES), self.cells.dtype))

    def has_pattern(self, form: re.Pattern[str]) -> Flags:
        """Tell for each cell whether its pattern is of this form."""
        matches = np.array([bool(form.fullmatch(pattern)) for pattern in self.patterns.distinct])
        return matches[self.patterns.codes]

    @cached_property
    def numbers(self) -> Floats:
        """NaN for each cell that is not a plain, finite number."""
        is_short = self.has_pattern(_SHORT_DECIMAL)
        decimals = [len(pattern.partition(".")[2]) for pattern in self.patterns.distinct]
        scales = np.array([float(10 ** min(count, _EXACT_DIGITS)) for count in decimals])
        numbers = np.full(len(self), np.nan)
        if is_short.any():
            np.divide(digits_in(self.characters), scales[self.patterns.codes], numbers, where=is_short)
        is_other = self.has_pattern(NUMBER_PATTERN) & ~is_short
        with np.errstate(over="ignore"):
            numbers[is_other] = self.cells[is_other].astype(float)
        numbers[np.isinf(numbers)] = np.nan
        return numbers

    def whole_numbers(self) -> Ints | None:
        """Return None unless each cell is one, without a sign or leading zeros."""
        has_leading_zero = (self.characters[:, 0] == ord("0")) & (self.characters[:, 1] != 0)
        if has_leading_zero.any() or not all(map(_WHOLE.fullmatch, self.patterns.distinct)):
            return None
        return digits_in(self.characters)


def digits_in(characters: Ints) -> Ints:
    """Return the whole number that the digits in each row spell, or 0 if it has none."""
    numbers = np.zeros(len(characters), np.int64)
    for place in np.ascontiguousarray(characters.T):
        digits = place - ord("0")  # Lower characters wrap round, so they are no digits either.
        is_digit = digits < 10
        if is_digit.any():
            numbers *= np.where(is_digit, np.uint8(10), np.uint8(1))
            numbers += digits * is_digit
    return numbers


def interleaved(columns: Sequence[Column]) -> Column:
    """Return the cells of some columns as one, row by row."""
    return Column(np.column_stack([column.cells for column in columns]).ravel())


def columns_of_text(text: str, separator: str) -> list[Column] | None:
    """Return None unless all lines have as many cells. Each ends in a newline. Quotes around a cell are dropped."""
    width = text.count(separator, 0, text.index("\n")) + 1
    data = np.frombuffer(text.encode() + bytes(_LONGEST_CELL + _WORD), np.uint8)
    ends = np.flatnonzero((data == ord(separator)) | (data == ord("\n")))
    if len(ends) != width * text.count("\n") or (data[ends[width - 1 :: width]] != ord("\n")).any():
        return None
    starts = np.append(0, ends[:-1] + 1)
    if '"' in text:
        is_quoted = (data[starts] == ord('"')) & (data[ends - 1] == ord('"')) & (ends - starts > 1)
        starts += is_quoted
        ends -= is_quoted
    lengths = ends - starts
    if lengths.max() > _LONGEST_CELL or (separator == " " and not lengths.all()):
        return None
    word_at = np.ndarray(len(data) - _WORD + 1, "<u8", data, strides=1)
    return [_column_at(word_at, starts[column::width], lengths[column::width]) for column in range(width)]


def _column_at(word_at: NDArray[Any], starts: Ints, lengths: Ints) -> Column:
    offsets = range(0, max(lengths.max(), 1), _WORD)
    words = np.empty((len(starts), len(offsets)), "<u8")
    for place, offset in enumerate(offsets):
        words[:, place] = word_at[starts + offset] & _FIRST_BYTES[np.clip(lengths - offset, 0, _WORD)]
    return Column(words.view(f"S{_WORD * len(offsets)}").ravel())


def column_of_series(series: Any) -> Column | None:
    """Return a pandas Series as a file would have it, or None unless it holds plain numbers, dates or text."""
    codes, distinct = series.factorize()
    values = np.asarray(distinct)
    if values.dtype.kind in "iM" or values.dtype == np.float64:
        cells = values.astype("S")
    elif series.dtype.kind == "O" and all(type(value) is str and "\0" not in value for value in values):
        cells = np.array([value.encode(errors="replace") for value in values], "S")
    else:
        return None
    longest = np.char.str_len(cells).max(initial=1)
    if longest > _LONGEST_CELL:
        return None
    with_gap = np.append(cells, b"").astype(f"S{longest}")  # pandas gives a missing value the code -1.
    return Column(with_gap[codes])

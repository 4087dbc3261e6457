"""How wide a text is, and how it is broken into lines that fit. All lengths are in inches."""

import re
import unicodedata
from functools import cache
from typing import NamedTuple

from matplotlib.font_manager import FontProperties, findfont
from matplotlib.text import Text
from matplotlib.textpath import text_to_path

from peerflow.report.figures.layout.lettering import without_font_warnings
from peerflow.report.wording import tidied

_POINTS_PER_INCH = 72
_LINE_SPACING = 1.25
_ALLOWANCE = 1.04
"""If a user saves a figure with hinting, its letters are a little wider than their outlines."""
_PIECES = re.compile(r"[^ _\[(]*[ _]+|[\[(]?[^ _\[(]+[ _]*|.")
"""A line may end after a space or an underscore, or before a bracket."""


class Font(NamedTuple):
    size: float
    weight: str = "normal"

    @property
    def line_height(self) -> float:
        return _LINE_SPACING * self.size / _POINTS_PER_INCH

    def height_of(self, text: str) -> float:
        return self.line_height * len(text.splitlines())

    def width_of(self, text: str) -> float:
        file = _font_file(self.weight)
        ems = max(sum(_advance(letter, file) for letter in line) for line in text.split("\n"))
        return _ALLOWANCE * ems * self.size / _POINTS_PER_INCH

    def wrapped(self, text: str, width: float, most_lines: int | None = None) -> str:
        """Return a text in lines of at most this width. If it needs too many, its middle is left out."""
        text = tidied(text)
        lines = self._lines(text, width)
        longest = max(map(len, text.split("\n")))
        while most_lines and len(lines) > max(most_lines, text.count("\n") + 1) and longest > 2:
            longest = min(longest - 1, longest * (most_lines + 1) // len(lines))
            lines = self._lines(tidied(text, max(longest, 2)), width)
        return "\n".join(lines)

    def _lines(self, text: str, width: float) -> list[str]:
        lines = []
        for paragraph in text.split("\n"):
            lines.append("")
            for piece in self._pieces(paragraph, width):
                if lines[-1] and self.width_of((lines[-1] + piece).rstrip()) > width:
                    lines.append("")
                lines[-1] += piece
        return [line.rstrip() for line in lines]

    def _pieces(self, text: str, width: float) -> list[str]:
        """Return the words. One that is too wide comes in parts, or else in letters."""
        pieces = []
        for word in re.findall(r"\S+ *| +", text):
            for part in [word] if self.width_of(word.rstrip()) <= width else _PIECES.findall(word):
                pieces += [part] if self.width_of(part.rstrip()) <= width else list(part)
        return pieces


def font_of(text: Text) -> Font:
    return Font(float(text.get_fontsize()), str(text.get_fontweight()))


@cache
def _font_file(weight: str) -> str:
    return findfont(FontProperties(weight=weight))


@cache
def _advance(letter: str, file: str) -> float:
    """Return a letter's width, as a share of the font's size."""
    if unicodedata.east_asian_width(letter) in "WF":
        return 1.0
    font = FontProperties(fname=file, size=1)
    with without_font_warnings():
        between, without = (
            text_to_path.get_text_width_height_descent(text, font, ismath=False)[0] for text in (f"|{letter}|", "||")
        )
    return between - without

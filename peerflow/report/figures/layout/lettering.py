"""A user's text in a figure: no label holds a control character, or lacks a font without a warning."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.axis import Axis
from matplotlib.text import Text

from peerflow.model.errors import warn
from peerflow.report.wording import tidied

CAPTION = "caption"
"""The id of a text that has been tidied already, and may have many lines."""


def make_legible(drawing: Artist) -> None:
    """Tidy the labels of a finished figure, or of one of its parts."""
    axes: list[Any] = drawing.findobj(Axis)
    for axis in axes:
        axis.get_majorticklabels()  # This fills them in.
    texts: list[Any] = drawing.findobj(Text)
    for text in texts:
        if text.get_gid() != CAPTION:
            text.set_text(tidied(text.get_text()))
        if "$" in text.get_text():  # In a user's label it is just that.
            text.set_parse_math(False)
    letters = {letter for text in texts for letter in text.get_text() if not letter.isascii()}
    families = {letter: _family_with(letter) for letter in sorted(letters)}
    if others := [*dict.fromkeys(filter(None, families.values()))]:
        for text in texts:
            text.set_fontfamily([*text.get_fontfamily(), *others])
    if lost := "".join(letter for letter, family in families.items() if family is None):
        warn(f'No font here has the letters "{lost[:20]}", so the figure shows boxes. Install one that does.')


@contextmanager
def without_font_warnings() -> Iterator[None]:
    """`make_legible` has given one already."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        yield


@cache
def _family_with(letter: str) -> str | None:
    """Return "" if the usual font has a letter, or else an installed family that has it, or None."""
    if font_manager.get_font(font_manager.findfont(font_manager.FontProperties())).get_char_index(ord(letter)):
        return ""
    for font in sorted(font_manager.fontManager.ttflist, key=lambda font: font.name):
        with suppress(OSError, RuntimeError):  # It has gone, or holds pictures and not outlines.
            plain = (font.style, font.weight) == ("normal", 400) and not font.name.startswith("Last Resort")
            if plain and font_manager.get_font(font.fname).get_char_index(ord(letter)):
                return font.name
    return None

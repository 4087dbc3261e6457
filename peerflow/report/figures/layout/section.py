"""A figure before it is drawn: sections of panels, with their legends. Nothing here imports matplotlib."""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Panel = Callable[["Axes"], None]


class Key(NamedTuple):
    """An entry of a legend. Its style is in matplotlib's keywords."""

    label: str
    style: Mapping[str, Any]
    is_patch: bool = False


def line_key(label: str, **style: Any) -> Key:
    return Key(label, style)


def patch_key(label: str, **style: Any) -> Key:
    return Key(label, style, is_patch=True)


class Section(NamedTuple):
    """One of a result's figures: panels under one heading, with one legend."""

    title: str
    panels: Sequence[Panel]
    legend: Sequence[Key] = ()
    name: str = "figure"
    """What `plot` knows it by."""
    same_scale: bool = False
    height: float = 2.8
    """Of a row, in inches."""
    width: float | None = None
    """In inches. By default it suits the number of panels."""
    across: int = 5
    """The most panels in a row."""
    ratios: Sequence[float] | None = None
    """Of the columns' widths."""
    over_time: bool = False
    """Whether time runs across each panel, so that events can be marked."""
    of_everyone: bool = False
    """Whether it is of the whole community, even in a result that was cut down to some groups."""


def statement(title: str, words: str, name: str, of_everyone: bool = False) -> Section:
    """Return words that stand in for a figure which would show nothing."""
    return Section(title, [partial(_say, words=words)], name=name, height=0.35, width=6.4, of_everyone=of_everyone)


def _say(axes: "Axes", words: str) -> None:
    axes.text(0, 0.9, textwrap.fill(words, 84), va="top", transform=axes.transAxes)
    axes.set_axis_off()

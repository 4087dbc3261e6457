"""A figure before it is drawn: sections of panels, with their legends. Nothing here imports matplotlib."""

from collections.abc import Callable, Mapping, Sequence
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
    """Panels under one heading, with one legend."""

    title: str
    panels: Sequence[Panel]
    legend: Sequence[Key] = ()
    same_scale: bool = False
    height: float = 2.6
    width: float = 11.0
    """This and `height`, which is that of a row, are in inches."""
    across: int = 5
    """The most panels in a row."""
    ratios: Sequence[float] | None = None
    """Of the columns' widths."""

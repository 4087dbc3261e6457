"""Ticks and labels that are left out where they would collide. That is decided as a figure is drawn, at any size."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.backend_bases import RendererBase
from matplotlib.lines import Line2D
from matplotlib.text import Annotation
from matplotlib.ticker import FixedLocator, Locator
from matplotlib.transforms import Bbox

from peerflow.report.figures.layout.typesetting import font_of

_GAP = 0.05
"""Between the labels of two ticks that stand side by side, in inches."""
_DOT_RADIUS = 3
"""In typographic points."""


class _SpacedLocator(Locator):
    """Gives as many of another locator's ticks as have room for their labels."""

    axis: Any

    def __init__(self, locator: Locator) -> None:
        self._locator = locator

    def __call__(self) -> Any:
        ticks = np.asarray(self._locator())
        low, high = sorted(self.axis.get_view_interval())
        slack = 1e-9 * (high - low)
        seen = ticks[(low - slack <= ticks) & (ticks <= high + slack)]
        if len(seen) < 2:
            return ticks
        places, sizes = self._places_and_sizes(seen)
        kept = _with_room(places, sizes)
        if len(kept) == len(seen):
            return ticks
        if isinstance(self._locator, FixedLocator):
            return seen[kept]
        step = int(np.diff(kept).max(initial=len(seen) if len(kept) == 1 else 1))
        return seen[int(abs(seen).argmin()) % step :: step]  # Evenly, and with 0 if that is there.

    def _places_and_sizes(self, ticks: Any) -> tuple[Any, list[float]]:
        """Return both in inches, along the axis."""
        is_level = isinstance(self.axis, XAxis)
        axes = self.axis.axes
        length = (axes.bbox.width if is_level else axes.bbox.height) / axes.figure.dpi
        first, last, *scaled = self.axis.get_transform().transform([*self.axis.get_view_interval(), *ticks])
        places = length * (np.array(scaled) - first) / (last - first)
        sample = self.axis.majorTicks[0].label1
        font = font_of(sample)
        labels = self.axis.get_major_formatter().format_ticks(ticks)
        if is_level and not sample.get_rotation():
            return places, [font.width_of(label) + _GAP for label in labels]
        return places, [0.95 * font.height_of(label) for label in labels]

    def set_params(self, **settings: Any) -> None:
        self._locator.set_params(**settings)

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        return self._locator.nonsingular(v0, v1)

    def view_limits(self, vmin: float, vmax: float) -> tuple[float, float]:
        return self._locator.view_limits(vmin, vmax)


def _with_room(places: Any, sizes: Sequence[float]) -> list[int]:
    kept = [0]
    for index in range(1, len(places)):
        if abs(places[index] - places[kept[-1]]) >= (sizes[index] + sizes[kept[-1]]) / 2:
            kept.append(index)
    return kept


def space_ticks(drawing: Artist) -> None:
    """Keep the labels of the ticks apart, in each panel of a figure or of one of its parts."""
    axis: Any
    for axis in drawing.findobj(Axis):
        if not isinstance(locator := axis.get_major_locator(), _SpacedLocator):
            axis.set_major_locator(_SpacedLocator(locator))


class _OptionalLabel(Annotation):
    """It is drawn only if it lies within the figure, and clear of the earlier labels of its set."""

    earlier: Sequence["_OptionalLabel"] = ()
    box: Bbox | None = None
    """Where it was last drawn, if it was."""

    def draw(self, renderer: RendererBase) -> None:
        box = self.get_window_extent(renderer)
        figure: Any = self.figure
        is_inside = figure.bbox.count_contains(box.corners()) == len(box.corners())
        is_clear = not any(other.box is not None and box.overlaps(other.box) for other in self.earlier)
        self.box = box if is_inside and is_clear else None
        if self.box is not None:
            super().draw(renderer)


def label_points(
    axes: Axes, points: Any, labels: Sequence[str], inks: Sequence[str], size: float, lift: float = 0
) -> None:
    """Label those of some points that have room. `size` and `lift` are in typographic points."""
    drawn: list[_OptionalLabel] = []
    style: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "va": "center", "fontsize": size}
    for point, label, ink in zip(points, labels, inks, strict=True):
        text = _OptionalLabel(label, tuple(point), (0, lift), color=ink, zorder=4, in_layout=False, **style)
        text.earlier = tuple(drawn)
        drawn.append(text)
        axes.add_artist(text).set_clip_on(False)


class _SideLabel(Annotation):
    """It takes the nearest place beside its point that is clear of all points, and of the earlier labels of its set."""

    earlier: Sequence["_SideLabel"] = ()
    points: Any = ()
    box: Bbox | None = None

    def draw(self, renderer: RendererBase) -> None:
        axes: Any = self.axes
        radius = renderer.points_to_pixels(_DOT_RADIUS)
        taken = [Bbox([centre - radius, centre + radius]) for centre in axes.transData.transform(self.points)]
        taken += [other.box for other in self.earlier if other.box is not None]
        line = 1.25 * float(self.get_fontsize())
        for lines, side in product(sorted(range(-len(self.points), len(self.points) + 1), key=abs), (1, -1)):
            self.set_horizontalalignment("left" if side > 0 else "right")
            self.xyann = (side * (_DOT_RADIUS + (12 if lines else 3)), lines * line)
            self.box = box = self.get_window_extent(renderer)
            if axes.bbox.count_contains(box.corners()) == len(box.corners()) and not box.count_overlaps(taken):
                break
        else:
            self.box = None
            return
        if lines:
            x, y = axes.transData.transform(self.xy)
            across, up = [x, box.x0 if side > 0 else box.x1], [y, (box.y0 + box.y1) / 2]
            Line2D(across, up, color=self.get_color(), linewidth=0.4, figure=self.figure).draw(renderer)
        super().draw(renderer)


def label_beside(axes: Axes, points: Any, labels: Sequence[str], ink: str, size: float) -> None:
    """Label a few points, which may lie close together. A line leads to any label that had to move up or down."""
    drawn: list[_SideLabel] = []
    style: dict[str, Any] = {"textcoords": "offset points", "va": "center", "fontsize": size, "color": ink}
    for point, label in zip(points, labels, strict=True):
        text = _SideLabel(label, tuple(point), (0, 0), zorder=4, in_layout=False, **style)
        text.earlier, text.points = tuple(drawn), points
        drawn.append(text)
        axes.add_artist(text).set_clip_on(False)

"""The panels of one section, drawn with the labels and scales that they share."""

import math
import textwrap
from collections.abc import Sequence

from matplotlib.axes import Axes

from peerflow.report.figures.section import Section

_TITLE_LETTERS = {1: 76, 2: 54, 3: 42, 4: 30, 5: 24}
"""By the number of panels across."""


def grid_shape(section: Section) -> tuple[int, int]:
    rows = math.ceil(len(section.panels) / section.across)
    return rows, math.ceil(len(section.panels) / rows)


def draw_panels(section: Section, panels: Sequence[Axes]) -> None:
    for draw, axes in zip(section.panels, panels, strict=True):
        draw(axes)
    _, columns = grid_shape(section)
    has_one_unit = len({axes.get_ylabel() for axes in panels}) == 1
    has_one_span = len({(axes.get_xlabel(), axes.get_xlim()) for axes in panels}) == 1
    for index, axes in enumerate(panels):
        lines = axes.get_title().splitlines()
        axes.title.set_text("\n".join(textwrap.fill(line, _TITLE_LETTERS.get(columns, 20)) for line in lines))
        if index % columns and has_one_unit:
            axes.set_ylabel("")
            axes.tick_params(labelleft=not section.same_scale or columns < 4)
        if index + columns < len(panels) and has_one_span:
            axes.set_xlabel("")
    for scale in [panels] if section.same_scale else ([axes] for axes in panels):
        _start_at_zero(scale)


def _start_at_zero(panels: Sequence[Axes]) -> None:
    """This is for panels that share a linear scale of values that are not negative, and have set no limits."""
    first = panels[0]
    is_plain = first.axison and first.get_autoscaley_on() and first.get_yscale() == "linear" and not first.images
    lowest = min(axes.dataLim.y0 for axes in panels)
    highest = max(axes.dataLim.y1 for axes in panels)
    if is_plain and lowest >= -1e-6 * highest:
        top = 1.06 * highest if highest > 0 else 1
        first.set_ylim(-0.02 * top, top)

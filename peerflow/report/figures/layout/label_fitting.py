"""The titles, axis labels and names of a section's panels, wrapped to the room that they have.

matplotlib's constrained layout makes room beside a panel, but lets a long label run past the panel's ends. The room is
estimated here, since laying a figure out takes about as long as drawing it. All lengths are in inches.
"""

import math
from collections.abc import Sequence
from functools import partial

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.text import Text
from matplotlib.ticker import FixedLocator, FuncFormatter

from peerflow.report.figures.layout.typesetting import Font, font_of

_MOST_LINES = 4
_MOST_LINES_IN_NAME = 3
_MOST_ROWS_OF_NAMES = 40
_SHARE_FOR_NAMES = 0.45
"""Of a panel's width, for the names beside it."""
_LONGEST_UPRIGHT = 1.9
_SHORTEST_LINE = 0.8
_GAP = 0.08
_BESIDE = 0.27
"""What a panel needs for its ticks and its padding, without any label."""
_ABOVE_AND_BELOW = 0.6
"""What a section's height allows for a title, ticks and an axis label of one line each."""
_COLOUR_BAR = 1.0


def fit_labels(
    panels: Sequence[Axes], colour_bars: Sequence[Axes], widths: Sequence[float], row_height: float
) -> float:
    """Wrap the labels of a grid of panels, whose columns have these `widths`. Return the height that this adds."""
    columns = len(widths)
    rows = [panels[first : first + columns] for first in range(0, len(panels), columns)]
    usual_height = max(row_height - _ABOVE_AND_BELOW, _GAP)
    needed = [
        _fit_row_names(axes.yaxis, _SHARE_FOR_NAMES * widths[index % columns]) for index, axes in enumerate(panels)
    ]
    height = max(usual_height, *needed)
    for axes in (*panels, *colour_bars):
        _wrap(axes.yaxis.label, height)

    margins = sum(max(map(_left_margin, panels[column::columns])) for column in range(columns))
    margins += _COLOUR_BAR * math.ceil(len(colour_bars) / len(rows))
    inner_share = max(1 - margins / sum(widths), 0.2)
    added = len(rows) * (height - usual_height)
    for row in rows:
        added += max(_fit_across(axes, inner_share * width) for axes, width in zip(row, widths, strict=False))
    return added


def _fit_across(axes: Axes, width: float) -> float:
    """Return the height that is added."""
    added = sum(_wrap(text, width + _GAP) for text in (axes.title, axes.xaxis.label))
    return added + _fit_column_names(axes.xaxis, width)


def _wrap(label: Text, length: float) -> float:
    """Return the height of the lines after the first."""
    font = font_of(label)
    label.set_text(font.wrapped(label.get_text(), max(length, _SHORTEST_LINE), _MOST_LINES))
    return font.line_height * label.get_text().count("\n")


def _left_margin(axes: Axes) -> float:
    if not axes.axison:
        return _GAP
    labels = axes.get_yticklabels()
    ticks = max((font_of(label).width_of(label.get_text()) for label in labels), default=0)
    return _BESIDE + ticks + font_of(axes.yaxis.label).height_of(axes.get_ylabel())


def _fit_row_names(axis: Axis, width: float) -> float:
    """Return the height that the names on a vertical axis need."""
    if not (names := _names_on(axis)):
        return 0
    font = _tick_font(axis)
    most_lines = min(_MOST_LINES_IN_NAME, max(2 * _MOST_ROWS_OF_NAMES // len(names), 1))
    fitted = {place: font.wrapped(name, width, most_lines) for place, name in names.items()}
    _rename(axis, fitted)
    return min(len(names), _MOST_ROWS_OF_NAMES) * (max(map(font.height_of, fitted.values())) + _GAP / 4)


def _fit_column_names(axis: Axis, width: float) -> float:
    """Names stay level if their words fit side by side, and else stand upright. Return the height that is added."""
    names = _names_on(axis)
    if all(map(_is_number, names.values())):
        return 0
    font = _tick_font(axis)
    room = width / len(names) - _GAP / 2
    level = {place: font.wrapped(name, room) for place, name in names.items()}
    has_whole_words = all(level[place].split() == name.split() for place, name in names.items())
    height = max(map(font.height_of, level.values()))
    if has_whole_words and height <= _MOST_LINES * font.line_height:
        _rename(axis, level)
        return height - font.line_height
    most_lines = min(max(int(room / font.line_height), 1), _MOST_LINES_IN_NAME)
    upright = {place: font.wrapped(name, _LONGEST_UPRIGHT, most_lines) for place, name in names.items()}
    _rename(axis, upright)
    axis.set_tick_params(labelrotation=90)
    return max(map(font.width_of, upright.values())) - font.line_height


def _names_on(axis: Axis) -> dict[float, str]:
    """Return the labels of an axis by their places, if they were set one by one."""
    if not isinstance(axis.get_major_locator(), FixedLocator) or axis.get_scale() != "linear":
        return {}
    places = axis.get_majorticklocs().tolist()
    names = axis.get_major_formatter().format_ticks(places)
    return dict(zip(places, names, strict=True))


def _is_number(text: str) -> bool:
    return not text.strip("0123456789.,e+-\u2212%")


def _tick_font(axis: Axis) -> Font:
    return font_of(axis.get_major_ticks()[0].label1)


def _rename(axis: Axis, names: dict[float, str]) -> None:
    axis.set_major_formatter(FuncFormatter(partial(_name_at, names)))


def _name_at(names: dict[float, str], place: float, _: int | None) -> str:
    return names.get(place, "")

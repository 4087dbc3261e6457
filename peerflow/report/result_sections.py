"""A result's figures before they are drawn, and the caption with which each stands alone."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from peerflow.model.errors import ModelError
from peerflow.model.time.calendar import unit_in
from peerflow.report.changes import RunChange
from peerflow.report.cut_results import compartments_in, groups_in_words, has_everyone, refuse_if_empty
from peerflow.report.figures.layout.marks import GREY
from peerflow.report.figures.layout.section import Panel, Section, line_key
from peerflow.report.figures.layout.series import arm_styles
from peerflow.report.kind import kind_of
from peerflow.report.wording import without_long_lists
from peerflow.results.notes import warnings_in
from peerflow.results.recorded import model_of, options_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset

_MOST_MARKS = 24
_MOST_CHANGES = 12
_MOST_NOTES = 4
_YEARS = (1800, 2200)
_MARK: dict[str, Any] = {"color": GREY, "linewidth": 0.8, "linestyle": ":"}
_MARK_KEY = line_key("Event or intervention", marker="v", markersize=5, **_MARK)


def sections_of(result: Dataset) -> list[Section]:
    """Return the figures of a restored result, each with its own name, and with marks where something is done."""
    refuse_if_empty(result)
    kind = kind_of(result)
    sections = [section for section in kind.sections(_with_years(result)) if section.panels]
    if not has_everyone(result):
        sections = [section for section in sections if not section.of_everyone]
    if not sections:
        raise ModelError("this result was cut down too far for any of its figures. Keep more of it.")
    if len(compartments_in(result)) < len(model_of(result).compartments):
        sections.sort(key=lambda section: section.name != "compartments")
    marks = _marks(result, kind.changes(result))
    seen = Counter[str]()
    named = []
    for section in sections:
        seen[section.name] += 1
        name = section.name if seen[section.name] == 1 else f"{section.name}-{seen[section.name]}"
        named.append(_marked(section, marks)._replace(name=name))
    return named


def setting_of(result: Dataset) -> list[str]:
    """Return sentences on what was run, what is left of it, and what was done during the runs."""
    kind = kind_of(result)
    caption = kind.caption(result)
    changes = [change.words for change in kind.changes(result)]
    return [*([f"{caption}."] if caption else []), *groups_in_words(result), *_first(changes, _MOST_CHANGES, "changes")]


def caption_of(result: Dataset) -> list[str]:
    """Return the setting, and the result's warnings."""
    notes = [f"Note: {without_long_lists(note)}" for note in warnings_in(result.attrs)]
    return [*setting_of(result), *_first(notes, _MOST_NOTES, "notes")]


def _first(sentences: list[str], most: int, noun: str) -> list[str]:
    if len(sentences) <= most + 1:
        return sentences
    return [*sentences[:most], f"The result has {len(sentences) - most:,} more {noun}."]


def _with_years(result: Dataset) -> Dataset:
    """A result that was calibrated to dated observations has their years as its times."""
    model = model_of(result)
    origin = options_of(result).get("origin")
    is_year = isinstance(origin, int | float) and _YEARS[0] < origin < _YEARS[1]
    if not is_year or unit_in(model.units.get("t", "year")) != "year":
        return result
    result = result.copy()
    for name in {"time", "at_time"}.intersection(result.coords):
        result[name].attrs = {"long_name": "Year"}
    return result


def _marks(result: Dataset, changes: Sequence[RunChange]) -> dict[float, list[str]]:
    """Return for each time at which something is done the colours of the arms in which it is."""
    marks: dict[float, list[str]] = {}
    if "time" not in result.dims or result.sizes["time"] < 2:
        return marks
    styles = arm_styles(result)
    for change in changes:
        for time in change.times:
            if result["time"].min() <= time <= result["time"].max():
                marks.setdefault(time, []).append(styles[change.arm].colour if change.arm else GREY)
    return marks if len(marks) <= _MOST_MARKS else {}


def _marked(section: Section, marks: dict[float, list[str]]) -> Section:
    if not (marks and section.over_time):
        return section
    panels = [partial(_draw_marked, panel=panel, marks=marks) for panel in section.panels]
    return section._replace(panels=panels, legend=[*section.legend, _MARK_KEY])


def _draw_marked(axes: Axes, panel: Panel, marks: dict[float, list[str]]) -> None:
    panel(axes)
    for time, colours in marks.items():
        axes.axvline(time, **_MARK)
        for place, colour in enumerate(dict.fromkeys(colours)):
            where = {"xycoords": ("data", "axes fraction"), "xytext": (0, -6 * place), "textcoords": "offset points"}
            axes.annotate("▼", (time, 1), color=colour, fontsize=6, ha="center", va="top", **where)  # type: ignore[arg-type]

"""A paper's claims beside our numbers, and its figures, redrawn from the plots that `reproduce` records."""

from __future__ import annotations

import re
from functools import partial
from itertools import cycle, groupby
from typing import TYPE_CHECKING, Any

from peerflow.analysis.papers.reproduce import reproduce
from peerflow.formats.models.model_file import load
from peerflow.report.cut_results import Dimensions
from peerflow.report.figures.layout.marks import (
    BLACK,
    PALETTE,
    bar_places,
    show_whole_ticks,
)
from peerflow.report.figures.layout.section import Key, Section
from peerflow.report.kind import Kind, only_over
from peerflow.report.tables.text_table import TextTable
from peerflow.results.recorded import options_of
from peerflow.simulation.arguments.declarations import Flag

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import DataArray, Dataset


_POINTS: dict[str, Any] = {"color": BLACK, "linestyle": "", "marker": "o", "markersize": 3.5, "clip_on": False}


def _table(result: Dataset) -> TextTable:
    reasons = [reason for reason in dict.fromkeys(result["reason"].values) if reason]
    columns = [result[name].values for name in ("claim", "published", "ours", "verdict", "reason")]
    rows = []
    for *cells, verdict, reason in zip(*columns, strict=True):
        rows.append([*cells, f"{verdict} [{reasons.index(reason) + 1}]" if reason else verdict])
    notes = [f"[{number}] {reason}" for number, reason in enumerate(reasons, start=1)]
    return TextTable(["Result", "Published", "peerflow", "Verdict"], rows, notes, wordy=True)


def _csv(result: Dataset) -> Dataset:
    return only_over(result, ("claim",))


def _sections(result: Dataset) -> list[Section]:
    plots = [variable for variable in result.data_vars.values() if "figure" in variable.attrs]
    figures = groupby(plots, key=lambda plot: plot.attrs["figure"])
    return [_figure(title, list(group))._replace(name=_name_of(title)) for title, group in figures]


def _name_of(title: str) -> str:
    """Return the first words of a title, as in "figure-3"."""
    return "-".join(re.findall(r"[a-z0-9]+", title.partition(":")[0].lower())[:4])


def _dimensions(result: Dataset) -> Dimensions:
    plots = [name for name, variable in result.items() if variable.attrs.get("kind") in ("lines", "bars")]
    return {
        **dict.fromkeys(("published", "ours", "verdict", "reason"), ("claim",)),
        **{str(name): (f"{name}_across", f"{name}_line") for name in plots},
    }


def _figure(title: str, plots: list[DataArray]) -> Section:
    from peerflow.report.figures.flow_diagram import diagram_section

    shape = plots[0].attrs["kind"]
    if shape == "diagram":
        return diagram_section(load(plots[0].attrs["title"]), title)
    names = dict.fromkeys(str(name) for plot in plots for name in plot[plot.dims[1]].values)
    colours = cycle(PALETTE)
    styles = {name: _POINTS if name == "Data" else {"color": next(colours)} for name in names}
    legend = [Key(name, style, is_patch=shape == "bars") for name, style in styles.items()]
    panels = [partial(_panel, plot=plot, styles=styles) for plot in plots]
    return Section(title, panels, legend if len(legend) > 1 else [], width=11 if shape == "bars" else None)


def _panel(axes: Axes, plot: DataArray, styles: dict[str, dict[str, Any]]) -> None:
    draw = _bars if plot.attrs["kind"] == "bars" else _lines
    draw(axes, plot.to_pandas(), styles)
    axes.set(title=plot.attrs["title"], xlabel=plot.attrs["across"], ylabel=plot.attrs["up"])


def _bars(axes: Axes, frame: Any, styles: dict[str, dict[str, Any]]) -> None:
    for number, name in enumerate(frame):
        places, width = bar_places(len(frame), number, of=len(frame.columns))
        axes.bar(places, frame[name], width, **styles[name])
    axes.set_xticks(range(len(frame)), frame.index, fontsize=8)
    axes.margins(x=0.02)
    axes.grid(False, axis="x")


def _lines(axes: Axes, frame: Any, styles: dict[str, dict[str, Any]]) -> None:
    """The first of two lines is the wider, so that it shows where they agree."""
    for number, name in enumerate(frame):
        values = frame[name].dropna()
        width = 2.6 if number == 0 and len(frame.columns) == 2 else 1.4
        axes.plot(values.index, values, linewidth=width, **styles[name])
    show_whole_ticks(axes.xaxis, most=5, steps=[1, 2, 5, 10])


KIND = Kind(
    function=reproduce,
    table=_table,
    sections=_sections,
    dimensions=_dimensions,
    csv=_csv,
    arguments=options_of,
    flags={"paper": Flag("chadwick, tang, yap, mushayabasa or lenhart.", positional=True)},
)

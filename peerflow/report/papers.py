"""A paper's figures, redrawn from the plots that `reproduce` records."""

from functools import partial
from itertools import cycle, groupby
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from xarray import DataArray, Dataset

from peerflow.formats.model_file import load
from peerflow.report.figures.canvas import Section
from peerflow.report.figures.flow_diagram import diagram_section
from peerflow.report.figures.marks import PALETTE

_POINTS: dict[str, Any] = {"color": "#1a1a1a", "linestyle": "", "marker": "o", "markersize": 3.5, "clip_on": False}


def paper_sections(result: Dataset) -> list[Section]:
    plots, sections = [each for each in result.data_vars.values() if "figure" in each.attrs], []
    for title, group in groupby(plots, key=lambda plot: plot.attrs["figure"]):
        panels = list(group)
        if (kind := panels[0].attrs["kind"]) == "diagram":
            sections.append(diagram_section(load(panels[0].attrs["title"]), title))
            continue
        names = dict.fromkeys(str(name) for plot in panels for name in plot[plot.dims[1]].values)
        colours = cycle(PALETTE)
        styles = {name: _POINTS if name == "Data" else {"color": next(colours)} for name in names}
        legend = [
            (name, Patch(**style) if kind == "bars" else Line2D([], [], **style)) for name, style in styles.items()
        ]
        draw = [partial(_panel, plot=plot, styles=styles) for plot in panels]
        sections.append(Section(title, draw, legend if len(legend) > 1 else []))
    return sections


def _panel(axes: Axes, plot: DataArray, styles: dict[str, dict[str, Any]]) -> None:
    frame: Any = plot.to_pandas()
    kind = plot.attrs["kind"]
    for number, name in enumerate(frame):
        values = frame[name].dropna()
        if kind == "bars":
            width = 0.8 / frame.shape[1]
            axes.bar(np.arange(len(frame)) - 0.4 + width * (number + 0.5), frame[name], width, **styles[name])
        else:
            # The first of two lines is the wider, so that it shows where they agree.
            axes.plot(
                values.index, values, linewidth=2.6 if (number, frame.shape[1]) == (0, 2) else 1.4, **styles[name]
            )
            axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    if kind == "bars":
        axes.set_xticks(range(len(frame)), frame.index, fontsize=8)
        axes.margins(x=0.02)
        axes.grid(False, axis="x")
    axes.set(title=plot.attrs["title"], xlabel=plot.attrs["across"], ylabel=plot.attrs["up"])

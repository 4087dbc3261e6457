"""The figures of R0 and of equilibria."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from xarray import Dataset

from peerflow.report.figures.canvas import Section
from peerflow.report.figures.lettering import tidied
from peerflow.report.figures.marks import BLUE, GREY
from peerflow.report.wording import model_of, name_of, rounded

_MARKS: dict[str, dict[str, Any]] = {
    "stable": {"marker": "o", "markerfacecolor": BLUE},
    "unstable": {"marker": "o", "markerfacecolor": "white"},
    "neutral": {"marker": "o", "markerfacecolor": BLUE, "markerfacecoloralt": "white", "fillstyle": "left"},
    "unknown": {"marker": "x"},
}
_DOT: dict[str, Any] = {"color": BLUE, "markersize": 9, "linestyle": "", "clip_on": False}
_MOST_LABELS = 20


def r0_sections(result: Dataset) -> list[Section]:
    matrix, names = result["matrix"].values, result["recruit"].values

    def panel(axes: Axes) -> None:
        top = matrix[np.isfinite(matrix)].max(initial=0) or 1.0
        image = axes.imshow(np.minimum(matrix, top), cmap="Blues", vmin=0, vmax=top)
        axes.figure.colorbar(image, ax=axes, label="Recruits for each recruiter")
        for (row, column), value in np.ndenumerate(matrix) if len(names) <= 8 else ():
            axes.text(
                column, row, f"{value:.3g}", ha="center", va="center", color="white" if value > 0.6 * top else "black"
            )
        ticks = np.arange(0, len(names), 1 + len(names) // _MOST_LABELS)
        axes.set_xticks(ticks, names[ticks], rotation=90 if len(names) > 5 or sum(map(len, names)) > 50 else 0)
        axes.set_yticks(ticks, [tidied(name, 24) for name in names[ticks]])
        axes.set(xlabel="Where the recruiter began", ylabel="Where the recruits begin")
        axes.set_title(f"R0 = {rounded(float(result['r0']), 5)}")
        axes.grid(False)

    return [Section("The next-generation matrix", [panel], height=3.4, width=5.5)]


def equilibria_sections(result: Dataset) -> list[Section]:
    model = model_of(result)

    def panel(axes: Axes, name: str) -> None:
        values = result[name].sum("group") if "group" in result.dims else result[name]
        for word, mark in _MARKS.items():
            chosen = values[result["stability"].values == word]
            axes.plot(chosen["equilibrium"], chosen, in_layout=False, **mark, **_DOT)
        for number in result["equilibrium"].values[result["continuum"].values]:
            axes.axvspan(number - 0.5, number + 0.5, color=GREY, alpha=0.12, linewidth=0)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.set(xlim=(-0.5, max(len(values), 1) - 0.5), xlabel="Equilibrium", title=name_of(model, name))
        axes.set_ylabel(result[name].attrs.get("units", "").capitalize())

    names = [name for name in model.compartments if result[name].notnull().any()] or list(model.compartments)
    legend = [
        (word.capitalize(), Line2D([], [], **mark, **_DOT))
        for word, mark in _MARKS.items()
        if word in result["stability"]
    ]
    if result["continuum"].any():
        legend.append(("On a continuum", Line2D([], [], color=GREY, alpha=0.12, linewidth=10)))
    return [Section("Equilibria", [partial(panel, name=name) for name in names], legend, same_scale=True)]

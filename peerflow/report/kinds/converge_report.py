"""Each stochastic method's error against population."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from peerflow.bridges.convergence import converge
from peerflow.report.figures.layout.marks import (
    COLOURS,
    GREY,
    ODE_LINE,
)
from peerflow.report.figures.layout.section import Section, line_key
from peerflow.report.kind import Kind
from peerflow.report.tables.text_table import TextTable
from peerflow.report.wording import (
    METHOD_NAMES,
    caption_with_network,
    rounded,
)
from peerflow.results.recorded import options_of
from peerflow.simulation.arguments.declarations import Flag

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset


_SHIFTS = (0.97, 1, 1.03)
"""They keep the methods' markers apart."""


def _table(result: Dataset) -> TextTable:
    rows = [
        [f"Error with {size:,} people", *(f"{rounded(100 * error, 2)}%" for error in errors)]
        for size, errors in zip(result["population"].values, result["error"].values.T, strict=True)
    ]
    slopes = zip(result["slope"].values, result["slope_error"].values, strict=True)
    rows.append(["Fitted slope", *(f"{slope:.2f} ± {error:.2f}" for slope, error in slopes)])
    tolerance = options_of(result)["tolerance"]
    rows.append([f"Population for {100 * tolerance:g}%", *map(_roughly, result["people_needed"].values)])
    note = (
        "The error is the root-mean-square difference between one run and the ODE, as a share of the population. "
        "Theory gives a slope of -0.5, and beyond the populations that were run, that slope is assumed."
    )
    return TextTable(["", *(METHOD_NAMES[method] for method in result["method"].values)], rows, [note])


def _roughly(people: float) -> str:
    if math.isnan(people):
        return "not reached"
    two_digits = float(f"{people:.2g}")
    return f"{two_digits:,.0f}"


def _sections(result: Dataset) -> list[Section]:
    legend = [
        line_key(f"{METHOD_NAMES[method]}, slope {slope:.2f}", color=COLOURS[method], marker="o")
        for method, slope in zip(result["method"].values, result["slope"].values, strict=True)
    ]
    legend += [line_key("Tolerance", **ODE_LINE), line_key("± 1 standard error", color=GREY, marker="|", linestyle="")]
    return [
        Section(
            "Convergence of the stochastic runs to the ODE",
            [partial(_errors, result=result)],
            legend,
            "error",
            height=3.6,
        )
    ]


def _errors(axes: Axes, result: Dataset) -> None:
    from matplotlib.ticker import LogLocator, NullFormatter

    sizes = result["population"].values
    centred = np.log(sizes) - np.log(sizes).mean()
    for method, shift in zip(result["method"].values, _SHIFTS, strict=False):
        own = result.sel({"method": method})
        errors = own["error"].values
        fitted = np.exp(np.log(errors).mean() + float(own["slope"]) * centred)
        axes.errorbar(sizes * shift, errors, own["standard_error"], fmt="o", color=COLOURS[method], markersize=4)
        axes.plot(sizes, fitted, color=COLOURS[method], lw=1)
    axes.axhline(options_of(result)["tolerance"], **ODE_LINE)
    axes.set(
        xscale="log",
        yscale="log",
        xlabel="Population (people)",
        ylabel="Root-mean-square error,\nas a share of the population",
        xmargin=0.04,
    )
    axes.set_xticks(sizes, [f"{size:,}" for size in sizes])
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_minor_formatter(NullFormatter())


KIND = Kind(
    function=converge,
    table=_table,
    sections=_sections,
    dimensions={"*slope*": ("method",), "people_needed": ("method",), "*error": ("method", "population")},
    caption=caption_with_network,
    flags={
        "populations": Flag("The sizes.", "numbers", metavar="N,N,...", shown_default="300 to 30,000"),
        "tolerance": Flag("The error allowed, as a share of the population.", float),
    },
)

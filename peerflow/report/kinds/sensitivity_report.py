"""Sensitivity: the parameters in order of how much they matter."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

from peerflow.analysis.sensitivity.sensitivity import sensitivity
from peerflow.model.errors import ModelError
from peerflow.report.figures.layout.marks import (
    BLACK,
    BLUE,
    GREY,
    bar_places,
)
from peerflow.report.figures.layout.section import Section, line_key, patch_key
from peerflow.report.kind import Kind
from peerflow.report.tables.text_table import TextTable, in_brackets, with_limits
from peerflow.report.wording import (
    name_of,
)
from peerflow.results.recorded import model_of, options_of, recorded_arguments
from peerflow.results.schema import interval_of
from peerflow.simulation.arguments.declarations import Flag

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset

_MEASURES = {
    "normalised": {"index": "Normalised index"},
    "one-at-a-time": {"mae": "Mean absolute error"},
    "sobol": {"total_order": "Total order", "first_order": "First order"},
    "morris": {"mu_star": "Mean absolute effect", "sigma": "SD of effects"},
}
"""For each method. The first orders the parameters."""
_MEANINGS = {
    "normalised": "An index of 0.5 means that the output rises by 0.5% when the parameter rises by 1%.",
    "one-at-a-time": "This is the mean absolute change in {outputs} when a parameter is multiplied by {factor:g}.",
    "sobol": "Each is a share of the variance: first order from the parameter alone, total with its interactions.",
    "morris": "An effect is the output's slope times the parameter's range. The SD shows nonlinearity or interactions.",
}
_AXIS_LABELS = {
    "normalised": "Change in the output (%) per 1% increase",
    "one-at-a-time": "Mean absolute change, if multiplied by {factor:g}",
    "sobol": "Share of the output's variance",
    "morris": "Change in the output, over the whole range",
}
_MOST_BARS = 25
_BARS = (BLUE, "#9ecae1")
_SOBOL_NOISE = 1e-4
_RELATIVE_NOISE = 1e-7


def _main_measure(result: Dataset) -> str:
    return next(iter(_MEASURES[result.attrs["method"]]))


def _by_output(result: Dataset) -> list[tuple[str, Dataset]]:
    """Return the part for each output, with the parameters that matter most first."""
    measure = _main_measure(result)
    if measure == "mae":
        parts = [("", result)]
    else:
        parts = [(str(name), result.sel(output=name)) for name in result["output"].values]
    return [(name, part.sortby(-abs(part[measure]))) for name, part in parts]


def _table(result: Dataset) -> TextTable:
    method = result.attrs["method"]
    parts = _by_output(result)
    rows = []
    for output, part in parts:
        largest = float(abs(part[_main_measure(result)]).max())
        least = _SOBOL_NOISE if method == "sobol" else _RELATIVE_NOISE * largest
        for name in part["parameter"].values:
            cells = [with_limits(part.sel(parameter=name), measure, least) for measure in _MEASURES[method]]
            rows.append([f"{name}, on {output}" if len(parts) > 1 else name, *cells])
    outputs = ", ".join(result["output"].values)
    notes = [_MEANINGS[method].format(outputs=outputs, factor=options_of(result).get("factor"))]
    if any(str(name).endswith("_lower") for name in result):
        notes.append(in_brackets(result, "first_order"))
    only_output = parts[0][0] if len(parts) == 1 else ""
    heading = f"Parameter, on {only_output}" if only_output else "Parameter"
    return TextTable([heading, *_MEASURES[method].values()], rows, notes)


def _sections(result: Dataset) -> list[Section]:
    method = result.attrs["method"]
    count = min(result.sizes["parameter"], _MOST_BARS)
    every_output = ", ".join(result["output"].values)
    panels = [
        partial(_bars, part=part.isel(parameter=slice(count)), method=method, title=output or every_output)
        for output, part in _by_output(result)
    ]
    labels = _MEASURES[method].values()
    legend = [patch_key(label, color=colour) for label, colour in zip(labels, _BARS, strict=False)]
    if f"{_main_measure(result)}_upper" in result:
        legend.append(
            line_key(f"{interval_of(result, 'first_order_lower')} (Monte Carlo error)", color=BLACK, linewidth=0.8)
        )
    title = "Sensitivity to each parameter"
    if count < result.sizes["parameter"]:
        title += f": the first {count}"
    return [Section(title, panels, legend if len(legend) > 1 else [], "indices", height=1.1 + 0.22 * count, across=3)]


def _bars(axes: Axes, part: Dataset, method: str, title: str) -> None:
    measures = _MEASURES[method]
    count = part.sizes["parameter"]
    for number, name in enumerate(measures):
        reach = (part[f"{name}_upper"] - part[name]).values if f"{name}_upper" in part else None
        rows, thickness = bar_places(count, number, of=len(measures))
        axes.barh(rows, part[name], thickness, xerr=reach, color=_BARS[number], error_kw={"linewidth": 0.8})
    axes.axvline(0, color=GREY, linewidth=0.8)
    names = [name_of(model_of(part), name) for name in part["parameter"].values]
    axes.set_yticks(range(count), names)
    axes.set(ylim=(count - 0.4, -0.6), xmargin=0.05, title=f"Output: {title}")
    axes.set_xlabel(_AXIS_LABELS[method].format(factor=options_of(part).get("factor")))
    axes.grid(False, axis="y")


def _arguments(result: Dataset) -> dict[str, Any]:
    arguments = recorded_arguments(result)
    if None in arguments["output"].values():
        raise ModelError("one of its outputs was a Python function, which a result cannot hold.")
    return arguments


KIND = Kind(
    function=sensitivity,
    table=_table,
    sections=_sections,
    dimensions={"baseline*": ("output",), "mae*": ("parameter",), "*": ("parameter", "output")},
    arguments=_arguments,
    flags={
        "method": Flag("normalised, one-at-a-time, sobol or morris."),
        "output": Flag("An expression at --end, r0 or extinct. Repeatable.", "texts", shown_default="the users"),
        "vary": Flag("A parameter. Repeatable.", "ranges", metavar="NAME[=LOW:HIGH]", shown_default="all"),
        "factor": Flag("What each parameter is multiplied by; 2 for one-at-a-time.", float),
        "samples": Flag("1,024 for sobol, and 100 for morris, by default.", int),
        "backend": Flag("ode, dp5, ssa, tau or abm."),
    },
)

"""A bifurcation diagram, and its critical points."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.analysis.equilibria.bifurcation import bifurcation
from peerflow.report.cut_results import Dimensions, compartments_in, of_compartments
from peerflow.report.figures.by_group import (
    group_prevalence,
    group_section,
    has_group_prevalence,
    small_multiples,
)
from peerflow.report.figures.layout.marks import (
    BLUE,
    DASHES,
    GREY,
    ORANGE,
    capitalised,
    over_groups,
)
from peerflow.report.figures.layout.section import Key, Section, line_key, patch_key
from peerflow.report.kind import Kind, only_over
from peerflow.report.tables.text_table import TextTable
from peerflow.report.wording import (
    count_unit,
    name_of,
    rounded,
    users_label,
    with_unit,
)
from peerflow.results.recorded import model_of, options_of
from peerflow.simulation.arguments.declarations import Flag

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import DataArray, Dataset

_LINES: dict[bool, dict[str, Any]] = {
    True: {"color": BLUE, "linewidth": 2},
    False: {"color": BLUE, "linewidth": 1.2, "linestyle": DASHES},
}
_MIXED = "well_mixed_"
_PALE = "#b0b0b0"
_NAMES = {"fold": "Fold", "transcritical": "Transcritical point", "hopf": "Hopf point"}
_MARKERS = {"fold": "o", "transcritical": "s", "hopf": "D"}
_MARK: dict[str, Any] = {"color": ORANGE, "markersize": 6, "linestyle": "", "zorder": 5}
_BISTABLE: dict[str, Any] = {"color": ORANGE, "alpha": 0.12, "linewidth": 0}
_THRESHOLD: dict[str, Any] = {"color": GREY, "linewidth": 1, "linestyle": ":"}


def _table(result: Dataset) -> TextTable:
    parameter = options_of(result)["parameter"]
    columns = {parameter: "critical_value", "Users": "critical_users", "R0": "critical_r0"}
    columns = {heading: name for heading, name in columns.items() if name in result}
    rows = [
        [_NAMES[kind], *(rounded(float(result[name][index]), 7) for name in columns.values())]
        for index, kind in enumerate(result["kind"].values)
    ]
    spans = zip(result["two_fates_from"].values, result["two_fates_to"].values, strict=True)
    notes = [f"The model is bistable or multistable from {parameter} = {low:.7g} to {high:.7g}." for low, high in spans]
    if "well_mixed_kind" in result:
        mixed = _well_mixed(result)
        for index, kind in enumerate(mixed["kind"].values):
            cells = [rounded(float(mixed[name][index]), 7) if name in mixed else "" for name in columns.values()]
            rows.append([f"{_NAMES[kind]}, if well mixed", *cells])
        notes.append("R0 is that of the well-mixed community" + _at_degree(result) + ".")
    return TextTable(
        ["Bifurcation", *columns], rows, notes if rows else [*notes, "There is no bifurcation in this range."]
    )


def _well_mixed(result: Dataset) -> Dataset:
    names = {name: str(name).removeprefix(_MIXED) for name in result.data_vars if str(name).startswith(_MIXED)}
    return result[list(names)].rename_vars(names)


def _at_degree(result: Dataset) -> str:
    return ", at the mean degree" if options_of(result).get("exposure") == "per-tie" else ""


def _thresholds(result: Dataset) -> list[float]:
    """Return the values at which R0 is 1."""
    if "well_mixed_kind" in result:
        return _thresholds(_well_mixed(result))
    if "critical_r0" not in result:
        return []
    return result["critical_value"].values[abs(result["critical_r0"].values - 1) < 1e-6].tolist()


def _legend(result: Dataset) -> list[Key]:
    keys = [line_key("Stable", **_LINES[True]), line_key("Unstable", **_LINES[False])]
    keys += [line_key(_NAMES[kind], marker=_MARKERS[kind], **_MARK) for kind in dict.fromkeys(result["kind"].values)]
    if _thresholds(result):
        keys.append(line_key("R0 = 1", **_THRESHOLD))
    return [*keys, patch_key("Bistability", **_BISTABLE)] if result.sizes["span"] else keys


def _sections(result: Dataset) -> list[Section]:
    model = model_of(result)
    legend = _legend(result)
    sections = []
    if "users" in result:
        mixed = [line_key("Well mixed" + _at_degree(result), color=_PALE, linewidth=2)] * ("well_mixed_kind" in result)
        users = partial(_diagram, result=result, heights=result["users"], title="", unit=count_unit(result))
        title = f"{users_label(model)}, at equilibrium"
        sections.append(Section(title, [users], legend + mixed, "users", height=3.4, of_everyone=True))
    panels = [
        partial(_diagram, result=result, heights=own, title=name_of(model, name), unit=count_unit(result, name))
        for name in compartments_in(result)
        if (own := over_groups(result[name])).notnull().any()
    ]
    sections.append(small_multiples(Section("Each compartment, at equilibrium", panels, legend, "compartments")))
    if has_group_prevalence(result):
        panel = partial(_one_group, result=result, shares=group_prevalence(result, result.__getitem__))
        sections.append(group_section(result, panel, legend, ", at equilibrium", over_time=False))
    return sections


def _one_group(axes: Axes, group: str, result: Dataset, shares: DataArray) -> None:
    _diagram(axes, result, shares.sel(group=group), group, "")


def _branches(axes: Axes, result: Dataset, heights: DataArray, **changes: Any) -> None:
    stable = result["stable"].values
    is_joined = np.diff(result["branch"]) == 0
    if "point" in result.coords:  # Points that were chosen apart are not joined.
        is_joined &= np.diff(result["point"]) == 1
        alone = ~(np.append(is_joined, False) | np.append(False, is_joined))
        axes.plot(result["value"][alone], heights[alone], ".", color=BLUE)
    is_solid = stable[1:] | stable[:-1]
    for solid, style in _LINES.items():
        ends = np.flatnonzero(np.diff(is_joined & (is_solid == solid), prepend=False, append=False)).reshape(-1, 2)
        for first, last in ends:
            axes.plot(result["value"][first : last + 1], heights[first : last + 1], **(style | changes))


def _diagram(axes: Axes, result: Dataset, heights: DataArray, title: str, unit: str) -> None:
    values = result["value"].values
    stable = result["stable"].values
    if heights.name == "users" and result.sizes.get("well_mixed_point"):
        _branches(axes, _well_mixed(result), result["well_mixed_users"], color=_PALE)
    _branches(axes, result, heights)
    for kind, value in zip(result["kind"].values, result["critical_value"].values, strict=True):
        at = np.flatnonzero((values == value) & ~stable)[:1]
        axes.plot(values[at], heights[at], marker=_MARKERS[kind], **_MARK)
    for value in _thresholds(result):
        axes.axvline(value, **_THRESHOLD)
    for low, high in zip(result["two_fates_from"].values, result["two_fates_to"].values, strict=True):
        axes.axvspan(low, high, **_BISTABLE)
    options = options_of(result)
    label = options["parameter"] if title else with_unit(model_of(result), options["parameter"])
    axes.set(xlim=options["limits"], xlabel=label, ylabel=capitalised(unit), title=title)


def _dimensions(result: Dataset) -> Dimensions:
    return {
        **of_compartments(result, "point", "group"),
        **dict.fromkeys(("value", "branch", "stable", "users"), ("point",)),
        **dict.fromkeys(("kind", "critical_*"), ("bifurcation",)),
        "two_fates_*": ("span",),
    }


def _csv(result: Dataset) -> Dataset:
    return only_over(result, ("point",), ("point", "group"))


KIND = Kind(
    function=bifurcation,
    table=_table,
    sections=_sections,
    dimensions=_dimensions,
    csv=_csv,
    varied="parameter",
    flags={
        "parameter": Flag("The parameter that varies.", metavar="PARAMETER", positional=True),
        "limits": Flag("Its lowest and highest value.", "numbers", metavar="LOW,HIGH"),
    },
)

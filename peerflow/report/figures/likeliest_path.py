"""The action of an extinction, and the likeliest way there."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING, Any

from peerflow.report.cut_results import compartments_in
from peerflow.report.figures.marks import BLACK, BLUE, ORANGE, capitalised, draw_curve, over_groups
from peerflow.report.figures.section import Section, line_key, statement
from peerflow.report.text_table import TextTable
from peerflow.report.wording import count_unit, name_of, rounded
from peerflow.runs.recorded import model_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import DataArray, Dataset

_NEXT_TO_NOTHING = 1e-3
_DOT: dict[str, Any] = {"linestyle": "", "markersize": 7, "zorder": 5}
_MARKS: dict[str, dict[str, Any]] = {
    "The usual state": {"marker": "o", "color": BLUE, **_DOT},
    "The saddle": {"marker": "o", "color": ORANGE, "markerfacecolor": "white", **_DOT},
    "No users": {"marker": "X", "color": BLACK, **_DOT},
}


def action_table(result: Dataset) -> TextTable:
    action = float(result["action"])
    rows = [["Action, for each person", rounded(action, 6) if action else "0"]]
    if action > 0:
        rows.append(["People who make the mean time ten times as long", rounded(math.log(10) / action, 4)])
    return TextTable(["Extinction", "Value"], rows, ["The mean time grows as exp(action * population)."])


def path_sections(result: Dataset) -> list[Section]:
    model = model_of(result)
    path = result["path"]
    if path.isnull().all():
        return [statement("The likeliest way to extinction", "No path was found. The notes say why.", "path")]
    title = f"The likeliest way to extinction, whose action is {float(result['action']):.4g} for each person"
    if not {*model.using} <= {*compartments_in(result)}:
        panels = [partial(_by_step, result=result, name=name) for name in compartments_in(result)]
        return [Section(title, panels, name="path")]
    places = {}
    if path["step"][0] == 0:
        places["The usual state" if result["action"] else "The start"] = path.isel(step=0)
    if abs(path.isel(step=-1).sel(compartment=list(model.using))).sum() <= _NEXT_TO_NOTHING * abs(path).max():
        places["No users"] = path.isel(step=-1)
    if "saddle" in result:
        places["The saddle"] = result["saddle"]
    names = [name for name in compartments_in(result) if path.sel(compartment=name).notnull().all()]
    panels = [partial(_against_users, result=result, name=name, places=places) for name in names]
    keys = [line_key("The path", color=BLUE), *(line_key(label, **_mark(label)) for label in places)]
    return [Section(title, panels, keys, "path")]


def _by_step(axes: Axes, result: Dataset, name: str) -> None:
    draw_curve(axes, over_groups(result["path"].sel(compartment=name)), color=BLUE)
    axes.set(xlabel="Step along the path", ylabel=count_unit(result, name), title=name_of(model_of(result), name))


def _mark(label: str) -> dict[str, Any]:
    return _MARKS.get(label, _MARKS["The usual state"])


def _against_users(axes: Axes, result: Dataset, name: str, places: dict[str, DataArray]) -> None:
    model = model_of(result)

    def both(states: DataArray) -> tuple[DataArray, DataArray]:
        totals = over_groups(states)
        return totals.sel(compartment=list(model.using)).sum("compartment"), totals.sel(compartment=name)

    axes.plot(*both(result["path"]), color=BLUE)
    for label, place in places.items():
        axes.plot(*both(place), **_mark(label))
    axes.margins(0.06)
    unit = count_unit(result, name)
    axes.set(xlabel=f"{' + '.join(model.using)} ({unit.lower()})", ylabel=capitalised(unit), title=name_of(model, name))

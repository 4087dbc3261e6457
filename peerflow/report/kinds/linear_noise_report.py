"""The spread that the linear noise approximation gives around the ODE."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

from peerflow.bridges.linear_noise import linear_noise
from peerflow.report.cut_results import compartments_in, groups_in, has_many_groups, notes_on_groups_shown
from peerflow.report.figures.by_group import (
    group_prevalence,
    group_section,
    has_group_prevalence,
    label_groups,
    small_multiples,
)
from peerflow.report.figures.layout.marks import (
    BAND_REACH,
    OBSERVED,
    ODE_KEY,
    ODE_LINE,
    SHADE,
    draw_curve,
    label_time,
)
from peerflow.report.figures.layout.section import Section, line_key, patch_key
from peerflow.report.kind import Kind
from peerflow.report.tables.text_table import TextTable, at_the_end, mean_and_sd
from peerflow.report.wording import (
    brief,
    name_of,
    slots_of,
    users_label,
)
from peerflow.results.recorded import model_of, recorded_arguments
from peerflow.results.schema import SPREAD

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import DataArray, Dataset


_MOST_SLOTS = 18
_BAND_KEY = patch_key(f"{str(SPREAD).capitalize()}, by the linear noise approximation", **SHADE)
_DIMENSIONS = {"users_*": ("time",), "*": ("time", "compartment", "group")}


def _table(result: Dataset) -> TextTable:
    last = result.isel(time=-1)
    rows = []
    if "users_sd" in last:
        rows.append(["Users", mean_and_sd(float(last["users_mean"]), float(last["users_sd"]))])
    for name, slot in slots_of(last):
        rows.append([name, mean_and_sd(float(slot["mean"]), float(slot["sd"]))])
    return TextTable([at_the_end(result), "Mean ± sd"], rows, notes_on_groups_shown(result))


def _sections(result: Dataset) -> list[Section]:
    model = model_of(result)
    keys = [ODE_KEY, _BAND_KEY]
    sections = []
    if model.using:
        users = partial(_band, mean=result["users_mean"], sd=result["users_sd"], title="")
        sections.append(Section(users_label(model), [users], keys, "users", over_time=True, of_everyone=True))
    slots = slots_of(result)
    if (len(slots) <= _MOST_SLOTS and not has_many_groups(result)) or "group" not in result.dims:
        panels = [partial(_band, mean=slot["mean"], sd=slot["sd"], title=name_of(model, name)) for name, slot in slots]
        sections.append(small_multiples(Section("Each compartment", panels, keys, "compartments", over_time=True)))
    else:
        last = result.isel(time=-1)
        profiles = [partial(_across_groups, last=last, name=name) for name in compartments_in(result)]
        title = f"Each compartment in each group, at time {brief(float(last['time']))}"
        sections.append(Section(title, profiles, [line_key("ODE", **OBSERVED), _BAND_KEY], "compartments", across=4))
    if has_group_prevalence(result):
        shares = group_prevalence(result, lambda name: result["mean"].sel(compartment=name, drop=True))
        sections.append(group_section(result, partial(_one_group, shares=shares), [ODE_KEY], shares=shares))
    return sections


def _limits(mean: DataArray, sd: DataArray) -> tuple[DataArray, DataArray]:
    return (mean - BAND_REACH * sd).clip(0), mean + BAND_REACH * sd


def _band(axes: Axes, mean: DataArray, sd: DataArray, title: str) -> None:
    draw_curve(axes, mean, _limits(mean, sd), **ODE_LINE)
    label_time(axes, mean["time"], title, "People")


def _across_groups(axes: Axes, last: Dataset, name: str) -> None:
    own = last.sel(compartment=name)
    places = range(own.sizes["group"])
    lower, upper = _limits(own["mean"], own["sd"])
    axes.vlines(places, lower, upper, color=SHADE["color"], linewidth=5, alpha=0.3)
    axes.plot(places, own["mean"], **OBSERVED)
    label_groups(axes, groups_in(own))
    axes.set(title=name_of(model_of(last), name), ylabel="People")


def _one_group(axes: Axes, group: str, shares: DataArray) -> None:
    draw_curve(axes, shares.sel(group=group), **ODE_LINE)
    label_time(axes, shares["time"], group, "")


def _arguments(result: Dataset) -> dict[str, Any]:
    """It records the ODE's own tolerances, which it does not take."""
    return {name: value for name, value in recorded_arguments(result).items() if name not in ("rtol", "atol")}


KIND = Kind(function=linear_noise, table=_table, sections=_sections, dimensions=_DIMENSIONS, arguments=_arguments)

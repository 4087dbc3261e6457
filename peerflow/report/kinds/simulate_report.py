"""Plain runs: the last counts, each compartment over time, and each person's probability of using."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.model.arrays import Floats
from peerflow.networks.network import Network, from_record
from peerflow.report.cut_results import Dimensions, compartments_in, groups_in, has_many_groups, of_the_model
from peerflow.report.figures.by_group import (
    group_prevalence,
    group_section,
    has_group_prevalence,
    small_multiples,
)
from peerflow.report.figures.group_maps import draw_groups, rows_of
from peerflow.report.figures.layout.marks import (
    COLOURS,
    ORANGE,
    colours_for,
    label_time,
    over_groups,
    show_percent,
)
from peerflow.report.figures.layout.section import Section
from peerflow.report.figures.layout.series import SeriesStyle, draw_series, with_markers
from peerflow.report.figures.networks.network_drawing import draw_network, has_all_nodes, network_sections
from peerflow.report.figures.networks.node_positions import MOST_DRAWN, positions_of
from peerflow.report.figures.networks.state_marks import StateMark
from peerflow.report.figures.run_curves import defined_unit, differs_by_group, draw_runs, run_keys
from peerflow.report.kind import Kind, only_over, without_risk
from peerflow.report.tables.text_table import TextTable, at_the_end, mean_and_sd, of_means
from peerflow.report.wording import (
    brief,
    caption_of_runs,
    count_unit,
    name_of,
    users_label,
)
from peerflow.results.recorded import model_of, options_of
from peerflow.simulation.arguments.declarations import Flag
from peerflow.simulation.observing.synthetic_data import read_series
from peerflow.simulation.simulate import simulate
from peerflow.simulation.summaries import STATISTICS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import DataArray, Dataset


_MOST_IN_LEGEND = 21
_MOST_DEFINITIONS = 10

_MOST_EVEN_DEGREES = 60
_MOST_KEYS = 15


def _table(result: Dataset) -> TextTable:
    if "statistic" in result.dims:
        return of_means(_table, result)
    model = model_of(result)
    last = result.isel(time=-1)
    rows = []
    for name in model.compartments:
        if name in last:
            runs = over_groups(last[name])
            sd = float(runs.std(ddof=1)) if runs.size > 1 else 0.0
            rows.append([name_of(model, name), mean_and_sd(float(runs.mean()), sd)])
    heading = "Mean ± sd" if last.sizes.get("run", 1) > 1 else "Value"
    return TextTable([at_the_end(result), heading], rows, [])


def _csv(result: Dataset) -> Dataset:
    return only_over(result, ("entry",)) if "entry" in result.dims else _with_series_spread(without_risk(result))


def _has_series(result: Dataset) -> bool:
    return "observed" in result and "observe" in options_of(result)


def _with_series_spread(result: Dataset) -> Dataset:
    """Return synthetic data with a column for each series. One whose name is taken gains "_observed"."""
    if not _has_series(result):
        return result
    others = result.drop_dims("series")
    taken = {*others.variables, *model_of(result).axes}
    columns = {name: result["observed"].sel(series=name, drop=True) for name in result["series"].values.tolist()}
    return others.assign({f"{name}_observed" if name in taken else name: own for name, own in columns.items()})


def _tidy(result: Dataset) -> Dataset:
    """A result that was cut down to some people gives their risks."""
    if "person" in result.dims and "network" in result.attrs and not has_all_nodes(result, from_record(result.attrs)):
        return result[["risk"]]
    return _csv(result)


def _sections(result: Dataset) -> list[Section]:
    model = model_of(result)
    colour = COLOURS[result.attrs["method"]]
    names = compartments_in(result)

    def section(title: str, name: str, series: Mapping[str, DataArray | None], unit: str | None = None) -> Section:
        shown = {label: values for label, values in series.items() if values is not None}
        panels = [
            partial(draw_runs, values=values, colour=colour, title=label, unit=unit or _unit(result, values))
            for label, values in shown.items()
        ]
        legend = run_keys(result, next(iter(shown.values()))) if shown else []
        return small_multiples(Section(title, panels, legend, name, over_time=True))

    sections = []
    if model.using and {*model.using} <= {*names}:
        sections.append(section(users_label(model), "users", {"": _total(result, model.using)}, count_unit(result)))
    totals = {name_of(model, name): _total(result, [name]) for name in names}
    sections.append(section("Each compartment", "compartments", totals))
    if has_group_prevalence(result) and (shares := _group_prevalence(result)) is not None:
        panel = partial(_one_group, shares=shares, colour=colour)
        sections.append(group_section(result, panel, run_keys(result, shares), shares=shares))
    if len(groups_in(result)) > 1 and result.sizes.get("statistic") in (None, 1, len(STATISTICS)):
        sections.append(_by_group(result, names))
    if defined := [name for name in model.definitions if name in result][:_MOST_DEFINITIONS]:
        sections.append(_definitions(result, defined, section))
    if _has_series(result):
        observed = {name: over_groups(result["observed"].sel(series=name)) for name in result["series"].values}
        title = "Synthetic data" + (", summed over the groups" if "group" in result["observed"].dims else "")
        sections.append(section(title, "observations", observed, "Observed value"))
    if "ties" in result and "ties" not in (*model.compartments, *model.definitions):
        ties = section("The number of ties", "ties", {"": result["ties"]}, "Ties")
        sections.append(ties._replace(of_everyone=True))
    if "network" in result.attrs and "person" in result.dims:
        risk = _risk_section(result)
        return [risk, *sections] if risk.over_time else [*sections, risk]
    return sections + network_sections(result)


def _unit(result: Dataset, values: DataArray) -> str:
    return count_unit(result, str(values.name)) if values.name in compartments_in(result) else defined_unit(values)


def _total(result: Dataset, names: Sequence[str]) -> DataArray | None:
    """Return the sum of some compartments over the groups. Of a summary's statistics, only the mean adds up."""
    first, *others = (over_groups(result[name]) for name in names)
    total = sum(others, first)
    if "statistic" not in total.dims or (not others and len(groups_in(result)) <= 1):
        return total
    return total.sel(statistic=["mean"]) if "mean" in total["statistic"] else None


def _group_prevalence(result: Dataset) -> DataArray | None:
    if "statistic" in result.dims and "mean" not in result["statistic"]:
        return None
    counts = result.sel(statistic=["mean"]) if "statistic" in result.dims else result
    return group_prevalence(result, counts.__getitem__)


def _one_group(axes: Axes, group: str, shares: DataArray, colour: str) -> None:
    draw_runs(axes, shares.sel(group=group), colour, "", "")


def _by_group(
    result: Dataset, names: Sequence[str], title: str = "Each compartment", name: str = "by-group"
) -> Section:
    which = ""
    if result.sizes.get("statistic") == 1:
        which = f": the {result['statistic'].item()} of the runs"
    elif "statistic" in result.dims or result.sizes.get("run", 1) > 1:
        which = ": the mean of the runs"
    if has_many_groups(result):
        return _as_heat_maps(result, names, title, which)._replace(name=name)
    styles = with_markers(colours_for(groups_in(result)))
    panels = [
        partial(
            _each_group,
            values=result[own],
            styles=styles,
            title=name_of(model_of(result), own),
            unit=_unit(result, result[own]),
        )
        for own in names
    ]
    named = np.unique(np.linspace(0, len(styles) - 1, _MOST_IN_LEGEND).round().astype(int))
    keys = [styles[group].key(group) for group in result["group"].values[named]]
    return small_multiples(Section(f"{title}, by group{which}", panels, keys, name, over_time=True))


def _as_heat_maps(result: Dataset, names: Sequence[str], title: str, which: str) -> Section:
    """Compartments are summed over all axes but the longest, unless they are a statistic that does not add up."""
    model = model_of(result)
    adds_up = names[0] in model.compartments and ("statistic" not in result.dims or "mean" in result["statistic"][:1])
    panels = []
    for name in names:
        rows = rows_of(result, result[name], summed=adds_up)
        panels.append(partial(draw_groups, values=rows, title=name_of(model, name), unit=_unit(result, result[name])))
    return Section(f"{title}, by {rows.dims[0]}{which}", panels, over_time=True, across=3)


def _each_group(axes: Axes, values: DataArray, styles: Mapping[str, SeriesStyle], title: str, unit: str) -> None:
    if "statistic" in values.dims:
        values = values.isel(statistic=0)
    middle = values.mean("run", skipna=False) if "run" in values.dims else values
    for group, style in styles.items():
        draw_series(axes, middle.sel(group=group), (), style, linewidth=1.2)
    label_time(axes, values["time"], title, unit)


def _definitions(result: Dataset, names: list[str], section: Callable[..., Section]) -> Section:
    if any(differs_by_group(result[name]) for name in names):
        return _by_group(result, names, "The model's definitions", "definitions")
    first = result[names].isel(group=0, missing_dims="ignore")
    series = {name_of(model_of(result), name): first[name] for name in names}
    return section("The model's definitions", "definitions", series)


def run_dimensions(result: Dataset, *leading: str) -> Dimensions:
    """Return the dimensions of plain runs, which in a sweep come after those that are `leading`."""
    over_time = (*leading, "run", "statistic", "time")
    observed = {}
    if _has_series(result):
        is_by_group = read_series(model_of(result), options_of(result)["observe"]).is_by_group
        observed["observed"] = (*over_time, *["group"] * is_by_group, "series")
    return {
        **observed,
        "flow": (*over_time, "group", "transition"),
        "risk": (*over_time, "person"),
        "ties": over_time,
        "extinct": (*leading, "time"),
        "log_*": ("entry",),
        **of_the_model(result, *over_time, "group"),
        "*": (*over_time, "group"),  # A parameter that an event sets.
    }


def _risk_section(result: Dataset) -> Section:
    """Return the network at a few times, in the colours of each person's `risk`; or if it is large, risk by degree."""
    risk = result["risk"].mean("run") if "run" in result["risk"].dims else result["risk"]
    network = from_record(result.attrs)
    title = f"Each person's probability of using: {users_label(model_of(result))}"
    section = partial(Section, title, name="risk", of_everyone=True)
    if not has_all_nodes(result, network):
        styles = with_markers(colours_for(risk["person"].values.tolist()))
        keys = [style.key(f"Person {label}") for label, style in styles.items()]
        shown_keys = keys[:: 1 + len(keys) // _MOST_KEYS]
        return section([partial(_risk_over_time, risk=risk, styles=styles)], shown_keys, over_time=True)
    if len(network) > MOST_DRAWN:
        return section([partial(_risk_by_degree, network=network, risk=risk.isel(time=-1))])
    points = positions_of(network)
    totals = risk.sum("person").values
    peak = int(totals.argmax())
    middle = peak if totals[peak] > 1.1 * max(totals[0], totals[-1]) else len(totals) // 4
    shown = risk.isel(time=sorted({0, middle, len(totals) - 1}))
    highest = float(shown[-2:].max()) or 1.0
    panels = [
        partial(_risk_at, network=network, points=points, risk=own, highest=highest, has_key=number == len(shown) - 1)
        for number, own in enumerate(shown)
    ]
    return section(panels, height=3.6)


def _risk_over_time(axes: Axes, risk: DataArray, styles: dict[Any, SeriesStyle]) -> None:
    for label, style in styles.items():
        draw_series(axes, risk.sel(person=label), (), style)
    show_percent(axes.yaxis)
    label_time(axes, risk["time"], "", "Probability of using")


def _risk_at(axes: Axes, network: Network, points: Floats, risk: DataArray, highest: float, has_key: bool) -> None:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    scale = ScalarMappable(Normalize(0, min(math.ceil(10 * highest) / 10, 2 * highest)), "YlOrRd")
    draw_network(axes, network, points, [StateMark(tuple(colour)) for colour in scale.to_rgba(risk.values)])
    axes.set_title(f"At time {brief(risk['time'].item())}")
    if has_key:
        key = axes.figure.colorbar(scale, ax=axes, shrink=0.7, extend="max" if highest <= 0.9 else "neither")
        key.set_label("Probability of using")
        show_percent(key.ax.yaxis)


def _risk_by_degree(axes: Axes, network: Network, risk: DataArray) -> None:
    degrees, classes, sizes = np.unique(network.inward.spans["degree"], return_inverse=True, return_counts=True)
    axes.plot(
        degrees,
        np.bincount(classes, risk.values) / sizes,
        color=ORANGE,
        marker="o",
        markersize=3,
        linestyle="",
        clip_on=False,
    )
    if len(degrees) > _MOST_EVEN_DEGREES:
        axes.set_xscale("symlog", linthresh=1)
        axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.set(
        title=f"At time {brief(risk['time'].item())}",
        xlabel="In-degree" if network.directed else "Degree",
        ylabel="Mean probability",
    )
    axes.set_ylim(bottom=0)
    show_percent(axes.yaxis)


KIND = Kind(
    function=simulate,
    table=_table,
    sections=_sections,
    dimensions=run_dimensions,
    caption=caption_of_runs,
    csv=_csv,
    tidy=_tidy,
    prints_csv=True,
    flags={
        "observe": Flag(
            "Add synthetic data: 'seen=binomial(U, 0.4)'. Repeatable.", "named_texts", metavar="SERIES=DISTRIBUTION"
        )
    },
)

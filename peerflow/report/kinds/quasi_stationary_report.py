"""The quasi-stationary distribution, and its means."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from peerflow.analysis.extinction.quasi_stationary import quasi_stationary
from peerflow.report.figures.marks import BLUE, show_whole_ticks
from peerflow.report.figures.network_drawing import network_panels
from peerflow.report.figures.section import Panel, Section
from peerflow.report.kind import Kind
from peerflow.report.text_table import TextTable, estimate, method_notes
from peerflow.report.wording import slots_of, users_label
from peerflow.runs.declarations import Flag
from peerflow.runs.recorded import model_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import DataArray, Dataset


_LEAST_SHOWN = 1e-4
"""As a share of the highest probability."""
_MOST_SPACED_BARS = 60


def _table(result: Dataset) -> TextTable:
    rows = [["Mean of users", estimate(result, "users_mean")]]
    rows += [[f"Mean of {name}", estimate(slot, "mean", missing="only a tally")] for name, slot in slots_of(result)]
    rows.append(["Mean time to extinction from there", estimate(result, "mean_time")])
    rows.append(["Decay rate", estimate(result, "decay_rate")])
    return TextTable(["While use lasts", "Value"], rows, method_notes(result))


def _csv(result: Dataset) -> Dataset:
    return result.drop_dims(["compartment", "group"], errors="ignore")


def _sections(result: Dataset) -> list[Section]:
    panels: list[Panel] = [
        partial(_distribution, result=result),
        partial(_means, means=result["mean"]),
        *network_panels(result),
    ]
    return [Section("While drug use lasts", panels, height=3.2)]


def _distribution(axes: Axes, result: Dataset) -> None:
    seen = result["users"].values[result["probability"] > _LEAST_SHOWN * result["probability"].max()]
    first = seen[0] if seen[0] > seen[-1] / 2 else 0
    shown = result.sel(users=slice(first, seen[-1]))
    width = 0.85 if len(seen) < _MOST_SPACED_BARS else 1
    axes.bar(shown["users"], shown["probability"], width=width, color=BLUE, alpha=0.6)
    if "probability_lower" in shown:
        axes.vlines(shown["users"], shown["probability_lower"], shown["probability_upper"], color="black", lw=1)
    show_whole_ticks(axes.xaxis)
    title = f"Mean time to extinction: {estimate(result, 'mean_time')}"
    axes.set(xlabel=users_label(model_of(result)), ylabel="Probability", title=title)


def _means(axes: Axes, means: DataArray) -> None:
    totals = means.sum("group", min_count=1) if "group" in means.dims else means
    totals = totals.dropna("compartment")
    bars = axes.bar(totals["compartment"].values, totals, color=BLUE, alpha=0.6)
    axes.bar_label(bars, fmt="{:,.1f}")
    axes.set(ylabel="People", title="Mean of each compartment", xmargin=0.05, ymargin=0.1)


KIND = Kind(
    function=quasi_stationary, table=_table, sections=_sections, csv=_csv, flags={"method": Flag("exact or particles.")}
)

"""A likelihood: each observation beside what the earlier ones led the model to expect."""

from __future__ import annotations

import json
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.analysis.inference.likelihood import likelihood
from peerflow.report.figures.marks import BLUE, OBSERVED, label_time, over_groups
from peerflow.report.figures.section import Section, line_key
from peerflow.report.kind import Kind, only_over
from peerflow.report.kinds.fit_report import KIND as FIT
from peerflow.report.recorded import model_of, options_of, recorded_arguments
from peerflow.report.text_table import TextTable
from peerflow.report.wording import name_of, rounded, tidied
from peerflow.runs.declarations import Flag

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset

_MOST_ROWS = 20


def _table(result: Dataset) -> TextTable:
    total = float(result["log_likelihood"])
    summary = f"The log-likelihood is {total:,.6f}." if total > -np.inf else "The likelihood is 0."
    if "standard_error" in result:
        error = rounded(float(result["standard_error"]), 2)
        summary = f"The log-likelihood is {total:,.3f}, and its standard error is {error}."
    notes = [summary, "What is expected rests on the observations at earlier times."]
    shown = result
    if result.sizes["observation"] > _MOST_ROWS:
        surprise = abs(result["observed"] - result["expected"]) / result["expected_sd"].where(result["expected_sd"] > 0)
        shown = result.isel(observation=np.sort(np.argsort(-surprise.fillna(0).values)[:_MOST_ROWS]))
        notes.append(f"These are the {_MOST_ROWS} most surprising of {result.sizes['observation']:,} observations.")
    columns = (shown[name].values for name in ("of_series", "at_time", "observed", "expected", "expected_sd"))
    rows = [
        [series, f"{time:.7g}", f"{observed:,.7g}", rounded(expected, 3), rounded(spread, 2)]
        for series, time, observed, expected, spread in zip(*columns, strict=True)
    ]
    return TextTable(["Series", "Time", "Observed", "Expected", "Its sd"], rows, notes)


def _sections(result: Dataset) -> list[Section]:
    series = [partial(_series, result=result, name=name) for name in dict.fromkeys(result["of_series"].values)]
    expected = line_key("Expected from earlier data, with 2 standard deviations", color=BLUE, marker="_", linestyle="")
    compartments = [partial(_filtered, result=result, name=name) for name in result["compartment"].values]
    return [
        Section("The observations", series, [line_key("Observed", **OBSERVED), expected]),
        Section("The community's mean state, given the data so far", compartments),
    ]


def _series(axes: Axes, result: Dataset, name: str) -> None:
    part = result.isel(observation=result["of_series"].values == name)
    style: dict[str, Any] = {"color": BLUE, "markersize": 9, "elinewidth": 1}
    axes.errorbar(part["at_time"], part["expected"], 2 * part["expected_sd"], fmt="_", **style)
    axes.plot(part["at_time"], part["observed"], **OBSERVED)
    axes.margins(x=0.04)
    label_time(axes, result["time"], name, "")
    axes.set_ylabel(tidied(options_of(result)["observe"][name], 31))


def _filtered(axes: Axes, result: Dataset, name: str) -> None:
    people = over_groups(result["filtered"].sel(compartment=name))
    axes.plot(result["time"], people, color=BLUE, marker="o", markersize=3)
    axes.set_ylim(0, 1.08 * np.fmax.reduce(people.values, initial=1))
    axes.margins(x=0.04)
    label_time(axes, result["time"], name_of(model_of(result), name), "people")


def _arguments(result: Dataset) -> dict[str, Any]:
    return recorded_arguments(result) | {"data": dict(json.loads(result.attrs["data"]))}


def _csv(result: Dataset) -> Dataset:
    return only_over(result, ("observation",), ())


KIND = Kind(
    function=likelihood,
    table=_table,
    sections=_sections,
    csv=_csv,
    arguments=_arguments,
    flags={
        **{name: FIT.flags[name] for name in ("data", "select", "origin")},
        "method": Flag("auto, exact, ssa, tau, abm, linear-noise or ode."),
        "observe": Flag(
            "How a series is observed: 'seen=binomial(U, 0.4)'. Repeatable.",
            "named_texts",
            metavar="SERIES=DISTRIBUTION",
        ),
        "particles": Flag("How many in each of the --runs.", int, panel="Random methods", shown_default="1,000"),
    },
)

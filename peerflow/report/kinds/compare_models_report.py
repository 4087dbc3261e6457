"""A comparison of models: the evidence for each, and how well each predicts."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.inference.checks.compare_models import compare_models, posteriors_in
from peerflow.report.figures.layout.marks import BLUE, GREY, show_percent
from peerflow.report.figures.layout.section import Section, line_key
from peerflow.report.kind import Kind
from peerflow.report.tables.text_table import TextTable
from peerflow.report.wording import tidied
from peerflow.simulation.arguments.declarations import Flag

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset

_POINT: dict[str, Any] = {"color": BLUE, "marker": "o", "markersize": 5}
_COLUMNS = {
    "log_evidence": "Log evidence",
    "probability": "Probability",
    "elpd": "elpd",
    "elpd_difference": "elpd gap",
}


def _with_error(own: Dataset, name: str) -> str:
    value, error = float(own[name]), float(own[f"{name}_standard_error"])
    if math.isnan(value):
        return "not known"
    places = 1 if name.startswith("elpd") else 3
    return f"{value:,.{places}f} ± {error:,.{places}f}"


def _table(result: Dataset) -> TextTable:
    models = [result.isel(model=index) for index in range(result.sizes["model"])]
    rows = [
        [str(own["model"].item()), *(_with_error(own, name) for name in _COLUMNS), f"{float(own['pareto_k']):.2f}"]
        for own in models
    ]
    notes = [
        "After each ± is a standard error: for the evidence and the probability the Monte Carlo error, and for the "
        "elpd the sampling error of the data.",
        "The elpd is the expected log predictive density of each observation, given the earlier ones. Its "
        "gap is from the best model.",
    ]
    return TextTable(["Model", *_COLUMNS.values(), "Pareto k"], rows, notes)


def _sections(result: Dataset) -> list[Section]:
    panels = [partial(_probabilities, result=result), partial(_differences, result=result)]
    keys = [line_key("Estimate, ± 2 standard errors", **_POINT)]
    return [Section("Which model the data favour", panels, keys, "scores", height=1.1 + 0.35 * result.sizes["model"])]


def _by_model(axes: Axes, result: Dataset, name: str, limits: tuple[float, float], label: str) -> None:
    places = np.arange(result.sizes["model"])
    middle, error = result[name].values, result[f"{name}_standard_error"].values
    ends = np.clip([middle - 2 * error, middle + 2 * error], *limits)
    axes.hlines(places, ends[0], ends[1], color=BLUE, linewidth=1.2)
    axes.plot(middle, places, linestyle="", **_POINT)
    axes.set_yticks(places, [tidied(str(model), 28) for model in result["model"].values])
    axes.set(xlabel=label, ylim=(len(places) - 0.4, -0.6))
    axes.grid(False, axis="y")


def _probabilities(axes: Axes, result: Dataset) -> None:
    _by_model(axes, result, "probability", (0, 1), "Posterior probability")
    axes.set_xlim(-0.04, 1.04)
    show_percent(axes.xaxis)


def _differences(axes: Axes, result: Dataset) -> None:
    axes.axvline(0, color=GREY, linewidth=0.8)
    _by_model(axes, result, "elpd_difference", (-np.inf, np.inf), "elpd minus that of the best model")
    axes.margins(x=0.06)


def _caption(result: Dataset) -> str:
    return f"Bridge sampling and Pareto-smoothed importance sampling; seed {int(result.attrs['seed'])}"


def _arguments(result: Dataset) -> dict[str, Any]:
    return {"posteriors": posteriors_in(result), "seed": int(result.attrs["seed"])}


KIND = Kind(
    function=compare_models,
    table=_table,
    sections=_sections,
    dimensions={"*": ("model",)},
    caption=_caption,
    changes=lambda result: [],
    arguments=_arguments,
    has_one_model=False,
    flags={
        "posteriors": Flag(
            "Two or more saved posteriors, each with a name.", "named_texts", metavar="NAME=FILE.nc...", positional=True
        )
    },
)

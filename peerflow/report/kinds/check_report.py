"""Posterior predictive checks: each statistic of the data, beside those of replicated data."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

from peerflow.inference.checks.check import check
from peerflow.inference.checks.predictive_checks import SIGNIFICANCE
from peerflow.inference.posteriors.recorded_posterior import posterior_in
from peerflow.report.figures.layout.marks import BLACK, BLUE, ORANGE
from peerflow.report.figures.layout.section import Section, line_key, patch_key
from peerflow.report.figures.wave_answers import has_waves
from peerflow.report.kind import Kind
from peerflow.report.kinds.forecast_report import KIND as FORECAST
from peerflow.report.tables.text_table import TextTable, estimate, in_brackets
from peerflow.report.wording import rounded, tidied
from peerflow.results.recorded import options_of
from peerflow.results.schema import PREDICTION
from peerflow.simulation.arguments.declarations import Flag

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset

_MOST_PANELS = 24
_BAND: dict[str, Any] = {"color": BLUE, "alpha": 0.25, "linewidth": 0}
_MEAN: dict[str, Any] = {"color": BLUE, "marker": "|", "markersize": 14, "markeredgewidth": 1.5, "linestyle": ""}
_FITS: dict[str, Any] = {"color": BLACK, "marker": "o", "markersize": 6, "linestyle": ""}
_FAILS: dict[str, Any] = {"color": ORANGE, "marker": "X", "markersize": 9, "linestyle": ""}


def _each(result: Dataset) -> list[Dataset]:
    return [result.isel(statistic=index) for index in range(result.sizes["statistic"])]


def _table(result: Dataset) -> TextTable:
    rows = [
        [
            str(own["statistic"].item()),
            rounded(float(own["observed"]), 3),
            estimate(own, "replicated", 3),
            f"{float(own['p_value']):.2g}{' *' if own['significant'] else ''}",
        ]
        for own in _each(result)
    ]
    notes = [
        f"{in_brackets(result, 'replicated')} They are from {int(result['replicates']):,} replicated data sets.",
        f"A p-value is two-sided, and has a * if significant at {SIGNIFICANCE:.0%}, after Bonferroni's correction.",
    ]
    if not has_waves(result):
        notes.append("The spread and the autocorrelation are of standardised residuals.")
    return TextTable(["Statistic", "Observed", "Replicated", "p-value"], rows, notes)


def _sections(result: Dataset) -> list[Section]:
    title = "Posterior predictive checks"
    if result.sizes["statistic"] > _MOST_PANELS:
        title += f": the {_MOST_PANELS} lowest p-values of {result.sizes['statistic']:,}"
        result = result.isel(statistic=sorted(result["p_value"].values.argsort(kind="stable")[:_MOST_PANELS]))
    keys = [
        line_key("Observed", **_FITS),
        line_key("Mean of replicated data", **_MEAN),
        patch_key(str(PREDICTION), **_BAND),
    ]
    if result["significant"].any():
        keys.insert(1, line_key("Observed, and significantly different", **_FAILS))
    panels = [partial(_statistic, own=own) for own in _each(result)]
    return [Section(title, panels, keys, "statistics", height=1.5, across=3 if has_waves(result) else 4)]


def _statistic(axes: Axes, own: Dataset) -> None:
    axes.fill_between([float(own["replicated_lower"]), float(own["replicated_upper"])], -0.3, 0.3, **_BAND)
    axes.plot([float(own["replicated"])], [0], **_MEAN)
    axes.plot([float(own["observed"])], [1], **(_FAILS if own["significant"] else _FITS))
    axes.margins(x=0.1)
    axes.locator_params(axis="x", nbins=4)
    label = tidied(str(own["statistic"].item()), 40)
    axes.set(title=f"p = {float(own['p_value']):.2g}", xlabel=label, ylim=(-0.6, 1.6))
    axes.set_yticks([0, 1], ["Model", "Data"])
    axes.grid(False, axis="y")


def _arguments(result: Dataset) -> dict[str, Any]:
    replicates = options_of(result).get("replicates")
    return {"posterior": posterior_in(result), "replicates": replicates, "seed": int(result.attrs["seed"])}


KIND = Kind(
    function=check,
    table=_table,
    sections=_sections,
    dimensions={"replicates": (), "*": ("statistic",)},
    arguments=_arguments,
    varied="priors",
    flags={
        "posterior": FORECAST.flags["posterior"],
        "replicates": Flag("How many data sets to simulate.", int, shown_default="2,000 or more"),
        "seed": Flag("Fixes the random numbers.", int, shown_default="the posterior's"),
    },
)

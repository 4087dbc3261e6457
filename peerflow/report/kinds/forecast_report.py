"""A forecast: the data running on, the chance that use ends, and each compartment."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.analysis.experiments.variants import BASELINE
from peerflow.analysis.inference.posteriors.forecast import ForecastOptions, forecast
from peerflow.analysis.inference.posteriors.recorded_posterior import posterior_in
from peerflow.analysis.intervals import middle_of, with_interval
from peerflow.report.figures.marks import (
    BLACK,
    GREY,
    colours_after_baseline,
    draw_estimate,
    label_time,
    over_groups,
    show_percent,
)
from peerflow.report.figures.observed_series import predictive_section
from peerflow.report.figures.section import Section, line_key, patch_key
from peerflow.report.kind import Kind, only_over
from peerflow.report.kinds.scenarios_report import recorded_variants
from peerflow.report.text_table import TextTable, at_the_end, with_limits
from peerflow.report.wording import name_of, rounded
from peerflow.runs.declarations import Flag
from peerflow.runs.options import picked
from peerflow.runs.recorded import model_of, options_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import DataArray, Dataset


def _arms(result: Dataset) -> dict[str, Dataset]:
    if "scenario" not in result.dims:
        return {BASELINE: result}
    return {name: result.sel(scenario=name) for name in result["scenario"].values}


def _table(result: Dataset) -> TextTable:
    model = model_of(result)
    arms = _arms(result.isel(time=-1))
    rows = []
    for measure, label in (
        ("extinct", "Chance that use has ended (%)"),
        ("extinct_difference", "Against the baseline (points)"),
    ):
        if measure in result:
            names = [measure, f"{measure}_lower", f"{measure}_upper"]
            rows.append([label, *(with_limits(100 * arm[names], measure) for arm in arms.values())])
    for name in model.compartments:
        bands = (middle_of(over_groups(arm[name]).values) for arm in arms.values())
        rows.append(
            [name_of(model, name), *(f"{rounded(mean, 3)} ({low:,.0f} to {high:,.0f})" for mean, low, high in bands)]
        )
    notes = ["A count has its mean, and in brackets the middle 95% of runs. A chance has its 95% confidence interval."]
    return TextTable([at_the_end(result), *(arms if len(arms) > 1 else ["Forecast"])], rows, notes)


def _sections(result: Dataset) -> list[Section]:
    model = model_of(result)
    arms = _arms(result)
    colours = colours_after_baseline(list(arms))
    keys = [line_key(name, color=colour) for name, colour in colours.items()] if len(arms) > 1 else []
    band = partial(patch_key, color=GREY, alpha=0.2, linewidth=0)
    heading = "The observations, running on into the forecast" + (" of the baseline" if keys else "")
    sections = [predictive_section(result, heading)]
    if "extinct" in result:
        measures = [name for name in ("extinct", "extinct_difference") if name in result]
        panels = [partial(_chance, arms=arms, measure=measure, colours=colours) for measure in measures]
        sections.append(Section("The chance that use has ended", panels, [*keys, band("95% confidence interval")]))
    compartments = [
        partial(
            _compartment,
            counts={key: arm[name] for key, arm in arms.items()},
            title=name_of(model, name),
            colours=colours,
        )
        for name in model.compartments
    ]
    legend = [*(keys or [line_key("Mean", color=BLACK)]), band("Middle 95% of runs")]
    return [*sections, Section("Each compartment", compartments, legend, height=2.3)]


def _chance(axes: Axes, arms: dict[str, Dataset], measure: str, colours: dict[str, str]) -> None:
    for name, arm in arms.items():
        draw_estimate(axes, arm, measure, colours[name], width=1.5, in_front=name == BASELINE)
    is_difference = measure.endswith("_difference")
    show_percent(axes.yaxis, " points" if is_difference else "%")
    label_time(axes, arm["time"], "Difference from the baseline" if is_difference else "By each time", "")


def _compartment(axes: Axes, counts: dict[str, DataArray], title: str, colours: dict[str, str]) -> None:
    for name, runs in counts.items():
        mean, lower, upper = middle_of(np.asarray(over_groups(runs).transpose("run", "time")))
        axes.fill_between(runs["time"], lower, upper, color=colours[name], alpha=0.13, linewidth=0)
        axes.plot(runs["time"], mean, color=colours[name], linewidth=1.5)
    label_time(axes, runs["time"], title, "people")


def _csv(result: Dataset) -> Dataset:
    """Return the chances and the counts' bands over time, and not each run."""
    over = tuple(name for name in ("scenario", "time") if name in result.dims)
    table = only_over(result, over)
    for name in model_of(result).compartments:
        bands = middle_of(over_groups(result[name]).transpose("run", *over).values)
        table = table.assign(with_interval(name, bands, *over))
    return table.assign_coords({name: result[name] for name in over})


def _arguments(result: Dataset) -> dict[str, Any]:
    own = dict(picked(options_of(result), ForecastOptions))
    variants = recorded_variants(result) if "variants" in result.attrs else None
    return own | {"posterior": posterior_in(result), "variants": variants, "seed": int(result.attrs["seed"])}


KIND = Kind(
    function=forecast,
    table=_table,
    sections=_sections,
    csv=_csv,
    arguments=_arguments,
    varied="priors",
    flags={
        "posterior": Flag("A saved posterior.", metavar="POSTERIOR.nc", positional=True),
        "variants": Flag("A TOML file with a table of changes for each scenario.", metavar="FILE"),
        "end": Flag("The last time, in the table's time.", float, shown_default="as long again"),
    },
)

"""A forecast: the posterior predictive observations, the probability of extinction, and each compartment."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

from peerflow.inference.posteriors.forecast import ForecastOptions, forecast
from peerflow.inference.posteriors.recorded_posterior import posterior_in
from peerflow.numerics.intervals import middle_of, with_interval
from peerflow.report.changes import changes_in_scenarios
from peerflow.report.cut_results import Dimensions, compartments_in, has_everyone, of_the_model
from peerflow.report.figures.by_group import (
    group_prevalence,
    group_section,
    has_group_prevalence,
    small_multiples,
)
from peerflow.report.figures.endings import endings_section
from peerflow.report.figures.interval_keys import error_key
from peerflow.report.figures.layout.marks import (
    BLACK,
    label_time,
    over_groups,
)
from peerflow.report.figures.layout.section import Section, line_key
from peerflow.report.figures.layout.series import SeriesStyle, arm_styles, draw_series, interval_key
from peerflow.report.figures.observed_series import OF_OBSERVATIONS, predictive_section
from peerflow.report.figures.wave_answers import has_waves
from peerflow.report.kind import Kind, only_over
from peerflow.report.kinds.scenarios_report import recorded_variants
from peerflow.report.tables.text_table import TextTable, at_the_end, with_limits
from peerflow.report.wording import (
    caption_of_runs,
    name_of,
    rounded,
    users_label,
)
from peerflow.results.recorded import model_of, options_of
from peerflow.results.schema import ERROR, PREDICTION
from peerflow.simulation.arguments.declarations import Flag
from peerflow.simulation.arguments.options import picked
from peerflow.simulation.variants import BASELINE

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
        ("extinct", "Probability of extinction (%)"),
        ("extinct_difference", "Minus the baseline (percentage points)"),
    ):
        if measure in result:
            names = [measure, f"{measure}_lower", f"{measure}_upper"]
            rows.append([label, *(with_limits(100 * arm[names], measure) for arm in arms.values())])
    for name in compartments_in(result):
        bands = (middle_of(over_groups(arm[name]).values) for arm in arms.values())
        rows.append(
            [name_of(model, name), *(f"{rounded(mean, 3)} ({low:,.0f} to {high:,.0f})" for mean, low, high in bands)]
        )
    notes = [f"In brackets, a mean count has its {PREDICTION}, and a probability its {ERROR}."]
    return TextTable([at_the_end(result), *(arms if "scenario" in result.dims else ["Forecast"])], rows, notes)


def _sections(result: Dataset) -> list[Section]:
    model = model_of(result)
    arms = result if "scenario" in result.dims else result.expand_dims(scenario=[BASELINE]).assign_attrs(variants="{}")
    styles = arm_styles(arms)
    keys = [style.key(name) for name, style in styles.items()] if "scenario" in result.dims else []
    means = [key._replace(label=f"{key.label}, mean") for key in keys] or [line_key("Mean", color=BLACK)]
    spread = [*means, interval_key(f"{PREDICTION}: stochastic variation, and parameter uncertainty", len(styles))]
    bands = partial(_bands, styles=styles)
    names = compartments_in(result)
    sections = []
    if model.using and {*model.using} <= {*names}:
        users = over_groups(arms[list(model.using)].to_dataarray().sum("variable"))
        panels = [partial(bands, runs=users, title="")]
        sections.append(Section(f"Forecast: {users_label(model)}", panels, spread, "users", over_time=True))
    heading = "Posterior predictive forecast of the observations" + (
        ", in the baseline" if "variants" in result.attrs else ""
    )
    if not has_waves(result):
        sections.append(predictive_section(result, heading))
    if "extinct" in result:
        ending = endings_section(arms if result["extinct"].any() else result, [*keys, error_key(result)])
        sections.append(ending)
    panels = [partial(bands, runs=over_groups(arms[name]), title=name_of(model, name)) for name in names]
    sections.append(small_multiples(Section("Each compartment", panels, spread, "compartments", over_time=True)))
    if has_group_prevalence(result):
        shares = group_prevalence(result, arms.__getitem__)
        sections.append(
            group_section(result, lambda axes, name: bands(axes, shares.sel(group=name), name), spread, shares=shares)
        )
    return sections


def _bands(axes: Axes, runs: DataArray, title: str, styles: dict[str, SeriesStyle]) -> None:
    for name, style in styles.items():
        own = runs.sel(scenario=name).transpose("run", "time")
        mean, *limits = (own.isel(run=0).copy(data=values) for values in middle_of(own.values))
        draw_series(axes, mean, limits, style)
    label_time(axes, runs["time"], title, "People")


def _csv(result: Dataset) -> Dataset:
    """Return the probabilities and the counts' bands over time, and not each run."""
    over = tuple(name for name in ("scenario", "time") if name in result.dims)
    table = only_over(result, over)
    if not has_everyone(result) and "group" in result.dims:
        over = (*over, "group")
    for name in compartments_in(result):
        counts = result[name] if "group" in over else over_groups(result[name])
        table = table.assign(with_interval(name, middle_of(counts.transpose("run", *over).values), *over))
    return table.assign_coords({name: result[name] for name in over})


def _dimensions(result: Dataset) -> Dimensions:
    free = [
        name for name in options_of(result)["priors"] if name.partition("[")[0] not in model_of(result).compartments
    ]
    return {
        **OF_OBSERVATIONS,
        **dict.fromkeys([*free, "*_drawn"], ("run",)),
        "extinct*": ("scenario", "time"),
        **of_the_model(result, "scenario", "run", "time", "group"),
    }


def _arguments(result: Dataset) -> dict[str, Any]:
    own = dict(picked(options_of(result), ForecastOptions))
    own.pop("origin", None)  # That is the posterior's.
    variants = recorded_variants(result) if "variants" in result.attrs else None
    return own | {"posterior": posterior_in(result), "variants": variants, "seed": int(result.attrs["seed"])}


KIND = Kind(
    function=forecast,
    table=_table,
    sections=_sections,
    dimensions=_dimensions,
    caption=caption_of_runs,
    changes=changes_in_scenarios,
    csv=_csv,
    arguments=_arguments,
    varied="priors",
    flags={
        "posterior": Flag("A saved posterior.", metavar="POSTERIOR.nc", positional=True),
        "variants": Flag("A TOML file with a section of changes for each scenario.", metavar="FILE"),
        "end": Flag(
            "The last time, in the table's time, or its date.", "time", metavar="TIME", shown_default="as long again"
        ),
    },
)

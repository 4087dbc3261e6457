"""A fit: its estimates, and its curves through the data."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.formats.models.model_file import load
from peerflow.inference.fits.fit import fit
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError
from peerflow.report.figures.layout.marks import (
    BLUE,
    GREY,
    OBSERVED,
    ORANGE,
    draw_curve,
    show_whole_ticks,
    time_label,
)
from peerflow.report.figures.layout.section import Section, line_key, patch_key
from peerflow.report.figures.observed_series import OF_OBSERVATIONS, filter_sections, tracks_shown
from peerflow.report.kind import Kind, only_over
from peerflow.report.tables.text_table import TextTable, in_brackets, with_limits
from peerflow.report.wording import (
    rounded,
)
from peerflow.results.observed_strata import Track
from peerflow.results.recorded import options_of, recorded_arguments
from peerflow.results.schema import interval_of
from peerflow.simulation.arguments.declarations import Flag

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset


_DIMENSIONS = {
    **dict.fromkeys(("estimate*", "lowest", "highest", "at_bound", "identifiable"), ("name",)),
    **OF_OBSERVATIONS,
    "start_loss": ("start",),
    "rmse": ("series",),
    "curve": ("series", "stratum", "time"),
    "filtered": ("time", "compartment", "group"),
}


def _table(result: Dataset) -> TextTable:
    rows = [_row(result.sel(name=name)) for name in result["name"].values]
    by_series = zip(result["series"].values, result["rmse"].values, strict=True)
    errors = ", ".join(f"{name} {rounded(error, 3)}" for name, error in by_series)
    word, sign = ("log-likelihood", -1) if "log_likelihood" in result else ("loss", 1)
    best, baseline = (rounded(sign * float(result[name]), 5) for name in ("loss", "baseline_loss"))
    notes = [
        f"The {word} is {best}, against {baseline} at the model's original values. "
        f"AIC is {float(result['aic']):,.1f}, from {result.sizes['observation']:,} observations.",
        f"Root-mean-square errors: {errors}.",
    ]
    if result["estimate_lower"].notnull().any():
        notes.append(f"{in_brackets(result, 'estimate').removesuffix('.')}, by {options_of(result)['intervals']}.")
    return TextTable(["Parameter", "Estimate", "Bounds", ""], rows, notes)


def _row(fitted: Dataset) -> list[str]:
    remarks = []
    if fitted["at_bound"]:
        remarks.append("at a bound")
    if not fitted["identifiable"]:
        remarks.append("not identifiable")
    bounds = f"{float(fitted['lowest']):.3g} to {float(fitted['highest']):.3g}"
    return [fitted["name"].item(), with_limits(fitted, "estimate", digits=4), bounds, ", ".join(remarks)]


def _csv(result: Dataset) -> Dataset:
    return only_over(result, ("name",))


def _fitted_model(result: Dataset) -> bytes:
    return load(result).to_toml().encode()


def _sections(result: Dataset) -> list[Section]:
    title, tracks = tracks_shown(result, "Observed and fitted values")
    curves = [partial(_series, result=result, track=track) for track in tracks if track.series in result["series"]]
    curve_keys = [line_key("Observed", **OBSERVED), line_key("Fitted", color=BLUE, linewidth=2)]
    value_keys = [
        line_key("Identifiable", color=BLUE, marker="o", linestyle=""),
    ]
    if not result["identifiable"].all():
        value_keys.append(line_key("Not identifiable", color=ORANGE, marker="o", linestyle=""))
    if result["estimate_lower"].notnull().any():
        value_keys.append(patch_key(str(interval_of(result, "estimate_lower")), color=GREY, alpha=0.35))
    height = 0.9 + 0.26 * result.sizes["name"]
    bounds = Section(
        "Parameter estimates, within their bounds",
        [partial(_values, result=result)],
        value_keys,
        "estimates",
        height=height,
    )
    if "log_likelihood" in result:
        return [*filter_sections(result, expected="fitted"), bounds]
    return [Section(title, curves, curve_keys, "observations", across=3, over_time=True), bounds]


def _series(axes: Axes, result: Dataset, track: Track) -> None:
    part = result.isel(observation=track.places)
    midpoints = (part["t_start"] + part["t_end"].fillna(part["t_start"])) / 2
    if part["t_end"].notnull().any():
        axes.hlines(part["fitted"], part["t_start"], part["t_end"], color=BLUE, linewidth=2)
    else:
        curve = result["curve"].sel(series=track.series)
        draw_curve(
            axes, curve.sel(stratum=track.stratum) if "stratum" in curve.dims else curve, color=BLUE, linewidth=2
        )
    axes.plot(midpoints.values, part["observed"], **OBSERVED)
    axes.margins(x=0.02)
    axes.set(title=track.stratum, ylabel=track.series, xlabel=time_label(result["time"]))
    if (midpoints % 1 == 0).all():
        show_whole_ticks(axes.xaxis, most=6, least=1, steps=[1, 2, 5, 10])


def _values(axes: Axes, result: Dataset) -> None:
    labels = []
    for row, name in enumerate(result["name"].values):
        fitted = result.sel(name=name)
        lower, upper, middle = _within_bounds(fitted, "estimate_lower", "estimate_upper", "estimate")
        colour = BLUE if fitted["identifiable"] else ORANGE
        axes.plot([lower, upper], [row, row], color=colour, alpha=0.35, linewidth=6, solid_capstyle="butt")
        axes.plot(middle, row, "o", color=colour, markersize=5, clip_on=False)
        labels.append(f"{name} = {with_limits(fitted, 'estimate')}")
        for place, bound, side in ((0, "lowest", "left"), (1, "highest", "right")):
            axes.text(place, row - 0.2, f" {float(fitted[bound]):.3g} ", ha=side, fontsize=7.5, color=GREY)
    axes.set_yticks(range(len(labels)), labels)
    axes.set_xticks([0, 1], ["Lower bound", "Upper bound"])
    axes.set(
        xlim=(0, 1),
        ylim=(len(labels) - 0.4, -0.6),
        xlabel="Position between the bounds (log scale if both have the same sign)",
    )


def _within_bounds(fitted: Dataset, *names: str) -> Floats:
    """Return where some values lie, from 0 at the lower bound to 1 at the upper."""
    marks = np.array([fitted[name] for name in ("lowest", "highest", *names)])
    if marks[0] * marks[1] > 0:
        marks = np.log(abs(marks))
    lowest, highest = marks[:2]
    return (marks[2:] - lowest) / (highest - lowest)


def _arguments(result: Dataset) -> dict[str, Any]:
    if "data" not in result.attrs:
        raise ModelError("it was made before fits kept their table. Fit the model to that table again.")
    return recorded_arguments(result)


KIND = Kind(
    function=fit,
    table=_table,
    sections=_sections,
    dimensions=_DIMENSIONS,
    csv=_csv,
    other_files={".toml": _fitted_model},
    arguments=_arguments,
    varied="free",
    flags={
        "data": Flag("A CSV or xlsx file, tennessee or sacendu.", positional=True),
        "free": Flag(
            "A parameter or compartment to fit; by default within 10 times. Repeatable.",
            "ranges",
            metavar="NAME[=LOW:HIGH]",
        ),
        "observe": Flag(
            "What a series measures: U + A, flow(overdose); or for maximum likelihood, binomial(U, 0.4). Repeatable.",
            "named_texts",
            metavar="SERIES=EXPRESSION",
        ),
        "method": Flag("With distributions: auto, exact, ssa, tau, abm, block, linear-noise or ode."),
        "particles": Flag("In each run of a filter. By default, as many as it needs.", int, panel="Stochastic methods"),
        "loss": Flag("squares, or relative to weight each series equally."),
        "weights": Flag("A series' weight. Repeatable.", "named_numbers", metavar="SERIES=VALUE"),
        "select": Flag("Keep only these rows, such as one place's. Repeatable.", "selection", metavar="COLUMN=VALUE"),
        "sheet": Flag("For a workbook, the sheet to read.", metavar="NAME"),
        "origin": Flag("The table's time or date at which the model starts.", metavar="TIME"),
        "period": Flag("How long flows were counted from each row's time, if the table has no t_end.", float),
        "initial": Flag("A starting value. Repeatable.", "starts", metavar="NAME=VALUE"),
        "starts": Flag("How many random points to search from.", int),
        "intervals": Flag("profile, bootstrap or none. By default, what suits the loss."),
        "resamples": Flag("For bootstrap.", int, shown_default="200"),
        "out": Flag(
            "A .toml file for the fitted model; .csv, .nc, .png, .svg, .pdf, .html or -. Repeatable.",
            "texts",
            metavar="FILE",
        ),
    },
)

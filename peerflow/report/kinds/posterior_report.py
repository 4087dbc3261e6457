"""A posterior: marginals against priors, pairwise draws, trace plots, and what it implies."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import chain, combinations
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtr

from peerflow.formats.tables.value_table import DERIVED
from peerflow.inference.posteriors.posterior import posterior
from peerflow.inference.predictive.after_sampling import IN_EACH_GROUP
from peerflow.model.parameters.priors import CUSTOM, read_prior, read_walk, text_of
from peerflow.numerics.intervals import middle_of
from peerflow.report.cut_results import Dimensions
from peerflow.report.figures.layout.marks import (
    BLACK,
    BLUE,
    DASHES,
    colours_for,
)
from peerflow.report.figures.layout.section import Section, line_key, patch_key
from peerflow.report.figures.observed_series import OF_OBSERVATIONS, predictive_section
from peerflow.report.figures.posterior_bands import drift_section, intervals_section, label_of_value, smoothed_section
from peerflow.report.figures.wave_answers import OF_WAVES, answers_section, has_waves
from peerflow.report.kind import Kind
from peerflow.report.kinds.fit_report import KIND as FIT
from peerflow.report.kinds.likelihood_report import KIND as LIKELIHOOD
from peerflow.report.tables.text_table import TextTable, estimate, in_brackets
from peerflow.report.wording import (
    rounded,
    tidied,
)
from peerflow.results.posterior_draws import SAMPLED, draws_of, free_name_of, steps_of
from peerflow.results.recorded import options_of
from peerflow.results.schema import interval_of
from peerflow.simulation.arguments.declarations import Flag

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset

_MOST_PAIRS = 10
_FEWEST_INTERVALS = 7
_BINS = 40
_SUMMARIES = ("estimate", "estimate_lower", "estimate_upper", "r_hat", "effective_size")
_DIMENSIONS = {
    **dict.fromkeys(_SUMMARIES, ("name",)),
    **dict.fromkeys(("acceptance", "thinning", "particles"), ()),
    **OF_OBSERVATIONS,
    **OF_WAVES,
}


def _prior_of(result: Dataset, name: str) -> str | dict[str, object]:
    priors = options_of(result)["priors"]
    name = free_name_of(name)
    return priors.get(name) or priors.get(name.partition("[")[0], CUSTOM)


def _table(result: Dataset) -> TextTable:
    rows = []
    for name in result["name"].values:
        own = result.sel(name=name)
        checks = [f"{float(own['r_hat']):.3f}", f"{float(own['effective_size']):,.0f}"]
        rows.append([name, text_of(_prior_of(result, name)), estimate(own, "estimate"), *checks])
    for name in _derived_names(result):
        if "group" not in result[name].dims:
            mean, low, high = (rounded(value, 4) for value in middle_of(result[name].values.ravel()))
            rows.append([name, "(derived)", f"{mean} ({low} to {high})", "", ""])
    chains = f"{float(result['acceptance']):.0%} of proposals were accepted"
    if "divergences" in result and not result["divergences"].dims:
        chains = f"NUTS had {int(result['divergences']):,} divergent transitions. {chains}"
    if result["thinning"] > 1:
        chains += f", and 1 step in {int(result['thinning'])} was kept"
    if "particles" in result:
        chains += f". Each filter had {int(result['particles']):,} particles"
    notes = [in_brackets(result, "estimate")]
    if not has_waves(result):
        inside = (result["predicted_lower"] <= result["observed"]) & (result["observed"] <= result["predicted_upper"])
        notes.append(
            f"{int(inside.sum()):,} of {inside.size:,} observations lie in their "
            f"{interval_of(result, 'predicted_lower')}."
        )
    notes.append(f"{chains}.")
    return TextTable(["Parameter", "Prior", "Posterior mean", "R-hat", "Effective sample size"], rows, notes)


def _sections(result: Dataset) -> list[Section]:
    """The steps of a random walk, and a name's values in many groups, are drawn together, and their worst is traced."""
    labels = [str(label) for label in result["name"].values]
    walks = _families([label for label in labels if free_name_of(label) != label], free_name_of, 2)
    steps = set(chain.from_iterable(walks.values()))
    plain = [label for label in labels if label not in steps and free_name_of(label) == label]
    by_group = _families(plain, lambda label: label.partition("[")[0], _FEWEST_INTERVALS)
    together = steps.union(*by_group.values())
    names = [label for label in labels if label not in together]
    r_hats = dict(zip(labels, result["r_hat"].values, strict=True))
    families = _families([label for label in labels if label in together], _whole_name, 1)
    traced = names + [max(own, key=r_hats.__getitem__) for own in families.values()]
    keys = [
        line_key("Prior", color=BLACK, linestyle=DASHES),
        patch_key("Posterior", color=BLUE, alpha=0.6, linewidth=0),
    ]
    values = [partial(_against_prior, result=result, name=name) for name in names]
    pairs = [partial(_pair, result=result, names=pair) for pair in _closest_pairs(result, names)]
    traces = [partial(_trace, result=result, name=name) for name in traced]
    colours = colours_for(result["chain"].values.tolist())
    chains = [line_key(f"Chain {number}", color=colour) for number, colour in colours.items()]
    heading = "Posterior predictive check"
    return [
        Section(
            f"Marginal posteriors, with the mean and {interval_of(result, 'estimate_lower')}",
            values,
            keys,
            "values",
            height=2.5,
            across=4,
        ),
        intervals_section(result, by_group),
        drift_section(result, walks),
        answers_section(result) if has_waves(result) else predictive_section(result, heading),
        *([smoothed_section(result)] if _has_smoothed(result) else []),
        Section("Pairwise posterior draws", pairs, name="pairs", height=2.6),
        Section("Trace plots", traces, chains, "chains", height=1.9, across=3),
    ]


def _families(labels: list[str], name_of: Callable[[str], str], fewest: int) -> dict[str, list[str]]:
    """Return the labels that share a name, for each name that has so many."""
    found: dict[str, list[str]] = {}
    for label in labels:
        found.setdefault(name_of(label), []).append(label)
    return {name: own for name, own in found.items() if len(own) >= fewest}


def _whole_name(label: str) -> str:
    return free_name_of(label).partition("[")[0]


def _has_smoothed(result: Dataset) -> bool:
    """A free value may have that name. A result may also have been cut down."""
    return "smoothed_lower" in result and "interval" in result["smoothed_lower"].attrs


def _derived_names(result: Dataset) -> list[str]:
    return [str(name) for name, variable in result.items() if DERIVED in variable.attrs]


def _against_prior(axes: Axes, result: Dataset, name: str) -> None:
    draws = draws_of(result, name).ravel()
    low, high = np.quantile(draws, [0.001, 0.999], method="nearest")
    bins = np.linspace(low, max(high, low + 1e-6 * abs(low)), _BINS + 1)
    if (draws % 1 == 0).all():  # Each bin then holds as many whole numbers.
        step = (high - low) // _BINS + 1
        bins = np.arange(low // 1 - 0.5, high + step + 0.5, step)
    heights, *_ = axes.hist(draws, bins.tolist(), density=True, color=BLUE, alpha=0.6)
    width = bins[-1] - bins[0]
    limits = np.array([bins[0] - width / 3, bins[-1] + width / 3])
    record = _prior_of(result, name)
    if record != CUSTOM and not read_walk(record) and not (prior := read_prior(record)).names:
        bulk = np.clip(prior.values(np.array([-2.6, 2.6])), bins[0] - width, bins[-1] + width)
        limits = np.array([min(bins[0], bulk[0]), max(bins[-1], bulk[1])])
        edges = np.linspace(limits[0], limits[1], 61)
        below = ndtr(prior.unconstrain(edges))
        axes.plot((edges[1:] + edges[:-1]) / 2, np.diff(below) / np.diff(edges), color=BLACK, linestyle=DASHES)
    axes.set(xlim=limits, ylim=(0, 1.15 * np.max(heights)), xlabel=label_of_value(result, name), ylabel="Density")
    axes.set_title(f"{estimate(result.sel(name=name), 'estimate', 3)}\nPrior: {tidied(text_of(record), 48)}")


def _closest_pairs(result: Dataset, names: list[str]) -> list[tuple[str, str]]:
    """With too many to draw, return those that are most strongly correlated."""
    pairs = list(combinations(names, 2))
    if not pairs or result.sizes["chain"] * result.sizes["draw"] < 2:
        return pairs[:_MOST_PAIRS]
    with np.errstate(all="ignore"):
        ties = abs(np.atleast_2d(np.corrcoef([draws_of(result, name).ravel() for name in names])))
    ties = ties[np.triu_indices(len(names), 1)]
    return [pairs[index] for index in np.sort(np.argsort(-np.nan_to_num(ties))[:_MOST_PAIRS])]


def _pair(axes: Axes, result: Dataset, names: tuple[str, str]) -> None:
    first, second = (draws_of(result, name).ravel() for name in names)
    axes.plot(
        first,
        second,
        ".",
        color=BLUE,
        markersize=3,
        alpha=0.25 if len(first) > 1000 else 0.6,
        markeredgewidth=0,
        rasterized=True,
    )
    axes.margins(0.04)
    axes.set(
        xlabel=label_of_value(result, names[0]),
        ylabel=label_of_value(result, names[1]),
        ylim=axes.get_ylim(),
        box_aspect=0.85,
    )


def _trace(axes: Axes, result: Dataset, name: str) -> None:
    colours = colours_for(result["chain"].values.tolist()).values()
    for draws, colour in zip(draws_of(result, name), colours, strict=True):
        axes.plot(result["draw"], draws, color=colour, linewidth=0.4, alpha=0.7, rasterized=True)
    axes.set(xlabel="Draw", ylabel=name, ylim=axes.get_ylim())
    axes.set_title(f"R-hat = {float(result['r_hat'].sel(name=name)):.3f}")


def _csv(result: Dataset) -> Dataset:
    import xarray

    columns = {name: (SAMPLED, draws_of(result, name)) for name in result["name"].values}
    return xarray.Dataset(columns, {name: result[name] for name in SAMPLED}, result.attrs)


def _tidy(result: Dataset) -> Dataset:
    return result[list(_SUMMARIES)]


def _dimensions(result: Dataset) -> Dimensions:
    free = {name.partition("[")[0] for name in options_of(result)["priors"]}
    draws = [str(name) for name in result if str(name).partition("[")[0] in free]
    over = {name: (*SAMPLED, *steps_of(result[name])) for name in draws}
    for name in _derived_names(result):
        is_by_group = result[name].attrs[DERIVED] == IN_EACH_GROUP
        over[name] = (*SAMPLED, "group") if is_by_group else SAMPLED
    if _has_smoothed(result):
        over |= dict.fromkeys(("smoothed", "smoothed_lower", "smoothed_upper"), ("time", "compartment", "group"))
    return {
        **_DIMENSIONS,
        **over,
        **dict.fromkeys(("log_likelihood", "diverging", "energy"), SAMPLED),
        "swarm": (*SAMPLED, "filter"),
    }


KIND = Kind(
    function=posterior,
    table=_table,
    sections=_sections,
    dimensions=_dimensions,
    csv=_csv,
    tidy=_tidy,
    varied="priors",
    flags={
        **{
            name: LIKELIHOOD.flags[name]
            for name in ("data", "select", "sheet", "origin", "period", "method", "observe", "codes", "times")
        },
        "priors": Flag(
            "A parameter to estimate: 'beta=uniform(0.5, 4)'. Repeatable.",
            "named_texts",
            metavar="NAME=PRIOR",
            spellings=("--prior", "--priors"),
        ),
        "chains": Flag("How many chains.", int),
        "samples": Flag("How many draws each chain keeps.", int),
        "particles": FIT.flags["particles"],
    },
)

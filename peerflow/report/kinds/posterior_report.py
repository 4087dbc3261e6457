"""A posterior: each value against its prior, the values in pairs, the chains, and the data in their band."""

from __future__ import annotations

from functools import partial
from itertools import combinations, cycle
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtr

from peerflow.analysis.inference.posteriors.posterior import posterior
from peerflow.model.arrays import Floats
from peerflow.model.priors import CUSTOM, read_prior, text_of
from peerflow.report.figures.marks import BLACK, BLUE, DASHES, PALETTE
from peerflow.report.figures.observed_series import predictive_section
from peerflow.report.figures.section import Section, line_key, patch_key
from peerflow.report.figures.wave_answers import answers_section, has_waves
from peerflow.report.kind import Kind, only_over
from peerflow.report.kinds.fit_report import KIND as FIT
from peerflow.report.kinds.likelihood_report import KIND as LIKELIHOOD
from peerflow.report.text_table import TextTable, estimate
from peerflow.report.wording import name_of, tidied
from peerflow.runs.declarations import Flag
from peerflow.runs.recorded import model_of, options_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset

_MOST_PAIRS = 10
_BINS = 40
_WIDEST = 12
"""The whole of a prior is drawn unless it is more than so many times as wide as the posterior."""


def _prior_of(result: Dataset, name: str) -> str | dict[str, object]:
    priors = options_of(result)["priors"]
    return priors.get(name) or priors.get(name.partition("[")[0], CUSTOM)


def _table(result: Dataset) -> TextTable:
    rows = []
    for name in result["name"].values:
        own = result.sel(name=name)
        checks = [f"{float(own['r_hat']):.3f}", f"{float(own['effective_size']):,.0f}"]
        rows.append([name, text_of(_prior_of(result, name)), estimate(own, "estimate"), *checks])
    chains = f"{float(result['acceptance']):.0%} of proposals were accepted"
    if result["thinning"] > 1:
        chains += f", and 1 step in {int(result['thinning'])} was kept"
    if "particles" in result:
        chains += f". Each filter had {int(result['particles']):,} particles"
    notes = ["In brackets is the middle 95% of the posterior."]
    if not has_waves(result):
        inside = (result["predicted_lower"] <= result["observed"]) & (result["observed"] <= result["predicted_upper"])
        notes.append(f"{int(inside.sum()):,} of {inside.size:,} observations lie in their 95% predictive band.")
    notes.append(f"{chains}.")
    return TextTable(["Free", "Prior", "Posterior mean", "r_hat", "Effective size"], rows, notes)


def _sections(result: Dataset) -> list[Section]:
    names = list(result["name"].values)
    keys = [
        line_key("Prior", color=BLACK, linestyle=DASHES),
        patch_key("Posterior", color=BLUE, alpha=0.6, linewidth=0),
    ]
    sections = [
        answers_section(result)
        if has_waves(result)
        else predictive_section(result, "The observations, in their predictive band"),
        Section(
            "Prior and posterior", [partial(_against_prior, result=result, name=name) for name in names], keys, across=4
        ),
    ]
    if pairs := _closest_pairs(result, names):
        sections.append(Section("The draws, in pairs", [partial(_pair, result=result, names=pair) for pair in pairs]))
    chains = [
        line_key(f"Chain {chain}", color=colour) for chain, colour in zip(result["chain"].values, PALETTE, strict=False)
    ]
    traces = [partial(_trace, result=result, name=name) for name in names]
    return [*sections, Section("The chains", traces, chains, height=1.9, across=3)]


def _draws(result: Dataset, name: str) -> Floats:
    return result[name if name in result else name.replace("/", "\u2215")].transpose("chain", "draw").values


def _label(result: Dataset, name: str) -> str:
    model = model_of(result)
    return f"{name} at the start" if name.partition("[")[0] in model.compartments else tidied(name_of(model, name), 40)


def _against_prior(axes: Axes, result: Dataset, name: str) -> None:
    draws = _draws(result, name).ravel()
    low, high = np.quantile(draws, [0.001, 0.999])
    bins = np.linspace(low, high + 1e-12 * abs(high), _BINS + 1)
    if (draws % 1 == 0).all():  # Each bin then holds as many whole numbers.
        step = (high - low) // _BINS + 1
        bins = np.arange(low // 1 - 0.5, high + step + 0.5, step)
    heights, *_ = axes.hist(draws, bins.tolist(), density=True, color=BLUE, alpha=0.6)
    width = bins[-1] - bins[0]
    limits = np.array([bins[0] - width / 3, bins[-1] + width / 3])
    if (record := _prior_of(result, name)) != CUSTOM:
        prior = read_prior(record)
        bulk = prior.values(np.array([-2.6, 2.6]))
        if np.ptp(bulk) < _WIDEST * width:
            limits = np.array([min(bins[0], bulk[0]), max(bins[-1], bulk[1])])
        edges = np.linspace(limits[0], limits[1], 61)
        below = ndtr([prior.score(edge) for edge in edges])
        axes.plot((edges[1:] + edges[:-1]) / 2, np.diff(below) / np.diff(edges), color=BLACK, linestyle=DASHES)
    axes.set(xlim=limits, ylim=(0, 1.15 * np.max(heights)), xlabel=_label(result, name), ylabel="Density")
    axes.set_title(tidied(text_of(record), 32))


def _closest_pairs(result: Dataset, names: list[str]) -> list[tuple[str, str]]:
    """With too many to draw, return those whose values go together most."""
    pairs = list(combinations(names, 2))
    with np.errstate(all="ignore"):
        ties = [abs(np.ravel(np.corrcoef([_draws(result, name).ravel() for name in pair]))[1]) for pair in pairs]
    return [pairs[index] for index in np.sort(np.argsort(-np.nan_to_num(ties))[:_MOST_PAIRS])]


def _pair(axes: Axes, result: Dataset, names: tuple[str, str]) -> None:
    first, second = (_draws(result, name).ravel() for name in names)
    axes.plot(first, second, ".", color=BLUE, markersize=2.5, alpha=0.25, markeredgewidth=0, rasterized=True)
    axes.margins(0.04)
    axes.set(xlabel=_label(result, names[0]), ylabel=names[1], ylim=axes.get_ylim(), box_aspect=0.85)


def _trace(axes: Axes, result: Dataset, name: str) -> None:
    for chain, colour in zip(_draws(result, name), cycle(PALETTE)):
        axes.plot(result["draw"], chain, color=colour, linewidth=0.4, alpha=0.7, rasterized=True)
    axes.set(xlabel="Draw", ylabel=name, ylim=axes.get_ylim())
    axes.set_title(f"{tidied(name, 24)}: r_hat {float(result['r_hat'].sel(name=name)):.3f}")


def _csv(result: Dataset) -> Dataset:
    return only_over(result, ("chain", "draw")).reset_coords(drop=True)


KIND = Kind(
    function=posterior,
    table=_table,
    sections=_sections,
    csv=_csv,
    varied="priors",
    flags={
        **{
            name: LIKELIHOOD.flags[name] for name in ("data", "select", "origin", "method", "observe", "codes", "times")
        },
        "priors": Flag(
            "A free value: 'beta=uniform(0.5, 4)'. Repeatable.",
            "named_texts",
            metavar="NAME=PRIOR",
            spellings=("--prior", "--priors"),
        ),
        "chains": Flag("How many chains.", int),
        "samples": Flag("How many draws each chain keeps.", int),
        "particles": FIT.flags["particles"],
    },
)

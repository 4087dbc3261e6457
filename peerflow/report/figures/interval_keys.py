"""The entries of a legend that say which kind of interval a band or an error bar is."""

from __future__ import annotations

from typing import TYPE_CHECKING

from peerflow.report.figures.layout.marks import BLACK, GREY
from peerflow.report.figures.layout.section import Key, line_key
from peerflow.report.figures.layout.series import arm_styles, interval_key
from peerflow.results.recorded import drawn_names, options_of
from peerflow.results.schema import SPREAD, interval_of
from peerflow.simulation.methods import METHODS, methods_with

if TYPE_CHECKING:
    from xarray import Dataset

_MOST_NAMED = 3


def spread_key(result: Dataset, among: int = 1) -> Key:
    """Return the key of the bands that hold most runs, of which a panel has so many."""
    causes = []
    method = result.attrs.get("method")
    drawn = drawn_names(result)
    if not drawn or method not in METHODS or method in methods_with("stochastic"):
        causes.append("stochastic variation")
    if drawn:
        causes.append(f"uncertainty in {', '.join(drawn)}" if len(drawn) <= _MOST_NAMED else "parameter uncertainty")
    interval = str(interval_of(result, "lower", SPREAD)).capitalize()
    return interval_key(f"{interval}: {', and '.join(causes)}", among)


def monte_carlo_label(result: Dataset, runs: int) -> str:
    return f"{interval_of(result, 'extinct_lower')} (Monte Carlo error, {runs:,} runs)"


def error_key(result: Dataset, colour: str = GREY) -> Key:
    """Return the key of the band around a mean over runs, or of those in each scenario or intervention."""
    return interval_key(monte_carlo_label(result, options_of(result)["runs"]), len(arm_styles(result)), colour)


def error_bar_key(result: Dataset) -> Key:
    return line_key(error_key(result).label, color=BLACK, linewidth=0.8)

"""The probability of extinction: in each arm, or in words where no run went extinct."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

from peerflow.numerics.intervals import share_interval
from peerflow.report.figures.layout.marks import GREY, label_time, show_percent
from peerflow.report.figures.layout.section import Key, Section, patch_key, statement
from peerflow.report.figures.layout.series import arm_styles, draw_arms
from peerflow.report.wording import brief
from peerflow.results.recorded import options_of
from peerflow.simulation.variants import BASELINE

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import Dataset

SURVIVAL = "Survival of use"
EXTINCTION = "Probability of extinction"


def never_ended(result: Dataset, name: str, where: str = "") -> Section:
    """`where` is such words as " of any scenario"."""
    end = float(result["time"].max())
    words = f"The probability of extinction by time {brief(end)} is 0, or too small to compute."
    if runs := options_of(result).get("runs"):
        words = (
            f"Use died out in none of the {runs:,} runs{where}, up to time {brief(end)}. "
            f"With 95% confidence, the probability of extinction by then is below {_highest_probability(runs)}."
        )
    return statement(f"{SURVIVAL}: no extinction", words, name, of_everyone=True)


def unended_keys(result: Dataset) -> list[Key]:
    """Return words for the legend, if use ended in no run of some arm."""
    runs = options_of(result).get("runs")
    if not runs or result["extinct"].any("time").all():
        return []
    return [
        patch_key(
            f"A line at 0: no run went extinct, so the probability is below {_highest_probability(runs)}", color="none"
        )
    ]


def _highest_probability(runs: int) -> str:
    _, highest = share_interval(0, runs)
    return f"{100 * float(highest):.2g}%"


def endings_section(result: Dataset, legend: Sequence[Key]) -> Section:
    """Return the probability in each scenario, beside its difference from the baseline's."""
    if not result["extinct"].any():
        return never_ended(result, "extinct", " of any scenario" if "scenario" in result.dims else "")
    panels = [
        partial(draw_share, part=result, measure=name, unit="Probability")
        for name in with_difference(result, "extinct")
    ]
    return Section(EXTINCTION, panels, [*legend, *unended_keys(result)], "extinct", over_time=True, of_everyone=True)


def with_difference(result: Dataset, measure: str) -> list[str]:
    """Return a measure's name, and that of its difference if there is a scenario to have one."""
    has_variant = any(name != BASELINE for name in arm_styles(result))
    return [measure, f"{measure}_difference"] if has_variant else [measure]


def draw_share(axes: Axes, part: Dataset, measure: str, unit: str) -> None:
    """Draw a prevalence or a probability in each arm, or its difference."""
    styles = arm_styles(part)
    if not measure.endswith("_difference"):
        draw_arms(axes, part, measure, styles)
        show_percent(axes.yaxis)
        label_time(axes, part["time"], "", unit)
        return
    draw_arms(axes, part, measure, {name: style for name, style in styles.items() if name != BASELINE})
    axes.axhline(0, color=GREY, linewidth=0.8)
    show_percent(axes.yaxis, "")
    label_time(axes, part["time"], "", "Percentage points")
    axes.set_title("Each scenario minus the baseline")

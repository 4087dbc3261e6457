"""The figures of extinction, outbreaks and the quasi-stationary distribution."""

from functools import partial

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, MaxNLocator, PercentFormatter
from xarray import Dataset

from peerflow.report.figures.canvas import COLOURS, Panel, Section
from peerflow.report.figures.marks import BLUE, GREY, label_time
from peerflow.report.figures.network_drawing import network_panels
from peerflow.report.wording import estimate, model_of, slots_of, users_label

_HEIGHT = 3.2


def extinction_sections(result: Dataset) -> list[Section]:
    colour, mean = COLOURS.get(result.attrs["method"], BLUE), f"Mean time: {estimate(result, 'mean_time')}"
    if "extinct" not in result:
        panels: list[Panel] = [partial(_descent, result=result, title=mean), *network_panels(result)]
        return [Section("The way down to extinction", panels, height=_HEIGHT)]
    legend: list[tuple[str, Artist]] = []
    if "extinct_lower" in result:
        legend.append(("95% confidence interval", Patch(color=colour, alpha=0.2, linewidth=0)))
        mean += f", with {int(result['censored']):,} runs censored" if result["censored"] else ""
    if result["median_time"] <= result["time"][-1]:
        legend.append(("Median", Line2D([], [], color=colour, marker="o", linestyle="")))
    panels = [partial(_survival, result=result, colour=colour, title=mean), *network_panels(result)]
    again = "drug_free_share" in result
    return [
        Section("Until the first drug-free moment" if again else "Survival of drug use", panels, legend, height=_HEIGHT)
    ]


def _survival(axes: Axes, result: Dataset, colour: str, title: str) -> None:
    time = result["time"]
    if "extinct_lower" in result:
        axes.fill_between(time, 1 - result["extinct_upper"], 1 - result["extinct_lower"], color=colour, alpha=0.2, lw=0)
    axes.plot(time, 1 - result["extinct"], color=colour, marker="." if len(time) < 10 else "")
    if result["median_time"] <= time[-1]:
        axes.plot(float(result["median_time"]), 0.5, "o", color=colour)
    axes.set_ylim(-0.02, 1.04)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    label_time(axes, time, "", "Chance that use has not yet ended")
    axes.set_title(title)


def _descent(axes: Axes, result: Dataset, title: str) -> None:
    axes.set_title(title)
    if "level" not in result.dims:
        axes.text(0, 0.8, "Extinction is not rare here, so every run was followed to its end.", color=GREY)
        axes.set_axis_off()
        return
    axes.plot(result["level"], result["log10_chance"], color=BLUE, marker="o", markersize=3, clip_on=False)
    axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda power, _: f"1e{power:.0f}" if power else "1"))
    axes.set(
        xlabel="Level of use (users, each weighted by their reproductive value)",
        ylabel="Chance that a low falls this far",
    )


def quasi_stationary_sections(result: Dataset) -> list[Section]:
    def distribution(axes: Axes) -> None:
        seen = result["users"].values[result["probability"] > 1e-4 * result["probability"].max()]
        shown = result.sel(users=slice(seen[0] if seen[0] > seen[-1] / 2 else 0, seen[-1]))
        axes.bar(shown["users"], shown["probability"], width=0.85 if len(seen) < 60 else 1, color=BLUE, alpha=0.6)
        if "probability_lower" in shown:
            axes.vlines(shown["users"], shown["probability_lower"], shown["probability_upper"], color="black", lw=1)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        title = f"Mean time to extinction: {estimate(result, 'mean_time')}"
        axes.set(xlabel=users_label(model_of(result)), ylabel="Probability", title=title)

    def means(axes: Axes) -> None:
        totals = result["mean"].sum("group", min_count=1) if "group" in result.dims else result["mean"]
        totals = totals.dropna("compartment")
        axes.bar_label(axes.bar(totals["compartment"].values, totals, color=BLUE, alpha=0.6), fmt="{:,.1f}")
        axes.set(ylabel="People", title="Mean of each compartment", xmargin=0.05, ymargin=0.1)

    return [Section("While drug use lasts", [distribution, means, *network_panels(result)], height=_HEIGHT)]


def outbreak_sections(result: Dataset) -> list[Section]:
    colour = COLOURS[result.attrs["method"]]
    names, parts = zip(*slots_of(result), strict=True)
    chance, lower, upper, branching = (
        np.array([part[name] for part in parts]) for name in ("chance", "chance_lower", "chance_upper", "branching")
    )

    def panel(axes: Axes) -> None:
        axes.errorbar(chance, names, xerr=[chance - lower, upper - chance], fmt="o", color=colour, markersize=4)
        axes.plot(branching, names, "|", color="black", markersize=16)
        axes.set(xlim=(-0.01, 1.01), ylim=(len(names) - 0.5, -0.5), ylabel="First user")
        axes.set_xlabel(f"Chance of reaching {int(result['threshold'])} users")
        axes.xaxis.set_major_formatter(PercentFormatter(1))

    legend = [
        ("Simulated, with its 95% interval", Line2D([], [], color=colour, marker="o", markersize=4)),
        ("Branching process", Line2D([], [], color="black", marker="|", markersize=12, linestyle="")),
    ]
    return [Section("The chance of a lasting outbreak", [panel], legend, height=1.2 + 0.25 * len(names))]

"""The figures of scenarios."""

from functools import partial
from itertools import cycle

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter
from xarray import Dataset

from peerflow.report.figures.canvas import COLOURS, Section
from peerflow.report.figures.marks import GREY, PALETTE, label_time
from peerflow.report.wording import model_of, name_of

_MOST_FLOWS = 12
_TITLES = {"prevalence": "Prevalence of use", "extinct": "Chance that use has ended"}


def scenario_sections(result: Dataset) -> list[Section]:
    names, model = list(result["scenario"].values), model_of(result)
    colours = dict(zip(names, [COLOURS["ode"], *(each for each, _ in zip(cycle(PALETTE), names[1:]))], strict=True))
    legend: list[tuple[str, Artist]] = [(name, Line2D([], [], color=colour)) for name, colour in colours.items()]
    legend += [("95% interval", Patch(color=GREY, alpha=0.2, linewidth=0))] * ("mean_lower" in result)

    def curves(axes: Axes, part: Dataset, measure: str, title: str) -> None:
        for name, colour in colours.items():
            own = part.sel(scenario=name)
            if f"{measure}_lower" in own:
                limits = own[f"{measure}_lower"], own[f"{measure}_upper"]
                axes.fill_between(own["time"], *limits, color=colour, alpha=0.15, linewidth=0)
            axes.plot(own["time"], own[measure], color=colour, linewidth=1.5, zorder=3 + (name == names[0]))
        if not measure.startswith("mean"):
            axes.yaxis.set_major_formatter(PercentFormatter(1, symbol=" points" if "_" in measure else "%"))
        label_time(axes, part["time"], title, "")

    sections = []
    for measure in (each for each in _TITLES if each in result):
        pair = {measure: "Each scenario", f"{measure}_difference": "Difference from the baseline"}
        panels = [partial(curves, part=result, measure=each, title=title) for each, title in pair.items()]
        sections.append(Section(_TITLES[measure], panels, legend))
    compartments = [
        partial(curves, part=result.sel(compartment=name), measure="mean", title=name_of(model, name))
        for name in result["compartment"].values
    ]
    flows = result.drop_dims("time").isel(scenario=slice(1, None))
    flows = flows.sortby(-abs(flows["flow_difference"]).max("scenario")).isel(transition=slice(_MOST_FLOWS))
    height = 0.9 + 0.13 * flows.sizes["transition"] * (len(names))
    bars = partial(_flow_bars, flows=flows, colours=colours)
    return [
        *sections,
        Section("Each compartment", compartments, legend, height=2.2),
        Section("Cumulative flows, against the baseline", [bars], legend[1 : len(names)], height=height),
    ]


def _flow_bars(axes: Axes, flows: Dataset, colours: dict[str, str]) -> None:
    count, thickness = flows.sizes["transition"], 0.8 / flows.sizes["scenario"]
    for number, name in enumerate(flows["scenario"].values):
        own, rows = flows.sel(scenario=name), np.arange(count) - 0.4 + thickness * (number + 0.5)
        reach = (own["flow_difference_upper"] - own["flow_difference"]).values if "flow_lower" in own else None
        axes.barh(rows, own["flow_difference"], thickness, xerr=reach, color=colours[name], error_kw={"linewidth": 0.8})
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.set_yticks(range(count), flows["transition"].values)
    axes.set(ylim=(count - 0.4, -0.6), xmargin=0.05, xlabel="Difference by the end")
    axes.grid(False, axis="y")

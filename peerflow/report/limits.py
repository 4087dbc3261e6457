"""The figures of the large-population limit: linear noise, and convergence."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from xarray import DataArray, Dataset

from peerflow.report.figures.canvas import COLOURS, Section
from peerflow.report.figures.marks import BAND_KEY, BAND_REACH, GREY, ODE_KEY, ODE_LINE, label_time
from peerflow.report.wording import METHOD_NAMES, model_of, name_of, options_of, slots_of, users_label


def noise_sections(result: Dataset) -> list[Section]:
    def panel(axes: Axes, mean: DataArray, sd: DataArray, title: str) -> None:
        lower, upper = np.maximum(mean - BAND_REACH * sd, 0), mean + BAND_REACH * sd
        axes.fill_between(result["time"], lower, upper, color=GREY, alpha=0.2, linewidth=0)
        axes.plot(result["time"], mean, **ODE_LINE)
        label_time(axes, result["time"], title, "People")

    model = model_of(result)
    series = [(name_of(model, name), part["mean"], part["sd"]) for name, part in slots_of(result)]
    if model.using:
        series.insert(0, (users_label(model), result["users_mean"], result["users_sd"]))
    panels = [partial(panel, mean=mean, sd=sd, title=title) for title, mean, sd in series]
    return [Section("Linear noise around the ODE", panels, [ODE_KEY, BAND_KEY], height=2.2)]


def convergence_sections(result: Dataset) -> list[Section]:
    sizes, tolerance = result["population"].values, options_of(result)["tolerance"]
    methods = {method: result.sel({"method": method}) for method in result["method"].values}

    def panel(axes: Axes) -> None:
        for (method, each), shift in zip(methods.items(), (0.97, 1, 1.03), strict=False):
            errors, logs, colour = each["error"].values, np.log(sizes), COLOURS[method]
            axes.errorbar(sizes * shift, errors, each["standard_error"], fmt="o", color=colour, markersize=4)
            axes.plot(
                sizes, np.exp(np.log(errors).mean() + float(each["slope"]) * (logs - logs.mean())), color=colour, lw=1
            )
        axes.axhline(tolerance, **ODE_LINE)
        axes.set(xscale="log", yscale="log", xlabel="People", ylabel="Gap between one run and the ODE", xmargin=0.04)
        axes.set_xticks(sizes, [f"{size:,}" for size in sizes])
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_minor_formatter(NullFormatter())

    legend = [
        (f"{METHOD_NAMES[method]}, slope {float(each['slope']):.2f}", Line2D([], [], color=COLOURS[method], marker="o"))
        for method, each in methods.items()
    ]
    return [Section("Error against population", [panel], [*legend, ("Tolerance", ODE_KEY[1])], height=3.6)]

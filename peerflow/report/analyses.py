"""The figures of a sensitivity, a fit and a control."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter
from xarray import Dataset

from peerflow.report.analysis_tables import MEASURES, by_output
from peerflow.report.figures.canvas import COLOURS, Section
from peerflow.report.figures.marks import BLUE, GREY, ODE_LINE, label_time
from peerflow.report.wording import model_of, name_of, options_of

_MOST_BARS = 25
_BARS = (BLUE, "#9ecae1")
_ORANGE = COLOURS["abm"]
_DATA: dict[str, Any] = {"color": COLOURS["ode"], "linestyle": "", "marker": "o", "markersize": 3.5, "zorder": 5}


def sensitivity_sections(result: Dataset) -> list[Section]:
    measures, parts = MEASURES[result.attrs["method"]], by_output(result)
    count = min(result.sizes["parameter"], _MOST_BARS)

    def panel(axes: Axes, output: str, part: Dataset) -> None:
        part, thickness = part.isel(parameter=slice(count)), 0.8 / len(measures)
        for number, name in enumerate(measures):
            reach = (part[f"{name}_upper"] - part[name]).values if f"{name}_upper" in part else None
            rows = np.arange(count) - 0.4 + thickness * (number + 0.5)
            axes.barh(rows, part[name], thickness, xerr=reach, color=_BARS[number], error_kw={"linewidth": 0.8})
        axes.axvline(0, color=GREY, linewidth=0.8)
        axes.set_yticks(range(count), part["parameter"].values)
        axes.set(ylim=(count - 0.4, -0.6), xmargin=0.05, title=output or ", ".join(result["output"].values))
        axes.set_xlabel(
            {"sobol": "Share of the variance", "morris": "Change in the output"}.get(
                result.attrs["method"], next(iter(measures.values()))
            )
        )
        axes.grid(False, axis="y")

    legend = [(label, Patch(color=colour)) for label, colour in zip(measures.values(), _BARS, strict=False)]
    title = "Sensitivity" + f": the {count} parameters that matter most" * (count < result.sizes["parameter"])
    panels = [partial(panel, output=output, part=part) for output, part in parts]
    return [
        Section(
            title,
            panels,
            legend if len(legend) > 1 else [],
            height=0.9 + 0.22 * count,
            width=7 if len(parts) == 1 else 11,
        )
    ]


def fit_sections(result: Dataset) -> list[Section]:
    options = options_of(result)

    def series(axes: Axes, name: str) -> None:
        part = result.isel(observation=result["of_series"].values == name)
        times = ((part["t_start"] + part["t_end"].fillna(part["t_start"])) / 2).values
        if part["t_end"].notnull().any():
            axes.hlines(part["fitted"], part["t_start"], part["t_end"], color=BLUE, linewidth=2)
        else:
            axes.plot(result["time"], result["curve"].sel(series=name), color=BLUE, linewidth=2)
        axes.plot(times, part["observed"], **_DATA)
        axes.margins(x=0.02)
        label_time(axes, result["time"], name, "")
        axes.set_ylabel(options["observe"][name] if len(options["observe"][name]) < 32 else "")

    def values(axes: Axes) -> None:
        for row, name in enumerate(result["name"].values):
            each = result.sel(name=name)
            marks = np.array(
                [each[key] for key in ("lowest", "highest", "estimate_lower", "estimate_upper", "estimate")]
            )
            marks = np.log(abs(marks)) if marks[0] * marks[1] > 0 else marks
            lower, upper, middle = (marks[2:] - marks[0]) / (marks[1] - marks[0])
            colour = BLUE if each["identifiable"] else _ORANGE
            axes.plot([lower, upper], [row, row], color=colour, alpha=0.35, linewidth=6, solid_capstyle="butt")
            axes.plot(middle, row, "o", color=colour, markersize=5, clip_on=False)
        axes.set_yticks(range(row + 1), [f"{name} = {x:.3g}" for name, x in result["estimate"].to_series().items()])
        axes.set_xticks([0, 1], ["Lower bound", "Upper bound"])
        axes.set(xlim=(0, 1), ylim=(row + 0.6, -0.6), xlabel="On a log scale, where the bounds have one sign")

    fitted = [("Observed", Line2D([], [], **_DATA)), ("Fitted", Line2D([], [], color=BLUE, linewidth=2))]
    keys = [("Identifiable", BLUE), ("Not identifiable", _ORANGE)]
    legend: Any = [(label, Line2D([], [], color=colour, marker="o", linestyle="")) for label, colour in keys]
    legend += [("95% interval", Patch(color=GREY, alpha=0.35))] * bool(result["estimate_lower"].notnull().any())
    return [
        Section("The fit", [partial(series, name=name) for name in result["series"].values], fitted),
        Section("The fitted values, within their bounds", [values], legend, height=0.7 + 0.2 * result.sizes["name"]),
    ]


def control_sections(result: Dataset) -> list[Section]:
    model, time = model_of(result), result["time"]

    def control(axes: Axes, name: str, bounds: list[float]) -> None:
        for bound in bounds:
            axes.axhline(bound, color=GREY, linewidth=0.8, linestyle=":")
        axes.step(time, result[name], where="post", color=BLUE, linewidth=1.8)
        label_time(axes, time, name_of(model, name), result[name].attrs.get("units", ""))

    def efficacy(axes: Axes) -> None:
        axes.plot(time, result["efficacy"], color=BLUE, linewidth=1.8)
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        label_time(axes, time, "Efficacy", "Fall in users since the start")

    def state(axes: Axes, name: str) -> None:
        for path, style in ((result[name], {"color": BLUE}), (result["baseline"].sel(compartment=name), ODE_LINE)):
            axes.plot(time, path.sum("group") if "group" in path.dims else path, **style)
        label_time(axes, time, name_of(model, name), result[name].attrs.get("units", ""))

    optimal = ("Optimal" if result["converged"] else "Best so far: not converged", Line2D([], [], color=BLUE))
    controls = [partial(control, name=name, bounds=each) for name, each in options_of(result)["controls"].items()]
    return [
        Section(
            "Controls",
            [*controls, *[efficacy] * ("efficacy" in result)],
            [optimal, ("Bounds", Line2D([], [], color=GREY, linestyle=":"))],
        ),
        Section(
            "Each compartment",
            [partial(state, name=name) for name in model.compartments],
            [optimal, ("With the model's own values", Line2D([], [], **ODE_LINE))],
        ),
    ]

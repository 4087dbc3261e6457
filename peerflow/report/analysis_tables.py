"""The tables that sum up a sensitivity, a fit, a control, scenarios and a paper."""

import math
from typing import TYPE_CHECKING

from peerflow.report.wording import INTERVALS, TextTable, estimate, options_of, rounded

if TYPE_CHECKING:
    from xarray import Dataset

MEASURES = {
    "normalised": {"index": "Normalised index"},
    "one-at-a-time": {"mae": "Mean absolute error"},
    "sobol": {"total_order": "Total order", "first_order": "First order"},
    "morris": {"mu_star": "Mean absolute effect", "sigma": "Spread of effects"},
}
_SHARES = {"prevalence": "Prevalence (%)", "extinct": "Chance of extinction (%)"}
_MEANINGS = {
    "normalised": "An index of 0.5 means that the output rises by 0.5% when the parameter rises by 1%.",
    "one-at-a-time": "This is the mean absolute change in {outputs} when a parameter is multiplied by {factor:g}.",
    "sobol": "Each is a share of the variance: first order from the parameter alone, total with its interactions.",
    "morris": "An effect is the output's slope times the parameter's whole range. Spread shows curves or interactions.",
}


def by_output(result: "Dataset") -> list[tuple[str, "Dataset"]]:
    """Return a sensitivity's part for each output, with the parameters that matter most first."""
    measure, outputs = next(iter(MEASURES[result.attrs["method"]])), result["output"].values
    parts = [("", result)] if measure == "mae" else [(str(name), result.sel(output=name)) for name in outputs]
    return [(name, part.sortby(-abs(part[measure]))) for name, part in parts]


def sensitivity_table(result: "Dataset") -> TextTable:
    method, parts, rows = result.attrs["method"], by_output(result), []
    for output, part in parts:
        for name in part["parameter"].values:
            each = part.sel(parameter=name)
            least = 1e-4 if method == "sobol" else 1e-7 * float(abs(part[next(iter(MEASURES[method]))]).max())
            cells = [_with_limits(each, measure, least) for measure in MEASURES[method]]
            rows.append([f"{name}, on {output}" if len(parts) > 1 else name, *cells])
    notes = [
        _MEANINGS[method].format(outputs=", ".join(result["output"].values), factor=options_of(result).get("factor"))
    ]
    notes += [INTERVALS] * any(str(name).endswith("_lower") for name in result)
    first = f"Parameter, on {parts[0][0]}" if len(parts) == 1 and parts[0][0] else "Parameter"
    return TextTable([first, *MEASURES[method].values()], rows, notes)


def fit_table(result: "Dataset") -> TextTable:
    rows, method = [], options_of(result)["intervals"]
    for name in result["name"].values:
        each = result.sel(name=name)
        remarks = ["at a bound"] * bool(each["at_bound"]) + ["not identifiable"] * (not each["identifiable"])
        value = _with_limits(each, "estimate", digits=4)
        rows.append([name, value, f"{float(each['lowest']):.3g} to {float(each['highest']):.3g}", ", ".join(remarks)])
    errors = ", ".join(
        f"{name} {rounded(x, 3)}" for name, x in zip(result["series"].values, result["rmse"].values, strict=True)
    )
    notes = [
        f"The loss is {rounded(float(result['loss']), 5)}, against {rounded(float(result['baseline_loss']), 5)} at the "
        f"model's own values. AIC is {float(result['aic']):,.1f}, from {result.sizes['observation']:,} observations.",
        f"Root-mean-square errors: {errors}.",
    ]
    if result["estimate_lower"].notnull().any():
        notes.append(f"{INTERVALS[:-1]}, by {method}.")
    return TextTable(["Fitted", "Estimate", "Bounds", ""], rows, notes)


def control_table(result: "Dataset") -> TextTable:
    rows = [
        ["Cost", rounded(float(result["cost"]), 6)],
        ["Cost at the model's own values", rounded(float(result["baseline_cost"]), 6)],
    ]
    for name in options_of(result)["controls"]:
        held = result[name][:-1]
        rows.append(
            [f"{name}: first, mean, last", ", ".join(f"{float(x):.3g}" for x in (held[0], held.mean(), held[-1]))]
        )
    if "efficacy" in result:
        rows.append([f"Efficacy at time {float(result['time'][-1]):g}", f"{float(result['efficacy'][-1]):.1%}"])
    rows.append(["Converged", f"{'yes' if result['converged'] else 'no'}, after {int(result['sweeps']):,} sweeps"])
    notes = [f"The cost is the integral of {options_of(result)['cost']}."]
    notes += ["Efficacy is the share by which users have fallen since the start."] * ("efficacy" in result)
    return TextTable(["Optimal control", "Value"], rows, notes)


def scenario_table(result: "Dataset") -> TextTable:
    last, rows = result.isel(time=-1), []
    measures = [
        (label, name, 100 * last[[each for each in last if str(each).startswith(name)]])
        for name, label in _SHARES.items()
        if name in last
    ]
    if "prevalence" not in last:
        measures += [(str(name), "mean", last.sel(compartment=name)) for name in last["compartment"].values]
    measures += [(f"Flow of {name}", "flow", last.sel(transition=name)) for name in last["transition"].values]
    for label, name, part in measures:
        first, *others = (part.isel(scenario=index) for index in range(part.sizes["scenario"]))
        changes = [
            ("+" if each[f"{name}_difference"] > 0 else "") + _with_limits(each, f"{name}_difference")
            for each in others
        ]
        rows.append([label, _with_limits(first, name), *changes])
    header = [f"At time {float(last['time']):g}", "Baseline", *last["scenario"].values[1:]]
    notes = ["Each scenario's column is its difference from the baseline."] + [INTERVALS] * ("mean_lower" in last)
    return TextTable(header, rows, notes)


def paper_table(result: "Dataset") -> TextTable:
    reasons, rows = [each for each in dict.fromkeys(result["reason"].values) if each], []
    for *cells, verdict, reason in zip(
        *(result[name].values for name in ("claim", "published", "ours", "verdict", "reason")), strict=True
    ):
        rows.append([*cells, f"{verdict} [{reasons.index(reason) + 1}]" if reason else verdict])
    notes = [f"[{number}] {reason}" for number, reason in enumerate(reasons, start=1)]
    return TextTable(["Result", "Published", "peerflow", "Verdict"], rows, notes, wordy=True)


def _with_limits(part: "Dataset", name: str, least: float = 0, digits: int = 3) -> str:
    """Return a number with its interval if it has one. One smaller than `least` is only error, and is shown as 0."""
    value = float(part[name])
    if (
        math.isnan(part.get(f"{name}_lower", math.nan))
        or max(abs(part[f"{name}_{end}"]) for end in ("lower", "upper")) <= least
    ):
        return "0" if abs(value) <= least else rounded(value, digits)
    return estimate(part, name, digits)

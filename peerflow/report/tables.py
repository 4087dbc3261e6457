"""The table that sums up each kind of result."""

import math
from itertools import islice, product
from typing import TYPE_CHECKING

from peerflow.report.analysis_tables import control_table, fit_table, paper_table, scenario_table, sensitivity_table
from peerflow.report.network_tables import experiment_table, history_table
from peerflow.report.wording import (
    INTERVALS,
    METHOD_NAMES,
    TextTable,
    estimate,
    kind_of,
    model_of,
    name_of,
    options_of,
    rounded,
    slots_of,
)

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

_MOST_ROWS = 60


def table_of(result: "Dataset") -> TextTable:
    if "statistic" in result.dims:
        table = table_of(result.sel(statistic="mean", drop=True))
        return table._replace(notes=[*table.notes, "The values are means over runs."])
    return {
        "simulate": _run_table,
        "sweep": _sweep_table,
        "compare": _comparison_table,
        "converge": _convergence_table,
        "linear_noise": _noise_table,
        "extinction": _extinction_table,
        "outbreak": _outbreak_table,
        "quasi_stationary": _quasi_stationary_table,
        "next_generation": _r0_table,
        "equilibria": _equilibria_table,
        "sensitivity": sensitivity_table,
        "fit": fit_table,
        "control": control_table,
        "scenarios": scenario_table,
        "experiment": experiment_table,
        "histories": history_table,
        "reproduce": paper_table,
    }[kind_of(result)](result)


def _comparison_table(result: "Dataset") -> TextTable:
    model, last, runs = model_of(result), result.isel(time=-1), options_of(result)["runs"]
    rows = []
    if model.using:
        rows.append([f"Users ({' + '.join(model.using)})", *_spreads(last["users_mean"], last["users_sd"])])
    prefix = "total_" if model.groups else ""
    for name in model.compartments:
        rows.append([name, *_spreads(*(last[prefix + each].sel(compartment=name) for each in ("mean", "sd")))])
    notes = ["Counts are the mean ± the standard deviation over runs."]
    if model.using:
        shares = last["extinct"].values
        errors = [f" ± {100 * math.sqrt(share * (1 - share) / runs):.1f}" if 0 < share < 1 else "" for share in shares]
        rows.append(["Runs extinct", *(f"{share:.1%}{error}" for share, error in zip(shares, errors, strict=True))])
        notes.append("A run is extinct when it has no users; the ± there is a standard error.")
    for label, name in (("Distance from ODE", "distance"), ("Sampling error", "sampling_error")):
        rows.append([label, "", *(f"{rounded(100 * share, 2)}%" for share in result[name].values[1:])])
    notes.append(
        "Distance is the root-mean-square gap between a method's mean and the ODE, over all times and compartments, "
        "as a share of the population. Chance alone gives a distance of about the sampling error."
    )
    return TextTable(
        [f"At time {float(last['time']):g}", *(METHOD_NAMES[each] for each in result["method"].values)], rows, notes
    )


def _run_table(result: "Dataset") -> TextTable:
    model, last = model_of(result), result.isel(time=-1)
    rows = []
    for name in (name for name in model.compartments if name in last):
        runs = last[name].sum("group") if "group" in last.dims else last[name]
        sd = float(runs.std(ddof=1)) if runs.size > 1 else 0.0
        rows.append([name_of(model, name), _spread(float(runs.mean()), sd)])
    header = [f"At time {float(last['time']):g}", "Mean ± sd" if last.sizes.get("run", 1) > 1 else "Value"]
    return TextTable(header, rows, [])


def _sweep_table(result: "Dataset") -> TextTable:
    axes, last = [name for name in options_of(result)["grid"] if name in result.dims], result.isel(time=-1)
    names, rows = [name for name in model_of(result).compartments if name in last], []
    last = last[names].sum("group") if "group" in last.dims else last[names]
    last = last.mean("run") if "run" in last.dims else last
    for point in islice(product(*(result[name].values for name in axes)), _MOST_ROWS):
        here = last.sel(dict(zip(axes, point, strict=True)))
        rows.append([*(f"{each:g}" for each in point), *(rounded(float(here[name]), 4) for name in names)])
    notes = [f"{'Means over runs' if 'run' in result.dims else 'Values'} at time {float(result['time'][-1]):g}."]
    if (points := last[names[0]].size) > len(rows):
        notes.append(f"These are the first {len(rows)} of {points:,} points.")
    return TextTable([*axes, *names], rows, notes)


def _convergence_table(result: "Dataset") -> TextTable:
    rows = [
        [f"Error with {size:,} people", *(f"{rounded(100 * each, 2)}%" for each in errors)]
        for size, errors in zip(result["population"].values, result["error"].values.T, strict=True)
    ]
    slopes = zip(result["slope"].values, result["slope_error"].values, strict=True)
    rows.append(["Fitted slope", *(f"{slope:.2f} ± {error:.2f}" for slope, error in slopes)])
    needed = [
        "not reached" if math.isnan(each) else f"{float(f'{each:.2g}'):,.0f}" for each in result["people_needed"].values
    ]
    rows.append([f"People for {100 * options_of(result)['tolerance']:g}%", *needed])
    note = (
        "The error is the root-mean-square gap between one run and the ODE, as a share of the population. Theory gives "
        "a slope of -0.5, and beyond the populations that were run, that slope is assumed."
    )
    return TextTable(["", *(METHOD_NAMES[each] for each in result["method"].values)], rows, [note])


def _noise_table(result: "Dataset") -> TextTable:
    last = result.isel(time=-1)
    rows = [["Users", _spread(float(last["users_mean"]), float(last["users_sd"]))]] if "users_sd" in last else []
    rows += [[name, _spread(float(each["mean"]), float(each["sd"]))] for name, each in slots_of(last)]
    return TextTable([f"At time {float(last['time']):g}", "Mean ± sd"], rows, [])


def _extinction_table(result: "Dataset") -> TextTable:
    rows = [["Mean time to extinction", estimate(result, "mean_time")]]
    if "extinct" in result:
        last = result.isel(time=-1)
        end = f"{float(last['time']):g}"
        late = f"after {end}" if last["extinct"] < 0.5 or "run" in last.dims else "not known"
        rows.append(["Median time", estimate(last, "median_time", missing=late)])
        rows.append([f"Chance by time {end}", estimate(last, "extinct", 3)])
        for name, label in (("drug_free_share", f"until {end}"), ("long_run_drug_free_share", "in the long run")):
            if name in last:
                rows.append([f"Share of time drug-free, {label}", estimate(last, name, 3)])
    return _with_method_note(result, TextTable(["Extinction", "Value"], rows, []))


def _quasi_stationary_table(result: "Dataset") -> TextTable:
    rows = [["Mean of users", estimate(result, "users_mean")]]
    rows += [[f"Mean of {name}", estimate(each, "mean", missing="only a tally")] for name, each in slots_of(result)]
    rows.append(["Mean time to extinction from there", estimate(result, "mean_time")])
    rows.append(["Decay rate", estimate(result, "decay_rate")])
    return _with_method_note(result, TextTable(["While use lasts", "Value"], rows, []))


def _outbreak_table(result: "Dataset") -> TextTable:
    rows = [
        [name, estimate(each, "chance", 3, "nobody there"), rounded(float(each["branching"]), 4)]
        for name, each in slots_of(result)
    ]
    note = (
        f"An outbreak lasts once {int(result['threshold'])} use at one time. R0 is {rounded(float(result['r0']), 4)}."
    )
    return TextTable(["First user", "Chance of a lasting outbreak", "Branching process"], rows, [note, INTERVALS])


def _r0_table(result: "Dataset") -> TextTable:
    rows = [["R0", estimate(result, "r0")], *([["Formula", result.formula]] if "formula" in result.attrs else [])]
    rows += [[f"Drug-free {name}", estimate(each, "drug_free")] for name, each in slots_of(result) if each["drug_free"]]
    return TextTable(["Next generation", "Value"], rows, [])


def _equilibria_table(result: "Dataset") -> TextTable:
    names = [name for name in model_of(result).compartments if result[name].notnull().any()]
    rows = []
    for number in result["equilibrium"].values:
        each = result.sel(equilibrium=number)
        kind = each["stability"].item() + (", on a continuum" if each["continuum"] else "")
        rows.append([f"{number}: {kind}", *(f"{float(each[name].sum()):.6g}" for name in names)])
    return TextTable(
        ["Equilibrium", *names], rows, ["Values are totals over groups."] if "group" in result.dims else []
    )


def _with_method_note(result: "Dataset", table: TextTable) -> TextTable:
    if "mean_time_lower" in result:
        return table._replace(notes=[INTERVALS])
    return table._replace(notes=[f"Solved on {int(result['states']):,} states."] if "states" in result else [])


def _spreads(means: "DataArray", sds: "DataArray") -> list[str]:
    return [_spread(mean, sd) for mean, sd in zip(means.values, sds.values, strict=True)]


def _spread(mean: float, sd: float) -> str:
    return rounded(mean, 3) + (f" ± {rounded(sd, 2)}" if sd else "")

"""What a result says, in words and a table. The terminal and the HTML report show the same."""

import json
import math
import tomllib
from typing import TYPE_CHECKING, Any, NamedTuple

from peerflow.formats.model_file import Model

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

METHOD_NAMES = {
    "ode": "ODE",
    "dp5": "ODE, fixed step",
    "ssa": "Exact (ssa)",
    "tau": "Leaping (tau)",
    "abm": "Network (abm)",
}


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]
    notes: list[str]


def is_comparison(result: "Dataset") -> bool:
    return "method" in result.dims and "method" not in result.attrs


def model_of(result: "Dataset") -> Model:
    return Model(**tomllib.loads(result.attrs["model"]))


def options_of(result: "Dataset") -> dict[str, Any]:
    return json.loads(result.attrs["options"])


def name_of(model: Model, compartment: str) -> str:
    return f"{model.labels[compartment]} ({compartment})" if compartment in model.labels else compartment


def setting(result: "Dataset") -> str:
    """Return a line that says what was run."""
    options, method = options_of(result), result.attrs.get("method")
    parts = [METHOD_NAMES[method]] if method else []
    if people := result.attrs.get("people", options.get("population")):
        parts.append(f"{people:,.0f} people")
    if method in ("abm", None):
        network = options.get("network", "custom" if "network" in result.attrs else "complete")
        degree = f" of mean degree {options['mean_degree']:g}" if "mean_degree" in options else ""
        parts.append(f"{network} network{degree}, {options.get('exposure', 'share')} exposure")
    if runs := options.get("runs"):
        parts.append(f"{runs:,} run{'s' * (runs > 1)}, seed {result.attrs['seed']}")
    return "; ".join(parts)


def table_of(result: "Dataset") -> Table:
    return _comparison_table(result) if is_comparison(result) else _run_table(result)


def _comparison_table(result: "Dataset") -> Table:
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
        rows.append([label, "", *(f"{_rounded(100 * share, 2)}%" for share in result[name].values[1:])])
    notes.append(
        "Distance is the root-mean-square gap between a method's mean and the ODE, over all times and compartments, "
        "as a share of the population. Chance alone gives a distance of about the sampling error."
    )
    return Table(
        [f"At time {float(last['time']):g}", *(METHOD_NAMES[each] for each in result["method"].values)], rows, notes
    )


def _run_table(result: "Dataset") -> Table:
    model, last = model_of(result), result.isel(time=-1)
    rows = []
    for name in (name for name in model.compartments if name in last):
        runs = last[name].sum("group") if "group" in last.dims else last[name]
        sd = float(runs.std(ddof=1)) if runs.size > 1 else 0.0
        rows.append([name_of(model, name), _spread(float(runs.mean()), sd)])
    header = [f"At time {float(last['time']):g}", "Mean ± sd" if last.sizes.get("run", 1) > 1 else "Value"]
    return Table(header, rows, [])


def _spreads(means: "DataArray", sds: "DataArray") -> list[str]:
    return [_spread(mean, sd) for mean, sd in zip(means.values, sds.values, strict=True)]


def _spread(mean: float, sd: float) -> str:
    return _rounded(mean, 3) + (f" ± {_rounded(sd, 2)}" if sd else "")


def _rounded(value: float, digits: int) -> str:
    """Return a number to this many significant digits, but with all those before the point."""
    if abs(value) < 1e-4:
        return f"{value:.2g}"
    return f"{value:,.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"

"""What a result is, and its numbers as words. The terminal and the HTML report show the same."""

import json
import math
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import TYPE_CHECKING, Any, NamedTuple

from peerflow.formats.model_file import Model

if TYPE_CHECKING:
    from xarray import Dataset

METHOD_NAMES = {
    "ode": "ODE",
    "dp5": "ODE, fixed step",
    "ssa": "Exact (ssa)",
    "tau": "Leaping (tau)",
    "abm": "Network (abm)",
    "exact": "Master equation",
    "splitting": "Multilevel splitting",
    "particles": "Fleming-Viot particles",
    "normalised": "Normalised indices",
    "one-at-a-time": "One parameter at a time",
    "sobol": "Sobol indices",
    "morris": "Morris screening",
}
INTERVALS = "In brackets are 95% confidence intervals."


class TextTable(NamedTuple):
    header: list[str]
    rows: list[list[str]]
    notes: list[str]
    wordy: bool = False
    """Whether its cells are words, and its notes footnotes."""


def kind_of(result: "Dataset") -> str:
    """Return the name of the function that made a result."""
    return result.attrs.get("analysis", "simulate")


def model_of(result: "Dataset") -> Model:
    return Model(**tomllib.loads(result.attrs["model"]))


def title_of(result: "Dataset") -> str:
    return result.attrs.get("title") or model_of(result).name


def options_of(result: "Dataset") -> dict[str, Any]:
    return json.loads(result.attrs["options"])


def name_of(model: Model, compartment: str) -> str:
    return f"{model.labels[compartment]} ({compartment})" if compartment in model.labels else compartment


def caption(result: "Dataset") -> str:
    """Return a line that says what was run."""
    options, method = options_of(result), result.attrs.get("method")
    parts = [METHOD_NAMES[method]] if method else []
    if "backend" in options:
        parts.append(f"{METHOD_NAMES[options['backend']]}, at time {options['end']:g}")
    if people := result.attrs.get("people", options.get("population")):
        parts.append(f"{people:,.0f} people")
    if (
        options.get("backend", method) == "abm"
        or kind_of(result) in ("compare", "converge")
        or {"network"} & {*options, *result.attrs}
    ):
        parts.append(f"{_network_in(options, 'network' in result.attrs)}, {options.get('exposure', 'share')} exposure")
    if kind_of(result) == "experiment":
        parts.append(f"{options.get('exposure', 'share').capitalize()} exposure")
    if runs := options.get("runs"):
        what = f"swarms of {options['particles']:,}" if "particles" in options else "runs" if runs > 1 else "run"
        parts.append(f"{runs:,} {what}, seed {result.attrs['seed']}")
    elif count := options.get("starts", options.get("samples")):
        parts.append(f"{count:,} {'starts' if 'starts' in options else 'samples'}, seed {result.attrs['seed']}")
    for name, value in options.get("parameters", {}).items():
        parts.append(f"{name} = {numbers(value)}")
    return "; ".join(parts)


def _network_in(options: Mapping[str, Any], recorded: bool) -> str:
    network = options.get("network", "custom" if recorded else "complete")
    keys = {**options, **(network if isinstance(network, Mapping) else {"source": network})}
    degree = f" of mean degree {keys['mean_degree']:g}" if "mean_degree" in keys else ""
    how = [words for key, words in (("rewired", ", rewired"), ("fresh", ", drawn anew for each run")) if keys.get(key)]
    return f"{PurePath(keys['source']).name} network{degree}{''.join(how)}"


def numbers(value: float | Sequence[float] | Mapping[str, str]) -> str:
    if isinstance(value, Mapping):
        return f"each person's {value['attribute']}"
    return ", ".join(f"{each:.10g}" for each in (value if isinstance(value, Sequence) else [value]))


def slots_of(result: "Dataset") -> list[tuple[str, "Dataset"]]:
    """Return the name and the part of a result for each compartment, in each group."""
    parts = [(name, result.sel(compartment=name)) for name in result["compartment"].values]
    if "group" not in result.dims:
        return parts
    return [(f"{name}[{group}]", part.sel(group=group)) for name, part in parts for group in result["group"].values]


def users_label(model: Model) -> str:
    return f"People who use drugs ({' + '.join(model.using)})"


def rounded(value: float, digits: int) -> str:
    """Return a number to this many significant digits, but with all those before the point, up to a billion."""
    if not math.isfinite(value):
        return "not known" if math.isnan(value) else "infinite"
    if not 1e-4 <= abs(value) < 1e9:
        return f"{value:.{digits}g}"
    return f"{value:,.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"


def estimate(result: "Dataset", name: str, digits: int = 4, missing: str = "not known") -> str:
    """Return a single number of a result, with its interval. One that has none is exact, and gets more digits."""
    if math.isnan(result[name]):
        return missing
    if f"{name}_lower" not in result:
        lost = float(result.get("ever_lost", 0))  # Cutting off an open population costs digits.
        return rounded(float(result[name]), int(min(max(-math.log10(lost + 1e-99) - 1, 3), 7)))
    middle, lower, upper = (float(result[name + end]) for end in ("", "_lower", "_upper"))
    limits = [missing if math.isnan(each) else rounded(each, digits) for each in (lower, upper)]
    return f"{rounded(middle, digits)} ({limits[0]} to {limits[1]})"

"""A result's setting and numbers, as words. The terminal and the HTML report show the same."""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

from peerflow.model.model import Model
from peerflow.runs.options import NETWORK_METHODS
from peerflow.runs.recorded import drawn_names, options_of

if TYPE_CHECKING:
    from xarray import Dataset

_LONGEST_LINE = 160
_MOST_LINES = 12
METHOD_NAMES = {
    "ode": "ODE",
    "dp5": "ODE, fixed step",
    "ssa": "Exact (ssa)",
    "tau": "Leaping (tau)",
    "abm": "Network (abm)",
    "pair": "Pair approximation",
    "exact": "Master equation",
    "linear-noise": "Linear noise",
    "splitting": "Multilevel splitting",
    "wkb": "Large deviations (WKB)",
    "particles": "Fleming-Viot particles",
    "normalised": "Normalised indices",
    "one-at-a-time": "One parameter at a time",
    "sobol": "Sobol indices",
    "morris": "Morris screening",
}


def name_of(model: Model, compartment: str) -> str:
    return f"{model.labels[compartment]} ({compartment})" if compartment in model.labels else compartment


def caption(result: "Dataset", where: str | None = None) -> str:
    """Return a line that says what was run. `where` replaces the words on a network, if one was used."""
    options = options_of(result)
    method = result.attrs.get("method")
    parts = [METHOD_NAMES[method]] if method else []
    if "backend" in options:
        parts.append(f"{METHOD_NAMES[options['backend']]}, at time {options['end']:g}")
    if people := result.attrs.get("people", options.get("population")):
        parts.append(f"{people:,.0f} people")
    if where:
        parts.append(where)
    elif options.get("backend", method) in NETWORK_METHODS or "network" in options or "network" in result.attrs:
        parts.append(_network_in(result))
    if seeded := _seeded_in(options):
        parts.append(f"{seeded}, seed {result.attrs['seed']}")
    if drawn := drawn_names(result):
        parts.append(f"{', '.join(drawn)} drawn for each run")
    for name, value in options.get("parameters", {}).items():
        if name != options.get("parameter"):  # A bifurcation diagram varies that one.
            parts.append(f"{name} = {numbers(value)}")
    return "; ".join(parts)


def caption_with_network(result: "Dataset") -> str:
    return caption(result, _network_in(result))


def _seeded_in(options: Mapping[str, Any]) -> str | None:
    """Return what the seed was used for."""
    runs = options.get("runs")
    if runs and "particles" in options:
        return f"{runs:,} swarms of {options['particles']:,}"
    if runs:
        return f"{runs:,} runs" if runs > 1 else "1 run"
    if "chains" in options:
        return f"{options['chains']:,} chains of {options['samples']:,} draws"
    name = "starts" if "starts" in options else "samples"
    return f"{options[name]:,} {name}" if options.get(name) else None


def _network_in(result: "Dataset") -> str:
    options = options_of(result)
    network = options.get("network", "custom" if "network" in result.attrs else "complete")
    own_keys = network if isinstance(network, Mapping) else {"source": network}
    keys = {**options, **own_keys}
    words = f"{PurePath(keys.get('source', 'custom')).name} network"
    if "mean_degree" in keys:
        words += f" of mean degree {keys['mean_degree']:g}"
    if keys.get("rewired"):
        words += ", rewired"
    if keys.get("fresh"):
        words += ", drawn anew for each run"
    return f"{words}, {options.get('exposure', 'share')} exposure"


def numbers(value: float | Sequence[float] | Mapping[str, str]) -> str:
    if isinstance(value, Mapping):
        return f"each person's {value['attribute']}"
    listed = value if isinstance(value, Sequence) else [value]
    return ", ".join(f"{number:.10g}" for number in listed)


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
    places = max(digits - 1 - math.floor(math.log10(abs(value))), 0)
    return f"{value:,.{places}f}"


def tidied(text: str, longest: int = _LONGEST_LINE) -> str:
    """Return a user's text as a label, which is not too long and holds no control character."""
    lines = re.sub("[\0-\t\v-\x1f\x7f-\x9f\ufffe\uffff]", " ", text).split("\n")[:_MOST_LINES]
    return "\n".join(line if len(line) <= longest else f"{line[: longest - 1]}…" for line in lines)

"""The notes of a result."""

import json
import re
import tomllib
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.model.errors import listed

if TYPE_CHECKING:
    import xarray

_WHY_NAN = {
    "alike": "no run has a tie then",
    "alike_by_chance": "no run has a tie then",
    "baseline": "the model cannot be run with its own values",
    "baseline_loss": "the model cannot be run with its own values",
    "branching": "the drug-free community does not come to rest",
    "chance": "that group has nobody to turn into a user",
    "critical_r0": "the model has no drug-free equilibrium there",
    "curve": "a flow has values only for its periods",
    "estimate": "no interval was found for it, or none was asked for",
    "extinct": "the model does not say who uses, or that time could not be reached",
    "extinction_time": "those runs were still going at the end",
    "growth_rate": "every disturbance there is neutral, or a rate has no slope",
    "mean": "no rate reads that compartment, so it only keeps a tally and never settles",
    "median_time": "the median, or that end of its interval, lies past the times that were reached",
    "noise_sd": "the linear noise could not be had",
    "r0": "the drug-free community does not come to rest",
}


def notes_on_rules(attrs: Mapping[str, Any]) -> list[str]:
    """Return a note for a result of a model with rules for ties, if any part of it is well mixed."""
    text = attrs.get("model", "")
    if "[ties" not in text or "ties" not in tomllib.loads(text):
        return []
    is_named = json.loads(attrs.get("options", "{}")).get("network", "complete") != "complete"
    has_network = is_named or any(key.startswith("network") for key in attrs)
    if has_network and attrs.get("analysis") not in ("compare", "converge", "experiment"):
        return []
    return ["A well-mixed community has no ties to change, so there the rules in [ties] are passed over."]


def notes_on_nan(result: "xarray.Dataset", notes: Sequence[str], never_nan: Collection[str]) -> list[str]:
    """Return a note for each variable that holds NaN. Where the reason is not known here, other `notes` give it."""
    reasons: dict[str, list[str]] = {}
    for name, variable in result.variables.items():
        can_be_nan = variable.dtype.kind == "f" and name not in never_nan and name not in result.coords
        if can_be_nan and np.isnan(variable.values.min(initial=0)):
            stem = re.sub(r"_(lower|upper)$|^(total|group_users|users)_(?=noise|pair)", "", str(name))
            is_explained = any(stem in note or stem.replace("_", " ") in note for note in notes)
            if not is_explained:
                reason = _WHY_NAN.get(stem) if "analysis" in result.attrs else None
                reason = reason or "it has no value there, as with 0 / 0 or the spread of a single run"
                reasons.setdefault(reason, []).append(str(name))
    return [f"Where {listed(names)} is NaN, {reason}." for reason, names in reasons.items()]

"""The notes of a result: what a reader must know to read its numbers rightly.

`attrs["notes"]` has a line for each. `attrs["note_records"]` has the same in JSON, each with its level.
"""

import json
import re
import tomllib
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from peerflow.model.errors import Caveat, Info, info, listed, warn

if TYPE_CHECKING:
    import xarray

NOTE_ATTRS = ("notes", "note_records", "cautions")
"""Those that hold notes. A posterior from version 0.3 counts its warnings in the last."""
MISFIT = "The model does not fit the data."
"""Begins the warning of a failed check, which goes with a posterior into whatever uses it."""
_WHY_NAN = {
    "alike": "no run has a tie then",
    "alike_by_chance": "no run has a tie then",
    "baseline": "the model cannot be run with its own values",
    "baseline_loss": "the model cannot be run with its own values",
    "branching": "the drug-free community does not reach an equilibrium",
    "chance": "that group has nobody to turn into a user",
    "critical_r0": "the model has no drug-free equilibrium there",
    "curve": "a flow has values only for its periods, and a series only in the strata that the table has",
    "estimate": "no interval was found for it, or none was asked for",
    "extinct": "the model does not say who uses, or that time could not be reached",
    "extinction_time": "those runs were still going at the end",
    "growth_rate": "every perturbation there is neutral, or a rate has no derivative",
    "mean": "no rate reads that compartment, so it is only a cumulative count and has no equilibrium",
    "mean_time": "it could not be found, for the reason that another note gives",
    "median_time": "the median, or that end of its interval, lies past the times that were reached",
    "noise_sd": "the linear noise approximation is left out",
    "pair_mean": "the pair approximation is left out",
    "r0": "the drug-free community does not reach an equilibrium",
}


class Note(NamedTuple):
    level: Literal["warning", "info"]
    text: str


def notes_in(attrs: Mapping[str, Any]) -> list[Note]:
    """Return a result's notes. One whose level is not recorded is a warning, unless it only explains a NaN."""
    lines = attrs.get("notes", "").splitlines()
    if "note_records" in attrs:
        informing = {note["text"] for note in json.loads(attrs["note_records"]) if note["level"] == "info"}
    elif attrs.get("analysis") == "posterior":
        informing = set(lines[int(attrs.get("cautions", 0)) :])
    else:
        informing = {line for line in lines if line.startswith('Where "')}
    return [Note("info" if line in informing else "warning", line) for line in lines]


def warnings_in(attrs: Mapping[str, Any]) -> list[str]:
    return [note.text for note in notes_in(attrs) if note.level == "warning"]


def misfits_in(attrs: Mapping[str, Any]) -> list[str]:
    return [warning for warning in warnings_in(attrs) if warning.startswith(MISFIT)]


def repeated_misfits(attrs: Mapping[str, Any]) -> list[str]:
    """Warn again that a posterior's model does not fit, if so. Return the notes for a result that uses it."""
    notes = [f"Of the posterior: {misfit}" for misfit in misfits_in(attrs)]
    for note in notes:
        warn(note, Caveat)
    return notes


def with_notes(attrs: Mapping[str, Any], texts: Sequence[str]) -> dict[str, Any]:
    """Return a result's attributes with more notes, of which none is repeated."""
    notes = {note.text: note for note in notes_in(attrs)}
    for text in texts:
        for line in text.splitlines():
            notes.setdefault(line, Note("info" if isinstance(text, Info) else "warning", line))
    records = json.dumps([note._asdict() for note in notes.values()], ensure_ascii=False)
    return {**attrs, "notes": "\n".join(notes), "note_records": records}


def notes_on_rules(attrs: Mapping[str, Any]) -> list[str]:
    """Return a note for a result of a model with rules for ties, if any part of it is well mixed."""
    text = attrs.get("model", "")
    if "[ties" not in text or "ties" not in tomllib.loads(text):
        return []
    is_named = json.loads(attrs.get("options", "{}")).get("network", "complete") != "complete"
    has_network = is_named or any(key.startswith("network") for key in attrs)
    if has_network and attrs.get("analysis") not in ("compare", "converge", "experiment"):
        return []
    return ["A well-mixed community has no ties to change, so there the rules in [ties] are ignored."]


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
    return [info(f"Where {listed(names)} is NaN, {reason}.") for reason, names in reasons.items()]

"""What `histories` says of the ties."""

from typing import Any

import numpy as np

from peerflow.analysis.intervals import mean_with_limits, with_interval
from peerflow.model.arrays import Floats, Ints, Records
from peerflow.model.model import Model
from peerflow.runs.log import columns_over, rule_names
from peerflow.runtime.output import REWEIGHTED


def tie_summary(measures: Ints, users: Floats, living: Floats, ties_change: bool) -> dict[str, Any]:
    """All three have a row for each run, over time."""
    ties, made, lost, alike = np.moveaxis(1.0 * measures, -1, 0)
    variables = with_interval("alike", _ratio_of(alike, ties), "time")
    others = living - users
    by_chance = (users * (users - 1) + others * (others - 1)) / np.maximum(living * (living - 1), 1)
    variables["alike_by_chance"] = "time", _ratio_of(by_chance * ties, ties)[0]
    for name, counts in (("ties", ties), ("ties_made", made), ("ties_lost", lost)) if ties_change else ():
        variables |= with_interval(name, mean_with_limits(counts), "time")
    return variables


def _ratio_of(parts: Floats, wholes: Floats) -> Floats:
    """Return that of the means over runs, with its limits by the delta method."""
    mean = np.where(wholes.any(axis=0), wholes.mean(axis=0), np.nan)
    ratio = parts.mean(axis=0) / mean
    return np.clip(mean_with_limits(ratio + (parts - ratio * wholes) / mean), 0, 1)


def tie_log(model: Model, log: Records, labels: Any) -> dict[str, Any]:
    log = log[log["tie"] != REWEIGHTED]
    columns = {"run": log["run"], "time": log["time"], "rule": rule_names(model, log), "change": log["tie"]}
    columns |= {"person": labels[log["node"]], "other": labels[log["by"]]}
    return columns_over("tie_entry", {f"tie_{name}": column for name, column in columns.items()})

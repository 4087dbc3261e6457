"""The log of all that happens in exact runs."""

from collections.abc import Callable
from itertools import count, islice
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.kernels.workers import ENTRY, Output
from peerflow.model.arrays import Ints, Records
from peerflow.model.errors import ModelError
from peerflow.model.model import Model

if TYPE_CHECKING:
    from peerflow.abm.society import Society

LOG_NAMES = ("entry", "log_run", "log_time", "log_transition", "log_group", "log_person")
_FIRST_ROOM = 1_000_000
_MOST_ENTRIES = 50_000_000


def with_log(output: Output, fill: Callable[[Output], None], rows: Ints) -> Output:
    """Make runs that keep a log, in order of run and time. `rows` gives the model's own row for each, or -1."""
    room = _FIRST_ROOM
    while True:
        output = output._replace(log=np.empty(room, ENTRY), logged=np.zeros(1, np.int64))
        fill(output)
        if (entries := int(output.logged[0])) <= room:
            break
        if entries > _MOST_ENTRIES:
            raise ModelError(
                f"the log would have {entries:,} entries, and can have {_MOST_ENTRIES:,}. Ask for fewer runs."
            )
        room = entries  # Kernels cannot make room, but the same runs give the same log.
    log = output.log[:entries]
    is_row = log["what"] >= 0
    log["what"][is_row] = rows[log["what"][is_row]]
    log = log[~is_row | (log["what"] >= 0)]
    return output._replace(log=log[np.argsort(log["run"], kind="stable")])


def log_variables(model: Model, log: Records, society: "Society | None") -> dict[str, Any]:
    groups, is_event = model._table.groups, log["what"] < 0
    names: Any = np.array([*model.transitions, *list(model.events)[::-1]], "O")
    columns = {
        "run": log["run"],
        "time": log["time"],
        "transition": names[np.where(is_event, log["what"], log["what"] // groups)],
    }
    if model.groups:
        columns["group"] = np.array([*model.groups, ""], "O")[np.where(is_event, -1, log["what"] % groups)]
    if society:
        columns["person"] = _people(society, log["node"])
    return {
        f"log_{name}": ("entry", each if len(each) or each.dtype != object else each.astype(str))
        for name, each in columns.items()
    }


def _people(society: "Society", nodes: Ints) -> Any:
    """Return the nodes' labels: as whole numbers with -1 for nobody if they are such, and otherwise as text."""
    if society.network is None:
        return nodes.astype(np.int64)
    labels, taken = list(society.network.labels), set(society.network.labels)
    unused = (label for label in count(len(labels)) if label not in taken)  # As a `Community` labels the newborn.
    labels += islice(unused, max(nodes.max(initial=0) + 1 - len(labels), 0))
    if all(isinstance(label, int | np.integer) and 0 <= label < 2**63 for label in labels):
        return np.array([*labels, -1])[nodes]
    return np.array([*map(str, labels), ""], "O")[nodes]

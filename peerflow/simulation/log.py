"""The log of all that happens in exact runs."""

from collections.abc import Callable, Mapping
from itertools import count, islice
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.jit.compiler import kernel
from peerflow.model.arrays import Ints, Records
from peerflow.model.errors import ModelError
from peerflow.model.model import Model, table_of, transition_names
from peerflow.model.sentinels import NO_ROW, NO_RUN, NOT_FOUND, NOWHERE
from peerflow.runtime.output import ENTRY, REWEIGHTED, Output

if TYPE_CHECKING:
    from peerflow.abm.people.population import AgentPopulation

LOG_NAMES = (
    *("entry", "log_run", "log_time", "log_transition", "log_group"),
    *("log_to_group", "log_person", "log_by", "log_tie"),
)
_FIRST_ROOM = 1_000_000
_MOST_ENTRIES = 50_000_000


def with_log(output: Output, fill: Callable[[Output], object], rows: Ints) -> Output:
    """Make runs that keep a log, in order of run and time. `rows` gives the model's own row for each, or `NO_ROW`."""
    room = _FIRST_ROOM
    while True:
        output = output._replace(log=np.empty(room, ENTRY), logged=np.zeros(1, np.int64))
        fill(output)
        if (entries := int(output.logged[0])) <= room:
            break
        refuse_long_log(entries)
        room = entries  # Kernels cannot make room, but the same runs give the same log.
    log = output.log[:entries]
    entries_of_run = np.zeros(len(output.states), np.int64)
    _rename_and_count(log, rows, entries_of_run)
    ordered = np.empty(entries_of_run.sum(), ENTRY)
    _sort_by_run(log, np.cumsum(entries_of_run) - entries_of_run, ordered)
    return output._replace(log=ordered)


def refuse_long_log(entries: int) -> None:
    if entries > _MOST_ENTRIES:
        raise ModelError(f"the log would have {entries:,} entries, and can have {_MOST_ENTRIES:,}. Ask for fewer runs.")


@kernel
def _rename_and_count(log: Records, rows: Ints, entries_of_run: Ints) -> None:
    """An entry for a row that is not the model's own is given to `NO_RUN`."""
    for entry in log:
        if entry.what >= 0 and not entry.tie:
            entry.what = rows[entry.what]
            entry.run = NO_RUN if entry.what == NO_ROW else entry.run
        if entry.run != NO_RUN:
            entries_of_run[entry.run] += 1


@kernel
def _sort_by_run(log: Records, places: Ints, ordered: Records) -> None:
    """A counting sort, which keeps each run's entries in order. `places` has where each run's begin."""
    for entry in log:
        if entry.run != NO_RUN:
            ordered[places[entry.run]] = entry
            places[entry.run] += 1


def log_variables(model: Model, log: Records, agents: "AgentPopulation | None") -> dict[str, Any]:
    if (is_left_out := (log["follows"] != 0) | (log["tie"] == REWEIGHTED)).any():
        log = log[~is_left_out]
    columns = {
        "run": log["run"],
        "time": log["time"],
        "transition": entry_names(model, np.where(log["tie"], 0, log["what"])),
    }
    if agents and agents.ties_change:
        columns["transition"] = np.where(log["tie"], rule_names(model, log), columns["transition"])
        columns["tie"] = log["tie"]
    if model.groups:
        columns |= _group_columns(model, np.where((log["what"] < 0) | (log["tie"] != 0), NOT_FOUND, log["what"]))
    if agents:
        labels = node_labels(agents, np.maximum(log["node"], log["by"]).max(initial=0) + 1)
        columns["person"] = labels[log["node"]]
        columns["by"] = labels[log["by"]]
    return columns_over("entry", {f"log_{name}": column for name, column in columns.items()})


def _group_columns(model: Model, rows: Ints) -> dict[str, Any]:
    """Return the group in which each row runs, or that its movement leaves; and the group that its movement enters."""
    table = table_of(model)
    names = np.array([*model.groups, ""], "O")
    own = np.arange(table.own_rows) % table.groups
    left = np.concatenate([own, *(movement.sources for movement in table.movements), [NOWHERE]])
    if not table.movements:
        return {"group": names[left][rows]}
    entered = np.concatenate(
        [np.full_like(own, NOWHERE), *(movement.targets for movement in table.movements), [NOWHERE]]
    )
    return {"group": names[left][rows], "to_group": names[entered][rows]}


def entry_names(model: Model, what: Ints) -> Any:
    """Return the name of each entry's transition or event."""
    names = np.array([*transition_names(model), *list(model.events)[::-1]], "O")
    return names[np.where(what < 0, what, what // table_of(model).groups)]


def rule_names(model: Model, log: Records) -> Any:
    """Return the name of the rule behind each entry that is about a tie."""
    return np.array([*model.ties, "(observed)"], "O")[np.where(log["tie"], log["what"], -1)]


def columns_over(dimension: str, columns: Mapping[str, Any]) -> dict[str, Any]:
    """Return variables. NetCDF cannot tell what an empty column of objects holds, so that becomes text."""
    return {
        name: (dimension, column if len(column) or column.dtype != object else column.astype(str))
        for name, column in columns.items()
    }


def node_labels(agents: "AgentPopulation", nodes: int) -> Any:
    """Return at least so many labels, and last one for nobody: whole numbers and -1 if they are such, or else text."""
    if agents.network is None:
        return np.append(np.arange(max(nodes, len(agents.placement.nodes))), -1)
    labels = list(agents.network.labels)
    taken = set(agents.network.labels)
    unused = (label for label in count(len(labels)) if label not in taken)  # As a `Community` labels the newborn.
    labels += islice(unused, max(nodes - len(labels), 0))
    if all(isinstance(label, int | np.integer) and 0 <= label < 2**63 for label in labels):
        return np.array([*labels, -1])
    return np.array([*map(str, labels), ""], "O")

"""A backend's arrays as a labelled dataset."""

import json
import os
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import peerflow
from peerflow.abm.network import Network
from peerflow.formats.results import FORMAT
from peerflow.kernels.workers import Output
from peerflow.model.arrays import Floats
from peerflow.model.entries import is_schedule, schedule
from peerflow.model.errors import ModelError
from peerflow.model.model import Model
from peerflow.model.setup import Setup
from peerflow.model.table import Table
from peerflow.model.values import per_group

if TYPE_CHECKING:
    import xarray

    from peerflow.abm.society import Society


class Findings(NamedTuple):
    """The variables of a result, and the notes on them."""

    variables: dict[str, Any]
    notes: list[str]


def new_output(model: Model, times: Floats, runs: int, random: bool, flows: bool) -> Output:
    shape, kind, table = (runs, len(times)), np.int64 if random else np.float64, model._table
    # Memory is handed out only as it is written to, so without this check the process would be killed hours later.
    if (needed := runs * bytes_for(model, len(times), flows)) > 1e8 and needed > memory_size():
        mend = "Ask for fewer, or have simulate or sweep keep only summaries, with summary=True or --summary"
        raise ModelError(
            f"{runs:,} runs of {len(times):,} points do not fit in memory: they need {needed / 1e9:,.1f} GB, and there "
            f"are {memory_size() / 1e9:,.1f}. {mend if random else 'Ask for fewer'}."
        )
    values = np.zeros((*shape, len(table.events.parameters) * table.groups))
    return Output(times, np.zeros((*shape, table.slots), kind), np.zeros((*shape, table.rows * flows), kind), values)


def bytes_for(model: Model, points: int, flows: bool) -> int:
    """Return the size of one run's result."""
    table, others = model._table, len(model.definitions) + len(model.schedules) + len(model._table.events.parameters)
    return 8 * points * (table.slots + table.rows * flows + others * table.groups)


def memory_size() -> float:
    """Return the machine's memory in bytes, or its container's if that is less."""
    import psutil

    limits = [float(psutil.virtual_memory().total)]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(float(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


def parameters_in(table: Table, sets: Floats, values: Floats) -> list[Floats]:
    """Return each parameter as it stood, given `sets` and what events made of them, of shape (..., sets, n, places)."""
    parameters = list(sets.swapaxes(0, 1)[:, :, None])
    for index, row in enumerate(table.events.parameters):
        parameters[row] = values[..., index * table.groups : (index + 1) * table.groups]
    return parameters


def refuse_names(
    model: Model, taken: Collection[str], sections: Sequence[str] = ("compartments", "definitions", "schedules")
) -> None:
    """Refuse a model that uses a name which the result needs."""
    for section in sections:
        for name in getattr(model, section):
            if name in taken:
                raise model._origins.error(
                    section.replace("schedules", "parameters"),
                    name,
                    "the result needs this name for itself. Choose another.",
                )


def labelled(
    setups: Sequence[Setup],
    output: Output,
    random: bool,
    attrs: Mapping[str, Any],
    axes: Mapping[str, Any] | None = None,
    sets: Floats | None = None,
) -> "xarray.Dataset":
    """Label a batch's runs. In a sweep, `axes` holds the coordinates that its setups and parameter `sets` span."""
    import xarray

    model, table, coordinates = setups[0].model, setups[0].table, dict(axes or {})
    sets = setups[0].parameters[None] if sets is None else sets
    states = output.states.reshape(len(setups), len(sets), -1, len(output.times), *setups[0].start.shape)
    arrays = dict(zip(model.compartments, np.moveaxis(states, -2, 0), strict=True))
    scales = np.reshape([setup.scale for setup in setups], (-1, 1, 1, 1, 1))
    parameters = parameters_in(
        table, sets[:, :, None], output.values.reshape(*states.shape[:4], output.values.shape[-1])
    )
    for names, program in ((model.definitions, table.definitions), (model.schedules, table.scheduled)):
        if names:
            found = table.evaluate(program, states, parameters, scales, output.times[:, None])
            arrays |= zip(names, np.moveaxis(found, -2, 0), strict=True)
    for row in table.events.parameters:  # In a sweep, a parameter's name may be that of a dimension.
        name = list(model.parameters)[row]
        arrays[f"{name}_now" if name in (*coordinates, "time", "run", "group", "flow") else name] = parameters[row]

    if random:
        coordinates["run"] = np.arange(states.shape[2])
    coordinates["time"] = output.times
    if model.groups:
        coordinates["group"] = list(model.groups)
    dimensions, shape = tuple(coordinates), [len(each) for each in coordinates.values()]
    people = {"units": "people"} if random or setups[0].population is not None else {}
    variables = {
        name: (dimensions, array.reshape(shape), notes_on(model, name) | (people if name in model.compartments else {}))
        for name, array in arrays.items()
    }
    if output.flows.shape[2]:
        coordinates["transition"] = list(model.transitions)
        flows = output.flows.reshape(-1, len(model.transitions), table.groups).swapaxes(1, 2).reshape(*shape, -1)
        variables["flow"] = ((*dimensions, "transition"), flows, {"long_name": "Cumulative flow"} | people)
    coordinates |= {name: (name, each, notes_on(model, name)) for name, each in (axes or {}).items()}
    return xarray.Dataset(variables, coordinates | time_axis(model, output.times), dict(attrs))


def time_axis(model: Model, times: Floats) -> dict[str, Any]:
    return {"time": ("time", times, notes_on(model, "t"))}


def slot_axes(model: Model) -> dict[str, Any]:
    return {"compartment": list(model.compartments)} | ({"group": list(model.groups)} if model.groups else {})


def over_slots(model: Model, array: Floats, *leading: str) -> tuple[tuple[str, ...], Floats]:
    """Return the dimensions and values of a variable whose last axis runs over slots."""
    axes = slot_axes(model)
    return (*leading, *axes), array.reshape(*array.shape[:-1], *map(len, axes.values()))


def by_compartment(setup: Setup, leading: tuple[str, ...], states: Floats) -> dict[str, Any]:
    """Return a variable for each compartment, from states of shape (..., compartments, groups)."""
    model, people = setup.model, {} if setup.population is None else {"units": "people"}
    dimensions, kept = ((*leading, "group"), slice(None)) if model.groups else (leading, 0)
    return {
        name: (dimensions, states[..., index, kept], notes_on(model, name) | people)
        for index, name in enumerate(model.compartments)
    }


def annotated(result: "xarray.Dataset", notes: Sequence[str]) -> "xarray.Dataset":
    """Add what a reader must know to read the numbers rightly, a line for each note."""
    return result.assign_attrs(notes="\n".join(notes))


def provenance(model: Model, options: Mapping[str, Any], seed: int | None = None) -> dict[str, Any]:
    """Return what it takes to run something again, in values that NetCDF can hold."""
    attrs: dict[str, Any] = {"model": model.to_toml(), "format": FORMAT, "version": peerflow.__version__}
    if seed is not None:
        attrs["seed"] = seed if seed < 2**63 else str(seed)
    return attrs | {"options": in_json(options, model.groups)}


def network_record(society: "Society", with_ties: bool = True) -> dict[str, Any]:
    """Return the same for a network."""
    attrs = {"network_recipe": in_json(society.drawn)} if society.drawn else {}
    return attrs | (society.recorded.record if society.recorded and with_ties else {})


def in_json(options: Mapping[str, Any], groups: tuple[str, ...] = ()) -> str:
    """Values that are labelled with `groups` are put in their order."""
    return json.dumps(options, default=partial(_plain, groups), ensure_ascii=False)


def notes_on(model: Model, name: str) -> dict[str, str]:
    return {
        key: entries[name] for key, entries in (("long_name", model.labels), ("units", model.units)) if name in entries
    }


def _plain(groups: tuple[str, ...], value: Any) -> Any:
    if isinstance(value, Network | Model) or any(hasattr(value, each) for each in ("nodes", "columns", "draw")):
        return "custom"  # A result keeps its model, its network and that network's people under other names.
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return dict(value)
    with suppress(ModelError):
        if is_schedule(value):
            return schedule(value, groups).keys()
        if np.shape(value) == (len(groups),) and hasattr(value, "attrs"):  # A Series or a DataArray.
            return per_group(value, groups)
    plain = np.asarray(value)
    return (plain.astype(float) if plain.dtype == object else plain).tolist()

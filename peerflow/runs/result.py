"""A backend's arrays as a labelled dataset."""

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

import peerflow
from peerflow.abm.network import Network
from peerflow.kernels.workers import Output
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError
from peerflow.model.model import Model
from peerflow.model.setup import Setup

if TYPE_CHECKING:
    import xarray


def new_output(model: Model, times: Floats, runs: int | None, flows: bool) -> Output:
    """Return room for a result, after checking that it can be labelled. `runs` is None for the ODE."""
    taken = {"time": True, "run": runs, "group": model.groups, "flow": flows, "transition": flows}
    for section in ("compartments", "definitions"):
        for name in getattr(model, section):
            if taken.get(name):
                raise model._origins.error(section, name, "the result needs this name for itself. Choose another.")
    shape, kind = (runs or 1, len(times)), np.float64 if runs is None else np.int64
    table = model._table
    try:
        return Output(times, np.zeros((*shape, table.slots), kind), np.zeros((*shape, table.rows * flows), kind))
    except (MemoryError, ValueError):
        raise ModelError(f"{shape[0]:,} runs of {shape[1]:,} points do not fit in memory. Ask for fewer.") from None


def labelled(setup: Setup, output: Output, random: bool, attrs: Mapping[str, Any]) -> "xarray.Dataset":
    import xarray

    model, table = setup.model, setup.table
    runs, points = output.states.shape[:2]
    states = output.states.reshape(runs, points, -1, table.groups)
    arrays = dict(zip(model.compartments, np.moveaxis(states, 2, 0), strict=True))
    if model.definitions:
        defined = table.definitions.evaluate(states, setup.parameters, table.mixing, setup.scale)
        arrays |= zip(model.definitions, np.moveaxis(defined, 2, 0), strict=True)

    coordinates: dict[str, Any] = {"run": np.arange(runs)} if random else {}
    coordinates["time"] = ("time", output.times, notes_on(model, "t"))
    if model.groups:
        coordinates["group"] = list(model.groups)
    dimensions = tuple(coordinates)
    kept = (slice(None) if random else 0, slice(None), slice(None) if model.groups else 0)
    people = {"units": "people"} if random or setup.population is not None else {}
    variables = {
        name: (dimensions, array[kept], notes_on(model, name) | (people if name in model.compartments else {}))
        for name, array in arrays.items()
    }
    if output.flows.shape[2]:
        coordinates["transition"] = list(model.transitions)
        flows = output.flows.reshape(runs, points, -1, table.groups).swapaxes(2, 3)
        variables["flow"] = ((*dimensions, "transition"), flows[kept], {"long_name": "Cumulative flow"} | people)
    return xarray.Dataset(variables, coordinates, dict(attrs))


def provenance(model: Model, options: Mapping[str, Any], seed: int | None, graph: Network | None) -> dict[str, Any]:
    """Return what it takes to run something again, in values that NetCDF can hold."""
    attrs: dict[str, Any] = {"model": model.to_toml(), "version": peerflow.__version__}
    if seed is not None:
        attrs["seed"] = seed if seed < 2**63 else str(seed)
    if graph is not None:
        attrs |= graph.record
        if not isinstance(options["network"], str):
            options = {name: value for name, value in options.items() if name not in ("network", "weight")}
    return attrs | {"options": json.dumps(options, default=_plain, ensure_ascii=False)}


def notes_on(model: Model, name: str) -> dict[str, str]:
    return {
        key: entries[name] for key, entries in (("long_name", model.labels), ("units", model.units)) if name in entries
    }


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return dict(value)
    plain = np.asarray(value)
    return (plain.astype(float) if plain.dtype == object else plain).tolist()

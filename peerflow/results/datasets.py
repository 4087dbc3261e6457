"""An engine's arrays as a labelled dataset."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from peerflow.jit.host import memory_size
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError
from peerflow.model.model import Model, table_of
from peerflow.model.setup import Setup
from peerflow.model.transition_table import TransitionTable
from peerflow.results.notes import notes_on_nan, notes_on_rules, with_notes
from peerflow.results.schema import describe
from peerflow.runtime.output import Output

if TYPE_CHECKING:
    import xarray


class Findings(NamedTuple):
    """The variables of a result, and the notes on them."""

    variables: dict[str, Any]
    notes: list[str]


def new_output(
    model: Model, times: Floats, runs: int, random: bool, flows: bool, at_risk: int = 0, tie_measures: int = 0
) -> Output:
    refuse_unless_it_fits(model, len(times), runs, random, flows, at_risk)
    shape = (runs, len(times))
    kind = np.int64 if random else np.float64
    table = table_of(model)
    values = np.zeros((*shape, len(table.events.parameters) * table.groups))
    allocate = np.zeros if random else np.empty  # Clearing it would add a twentieth to the time of a sweep.
    states = allocate((*shape, table.slots), kind)
    output = Output(times, states, np.zeros((*shape, table.rows * flows), kind), values)
    return output._replace(risk=np.zeros((*shape, at_risk)), ties=np.zeros((*shape, tie_measures), np.int64))


def refuse_unless_it_fits(model: Model, points: int, runs: int, random: bool, flows: bool, at_risk: int = 0) -> None:
    """Memory is handed out only as it is written to, so without this check the process would be killed hours later."""
    if (needed := runs * (bytes_for(model, points, flows) + 8 * points * at_risk)) > 1e8 and needed > memory_size():
        mend = "Ask for fewer, or have simulate or sweep keep only summaries, with summary=True or --summary"
        raise ModelError(
            f"{runs:,} runs of {points:,} points do not fit in memory: they need {needed / 1e9:,.1f} GB, and there "
            f"are {memory_size() / 1e9:,.1f}. {mend if random else 'Ask for fewer'}."
        )


def bytes_for(model: Model, points: int, flows: bool) -> int:
    """Return the size of one run's result."""
    table = table_of(model)
    others = len(model.definitions) + len(model.schedules) + len(table_of(model).events.parameters)
    return 8 * points * (table.slots + table.rows * flows + others * table.groups)


def parameters_in(table: TransitionTable, sets: Floats, values: Floats) -> list[Floats]:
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
    are_drawn: bool = False,
) -> "xarray.Dataset":
    """Label a batch's runs. In a sweep, `axes` holds the coordinates that its setups and parameter `sets` span.

    Sets that `are_drawn` are those of the runs, one each.
    """
    import xarray

    model = setups[0].model
    table = setups[0].table
    coordinates = dict(axes or {})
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
    own_names = {}
    for row in table.events.parameters:  # In a sweep, a parameter's name may be that of a dimension.
        name = list(model.parameters)[row]
        key = f"{name}_now" if name in (*coordinates, "time", "run", "group", "flow") else name
        arrays[key] = parameters[row]
        own_names[key] = name

    if random or are_drawn:
        coordinates["run"] = np.arange(len(output.states) // math.prod(map(len, coordinates.values())))
    coordinates["time"] = output.times
    if model.groups:
        coordinates["group"] = list(model.groups)
    dimensions = tuple(coordinates)
    shape = [len(axis) for axis in coordinates.values()]
    people = {"units": "people"} if random or setups[0].population is not None else {}
    variables: dict[str, Any] = {
        name: (dimensions, array.reshape(shape), count_attrs(model, own_names.get(name, name), bool(people)))
        for name, array in arrays.items()
    }
    if output.flows.shape[2]:
        coordinates["transition"] = list(model.transitions)
        flows = (
            output.flows[..., : table.own_rows]
            .reshape(-1, len(model.transitions), table.groups)
            .swapaxes(1, 2)
            .reshape(*shape, -1)
        )
        variables["flow"] = ((*dimensions, "transition"), flows, people)
    if output.ties.shape[2]:
        refuse_names(model, ["ties"])
        whole = tuple(name for name in dimensions if name != "group")
        variables["ties"] = whole, output.ties.reshape([len(coordinates[name]) for name in whole])
    coordinates |= {
        name: (name, axis, {} if name == "population" else label_attrs(model, name))
        for name, axis in (axes or {}).items()
    }
    return xarray.Dataset(variables, coordinates | time_axis(model, output.times), dict(attrs))


def time_axis(model: Model, times: Floats) -> dict[str, Any]:
    return {"time": ("time", times, label_attrs(model, "t"))}


def slot_axes(model: Model) -> dict[str, Any]:
    return {"compartment": list(model.compartments)} | ({"group": list(model.groups)} if model.groups else {})


def over_slots(model: Model, array: Floats, *leading: str) -> tuple[tuple[str, ...], Floats]:
    """Return the dimensions and values of a variable whose last axis runs over slots."""
    axes = slot_axes(model)
    return (*leading, *axes), array.reshape(*array.shape[:-1], *map(len, axes.values()))


def by_compartment(setup: Setup, leading: tuple[str, ...], states: Floats) -> dict[str, Any]:
    """Return a variable for each compartment, from states of shape (..., compartments, groups)."""
    model = setup.model
    dimensions = (*leading, "group") if model.groups else leading
    kept = slice(None) if model.groups else 0
    return {
        name: (dimensions, states[..., index, kept], count_attrs(model, name, setup.population is not None))
        for index, name in enumerate(model.compartments)
    }


def annotated(result: "xarray.Dataset", notes: Sequence[str], never_nan: Collection[str] = ()) -> "xarray.Dataset":
    """Finish a result: say what each variable is, and add its notes. Every NaN gets one."""
    describe(result)
    result.attrs = with_notes(result.attrs, [*notes, *notes_on_rules(result.attrs)])
    result.attrs = with_notes(result.attrs, notes_on_nan(result, result.attrs["notes"].splitlines(), never_nan))
    return result


def label_attrs(model: Model, name: str) -> dict[str, str]:
    """Return the attributes of a variable that has one of the model's names."""
    units = {"units": model.units[name]} if name in model.units else {}
    return {"long_name": model.labels.get(name, "Time" if name == "t" else name)} | units


def count_attrs(model: Model, name: str, in_people: bool) -> dict[str, str]:
    """Return the same, with a compartment perhaps in people. A tally that has a unit of its own keeps that."""
    attrs = label_attrs(model, name)
    of_living = {model.units.get(own) for own in model.compartments if own not in model.removed}
    has_own_unit = name in model.removed and name in model.units and model.units[name] not in of_living
    return attrs | ({"units": "people"} if in_people and name in model.compartments and not has_own_unit else {})

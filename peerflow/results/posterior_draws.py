"""The draws in a posterior's result: how they are labelled, and how they are read back.

Each free value is a variable over `chain` and `draw`. One that drifts is over its steps too, and `name` has a label
for each of those, such as "k at 2014".
"""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError
from peerflow.model.parameters.random_walks import RandomWalk
from peerflow.model.setup import Setup
from peerflow.model.time.calendar import Calendar
from peerflow.results.recorded import calendar_of_data, options_of

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

    from peerflow.model.parameters.priors import Prior
    from peerflow.model.parameters.uncertain_values import UncertainValues

SAMPLED = ("chain", "draw")
STEP = "step"
_AT = " at "
_ROUNDING = 1e-6


def labelled_draws(
    names: Sequence[str], walks: Sequence[RandomWalk], draws: Floats, calendar: Calendar
) -> tuple[dict[str, Any], dict[str, Any], list[str]]:
    """Return the variables of some reported values, the coordinates of their steps, and the labels of `name`."""
    labels = list(names)
    variables: dict[str, Any] = {
        name: (SAMPLED, draws[..., index], {"long_name": name}) for index, name in enumerate(names)
    }
    coordinates = {}
    are_alike = len({(walk.length, len(walk.columns)) for walk in walks}) == 1 and STEP not in names
    for walk in walks:
        dimension = STEP if are_alike else f"{walk.name.partition('[')[0]}_{STEP}"
        starts = calendar.in_table(walk.starts)
        coordinates[dimension] = (dimension, starts, {"long_name": "Time at which the step begins"})
        variables[walk.name] = ((*SAMPLED, dimension), draws[..., walk.columns], {"long_name": walk.name})
        for column in walk.columns[1:]:
            del variables[names[column]]
        for column, start in zip(walk.columns, starts, strict=True):
            labels[column] = _label(walk.name, start)
    return variables, coordinates, labels


def _label(name: str, start: float) -> str:
    return f"{name}{_AT}{start:.8g}"


def free_name_of(label: str) -> str:
    """Return the free name for a label of `name`."""
    return label if label.endswith("]") or _AT not in label else label.rpartition(_AT)[0]


def start_of_step(label: str) -> float:
    """Return the time at which the step with a label of `name` begins."""
    return float(label.rpartition(_AT)[2])


def steps_of(variable: "DataArray") -> list[str]:
    """Return the dimension of its steps, if it has one."""
    return [str(name) for name in variable.dims if name == STEP or str(name).endswith(f"_{STEP}")]


def variable_of(result: "Dataset", name: str) -> "DataArray":
    stored = name if name in result.variables else name.replace("/", "\u2215")  # As a NetCDF file spells it.
    if stored not in result.variables:
        raise KeyError(name)
    return result[stored]


def draws_of(result: "Dataset", label: str) -> Floats:
    """Return those for a label of `name`, over chain and draw."""
    name = free_name_of(label)
    variable = variable_of(result, name)
    for dimension in steps_of(variable):
        labels = [_label(name, start) for start in variable[dimension].values]
        if label not in labels:
            raise ModelError(f'"{label}" is still in name, but that step has been cut out. Cut both alike.')
        variable = variable.isel({dimension: labels.index(label)})
    return variable.values


def in_order(result: "Dataset", name: str) -> Any:
    """Return a row for each draw."""
    array = variable_of(result, name).transpose(*SAMPLED, ..., missing_dims="ignore")
    width = np.prod([size for dimension, size in array.sizes.items() if dimension not in SAMPLED], dtype=int)
    return array.values.reshape(-1, width)


def recorded_draws(result: "Dataset", setup: Setup) -> tuple["UncertainValues", Floats]:
    """Return the free values, and a row of them for each draw. It has NaN for a step that only the setup has."""
    from peerflow.model.parameters.uncertain_values import uncut_priors

    columns = json.loads(result.attrs.get("data", "{}"))
    setup = replace(setup, observed_axes=tuple(axis for axis in setup.model.axes if axis in columns))
    refuse_cut_steps(result)
    uncertain = uncut_priors(setup, "priors", options_of(result)["priors"], _recorded_prior)
    names = uncertain.names
    later_steps = {column for walk in uncertain.walks for column in walk.columns[1:]}
    found = {index: in_order(result, name) for index, name in enumerate(names) if index not in later_steps}
    if not all(own.size and np.isfinite(own).all() for own in found.values()):
        raise ModelError("this posterior has no draws, or some that are not numbers.")
    draws = np.full((len(found[0]), len(names)), np.nan)
    draws[:, list(found)] = np.column_stack([own[:, 0] for own in found.values()])
    for walk in uncertain.walks:
        levels = found[walk.columns[0]][:, : len(walk.columns)]
        draws[:, walk.columns[1 : levels.shape[1]]] = levels[:, 1:] / levels[:, :-1]
    return uncertain, draws


def refuse_cut_steps(result: "Dataset") -> None:
    """A random walk can be followed only if it has all its steps, in order."""
    from peerflow.model.parameters.uncertain_values import step_lengths

    lengths = step_lengths("priors", options_of(result).get("priors"))
    if not lengths:
        return
    calendar = calendar_of_data(result.attrs)
    table = json.loads(result.attrs["data"])
    last = calendar.of_table(np.nanmax(np.array([*table["time"], *table.get("t_end", ())], float)))
    for name, variable in result.items():
        if length := lengths.get(str(name).partition("[")[0]):
            starts = np.array([start for own in steps_of(variable) for start in variable[own].values], float)
            expected = calendar.in_table(length * np.arange(len(starts), dtype=float))
            if len(starts) * length < last - _ROUNDING or not np.allclose(starts, expected, rtol=0, atol=_ROUNDING):
                raise ModelError(f'"{name}" drifts, and some of its steps have been cut out or moved. Keep them all.')


def with_walks_continued(uncertain: "UncertainValues", draws: Floats, rng: np.random.Generator) -> Floats:
    """Return the draws with each step that they lack taken from its prior, given that draw's sd."""
    continued = draws.copy()
    for index in np.flatnonzero(np.isnan(draws).any(axis=0)):
        named = draws[:, list(uncertain.parents[index])].T
        continued[:, index] = uncertain.priors[index].values(rng.standard_normal(len(draws)), *named)
    return continued


def _recorded_prior(record: Any) -> "Prior":
    from peerflow.model.parameters.priors import CUSTOM, Prior, read_prior

    return Prior(CUSTOM, _unrecorded) if record == CUSTOM else read_prior(record)


def _unrecorded(unconstrained: Floats) -> Floats:
    raise ModelError("a prior was a distribution of your own, which a result cannot record.")

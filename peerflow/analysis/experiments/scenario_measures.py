"""What `scenarios` measures in the runs of one scenario."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from peerflow.model.arrays import Floats
from peerflow.model.model import Model, table_of
from peerflow.model.setup import Setup
from peerflow.model.structure.users import (
    ever_empty,
    notes_on_empty_groups,
    prevalence_by_group,
    prevalence_of,
    using_slots,
)
from peerflow.results.datasets import parameters_in
from peerflow.runtime.stopping_rule import new_stopping_rule
from peerflow.simulation.execution import make_runs
from peerflow.simulation.job import Job
from peerflow.simulation.setting import Setting

ENDINGS = ("", "_lower", "_upper", "_difference", "_difference_lower", "_difference_upper")
"""Those of the variables that a measure gives."""
DIMENSIONS = {
    "mean": ("time", "compartment"),
    "flow": ("transition",),
    "prevalence": ("time",),
    "extinct": ("time",),
    "group_mean": ("time", "compartment", "group"),
    "group_flow": ("transition", "group"),
    "group_prevalence": ("time", "group"),
}


class Measured(NamedTuple):
    runs: dict[str, Floats]
    """Each measure, with a row for each run."""
    notes: list[str]


class SharedAxes:
    """The labels over which all scenarios are measured. Those of the baseline come first."""

    def __init__(self, models: Sequence[Model]) -> None:
        self.compartments = list(dict.fromkeys(name for model in models for name in model.compartments))
        self.transitions = list(dict.fromkeys(name for model in models for name in model.transitions))
        self.have_same_groups = len({frozenset(model.groups) for model in models}) == 1
        self.groups = list(models[0].groups) if self.have_same_groups else []
        self.definitions: dict[str, str] = {}
        """For each definition, the name of its measure."""
        taken = {"scenario", "time", "compartment", "transition", "group", "run"}
        taken |= {measure + ending for measure in DIMENSIONS for ending in ENDINGS}
        names = dict.fromkeys(name for model in models for name in model.definitions)
        for name in names if self.have_same_groups else ():
            measure = name
            while taken.intersection(measure + ending for ending in ENDINGS):
                measure += "_defined"
            taken.update(measure + ending for ending in ENDINGS)
            self.definitions[name] = measure

    def coordinates(self) -> dict[str, list[str]]:
        groups = {"group": self.groups} if self.groups else {}
        return {"compartment": self.compartments, "transition": self.transitions} | groups

    def dimensions_of(self, measure: str) -> tuple[str, ...]:
        return DIMENSIONS.get(measure, ("time", "group") if self.groups else ("time",))

    def in_order(self, model: Model, by_group: Floats) -> Floats:
        """Return an array whose last axis runs over a model's groups with those in the shared order, or without it."""
        return by_group[..., [model.groups.index(name) for name in self.groups] if self.groups else 0]


def simulated_measures(job: Job, setting: Setting, axes: SharedAxes) -> Measured:
    model = job.model
    is_watched = model.using and job.random
    stopping_rule = new_stopping_rule(using_slots(model), job.runs, stops=False) if is_watched else None
    output = make_runs(job, [setting], stopping_rule=stopping_rule)
    runs = count_measures(model, output.states, output.flows[:, -1], axes)
    notes = []
    if model.using:
        runs["prevalence"] = prevalence_of(model, output.states)
    if stopping_rule:
        runs["extinct"] = (stopping_rule.passages["first"][:, None] <= job.times).astype(float)
    if model.using and axes.groups:
        runs["group_prevalence"] = axes.in_order(model, prevalence_by_group(model, output.states))
        notes = notes_on_empty_groups(model, ever_empty(model, output.states))
    if axes.definitions:
        sets = setting.setup.parameters[None]
        if job.draws:
            sets, _ = job.drawn_models(setting, range(job.runs))
        parameters = parameters_in(table_of(model), sets, output.values)
        values = defined_values(setting.setup, output.states, parameters, job.times[:, None])
        runs |= definition_measures(model, values, axes)
    return Measured(runs, notes)


def count_measures(model: Model, states: Floats, flows: Floats, axes: SharedAxes) -> dict[str, Floats]:
    """A compartment or a transition that this scenario lacks counts 0."""
    measures = {}
    for measure, array, own, shared in (
        ("mean", states, list(model.compartments), axes.compartments),
        ("flow", flows[..., : table_of(model).own_rows], list(model.transitions), axes.transitions),
    ):
        by_group = array.reshape(*array.shape[:-1], len(own), -1)
        placing = np.equal.outer(own, shared).astype(float)
        measures[measure] = by_group.sum(axis=-1) @ placing
        if axes.groups:
            measures[f"group_{measure}"] = placing.T @ axes.in_order(model, by_group)
    return measures


def defined_values(setup: Setup, states: Floats, parameters: Sequence[Floats], time: float | Floats) -> Floats:
    """Return the definitions, of shape (..., definitions, groups), from states of shape (..., slots)."""
    shaped = states.reshape(*states.shape[:-1], *setup.start.shape)
    if not setup.model.definitions:
        return shaped[..., :0, :]
    return setup.table.evaluate(setup.table.definitions, shaped, parameters, setup.scale, time)


def definition_measures(model: Model, values: Floats, axes: SharedAxes) -> dict[str, Floats]:
    """A definition that this scenario lacks is NaN."""
    own = dict(zip(model.definitions, np.moveaxis(values, -2, 0), strict=True))
    lacking = np.full((*values.shape[:-2], values.shape[-1]), np.nan)
    return {measure: axes.in_order(model, own.get(name, lacking)) for name, measure in axes.definitions.items()}

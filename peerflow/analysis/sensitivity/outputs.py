"""The numbers whose sensitivity is asked for, at many sets of parameter values."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from peerflow.analysis.equilibria.r0 import notes_on_r0, r0_and_state
from peerflow.formats.models.model_file import Model
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.definition.labels import names_among
from peerflow.model.errors import ModelError, about, info, listed
from peerflow.model.expressions.syntax import split_group
from peerflow.model.parameters.free_values import FreeValue, as_entries, models_at, with_free_values
from peerflow.model.setup import Setup
from peerflow.model.stages import staging_of
from peerflow.model.structure.quantities import Quantity, quantity, whole_of
from peerflow.model.structure.users import using_slots
from peerflow.progress.reporting import report_progress, without_progress
from peerflow.results.datasets import parameters_in
from peerflow.runtime.stopping_rule import new_stopping_rule
from peerflow.simulation.cautions import notes_on_extinct
from peerflow.simulation.execution import make_runs
from peerflow.simulation.job import Job
from peerflow.simulation.setting import Setting

OutputSpec = str | Callable[[Model], Any]
R0 = "r0"
EXTINCT = "extinct"
_NUMBERS_AT_ONCE = 4_000_000


def named_outputs(model: Model, given: object, every_compartment: bool) -> dict[str, OutputSpec]:
    """Return outputs by name. By default they are the users, or else each living compartment."""
    if given is None:
        if model.using and not every_compartment:
            return {" + ".join(model.using): whole_of(model, " + ".join(model.using))}
        return {name: whole_of(model, name) for name in model.compartments if name not in model.removed}
    listed: Any = [given] if isinstance(given, str) or callable(given) else given
    if isinstance(listed, Mapping):
        named = {str(name): spec for name, spec in listed.items()}
    elif values.is_list(listed):
        named = {str(getattr(spec, "__name__", spec)): spec for spec in listed}
    if not (isinstance(listed, Mapping) or values.is_list(listed)) or not len(listed) == len(named) > 0:
        raise ModelError(f"output must be an expression, a function, or several with distinct names, not {given!r}.")
    return named


def output_kind(model: Model, output: OutputSpec) -> str:
    """Return "function", "expression", `R0` or `EXTINCT`. A model's own names come first."""
    if callable(output):
        return "function"
    own = {*model.compartments, *model.parameters, *model.definitions}
    word = output.lower() if isinstance(output, str) and output not in own else ""
    return word if word in (R0, EXTINCT) else "expression"


class Outputs:
    def __init__(
        self, job: Job, setting: Setting, named: Mapping[str, OutputSpec], free_values: Sequence[FreeValue]
    ) -> None:
        self.setting = setting
        self.named = named
        self.free_values = free_values
        assigned = names_among(setting.setup.model.initial_assignments)
        self._are_assigned = np.array([split_group(free_value.name)[0] in assigned for free_value in free_values])
        self.kinds = {name: output_kind(job.model, spec) for name, spec in named.items()}
        by_group = {free_value.name.partition("[")[0] for free_value in free_values if "[" in free_value.name}
        self.quantities: dict[str, Quantity] = {
            name: quantity(job.model, "output", name, named[name], by_group)
            for name, kind in self.kinds.items()
            if kind == "expression"
        }
        self.job = replace(job, flows=any(len(measure.counts) for measure in self.quantities.values()))

    def __call__(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the means over runs and their variances, of shape (points, outputs), in little memory."""
        table = self.setting.setup.table
        size = max(min(_NUMBERS_AT_ONCE // (self.job.runs * (table.slots + table.rows)), len(points) // 20), 16)
        means = []
        variances = []
        for first in range(0, len(points), size):
            with without_progress():
                runs = self.in_each_run(points[first : first + size])
            means.append(runs.mean(axis=1))
            variances.append(runs.var(axis=1) / max(self.job.runs - 1, 1))
            report_progress("sensitivity", min((first + size) / len(points), 1))
        return np.concatenate(means), np.concatenate(variances)

    def notes(self) -> list[str]:
        """Return what a reader must know of the outputs."""
        setup = self.setting.setup
        notes = []
        if self._are_assigned.any() and not self._are_assigned.all():
            names = listed(free_value.name for free_value in compress(self.free_values, self._are_assigned))
            notes.append(info(f"Wherever {names} is varied itself, it does not follow its initial assignment."))
        if EXTINCT in self.kinds.values():
            ends = np.array([[free_value.low, free_value.high] for free_value in self.free_values]).T
            notes += notes_on_extinct(setup, with_free_values(setup.parameters, self.free_values, ends))
        if R0 in self.kinds.values():
            staged = staging_of(setup.model).setup(setup)
            notes += notes_on_r0(staged, *r0_and_state(staged))
        return notes

    def _models_at(self, points: Floats) -> tuple[Floats, Floats]:
        """A parameter that is assigned, and that a point leaves at its own value, follows its assignment there."""
        setup = self.setting.setup
        sets, starts = models_at(setup, self.free_values, points)
        follows = self._are_assigned & (points == [free_value.value for free_value in self.free_values])
        for pattern in np.unique(follows[follows.any(axis=1)], axis=0):
            rows = (follows == pattern).all(axis=1)
            varied = list(compress(self.free_values, ~pattern))
            sets[rows], starts[rows] = models_at(setup, varied, points[rows][:, ~pattern])
        return sets, starts

    def in_each_run(self, points: Floats) -> Floats:
        """Return an array of shape (points, runs, outputs). Run k has the same random numbers at every point."""
        job = self.job
        setup = self.setting.setup
        sets, starts = self._models_at(points)
        shape = (len(points), job.runs)
        found = {}
        if self.quantities or EXTINCT in self.kinds.values():
            watched = using_slots(job.model) if EXTINCT in self.kinds.values() else np.zeros(0)
            stopping_rule = new_stopping_rule(watched, len(points) * job.runs, stops=not self.quantities)
            output = make_runs(job, [self.setting], sets, stopping_rule)
            states, flows, changed = (
                array.reshape(*shape, array.shape[-1]) for array in (output.states, output.flows, output.values)
            )
            parameters = parameters_in(setup.table, sets, changed)
            found = {
                name: measure.evaluate(setup, parameters, states, flows, job.times)
                for name, measure in self.quantities.items()
            }
        for name, kind in self.kinds.items():
            if kind == EXTINCT:
                found[name] = ~np.isnan(stopping_rule.passages["first"]).reshape(shape)
            elif kind != "expression":
                setups = (replace(setup, parameters=own, start=start) for own, start in zip(sets, starts, strict=True))
                found[name] = np.array([[self._single(name, setup)] for setup in setups])
            bad = points[~np.isfinite(found[name]).all(axis=1)]
            if len(bad):
                raise ModelError(f'the output "{name}" is not a finite number{self._where(bad[0])}.')
        return np.stack([np.broadcast_to(found[name], shape) for name in self.named], axis=-1, dtype=float)

    def _single(self, name: str, setup: Setup) -> float:
        if not callable(output := self.named[name]):
            return r0_and_state(staging_of(setup.model).setup(setup))[0]
        value = output(Model(extends=setup.model, parameters=as_entries(setup, setup.parameters)))
        with about(f'output, "{name}"'):
            return values.number(value, finite=False)

    def _where(self, point: Floats) -> str:
        moved = [
            f"{free_value.name} = {x:g}"
            for free_value, x in zip(self.free_values, point, strict=True)
            if x != free_value.value
        ]
        return f" where {', '.join(moved)}" if moved else ""

"""The formula of an observation, such as "binomial(U, 0.4)": parsed, checked and lowered."""

import re
from collections.abc import Collection, Mapping, Sequence
from difflib import get_close_matches
from typing import NamedTuple

import numpy as np

from peerflow.model import values
from peerflow.model.arrays import Flags, Floats, Ints
from peerflow.model.definition.labels import keys_covering
from peerflow.model.errors import Origins, TextError, listed
from peerflow.model.expressions import syntax
from peerflow.model.expressions.program import ACROSS_GROUPS, Program, Step
from peerflow.model.model import Model, table_of
from peerflow.model.setup import Setup
from peerflow.model.structure.quantities import COUNTS, Counting
from peerflow.model.values import text as checked_text
from peerflow.simulation.observing.distributions import DISTRIBUTIONS, ObservationDistribution

_FUNCTIONS = dict.fromkeys(COUNTS, (1, 1)) | {
    name: (len(distribution.arguments) - distribution.takes_everybody, len(distribution.arguments))
    for name, distribution in DISTRIBUTIONS.items()
}


class ObservationFormula(NamedTuple):
    text: str
    kind: str
    program: Program
    """It gives the arguments. After the model's parameters it reads the table's columns, and then the counts."""
    counts: Floats
    """Of shape (counts, rows): the weight of each row's flow in each `flow`, `inflow` and `outflow`."""

    @property
    def distribution(self) -> ObservationDistribution:
        return DISTRIBUTIONS[self.kind]

    @property
    def slots(self) -> Ints:
        """Those that it reads."""
        compartments = np.array(sorted(self.program.reads("state")), int)
        return (compartments[:, None] * self.program.groups + np.arange(self.program.groups)).ravel()

    def arguments(
        self, setup: Setup, inputs: Sequence[Floats | float], states: Floats, counted: Floats, time: float
    ) -> Floats:
        """Return a row for each. `inputs` are the parameters and the columns. The arrays have a row for each state."""
        shaped = states.reshape(len(states), *setup.start.shape)
        parameters = [*map(np.asarray, inputs), *counted.T[..., None]]
        return setup.table.evaluate(self.program, shaped, parameters, 1.0, time)[..., 0].T


def columns_named(model: Model, observe: dict[str, object], header: Collection[str]) -> list[str]:
    """Return the columns of a table that arguments name. A compartment or a definition hides one."""
    found: dict[str, None] = {}
    for series, text in observe.items():
        with Origins().blame("observe", series, text if isinstance(text, str) else ""):
            for use in _names_in(_parsed(text)):
                if use.name in header and use.name in (*model.parameters, *model.schedules):
                    raise TextError(f'"{use.name}" is both a parameter and a column. Rename the column.', use.span)
                if column := _column_for(model, use.name, header):
                    found[column] = None
    return list(found)


def _column_for(model: Model, name: str, header: Collection[str]) -> str:
    """Return the heading that a name stands for, whatever its letter case; or "" if the name is the model's."""
    is_own = name in (*model.compartments, *model.definitions, *model.parameters, *model.schedules, "t")
    heading = values.matching(name, header)
    return heading if heading in header and not is_own else ""


def names_a_distribution(observe: object) -> bool:
    """Tell whether any series of `observe` has one, or a misspelling of one."""
    texts = observe.values() if isinstance(observe, Mapping) else ()
    calls = [re.match(r"\s*(\w+)\s*\(", str(text)) for text in texts]
    return any(get_close_matches(call[1].lower(), DISTRIBUTIONS, cutoff=0.8) for call in calls if call)


def read_formula(model: Model, series: str, text: object, columns: Sequence[str]) -> ObservationFormula:
    lowering = Counting(model, columns)
    builder = lowering.builder
    with Origins().blame("observe", series, text if isinstance(text, str) else ""):
        call = _parsed(text)
        for use in _names_in(call):
            if column := _column_for(model, use.name, columns):
                lowering.named[use.name] = lowering.named[column]
        steps = [lowering.lower(operand) for operand in call.operands]
        for step, operand in zip(steps, call.operands, strict=True):
            lowering.require_one_number(step, operand.span)
    if _is_among_everybody(call):
        living = builder.fold("+", [builder.add("state", value=index) for index in lowering.living])
        steps.append(builder.add("total", living))
    counts = np.reshape(lowering.counts, (-1, table_of(model).rows))
    return ObservationFormula(str(text), call.operator, builder.program(steps), counts)


def notes_on_surveys(model: Model, formulas: Mapping[str, ObservationFormula]) -> list[str]:
    """Point out each survey that counts some groups alone, and yet is drawn from all."""
    notes = []
    for series, formula in formulas.items():
        counted = _groups_counted(model, formula) if model.groups else []
        groups = [model.groups[index] for index in counted]
        if 0 < len(groups) < len(model.groups) and _is_among_everybody(_parsed(formula.text)):
            living = [name for name in model.compartments if name not in model.removed]
            is_counted = np.isin(np.arange(len(model.groups)), counted)
            keys = zip(*(keys_covering(name, is_counted, model.groups) for name in living), strict=True)
            among = " + ".join(key if len(model.axes) == 1 else f"total({key})" for own in keys for key in own)
            notes.append(
                f'"{series}" counts people in {listed(groups)} alone, but its sample is drawn among everybody. If only '
                f"they were asked, give survey a third argument: {among}."
            )
    return notes


def _is_among_everybody(call: syntax.Apply) -> bool:
    return len(call.operands) < len(DISTRIBUTIONS[call.operator].arguments)


def _groups_counted(model: Model, formula: ObservationFormula) -> list[int]:
    """Return those whose people or flows the first argument reads."""
    program = formula.program
    table = table_of(model)
    first_count = max(program.reads("parameter"), default=0) + 1 - len(formula.counts)
    wanted = {program.outputs[0]: np.ones(program.groups, bool)}
    counted = np.zeros(program.groups, bool)
    for position, step in reversed(list(enumerate(program.steps))):
        groups = wanted.get(position)
        if groups is None:
            continue
        if step.kind in ("state", "count"):
            counted |= groups
        elif step.kind == "parameter" and step.value >= first_count:
            weights = formula.counts[int(step.value) - first_count, : table.own_rows]
            counted |= weights.reshape(-1, program.groups).any(axis=0)
        elif step.kind in ACROSS_GROUPS:
            groups = _groups_read(step, groups)
        for operand in step.inputs:
            wanted[operand] = wanted.get(operand, False) | groups
    return list(np.flatnonzero(counted).tolist())


def _groups_read(step: Step, wanted: Flags) -> Flags:
    """Return the groups whose values a step across groups reads, to find its own in the `wanted` ones."""
    if step.kind == "pick":
        return np.asarray(np.arange(len(wanted)) == step.value)
    if step.kind not in ("total_along", "pick_along"):
        return np.ones_like(wanted)
    size, stride, label = step.value
    along = np.arange(size)[:, None] == label if step.kind == "pick_along" else np.ones((size, 1), bool)
    return np.asarray(wanted.reshape(-1, size, stride).any(axis=1, keepdims=True) & along).ravel()


def _parsed(text: object) -> syntax.Apply:
    known = f"An observation is one of {listed(DISTRIBUTIONS)}, as in binomial(U, 0.4)."
    try:
        tree = syntax.parse_with(checked_text(text), _FUNCTIONS)
    except TextError as error:
        if str(error).startswith("unknown function") and error.span and not str(text)[: error.span[0]].strip():
            message = str(error).replace("function", "distribution", 1).removesuffix(' To multiply, write "*".')
            raise TextError(f"{message} {known}", error.span) from None
        raise
    if not (isinstance(tree, syntax.Apply) and tree.operator in DISTRIBUTIONS):
        raise TextError(f"this needs a distribution. {known}", tree.span)
    for inner in tree.operands:
        _refuse_distributions_in(inner)
    return tree


def _refuse_distributions_in(tree: syntax.Expression) -> None:
    if isinstance(tree, syntax.Apply):
        if tree.operator in DISTRIBUTIONS:
            raise TextError("a distribution cannot stand inside another.", tree.span)
        for operand in tree.operands:
            _refuse_distributions_in(operand)


def _names_in(tree: syntax.Expression) -> list[syntax.Name]:
    """Leave out those of what is counted."""
    if isinstance(tree, syntax.Apply):
        return [] if tree.operator in COUNTS else [name for operand in tree.operands for name in _names_in(operand)]
    return syntax.names_in(tree)

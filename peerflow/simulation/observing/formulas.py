"""The formula of an observation, such as "binomial(U, 0.4)": parsed, checked and lowered."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from difflib import get_close_matches
from functools import cache
from typing import NamedTuple

import numpy as np

from peerflow.model import values
from peerflow.model.arrays import Flags, Floats, Ints
from peerflow.model.definition.labels import keys_covering
from peerflow.model.errors import Origins, TextError, listed
from peerflow.model.expressions import syntax
from peerflow.model.expressions.program import Program
from peerflow.model.model import Model
from peerflow.model.setup import Setup
from peerflow.model.strata.stratum import EVERYBODY, Stratum
from peerflow.model.structure.groups_read import groups_read
from peerflow.model.structure.quantities import COUNTS, Counting, Quantity, QuantityForm, counting_for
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
    groups: Ints
    """Those whose people or flows it reads, or whose parameters it names."""

    @property
    def distribution(self) -> ObservationDistribution:
        return DISTRIBUTIONS[self.kind]

    @property
    def slots(self) -> Ints:
        """Those that it reads."""
        compartments = np.array(sorted(self.program.reads("state")), int)
        return (compartments[:, None] * self.program.groups + self.groups).ravel()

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


def read_formula(model: Model, series: str, text: str, columns: Sequence[str]) -> ObservationFormula:
    return formula_reader(model, columns, has_strata=False)(series, text, EVERYBODY)


def formula_reader(
    model: Model, columns: Sequence[str], has_strata: bool
) -> Callable[[str, str, Stratum], ObservationFormula]:
    """Return what gives the formula of a series, from its text, in a stratum. It does no work twice."""

    @cache
    def form_of(series: str, text: str, axes: tuple[str, ...]) -> tuple[str, QuantityForm]:
        return _read_form(model, series, text, columns, axes if has_strata else None)

    @cache
    def formula_of(series: str, text: str, stratum: Stratum) -> ObservationFormula:
        kind, form = form_of(series, text, stratum.axes)
        found = form.in_stratum(stratum)
        return ObservationFormula(text, kind, *found, np.flatnonzero(groups_read(model, found)))

    return formula_of


def _read_form(
    model: Model, series: str, text: object, columns: Sequence[str], axes: Collection[str] | None
) -> tuple[str, QuantityForm]:
    """Return the distribution's name and its arguments, for the strata of some `axes`."""
    lowering = counting_for(model, axes, columns)
    with Origins().blame("observe", series, text if isinstance(text, str) else ""):
        call = _parsed(text)
        steps = _lowered_arguments(model, lowering, call, columns)
        for step, operand in zip(steps, call.operands, strict=True):
            lowering.require_one_number(step, operand.span)
    if _is_among_everybody(call):
        steps.append(lowering.all_living())
    return call.operator, lowering.form(steps)


def _lowered_arguments(model: Model, lowering: Counting, call: syntax.Apply, columns: Sequence[str]) -> list[int]:
    for use in _names_in(call):
        if column := _column_for(model, use.name, columns):
            lowering.named[use.name] = lowering.named[column]
    return [lowering.lower(operand) for operand in call.operands]


def refuse_unlike(
    model: Model, text: str, columns: Sequence[str], axes: Collection[str] | None, parameters: Floats
) -> None:
    """Refuse a formula that needs one value of a parameter, if that differs within a stratum of some `axes`."""
    lowering = counting_for(model, axes, columns)
    for step in _lowered_arguments(model, lowering, _parsed(text), columns):
        lowering.require_alike(step, parameters)


def notes_on_formula(model: Model, series: str, formula: ObservationFormula, stratum: Stratum = EVERYBODY) -> list[str]:
    """Point out a survey that counts some groups alone, and yet is drawn from more; and what leaves its stratum."""
    if not model.groups:
        return []
    notes = []
    program = formula.program
    members = model.groups.indices(stratum.selection_in(model.groups))
    is_counted = groups_read(model, Quantity(program._replace(outputs=program.outputs[:1]), formula.counts), True)
    if is_counted.any() and not is_counted[members].all() and _is_among_everybody(_parsed(formula.text)):
        groups = listed(model.groups[index] for index in np.flatnonzero(is_counted))
        whom, among = (" there", "") if stratum.axes else ("", f": {_living_in(model, is_counted)}")
        notes.append(
            f"{stratum.quoting(series)} counts people in {groups} alone, but its sample is drawn among "
            f"everybody{whom}. If only they were asked, give survey a third argument{among}."
        )
    is_outside = groups_read(model, Quantity(program, formula.counts), people_only=True)
    is_outside[members] = False
    if is_outside.any():
        other = model.groups[int(is_outside.argmax())]
        notes.append(
            f'{stratum.quoting(series)} also reads people in other strata, such as "{other}": '
            "through a label in brackets, contacts, or a total that is in a definition or names its axis."
        )
    return notes


def _living_in(model: Model, is_chosen: Flags) -> str:
    """Return the expression for the living in some groups."""
    living = [name for name in model.compartments if name not in model.removed]
    keys = zip(*(keys_covering(name, is_chosen, model.groups) for name in living), strict=True)
    return " + ".join(key if len(model.axes) == 1 else f"total({key})" for own in keys for key in own)


def _is_among_everybody(call: syntax.Apply) -> bool:
    return len(call.operands) < len(DISTRIBUTIONS[call.operator].arguments)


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
    """Leave out those of what is counted, and the axes of totals."""
    if isinstance(tree, syntax.Apply):
        operands = tree.operands[:1] if tree.operator == "total" else tree.operands
        return [] if tree.operator in COUNTS else [name for operand in operands for name in _names_in(operand)]
    return syntax.names_in(tree)

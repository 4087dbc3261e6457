"""Single numbers that a user asks of a model: an expression that may also count what flowed during a period."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from peerflow.model.arrays import Floats
from peerflow.model.definition.labels import varying_axes
from peerflow.model.errors import ModelError, Origins, Span, TextError, unknown
from peerflow.model.expressions import syntax
from peerflow.model.expressions.lowering import Lowering, picked
from peerflow.model.expressions.program import Program, Step
from peerflow.model.expressions.syntax import Apply, Expression, Name
from peerflow.model.model import Model
from peerflow.model.model import by_group as values_by_group
from peerflow.model.setup import Setup
from peerflow.model.strata.groups import NEXT, OWN, Selection, narrowed
from peerflow.model.strata.stratum import EVERYBODY, Stratum
from peerflow.model.values import text as checked_text

COUNTS = ("flow", "inflow", "outflow")


class Quantity(NamedTuple):
    program: Program
    """It has one output, which is the same in every group. Its counts are parameters that follow the model's own."""
    counts: Floats
    """Of shape (counts, rows): the weight of each row's flow in each `flow`, `inflow` and `outflow`."""

    def evaluate(
        self, setup: Setup, parameters: Sequence[Floats], states: Floats, flows: Floats, time: Floats
    ) -> Floats:
        """Return values of shape (sets, n), from `states` and `flows` in people, of shape (sets, n, slots or rows).

        Each parameter must broadcast to (sets, n, groups).
        """
        if len(self.counts):
            counted = np.moveaxis(flows @ self.counts.T / setup.scale, -1, 0)
            parameters = [*parameters, *counted[..., None]]
        shaped = states.reshape(*states.shape[:2], *setup.start.shape)
        found = setup.table.evaluate(self.program, shaped, parameters, setup.scale, time[:, None])
        return found[..., 0, 0]


class QuantityForm(NamedTuple):
    """Expressions that are lowered once for all the strata of some axes."""

    model: Model
    program: Program
    """Each group has the values of its own stratum."""
    counted: list[tuple[str, int, Selection]]
    """For each count: its function, the index of its transition or compartment, and the labels that it names."""

    def in_stratum(self, stratum: Stratum = EVERYBODY) -> Quantity:
        table = self.model._table
        selection = stratum.selection_in(self.model.groups)
        counts = np.zeros((len(self.counted), table.rows))
        for weights, (function, index, labels) in zip(counts, self.counted, strict=True):
            chosen = np.zeros(table.rows if function == "flow" else table.slots)
            chosen[index * table.groups + table.strata.indices(narrowed(selection, labels))] = 1
            if function != "flow":
                chosen = np.maximum(table.gains_in(chosen) * (1 if function == "inflow" else -1), 0)
            weights[:] = chosen
        if not stratum.axes or table.groups == 1:
            return Quantity(self.program, counts)
        steps, outputs, groups = self.program
        picks = [Step("pick", (output,), int(table.strata.indices(selection)[0])) for output in outputs]
        return Quantity(Program((*steps, *picks), tuple(range(len(steps), len(steps) + len(picks))), groups), counts)


def quantity(model: Model, option: str, name: str, text: object, by_group: Collection[str] = ()) -> Quantity:
    """Read the entry `name` of an option. The parameters in `by_group` will be given a value for each group."""
    return quantity_form(Counting(model), option, name, text, by_group).in_stratum()


def quantity_form(
    lowering: "Counting",
    option: str,
    name: str,
    text: object,
    by_group: Collection[str] = (),
    parameters: Floats | None = None,
) -> QuantityForm:
    """Any `parameters` differ between groups wherever those of a run will."""
    with Origins().blame(option, name, text if isinstance(text, str) else ""):
        tree = syntax.parse_expression(checked_text(text), COUNTS)
        step = lowering.lower(tree)
        lowering.require_one_number(step, tree.span, by_group)
        if parameters is not None:
            lowering.require_alike(step, parameters)
    return lowering.form([step])


def whole_of(model: Model, text: str) -> str:
    """Return the expression for a sum over all groups."""
    return f"total({text})" if model.groups else text


class Counting(Lowering):
    """After the model's own parameters come some more `names`, and then the counts."""

    def __init__(self, model: Model, names: Sequence[str] = ()) -> None:
        self.table = model._table
        self._model = model
        self._stratum_axes: frozenset[int] = frozenset()
        self._counted: list[tuple[str, int, Selection]] = []
        self._first_count = len(model.parameters) + len(names)
        super().__init__(model, model._origins)
        for index, name in enumerate(names, start=len(model.parameters)):
            self.named[name] = self.builder.add("parameter", value=index)

    def lower(self, tree: Expression, home: Selection | None = None) -> int:
        if not (isinstance(tree, Apply) and tree.operator in COUNTS):
            step = super().lower(tree, home)
            if isinstance(tree, Apply) and tree.operator == "total" and self._has_count(step):
                raise TextError(
                    "a flow already covers all groups, and total would multiply it. Move it out.", tree.span
                )
            return step
        (name,) = tree.operands
        of_transition = tree.operator == "flow"
        noun = "transition" if of_transition else "compartment"
        known = self.model.transitions if of_transition else self.model.compartments
        if not isinstance(name, Name) or NEXT in self.selection(name):
            raise TextError(f"{tree.operator} takes the name of one {noun}.", tree.span)
        if name.name not in known:
            raise TextError(unknown(noun, name.name, known), name.span)
        self._counted.append((tree.operator, list(known).index(name.name), self.selection(name)))
        return self.builder.add("parameter", value=self._first_count + len(self._counted) - 1)

    def form(self, outputs: Sequence[int]) -> QuantityForm:
        return QuantityForm(self._model, self.builder.program(outputs), self._counted)

    def all_living(self) -> int:
        """Return the step for the number of those who are observed."""
        return self.builder.add("total", self._living_in_group())

    def unlike_axes(self, step: int, values: Mapping[str, Floats]) -> dict[int, str]:
        """Return the axes along which a step differs through some `values` by group, each with one such name."""
        groups = self.model.groups
        found: dict[int, str] = {}
        for name, own in values.items():
            if np.ptp(own):
                axes = self.varying_axes(step, self.steps_of([name]))
                found |= dict.fromkeys(axes.intersection(varying_axes(own, groups.everyone, groups)), name)
        return found

    def require_alike(self, step: int, parameters: Floats) -> None:
        """Refuse a step that needs one value of a parameter, where these values differ."""
        unlike = self.unlike_axes(step, dict(zip(self.model.parameters, parameters, strict=True)))
        for axis in sorted(unlike.keys() - self._stratum_axes):
            raise ModelError(
                f"this must be one number, but {unlike[axis]} differs by {list(self.model.axes)[axis]}. Name a label, "
                "or put the product in total(...)."
            )

    def _living_in_group(self) -> int:
        return self.builder.fold("+", [self.builder.add("state", value=index) for index in self.living])

    def _has_count(self, step: int) -> bool:
        used = self.builder.program([step]).reads("parameter")
        return self.table.groups > 1 and any(index >= self._first_count for index in used)


class StratumCounting(Counting):
    """For rows that each observe one stratum of some axes. Compartments are summed over the other axes.

    A definition is worked out from those sums, so that a share stays a share. Labels in brackets keep their meaning.
    So does a `total` in a definition, while one in the expression itself covers only the stratum.
    """

    def __init__(self, model: Model, axes: Collection[str], names: Sequence[str] = ()) -> None:
        self._own_axes: frozenset[int] = frozenset()
        self._summed: frozenset[int] = frozenset()
        self._defined: dict[tuple[str, frozenset[int]], int] = {}
        super().__init__(model, names)
        self._own_axes = self._stratum_axes = frozenset(map(model.groups.axis_named, axes))
        self._summed = frozenset(range(len(model.axes))) - self._own_axes

    def lower(self, tree: Expression, home: Selection | None = None) -> int:
        if isinstance(tree, Name) and tree.name in (*self.compartments, *self.model.definitions):
            selection = self.selection(tree)
            summed = frozenset(axis for axis in self._summed if selection[axis] == OWN)
            return picked(self.builder, self.model.groups, self._summed_over(tree.name, summed), selection, None)
        if not (isinstance(tree, Apply) and tree.operator in ("total", "contacts")):
            return super().lower(tree, home)
        with self._summing(frozenset(), self._own_axes):
            step = super().lower(tree, home)
        is_partial = tree.operator == "total" and len(tree.operands) > 1
        return self._total(step, self._summed & self._varying(step, ())) if is_partial else step

    def all_living(self) -> int:
        return self._total(self._living_in_group(), self._summed)

    def require_one_number(self, step: int, span: Span, by_group: Collection[str] = ()) -> None:
        if axes := self._varying(step, by_group) - self._stratum_axes:
            axis, labels = list(self.model.axes.items())[min(axes)]
            raise TextError(
                f"this has a value for each {axis}, and a row that names no {axis} needs one number. Put the product "
                f"in total(...), or name one, as in X[{labels[0]}].",
                span,
            )

    def _varying(self, step: int, by_group: Collection[str]) -> set[int]:
        """A value that differs only by town is one number in a town. `require_alike` looks at those that are free."""
        model = self._model
        values = dict(zip(model.parameters, values_by_group(model, model.parameters), strict=True))
        for name, schedule in model.schedules.items():
            values[name] = np.unique(schedule.by_group(self.table.groups), axis=1, return_inverse=True)[1].ravel()
        return self.varying_axes(step, self.steps_of(model.compartments)) | self.unlike_axes(step, values).keys()

    def _open(self, operand: int) -> Collection[int]:
        return set(super()._open(operand)) - self._own_axes

    def _summed_over(self, name: str, axes: frozenset[int]) -> int:
        if name in self.compartments or not axes:
            return self._total(self.named[name], axes) if axes else self.named[name]
        if (name, axes) not in self._defined:
            with self._summing(axes, frozenset()):
                self._defined[name, axes] = self.lower(syntax.parse_expression(self.model.definitions[name]))
        return self._defined[name, axes]

    @contextmanager
    def _summing(self, summed: frozenset[int], own_axes: frozenset[int]) -> Iterator[None]:
        before = self._summed, self._own_axes
        self._summed, self._own_axes = summed, own_axes
        try:
            yield
        finally:
            self._summed, self._own_axes = before


def counting_for(model: Model, axes: Collection[str] | None, names: Sequence[str] = ()) -> Counting:
    """`axes` are those of a row's stratum, or None if its table has no columns of strata."""
    return Counting(model, names) if axes is None else StratumCounting(model, axes, names)

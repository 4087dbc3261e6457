"""Single numbers that a user asks of a model: an expression that may also count what flowed during a period."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from peerflow.model.arrays import Floats
from peerflow.model.errors import Origins, TextError, unknown
from peerflow.model.expressions import syntax
from peerflow.model.expressions.lowering import Lowering
from peerflow.model.expressions.program import Program
from peerflow.model.expressions.syntax import Apply, Expression, Name
from peerflow.model.model import Model
from peerflow.model.setup import Setup
from peerflow.model.strata.groups import NEXT, Selection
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


def quantity(model: Model, option: str, name: str, text: object, by_group: Collection[str] = ()) -> Quantity:
    """Read the entry `name` of an option. The parameters in `by_group` will be given a value for each group."""
    lowering = Counting(model)
    with Origins().blame(option, name, text if isinstance(text, str) else ""):
        tree = syntax.parse_expression(checked_text(text), COUNTS)
        step = lowering.lower(tree)
        lowering.require_one_number(step, tree.span, by_group)
    return Quantity(lowering.builder.program([step]), np.reshape(lowering.counts, (-1, model._table.rows)))


def whole_of(model: Model, text: str) -> str:
    """Return the expression for a sum over all groups."""
    return f"total({text})" if model.groups else text


class Counting(Lowering):
    """After the model's own parameters come some more `names`, and then the counts."""

    def __init__(self, model: Model, names: Sequence[str] = ()) -> None:
        self.table = model._table
        self.counts: list[Floats] = []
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
        table = self.table
        chosen = np.zeros(table.rows if of_transition else table.slots)
        chosen[list(known).index(name.name) * table.groups + table.strata.indices(self.selection(name))] = 1
        if of_transition:
            self.counts.append(chosen)
        else:
            net = table.gains_in(chosen)
            self.counts.append(np.maximum(net if tree.operator == "inflow" else -net, 0))
        return self.builder.add("parameter", value=self._first_count + len(self.counts) - 1)

    def _has_count(self, step: int) -> bool:
        used = self.builder.program([step]).reads("parameter")
        return self.table.groups > 1 and any(index >= self._first_count for index in used)

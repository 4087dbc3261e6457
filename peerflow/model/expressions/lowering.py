"""Expression trees into program steps: names are resolved, and `contacts` is spelled out."""

import math
from collections.abc import Collection, Iterable
from graphlib import CycleError, TopologicalSorter

import numpy as np

from peerflow.model.definition.description import Description
from peerflow.model.errors import ModelError, Origins, Span, TextError, suggestion, unknown
from peerflow.model.expressions import syntax
from peerflow.model.expressions.program import Builder
from peerflow.model.expressions.syntax import Apply, Expression, Name, Number
from peerflow.model.sentinels import ANY_LAYER
from peerflow.model.strata.axes import are_plain
from peerflow.model.strata.coupling import is_dense
from peerflow.model.strata.groups import NEXT, OWN, Along, Groups, Selection
from peerflow.model.strata.sparse import SparseMatrix

_MOST_TERMS_BY_GROUP = 100
_MOST_STEPS = 200_000

Weights = dict[int, int]
"""A weighted sum of compartments: for each compartment's index, the step that gives its weight."""


def picked(builder: Builder, groups: Groups, step: int, selection: Selection, home: Selection | None) -> int:
    """Return a step's value at the selected labels, for a transition that runs in the groups of `home`."""
    wanted = {axis: label for axis, label in enumerate(selection) if label not in (OWN, home and home[axis])}
    if wanted and min(selection) >= 0:
        return builder.add("pick", step, value=int(groups.indices(selection)[0]))
    for axis, label in wanted.items():
        if label == NEXT:
            step = builder.add("next", step, value=groups.along(axis))
        else:
            step = builder.add("pick_along", step, value=groups.along(axis)._replace(label=label))
    return step


class Lowering:
    """Turns the expressions of one model into steps of one `Builder`."""

    def __init__(self, model: Description, origins: Origins, set_by_events: Collection[str] = ()) -> None:
        self.model = model
        builder = Builder(max(len(model.groups), 1))
        self.builder = builder
        self.contact_terms: list[tuple[Weights, int]] = []
        """Each with its layer."""
        self.sparse: list[SparseMatrix] = []
        """The matrices of the "sparse" steps. Those of the axes come first, so they are the same in any lowering."""
        self._of_axes = {
            index: self.add_matrix(axis.mixing.over_groups(model.groups.along(index), builder.groups))
            for index, axis in enumerate(model._axes)
            if axis.mixing and not is_dense(model._axes)
        }
        self.has_changing_weights = False
        """Whether a term of `contacts` holds a weight that can change during a run."""
        self.compartments = {name: index for index, name in enumerate(model.compartments)}
        self.living = [index for index, name in enumerate(model.compartments) if name not in model.removed]
        self.named = {name: builder.add("state", value=index) for index, name in enumerate(model.compartments)}
        self.named |= {name: builder.add("parameter", value=index) for index, name in enumerate(model.parameters)}
        self.named["t"] = builder.add("time")
        self.named |= {name: builder.add("lookup", self.named["t"], value=n) for n, name in enumerate(model.schedules)}
        self._unsteady = {self.named["t"], *(self.named[name] for name in set_by_events if name in model.parameters)}
        self._define(origins)

    def _define(self, origins: Origins) -> None:
        texts = self.model.definitions
        trees = {}
        for name, text in texts.items():
            with origins.blame("definitions", name, text):
                trees[name] = syntax.parse_expression(text)
        uses = {name: [use.name for use in syntax.names_in(tree) if use.name in trees] for name, tree in trees.items()}
        try:
            order = list(TopologicalSorter(uses).static_order())
        except CycleError as error:
            cycle = error.args[1][::-1]
            message = f"definitions refer to each other in a circle: {' uses '.join(cycle)}."
            raise origins.error("definitions", cycle[0], message, texts[cycle[0]]) from None
        for name in order:
            with origins.blame("definitions", name, texts[name]):
                self.named[name] = self.lower(trees[name])

    def add_matrix(self, matrix: SparseMatrix) -> int:
        """Return the number by which a "sparse" step refers to it."""
        self.sparse.append(matrix)
        return len(self.sparse) - 1

    def lower(self, tree: Expression, home: Selection | None = None) -> int:
        """Return the step that computes `tree`. If only some groups' values matter, `home` selects those."""
        if isinstance(tree, Number):
            return self.builder.number(tree.value)
        if isinstance(tree, Name):
            return self._name(tree, home)
        if len(self.builder.steps) > _MOST_STEPS:
            raise TextError(f"the model comes to more than {_MOST_STEPS:,} operations, which is the limit.", tree.span)
        if tree.operator == "contacts":
            return self._contacts(self.lower(tree.operands[0]), tree)
        if tree.operator == "total":
            operand = self.lower(tree.operands[0])
            return self._total(operand, [self._axis(tree.operands[1])] if tree.operands[1:] else self._open(operand))
        operands = [self.lower(operand, home) for operand in tree.operands]
        if tree.operator in ("min", "max"):
            return self.builder.fold(tree.operator, operands)
        return self.builder.add(tree.operator, *operands)

    def selection(self, name: Name) -> Selection:
        """Return the labels in `name`'s brackets."""
        if name.group is not None and not self.model.groups:
            raise TextError("square brackets name a group, and this model has no [groups].", name.span)
        try:
            return self.model.groups.selection(name.group, loosely=False, allows_next=True)
        except ModelError as error:
            raise TextError(str(error), name.span) from None

    def in_group(self, group: int) -> int:
        return self.builder.has_label(Along(self.builder.groups, 1, group))

    def varying_axes(self, step: int, leaves: Collection[int], through_mixing: bool = True) -> set[int]:
        """Return the axes along which a step can differ, if the `leaves` are all that differ between groups."""
        groups = self.model.groups
        every = {axis for axis, size in enumerate(groups.shape) if size > 1}
        axis_at = {groups.along(axis).stride: axis for axis in every}
        varying: dict[int, set[int]] = {}
        for position in self.builder.needed([step], ("total", "pick")):
            kind, inputs, value = self.builder.steps[position]
            if kind in ("total", "pick") or position in leaves:
                varying[position] = set() if kind in ("total", "pick") else every
                continue
            varying[position] = set().union(*(varying[operand] for operand in inputs))
            own = {axis_at[value.stride]} if isinstance(value, Along) and value.size > 1 else set()
            if kind in ("mix", "sparse"):
                own = every
            if kind in ("total_along", "pick_along") or (kind in ("mix", "sparse", "next") and not through_mixing):
                varying[position] -= own
            elif kind != "group":
                varying[position] |= own
        return varying[step]

    def steps_of(self, names: Iterable[str]) -> set[int]:
        return {self.named[name] for name in names}

    def require_one_number(self, step: int, span: Span, by_group: Collection[str] = ()) -> None:
        """Refuse an expression that can differ between groups. So can the parameters named in `by_group`."""
        if self._varying(step, by_group):
            raise TextError(
                "this has a value in each group, and must be one number. Write total(X) for everyone, or "
                f"X[{self.model.groups[0]}] for one group.",
                span,
            )

    def _varying(self, step: int, by_group: Collection[str]) -> set[int]:
        model = self.model
        varying = {name for name, value in model.parameters.items() if isinstance(value, tuple) or name in by_group}
        varying |= {name for name, schedule in model.schedules.items() if tuple in map(type, schedule.values)}
        return self.varying_axes(step, self.steps_of([*varying, *model.compartments]))

    def _name(self, name: Name, home: Selection | None) -> int:
        if name.name not in self.named:
            hint = suggestion(name.name, [*self.named, *self.model.definitions]) or " Add it to [parameters]."
            raise TextError(f'unknown name "{name.name}".{hint}', name.span)
        return picked(self.builder, self.model.groups, self.named[name.name], self.selection(name), home)

    def _axis(self, name: Expression) -> int:
        if not isinstance(name, Name) or name.group is not None:
            raise TextError("total takes an expression, and perhaps then the name of an axis.", name.span)
        if name.name not in self.model.axes:
            raise TextError(f'{unknown("axis", name.name, self.model.axes)} For a sum, write "+".', name.span)
        return list(self.model.axes).index(name.name)

    def _open(self, operand: int) -> Collection[int]:
        """Return the axes that `total` sums over. `total(U[teen])` counts each town's teens once, not once per age."""
        model = self.model
        needed = set(self.builder.needed([operand]))
        for names in (model.compartments, [*model.parameters, *model.schedules]) if len(model.axes) > 1 else ():
            if leaves := needed & self.steps_of(names):
                return self.varying_axes(operand, leaves)
        return range(len(model.axes))

    def _total(self, operand: int, axes: Collection[int]) -> int:
        groups = self.model.groups
        if math.prod(groups.shape[axis] for axis in axes) == self.builder.groups:
            return self.builder.add("total", operand)
        for axis in sorted(axes, key=lambda axis: groups.shape[axis]):
            operand = self.builder.add("total_along", operand, value=groups.along(axis))
        return operand

    def _contacts(self, operand: int, call: Apply) -> int:
        builder = self.builder
        layer = self._layer(call.operands[1]) if call.operands[1:] else ANY_LAYER
        weights = self._weights(operand, call.span)
        living = {compartment: weights[compartment] for compartment in self.living if compartment in weights}
        steady = {
            index: weight for index, weight in living.items() if self._unsteady.isdisjoint(builder.needed([weight]))
        }
        if len(steady) < len(living) and builder.groups > _MOST_TERMS_BY_GROUP and not are_plain(self.model._axes):
            self.has_changing_weights = True
            return self._term(living, layer)
        # A network keeps the weights of a term for a whole run, so any that can change are taken outside.
        parts = [
            builder.add(
                "*", builder.add("pick", living[index], value=group), self._term({index: self.in_group(group)}, layer)
            )
            for index in living
            if index not in steady
            for group in range(builder.groups)
        ]
        return builder.fold("+", [self._term(steady, layer), *parts] if steady or not parts else parts)

    def _layer(self, name: Expression) -> int:
        layers = self.model.layers
        if not isinstance(name, Name) or name.group is not None:
            raise TextError("contacts takes a sum of compartments, and perhaps then the name of a layer.", name.span)
        if not layers:
            message = f'the model has no layers. For a sum, write "+"; or list them, as in layers = ["{name.name}"].'
            raise TextError(message, name.span)
        if name.name not in layers:
            raise TextError(unknown("layer", name.name, layers), name.span)
        return layers.index(name.name)

    def _term(self, living: Weights, layer: int) -> int:
        builder = self.builder
        if (living, layer) not in self.contact_terms:
            self.contact_terms.append((living, layer))
        parts = [builder.add("*", weight, builder.add("state", value=index)) for index, weight in living.items()]
        mixed = builder.fold("+", parts or [builder.number(0)])
        axes = self.model._axes
        if any(axis.per_head for axis in axes) and parts:
            size = builder.fold("+", [builder.add("state", value=index) for index in self.living])
            size = self._total(size, [index for index, axis in enumerate(axes) if not axis.per_head])
            mixed = builder.only_if(builder.add(">", size, builder.number(0)), builder.add("/", mixed, size))
        mixed = builder.add("mix", mixed) if is_dense(axes) else self._mixed_by_axis(mixed)
        return builder.add("contacts", mixed, value=self.contact_terms.index((living, layer)))

    def _mixed_by_axis(self, operand: int) -> int:
        """The longest axis goes last. Then a change in one group has the fewest consequences on the way."""
        groups = self.model.groups
        if not self._of_axes:
            return self._total(operand, range(len(groups.axes)))
        for axis in np.argsort(groups.shape, kind="stable").tolist():
            if axis in self._of_axes:
                operand = self.builder.add("sparse", operand, value=self._of_axes[axis])
            else:
                operand = self._total(operand, [axis])
        return operand

    def _weights(self, operand: int, span: Span) -> Weights:
        """Read a step as a weighted sum of compartments, whose weights depend on parameters alone."""
        builder = self.builder
        refusal = TextError(
            "contacts takes a weighted sum of compartments, such as contacts(U + 2 * A), with weights made of numbers "
            "and parameters. Move the rest outside it.",
            span,
        )
        sums: dict[int, Weights] = {}  # Steps that are missing from this do not depend on any compartment.
        for position in builder.needed([operand]):
            kind, inputs, value = builder.steps[position]
            varying = [operand in sums for operand in inputs]
            if kind == "state":
                sums[position] = {int(value): builder.number(1)}
            elif not any(varying):
                continue
            elif kind in ("+", "-") and all(varying):
                left = sums[inputs[0]]
                right = sums[inputs[1]]
                sums[position] = left | {
                    index: builder.add(kind, left.get(index, builder.number(0)), weight)
                    for index, weight in right.items()
                }
            elif (kind in ("*", "negate") and sum(varying) == 1) or (kind == "/" and varying == [True, False]):
                sums[position] = {
                    index: builder.add(kind, *(weight if operand in sums else operand for operand in inputs))
                    for index, weight in sums[inputs[varying.index(True)]].items()
                }
            else:
                raise refusal
        if operand not in sums:
            raise refusal
        return sums[operand]

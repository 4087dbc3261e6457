"""Expression trees into program steps: names are resolved, and `contacts` is spelled out."""

from collections.abc import Collection
from graphlib import CycleError, TopologicalSorter

from peerflow.model.definition.description import Description
from peerflow.model.errors import Origins, Span, TextError, suggestion, unknown
from peerflow.model.expressions import syntax
from peerflow.model.expressions.program import Builder
from peerflow.model.expressions.syntax import Apply, Expression, Name, Number
from peerflow.model.sentinels import ANY_LAYER

NEXT = -1
"""In place of a group's index: the group after the one in hand."""
_MOST_STEPS = 200_000

Weights = dict[int, int]
"""A weighted sum of compartments: for each compartment's index, the step that gives its weight."""


class Lowering:
    """Turns the expressions of one model into steps of one `Builder`."""

    def __init__(self, model: Description, origins: Origins, set_by_events: Collection[str] = ()) -> None:
        self.model = model
        builder = Builder(max(len(model.groups), 1))
        self.builder = builder
        self.contact_terms: list[tuple[Weights, int]] = []
        """Each with its layer."""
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

    def lower(self, tree: Expression, home: int | None = None) -> int:
        """Return the step that computes `tree`. If only one group's value matters, `home` is that group."""
        if isinstance(tree, Number):
            return self.builder.number(tree.value)
        if isinstance(tree, Name):
            return self._name(tree, home)
        if len(self.builder.steps) > _MOST_STEPS:
            raise TextError(f"the model comes to more than {_MOST_STEPS:,} operations, which is the limit.", tree.span)
        if tree.operator == "contacts":
            return self._contacts(self.lower(tree.operands[0]), tree)
        operands = [self.lower(operand, None if tree.operator == "total" else home) for operand in tree.operands]
        if tree.operator in ("min", "max"):
            return self.builder.fold(tree.operator, operands)
        return self.builder.add(tree.operator, *operands)

    def group_index(self, name: Name) -> int:
        """Return the index of the group in `name`'s brackets, or `NEXT`."""
        if not self.model.groups:
            raise TextError("square brackets name a group, and this model has no [groups].", name.span)
        if name.group == "next":
            return NEXT
        if name.group not in self.model.groups:
            raise TextError(unknown("group", name.group, self.model.groups), name.span)
        return self.model.groups.index(name.group)

    def in_group(self, group: int) -> int:
        return self.builder.add("==", self.builder.add("group"), self.builder.number(group))

    def require_one_number(self, step: int, span: Span, by_group: Collection[str] = ()) -> None:
        """Refuse an expression that can differ between groups. So can the parameters named in `by_group`."""
        model = self.model
        if len(model.groups) <= 1:
            return
        varying = {name for name, value in model.parameters.items() if isinstance(value, tuple) or name in by_group}
        varying |= {name for name, schedule in model.schedules.items() if tuple in map(type, schedule.values)}
        steps = {self.named[name] for name in (*varying, *model.compartments)}
        for position in self.builder.needed([step], ("total", "pick")):
            if position in steps or self.builder.steps[position].kind in ("mix", "next"):
                raise TextError(
                    "this has a value in each group, and must be one number. Write total(X) for everyone, or "
                    f"X[{model.groups[0]}] for one group.",
                    span,
                )

    def _name(self, name: Name, home: int | None) -> int:
        if name.name not in self.named:
            hint = suggestion(name.name, [*self.named, *self.model.definitions]) or " Add it to [parameters]."
            raise TextError(f'unknown name "{name.name}".{hint}', name.span)
        step = self.named[name.name]
        if name.group is None or (group := self.group_index(name)) == home:
            return step
        return self.builder.add("next", step) if group == NEXT else self.builder.add("pick", step, value=group)

    def _contacts(self, operand: int, call: Apply) -> int:
        builder = self.builder
        layer = self._layer(call.operands[1]) if call.operands[1:] else ANY_LAYER
        weights = self._weights(operand, call.span)
        living = {compartment: weights[compartment] for compartment in self.living if compartment in weights}
        steady = {
            index: weight for index, weight in living.items() if self._unsteady.isdisjoint(builder.needed([weight]))
        }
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
        if self.model.contact_matrix and parts:
            size = builder.fold("+", [builder.add("state", value=index) for index in self.living])
            mixed = builder.only_if(builder.add(">", size, builder.number(0)), builder.add("/", mixed, size))
        if self.model.groups:
            mixed = builder.add("mix" if self.model.influence or self.model.contact_matrix else "total", mixed)
        return builder.add("contacts", mixed, value=self.contact_terms.index((living, layer)))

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

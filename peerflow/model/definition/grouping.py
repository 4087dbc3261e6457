"""The text of a model, rewritten so that it means the same with one more axis of groups.

A person's hazard stays what it was, and only `contacts` differs along the new axis. Any other compartment in it is read
in one of two ways. *Pooled*, it stands for its total over the new axis, so where each group feels the same contacts,
the totals follow the original ODE exactly. *Local*, it stands for the group's own count divided by the group's share of
the people, so a group that is left alone is a scaled copy of the original.
"""

import re
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, Literal, NamedTuple

from peerflow.model.equations import AS_FACTOR, AS_FIRST_FACTOR, write
from peerflow.model.errors import ModelError, TextError
from peerflow.model.expressions import syntax
from peerflow.model.expressions.lowering import Lowering
from peerflow.model.expressions.syntax import Apply, Expression, Name, Number, split_group
from peerflow.model.model import Model, table_of
from peerflow.model.strata.groups import OWN, Groups, Selection, narrowed
from peerflow.model.time import calendar

Reading = Literal["pooled", "local", "whole"]
"""The last is pooled, and has one value along the new axis, even where it reads `contacts`."""
_NOWHERE = (0, 0)
_OF_LIKE_OPERANDS = ("+", "-", "min", "max", "negate", "abs", *syntax.COMPARISONS)
_BRACKETS = re.compile(r"\[([^\[\]]*)\]")


class Scaled(NamedTuple):
    """An expression, which gives the original's value once it is divided by the group's share to some power."""

    tree: Expression
    degree: float = 0


@dataclass(frozen=True)
class Split:
    model: Model
    groups: Groups
    """Those of the new model. The new axis is the last."""
    share: str
    """The parameter that holds each group's share of the people, along the new axis."""
    is_local: bool
    follows_size: bool
    """Whether `contacts` is to be multiplied by the living, since a contact matrix divides by them."""

    @property
    def reading(self) -> Reading:
        return "local" if self.is_local else "pooled"

    def rewritten(self, tree: Expression, reading: Reading) -> Scaled:
        if isinstance(tree, Number):
            return Scaled(tree)
        if isinstance(tree, Name):
            return self._name(tree, reading)
        if tree.operator == "contacts":
            return self._contacts(tree, reading)
        if tree.operator == "total":
            operand = self.rewritten(tree.operands[0], reading)
            return operand._replace(tree=self._summed_like(tree, operand.tree))
        return self._operation(tree.operator, [self.rewritten(operand, reading) for operand in tree.operands])

    def text(self, text: str, reading: Reading, degree: float = 0) -> str:
        """Return the original's value, times the group's share to the power `degree`."""
        return write(self.of_degree(self.rewritten(syntax.parse_expression(text), reading), degree))

    def of_degree(self, scaled: Scaled, degree: float) -> Expression:
        power = degree - scaled.degree
        if not power or _is_zero(scaled.tree):
            return scaled.tree
        share: Expression = Name(self.share, None, _NOWHERE)
        share = share if abs(power) == 1 else syntax.apply("^", share, Number(float(abs(power)), _NOWHERE))
        return syntax.apply("*", share, scaled.tree) if power > 0 else syntax.apply("/", scaled.tree, share)

    def pooled(self, tree: Expression) -> Expression:
        """Return the sum over the new axis."""
        axis = [Name(list(self.groups.axes)[-1], None, _NOWHERE)] if self.model.groups else []
        return syntax.apply("total", tree, *axis)

    @cached_property
    def _definitions(self) -> dict[tuple[str, Reading], Scaled]:
        return {}

    def definition(self, name: str, reading: Reading) -> Scaled:
        if (name, reading) not in self._definitions:
            tree = syntax.parse_expression(self.model.definitions[name])
            self._definitions[name, reading] = self.rewritten(tree, reading)
        return self._definitions[name, reading]

    def _name(self, name: Name, reading: Reading) -> Scaled:
        model = self.model
        if name.name in model.compartments:
            return Scaled(name, 1) if reading == "local" else Scaled(self.pooled(name))
        if name.name not in model.definitions:
            return Scaled(self._mean(Scaled(name)) if reading == "whole" and self._differs(name.name) else name)
        if reading == "whole" and name.group is None:
            return self.definition(name.name, reading)
        own = Scaled(name, self.definition(name.name, self.reading).degree)
        return Scaled(self._mean(own)) if reading == "whole" else own

    def _differs(self, parameter: str) -> bool:
        schedule = self.model.schedules.get(parameter)
        return tuple in map(type, schedule.values if schedule else [self.model.parameters.get(parameter)])

    def _mean(self, scaled: Scaled) -> Expression:
        """Return the mean over the new axis, weighted by the shares."""
        if scaled.degree == 1:
            return self.pooled(scaled.tree)
        share = Name(self.share, self.model.groups[0], _NOWHERE)  # Its labels show that it is the same in all.
        power = Number(float(1 - scaled.degree), _NOWHERE)
        return self.pooled(syntax.apply("*", syntax.apply("^", share, power) if scaled.degree else share, scaled.tree))

    def _contacts(self, call: Apply, reading: Reading) -> Scaled:
        model = self.model
        if reading == "whole" and not model.groups:
            return self.rewritten(self._spelled_out(call.operands[0], model.removed), reading)
        if reading == "whole":
            return Scaled(self._mean(self._contacts(call, "pooled")))
        tree = replace(call, operands=(self._spelled_out(call.operands[0]), *call.operands[1:]))
        if not self.follows_size:
            return Scaled(tree)
        names: list[Expression] = [
            Name(name, None, _NOWHERE) for name in model.compartments if name not in model.removed
        ]
        living = reduce(lambda left, right: syntax.apply("+", left, right), names)
        for axis in model.axes:
            living = syntax.apply("total", living, Name(axis, None, _NOWHERE))
        size = self.of_degree(Scaled(living, 1), 0) if reading == "local" else self.pooled(living)
        return Scaled(syntax.apply("*", tree, size))

    def _spelled_out(self, tree: Expression, zeros: tuple[str, ...] = ()) -> Expression:
        """Write out the definitions in a sum of compartments, since they may now stand for totals."""
        if isinstance(tree, Name) and tree.name in self.model.definitions and tree.group is None:
            return self._spelled_out(syntax.parse_expression(self.model.definitions[tree.name]), zeros)
        if not isinstance(tree, Apply):
            return Number(0.0, tree.span) if isinstance(tree, Name) and tree.name in zeros else tree
        if tree.operator == "total":
            return self._summed_like(tree, self._spelled_out(tree.operands[0], zeros))
        return syntax.apply(tree.operator, *(self._spelled_out(operand, zeros) for operand in tree.operands))

    @cached_property
    def _lowering(self) -> Lowering:
        return Lowering(self.model, self.model._origins)

    def _summed_like(self, call: Apply, operand: Expression) -> Expression:
        """Return the sum over the axes that a call of `total` has in the original, which the new one is not among."""
        axes = list(self.model.axes)
        if call.operands[1:]:
            return syntax.apply("total", operand, call.operands[1])
        if len(axes) > 1:
            axes = [axes[axis] for axis in sorted(self._lowering._open(self._lowering.lower(call.operands[0])))]
        for axis in axes:
            operand = syntax.apply("total", operand, Name(axis, None, _NOWHERE))
        return operand

    def _operation(self, operator: str, operands: list[Scaled]) -> Scaled:
        """Shares that cancel are left out, so that a rate of the first degree in the counts stays as it was written."""
        trees = [operand.tree for operand in operands]
        if operator in ("*", "/"):
            left, right = (operand.degree for operand in operands)
            return Scaled(syntax.apply(operator, *trees), left + right if operator == "*" else left - right)
        if operator == "^" and isinstance(trees[1], Number):
            return Scaled(syntax.apply(operator, *trees), operands[0].degree * trees[1].value)
        alike = operands[1:] if operator == "where" else operands if operator in _OF_LIKE_OPERANDS else []
        degree = max((operand.degree for operand in alike if not _is_zero(operand.tree)), default=0)
        trees = [self.of_degree(operand, 0) for operand in operands[: len(operands) - len(alike)]]
        trees += [self.of_degree(operand, degree) for operand in alike]
        return Scaled(syntax.apply(operator, *trees), 0 if operator in syntax.COMPARISONS else degree)

    def selection(self, name: Name, home: Selection | None = None) -> Selection:
        """Return the labels that a name has in the original, in a transition that runs in the groups of `home`."""
        own = self.model.groups.selection(name.group, loosely=False, allows_next=True)
        return narrowed(home, own) if home else own


def _is_zero(tree: Expression) -> bool:
    return isinstance(tree, Number) and tree.value == 0


def split_keys(split: Split, keys: Mapping[str, Any]) -> dict[str, Any]:
    """Return a model's keys with their text rewritten. Their values are those of the new groups already."""
    model = split.model
    found = dict(keys)
    parameters = dict(keys.get("parameters", {}))
    homes = [transition.home for transition in table_of(model).transitions]
    try:
        found["definitions"] = {name: write(split.definition(name, split.reading).tree) for name in model.definitions}
        found["initial_assignments"] = {
            key: _assignment(split, key, text) for key, text in model.initial_assignments.items()
        }
        found["transitions"] = {
            name: _transition(split, text, home)
            for (name, text), home in zip(model.transitions.items(), homes, strict=True)
        }
        found["events"] = {name: _event(split, event, parameters) for name, event in keys.get("events", {}).items()}
    except (TextError, RecursionError):
        raise ModelError(
            "this model cannot be split: its definitions are too long once they are written out."
        ) from None
    found["parameters"] = parameters
    for section in found.keys() & {"definitions", "initial_assignments", "transitions", "events", "ties"}:
        found[section] = _with_labels_told_apart(split, found[section])
    for axis in model._axes:
        if axis.movement and axis.factor != "1":
            movement = found["groups"][axis.name]["movement"]
            movement["factor"] = _with_labels_told_apart(split, _factor(split, movement["factor"]))
    return found


def _factor(split: Split, factor: str | Mapping[str, str]) -> Any:
    if isinstance(factor, str):
        return split.text(factor, split.reading)
    return {name: split.text(text, split.reading) for name, text in factor.items()}


def _with_labels_told_apart(split: Split, entry: Any) -> Any:
    """Put the name of its axis before any label in square brackets that the new axis has too."""

    def respelled(found: re.Match[str]) -> str:
        wanted = (*split.model.groups.selection(found[1].strip(), loosely=False, allows_next=True), OWN)
        with suppress(ModelError):
            if split.groups.selection(found[1].strip(), loosely=False, allows_next=True) == wanted:
                return found[0]
        return f"[{split.groups.text_of(wanted)}]"

    if isinstance(entry, Mapping):
        return {_with_labels_told_apart(split, key): _with_labels_told_apart(split, own) for key, own in entry.items()}
    if isinstance(entry, list | tuple) and any(isinstance(own, str) for own in entry):
        return [_with_labels_told_apart(split, own) for own in entry]
    if not isinstance(entry, str):
        return entry
    with suppress(ModelError):  # The name of an entry may be any text.
        return _BRACKETS.sub(respelled, entry)
    return entry


def _assignment(split: Split, key: str, text: str) -> str:
    is_count = split_group(key)[0] in split.model.compartments
    if is_count and not split.is_local:
        return f"{split.share} * ({split.text(text, 'pooled')})"
    return split.text(text, split.reading, is_count)


def _transition(split: Split, text: str, home: Selection) -> str:
    arrow = syntax.parse_transition(text)
    sources, targets = (
        Counter(replace(who, span=_NOWHERE) for amount, who in side for _ in range(amount)) for side in arrow[:2]
    )
    rate = split.rewritten(arrow.rate, split.reading)
    if split.is_local:
        return _arrow(sources, targets, write(split.of_degree(rate, 1)))
    own = next(iter([*(sources - targets), *sources]), None)
    if own is None:
        return _arrow(sources, targets, f"{split.share} * {write(rate.tree, AS_FACTOR)}")
    # Someone who only takes part, as U does in S + U -> 2 U, may be in any group.
    others = Counter(
        {who: amount for who, amount in (sources & targets).items() if who != own and own.group in (None, who.group)}
    )
    if (part := _with_own_factor(split, rate.tree, own, home)) is not None:
        flow = write(part)
    else:
        pooled = write(split.pooled(own))
        flow = f"where({pooled} > 0, {write(rate.tree, AS_FIRST_FACTOR)} * {write(own)} / {pooled}, 0)"
    if any(_with_own_factor(split, rate.tree, who, home) is None for who in others):
        flow = f"where({' and '.join(f'{write(split.pooled(who))} > 0' for who in others)}, {flow}, 0)"
    return _arrow(sources - others, targets - others, flow)


def _arrow(sources: Counter[Name], targets: Counter[Name], flow: str) -> str:
    return f"{_side(sources)} -> {_side(targets)}".strip() + f": {flow}"


def _side(people: Counter[Name]) -> str:
    return " + ".join(f"{amount} {write(who)}" if amount > 1 else write(who) for who, amount in people.items())


def _with_own_factor(split: Split, rate: Expression, own: Name, home: Selection) -> Expression | None:
    """Return the rate with the group's own compartment in place of one factor that is its total, if there is one."""
    if not isinstance(rate, Apply):
        return None
    if rate.operator == "total":
        name = rate.operands[0]
        if not (isinstance(name, Name) and name.name == own.name and write(split.pooled(name)) == write(rate)):
            return None
        return name if split.selection(name, home) == split.selection(own, home) else None
    for index in {"*": (0, 1), "/": (0,)}.get(rate.operator, ()):
        if (part := _with_own_factor(split, rate.operands[index], own, home)) is not None:
            return replace(rate, operands=(*rate.operands[:index], part, *rate.operands[index + 1 :]))
    return None


def _event(split: Split, event: Mapping[str, Any], parameters: dict[str, Any]) -> dict[str, Any]:
    """An event comes at one moment for all. Counts that it sets group by group become more of the `parameters`."""
    reading: Reading = "local" if split.is_local else "whole"

    def rewritten(value: Any, how: Reading) -> Any:
        return split.text(value, how) if isinstance(value, str) else value

    keys = dict(event)
    if "when" in keys:
        keys["when"] = rewritten(keys["when"], "whole")
    if "at" in keys and split.model.groups:
        times = keys["at"] if isinstance(keys["at"], tuple) else (keys["at"],)
        keys["at"] = [time if calendar.date_in(time) else rewritten(time, "whole") for time in times]
    if "move" in keys:
        keys["move"] = {**keys["move"], "share": rewritten(keys["move"]["share"], reading)}
    if "set" in keys:
        keys["set"] = {
            key: _count_set(split, split_group(key)[0], value, parameters)
            if split_group(key)[0] in split.model.compartments
            else rewritten(value, reading)
            for key, value in keys["set"].items()
        }
    return keys


def _count_set(split: Split, name: str, value: Any, parameters: dict[str, Any]) -> str:
    """Return what an event sets a compartment to. Pooled, each group keeps its part of the compartment."""
    if isinstance(value, list):
        model = split.model
        held = f"{name}_set"
        while held in (*parameters, *model.compartments, *model.definitions, *model.layers, *split.groups.axes):
            held += "_"
        parameters[held] = value
        value = held
    if split.is_local:
        return split.text(str(value), "local", 1)
    pooled = write(split.pooled(Name(name, None, _NOWHERE)))
    whole = split.text(value, "whole") if isinstance(value, str) else value
    return f"({whole}) * where({pooled} > 0, {name} / {pooled}, {split.share})"

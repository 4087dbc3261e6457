"""The text of a model without groups, rewritten so that it means the same with them.

A person's hazard stays what it was: any compartment in it stands for the whole community's total. Only `contacts`
differs between groups. So where each group feels the same contacts, the totals follow the original ODE exactly.
"""

from collections import Counter
from dataclasses import replace
from typing import Any

from peerflow.model.equations import AS_FACTOR, AS_FIRST_FACTOR, write
from peerflow.model.errors import ModelError, TextError
from peerflow.model.expressions import syntax
from peerflow.model.expressions.syntax import Apply, Expression, Name, Number
from peerflow.model.model import Model


def grouped_text(model: Model, share: str) -> dict[str, dict[str, Any]]:
    """Return new definitions, transitions and events. The parameter `share` holds each group's share of the people."""
    try:
        return {
            "definitions": {name: _totals(model, text) for name, text in model.definitions.items()},
            "initial_assignments": {
                name: f"{share} * ({_totals(model, text)})" if name in model.compartments else _totals(model, text)
                for name, text in model.initial_assignments.items()
            },
            "transitions": {name: _transition(model, text, share) for name, text in model.transitions.items()},
            "events": {name: _event(model, event.keys(), share) for name, event in model.events.items()},
        }
    except (TextError, RecursionError):
        raise ModelError(
            "this model cannot be split: its definitions are too long once they are written out."
        ) from None


def _transition(model: Model, text: str, share: str) -> str:
    arrow = syntax.parse_transition(text)
    sources, targets = (Counter(who.name for amount, who in side for _ in range(amount)) for side in arrow[:2])
    own = next(iter([*(sources - targets), *sources]), None)
    # Someone who only takes part, as U does in S + U -> 2 U, may be in any group.
    others = Counter({name: amount for name, amount in (sources & targets).items() if name != own})
    rate = _over_totals(model, arrow.rate)
    if own is None:
        flow = f"{share} * {write(rate, AS_FACTOR)}"
    elif (part := _with_own_factor(rate, own)) is not None:
        flow = write(part)
    else:
        flow = f"where(total({own}) > 0, {write(rate, AS_FIRST_FACTOR)} * {own} / total({own}), 0)"
    if others and any(_with_own_factor(rate, name) is None for name in others):
        flow = f"where({' and '.join(f'total({name}) > 0' for name in others)}, {flow}, 0)"
    return f"{_side(sources - others)} -> {_side(targets - others)}".strip() + f": {flow}"


def _side(people: Counter[str]) -> str:
    return " + ".join(f"{amount} {name}" if amount > 1 else name for name, amount in people.items())


def _event(model: Model, keys: dict[str, Any], share: str) -> dict[str, Any]:
    def shared(value: Any) -> Any:
        return _totals(model, value, well_mixed=True) if isinstance(value, str) else value

    if "when" in keys:
        keys["when"] = shared(keys["when"])
    if "move" in keys:
        keys["move"]["share"] = shared(keys["move"]["share"])
    for name, value in keys.get("set", {}).items():
        keys["set"][name] = shared(value)
        if name in model.compartments:  # Each group keeps its part of the compartment.
            keys["set"][name] = f"({shared(value)}) * where(total({name}) > 0, {name} / total({name}), {share})"
    return keys


def _totals(model: Model, text: str, well_mixed: bool = False) -> str:
    return write(_over_totals(model, syntax.parse_expression(text), well_mixed))


def _over_totals(model: Model, tree: Expression, well_mixed: bool = False) -> Expression:
    """Put `total` round each compartment outside `contacts`. If `well_mixed`, `contacts` becomes a total too."""
    if isinstance(tree, Name) and tree.name in model.compartments:
        return Apply("total", (tree,), tree.span, 1)
    if isinstance(tree, Name) and tree.name in model.definitions and well_mixed:
        return _over_totals(model, syntax.parse_expression(model.definitions[tree.name]), True)
    if not isinstance(tree, Apply):
        return tree
    if tree.operator == "contacts" and not well_mixed:
        return replace(tree, operands=(_spelled_out(model, tree.operands[0]),))
    if tree.operator == "contacts":
        return _over_totals(model, _spelled_out(model, tree.operands[0], model.removed), True)
    operands = [_over_totals(model, operand, well_mixed) for operand in tree.operands]
    return operands[0] if tree.operator == "total" else syntax.apply(tree.operator, *operands)


def _spelled_out(model: Model, tree: Expression, zeros: tuple[str, ...] = ()) -> Expression:
    """Write out the definitions in a sum of compartments, since they now stand for totals."""
    if isinstance(tree, Name) and tree.name in model.definitions:
        return _spelled_out(model, syntax.parse_expression(model.definitions[tree.name]), zeros)
    if not isinstance(tree, Apply):
        return Number(0.0, tree.span) if isinstance(tree, Name) and tree.name in zeros else tree
    operands = [_spelled_out(model, operand, zeros) for operand in tree.operands]
    return operands[0] if tree.operator == "total" else syntax.apply(tree.operator, *operands)


def _with_own_factor(rate: Expression, name: str) -> Expression | None:
    """Return the rate with the group's own compartment in place of one factor that is its total, if there is one."""
    if not isinstance(rate, Apply):
        return None
    if rate.operator == "total":
        return rate.operands[0] if getattr(rate.operands[0], "name", None) == name else None
    for index in {"*": (0, 1), "/": (0,)}.get(rate.operator, ()):
        if (part := _with_own_factor(rate.operands[index], name)) is not None:
            return replace(rate, operands=(*rate.operands[:index], part, *rate.operands[index + 1 :]))
    return None

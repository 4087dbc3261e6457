"""What an event does to a compartment with stages.

Those whom it takes away come from every stage alike, and those whom it adds begin at the first. Anyone whom it brings
from another group of the same compartment keeps their stage.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from peerflow.model.description import Description
from peerflow.model.entries import Event
from peerflow.model.equations import AS_FIRST_FACTOR, write
from peerflow.model.events import assignments
from peerflow.model.expressions import syntax
from peerflow.model.expressions.syntax import Apply, Expression, Name, split_group, with_group

_SignedProduct = tuple[int, Expression]
"""A sign, and a product."""
_MOST_TERMS = 64


def staged_sets(model: Description, stages: dict[str, list[str]], event: Event) -> dict[str, Any]:
    """Return what the event sets, with a value for each of the `stages` of a compartment."""
    pairs = assignments(event)
    changed = {split_group(target)[0] for target, _ in pairs} & model.compartments.keys()
    sets: dict[str, Any] = {}
    for target, value in pairs:
        name, group = split_group(target)
        if name not in stages:
            sets[target] = value
        elif isinstance(value, tuple):
            for own_group, number in zip(model.groups, value, strict=True):
                if group in (None, own_group):
                    sets |= _by_stage(model, stages[name], name, own_group, str(number), changed)
        else:
            sets |= _by_stage(model, stages[name], name, group, str(value), changed)
    return sets


def part_of(tree: Expression, name: str, groups: Collection[str | None] | None, stage: str) -> Expression | None:
    """Return a product with a stage in place of a factor that is its compartment, in one of some `groups` or in any."""
    if isinstance(tree, Name):
        return replace(tree, name=stage) if tree.name == name and (groups is None or tree.group in groups) else None
    if not isinstance(tree, Apply):
        return None
    for index in {"*": (0, 1), "/": (0,), "total": (0,) if groups is None else ()}.get(tree.operator, ()):
        if (part := part_of(tree.operands[index], name, groups, stage)) is not None:
            return replace(tree, operands=(*tree.operands[:index], part, *tree.operands[index + 1 :]))
    return None


def _by_stage(
    model: Description, stages: list[str], name: str, group: str | None, value: str, changed: Collection[str]
) -> dict[str, str]:
    arrivals: list[Expression] = []
    rest: list[_SignedProduct] = []
    for sign, term in _terms(model, syntax.parse_expression(value)):
        origins = _origins(term)
        is_own = any(origin.name == name and origin.group in (None, group) and not summed for origin, summed in origins)
        if sign > 0 and not is_own and any(origin.name in changed for origin, _ in origins):
            arrivals.append(term)
        else:
            rest.append((sign, term))
    others = " ".join(["0", *(f"{'+' if sign > 0 else '-'} {write(term, AS_FIRST_FACTOR)}" for sign, term in rest)])
    floored = f"max({others}, 0)" if arrivals else f"({value})"
    sets = {stage: f"{stage} * where({name} > 0, min({floored} / {name}, 1), 1)" for stage in stages}
    sets[stages[0]] += f" + where({name} > 0, max({floored} - {name}, 0), {floored})"
    admitted = f"where({others} < 0, ({value}) / (({value}) - ({others})), 1)"
    for stage in stages:
        parts = [part for term in arrivals if (part := _arriving(term, changed, name, stage, stage == stages[0]))]
        sets[stage] += f" + {admitted} * ({' + '.join(parts)})" if parts else ""
    return {with_group(stage, group): text for stage, text in sets.items()}


def _arriving(term: Expression, changed: Collection[str], name: str, stage: str, is_first: bool) -> str:
    """Return those of a term's people who enter a stage, or "" if none do."""
    if (part := part_of(term, name, None, stage)) is not None:
        return write(part, AS_FIRST_FACTOR)
    origins = [(origin, summed) for origin, summed in _origins(term) if origin.name in changed]
    if any(origin.name != name for origin, _ in origins):
        return write(term, AS_FIRST_FACTOR) if is_first else ""
    origin, summed = origins[0]
    form = "total({})" if summed else "{}"
    whole, own = (form.format(with_group(part, origin.group)) for part in (name, stage))
    return f"where({whole} > 0, {write(term, AS_FIRST_FACTOR)} * {own} / {whole}, 0)"


def _origins(tree: Expression, summed: bool = False) -> list[tuple[Name, bool]]:
    """Return the names in an expression, each with whether it is summed over the groups."""
    if isinstance(tree, Apply):
        return [origin for operand in tree.operands for origin in _origins(operand, summed or tree.operator == "total")]
    return [(tree, summed)] if isinstance(tree, Name) else []


def _terms(model: Description, tree: Expression) -> list[_SignedProduct]:
    """Return an expression as a sum, with its definitions written out. A very long one is left whole."""
    if isinstance(tree, Name) and tree.name in model.definitions and tree.group is None:
        return _terms(model, syntax.parse_expression(model.definitions[tree.name]))
    if not isinstance(tree, Apply) or tree.operator not in ("+", "-", "negate", "*", "/", "total"):
        return [(1, tree)]
    operator = tree.operator
    first = tree.operands[0]
    last = tree.operands[-1]
    if operator in ("+", "-", "negate"):
        kept = [] if operator == "negate" else _terms(model, first)
        terms = kept + [(sign if operator == "+" else -sign, term) for sign, term in _terms(model, last)]
    elif operator == "*" and _counts_people(model, last) and not _counts_people(model, first):
        terms = [(sign, syntax.apply("*", first, term)) for sign, term in _terms(model, last)]
    else:
        terms = [(sign, syntax.apply(operator, term, *tree.operands[1:])) for sign, term in _terms(model, first)]
    return terms if len(terms) <= _MOST_TERMS else [(1, tree)]


def _counts_people(model: Description, tree: Expression) -> bool:
    return any(use.name in model.compartments or use.name in model.definitions for use in syntax.names_in(tree))

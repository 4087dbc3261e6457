"""Stays that are not exponential: a compartment with stages, spelled out as a chain of plain ones.

A first stage takes its compartment's place, and a last exit its transition's. All else is added at the end, so the
model's own slots, and the rows of its own transitions, come first in the staged model's.

Those whom an event takes away come from every stage alike, and those whom it adds begin at the first. Anyone whom it
brings from another group of the same compartment keeps their stage.
"""

from collections.abc import Collection
from dataclasses import replace
from functools import lru_cache, partial
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from peerflow.model.arrays import Floats, Ints
from peerflow.model.definition.description import Description
from peerflow.model.definition.entries import Event
from peerflow.model.definition.tie_rules import summed_names
from peerflow.model.equations import AS_FACTOR, AS_FIRST_FACTOR, write
from peerflow.model.errors import ModelError, Origins
from peerflow.model.expressions import syntax
from peerflow.model.expressions.syntax import Apply, Arrow, Expression, Name, Party, split_group, with_group
from peerflow.model.model import Model, keys_of
from peerflow.model.sentinels import NO_ROW
from peerflow.model.setup import Setup
from peerflow.model.strata.axes import Axis, keys_of_axes
from peerflow.model.time.events import assignments
from peerflow.model.values import choice

_SignedProduct = tuple[int, Expression]
"""A sign, and a product."""
_MOST_TERMS = 64
_BARE = "{}"


class Staging(NamedTuple):
    model: Model
    slots: Ints
    """For each of its slots, the one that it is part of."""
    rows: Ints
    """The same for rows, with `NO_ROW` for a step from one stage to the next."""

    def setup(self, setup: Setup) -> Setup:
        """Everyone begins at the first stage."""
        if setup.model is self.model:
            return setup
        added = len(self.model.compartments) - len(setup.start)
        return replace(setup, model=self.model, start=np.pad(setup.start, ((0, added), (0, 0))), unrounded=None)

    def fold(self, array: Floats, rows: bool = False) -> Floats:
        """Sum an array's last axis from the staged slots, or rows, to the model's own."""
        origins = self.rows if rows else self.slots
        if not array.shape[-1] or (origins == np.arange(len(origins))).all():
            return array
        own = int(np.append(origins == np.arange(len(origins)), False).argmin())
        folded = np.zeros((*array.shape[:-1], origins.max() + 1), array.dtype)
        folded[..., :own] = array[..., :own]
        groups = self.model._table.groups
        for first in range(own, len(origins), groups):
            if (origin := origins[first]) != NO_ROW:
                folded[..., origin : origin + groups] += array[..., first : first + groups]
        return folded


def staging_of(model: Model) -> Staging:
    """Return the model with its stages spelled out. Without any, that is the model itself."""
    if model.stages:
        return _staging(model)
    return Staging(model, np.arange(model._table.slots), np.arange(model._table.rows))


@lru_cache(maxsize=32)
def _staging(model: Model) -> Staging:
    keys = keys_of(model)
    taken = {*model.compartments, *model.parameters, *model.schedules, *model.definitions}
    mark = "_stage"
    while any(mark in name for name in taken):
        mark += "_"
    stages = {name: [f"{name}{mark}{n + 1}" for n in range(stages.number)] for name, stages in model.stages.items()}
    later = {stage: name for name, names in stages.items() for stage in names[1:]}
    compartments = {stages.get(name, [name])[0]: start for name, start in model.compartments.items()}
    keys |= {"compartments": compartments | dict.fromkeys(later, 0.0), "stages": {}, "initial_assignments": {}}
    keys["definitions"] = {**model.definitions, **{name: " + ".join(names) for name, names in stages.items()}}
    for key in ("using", "removed"):
        keys[key] = [stage for name in getattr(model, key) for stage in stages.get(name, [name])]

    own = {}
    added: dict[str, str] = {}
    rows = list(range(len(model.transitions)))
    _check_exits(model)
    for row, (name, text) in enumerate(model.transitions.items()):
        with model._origins.blame("transitions", name, text):
            *others, (own[name], _) = _spell_out(model, stages, name, syntax.parse_transition(text))
        for number, (other, counts) in enumerate(others, start=1):
            added[f"{name}{mark}{number}"] = other
            rows.append(row if counts else NO_ROW)
    keys["transitions"] = own | added
    for name, event in model.events.items():
        sets = _staged_sets(model, stages, event)
        keys["events"][name] = {key: value for key, value in event.keys().items() if key != "move"} | {"set": sets}

    keys["ties"] = {name: rule.rewritten(partial(_all_stages, stages)).keys() for name, rule in model.ties.items()}

    keys["groups"] = keys_of_axes([_with_staged_factor(axis, stages) for axis in model._axes])

    names = list(model.compartments)
    owners = [*range(len(names)), *(names.index(name) for name in later.values())]
    staged = type(model)._from_keys(keys, Origins())
    rows += _movements_within(staged, model, owners)
    return Staging(staged, _in_each_group(owners, model._table.groups), _in_each_group(rows, model._table.groups))


def _with_staged_factor(axis: Axis, stages: dict[str, list[str]]) -> Axis:
    if isinstance(axis.factor, str):
        return axis
    return axis._replace(factor={stage: own for name, own in axis.factor.items() for stage in stages.get(name, [name])})


def _movements_within(staged: Model, model: Model, owners: list[int]) -> list[int]:
    """Return for each movement of the staged model the place, in the model's table, of the one that it is part of."""
    firsts: dict[tuple[int, int], int] = {}
    for index, movement in enumerate(model._table.movements, start=len(model.transitions)):
        firsts.setdefault((movement.axis, movement.compartment), index)
    found: list[int] = []
    for (axis, stage), batches in groupby(staged._table.movements, lambda own: (own.axis, own.compartment)):
        found += [firsts[axis, owners[stage]] + batch for batch, _ in enumerate(batches)]
    return found


def _all_stages(stages: dict[str, list[str]], text: str) -> str:
    names = summed_names(text)
    return " + ".join(with_group(stage, name.group) for name in names for stage in stages.get(name.name, [name.name]))


def _in_each_group(indices: list[int], groups: int) -> Ints:
    """Turn compartments into slots, or transitions into rows."""
    column = np.array(indices)[:, None]
    return np.where(column == NO_ROW, NO_ROW, column * groups + np.arange(groups)).ravel()


def _check_exits(model: Model) -> None:
    for name, stages in model.stages.items():
        arrows = {key: syntax.parse_transition(text) for key, text in model.transitions.items()}
        leaving = [key for key, arrow in arrows.items() if _people(arrow.sources, name) > _people(arrow.targets, name)]
        with model._origins.blame("stages", name):
            if not leaving:
                raise ModelError(f"no transition leaves {name}, so a stay there has no length.")
            for key in stages.exits:
                choice(f"exit from {name}", key, leaving)


def _spell_out(model: Model, stages: dict[str, list[str]], name: str, arrow: Arrow) -> list[tuple[str, bool]]:
    """Return the transitions that stand for one, each with whether its flow is part of the original's."""
    sources = _one_by_one(arrow.sources)
    targets = _one_by_one(arrow.targets)
    rate = arrow.rate
    guard = ""
    for who in [source for source in sources if source[0] in stages]:
        if who in targets:  # Such a person only influences, and keeps their stage.
            sources.remove(who)
            targets.remove(who)
            if _part_of(rate, who[0], (who[1],), "") is None:
                guard += f"({with_group(*who)} > 0) * "
    staged = [who for who in sources if who[0] in stages]
    if len(staged) > 1:
        raise ModelError("a transition can take only one person out of compartments with stages.")

    def text(leaving: list[tuple[str, Any]], entering: list[tuple[str, Any]], flow: str) -> str:
        sides = (
            " + ".join(with_group(stages.get(who, [who])[0], group) for who, group in side)
            for side in (leaving, entering)
        )
        return f"{' -> '.join(sides)}: {guard}{flow}"

    if not (sources or targets):
        raise ModelError("this transition changes nothing.")
    if not staged:
        return [(text(sources, targets, write(rate, AS_FACTOR)), True)]
    ((home, group),) = staged
    others = [who for who in sources if who not in staged]
    names = stages[home]
    exits = model.stages[home].exits
    found = []
    stays = any(who == home for who, _ in targets)  # Growing older, for one.
    for stage, following in zip(names, [*names[1:], None], strict=True):
        whole = with_group(home, group)
        part = _part_of(rate, home, (None, group), stage)
        flow = (
            write(part)
            if part
            else f"where({whole} > 0, {write(rate, AS_FIRST_FACTOR)} * {with_group(stage, group)} / {whole}, 0)"
        )
        if stays or (exits and name not in exits):
            entering = [(stage if who == home else who, where) for who, where in targets]
            found.append((text([(stage, group), *others], entering, f"({flow})"), True))
        elif following:
            found.append((text([(stage, group)], [(following, group)], f"{len(names)} * ({flow})"), False))
        else:
            found.append((text([(stage, group), *others], targets, f"{len(names)} * ({flow})"), True))
    return found


def _one_by_one(parties: tuple[Party, ...]) -> list[tuple[str, str | None]]:
    return [(who.name, who.group) for amount, who in parties for _ in range(amount)]


def _people(parties: tuple[Party, ...], name: str) -> int:
    return sum(amount for amount, who in parties if who.name == name)


def _staged_sets(model: Description, stages: dict[str, list[str]], event: Event) -> dict[str, Any]:
    """Return what the event sets, with a value for each of the `stages` of a compartment."""
    pairs = assignments(event, model.groups)
    changed = {split_group(target)[0] for target, _ in pairs} & model.compartments.keys()
    sets: dict[str, Any] = {}
    for target, value in pairs:
        name, group = split_group(target)
        if name not in stages:
            sets[target] = value
        elif isinstance(value, tuple):
            for index in model.groups.members(group):
                sets |= _by_stage(model, stages[name], name, model.groups[index], str(value[index]), changed)
        else:
            sets |= _by_stage(model, stages[name], name, group, str(value), changed)
    return sets


def _part_of(tree: Expression, name: str, groups: Collection[str | None] | None, stage: str) -> Expression | None:
    """Return a product with a stage in place of a factor that is its compartment, in one of some `groups` or in any."""
    if isinstance(tree, Name):
        return replace(tree, name=stage) if tree.name == name and (groups is None or tree.group in groups) else None
    if not isinstance(tree, Apply):
        return None
    for index in {"*": (0, 1), "/": (0,), "total": (0,) if groups is None else ()}.get(tree.operator, ()):
        if (part := _part_of(tree.operands[index], name, groups, stage)) is not None:
            return replace(tree, operands=(*tree.operands[:index], part, *tree.operands[index + 1 :]))
    return None


def _by_stage(
    model: Description, stages: list[str], name: str, group: str | None, value: str, changed: Collection[str]
) -> dict[str, str]:
    arrivals: list[Expression] = []
    rest: list[_SignedProduct] = []
    for sign, term in _terms(model, syntax.parse_expression(value)):
        origins = _origins(term)
        is_own = any(
            origin.name == name and origin.group in (None, group) and form == _BARE for origin, form in origins
        )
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
    if (part := _part_of(term, name, None, stage)) is not None:
        return write(part, AS_FIRST_FACTOR)
    origins = [(origin, form) for origin, form in _origins(term) if origin.name in changed]
    if any(origin.name != name for origin, _ in origins):
        return write(term, AS_FIRST_FACTOR) if is_first else ""
    origin, form = origins[0]
    whole, own = (form.format(with_group(part, origin.group)) for part in (name, stage))
    return f"where({whole} > 0, {write(term, AS_FIRST_FACTOR)} * {own} / {whole}, 0)"


def _origins(tree: Expression, form: str = _BARE) -> list[tuple[Name, str]]:
    """Return the names in an expression, each with a template for the sums over groups that it is in."""
    if isinstance(tree, Apply) and tree.operator == "total":
        axis = "".join(f", {write(name)}" for name in tree.operands[1:])
        return _origins(tree.operands[0], form.format(f"total({_BARE}{axis})"))
    if isinstance(tree, Apply):
        return [origin for operand in tree.operands for origin in _origins(operand, form)]
    return [(tree, form)] if isinstance(tree, Name) else []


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

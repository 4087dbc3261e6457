"""Stays that are not exponential: a compartment with stages, spelled out as a chain of plain ones.

A first stage takes its compartment's place, and a last exit its transition's. All else is added at the end, so the
model's own slots and rows come first in the staged model's.
"""

from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from peerflow.model.arrays import Floats, Ints
from peerflow.model.equations import AS_FACTOR, AS_FIRST_FACTOR, write
from peerflow.model.errors import ModelError, Origins
from peerflow.model.expressions import syntax
from peerflow.model.expressions.syntax import Arrow, Party, with_group
from peerflow.model.model import Model, keys_of
from peerflow.model.sentinels import NO_ROW
from peerflow.model.setup import Setup
from peerflow.model.staged_events import part_of, staged_sets
from peerflow.model.tie_rules import summed_names
from peerflow.model.values import choice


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
        return replace(setup, model=self.model, start=np.pad(setup.start, ((0, added), (0, 0))))

    def fold(self, array: Floats, rows: bool = False) -> Floats:
        """Sum an array's last axis from the staged slots, or rows, to the model's own."""
        origins = self.rows if rows else self.slots
        if not array.shape[-1] or (origins == np.arange(len(origins))).all():
            return array
        folded = array[..., : origins.max() + 1].copy()
        for index in range(folded.shape[-1], len(origins)):
            if origins[index] != NO_ROW:
                folded[..., origins[index]] += array[..., index]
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
        sets = staged_sets(model, stages, event)
        keys["events"][name] = {key: value for key, value in event.keys().items() if key != "move"} | {"set": sets}

    keys["ties"] = {name: rule.rewritten(partial(_all_stages, stages)).keys() for name, rule in model.ties.items()}

    names = list(model.compartments)
    owners = [*range(len(names)), *(names.index(name) for name in later.values())]
    staged = type(model)._from_keys(keys, Origins())
    return Staging(staged, _in_each_group(owners, model._table.groups), _in_each_group(rows, model._table.groups))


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
            if part_of(rate, who[0], (who[1],), "") is None:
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
        part = part_of(rate, home, (None, group), stage)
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

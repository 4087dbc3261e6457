"""The sets of groups that nothing in a model links to each other, and the model of one such set alone.

Each set has some labels of every axis. Two labels are linked by a matrix, by movement, by a sum over their axis, or if
a rate, an event or an initial assignment that acts in one names the other.
"""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from peerflow.model.arrays import Ints
from peerflow.model.definition.entries import Event
from peerflow.model.errors import Origins
from peerflow.model.expressions.program import Program, Step, needed
from peerflow.model.expressions.syntax import NAME, split_group
from peerflow.model.model import Model, SomeModel
from peerflow.model.strata.axes import Axis, keys_of_axes
from peerflow.model.strata.groups import NEXT, OWN, Groups, Labels, Selection
from peerflow.model.strata.sparse import SparseMatrix

LabelSets = tuple[Ints, ...]
"""For each axis, the indices of some labels. It stands for all the groups that they make."""


class _Links:
    """For each axis, pairs of labels that are linked."""

    def __init__(self, groups: Groups) -> None:
        self.groups = groups
        self.pairs: list[list[Ints]] = [[np.zeros((2, 0), np.int64)] for _ in groups.axes]

    def join(self, axis: int, labels: Ints) -> None:
        self.pairs[axis].append(np.array([labels[:-1], labels[1:]]))

    def labels_of(self, members: Ints) -> LabelSets:
        return tuple(np.unique(own) for own in np.unravel_index(members, self.groups.shape))

    def join_named(self, acting: Ints, named: Iterable[tuple[int, int]]) -> None:
        """Link the groups in which something acts to the labels that it names. `NEXT` links all of an axis."""
        own = self.labels_of(acting)
        for axis, label in set(named):
            self.join(axis, np.arange(self.groups.shape[axis]) if label == NEXT else np.append(own[axis], label))

    def named_by(self, steps: Sequence[Step], outputs: Iterable[int]) -> Iterator[tuple[int, int]]:
        """Yield each axis and label that some steps read, with `NEXT` for all labels."""
        groups = self.groups
        axes = range(len(groups.axes))
        for kind, _, value in (steps[position] for position in needed(steps, outputs)):
            if kind == "total":
                yield from ((axis, NEXT) for axis in axes)
            elif kind == "pick":
                yield from enumerate(groups.of_group(value))
            elif kind in ("total_along", "pick_along", "next"):
                label = value.label if kind == "pick_along" else NEXT
                yield from ((axis, label) for axis in axes if groups.along(axis)[:2] == value[:2])

    def sets(self) -> list[LabelSets]:
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        of_axes = []
        for size, pairs in zip(self.groups.shape, self.pairs, strict=True):
            ends = np.hstack(pairs)
            _, numbers = connected_components(coo_array((np.ones(ends.shape[1]), tuple(ends)), (size, size)), False)
            order = np.argsort(numbers, kind="stable")
            of_axes.append(np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1))
        return list(product(*of_axes))


def independent_sets(model: Model, read_together: Iterable[Ints]) -> list[LabelSets]:
    """Return as many as there can be, if each of some lists of groups has to lie within one."""
    groups = model.groups
    table = model._table
    links = _Links(groups)
    for index, axis in enumerate(model._axes):
        links.pairs[index] += [np.array([own.rows, own.columns]) for own in (axis.mixing, axis.movement) if own]
    for members in read_together:
        for index, labels in enumerate(links.labels_of(members)):
            links.join(index, labels)
    for transition in table.transitions:
        places = (*transition.sources, *transition.targets)
        named = [(axis, label) for place in places for axis, label in enumerate(place.labels) if label != OWN]
        links.join_named(groups.indices(transition.home), [*named, *links.named_by(table.steps, [transition.rate])])
    links.join_named(np.arange(table.groups), links.named_by(table.steps, [own.hazard for own in table.movements]))
    for key, output in zip(model.initial_assignments, table.initial_assignments.outputs, strict=True):
        links.join_named(groups.members(split_group(key)[1]), links.named_by(table.initial_assignments.steps, [output]))
    events = table.events
    effects = events.assignments["effect"] // table.groups
    for own in np.split(events.assignments, np.flatnonzero(np.diff(effects)) + 1) if len(effects) else ():
        triggers = _steps_for(links, events.triggers, np.flatnonzero(events.owners == own["event"][0]))
        effect = _steps_for(links, events.effects, own["effect"][:1] // table.groups)
        links.join_named(own["target"] % table.groups, [*triggers, *effect])
    return links.sets()


def _steps_for(links: _Links, program: Program, outputs: Ints) -> Iterator[tuple[int, int]]:
    return links.named_by(program.steps, [program.outputs[output] for output in outputs])


def groups_in(groups: Groups, labels: LabelSets) -> Ints:
    return np.ravel_multi_index(np.ix_(*labels), groups.shape).ravel()


def has_key(groups: Groups, labels: LabelSets, key: str) -> bool:
    """Tell whether a key such as "q[north]" stands for any groups of a set."""
    return _meets(labels, groups.selection(split_group(key)[1]))


def _meets(labels: LabelSets, selection: Selection) -> bool:
    return all(label < 0 or label in own for own, label in zip(labels, selection, strict=True))


def model_within(model: SomeModel, labels: LabelSets, texts: Collection[str] = ()) -> SomeModel:
    """Return the model of one independent set, with the definitions that it and some more `texts` need.

    Its times are the model's, and have no dates. A transition that runs only elsewhere is kept, with a rate of 0.
    """
    groups = model.groups
    members = groups_in(groups, labels).tolist()

    def cut(value: Any) -> Any:
        return tuple(value[member] for member in members) if isinstance(value, tuple) else value

    def own_entries(entries: Mapping[str, Any]) -> dict[str, Any]:
        return {key: cut(value) for key, value in entries.items() if has_key(groups, labels, key)}

    def own_event(event: Event) -> Event:
        move = event.move if event.move and has_key(groups, labels, str(event.move["from"])) else {}
        return event._replace(set=own_entries(event.set), move=move, dates=())

    transitions = {
        name: text if _meets(labels, lowered.home) else re.sub(r"\[.*?\]", "", text).partition(":")[0] + ": 0"
        for (name, text), lowered in zip(model.transitions.items(), model._table.transitions, strict=True)
    }
    schedules = {
        name: schedule._replace(values=tuple(map(cut, schedule.values)), origin="").keys()
        for name, schedule in model.schedules.items()
    }
    events = {name: own_event(event) for name, event in model.events.items()}
    axes = [_axis_within(axis, own) for axis, own in zip(model._axes, labels, strict=True)]
    keys: dict[str, Any] = {
        "transitions": transitions,
        "events": {name: event.keys() for name, event in events.items() if event.set or event.move},
        "initial_assignments": own_entries(model.initial_assignments),
    }
    keys["definitions"] = _definitions_for(model, str([keys, list(texts), [axis.factor for axis in axes]]))
    keys |= {key: getattr(model, key) for key in ("name", "using", "removed", "layers")}
    keys |= {
        "groups": keys_of_axes(axes),
        "compartments": own_entries(model.compartments),
        "parameters": own_entries(model.parameters) | schedules,
        "stages": {name: stages.keys() for name, stages in model.stages.items()},
    }
    return type(model)._from_keys(keys, Origins())


def _axis_within(axis: Axis, labels: Ints) -> Axis:
    def cut(matrix: SparseMatrix) -> SparseMatrix:
        entries = np.concatenate([np.arange(*matrix.starts[label : label + 2]) for label in labels])
        rows, columns = (np.searchsorted(labels, own[entries]) for own in (matrix.rows, matrix.columns))
        return SparseMatrix(len(labels), rows, columns, matrix.values[entries])

    names = Labels(axis.labels[label] for label in labels)
    movement = cut(axis.movement) if axis.movement and len(labels) > 1 else None
    return axis._replace(labels=names, mixing=axis.mixing and cut(axis.mixing), movement=movement)


def _definitions_for(model: Model, text: str) -> dict[str, str]:
    """Return those that a text names, and those that they name."""
    found = set[str]()
    waiting = [text]
    while waiting:
        names = {*re.findall(NAME, waiting.pop().replace("\\n", " "))} & model.definitions.keys() - found
        found |= names
        waiting += [model.definitions[name] for name in names]
    return {name: own for name, own in model.definitions.items() if name in found}

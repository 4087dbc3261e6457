"""A model's events as programs. Each *trigger* is a condition, and sets some values whenever it turns true."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from peerflow.model.arrays import Flags, Ints, Records
from peerflow.model.definition.entries import Event
from peerflow.model.errors import ModelError, Origins, TextError
from peerflow.model.expressions import syntax
from peerflow.model.expressions.lowering import Lowering
from peerflow.model.expressions.program import ACROSS_GROUPS, Program
from peerflow.model.expressions.syntax import Apply, Name, split_group, with_group
from peerflow.model.strata.groups import OWN, Along, Groups, Selection, narrowed
from peerflow.model.strata.sparse import SparseMatrix
from peerflow.model.values import PerGroup, choice

_MOST_SPELLED_OUT = 32
"""The most groups for whose values an effect has a step each."""
ASSIGNMENT = np.dtype(
    [
        ("event", np.int32),
        ("effect", np.int32),  # The value's place among the outputs of `effects`.
        ("target", np.int32),  # A slot, or the place of a parameter's value in one group.
        ("in_state", np.bool_),
    ],
    align=True,
)


@dataclass(frozen=True, eq=False)
class Events:
    triggers: Program
    """Each output is the same in every group."""
    owners: Ints
    """For each trigger, its event. An event at several times has several."""
    primed: Flags
    """For each trigger, whether it counts as true already, before time 0."""
    effects: Program
    assignments: Records
    parameters: list[int]
    """Those that some event sets."""
    compartments: list[int]
    single_valued: list[int]
    """The parameters that a trigger reads as one number, outside any `total`."""
    blocks: Ints
    """For each event, the size and the stride of the longest axis along which it reads no other group's counts."""


def set_by(events: Sequence[Event]) -> set[str]:
    """Return the names to which events give values."""
    return {split_group(name)[0] for event in events for name in event.set}


def assignments(event: Event, groups: Groups) -> list[tuple[str, PerGroup | str]]:
    """Return what an event sets, with a move spelled out."""
    if not event.move:
        return list(event.set.items())
    source, target, share = (str(event.move[key]) for key in ("from", "to", "share"))
    leaving, entering = (groups.selection(split_group(key)[1], loosely=False) for key in (source, target))
    moved = f"({share}) * {source}"
    left = tuple(OWN if other in (OWN, own) else own for own, other in zip(leaving, entering, strict=True))
    arriving = f"({_at_labels(share, groups, left)}) * {source}"
    for axis, own, other in zip(groups.axes, leaving, entering, strict=True):
        if own == OWN and other != OWN:
            arriving = f"total({arriving})" if len(groups.axes) == 1 else f"total({arriving}, {axis})"
    target = with_group(split_group(target)[0], groups.text_of(narrowed(leaving, entering)))
    return [(source, f"{source} - {moved}"), (target, f"{target} + {arriving}")]


def _at_labels(text: str, groups: Groups, labels: Selection) -> str:
    """Return an expression for the value that another has at some labels."""
    if labels == groups.everyone:
        return text
    waiting = [syntax.parse_expression(text)]
    names = []
    while waiting:
        tree = waiting.pop()
        is_whole_total = isinstance(tree, Apply) and tree.operator == "total" and len(groups.axes) == 1
        if isinstance(tree, Name) and tree.name != "t":
            names.append(tree)
        elif isinstance(tree, Apply) and not is_whole_total:
            if tree.operator in ("contacts", "total"):
                raise ModelError(f"a share that moves between groups cannot call {tree.operator}. Use a definition.")
            waiting += tree.operands
    for name in sorted(set(names), key=lambda name: name.span, reverse=True):
        own = groups.text_of(narrowed(labels, groups.selection(name.group, loosely=False)))
        text = text[: name.span[0]] + with_group(name.name, own) + text[name.span[1] :]
    return text


def lower_events(lowering: Lowering, origins: Origins) -> Events:
    model = lowering.model
    builder = lowering.builder
    triggers = []
    owners = []
    effects: list[int] = []
    entries = []
    blocks = []
    for number, (name, event) in enumerate(model.events.items()):
        for text in map(str, event.at or [event.when]):
            with origins.blame("events", name, text):
                triggers.append(_trigger(lowering, text, bool(event.at)))
            owners.append(number)
        with origins.blame("events", name):
            if event.move:
                for key in ("from", "to"):
                    choice("compartment", split_group(str(event.move[key]))[0], model.compartments)
            targets = [(_targets(lowering, text), value) for text, value in assignments(event, model.groups)]
            places = [(place, in_state) for (found, in_state), _ in targets for place in found]
            if len(set(places)) < len(places):
                raise ModelError("this sets the same value twice. Name groups that do not overlap, or use two events.")
        for (found, in_state), value in targets:
            first = len(effects) * builder.groups
            with origins.blame("events", name, value if isinstance(value, str) else ""):
                effects.append(_effect(lowering, value))
            entries += [(number, first + place % builder.groups, place, in_state) for place in found]
        blocks.append(_longest_local_axis(lowering, effects[len(effects) - len(targets) :]))
    table = np.array(entries, ASSIGNMENT)
    rows = table["target"] // builder.groups
    at_start = [event.at_start for event in model.events.values()]
    read = [
        builder.steps[position]
        for trigger in triggers
        for position in builder.needed([trigger], ("total", "pick"))
        if len(model.axes) < 2 or lowering.varying_axes(trigger, [position])
    ]
    return Events(
        triggers=builder.program(triggers),
        owners=np.array(owners, np.int64),
        primed=np.array([not at_start[owner] for owner in owners], bool),
        effects=builder.program(effects),
        assignments=table,
        parameters=np.unique(rows[~table["in_state"]]).tolist(),
        compartments=np.unique(rows[table["in_state"]]).tolist(),
        single_valued=sorted({int(step.value) for step in read if step.kind == "parameter"}),
        blocks=np.array(blocks, np.int64).reshape(-1, 2),
    )


def _longest_local_axis(lowering: Lowering, effects: list[int]) -> tuple[int, int]:
    """Return its size and its stride, or 1 and 1 if there is none."""
    groups = lowering.model.groups
    local = {groups.along(axis)[:2] for axis in range(len(groups.axes))}
    program = lowering.builder.program(effects)
    for position in program.resting_on("state"):
        kind, _, value = program.steps[position]
        if kind in ACROSS_GROUPS:
            local = local - {value[:2]} if isinstance(value, Along) else set()
    return max(local, default=(1, 1))


def _trigger(lowering: Lowering, text: str, is_time: bool) -> int:
    builder = lowering.builder
    tree = syntax.parse_expression(text)
    step = lowering.lower(tree)
    lowering.require_one_number(step, tree.span)
    if not is_time:
        if builder.steps[step].kind not in (*syntax.COMPARISONS, "and", "or", "not"):
            raise TextError('when takes a condition, such as "U > 0.3". For a time, use at.', tree.span)
        return step
    if builder.program([step]).reads("state", "time"):
        raise TextError("at takes a number, or an expression in parameters. For a condition, use when.", tree.span)
    return builder.add(">=", builder.add("time"), step)


def _effect(lowering: Lowering, value: PerGroup | str) -> int:
    builder = lowering.builder
    if isinstance(value, str):
        return lowering.lower(syntax.parse_expression(value))
    if not isinstance(value, tuple):
        return builder.number(value)
    if len(value) > _MOST_SPELLED_OUT:
        diagonal = SparseMatrix.of(len(value), range(len(value)), range(len(value)), value)
        return builder.add("sparse", builder.number(1), value=lowering.add_matrix(diagonal))
    return builder.fold(
        "+", [builder.only_if(lowering.in_group(group), builder.number(x)) for group, x in enumerate(value)]
    )


def _targets(lowering: Lowering, text: str) -> tuple[list[int], bool]:
    """Return the places that a name stands for, and whether they are slots."""
    model = lowering.model
    groups = lowering.builder.groups
    name, group = split_group(text)
    if name in model.schedules or name in model.definitions:
        kind = "follows a table" if name in model.schedules else "is a definition"
        raise ModelError(f'"{name}" {kind}, so an event cannot set it. Multiply it by a parameter, and set that.')
    choice("name", name, [*model.compartments, *model.parameters])
    row = list(model.compartments if name in model.compartments else model.parameters).index(name)
    chosen = model.groups.indices(model.groups.selection(group, loosely=False))
    return (row * groups + chosen).tolist(), name in model.compartments

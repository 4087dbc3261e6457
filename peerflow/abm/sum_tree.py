"""Hazards that are worked out person by person: those that are not linear in `contacts`, or that fall as it rises.

Each person's total is a leaf in a tree of sums. After an event, those who moved and those whom they influence are
looked at again; or everyone, if the event changed something on which all the hazards depend.
"""

import numpy as np

from peerflow.abm.composition_rejection import size
from peerflow.abm.exposure import contacts_by_ties
from peerflow.abm.run_state import RunState
from peerflow.abm.ties import arcs_at
from peerflow.abm.traits import show
from peerflow.jit.compiler import inlined, subroutine
from peerflow.jit.on_demand import on_demand
from peerflow.jit.rates import ROUNDING, evaluate
from peerflow.jit.xoshiro import uniform
from peerflow.model.arrays import Floats
from peerflow.model.sentinels import NO_ROW
from peerflow.runtime.streams import weighted


@on_demand("hazards that are not linear in contacts")
def update_personal(run: RunState, everyone: bool) -> float:
    """Bring the tree up to date, and return its total."""
    tree = run.personal.tree
    leaves = len(run.personal.tree) // 2
    if everyone:
        for node in range(leaves):
            tree[leaves + node] = _hazards_of(run, node) if node < size(run.buckets) else 0.0
        for branch in range(leaves - 1, 0, -1):
            tree[branch] = tree[2 * branch] + tree[2 * branch + 1]
    else:
        for node in run.personal.moved[: run.progress[0].moved]:
            _set_leaf(tree, node, _hazards_of(run, node))
            for arc in arcs_at(run.ties.outward, node):
                _set_leaf(tree, arc.node, _hazards_of(run, arc.node))
    return tree[1]


@on_demand("hazards that are not linear in contacts")
def draw_personal(run: RunState) -> tuple[int, int]:
    """Return a row and the node of the person to whom it happens. Rounding may leave `NO_ROW` to choose."""
    tree = run.personal.tree
    leaves = len(run.personal.tree) // 2
    target = uniform(run.stream) * tree[1]
    branch = 1
    while branch < leaves:
        branch *= 2
        if target >= tree[branch] and tree[branch + 1] > 0.0:
            target -= tree[branch]
            branch += 1
    node = branch - leaves
    total = _hazards_of(run, node)
    row = weighted(run.stream, run.personal.hazards, total) if total > 0.0 else NO_ROW
    return row, node


@subroutine
def _hazards_of(run: RunState, node: int) -> float:
    """Write a person's hazards, and return their sum. A bad one is noted in `run.progress`."""
    rules = run.rules
    personal = run.personal
    slot = run.buckets.slots[node]
    concerned = False
    for index, link in enumerate(rules.links):
        if personal.rows[link.row] and rules.rows[link.row].focal == slot:
            felt = contacts_by_ties(run.mixing, run.ties, run.buckets, node, link.term, link.group)
            rules.hazards.exposure[index] = felt
            concerned = True
    if not concerned:
        return 0.0
    show(run, node)
    evaluate(rules.hazards, run.buckets.counts, personal.hazards)
    total = 0.0
    for row in range(len(rules.rows)):
        hazard = personal.hazards[row] if personal.rows[row] and rules.rows[row].focal == slot else 0.0
        if not -ROUNDING <= hazard < np.inf:
            run.progress[0].bad_row = row
            run.progress[0].bad_rate = hazard
        personal.hazards[row] = max(hazard, 0.0)
        total += personal.hazards[row]
    return total


@inlined
def _set_leaf(tree: Floats, node: int, value: float) -> None:
    branch = len(tree) // 2 + node
    if tree[branch] != value:
        tree[branch] = value
        while branch > 1:
            branch //= 2
            tree[branch] = tree[2 * branch] + tree[2 * branch + 1]

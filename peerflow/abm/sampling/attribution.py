"""Who brought a transition about.

A hazard is a sum of parts: what it would be without contacts, and a part for each influencer. One of them is drawn, in
proportion. The draw has its own random stream, so a run is the same with a log and without.
"""

from peerflow.abm.run_state import RunState
from peerflow.abm.sampling.composition_rejection import draw_uniformly, vacant
from peerflow.abm.sampling.exposure import contacts_by_ties, influence
from peerflow.abm.ties.adjacency import arcs_at, is_in_layer
from peerflow.jit.compiler import inlined
from peerflow.jit.on_demand import on_demand
from peerflow.jit.rates import evaluate
from peerflow.jit.xoshiro import uniform
from peerflow.model.sentinels import NOBODY, NOT_FOUND, NOWHERE
from peerflow.runtime.event_schedule import read_clock

_TOKEN_SHARE = 1e-12
"""Of the hazard, for a term that adds nothing to it. Where either of two terms is enough, neither is needed."""


@on_demand("the log of a network")
def influencer(run: RunState, row: int, node: int) -> int:
    """Return the node of whoever brings about the row for the person at `node`, or `NOBODY`."""
    if not _load_contacts(run, row, node):
        return NOBODY
    if run.schedule.timed:
        read_clock(run.schedule.status, run.instant.hazards, run.progress[0].next_time)
    hazard = _hazard_of(run, row)
    chosen = _draw_link(run, row, hazard)
    _clear_contacts(run, row)
    if chosen == NOT_FOUND:
        return NOBODY
    spontaneous = _hazard_of(run, row)
    if uniform(run.side_stream) * hazard < spontaneous:
        return NOBODY
    link = run.rules.links[chosen]
    if run.ties.complete:
        return _draw_anybody(run, node, link.term, link.group)
    return _draw_neighbour(run, node, link.term, link.group)


@inlined
def _load_contacts(run: RunState, row: int, node: int) -> bool:
    """Make the row's exposures those of one person, and return whether it has any."""
    has_links = False
    for index, link in enumerate(run.rules.links):
        if link.row != row:
            continue
        has_links = True
        if not run.ties.complete:  # On the complete graph, they are everybody's already.
            contacts = contacts_by_ties(run.mixing, run.ties, run.buckets, node, link.term, link.group)
            run.rules.hazards.exposure[index] = contacts
    return has_links


@inlined
def _clear_contacts(run: RunState, row: int) -> None:
    for index, link in enumerate(run.rules.links):
        if link.row == row:
            run.rules.hazards.exposure[index] = 0.0


@inlined
def _hazard_of(run: RunState, row: int) -> float:
    evaluate(run.instant.hazards, run.buckets.counts, run.instant.true)
    return run.instant.true[row]


@inlined
def _hazard_without(run: RunState, row: int, link: int) -> float:
    exposure = run.rules.hazards.exposure
    contacts = exposure[link]
    exposure[link] = 0.0
    hazard = _hazard_of(run, row)
    exposure[link] = contacts
    return hazard


@inlined
def _draw_link(run: RunState, row: int, hazard: float) -> int:
    """Return one of the row's links, in proportion to what it adds to the hazard."""
    total = 0.0
    chosen = NOT_FOUND
    for index, link in enumerate(run.rules.links):
        if link.row != row or run.rules.hazards.exposure[index] == 0.0:
            continue
        contribution = hazard - _hazard_without(run, row, index)
        if not contribution > 0.0:
            contribution = _TOKEN_SHARE * hazard
        total += contribution
        if _takes_over(run, contribution, total):
            chosen = index
    return chosen


@inlined
def _draw_neighbour(run: RunState, node: int, term: int, group: int) -> int:
    total = 0.0
    chosen = NOBODY
    for index, arc in enumerate(arcs_at(run.ties.inward, node)):
        if not is_in_layer(run.ties.inward, node, index, run.mixing.layers[term]):
            continue
        contribution = max(arc.weight * influence(run.mixing, term, group, run.buckets.slots[arc.node]), 0.0)
        total += contribution
        if _takes_over(run, contribution, total):
            chosen = arc.node
    return chosen


@inlined
def _draw_anybody(run: RunState, node: int, term: int, group: int) -> int:
    buckets = run.buckets
    total = 0.0
    chosen = NOWHERE
    for slot in range(vacant(buckets)):
        others = buckets.counts[slot]
        if slot == buckets.slots[node]:
            others -= 1.0
        contribution = max(others * influence(run.mixing, term, group, slot), 0.0)
        total += contribution
        if _takes_over(run, contribution, total):
            chosen = slot
    if chosen == NOWHERE:
        return NOBODY
    other = node
    while other == node:
        other = draw_uniformly(buckets, run.side_stream, chosen)
    return other


@inlined
def _takes_over(run: RunState, contribution: float, total: float) -> bool:
    """Reservoir sampling: the latest candidate is chosen with its share of the total so far."""
    return uniform(run.side_stream) * total < contribution

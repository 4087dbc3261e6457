"""Attempts that take no notice of the state: Harris's (1978) graphical construction.

Every person and every arc has a Poisson *clock*, which rings at the highest hazard that any state could give it. A ring
then needs only two slots and a table. Rings are drawn many at a time, so that their reads from memory overlap, and the
buckets go unsorted. That is ten times quicker than an attempt by `thinning`, but more of them fail.

So a run is reviewed now and then. It goes by the clocks while hazards stay the same, each transition moves one living
person, and enough rings succeed. Only the past decides that, so the run stays exact.
"""

import numpy as np

from peerflow.abm.run_state import FELT_BY_ALL, RunState
from peerflow.abm.sampling.clocks import LANES, RINGS, Clocks
from peerflow.abm.sampling.composition_rejection import size, sort, vacant
from peerflow.abm.sampling.exposure import common_factor, influence, update_divisors
from peerflow.abm.sampling.traits import EVERYONE, show
from peerflow.jit.compiler import inlined, subroutine
from peerflow.jit.intrinsics import prefetch
from peerflow.jit.memory import clear
from peerflow.jit.on_demand import on_demand
from peerflow.jit.rates import evaluate
from peerflow.jit.simd import choose, store
from peerflow.jit.xoshiro import uniform
from peerflow.model.sentinels import NO_ROW, NOBODY
from peerflow.runtime.streams import exponential, start_stream

_WHAT = "busy networks"
_RINGS_FOR_ATTEMPT = 8.0
"""A run takes to the clocks if they ring at most so many times for each attempt by thinning."""
_RINGS_FOR_SUCCESS = 32
"""It leaves them if fewer than one in so many succeed."""


@inlined
def goes_by_clocks(run: RunState) -> bool:
    return run.buckets.unsorted[0] != 0


@inlined
def leave_clocks(run: RunState) -> None:
    if goes_by_clocks(run):
        sort(run.buckets, size(run.buckets))
        run.progress[0].until_review = run.clocks.period


@inlined
def forget_clocks(run: RunState) -> None:
    """Call this once the buckets have been sorted for a new run, or for new ties."""
    run.clocks.last_seen[0] = np.nan
    run.progress[0].until_review = run.clocks.period


@inlined
def clocks_still_hold(run: RunState) -> bool:
    """Tell whether the run goes on by its clocks, and leave them if not."""
    if not goes_by_clocks(run):
        return False
    progress = run.progress[0]
    status = run.clocks.status[0]
    holds = not ((run.clocks.communal or progress.moved == FELT_BY_ALL) and _hazards_have_changed(run))
    if progress.until_review <= 0:
        holds &= status.successes >= run.clocks.period
        status.successes = 0
        progress.until_review = _RINGS_FOR_SUCCESS * run.clocks.period
    if not holds:
        leave_clocks(run)
    return holds


@on_demand(_WHAT)
def review(run: RunState) -> None:
    """Take to the clocks, if that pays. The rates of thinning must be up to date."""
    clocks = run.clocks
    status = clocks.status[0]
    run.progress[0].until_review = clocks.period
    if _hazards_have_changed(run):
        return
    if not status.tabled:
        _set_clocks(run)
    if not 0.0 < status.total <= _RINGS_FOR_ATTEMPT * run.channels.rates[-1]:
        return
    run.buckets.unsorted[0] = 1
    run.channels.rates[-1] = status.total
    run.progress[0].until_review = _RINGS_FOR_SUCCESS * clocks.period
    uniform(run.stream)
    for lane in range(LANES):
        start_stream(clocks.streams, run.stream, lane, lane, LANES)
    status.ring = RINGS - 1
    status.successes = 0


@inlined
def wait_for_ring(run: RunState) -> float:
    """Turn to the next ring. Return the time until it, if the total rate were 1."""
    status = run.clocks.status[0]
    status.ring += 1
    if status.ring == RINGS:
        _draw_rings(run)
        status.ring = 0
    return run.clocks.waits[status.ring]


@on_demand(_WHAT)
def attempt_by_clocks(run: RunState, limit: float) -> tuple[int, int]:
    """Go through the rings until one succeeds, and return its row and node.

    Return `NO_ROW` at the last that fails before a review or by `limit`.
    """
    clocks = run.clocks
    progress = run.progress[0]
    status = clocks.status[0]
    slots = run.buckets.slots
    time = progress.next_time
    for ring in range(status.ring, RINGS):
        source = clocks.sources[ring]
        slot = slots[clocks.targets[ring]]
        theirs = choose(source == NOBODY, vacant(run.buckets), slots[max(source, 0)])
        succeeds = clocks.needed[ring] < clocks.hazards[np.uint32(slot), np.uint32(theirs)]
        following = time + clocks.waits[ring + 1] / status.total
        if succeeds or following > limit or ring - status.ring + 1 >= progress.until_review:
            progress.until_review -= ring - status.ring
            progress.next_time = time
            status.ring = ring
            if succeeds:
                status.successes += 1
                return _row_of_ring(run, slot, theirs, clocks.needed[ring]), clocks.targets[ring]
            break
        time = following
    return NO_ROW, NOBODY


@inlined
def _row_of_ring(run: RunState, slot: int, theirs: int, needed: float) -> int:
    """The parts are added up as they were for the table, so they do pass what is `needed`."""
    clocks = run.clocks
    place = clocks.first_channels[slot]
    reached = 0.0
    for index in range(clocks.first_channels[slot], clocks.first_channels[slot + 1]):
        reached += _hazard_in(run, clocks.channels[index], theirs)
        place += choose(reached <= needed, 1, 0)
    run.progress[0].channel = clocks.channels[place].number
    return clocks.channels[place].row


@inlined
def _hazard_in(run: RunState, channel: np.void, theirs: int) -> float:
    """Return the hazard along an arc of value 1 from a slot; or for the vacant slot, the hazard without contacts."""
    return run.clocks.coefficients[channel["number"]] * run.clocks.influences[channel["kind"], theirs]


@on_demand(_WHAT)
def _hazards_have_changed(run: RunState) -> bool:
    """Look at all that goes into the table, and tell whether any of it differs from the last look."""
    clocks = run.clocks
    mixing = run.mixing
    update_divisors(mixing, run.buckets.counts)
    show(run, EVERYONE)
    evaluate(run.rules.coefficients, run.buckets.counts, clocks.coefficients)
    clocks.sizes[0] = size(run.buckets)
    clocks.sizes[1] = run.buckets.counts[vacant(run.buckets)]
    changed = False
    index = 0
    for part in (clocks.coefficients, mixing.divisors, mixing.weights.reshape(-1), clocks.sizes):
        for value in part:
            changed |= value != clocks.last_seen[index]
            clocks.last_seen[index] = value
            index += 1
    clocks.status[0].tabled &= not changed
    return changed


@subroutine
def _set_clocks(run: RunState) -> None:
    """Fill in the table of hazards, and the clocks' total rate. That is 0 if they cannot be used."""
    clocks = run.clocks
    ties = run.ties
    status = clocks.status[0]
    status.tabled = True
    status.total = 0.0
    if not _suits_clocks(run):
        return
    alone = vacant(run.buckets)
    groups = len(run.mixing.divisors)
    factor = common_factor(run.mixing, ties, run.buckets)
    for kind in range(len(clocks.influences) - 1):
        for theirs in range(alone):
            clocks.influences[kind, theirs] = factor * influence(run.mixing, kind // groups, kind % groups, theirs)
    highest_alone = highest_by_arc = 0.0
    for slot in range(alone):
        hazards = clocks.hazards[slot]
        clear(hazards)
        for index in range(clocks.first_channels[slot], clocks.first_channels[slot + 1]):
            for theirs in range(alone + 1):
                hazards[theirs] += _hazard_in(run, clocks.channels[index], theirs)
        highest_alone = max(highest_alone, hazards[alone])
        for theirs in range(alone):
            highest_by_arc = max(highest_by_arc, hazards[theirs])
    by_arcs = size(run.buckets) * ties.unevenness if ties.shared else len(ties.pairs) // 2 * ties.heaviest
    status.of_people = highest_alone * size(run.buckets)
    status.total = status.of_people + highest_by_arc * by_arcs


@inlined
def _suits_clocks(run: RunState) -> bool:
    """Everybody must be alive with the ties that they were given, and every hazard a sum of positive parts."""
    rules = run.rules
    suits = run.buckets.counts[vacant(run.buckets)] == 0.0 and size(run.buckets) == run.ties.given_nodes
    suits &= run.ties.totals[0].living_arcs > 0
    for number, coefficient in enumerate(run.clocks.coefficients):
        row = number if number < len(rules.rows) else rules.links[number - len(rules.rows)].row
        suits &= coefficient == 0.0 or (0.0 < coefficient < np.inf and run.clocks.local[row])
        suits &= not (rules.rows[row].curved or run.personal.rows[row])
    for signed in run.mixing.signed:
        suits &= not signed
    return suits


@on_demand(_WHAT)
def _draw_rings(run: RunState) -> None:
    """Each pass asks for the memory that the next will read."""
    clocks = run.clocks
    total = clocks.status[0].total
    for block in range(RINGS // LANES):
        store(clocks.waits, block, exponential(clocks.streams, LANES))
        store(clocks.needed, block, uniform(clocks.streams, LANES) * total)
        store(clocks.spots, block, uniform(clocks.streams, LANES))
    if run.ties.shared:
        _draw_by_person(run)
    else:
        _draw_by_arc(run)


@inlined
def _draw_by_arc(run: RunState) -> None:
    clocks = run.clocks
    ties = run.ties
    arcs = len(ties.pairs) // 2
    for ring in range(RINGS):
        clocks.arcs[ring] = choose(_is_own(clocks, ring), 0, int(clocks.spots[ring] * arcs))
        prefetch(ties.pairs, 2 * clocks.arcs[ring])
    for ring in range(RINGS):
        index = clocks.arcs[ring]
        weight = ties.inward.pool[index].weight if ties.weighted else ties.heaviest
        _place_ring(run, ring, ties.pairs[2 * index], ties.pairs[2 * index + 1], arcs * weight)


@inlined
def _draw_by_person(run: RunState) -> None:
    """For "share". The whole part of one number picks a person, and the rest an arc into them."""
    clocks = run.clocks
    ties = run.ties
    people = size(run.buckets)
    for ring in range(RINGS):
        clocks.targets[ring] = int(clocks.spots[ring] * people)
        prefetch(ties.inward.spans, choose(_is_own(clocks, ring), 0, clocks.targets[ring]))
    for ring in range(RINGS):
        span = ties.inward.spans[choose(_is_own(clocks, ring), 0, clocks.targets[ring])]
        rest = clocks.spots[ring] * people - clocks.targets[ring]
        clocks.arcs[ring] = choose(span.degree > 0, span.start + int(rest * span.degree), 0)
        clocks.degrees[ring] = span.degree
        prefetch(ties.inward.pool, clocks.arcs[ring])
    for ring in range(RINGS):
        target = clocks.targets[ring]
        arc = ties.inward.pool[clocks.arcs[ring]]
        over_mean = min(clocks.degrees[ring], 1.0)
        if ties.weighted:
            over_mean = arc.weight * clocks.degrees[ring] / ties.nodes[target].living_weight
        _place_ring(run, ring, arc.node, target, people * over_mean)


@inlined
def _is_own(clocks: Clocks, ring: int) -> bool:
    """Tell whether a ring is of a person's own clock, and not of an arc's."""
    return clocks.needed[ring] < clocks.status[0].of_people


@inlined
def _place_ring(run: RunState, ring: int, source: int, target: int, strength: float) -> None:
    """`strength` is the arc's value over its probability of being drawn. With 0 or NaN, the ring fails."""
    clocks = run.clocks
    people = size(run.buckets)
    is_own = _is_own(clocks, ring)
    excess = clocks.needed[ring] - choose(is_own, 0.0, clocks.status[0].of_people)
    clocks.needed[ring] = excess / choose(is_own, people, strength)
    clocks.sources[ring] = choose(is_own, NOBODY, source)
    clocks.targets[ring] = choose(is_own, int(clocks.spots[ring] * people), target)
    prefetch(run.buckets.slots, source)
    prefetch(run.buckets.slots, clocks.targets[ring])

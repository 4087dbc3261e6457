"""Moving people between slots, with their births and deaths."""

from peerflow.abm.roster import PRESENT, Roster, add_vacant_node, draw_uniformly, refile, size, vacant
from peerflow.abm.ties import Ties, arcs_needed, count_in, tie_newcomer
from peerflow.abm.world import World
from peerflow.kernels.compiler import inlined, subroutine
from peerflow.model.arrays import Flags, Ints


@inlined
def fire(world: World, row: int, focal: int) -> int:
    """Carry out a row's moves, and return the first node moved, or -1. All but the focal person are drawn at random."""
    roster, mixing, rule = world.roster, world.mixing, world.rules.rows[row]
    moved, felt_by_all = 0, False
    for index in range(rule.first_move, rule.end_move):
        source, target = world.rules.moves[index, 0], world.rules.moves[index, 1]
        node = -1
        if mixing.living[source]:
            is_focal = index == rule.first_move and source == rule.focal
            node = focal if is_focal else draw_uniformly(roster, world.stream, source)
        node = shift(roster, world.ties, mixing.living, world.stream, source, target, node)
        if node < 0:
            continue
        world.personal.moved[moved] = node
        moved += 1
        felt_by_all |= mixing.living[source] != mixing.living[target] and not mixing.per_tie
        felt_by_all |= mixing.per_head and mixing.groups[source] != mixing.groups[target]
    world.progress[0].moved = -1 if felt_by_all else moved
    world.flows[row] += 1.0
    return world.personal.moved[0] if moved else -1


@inlined
def shift(roster: Roster, ties: Ties, living: Flags, stream: Ints, source: int, target: int, node: int) -> int:
    """Move the person at `node`, or one who has none, between slots or from or to -1. Return their node, or -1."""
    if living[source]:
        move(roster, ties, living, node, target)
        return node
    if source >= 0:
        roster.state[source] -= 1.0
    if living[target]:
        return _give_birth(roster, ties, stream, target)
    if target >= 0:
        roster.state[target] += 1.0
    return -1


@inlined
def move(roster: Roster, ties: Ties, living: Flags, node: int, target: int) -> None:
    """Put a living person in another slot. If that is removed, or is -1, their node falls vacant."""
    refile(roster, node, roster.seats[node].level, target if living[target] else vacant(roster))
    if not living[target]:
        if target >= 0:
            roster.state[target] += 1.0
        if roster.seats[node].fate == PRESENT:
            roster.seats[node].fate = target
        if not ties.complete:
            count_in(ties, roster, node, -1)


@inlined
def lacks_room(world: World) -> bool:
    """Tell whether the births of one event could overflow an array."""
    roster, ties, births = world.roster, world.ties, world.rules.most_births
    if roster.state[vacant(roster)] >= births:
        return False
    free = min(len(ties.outward.pool) - ties.outward.used[0], len(ties.inward.pool) - ties.inward.used[0])
    return size(roster) + births > len(roster.slots) or free < arcs_needed(ties, births)


@subroutine
def _give_birth(roster: Roster, ties: Ties, stream: Ints, slot: int) -> int:
    inherits = roster.state[vacant(roster)] > 0.0
    node = draw_uniformly(roster, stream, vacant(roster)) if inherits else add_vacant_node(roster)
    refile(roster, node, roster.seats[node].level, slot)
    if not ties.complete:
        if inherits:
            count_in(ties, roster, node, 1)
        else:
            tie_newcomer(ties, roster, stream, node)
    return node

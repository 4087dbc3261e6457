"""Moving people between slots, with their births and deaths."""

from peerflow.abm.roster import PRESENT, Roster, add_vacant_node, draw_uniformly, refile, size, vacant
from peerflow.abm.ties import Ties, arcs_needed, count_in, tie_newcomer
from peerflow.abm.world import World
from peerflow.kernels.compiler import inlined, subroutine
from peerflow.model.arrays import Flags, Ints


@inlined
def fire(world: World, row: int, focal: int) -> None:
    """Carry out a row's moves. Anybody besides the focal person is drawn at random from their slot."""
    roster, mixing, rule = world.roster, world.mixing, world.rules.rows[row]
    moved, felt_by_all = 0, False
    for index in range(rule.first_move, rule.end_move):
        source, target = world.rules.moves[index, 0], world.rules.moves[index, 1]
        if mixing.living[source]:
            node = (
                focal
                if index == rule.first_move and source == rule.focal
                else draw_uniformly(roster, world.stream, source)
            )
            move(roster, world.ties, mixing.living, node, target)
        else:
            if source >= 0:
                roster.state[source] -= 1.0
            if not mixing.living[target]:
                if target >= 0:
                    roster.state[target] += 1.0
                continue
            node = _give_birth(roster, world.ties, world.stream, target)
        world.personal.moved[moved] = node
        moved += 1
        felt_by_all |= mixing.living[source] != mixing.living[target] and not mixing.per_tie
        felt_by_all |= mixing.per_head and mixing.groups[source] != mixing.groups[target]
    world.progress[0].moved = -1 if felt_by_all else moved
    world.flows[row] += 1.0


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

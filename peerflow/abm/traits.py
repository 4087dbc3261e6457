"""Parameters that differ from person to person.

Attempts come at the highest hazard that anybody's values allow. One that falls on a person is kept with the chance
that their own hazard bears to that, so an event costs the same on a network of any size.
"""

from peerflow.abm.run_state import RunState
from peerflow.jit.compiler import inlined, subroutine
from peerflow.jit.rates import ROUNDING, evaluate
from peerflow.jit.xoshiro import uniform

NOBODY, EVERYONE = -1, -2


@inlined
def show(world: RunState, node: int) -> None:
    """Make the hazards those of one person; of `NOBODY`, who has the shared values; or the highest of `EVERYONE`."""
    if len(world.traits.parameters):
        _write_ranges(world, node)


@subroutine
def suits(world: RunState, row: int, node: int) -> bool:
    """Decide on an attempt that fell on a person, and leave them shown. A bad rate is noted in `world.progress`."""
    progress, rates = world.progress[0], world.traits.rates
    if node < 0 or progress.channel == len(rates) - 1:  # The personal hazards are their own already.
        return True
    show(world, EVERYONE)
    evaluate(world.rules.coefficients, world.buckets.counts, rates)
    highest = rates[progress.channel]
    show(world, node)
    evaluate(world.rules.coefficients, world.buckets.counts, rates)
    own = rates[progress.channel]
    if not own >= -ROUNDING:
        progress.bad_row, progress.bad_rate, progress.time = row, own, progress.next_time
        return False
    return own >= highest or uniform(world.stream) * highest < own


@subroutine
def _write_ranges(world: RunState, node: int) -> None:
    traits, hazards, groups = world.traits, world.rules.hazards, len(world.mixing.divisors)
    for trait, parameter in enumerate(traits.parameters):
        first = len(world.rules.links) + 2 * trait * groups
        for group in range(groups):
            low = high = hazards.constants[(2 + parameter) * groups + group]
            if node == EVERYONE:
                low, high = min(low, traits.extremes[trait, 0]), max(high, traits.extremes[trait, 1])
            elif node >= 0 and traits.now[node, trait] == traits.now[node, trait]:
                low = high = traits.now[node, trait]
            hazards.exposure[first + group], hazards.exposure[first + groups + group] = low, high

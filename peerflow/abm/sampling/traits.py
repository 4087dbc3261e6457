"""Parameters that differ from person to person.

Attempts come at the highest hazard that anybody's values allow. One that falls on a person is kept with the probability
that their own hazard bears to that, so an event costs the same on a network of any size.
"""

import numpy as np

from peerflow.abm.run_state import RunState, note_bad_rate
from peerflow.jit.codegen import FIRST_PARAMETER
from peerflow.jit.compiler import inlined
from peerflow.jit.on_demand import on_demand
from peerflow.jit.rates import ROUNDING, evaluate
from peerflow.jit.xoshiro import uniform
from peerflow.model.sentinels import NOBODY

EVERYONE = -2
"""In place of a node."""


@inlined
def show(run: RunState, node: int) -> None:
    """Make the hazards those of one person; of `NOBODY`, who has the shared values; or the highest of `EVERYONE`."""
    if len(run.traits.parameters):
        _write_ranges(run, node)


@on_demand("people who differ")
def suits(run: RunState, row: int, node: int) -> bool:
    """Decide on an attempt that fell on a person, and leave them shown. A bad rate is noted in `run.progress`."""
    progress = run.progress[0]
    rates = run.traits.rates
    if node == NOBODY or progress.channel == len(rates) - 1:  # The personal hazards are their own already.
        return True
    show(run, EVERYONE)
    evaluate(run.rules.coefficients, run.buckets.counts, rates)
    highest = rates[progress.channel]
    show(run, node)
    evaluate(run.rules.coefficients, run.buckets.counts, rates)
    own = rates[progress.channel]
    if not own >= -ROUNDING:
        note_bad_rate(run, row, own, progress.next_time)
        return False
    return own >= highest or uniform(run.stream) * highest < own


@on_demand("people who differ")
def _write_ranges(run: RunState, node: int) -> None:
    traits = run.traits
    hazards = run.rules.hazards
    groups = len(run.mixing.divisors)
    for trait, parameter in enumerate(traits.parameters):
        first = len(run.rules.links) + 2 * trait * groups
        for group in range(groups):
            low = high = hazards.constants[(FIRST_PARAMETER + parameter) * groups + group]
            if node == EVERYONE:
                low = min(low, traits.extremes[trait, 0])
                high = max(high, traits.extremes[trait, 1])
            elif node != NOBODY and not np.isnan(traits.now[node, trait]):
                low = high = traits.now[node, trait]
            hazards.exposure[first + group] = low
            hazards.exposure[first + groups + group] = high

"""Time and events on a network.

Where rates depend on the time, attempts come at the highest hazards in a window. One that succeeds is then kept with
the chance that the true hazard bears to the highest.
"""

from typing import NamedTuple

import numpy as np

from peerflow.abm.hazards import hazards_of
from peerflow.abm.lives import lacks_room, log_move, shift
from peerflow.abm.roster import draw_uniformly
from peerflow.abm.society import Society
from peerflow.abm.world import World, beside
from peerflow.kernels import agenda as plans
from peerflow.kernels.agenda import Agenda
from peerflow.kernels.compiler import inlined, subroutine
from peerflow.kernels.rates import ROUNDING, Rates, compiled, evaluate
from peerflow.kernels.streams import uniform
from peerflow.kernels.workers import Output, log_entry, private
from peerflow.model.arrays import Floats


class Timing(NamedTuple):
    agenda: Agenda
    hazards: Rates
    coefficients: Rates
    """The true ones. Where rates depend on the time, the world's own are their highest values."""
    true: Floats
    highest: Floats


def new_timing(society: Society, world: World) -> Timing:
    setup, own, size = society.setup, world.rules, len(world.channels.rates)
    true, hazards = [own.hazards, own.coefficients], hazards_of(setup.table, society.personal)
    if setup.table.timed:
        programs = hazards.hazards, hazards.hazards if world.ties.complete else hazards.coefficients
        true = [beside(own.hazards, compiled(each, setup)) for each in programs]
    return Timing(plans.new_agenda(setup, own.hazards), true[0], true[1], private(size), private(size))


@subroutine
def carry_out_events(world: World, agenda: Agenda, output: Output) -> bool:
    """Carry out those that are due, and open the window. Return False if there is first a need for more room."""
    progress, state = world.progress[0], world.roster.state
    while progress.pending or plans.begin_event(agenda, progress.time, state, world.stream):
        if not progress.pending:
            log_entry(output, progress.run, progress.time, -1 - agenda.status[0].event)
        progress.pending, progress.moved = True, -1
        while progress.pending:
            if progress.pause_at and output.logged[0] + 2 > len(output.log):
                return False
            source, target = _next_move(state, agenda)
            progress.pending = source >= 0 or target >= 0
            if progress.pending:
                if lacks_room(world):
                    return False
                node = draw_uniformly(world.roster, world.stream, source) if world.mixing.living[source] else -1
                node = shift(world, source, target, node)
                if node >= 0:
                    log_move(world, output, progress.time, -1 - agenda.status[0].event, node, source, target)
        plans.look_ahead(agenda, progress.time, state, True)
    plans.look_ahead(agenda, progress.time, state, False)
    if agenda.timed and plans.keep_window_open(agenda, progress.time):
        progress.moved = -1
    plans.span_window(agenda, world.rules.hazards)
    plans.span_window(agenda, world.rules.coefficients)
    return True


@inlined
def _next_move(state: Floats, agenda: Agenda) -> tuple[int, int]:
    """Return a slot with too many people and one with too few, in the same group if possible. Either may be -1."""
    any_source = any_target = -1
    for group in range(agenda.groups):
        source = target = -1
        for slot in range(group, len(agenda.target), agenda.groups):
            source = slot if state[slot] > agenda.target[slot] else source
            target = slot if state[slot] < agenda.target[slot] else target
        if source >= 0 and target >= 0:
            return source, target
        any_source, any_target = max(any_source, source), max(any_target, target)
    return any_source, any_target


@subroutine
def rates_are_good(world: World, timing: Timing, time: float) -> bool:
    """Write the true rate of each channel at this time. One that is plainly bad is noted in `world.progress`."""
    rules, progress = world.rules, world.progress[0]
    plans.read_clock(timing.agenda.status, timing.coefficients, time)
    evaluate(timing.coefficients, world.roster.state, timing.true)
    for index, row in enumerate(rules.rows):
        felt = row.focal < 0 or world.roster.state[row.focal] > 0.0
        if felt and not world.personal.rows[index] and not -ROUNDING <= timing.true[index] < np.inf:
            progress.bad_row, progress.bad_rate, progress.time = index, timing.true[index], time
            return False
    return True


@subroutine
def really_happens(world: World, timing: Timing, row: int) -> bool:
    """Decide on an attempt that has succeeded at the highest hazards. A bad rate is noted in `world.progress`."""
    progress, state, channel = world.progress[0], world.roster.state, world.progress[0].channel
    if not rates_are_good(world, timing, progress.next_time):
        return False
    if channel < len(timing.true) - 1:
        evaluate(world.rules.coefficients, state, timing.highest)
    else:  # The exposures are still those of the person who was drawn.
        plans.read_clock(timing.agenda.status, timing.hazards, progress.next_time)
        evaluate(timing.hazards, state, timing.true)
        evaluate(world.rules.hazards, state, timing.highest)
        channel = row
    true, highest = timing.true[channel], timing.highest[channel]
    if not -ROUNDING <= true < np.inf:
        progress.bad_row, progress.bad_rate, progress.time = row, true, progress.next_time
        return False
    return true >= highest * (1 - 1e-12) or uniform(world.stream) * highest < true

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
            progress.events += 1
        progress.pending, progress.moved = True, -1
        if not _transfer_people(world, agenda, output):
            return False
        progress.pending = False
        plans.look_ahead(agenda, progress.time, state, True)
    plans.look_ahead(agenda, progress.time, state, False)
    if agenda.timed and plans.keep_window_open(agenda, progress.time):
        progress.moved = -1
    plans.span_window(agenda, world.rules.hazards)
    plans.span_window(agenda, world.rules.coefficients)
    return True


@inlined
def _transfer_people(world: World, agenda: Agenda, output: Output) -> bool:
    """Go on with the last event's transfers. Nobody is moved twice. Return False if there is a need for more room."""
    progress, roster, counts = world.progress[0], world.roster, agenda.transfers.counts[0]
    while counts.done < counts.transfers:
        move = agenda.transfers.moves[counts.done]
        if move.people < 1.0:
            counts.done += 1
            continue
        if lacks_room(world) or (progress.pause_at and output.logged[0] + 2 > len(output.log)):
            return False
        node = -1
        while world.mixing.living[move.source] and (node < 0 or roster.seats[node].event == progress.events):
            node = draw_uniformly(roster, world.stream, move.source)
        node = shift(world, move.source, move.target, node)
        move.people -= 1.0
        if node >= 0:
            roster.seats[node].event = progress.events
            log_move(world, output, progress.time, -1 - agenda.status[0].event, node, move.source, move.target)
    return True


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

"""Time and events on a network.

Where rates depend on the time, attempts come at the highest hazards in a window. One that succeeds is then kept with
the chance that the true hazard bears to the highest.
"""

from typing import NamedTuple

import numpy as np

from peerflow.abm.composition_rejection import draw_uniformly
from peerflow.abm.hazards import hazards_of
from peerflow.abm.moves import lacks_room, log_move, shift
from peerflow.abm.population import AgentPopulation
from peerflow.abm.run_state import RunState, beside
from peerflow.jit.compiler import inlined, subroutine
from peerflow.jit.memory import private_zeros
from peerflow.jit.rates import ROUNDING, Rates, compiled, evaluate
from peerflow.jit.xoshiro import uniform
from peerflow.model.arrays import Floats
from peerflow.runtime.event_schedule import (
    EventSchedule,
    begin_event,
    keep_window_open,
    look_ahead,
    new_event_schedule,
    read_clock,
    span_window,
)
from peerflow.runtime.workers import Output, log_entry


class Timing(NamedTuple):
    event_schedule: EventSchedule
    hazards: Rates
    coefficients: Rates
    """The true ones. Where rates depend on the time, the world's own are their highest values."""
    true: Floats
    highest: Floats


def new_timing(agents: AgentPopulation, world: RunState) -> Timing:
    setup, own, size = agents.setup, world.rules, len(world.channels.rates)
    true, hazards = [own.hazards, own.coefficients], hazards_of(setup.table, agents.personal)
    if setup.table.timed:
        programs = hazards.hazards, hazards.hazards if world.ties.complete else hazards.coefficients
        true = [beside(own.hazards, compiled(each, setup)) for each in programs]
    return Timing(new_event_schedule(setup, own.hazards), true[0], true[1], private_zeros(size), private_zeros(size))


@subroutine
def carry_out_events(world: RunState, event_schedule: EventSchedule, output: Output) -> bool:
    """Carry out those that are due, and open the window. Return False if there is first a need for more room."""
    progress, state = world.progress[0], world.buckets.counts
    while progress.pending or begin_event(event_schedule, progress.time, state, world.stream):
        if not progress.pending:
            log_entry(output, progress.run, progress.time, -1 - event_schedule.status[0].event)
            progress.events += 1
        progress.pending, progress.moved = True, -1
        if not _transfer_people(world, event_schedule, output):
            return False
        progress.pending = False
        look_ahead(event_schedule, progress.time, state, True)
    look_ahead(event_schedule, progress.time, state, False)
    if event_schedule.timed and keep_window_open(event_schedule, progress.time):
        progress.moved = -1
    span_window(event_schedule, world.rules.hazards)
    span_window(event_schedule, world.rules.coefficients)
    return True


@inlined
def _transfer_people(world: RunState, event_schedule: EventSchedule, output: Output) -> bool:
    """Go on with the last event's transfers. Nobody is moved twice. Return False if there is a need for more room."""
    progress, buckets, counts = world.progress[0], world.buckets, event_schedule.transfers.counts[0]
    while counts.done < counts.transfers:
        move = event_schedule.transfers.moves[counts.done]
        if move.people < 1.0:
            counts.done += 1
            continue
        if lacks_room(world) or (progress.pause_at and output.logged[0] + 2 > len(output.log)):
            return False
        node = -1
        while world.mixing.living[move.source] and (node < 0 or buckets.seats[node].event == progress.events):
            node = draw_uniformly(buckets, world.stream, move.source)
        node = shift(world, move.source, move.target, node)
        move.people -= 1.0
        if node >= 0:
            buckets.seats[node].event = progress.events
            log_move(world, output, progress.time, -1 - event_schedule.status[0].event, node, move.source, move.target)
    return True


@subroutine
def rates_are_good(world: RunState, timing: Timing, time: float) -> bool:
    """Write the true rate of each channel at this time. One that is plainly bad is noted in `world.progress`."""
    rules, progress = world.rules, world.progress[0]
    read_clock(timing.event_schedule.status, timing.coefficients, time)
    evaluate(timing.coefficients, world.buckets.counts, timing.true)
    for index, row in enumerate(rules.rows):
        felt = row.focal < 0 or world.buckets.counts[row.focal] > 0.0
        if felt and not world.personal.rows[index] and not -ROUNDING <= timing.true[index] < np.inf:
            progress.bad_row, progress.bad_rate, progress.time = index, timing.true[index], time
            return False
    return True


@subroutine
def really_happens(world: RunState, timing: Timing, row: int) -> bool:
    """Decide on an attempt that has succeeded at the highest hazards. A bad rate is noted in `world.progress`."""
    progress, state, channel = world.progress[0], world.buckets.counts, world.progress[0].channel
    if not rates_are_good(world, timing, progress.next_time):
        return False
    if channel < len(timing.true) - 1:
        evaluate(world.rules.coefficients, state, timing.highest)
    else:  # The exposures are still those of the person who was drawn.
        read_clock(timing.event_schedule.status, timing.hazards, progress.next_time)
        evaluate(timing.hazards, state, timing.true)
        evaluate(world.rules.hazards, state, timing.highest)
        channel = row
    true, highest = timing.true[channel], timing.highest[channel]
    if not -ROUNDING <= true < np.inf:
        progress.bad_row, progress.bad_rate, progress.time = row, true, progress.next_time
        return False
    return true >= highest * (1 - 1e-12) or uniform(world.stream) * highest < true

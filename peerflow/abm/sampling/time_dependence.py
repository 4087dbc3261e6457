"""Time and events on a network.

Where rates depend on the time, attempts come at the highest hazards in a window. One that succeeds is then kept with
the probability that the true hazard bears to the highest.
"""

import numpy as np

from peerflow.abm.run_state import FELT_BY_ALL, RunState, note_bad_rate
from peerflow.abm.sampling.composition_rejection import draw_uniformly
from peerflow.abm.sampling.graphical_construction import leave_clocks
from peerflow.abm.sampling.moves import lacks_room, log_move, shift
from peerflow.jit.compiler import inlined
from peerflow.jit.on_demand import on_demand
from peerflow.jit.rates import ROUNDING, evaluate
from peerflow.jit.xoshiro import uniform
from peerflow.model.sentinels import NOBODY, NOWHERE
from peerflow.runtime.event_schedule import (
    begin_event,
    keep_window_open,
    look_ahead,
    read_clock,
    span_window,
)
from peerflow.runtime.output import Output, event_code, log_entry


@on_demand("events on a network")
def carry_out_events(run: RunState, output: Output) -> bool:
    """Carry out those that are due, and open the window. Return False if there is first a need for more room."""
    progress = run.progress[0]
    state = run.buckets.counts
    while progress.pending or begin_event(run.schedule, progress.time, state, run.stream):
        if not progress.pending:
            log_entry(output, progress.number, progress.time, event_code(run.schedule.status[0].event))
            progress.events += 1
        progress.pending = True
        progress.moved = FELT_BY_ALL
        if not _transfer_people(run, output):
            return False
        progress.pending = False
        look_ahead(run.schedule, progress.time, state, True)
    look_ahead(run.schedule, progress.time, state, False)
    if run.schedule.timed and keep_window_open(run.schedule, progress.time):
        progress.moved = FELT_BY_ALL
    span_window(run.schedule, run.rules.hazards)
    span_window(run.schedule, run.rules.coefficients)
    return True


@inlined
def _transfer_people(run: RunState, output: Output) -> bool:
    """Go on with the last event's transfers. Nobody is moved twice. Return False if there is a need for more room."""
    progress = run.progress[0]
    buckets = run.buckets
    counts = run.schedule.transfers.counts[0]
    while counts.done < counts.transfers:
        move = run.schedule.transfers.moves[counts.done]
        if move.people < 1.0:
            counts.done += 1
            continue
        if lacks_room(run) or (progress.pause_at and output.logged[0] + 2 > len(output.log)):
            return False
        leave_clocks(run)
        node = NOBODY
        while run.mixing.living[move.source] and (node == NOBODY or buckets.seats[node].event == progress.events):
            node = draw_uniformly(buckets, run.stream, move.source)
        node = shift(run, move.source, move.target, node)
        move.people -= 1.0
        if node != NOBODY:
            buckets.seats[node].event = progress.events
            log_move(
                run, output, progress.time, event_code(run.schedule.status[0].event), node, move.source, move.target
            )
    return True


@on_demand("time-dependent rates on a network")
def rates_are_good(run: RunState, time: float) -> bool:
    """Write the true rate of each channel at this time. One that is plainly bad is noted in `run.progress`."""
    read_clock(run.schedule.status, run.instant.coefficients, time)
    evaluate(run.instant.coefficients, run.buckets.counts, run.instant.true)
    for index, row in enumerate(run.rules.rows):
        felt = row.focal == NOWHERE or run.buckets.counts[row.focal] > 0.0
        if felt and not run.personal.rows[index] and not -ROUNDING <= run.instant.true[index] < np.inf:
            note_bad_rate(run, index, run.instant.true[index], time)
            return False
    return True


@on_demand("time-dependent rates on a network")
def really_happens(run: RunState, row: int) -> bool:
    """Decide on an attempt that has succeeded at the highest hazards. A bad rate is noted in `run.progress`."""
    progress = run.progress[0]
    state = run.buckets.counts
    channel = run.progress[0].channel
    if not rates_are_good(run, progress.next_time):
        return False
    if channel < len(run.instant.true) - 1:
        evaluate(run.rules.coefficients, state, run.instant.highest)
    else:  # The exposures are still those of the person who was drawn.
        read_clock(run.schedule.status, run.instant.hazards, progress.next_time)
        evaluate(run.instant.hazards, state, run.instant.true)
        evaluate(run.rules.hazards, state, run.instant.highest)
        channel = row
    true = run.instant.true[channel]
    highest = run.instant.highest[channel]
    if not -ROUNDING <= true < np.inf:
        note_bad_rate(run, row, true, progress.next_time)
        return False
    return true >= highest * (1 - ROUNDING) or uniform(run.stream) * highest < true

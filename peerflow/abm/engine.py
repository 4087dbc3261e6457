"""Exact runs of people on a network, in continuous time.

The time of the next attempt is kept across output times, so a path does not depend on when it is looked at.
"""

from typing import NamedTuple

import numpy as np

from peerflow.abm.people.placement import Placement, deal
from peerflow.abm.people.population import MOST_AGENTS, AgentPopulation
from peerflow.abm.run_state import FELT_BY_ALL, NOT_BEGUN, RunState
from peerflow.abm.sampling.attribution import influencer
from peerflow.abm.sampling.composition_rejection import PRESENT, VACANT_SLOT, size, sort
from peerflow.abm.sampling.exposure import load_weights, weights_of
from peerflow.abm.sampling.graphical_construction import (
    attempt_by_clocks,
    clocks_still_hold,
    forget_clocks,
    goes_by_clocks,
    leave_clocks,
    review,
    wait_for_ring,
)
from peerflow.abm.sampling.moves import fire, inherit, lacks_room
from peerflow.abm.sampling.thinning import attempt, is_of_rule, total_rate, update_rates
from peerflow.abm.sampling.time_dependence import carry_out_events, rates_are_good, really_happens
from peerflow.abm.sampling.traits import show, suits
from peerflow.abm.snapshots import NO_SNAPSHOTS, Snapshots, keep, recall
from peerflow.abm.ties.adjacency import Ties, level_of, restore
from peerflow.abm.ties.arc_edits import CHANGING_TIES
from peerflow.abm.ties.changeable_ties import ties_at_start
from peerflow.abm.ties.changing_ties import attempt_rule, follow_observed_change, measure_ties, next_change_time
from peerflow.jit.compiler import inlined, large_kernel, subroutine
from peerflow.jit.memory import clear
from peerflow.jit.on_demand import on_demand
from peerflow.jit.references import by_references
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError
from peerflow.model.sentinels import NO_ROW, NO_RUN, NOBODY
from peerflow.model.structure.hazards import refuse_contacts_of_others, refuse_shared_uses
from peerflow.runtime.batch import Batch, BatchData, load_constants, load_start, load_stream, set_index, setup_index
from peerflow.runtime.event_schedule import (
    as_it_stands,
    event_error,
    has_fault,
    narrow_window,
    next_stop,
    record_values,
    reset,
)
from peerflow.runtime.explosion import explosion
from peerflow.runtime.output import Output
from peerflow.runtime.stopping_rule import StoppingRule, should_stop
from peerflow.runtime.streams import exponential, start_stream
from peerflow.runtime.workers import Queue, record, stopped, take_run

DONE, NEEDS_ROOM, _PAUSED, _BAD_RATE, _BAD_EVENT, _OTHER_SETUP, _GO_ON = range(7)
_SHORTEST_WAIT = 1e-300


class SharedStart(NamedTuple):
    """What all runs of one setup begin from."""

    setup: int
    """Its index in the batch."""
    batch: BatchData
    ties: Ties
    placement: Placement
    weights: Floats
    """Of the contact terms, for each set of parameter values."""
    snapshots: Snapshots = NO_SNAPSHOTS


def start_of(agents: AgentPopulation, batch: Batch, index: int = 0) -> SharedStart:
    if agents.network:
        refuse_contacts_of_others(agents.setup.model)
    if agents.personal:
        refuse_shared_uses(agents.setup.model, agents.personal)
    ties = ties_at_start(agents, agents.network)
    return SharedStart(index, batch.data, ties, agents.placement, weights_of(agents.setup, batch.data.parameters))


def work_in_room(run: RunState, start: SharedStart, batch: Batch, output: Output, queue: Queue) -> int:
    """Work through a setup's part of the queue, or until the run pauses or `NEEDS_ROOM`. Return which."""
    outcome = _work_through(*by_references(run, start, output, queue))
    is_too_large = len(run.buckets.slots) > min(batch.data.growth.most, MOST_AGENTS)
    if outcome in (_BAD_EVENT, _BAD_RATE) or (outcome == NEEDS_ROOM and is_too_large):
        raise _error(run, batch, outcome)
    return outcome


def _error(run: RunState, batch: Batch, outcome: int) -> ModelError:
    progress = run.progress[0]
    setup = batch.setup_of(progress["number"])
    state = run.buckets.counts[:VACANT_SLOT]
    if outcome == _BAD_EVENT:
        return event_error(setup, run.schedule, progress["time"], state)
    if outcome == _BAD_RATE:
        setup = as_it_stands(setup, run.schedule)
        return setup.rate_error(int(progress["bad_row"]), progress["bad_rate"], progress["time"], state)
    return explosion(setup, progress["time"], state)


@large_kernel('the method "abm"')
def _work_through(run: RunState, start: SharedStart, output: Output, queue: Queue) -> int:
    """Carry on from where `run.progress` says, until the queue is empty or Python has to step in."""
    progress = run.progress[0]
    while True:
        if progress.number == NO_RUN:
            progress.number = take_run(queue)
            progress.point = NOT_BEGUN
        if progress.number == NO_RUN:
            return DONE
        if setup_index(start.batch, progress.number) != start.setup:
            return _OTHER_SETUP
        if progress.point == NOT_BEGUN:
            _begin(run, start)
        while progress.point < len(output.times):
            outcome = _advance(run, start.batch.stopping_rule, output, queue, output.times[progress.point])
            if outcome != DONE:
                return outcome
            record(output, queue, progress.number, progress.point, run.buckets.counts, run.flows)
            record_values(run.schedule, output, progress.number, progress.point)
            if output.ties.shape[2]:
                measure_ties(run, output.ties[progress.number, progress.point])
            progress.point += 1
        if len(start.snapshots.after):
            leave_clocks(run)
            keep(start.snapshots, progress.number)
        progress.number = NO_RUN


@inlined
def _advance(run: RunState, stopping_rule: StoppingRule, output: Output, queue: Queue, until: float) -> int:
    progress = run.progress[0]
    while not stopped(queue):
        if progress.stale:
            outcome = _time_next_attempt(run, stopping_rule, output)
            if outcome != _GO_ON:
                return outcome
            if progress.stale:
                continue
        if progress.pause_at and output.logged[0] >= progress.pause_at:
            return _PAUSED
        if len(run.ties.changes) and next_change_time(run) <= min(progress.next_time, until):
            if not _goes_to_change(run, output):
                return NEEDS_ROOM
            continue
        if run.schedule.changing and _stops_on_the_way(run, min(progress.next_time, until)):
            continue
        if progress.next_time > until:
            show(run, NOBODY)
            if run.schedule.timed and not rates_are_good(run, until):
                return _BAD_RATE
            return DONE
        if lacks_room(run):
            return NEEDS_ROOM
        _make_attempt(run, output, until)
        if progress.bad_row != NO_ROW:
            return _BAD_RATE
    return DONE


@inlined
def _time_next_attempt(run: RunState, stopping_rule: StoppingRule, output: Output) -> int:
    """Carry out any events, and work out the rates. If their window has to be narrowed, the run is left stale."""
    progress = run.progress[0]
    if run.schedule.changing:
        if not carry_out_events(run, output):
            return NEEDS_ROOM
        if has_fault(run.schedule):
            return _BAD_EVENT
    if should_stop(stopping_rule, progress.number, progress.time, run.buckets.counts):
        return DONE
    progress.bad_row = NO_ROW
    if not clocks_still_hold(run):
        update_rates(run)
        if progress.bad_row != NO_ROW:
            if not (run.schedule.timed and narrow_window(run.schedule, progress.time)):
                return _BAD_RATE
            progress.moved = FELT_BY_ALL
            return _GO_ON
        if progress.until_review <= 0:
            review(run)
    if not progress.carried:
        progress.wait = _draw_wait(run)
    progress.next_time = progress.time + progress.wait / total_rate(run)
    progress.stale = progress.carried = False
    return _GO_ON


@inlined
def _draw_wait(run: RunState) -> float:
    return wait_for_ring(run) if goes_by_clocks(run) else exponential(run.stream)


@on_demand("events on a network")
def _stops_on_the_way(run: RunState, limit: float) -> bool:
    """If the schedule calls for a stop by this time, go to it."""
    progress = run.progress[0]
    stop = next_stop(run.schedule, progress.time, run.buckets.counts, limit)
    progress.stop = limit if run.schedule.drifting else stop
    if stop > limit:
        return False
    _stop_at(run, stop)
    return True


@on_demand(CHANGING_TIES)
def _goes_to_change(run: RunState, output: Output) -> bool:
    """Go to the next observed change, or to a stop before it. Return False if there is first a need for more room."""
    time = next_change_time(run)
    if run.schedule.changing and _stops_on_the_way(run, time):
        return True
    if lacks_room(run):
        return False
    _stop_at(run, max(time, run.progress[0].time))  # A run that is placed late catches up at once.
    follow_observed_change(run, output)
    return True


@inlined
def _stop_at(run: RunState, stop: float) -> None:
    """Go to a time before the next attempt, and carry over what is left of the wait."""
    progress = run.progress[0]
    if progress.next_time < np.inf:
        progress.wait = max((progress.next_time - stop) * total_rate(run), _SHORTEST_WAIT)
    progress.time = stop
    progress.moved = 0
    progress.stale = progress.carried = True


@inlined
def _make_attempt(run: RunState, output: Output, until: float) -> None:
    """One that fails only lets time pass. A bad rate is noted in `run.progress`."""
    progress = run.progress[0]
    if goes_by_clocks(run):
        row, node = attempt_by_clocks(run, min(until, progress.stop))
    else:
        row, node = attempt(run)
        if run.ties.changeable and is_of_rule(run, progress.channel) and _rule_changes_ties(run, output):
            return
    fails = row == NO_ROW or (len(run.traits.parameters) > 0 and not suits(run, row, node))
    progress.until_review -= goes_by_clocks(run) or not fails
    if fails and progress.until_review > 0:
        progress.next_time += _draw_wait(run) / total_rate(run)
        return
    if fails:
        progress.moved = 0
    elif not run.schedule.timed or really_happens(run, row):
        progress.by = NOBODY
        if len(output.log) and node != NOBODY:
            progress.by = influencer(run, row, node)
        fire(run, output, row, node)
    elif progress.bad_row != NO_ROW:
        return
    else:
        narrow_window(run.schedule, progress.next_time)
        progress.moved = FELT_BY_ALL
    progress.time = progress.next_time
    progress.stale = True


@inlined
def _rule_changes_ties(run: RunState, output: Output) -> bool:
    progress = run.progress[0]
    if not attempt_rule(run, output, progress.channel - len(run.rules.rows) - len(run.rules.links)):
        return False
    progress.time = progress.next_time
    progress.stale = True
    return True


@subroutine
def _begin(run: RunState, start: SharedStart) -> None:
    progress = run.progress[0]
    load_stream(start.batch, progress.number, run.stream)
    start_stream(run.side_stream, run.stream, 1)
    case = set_index(start.batch, progress.number)
    has_own_values = len(run.schedule.kept) or len(start.batch.set_places)  # Events set them, in each run apart.
    if progress.case != case or has_own_values:
        progress.case = case
        load_constants(start.batch, progress.number, run.rules.hazards.constants)
        load_weights(run.mixing, start.weights[case])
    restore(run.ties, start.ties)
    if len(start.snapshots.before):
        recall(start.snapshots, progress.number)
        for node in range(size(run.buckets) if run.schedule.changing else 0):
            run.buckets.seats[node].event = 0  # Each thread numbers its own events.
    else:
        _place_people(run, start)
    if len(run.traits.parameters):
        for node in range(size(run.buckets)):
            inherit(run.traits, node)
    clear(run.flows)
    clear(run.personal.rows)
    reset(run.schedule, start.batch.heeded)
    forget_clocks(run)
    progress.stop = np.inf
    progress.point = 0
    progress.time = start.batch.begins
    progress.moved = FELT_BY_ALL
    progress.stale = True
    progress.carried = progress.pending = False


@inlined
def _place_people(run: RunState, start: SharedStart) -> None:
    buckets = run.buckets
    nodes = len(start.placement.nodes)
    deal(start.placement, run.stream, buckets.slots)
    for node in range(nodes):
        buckets.seats[node].level = 0 if run.ties.complete else level_of(run.ties, node)
        buckets.seats[node].fate = PRESENT
    sort(buckets, nodes)
    load_start(start.batch, run.progress[0].number, buckets.counts)
    buckets.counts[VACANT_SLOT] = 0.0

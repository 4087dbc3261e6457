"""The master equation of a community whose rules change: its course over time, and the time at which use ends."""

import math
from typing import NamedTuple

import numpy as np

from peerflow.analysis.extinction.population_growth import people_in_ode
from peerflow.analysis.extinction.truncation import WANTED_LOSS
from peerflow.master_equation.projection import Distribution, TransientSolver, after_interventions, merged
from peerflow.master_equation.states import TooLarge, counted_slots
from peerflow.model import values
from peerflow.model.arrays import Flags, Floats
from peerflow.model.errors import ModelError
from peerflow.model.model import slots_in_use
from peerflow.model.setup import Setup
from peerflow.progress.reporting import report_progress
from peerflow.runtime.spells import Spell, spells_of

_CAP_GROWTH = 1.4
TOO_MANY = 'this community has too many states, or needs too many steps, for the method "exact". Use "ssa".'


class Moment(NamedTuple):
    """The community at one time, and what has built up until then."""

    time: float
    distribution: Distribution
    extinct: float
    with_users: float
    """The mean time so far."""
    flows: Floats
    local: Floats
    """A row with each stratum's time without users, and one with the mean number of times that use has returned."""


class Progress(NamedTuple):
    moments: list[Moment]
    median: float
    """When half of the probability has no users, or NaN."""
    cap: float


def slots_to_follow(setup: Setup, wanted: Flags) -> Flags:
    """Those that an event sets or reads are among them."""
    table = setup.table
    assignments = table.events.assignments
    slots = np.arange(table.slots)
    is_set = np.isin(slots, assignments["target"][assignments["in_state"]])
    is_read = np.isin(slots // table.groups, list(table.events.effects.reads("state", "count")))
    return counted_slots(setup, wanted | is_set | is_read)


def slots_of_people(setup: Setup) -> Flags:
    """Return the slots to follow for the mean of every count."""
    return slots_to_follow(setup, slots_in_use(setup.model) | np.repeat(setup.table.living, setup.table.groups))


def mean_counts(setup: Setup, moments: list[Moment], counted: Flags) -> tuple[Floats, Floats]:
    """Return the mean of each slot and of each flow, at each moment. A tally that is not `counted` follows flows."""
    flows = np.array([moment.flows for moment in moments])
    means = np.array([moment.distribution.chances @ moment.distribution.states for moment in moments])
    tallies = np.maximum(setup.start.ravel() + flows @ setup.table.stoichiometry.T, 0)
    return np.where(counted, means, tallies), flows


def followed(
    setup: Setup,
    times: Floats,
    counted: Flags,
    ends: bool,
    most_people: int | None,
    using: Flags | None = None,
    strata: Flags | None = None,
) -> Progress:
    """Return the moments at some times. If use `ends` the course, a state without users is never left.

    An open population is cut off at `most_people`, or where the probability that is lost is negligible. Only those in
    the slots `using` count as users, if that is given. `strata` has a row of slots for each.
    """
    using = slots_in_use(setup.model) if using is None else using
    strata = np.zeros((0, setup.table.slots), bool) if strata is None else strata
    people = int(setup.start.ravel() @ counted)
    cap: float = math.inf
    if most_people is not None:
        cap = values.whole("most_people", most_people, least=people)
    elif (counted @ setup.table.stoichiometry > 0).any():
        peak = max(people_in_ode(setup, times[-1] or 1).max(), people)
        cap = math.ceil(peak + 6 * math.sqrt(peak) + 5)
    try:
        while True:
            progress = _within(setup, times, counted, ends, cap, using, strata)
            if most_people is not None or progress.moments[-1].distribution.lost <= WANTED_LOSS:
                return progress
            cap = math.ceil(_CAP_GROWTH * cap)
    except TooLarge:
        raise ModelError(TOO_MANY) from None


def _within(
    setup: Setup, times: Floats, counted: Flags, ends: bool, cap: float, using: Flags, strata: Flags
) -> Progress:
    changes = (setup.table.stoichiometry * counted[:, None]).astype(np.int64)
    start = Distribution((setup.start.reshape(1, -1) * counted).astype(np.int64), np.ones(1))
    reached = Moment(0.0, start, 0.0, 0.0, np.zeros(setup.table.rows), np.zeros((2, len(strata))))
    moments = []
    median = math.nan
    for spell in spells_of(setup, times[-1]):
        local = reached.local.copy()
        local[1] += [_returns_by_events(reached.distribution, spell, members) for members in strata]
        first = reached._replace(distribution=_after_events(reached.distribution, spell, cap, ends, using), local=local)
        solver = TransientSolver(first.distribution, changes, spell, cap, using, ends, strata)
        vector = solver.start
        if math.isnan(median) and solver.extinct(vector) >= 0.5:
            median = spell.start
        own = times[(spell.start <= times) & (times < spell.stop)].tolist()
        for number, time in enumerate([*own, min(spell.stop, times[-1])]):
            report_progress("exact, through time", time / (times[-1] or 1))
            before = vector
            vector = solver.carried(before, reached.time, time)
            if math.isnan(median) and solver.extinct(before) < 0.5 <= solver.extinct(vector):
                median = _half_way(solver, before, reached.time, time)
            reached = _moment(solver, vector, time, first)
            moments += [reached] if number < len(own) else []
    return Progress(moments, median, cap)


def _returns_by_events(before: Distribution, spell: Spell, members: Flags) -> float:
    """Return the probability that the events at a spell's start bring users to a stratum that has none."""
    is_empty = ~before.states[:, members].any(axis=1)
    if not (spell.interventions and spell.start > 0 and is_empty.any()):
        return 0.0
    after = after_interventions(Distribution(before.states[is_empty], before.chances[is_empty]), spell)
    return float(after.chances[after.states[:, members].any(axis=1)].sum())


def _after_events(before: Distribution, spell: Spell, cap: float, ends: bool, using: Flags) -> Distribution:
    if not spell.interventions:
        return before
    has_ended = ~before.states[:, using].any(axis=1) & (ends and spell.start > 0)
    going = Distribution(before.states[~has_ended], before.chances[~has_ended])
    states, chances, _ = after_interventions(going, spell)
    fits = states.sum(axis=1) <= cap
    if not fits.any() and not has_ended.any():
        raise ModelError(f"an event at time {spell.start:g} brings more than {cap:,} people. Raise most_people.")
    lost = before.lost + chances[~fits].sum()
    states = np.vstack([states[fits], before.states[has_ended]])
    return merged(states, np.append(chances[fits], before.chances[has_ended]), lost)


def _moment(solver: TransientSolver, vector: Floats, time: float, first: Moment) -> Moment:
    chances, lost, with_users, flows = solver.parts(vector)
    kept = chances > 0
    states = solver.states if kept.all() else solver.states[kept]
    distribution = Distribution(states, chances[kept], first.distribution.lost + lost)
    local = first.local + solver.local(vector)
    return Moment(time, distribution, solver.extinct(vector), first.with_users + with_users, first.flows + flows, local)


def _half_way(solver: TransientSolver, vector: Floats, first: float, last: float) -> float:
    from scipy.optimize import brentq

    return brentq(lambda time: solver.extinct(solver.carried(vector, first, time)) - 0.5, first, last, rtol=1e-10)

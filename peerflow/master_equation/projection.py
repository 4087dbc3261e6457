"""A distribution carried forward in time on the states near it: finite state projection (Munsky and Khammash 2006).

A state may hold counters after its slots. What passes a cap is *lost*, so the lost chance bounds the error.
"""

import math
from typing import NamedTuple

import numpy as np

from peerflow.jit.rates import ROUNDING, first_bad_rate
from peerflow.master_equation.states import TooLarge, keys_of_states
from peerflow.model.arrays import Flags, Floats, Ints
from peerflow.model.expressions.switches import drifting_in
from peerflow.model.setup import Setup
from peerflow.runtime.interventions import outcomes_of
from peerflow.runtime.spells import Spell

_LOST = -1
"""In place of a state's number. The last entry of a vector of chances is the lost one."""
_RTOL = 1e-10
_ATOL = 1e-17
NOTICEABLE = 1e-9
COST_OF_DRIFT = 100
"""How many times the work it is to follow rates that drift."""


class Distribution(NamedTuple):
    states: Ints
    chances: Floats
    lost: float = 0.0


class Budget(NamedTuple):
    states: int
    work: float
    """In multiplications, for one spell."""


class Moves(NamedTuple):
    """Each array has an entry for each move from one state to another."""

    origins: Ints
    rows: Ints
    targets: Ints


def drifting_rows(setup: Setup) -> Flags:
    program = setup.table.propensities
    drifting = drifting_in(program, setup.table.schedules)
    return np.repeat([output in drifting for output in program.outputs], setup.table.groups)


def merged(states: Floats | Ints, chances: Floats, lost: float = 0.0) -> Distribution:
    """Return the distribution in which each of some states comes once."""
    distinct, numbers = np.unique(np.rint(states).astype(np.int64), axis=0, return_inverse=True)
    return Distribution(distinct, np.bincount(numbers.ravel(), chances, len(distinct)).astype(float), lost)


def after_interventions(distribution: Distribution, spell: Spell) -> Distribution:
    """Return it after the events that move people at a spell's start."""
    for intervention in spell.interventions:
        outcomes = outcomes_of(intervention, distribution.states.astype(float))
        chances = distribution.chances[outcomes.origins] * outcomes.chances
        distribution = merged(outcomes.states, chances, distribution.lost)
    return distribution


def projected(
    start: Distribution, changes: Ints, spell: Spell, first: float, last: float, margin: int, budget: Budget
) -> Distribution:
    """Return the distribution at the `last` time. `changes` has a column for each row of the table.

    The people, and each counter, can rise by `margin` above their highest at the start.
    """
    states, moves = explore(start.states, changes, spell, first, margin, budget)
    chances = np.zeros(len(states) + 1)
    chances[: len(start.chances)] = start.chances
    if drifting_rows(spell.setup).any():
        chances = _integrated(states, moves, chances, spell, first, last, budget)
    else:
        rates = rates_in(states, spell, first)[moves.origins, moves.rows]
        chances = _uniformised(moves, rates * (last - first), chances, margin, budget)
    kept = chances[:_LOST] > 0
    return Distribution(states[kept], chances[:_LOST][kept], start.lost + float(chances[_LOST]))


def rates_in(states: Ints, spell: Spell, time: float, matter: Flags | None = None) -> Floats:
    """Return an array of shape (states, rows). A bad rate is an error, or 0 in the states that do not `matter`."""
    setup = spell.setup
    table = setup.table
    counts = states[:, : table.slots].astype(float)
    shaped = counts.reshape(len(counts), *setup.start.shape)
    rates = table.evaluate(table.propensities, shaped, setup.parameters, setup.scale, spell.clamped(time))
    rates = rates.reshape(len(counts), table.rows)
    usable = np.where((rates > 0) & (rates < np.inf), rates, 0.0)
    least = -ROUNDING * (setup.scale + usable.sum(axis=1, keepdims=True))
    is_bad = ~((rates >= least) & (rates < np.inf)).all(axis=1) & (True if matter is None else matter)
    if is_bad.any():
        raise first_bad_rate(table.propensities, setup, spell.clamped(time), counts[is_bad.argmax()])
    return usable


def explore(
    start: Ints, changes: Ints, spell: Spell, time: float, margin: int, budget: Budget, watched: Flags | None = None
) -> tuple[Ints, Moves]:
    """Search breadth first. The states of the `start` keep their numbers. None is left once the `watched` are empty."""
    slots = spell.setup.table.slots
    drifts = drifting_rows(spell.setup)
    most_people = start[:, :slots].sum(axis=1).max() + margin
    most_counted = start[:, slots:].max(axis=0) + margin
    numbers = {key: number for number, key in enumerate(keys_of_states(start).tolist())}
    levels = [start]
    found = []
    first = 0
    while len(frontier := levels[-1]):
        rates = rates_in(frontier, spell, time, np.full(len(frontier), not drifts.any()))
        is_open = True if watched is None else frontier[:, watched].any(axis=1, keepdims=True)
        origins, rows = np.nonzero(((rates > 0) | drifts) & changes.any(axis=0) & is_open)
        reached = frontier[origins] + changes.T[rows]
        is_possible = (reached >= 0).all(axis=1)
        origins, rows, reached = origins[is_possible], rows[is_possible], reached[is_possible]
        inside = (reached[:, :slots].sum(axis=1) <= most_people) & (reached[:, slots:] <= most_counted).all(axis=1)
        known = len(numbers)
        targets = np.full(len(reached), _LOST)
        targets[inside] = [numbers.setdefault(key, len(numbers)) for key in keys_of_states(reached[inside]).tolist()]
        if len(numbers) > budget.states:
            raise TooLarge
        distinct, places = np.unique(targets, return_index=True)
        levels.append(reached[places[distinct >= known]])
        found.append((first + origins, rows, targets))
        first = known
    return np.concatenate(levels), Moves(*map(np.concatenate, zip(*found, strict=True)))


def _uniformised(moves: Moves, expected: Floats, chances: Floats, margin: int, budget: Budget) -> Floats:
    """Jensen's method, which subtracts nothing. `expected` is each move's rate times the duration."""
    from scipy.sparse import csr_array, diags_array
    from scipy.special import gammaln, pdtrc

    size = len(chances)
    leaving = np.bincount(moves.origins, expected, size)
    pace = leaving.max()
    if pace == 0:
        return chances
    steps = int(pace + 10 * math.sqrt(pace)) + margin
    if steps * (len(expected) + size) > budget.work:
        raise TooLarge
    between = csr_array((expected / pace, (moves.targets % size, moves.origins)), shape=(size, size))
    step = (between + diags_array(1 - leaving / pace)).tocsr()
    events = np.arange(steps + 1)
    total = np.zeros(size)
    for weight in np.exp(events * math.log(pace) - pace - gammaln(events + 1)):
        total += weight * chances
        chances = step @ chances
    total[_LOST] += pdtrc(steps, pace)
    return total


def _integrated(
    states: Ints, moves: Moves, chances: Floats, spell: Spell, first: float, last: float, budget: Budget
) -> Floats:
    from scipy.integrate import solve_ivp

    size = len(chances)
    targets = moves.targets % size
    pace = rates_in(states, spell, (first + last) / 2, np.zeros(len(states), bool)).sum(axis=1).max() * (last - first)
    if COST_OF_DRIFT * pace * (len(targets) + size) > budget.work:
        raise TooLarge

    were_likely = chances[:_LOST] > NOTICEABLE

    def slope(time: float, now: Floats) -> Floats:
        rates = rates_in(states, spell, time, were_likely)
        flows = rates[moves.origins, moves.rows] * now[moves.origins]
        return np.subtract(np.bincount(targets, flows, size), np.bincount(moves.origins, flows, size), dtype=float)

    solution = solve_ivp(slope, (first, last), chances, "DOP853", t_eval=[last], rtol=_RTOL, atol=_ATOL)
    if not solution.success:
        raise TooLarge
    ended = np.maximum(solution.y[:, -1], 0)
    rates_in(states, spell, last, ended[:_LOST] > NOTICEABLE)
    return ended

"""The backward pass of the forward-backward algorithm, on the master equation.

A state's *gain* is the probability of the later observations from there, over their probability given the earlier ones.
The smoothed distribution is the filtered one times the gains. So that product must add up to 1, which tests each step.
"""

from typing import NamedTuple

import numpy as np

from peerflow.inference.likelihoods.filtering import FilterStep, WeightedStates
from peerflow.inference.likelihoods.forward_algorithm import FIRST_MARGIN
from peerflow.inference.likelihoods.linear_maps import dense
from peerflow.inference.likelihoods.observation_models import ObservationTime, log_densities, observation_models_for
from peerflow.master_equation.projection import MOST, Moves, drifting_rows, explore, rates_in
from peerflow.master_equation.states import TooLarge, places_among
from peerflow.model.arrays import Floats, Ints
from peerflow.model.errors import ModelError
from peerflow.model.sentinels import NOT_FOUND
from peerflow.model.setup import Setup
from peerflow.numerics.uniformisation import Uniformisation, likely_jumps
from peerflow.runtime.interventions import outcomes_of
from peerflow.runtime.spells import Intervention, Spell, parts_of_spells, spells_of
from peerflow.simulation.setting import Setting

_TOLERANCE = 1e-5
_MARGINS = [FIRST_MARGIN * 2**doublings for doublings in range(8)]


class _Stretch(NamedTuple):
    """A time through which no event happens."""

    spell: Spell
    first: float
    last: float


class _LegStates(NamedTuple):
    """Those of a stretch, with the moves between them; or those on which an intervention acts."""

    states: Ints
    moves: Moves | None
    margin: int


class ExactSmoother:
    """It keeps the states that it has laid out, while they serve other values too. Each thread needs its own."""

    def __init__(self, setup: Setup, observation_times: list[ObservationTime]) -> None:
        self._observation_times = observation_times
        self._observation_models = observation_models_for(setup, observation_times)
        self._layouts: dict[tuple[int, tuple[type, ...]], list[_LegStates]] = {}

    def smoothed(self, setting: Setting, steps: list[FilterStep]) -> list[WeightedStates]:
        """Return the distribution at each observation time, given the steps of the exact filter."""
        staged = setting.spelled_out().setup
        spells = spells_of(staged, self._observation_times[-1].time)
        filtered = [step.filtered for step in steps if isinstance(step.filtered, WeightedStates)]
        gains = np.ones(len(filtered[-1].weights))
        found = [filtered[-1]]
        for index in range(len(steps) - 1, 0, -1):
            before, after = filtered[index - 1 : index + 1]
            if len(before.weights) == 1:
                gains = np.ones(1)
            else:
                logs = log_densities(self._observation_models[index], staged.parameters, after.states, after.values)
                ratios = np.exp(np.where(after.weights > 0, logs - steps[index].log_likelihood, -np.inf))
                gains = self._gains_before(index, spells, before, _whole(after.states), gains * ratios)
            found.append(before._replace(weights=before.weights * gains))
        return found[::-1]

    def _gains_before(
        self, index: int, spells: list[Spell], before: WeightedStates, ends: Ints, gains: Floats
    ) -> Floats:
        """Carry the `gains` of the `ends` back to the observation time before."""
        earlier, later = self._observation_times[index - 1 : index + 1]
        legs = _legs_between(spells, earlier.time, later.time)
        starts = _whole(before.states @ earlier.onward)
        changes = dense(later.changes).astype(np.int64)
        key = index, tuple(map(type, legs))
        for margin in [None] * (key in self._layouts) + [*_MARGINS]:
            if margin:
                self._layouts[key] = _laid_out(legs, starts, changes, margin)
            found = _carried_back(legs, self._layouts[key], changes, starts, ends, gains)
            total = float(np.einsum("i,i", before.weights, found))
            if abs(total - 1) < _TOLERANCE:
                return found / total
        raise ModelError("the backward pass over the master equation loses too much precision.")


def _whole(states: Floats) -> Ints:
    return np.rint(states).astype(np.int64)


def _legs_between(spells: list[Spell], earlier: float, later: float) -> list[_Stretch | Intervention]:
    legs: list[_Stretch | Intervention] = []
    for spell, first, last in parts_of_spells(spells, earlier, later):
        legs += spell.interventions
        if first < last:
            legs.append(_Stretch(spell, first, last))
    return legs


def _laid_out(legs: list[_Stretch | Intervention], starts: Ints, changes: Ints, margin: int) -> list[_LegStates]:
    states = np.unique(starts, axis=0)
    layout = []
    for leg in legs:
        if isinstance(leg, Intervention):
            layout.append(_LegStates(states, None, margin))
            states = np.unique(_whole(outcomes_of(leg, states.astype(float)).states), axis=0)
            continue
        try:
            states, moves = explore(states, changes, leg.spell, leg.first, margin, MOST)
        except TooLarge:
            raise ModelError("the backward pass over the master equation needs too many states.") from None
        layout.append(_LegStates(states, Moves(*(own[moves.targets >= 0] for own in moves)), margin))
    return layout


def _carried_back(
    legs: list[_Stretch | Intervention],
    layout: list[_LegStates],
    changes: Ints,
    starts: Ints,
    ends: Ints,
    gains: Floats,
) -> Floats:
    states = ends
    for leg, own in zip(legs[::-1], layout[::-1], strict=True):
        if isinstance(leg, Intervention):
            outcomes = outcomes_of(leg, own.states.astype(float))
            weighted = outcomes.chances * _gains_of(_whole(outcomes.states), states, gains)
            gains = np.bincount(outcomes.origins, weighted, len(own.states)).astype(float)
        else:
            gains = _through(leg, own, changes, _gains_of(own.states, states, gains))
        states = own.states
    return _gains_of(starts, states, gains)


def _gains_of(wanted: Ints, states: Ints, gains: Floats) -> Floats:
    places = places_among(states, wanted)
    return np.where(places == NOT_FOUND, 0.0, gains[places])


def _through(stretch: _Stretch, own: _LegStates, changes: Ints, gains: Floats) -> Floats:
    """Solve Kolmogorov's backward equation, which is the master equation with every move reversed."""
    assert own.moves is not None
    origins, rows, targets = own.moves
    size = len(own.states)

    def rates_at(time: float) -> tuple[Floats, Floats]:
        """Return that of each move, and that of leaving each state."""
        rates = rates_in(own.states, stretch.spell, time, np.zeros(size, bool))
        return rates[origins, rows], rates[:, changes.any(axis=0)].sum(axis=1)

    def slope(time: float, now: Floats) -> Floats:
        moving, leaving = rates_at(time)
        return leaving * now - np.bincount(origins, moving * now[targets], size)

    if drifting_rows(stretch.spell.setup).any():
        from scipy.integrate import solve_ivp

        span = stretch.last, stretch.first
        solution = solve_ivp(slope, span, gains, "DOP853", t_eval=[stretch.first], rtol=1e-8, atol=1e-10)
        return np.maximum(solution.y[:, -1], 0) if solution.success else np.zeros(size)
    moving, leaving = rates_at(stretch.first)
    chain = Uniformisation(targets, origins, moving, leaving - np.bincount(targets, moving, size), np.zeros((0, size)))
    duration = stretch.last - stretch.first
    return chain.after(gains, duration, likely_jumps(chain.pace * duration, own.margin).stop)[0]

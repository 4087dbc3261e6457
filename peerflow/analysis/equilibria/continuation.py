"""A branch of equilibria, followed in one parameter by Keller's (1977) pseudo-arclength continuation.

A *place* is an equilibrium and then the parameter, each scaled to about 1. The parameter runs from 0 to 1: evenly,
or between very wide limits on a scale that is logarithmic above its usual size.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerflow.analysis.equilibria.newton import EquilibriumEquations
from peerflow.model.arrays import Flags, Floats
from peerflow.model.errors import ModelError
from peerflow.model.expressions.derivatives import with_slopes
from peerflow.model.parameters.free_values import FreeValue, models_at
from peerflow.model.setup import Setup
from peerflow.model.stages import staging_of

_LONGEST_STEP = 0.02
_SHORTEST_STEP = 1e-7
_MOST_STEPS = 5_000
_LEAST_COSINE = 0.995
"""Of the angle through which one step may turn."""
_ITERATIONS = 12
_FURTHEST = 1e6
_WIDE = 100
"""Limits are so if they lie this many times the parameter's usual size apart."""
EMPTY = 1e-11


class Family:
    """The equations of equilibrium at each value of the parameter."""

    def __init__(self, setup: Setup, free_values: Sequence[FreeValue], ends: tuple[float, float]) -> None:
        self._setup = setup
        self._free_values = free_values
        self.ends = ends
        self._unit = _usual_size(setup, free_values[0])
        self._is_wide = ends[1] - ends[0] > _WIDE * self._unit
        self.equations = EquilibriumEquations(self.setup_at(2**-0.5))  # Nothing special is likely to hold there.
        self.sizes = np.full(len(self.equations.start), self.equations.size)
        staged = self.setup_at(0.5)
        self._table = staged.table
        self._program = with_slopes(staged.table.flows, len(staged.start), len(staged.parameters))

    def value(self, share: Any) -> Any:
        even = self.ends[0] * (1 - share) + self.ends[1] * share
        if not self._is_wide:
            return even
        low, high = np.arcsinh(np.divide(self.ends, self._unit))
        stretched = self._unit * np.sinh(low * (1 - share) + high * share)
        return np.where((share == 0) | (share == 1), even, stretched)[()]

    def _value_slope(self, share: float) -> float:
        if not self._is_wide:
            return self.ends[1] - self.ends[0]
        low, high = np.arcsinh(np.divide(self.ends, self._unit))
        return float(np.hypot(self._unit, self.value(share)) * (high - low))

    def setup_at(self, share: float) -> Setup:
        """Return it with its stages spelled out."""
        return staging_of(self._setup.model).setup(replace(self._setup, parameters=self.parameters_at(share)))

    def eigenvalues(self, place: Floats) -> NDArray[Any]:
        self.equations.field.set_parameters(self.parameters_at(place[-1]))
        return self.equations.eigenvalues(place[:-1] * self.sizes)

    def linearised(self, place: Floats) -> tuple[Floats, Floats]:
        """Return the residuals and their Jacobian, with each equation scaled by the size of its terms."""
        equations = self.equations
        point = place[:-1] * self.sizes
        parameters = self.parameters_at(place[-1])
        equations.field.set_parameters(parameters)
        flows, gradients = equations.linearise(point)
        gradients = np.column_stack([gradients * self.sizes, self._slopes(point, parameters, place[-1])])
        terms = abs(equations.stoichiometry) @ abs(gradients).sum(axis=1)
        terms[terms == 0] = 1.0
        totals = np.column_stack([equations.totals * self.sizes, np.zeros(len(equations.totals))]) / equations.size
        residuals = [
            equations.stoichiometry @ flows / terms,
            equations.totals @ (point - equations.start) / equations.size,
        ]
        return np.concatenate(residuals), np.vstack([equations.stoichiometry @ gradients / terms[:, None], totals])

    def is_possible(self, place: Floats) -> bool:
        """Tell whether no flow is negative."""
        self.equations.field.set_parameters(self.parameters_at(place[-1]))
        flows = self.equations.linearise(place[:-1] * self.sizes)[0]
        return bool(flows.min() >= -1e-9 * abs(flows).max())

    def parameters_at(self, share: float) -> Floats:
        return self._parameters_with(self.value(share))

    def _parameters_with(self, value: float) -> Floats:
        sets, starts = models_at(self._setup, self._free_values, np.full((1, len(self._free_values)), value))
        if not np.allclose(starts[0], self._setup.start, rtol=1e-12, atol=0):
            raise ModelError("an initial assignment makes the start depend on this parameter, which a branch cannot.")
        return sets[0]

    def _slopes(self, point: Floats, parameters: Floats, share: float) -> Floats:
        """Return those of the flows along the parameter. Only an initial assignment's part is a difference."""
        reach = 1e-6 if self._setup.model.initial_assignments or self._setup.held else 0.5
        value = self.value(share)
        step = reach * self._value_slope(share)
        direction = (self._parameters_with(value + step) - self._parameters_with(value - step)) / (2 * reach)
        state = self.equations.whole(point).reshape(-1, self._table.groups)
        found = self._table.evaluate(self._program, np.vstack([state, 0 * state]), np.vstack([parameters, direction]))
        return found[len(found) // 2 :].ravel()


def _usual_size(setup: Setup, free_value: FreeValue) -> float:
    """Return that of the model's own value; or if that is 0, of its smallest other parameter."""
    sizes = abs(setup.parameters[setup.parameters != 0])
    return abs(free_value.value) or float(sizes.min(initial=1.0))


class Branch(NamedTuple):
    places: Floats
    moving: Flags
    """For each entry of a place. The slots that are empty all along the branch stay exactly so."""
    is_cut_short: bool = False
    """Whether an end is where it could not be followed, and not where it leaves the range or a slot empties."""


def corrected(family: Family, guess: Floats, moving: Flags, normal: Floats) -> Floats | None:
    """Return the equilibrium in the plane through a guess, or None if Newton's method does not find it."""
    place = guess.copy()
    for _ in range(_ITERATIONS):
        with np.errstate(all="ignore"):
            residuals, jacobian = family.linearised(place)
        system = np.vstack([jacobian, normal])[:, moving]
        if not (np.isfinite(system).all() and np.isfinite(residuals).all()):
            return None
        step = np.linalg.lstsq(system, np.append(-residuals, normal @ (guess - place)), rcond=1e-13)[0]
        place[moving] += step
        if abs(step).max() < 1e-10 * max(abs(place).max(), 1):
            return place if abs(residuals).max() < 1e-8 else None
    return None


def tangent_at(family: Family, place: Floats, moving: Flags) -> Floats:
    tangent = np.zeros(len(place))
    tangent[moving] = np.linalg.svd(np.nan_to_num(family.linearised(place)[1][:, moving]))[2][-1]
    return tangent


def at_share(family: Family, guess: Floats, moving: Flags, share: float) -> Floats | None:
    """Return the equilibrium near a guess, at one value of the parameter."""
    held = np.append(moving[:-1], False)
    place = np.append(guess[:-1], share)
    return corrected(family, place, held, np.zeros(len(place))) if held.any() else place


def branch_through(family: Family, seed: Floats) -> Branch:
    moving = np.append(seed[:-1] > 0, True)
    tangent = tangent_at(family, seed, moving)
    tangent *= np.sign(tangent[-1]) or 1
    onward, is_cut_short = _followed(family, seed, tangent, moving)
    if len(onward) > 1 and onward[-1] is seed:  # It is a closed loop.
        return Branch(np.array([seed, *onward]), moving)
    back, is_cut_short_too = _followed(family, seed, -tangent, moving)
    return Branch(np.array([*back[::-1], seed, *onward]), moving, is_cut_short or is_cut_short_too)


def _followed(family: Family, seed: Floats, tangent: Floats, moving: Flags) -> tuple[list[Floats], bool]:
    """Return the places on one side of the seed, and whether they are cut short."""
    places: list[Floats] = []
    place = seed
    first = tangent
    length = _LONGEST_STEP / 4
    for _ in range(_MOST_STEPS):
        guess = place + length * tangent
        is_last = not 0 <= guess[-1] <= 1
        if is_last:
            edge = float(guess[-1] > 1)
            guess = place + (edge - place[-1]) / tangent[-1] * tangent
            found = at_share(family, guess, moving, edge)
        else:
            found = corrected(family, guess, moving, tangent)
        turned = None
        if found is not None and _is_inside(family, found, moving) and np.linalg.norm(found - guess) < length / 4:
            turned = tangent if is_last else tangent_at(family, found, moving)
        if found is None or turned is None or abs(turned @ tangent) < _LEAST_COSINE:
            length /= 2
            if length < _SHORTEST_STEP:
                return places, bool(min(place[moving].min(), 1 - place[-1]) > 1e-4)
            continue
        if len(places) > 4 and np.linalg.norm(found - seed) < length and turned @ tangent * (turned @ first) > 0.9:
            return [*places, seed], False
        places.append(found)
        if is_last or found.max() > _FURTHEST:
            return places, False
        place = found
        tangent = turned * np.sign(turned @ tangent)
        length = min(1.5 * length, _LONGEST_STEP * max(place.max(), 1))
    return places, True


def _is_inside(family: Family, place: Floats, moving: Flags) -> bool:
    return bool((place[:-1][moving[:-1]] > EMPTY).all()) and 0 <= place[-1] <= 1 and family.is_possible(place)

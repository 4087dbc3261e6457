"""Every branch of the ODE's equilibria in one parameter, and the bifurcations at which their stability changes.

A *point* is an equilibrium and then the parameter, each scaled to about 1. The parameter's *share* of its range runs
from 0 to 1: evenly, or between very wide limits on a scale that is logarithmic above its usual size.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerflow.analysis.equilibria.root_search import EquilibriumEquations, search
from peerflow.model.arrays import Flags, Floats
from peerflow.model.errors import ModelError
from peerflow.model.parameters.free_values import FreeValue, models_at
from peerflow.model.setup import Setup
from peerflow.model.stages import staging_of
from peerflow.numerics.continuation import StepLimits, locate_change, path_through
from peerflow.ode.vector_field import ParameterSlopes
from peerflow.progress.reporting import report_progress

_LONGEST_STEP = 0.02
_LIMITS = StepLimits(first=_LONGEST_STEP / 4, shortest=1e-7, most_steps=5_000)
_ITERATIONS = 12
_FURTHEST = 1e6
_NUDGE = 1e-6
_WIDE = 100
"""Limits are so if they lie this many times the parameter's usual size apart."""
_EMPTY = 1e-11
_SEARCHED = (0.0137, 0.1372, 0.3719, 0.6181, 0.8413, 0.9871)
"""The shares of the range at which equilibria are sought. Round ones would often be special."""
_ROUNDING = 1e-12
_ASIDE = 2e-3
"""How far from a crossing the other branch is sought."""
_MOST_BRANCHES = 64


class Family:
    """The equations of equilibrium at each value of the parameter."""

    def __init__(
        self, setup: Setup, unheld: Setup, free_values: Sequence[FreeValue], ends: tuple[float, float]
    ) -> None:
        """A setup whose rules are held constant has lost its initial assignments, so the start is that of `unheld`."""
        self._setup = setup
        self._unheld = unheld if unheld.unrounded is None else replace(unheld, start=unheld.unrounded, unrounded=None)
        self._free_values = free_values
        self.ends = ends
        self._unit = _usual_size(setup, free_values[0])
        self._is_wide = ends[1] - ends[0] > _WIDE * self._unit
        self._assigns_start = False
        if free_values[0].row < len(unheld.parameters):  # Any later one is a schedule that is held still.
            starts = self._models_at(unheld, self.value(np.array(_SEARCHED)))[1]
            self._assigns_start = not np.allclose(starts, unheld.start, rtol=1e-12, atol=0)
        self.equations = EquilibriumEquations(self.setup_at(2**-0.5))  # Nothing special is likely to hold there.
        self.sizes = np.full(len(self.equations.start), self.equations.size)
        self._parameter_slopes = ParameterSlopes(self.setup_at(0.5))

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
        start = self._starts_at(np.array([share]))[0]
        setup = replace(self._setup, parameters=self.parameters_at(share), start=start)
        return staging_of(setup.model).setup(setup)

    def _starts_at(self, shares: Floats) -> Floats:
        if not self._assigns_start:
            return np.repeat(self._setup.start[None], len(shares), axis=0)
        values = self.value(shares)
        starts = self._models_at(self._unheld, values)[1]
        is_good = np.isfinite(starts).all(axis=(1, 2)) & (starts.min(axis=(1, 2)) >= -1e-12 * starts.max())
        if not is_good.all():
            raise ModelError(
                f"limits: where {self._free_values[0].name} = {values[is_good.argmin()]:g}, an initial assignment "
                "gives a starting value that is negative or not finite."
            )
        return np.maximum(starts, 0)

    def _totals_at(self, shares: Floats) -> Floats:
        """Return a row of the conserved totals for each share, in units of the family's size."""
        equations = self.equations
        starts = np.zeros((len(shares), len(equations.kept)))  # Everyone begins at the first stage.
        starts[:, : self._setup.start.size] = self._starts_at(shares).reshape(len(shares), -1) / self._setup.scale
        return starts[:, equations.kept] @ equations.totals.T / equations.size

    @property
    def changes_totals(self) -> bool:
        return bool((np.ptp(self._totals_at(np.array(_SEARCHED)), axis=0) > 1e-9).any())

    def _totals_and_slopes(self, share: float) -> tuple[Floats, Floats]:
        """Return how far the totals are from those of `equations`. Past an end of the range they go straight on."""
        equations = self.equations
        if not self._assigns_start:
            return np.zeros(len(equations.totals)), np.zeros(len(equations.totals))
        inside = min(max(share, 0.0), 1.0)
        shares = np.array([max(inside - _NUDGE, 0), inside, min(inside + _NUDGE, 1)])
        below, totals, above = self._totals_at(shares)
        slopes = (above - below) / (shares[2] - shares[0])
        usual = equations.totals @ equations.start / equations.size
        return totals + (share - inside) * slopes - usual, slopes

    def eigenvalues(self, point: Floats) -> NDArray[Any]:
        self.equations.field.set_parameters(self.parameters_at(point[-1]))
        return self.equations.eigenvalues(point[:-1] * self.sizes)

    def linearised(self, point: Floats) -> tuple[Floats, Floats]:
        """Return the residuals and their Jacobian, with each equation scaled by the size of its terms."""
        equations = self.equations
        state = point[:-1] * self.sizes
        parameters, direction = self._parameters_and_slopes(point[-1])
        equations.field.set_parameters(parameters)
        flows, gradients = equations.linearise(state)
        along_parameter = self._parameter_slopes(equations.whole(state), parameters, direction)
        gradients = np.column_stack([gradients * self.sizes, along_parameter])
        terms = abs(equations.stoichiometry) @ abs(gradients).sum(axis=1)
        terms[terms == 0] = 1.0
        shifts, slopes = self._totals_and_slopes(point[-1])
        totals = np.column_stack([equations.totals * self.sizes / equations.size, -slopes])
        residuals = [
            equations.stoichiometry @ flows / terms,
            equations.totals @ (state - equations.start) / equations.size - shifts,
        ]
        return np.concatenate(residuals), np.vstack([equations.stoichiometry @ gradients / terms[:, None], totals])

    def is_possible(self, point: Floats) -> bool:
        """Tell whether no flow is negative."""
        self.equations.field.set_parameters(self.parameters_at(point[-1]))
        flows = self.equations.linearise(point[:-1] * self.sizes)[0]
        return bool(flows.min() >= -1e-9 * abs(flows).max())

    def parameters_at(self, share: float) -> Floats:
        return self._models_at(self._setup, np.array([self.value(share)]))[0][0]

    def _parameters_and_slopes(self, share: float) -> tuple[Floats, Floats]:
        """Without an initial assignment they are linear in the value, so a wide difference is exact."""
        reach = _NUDGE if self._setup.model.initial_assignments or self._setup.held else 0.5
        value = self.value(share)
        step = reach * self._value_slope(share)
        below, parameters, above = self._models_at(self._setup, np.array([value - step, value, value + step]))[0]
        return parameters, (above - below) / (2 * reach)

    def _models_at(self, setup: Setup, values: Floats) -> tuple[Floats, Floats]:
        return models_at(setup, self._free_values, np.repeat(values[:, None], len(self._free_values), axis=1))


def _usual_size(setup: Setup, free_value: FreeValue) -> float:
    """Return that of the model's own value; or if that is 0, of its smallest other parameter."""
    sizes = abs(setup.parameters[setup.parameters != 0])
    return abs(free_value.value) or float(sizes.min(initial=1.0))


class MeanFieldCurve(NamedTuple):
    """The equilibria in which the same slots are empty."""

    family: Family
    moving: Flags
    """For each entry of a point. The empty slots stay exactly so."""
    limits: StepLimits = _LIMITS

    def coordinates(self, point: Floats) -> Floats:
        return point

    def corrected(self, guess: Floats, normal: Floats) -> Floats | None:
        """By Newton's method."""
        point = guess.copy()
        for _ in range(_ITERATIONS):
            with np.errstate(all="ignore"):
                residuals, jacobian = self.family.linearised(point)
            system = np.vstack([jacobian, normal])[:, self.moving]
            if not (np.isfinite(system).all() and np.isfinite(residuals).all()):
                return None
            step = np.linalg.lstsq(system, np.append(-residuals, normal @ (guess - point)), rcond=1e-13)[0]
            point[self.moving] += step
            if abs(step).max() < 1e-10 * max(abs(point).max(), 1):
                return point if abs(residuals).max() < 1e-8 else None
        return None

    def at_parameter(self, guess: Floats) -> Floats | None:
        held = self._replace(moving=np.append(self.moving[:-1], False))
        return held.corrected(guess, np.zeros(len(guess))) if held.moving.any() else guess

    def tangent(self, point: Floats, previous: Floats | None = None) -> Floats:
        tangent = np.zeros(len(point))
        tangent[self.moving] = np.linalg.svd(np.nan_to_num(self.family.linearised(point)[1][:, self.moving]))[2][-1]
        return tangent

    def allows(self, point: Floats, previous: Floats) -> bool:
        return bool((point[:-1][self.moving[:-1]] > _EMPTY).all()) and self.family.is_possible(point)

    def longest_step(self, point: Floats, tangent: Floats) -> float:
        return 0.0 if point.max() > _FURTHEST else _LONGEST_STEP * max(point.max(), 1)


class Branch(NamedTuple):
    points: Floats
    curve: MeanFieldCurve
    is_cut_short: bool
    """Whether an end is where it could not be followed, and not where it leaves the range or a slot empties."""


def _branch_through(family: Family, seed: Floats) -> Branch:
    curve = MeanFieldCurve(family, np.append(seed[:-1] > 0, True))
    tangent = curve.tangent(seed)
    path = path_through(curve, seed, tangent * (np.sign(tangent[-1]) or 1))
    is_cut_short = any(min(end[curve.moving].min(), 1 - end[-1]) > 1e-4 for end in path.stalls)
    return Branch(path.points, curve, is_cut_short)


class BifurcationPoint(NamedTuple):
    kind: str
    point: Floats


class Diagram(NamedTuple):
    branches: list[Floats]
    """The points along each, with its critical ones."""
    criticals: list[BifurcationPoint]
    notes: list[str]


def diagram_of(family: Family) -> Diagram:
    seeds, notes = _seeds(family)
    branches: list[Branch] = []
    criticals: list[BifurcationPoint] = []
    while seeds and len(branches) < _MOST_BRANCHES:
        seed = seeds.pop(0)
        if any(_lies_on(seed, branch) for branch in branches):
            continue
        branch, found, has_jump = _with_criticals(family, _branch_through(family, seed))
        branches.append(branch)
        for critical in found:
            if not any(np.allclose(critical.point, other.point, atol=1e-6) for other in criticals):
                criticals.append(critical)
                seeds += _crossing(branch.curve, critical.point) if critical.kind == "transcritical" else []
        if branch.is_cut_short or has_jump:
            notes.append(
                "A branch ends, or changes its stability, at a point that is not a fold, transcritical or Hopf "
                "bifurcation. A rate may have a jump or a corner there."
            )
    if seeds:
        notes.append(f"Only the first {_MOST_BRANCHES} branches were followed.")
    criticals.sort(key=lambda critical: critical.point[-1])
    return Diagram([_joined(branch.points, criticals) for branch in branches], criticals, notes)


def _seeds(family: Family) -> tuple[list[Floats], list[str]]:
    """Return equilibria with the emptiest first, and notes. They settle the family's scale."""
    roots = []
    notes = []
    for number, share in enumerate(_SEARCHED):
        report_progress("equilibria", number / len(_SEARCHED))
        equations = EquilibriumEquations(family.setup_at(share))
        found, is_complete = search(equations) if equations.kept.any() else ([], True)
        roots += [(root.point, share) for root in found if not root.continuum]
        if any(root.continuum for root in found):
            notes.append("Some equilibria form a continuum at each value. They do not form a branch, and are left out.")
        if not is_complete:
            notes.append("The search was still finding new equilibria when it stopped, so there may be more branches.")
    if roots:
        largest = np.max([state for state, _ in roots], axis=0)
        family.sizes = np.where(largest > 0, largest, family.equations.size)
    roots.sort(key=lambda pair: np.count_nonzero(pair[0]))
    return [np.append(state / family.sizes, share) for state, share in roots], notes


def _lies_on(seed: Floats, branch: Branch) -> bool:
    if ((seed[:-1] > 0) != branch.curve.moving[:-1]).any():
        return False
    for before, after in pairwise(branch.points):
        if (before[-1] - seed[-1]) * (after[-1] - seed[-1]) <= 0 and before[-1] != after[-1]:
            guess = before + (after - before) * (seed[-1] - before[-1]) / (after[-1] - before[-1])
            found = branch.curve.at_parameter(np.append(guess[:-1], seed[-1]))
            if found is not None and np.allclose(found, seed, atol=1e-6):
                return True
    return bool((abs(branch.points - seed).max(axis=1) < 1e-6).any())


def _unstable_dimension(family: Family, point: Floats) -> int:
    """Return how many disturbances grow."""
    eigenvalues = family.eigenvalues(point)
    return int((eigenvalues.real > _ROUNDING * abs(eigenvalues).max(initial=0)).sum())


def _with_criticals(family: Family, branch: Branch) -> tuple[Branch, list[BifurcationPoint], bool]:
    """Also tell whether stability changes anywhere by a jump."""
    points = [branch.points[0]]
    criticals = []
    has_jump = False
    counts = [_unstable_dimension(family, point) for point in branch.points]
    for (before, after), (count, last) in zip(pairwise(branch.points), pairwise(counts), strict=True):
        while count != last:
            step = before, after
            point, before = locate_change(branch.curve, before, after, partial(_unstable_dimension, family))
            earlier_count, count = count, _unstable_dimension(family, before)
            if kind := _kind_at(branch.curve, point, min(earlier_count, count), step):
                criticals.append(BifurcationPoint(kind, point))
                points.append(point)
            has_jump |= not kind
        points.append(after)
    inside = [critical for critical in criticals if not _is_at_neutral_end(family, critical.point)]
    return branch._replace(points=np.array(points)), inside, has_jump


def _is_at_neutral_end(family: Family, point: Floats) -> bool:
    """At an end of the range, a rate is often 0. Some disturbance is then neutral, and nothing tips."""
    if 1e-8 < point[-1] < 1 - 1e-8:
        return False
    eigenvalues = family.eigenvalues(np.append(point[:-1], round(point[-1])))
    return not abs(eigenvalues.real).min() > 1e-6 * abs(eigenvalues).max()


def _kind_at(curve: MeanFieldCurve, point: Floats, rank: int, step: tuple[Floats, Floats]) -> str | None:
    """Tell how the eigenvalue with that rank, counted from the right, crosses within a step of the branch.

    It is judged by its own size at the ends of the step, since other eigenvalues may be far larger.
    """
    family = curve.family

    def ranked(where: Floats) -> complex:
        return complex(np.sort_complex(family.eigenvalues(where))[::-1][rank])

    smaller, larger = sorted(ranked(end).real for end in step)
    if smaller > 0.1 * larger:  # It has not crossed, but only been lost beside a far larger one.
        return None
    crossing = ranked(point)
    size = max(abs(ranked(end)) for end in step)
    rounding = 100 * _ROUNDING * abs(family.eigenvalues(point)).max()
    if not abs(crossing.real) <= 1e-3 * size + rounding:
        return None
    if abs(crossing.imag) > 1e-2 * size + rounding:
        return "hopf"
    return "fold" if abs(curve.tangent(point)[-1]) < 1e-4 and _is_regular(family, point) else "transcritical"


def _is_regular(family: Family, point: Floats) -> bool:
    """Tell whether only one branch passes through a point."""
    sizes = np.linalg.svd(family.linearised(point)[1])[1]
    return bool(sizes[len(point) - 2] > 1e-7)


def _crossing(curve: MeanFieldCurve, point: Floats) -> list[Floats]:
    """Return a seed on each side of a crossing, where the other branch has no negative count."""
    family = curve.family
    unconstrained = curve._replace(moving=np.ones(len(point), bool))
    both = np.linalg.svd(family.linearised(point)[1])[2][-2:]
    along = both @ curve.tangent(point)
    aside = np.array([-along[1], along[0]]) @ both
    seeds = []
    for side in (1, -1):
        found = unconstrained.corrected(point + side * _ASIDE * aside, aside)
        if found is not None and found[:-1].min() > -_EMPTY and 0 <= found[-1] <= 1 and family.is_possible(found):
            seeds.append(np.append(np.where(found[:-1] > _EMPTY, found[:-1], 0), found[-1]))
    return seeds


def _joined(points: Floats, criticals: list[BifurcationPoint]) -> Floats:
    """A branch that empties a slot stops just short of the crossing. Take it all the way."""
    for critical in criticals:
        is_near = abs(points - critical.point).max(axis=1) < 1e-4
        is_near &= (points[:, -1] > 0) & (points[:, -1] < 1)  # An end of the range is no point that it stops short of.
        if critical.kind == "transcritical" and (is_near[0] or is_near[-1]) and not is_near.all():
            parts = [critical.point] * bool(is_near[0]), points[~is_near], [critical.point] * bool(is_near[-1])
            points = np.array([point for part in parts for point in part])
    return points

"""The ODE's equilibria, by Newton's method from many scattered starts at once, and the stability of each."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from peerflow.model.arrays import Flags, Floats
from peerflow.model.setup import Setup
from peerflow.ode.vector_field import VectorField, refuse_unless_dense_fits

_ITERATIONS = 80
_BALANCE = 1e-11
"""At an equilibrium, each compartment's net flow is less than this share of its gross flow."""
_EMPTY = 1e-14
_SINGULAR = 1e-7
_STARTS = 128
_ROUNDS = 40
_ENOUGH_HITS = 6
"""The search goes on until each equilibrium has been found this often, which makes an unseen one unlikely."""
_MOST_ENUMERATED = 8
"""In slots."""
_MOST_SHOWN = 32
"""Of the points on continua."""


class EquilibriumEquations:
    """The equations of equilibrium: no net flows, and each conserved total at its starting value.

    Points have shape (..., slots), in the model's units. Slots that only keep a tally are left out.
    """

    def __init__(self, setup: Setup) -> None:
        refuse_unless_dense_fits(setup.table)
        self.field = VectorField(setup)
        self._start = setup.start.ravel() / setup.scale
        self.size = float(self._start.sum()) or 1.0
        drifts = self._sample_drifts()
        self.kept = setup.table.read | (abs(_null_space(drifts)) > 1e-9).any(axis=0)
        """For each of the model's slots, whether a rate reads it or it is part of a conserved total."""
        self.start = self._start[self.kept]
        self.stoichiometry = self.field.stoichiometry[self.kept]
        self.totals = _null_space(drifts[:, self.kept])
        """An orthonormal row for each conserved total."""
        self._free_directions = _null_space(self.totals)

    def solve(self, starts: Floats, per_head: Flags | bool = False) -> tuple[Floats, Flags]:
        """Return where each start leads, and whether that is an equilibrium. A slot at 0 stays there.

        A start that is `per_head` solves for each net flow over its slot's size. That has the same roots, but is not
        drawn to those at which more slots are empty.
        """
        points = starts.copy()
        moving = np.arange(len(starts))
        per_head = np.broadcast_to(per_head, len(starts))
        with np.errstate(all="ignore"):
            for _ in range(_ITERATIONS):
                before = points[moving]
                reach = np.maximum(before.max(axis=1, keepdims=True), self.size)
                after = np.maximum(before + reach * self._step(before, reach, per_head[moving]), before / 100)
                points[moving] = after = np.where(after < _EMPTY * reach, 0.0, after) * (before > 0)
                moving = moving[(abs(after - before) > 1e-10 * before).any(axis=1) & (reach[:, 0] < 1e15 * self.size)]
                if not len(moving):
                    break
            return points, self._is_equilibrium(points)

    def null_directions(self, points: Floats) -> list[Floats]:
        """Return for each point, as rows, the directions along which it stays in balance to first order."""
        _, sizes, directions = np.linalg.svd(np.nan_to_num(self._equations(points)[1]))
        return [basis[small] for basis, small in zip(directions, sizes < _SINGULAR, strict=True)]

    def eigenvalues(self, point: Floats) -> NDArray[Any]:
        """Return those of the disturbances that keep the conserved totals, or NaN where a rate has no slope."""
        with np.errstate(invalid="ignore"):
            basis = self._free_directions
            jacobian = basis @ self.stoichiometry @ self.linearise(point)[1] @ basis.T
        return np.linalg.eigvals(jacobian) if np.isfinite(jacobian).all() else np.full(len(basis), np.nan)

    def _sample_drifts(self) -> Floats:
        """Return the net flows at scattered points. A total that none of them changes is conserved."""
        rng = np.random.default_rng(0)
        slots = len(self._start)
        spread = rng.uniform(0, 4, (64 + 4 * slots, 1))
        flows = self.field.flows(self.size * 10 ** (0.3 - spread * rng.random((len(spread), slots))))
        flows = flows[np.isfinite(flows).all(axis=1) & flows.any(axis=1)]
        return flows / abs(flows).max(axis=1, keepdims=True) @ self.field.stoichiometry.T

    def whole(self, points: Floats, tallies: float = 0.0) -> Floats:
        """Return the points with all of the model's slots."""
        whole = np.full((*points.shape[:-1], len(self.kept)), tallies)
        whole[..., self.kept] = points
        return whole

    def linearise(self, points: Floats) -> tuple[Floats, Floats]:
        flows, gradients = self.field.linearise(self.whole(points))
        return flows, gradients[..., self.kept]

    def _equations(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the residuals and their Jacobian, with each equation scaled by the size of its terms."""
        flows, gradients = self.linearise(points)
        gradients[~np.isfinite(gradients)] = 0.0
        sizes = abs(self.stoichiometry) @ abs(gradients).sum(axis=2, keepdims=True)
        sizes[sizes == 0] = 1.0
        residuals = [flows @ self.stoichiometry.T / sizes[..., 0], (points - self.start) @ self.totals.T]
        totals = np.broadcast_to(self.totals, (len(points), *self.totals.shape))
        return np.hstack(residuals), np.hstack([self.stoichiometry @ gradients / sizes, totals])

    def _step(self, points: Floats, reach: Floats, per_head: Flags) -> Floats:
        """Return a Levenberg-Marquardt step, which converges on a continuum too (Yamashita and Fukushima 2001)."""
        residuals, jacobian = self._equations(points)
        residuals[~np.isfinite(residuals)] = 0.0
        slots = np.arange(points.shape[1])
        jacobian[:, slots, slots] -= np.where(per_head[:, None] & (points > 0), residuals[:, slots] / points, 0.0)
        residuals /= reach
        jacobian *= points[:, None, :] > 0
        # The normal equations would square the condition number. This larger system does not.
        count = len(points)
        equations, unknowns = jacobian.shape[1:]
        diagonal = np.arange(equations + unknowns)
        system = np.zeros((count, len(diagonal), len(diagonal)))
        system[:, :equations, equations:] = jacobian
        system[:, equations:, :equations] = jacobian.swapaxes(1, 2)
        damping = 1e-11 + 0.01 * np.minimum(abs(residuals).max(axis=1, keepdims=True), 1)
        system[:, diagonal, diagonal] = damping * np.where(diagonal < equations, 1, -1)
        wanted = np.hstack([-residuals, np.zeros((count, unknowns))])
        return np.linalg.solve(system, wanted[..., None])[:, equations:, 0]

    def _is_equilibrium(self, points: Floats) -> Flags:
        flows, gradients = self.linearise(points)
        # A flow such as X * (1 - X) is a difference of terms, whose size shows only in its gradient.
        terms = abs(flows) + np.nan_to_num(abs(gradients) * points[:, None, :], posinf=0).sum(axis=2)
        balanced = abs(flows @ self.stoichiometry.T) <= _BALANCE * terms @ abs(self.stoichiometry.T)
        conserved = abs((points - self.start) @ self.totals.T) <= 1e-9 * self.size
        possible = (flows >= -_BALANCE * terms) & np.isfinite(flows)
        return np.logical_and.reduce(np.hstack([balanced, conserved, possible]), axis=1)


def _null_space(matrix: Floats) -> Floats:
    _, sizes, directions = np.linalg.svd(np.vstack([matrix, np.zeros((matrix.shape[1],) * 2)]), full_matrices=False)
    return directions[sizes < 1e-13 * np.sqrt(1 + len(matrix))]


@dataclass
class Root:
    point: Floats
    nullity: int
    """How many directions leave it in balance, to first order."""
    continuum: bool
    hits: int = 0


def search(equations: EquilibriumEquations) -> tuple[list[Root], bool]:
    """Return the equilibria, and whether the search had stopped finding new ones."""
    rng = np.random.default_rng(0)
    found: list[Root] = []
    for attempt in range(_ROUNDS):
        starts = np.vstack([_scatter(equations, rng), _on_sides(equations, found, rng)])
        known = len(found)
        points, good = equations.solve(starts, per_head=np.arange(len(starts)) >= _STARTS // 2)
        # Newton's method stalls beside a degenerate equilibrium in which some compartment is empty.
        stalled = points[~good & np.isfinite(points).all(axis=1)]
        cleared = np.where(stalled < 1e-3 * stalled.max(axis=1, keepdims=True, initial=equations.size), 0.0, stalled)
        more, better = equations.solve(cleared[(cleared != stalled).any(axis=1)])
        _add(equations, found, np.vstack([points[good], more[better]]), rng)
        if attempt and len(found) == known and all(root.hits >= _ENOUGH_HITS or root.continuum for root in found):
            return _with_ends(equations, found, rng), True
    return _with_ends(equations, found, rng), False


def _scatter(equations: EquilibriumEquations, rng: np.random.Generator) -> Floats:
    """Return starts that are even, lopsided and on the boundary; and of all sizes, where no total is conserved."""
    per_start = (_STARTS, 1)
    shape = (_STARTS, len(equations.start))
    shares = rng.exponential(size=shape) ** rng.choice([1, 1, 3], per_start)
    shares *= rng.random(shape) >= rng.choice([0, 0, 0.3, 0.7], per_start)
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
    sizes = 10 ** (rng.uniform(-1, 2, per_start) * rng.choice([0, 1, 4], per_start))
    starts = equations.size * shares * np.where((abs(equations.totals) > 1e-9).any(axis=0), 1.0, sizes)
    starts[0] = equations.start
    return starts


def _on_sides(equations: EquilibriumEquations, found: list[Root], rng: np.random.Generator) -> Floats:
    """Return starts on every side of the region, if they are few; and beside each equilibrium, a slot more or less."""
    slots = len(equations.start)
    toggles = np.eye(len(equations.start), dtype=bool)
    every = (
        (np.arange(2**slots)[:, None] >> np.arange(slots)) & 1 if slots <= _MOST_ENUMERATED else np.zeros((0, slots))
    )
    starts = [every * equations.size * rng.dirichlet(np.ones(slots), len(every))]
    for root in found:
        starts.append(np.where(toggles, (root.point == 0) * 0.1 * equations.size * rng.random(), root.point))
    return rng.permutation(np.vstack(starts))[: 2**_MOST_ENUMERATED + _STARTS]


def _add(equations: EquilibriumEquations, found: list[Root], points: Floats, rng: np.random.Generator) -> None:
    """Count each point towards the equilibrium that it is, or take it as a new one."""
    points = points[np.lexsort((abs(points - equations.start).sum(axis=1), (points > 0).sum(axis=1)))]
    index = 0
    while len(points):
        if index == len(found):
            null_space = equations.null_directions(points[:1])[0]
            found.append(Root(points[0], len(null_space), _goes_on(equations, points[0], null_space, rng)))
        known = found[index]
        index = index + 1
        gaps = abs(points - known.point)
        if known.nullity:
            same = gaps.max(axis=1) <= 1e-4 * max(known.point.max(), equations.size)
        else:
            same = (gaps <= 1e-6 * known.point + 1e-9 * equations.size).all(axis=1)
        if known.continuum:
            alike = ((points > 0) == (known.point > 0)).all(axis=1)
            same[alike] |= np.array(
                [len(directions) > 0 for directions in equations.null_directions(points[alike])], bool
            )
        known.hits += same.sum()
        points = points[~same]


def _goes_on(equations: EquilibriumEquations, point: Floats, null_space: Floats, rng: np.random.Generator) -> bool:
    """Tell whether other equilibria lie along the null directions. If not, the point is only a multiple root."""
    if not len(null_space):
        return False
    stride = 0.01 * max(point.max(), equations.size)
    steps = np.vstack(
        [
            null_space,
            -null_space,
            rng.normal(size=(16, len(null_space))) @ null_space,
            np.eye(len(point)) @ null_space.T @ null_space,
        ]
    )
    moved = point + stride * np.where(abs(steps) > 1e-6, steps, 0.0)
    others, good = equations.solve(np.maximum(moved, 0))
    distances = abs(others - point).max(axis=1)
    nearby = others[good & (distances > 0.05 * stride) & (distances < 5 * stride)]
    return any(len(directions) for directions in equations.null_directions(nearby))


def _with_ends(equations: EquilibriumEquations, found: list[Root], rng: np.random.Generator) -> list[Root]:
    """Follow each continuum to where a compartment empties."""
    for root in found:  # The list grows on the way.
        if root.continuum and sum(other.continuum for other in found) < _MOST_SHOWN:
            points, good = equations.solve(root.point * (1 - np.eye(len(root.point)))[root.point > 0])
            _add(equations, found, points[good], rng)
    return [root for root in found if not root.continuum] + [root for root in found if root.continuum][:_MOST_SHOWN]


def stability_of(equations: EquilibriumEquations, found: Root) -> tuple[str, float]:
    eigenvalues = equations.eigenvalues(found.point)
    if np.isnan(eigenvalues).any():
        return "unknown", np.nan
    rounding = 1e-10 * abs(eigenvalues).max(initial=0)
    others = eigenvalues[np.argsort(abs(eigenvalues))][found.nullity :]
    rate = float(others.real.max(initial=-np.inf))
    if rate > rounding:
        word = "unstable"
    elif found.nullity or rate > -rounding:
        word = "neutral"
    else:
        word = "stable"
    return word, rate if len(others) else np.nan

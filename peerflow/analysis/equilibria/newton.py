"""Newton's method for the ODE's equilibria, from many starts at once."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from peerflow.model.arrays import Flags, Floats
from peerflow.model.setup import Setup
from peerflow.ode.vector_field import VectorField

_ITERATIONS = 80
_BALANCE = 1e-11
"""At an equilibrium, each compartment's net flow is less than this share of its gross flow."""
_EMPTY = 1e-14
_SINGULAR = 1e-7


class EquilibriumEquations:
    """The equations of equilibrium: no net flows, and each conserved total at its starting value.

    Points have shape (..., slots), in the model's units. Slots that only keep a tally are left out.
    """

    def __init__(self, setup: Setup) -> None:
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

    def idle_directions(self, points: Floats) -> list[Floats]:
        """Return for each point, as rows, the directions along which it stays in balance to first order."""
        _, sizes, directions = np.linalg.svd(np.nan_to_num(self._equations(points)[1]))
        return [basis[small] for basis, small in zip(directions, sizes < _SINGULAR, strict=True)]

    def eigenvalues(self, point: Floats) -> NDArray[Any]:
        """Return those of the disturbances that keep the conserved totals, or NaN where a rate has no slope."""
        with np.errstate(invalid="ignore"):
            basis = _null_space(self.totals)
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

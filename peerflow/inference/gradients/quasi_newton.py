"""A local search with gradients, and the curvature where it ends, for a loss that is infinite in places."""

from collections.abc import Callable

import numpy as np

from peerflow.model.arrays import Floats

_MEMORY = 25
_NUDGE = 1e-3
"""In standard deviations."""


def minimised(
    loss: Callable[[Floats], tuple[float, Floats]],
    start: Floats,
    tolerance: float,
    bounds: Floats | None = None,
    steps: int = 200,
) -> tuple[float, Floats]:
    """Return the least loss that L-BFGS-B meets, and where. `loss` gives its gradient too.

    The coordinates should be scaled so that a step of 1 changes the loss by about 1. The search ends where a step of
    that length could gain no more than about `tolerance`. `bounds` has the lowest and the highest of each, as rows.
    """
    from scipy.optimize import minimize

    least = np.inf
    best = start

    def finite_loss(point: Floats) -> tuple[float, Floats]:
        nonlocal least, best
        value, gradient = loss(point)
        if value < least:
            least = value
            best = point.copy()
        if value < np.inf:
            return value, gradient
        away = point - best  # A line search cannot take infinity, so it meets a steep bowl around the best point.
        return min(least, 1e300) + 1 + float(away @ away), 2 * away

    options = {"gtol": np.sqrt(tolerance), "ftol": 1e-15, "maxiter": steps, "maxcor": _MEMORY}
    minimize(
        finite_loss, start, jac=True, method="L-BFGS-B", bounds=None if bounds is None else bounds.T, options=options
    )
    return least, best


def root_of_covariance(
    losses: Callable[[Floats], tuple[Floats, Floats]], point: Floats, guess: Floats, widest: float
) -> Floats:
    """Return that of the inverse Hessian, given a guess. No standard deviation in it is above `widest`.

    `losses` gives those of some rows of points, and their gradients. At an edge, a difference to one side has to do.
    """
    size = len(point)
    found, gradients = losses(point + _NUDGE * np.vstack([np.zeros(size), guess.T, -guess.T]))
    are_finite = np.reshape(found[1:] < np.inf, (2, size, 1))
    sides = np.where(are_finite, gradients[1:].reshape(2, size, size), gradients[0])
    hessian = np.linalg.solve(guess.T, (sides[0] - sides[1]) / (_NUDGE * np.maximum(are_finite.sum(axis=0), 1)))
    curvatures, directions = np.linalg.eigh(np.nan_to_num(hessian + hessian.T) / 2)
    return directions / np.sqrt(np.maximum(abs(curvatures), widest**-2))

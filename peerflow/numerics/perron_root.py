"""The spectral radius of F / V, for large sparse F and V, between bounds that do not rest on any convergence.

F is not negative, and V is a nonsingular M-matrix. Then s V - F is one too exactly when s exceeds the radius (Berman
and Plemmons 1994, chapter 6). Given any y for which (s V - F) y is positive, that is so exactly when y is positive,
which is Collatz and Wielandt's bound. So each rough solution moves one end of a bracket, however small the spectral
gap. The next s comes from the pole of y at the radius.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from peerflow.model.arrays import Floats
from peerflow.numerics.sparse_systems import solver_for, suits_elimination

_WIDTH = 1e-9
"""Of the bracket that is sought, as a share of the radius."""
_MOST_TRIALS = 100
_MOST_FAILURES = 3
_FIRST_MARGIN = 0.1
"""How far above the estimate the next trial lies, as a share of the way to the upper bound."""
_LEAST_MARGIN = 1e-3
_LEAP = 4.0
_FIRST_GUESS = 0.75
"""As a share of the first upper bound. Iteration fails far below the radius."""


class Bracket(NamedTuple):
    estimate: float
    lower: float
    upper: float


def perron_root(gains: Any, losses: Any, sources: Floats) -> Bracket:
    """`sources` is a positive vector, of about the size of the terms in each row of V."""
    eliminates = suits_elimination(abs(gains) + abs(losses))
    lower, upper = 0.0, math.inf
    estimate = math.nan
    above: Floats | None = None
    trial = 2 * float(np.max(gains.sum(axis=1) / sources))
    margin = _FIRST_MARGIN
    failures = 0
    for _ in range(_MOST_TRIALS):
        solution = _solution(losses - gains / trial, sources, eliminates)
        if solution is None:
            failures += 1
        elif solution.min() > 0:
            if above is None:
                estimate = _FIRST_GUESS * trial
            else:
                estimate = _pole(upper, above, trial, solution)
                margin = max(margin**2 if margin <= _FIRST_MARGIN else _FIRST_MARGIN, _LEAST_MARGIN)
            upper, above = trial, solution
        else:
            lower = trial
            margin = min(margin * 30, 0.5)
        if lower >= upper * (1 - _WIDTH) or failures >= _MOST_FAILURES:
            break
        trial = _next_trial(trial if solution is None else lower, upper, estimate, margin)
        if solution is None and upper - estimate < 1e3 * _WIDTH * upper:  # Rounding hides which side it is on.
            trial = max(upper - 10**failures * max(upper - estimate, _WIDTH * upper), (lower + upper) / 2)
    return Bracket(min(max(estimate, lower), upper) if estimate > 0 else (lower + upper) / 2, lower, upper)


def _solution(matrix: Any, sources: Floats, eliminates: bool) -> Floats | None:
    """Return a vector whose product with the matrix is positive, or None if none is found."""
    from scipy.sparse import diags_array

    scaled = diags_array(1 / sources) @ matrix
    solution = solver_for(scaled, eliminates, 0.1 / math.sqrt(len(sources)))(np.ones(len(sources)))
    with np.errstate(all="ignore"):
        rounding = 4 * np.finfo(float).eps * (abs(scaled) @ abs(solution))
        return solution if (scaled @ solution > rounding).all() else None


def _pole(earlier: float, before: Floats, later: float, after: Floats) -> float:
    """Return where the entry that has grown most would be infinite, if it followed s / (s - radius)."""
    growth = float(np.max(after / before)) * earlier / later
    return later - (earlier - later) / (growth - 1) if growth > 1 else math.nan


def _next_trial(lower: float, upper: float, estimate: float, margin: float) -> float:
    if upper == math.inf:
        return lower * _LEAP
    if not lower < estimate < upper:
        return math.sqrt(lower * upper) if lower else upper / _LEAP
    return min(estimate + margin * (upper - estimate), upper * (1 - _WIDTH / 2))

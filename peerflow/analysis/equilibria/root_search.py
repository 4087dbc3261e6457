"""All the equilibria that Newton's method finds from scattered starts, and the stability of each."""

from dataclasses import dataclass

import numpy as np

from peerflow.analysis.equilibria.newton import EquilibriumEquations
from peerflow.model.arrays import Floats

_STARTS = 128
_ROUNDS = 40
_ENOUGH_HITS = 6
"""The search goes on until each equilibrium has been found this often, which makes an unseen one unlikely."""
_MOST_ENUMERATED = 8
"""In slots."""
_MOST_SHOWN = 32
"""Of the points on continua."""


@dataclass
class Equilibrium:
    point: Floats
    idle: int
    """How many directions leave it in balance, to first order."""
    continuum: bool
    hits: int = 0


def search(equations: EquilibriumEquations) -> tuple[list[Equilibrium], bool]:
    """Return the equilibria, and whether the search had stopped finding new ones."""
    rng = np.random.default_rng(0)
    found: list[Equilibrium] = []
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


def _on_sides(equations: EquilibriumEquations, found: list[Equilibrium], rng: np.random.Generator) -> Floats:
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


def _add(equations: EquilibriumEquations, found: list[Equilibrium], points: Floats, rng: np.random.Generator) -> None:
    """Count each point towards the equilibrium that it is, or take it as a new one."""
    points = points[np.lexsort((abs(points - equations.start).sum(axis=1), (points > 0).sum(axis=1)))]
    index = 0
    while len(points):
        if index == len(found):
            idle = equations.idle_directions(points[:1])[0]
            found.append(Equilibrium(points[0], len(idle), _goes_on(equations, points[0], idle, rng)))
        known = found[index]
        index = index + 1
        gaps = abs(points - known.point)
        if known.idle:
            same = gaps.max(axis=1) <= 1e-4 * max(known.point.max(), equations.size)
        else:
            same = (gaps <= 1e-6 * known.point + 1e-9 * equations.size).all(axis=1)
        if known.continuum:
            alike = ((points > 0) == (known.point > 0)).all(axis=1)
            same[alike] |= np.array(
                [len(directions) > 0 for directions in equations.idle_directions(points[alike])], bool
            )
        known.hits += same.sum()
        points = points[~same]


def _goes_on(equations: EquilibriumEquations, point: Floats, idle: Floats, rng: np.random.Generator) -> bool:
    """Tell whether other equilibria lie along the idle directions. If not, the point is only a multiple root."""
    if not len(idle):
        return False
    stride = 0.01 * max(point.max(), equations.size)
    steps = np.vstack([idle, -idle, rng.normal(size=(16, len(idle))) @ idle, np.eye(len(point)) @ idle.T @ idle])
    moved = point + stride * np.where(abs(steps) > 1e-6, steps, 0.0)
    others, good = equations.solve(np.maximum(moved, 0))
    distances = abs(others - point).max(axis=1)
    nearby = others[good & (distances > 0.05 * stride) & (distances < 5 * stride)]
    return any(len(directions) for directions in equations.idle_directions(nearby))


def _with_ends(
    equations: EquilibriumEquations, found: list[Equilibrium], rng: np.random.Generator
) -> list[Equilibrium]:
    """Follow each continuum to where a compartment empties."""
    for root in found:  # The list grows on the way.
        if root.continuum and sum(other.continuum for other in found) < _MOST_SHOWN:
            points, good = equations.solve(root.point * (1 - np.eye(len(root.point)))[root.point > 0])
            _add(equations, found, points[good], rng)
    return [root for root in found if not root.continuum] + [root for root in found if root.continuum][:_MOST_SHOWN]


def judge(equations: EquilibriumEquations, found: Equilibrium) -> tuple[str, float]:
    eigenvalues = equations.eigenvalues(found.point)
    if np.isnan(eigenvalues).any():
        return "unknown", np.nan
    rounding = 1e-10 * abs(eigenvalues).max(initial=0)
    others = eigenvalues[np.argsort(abs(eigenvalues))][found.idle :]
    rate = float(others.real.max(initial=-np.inf))
    if rate > rounding:
        word = "unstable"
    elif found.idle or rate > -rounding:
        word = "neutral"
    else:
        word = "stable"
    return word, rate if len(others) else np.nan

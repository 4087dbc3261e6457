"""The top of a noisy log-likelihood, by quadratics that are fitted around a moving centre (Box and Wilson 1951)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from peerflow.model.arrays import Floats

_MOST_MOVES = 15
_CANDIDATES = 4_000
_REACH = 2.0
_SETTLED = 0.8
"""In spreads: how far the centre can move at once, and how little it moves at the end."""
_MOST_RESCALING = 2.0
_WIDEST = 0.2
"""Of a spread, in the unit cube."""
_FLOOR = 30.0
"""A height that is further below the best, or 0, counts as this far."""


class Top(NamedTuple):
    height: float
    point: Floats
    root: Floats
    """A step of this times a unit vector loses about a half in height."""


def top_of(
    height: Callable[[Floats], float], centre: Floats, root: Floats, effort: int, rng: np.random.Generator
) -> Top:
    """Search the unit cube. Each quadratic rests on `effort` points for each of its coefficients."""
    size = len(centre)
    count = effort * (size + 1) * (size + 2) // 2
    for move in range(_MOST_MOVES):
        points = _around(centre, root, count, rng)
        heights = np.array([height(point) for point in points])
        if heights.max() == -np.inf:
            return Top(-np.inf, centre, root)
        plain = (points - centre) @ np.linalg.inv(root).T
        coefficients = np.linalg.lstsq(_terms(plain), np.maximum(heights, heights.max() - _FLOOR), rcond=None)[0]
        candidates = _around(centre, root, _CANDIDATES, rng)
        steps = (candidates - centre) @ np.linalg.inv(root).T
        fitted = _terms(steps) @ coefficients
        best = np.argmax(np.where(np.linalg.norm(steps, axis=1) <= _REACH, fitted, -np.inf))
        gain = fitted[best] - coefficients[0]
        new_root = _rescaled(root, coefficients[1 + size :])
        rescalings = np.linalg.svd(np.linalg.solve(root, new_root))[1]
        is_settled = gain < _SETTLED**2 / 2 and rescalings.min() > 0.6 and (rescalings.max() < 1.7 or move >= size)
        centre = candidates[best]
        root = new_root
        if is_settled:
            break
    return Top(float(fitted[best]), centre, root)


def _around(centre: Floats, root: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Points lie within a ball, since far ones would bend a quadratic."""
    plain = rng.standard_normal((count, len(centre)))
    radii = _REACH * rng.random((count, 1)) ** (1 / len(centre))
    return np.clip(centre + (radii * plain / np.linalg.norm(plain, axis=1, keepdims=True)) @ root.T, 0, 1)


def _terms(plain: Floats) -> Floats:
    first, second = np.triu_indices(plain.shape[1])
    return np.column_stack([np.ones(len(plain)), plain, plain[:, first] * plain[:, second]])


def _rescaled(root: Floats, squares: Floats) -> Floats:
    """Return the root that suits a quadratic's curvature, given the coefficients of its products."""
    upper = np.zeros_like(root)
    upper[np.triu_indices(len(root))] = squares
    curvatures, directions = np.linalg.eigh(-(upper + upper.T))
    factors = np.clip(curvatures, _MOST_RESCALING**-2, _MOST_RESCALING**2) ** -0.5
    axes, spreads, _ = np.linalg.svd(root @ directions * factors)
    return axes * np.minimum(spreads, _WIDEST)

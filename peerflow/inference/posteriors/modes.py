"""The modes of a posterior that has a gradient, each with the normal distribution that fits it (Laplace's method).

A trajectory cannot cross a deep valley, so a chain also jumps between the modes that are found.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from peerflow.inference.gradients.compiled_likelihood import CompiledDensity
from peerflow.inference.gradients.quasi_newton import minimised, root_of_covariance
from peerflow.model.arrays import Floats, Ints

_MOST_RESTARTS = 6
_SETTLED = 0.05
"""A search that gains less in log density is at the top."""
_WIDEST = 2.0
"""Of a standard deviation. A prior alone gives 1."""
_NEGLIGIBLE = 7.0
"""A mode's mass may be ignored if its logarithm is this far below the best's."""
_SAME = 2.0
"""In standard deviations, between two modes."""
_BARRIER = 3.0
_PATH = np.linspace(0, 1, 17)[:, None]


class PosteriorMode(NamedTuple):
    position: Floats
    log_density: float
    root: Floats
    """Of the covariance."""

    @property
    def log_volume(self) -> float:
        return float(np.linalg.slogdet(self.root)[1])

    @property
    def log_mass(self) -> float:
        return self.log_density + self.log_volume


def mode_from(density: CompiledDensity, start: Floats) -> PosteriorMode:
    """Search again in the units of the curvature so far, until that gains nothing. The `start` must be possible."""
    mode = PosteriorMode(start, -np.inf, 0.1 * np.eye(len(start)))
    for _ in range(_MOST_RESTARTS):
        earlier = mode
        mode = _climbed(density, mode)
        if mode.log_density - earlier.log_density < _SETTLED:
            break
    return mode


def _climbed(density: CompiledDensity, mode: PosteriorMode) -> PosteriorMode:
    def losses(points: Floats) -> tuple[Floats, Floats]:
        found = density.at(points, gradients=True)
        return -found.logs, -found.gradients

    def loss(shift: Floats) -> tuple[float, Floats]:
        found, gradients = losses((mode.position + mode.root @ shift)[None])
        return found[0], gradients[0] @ mode.root

    least, shift = minimised(loss, np.zeros(len(mode.root)), _SETTLED / 50)
    position = mode.position + mode.root @ shift
    return PosteriorMode(position, -least, root_of_covariance(losses, position, mode.root, _WIDEST))


def distinct_modes(density: CompiledDensity, modes: Sequence[PosteriorMode]) -> list[PosteriorMode]:
    """Return those that matter and have a valley between them, with the heaviest first."""
    ranked = sorted(modes, key=lambda mode: -mode.log_mass)
    kept = ranked[:1]
    for mode in ranked[1:]:
        if mode.log_mass > kept[0].log_mass - _NEGLIGIBLE and all(_are_apart(density, own, mode) for own in kept):
            kept.append(mode)
    return kept


def _are_apart(density: CompiledDensity, one: PosteriorMode, other: PosteriorMode) -> bool:
    gap = other.position - one.position
    if np.linalg.norm(np.linalg.solve(one.root, gap)) < _SAME:
        return False
    return bool(density.at(one.position + _PATH * gap).logs.min() < min(one.log_density, other.log_density) - _BARRIER)


def nearest_modes(modes: Sequence[PosteriorMode], positions: Floats) -> Ints:
    """Return, for each row, that whose normal distribution is densest there."""
    scores = [np.linalg.solve(mode.root, (positions - mode.position).T) for mode in modes]
    logs = [mode.log_density - (own**2).sum(axis=0) / 2 for mode, own in zip(modes, scores, strict=True)]
    return np.argmax(logs, axis=0)


def jumped(
    density: CompiledDensity, modes: Sequence[PosteriorMode], position: Floats, rng: np.random.Generator
) -> Floats | None:
    """Propose the like place at another mode, and return it if Metropolis and Hastings' rule accepts that."""
    own = nearest_modes(modes, position[None])[0]
    other = (own + rng.integers(1, len(modes))) % len(modes)
    first, second = modes[own], modes[other]
    proposed = second.position + second.root @ np.linalg.solve(first.root, position - first.position)
    if nearest_modes(modes, proposed[None])[0] != other:  # Then no jump leads back.
        return None
    before, after = density.at(np.array([position, proposed]), gradients=True).logs
    gain = after - before + second.log_volume - first.log_volume if after > -np.inf else after
    return proposed if gain > -rng.standard_exponential() else None

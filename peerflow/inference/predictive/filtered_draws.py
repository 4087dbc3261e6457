"""A posterior's draws, with all that is needed to run each one's filter again."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np

from peerflow.inference.communities.separation import Subproblem
from peerflow.inference.likelihoods.filtering import FilterStep
from peerflow.inference.likelihoods.log_likelihood import LogLikelihood
from peerflow.model.arrays import Floats, Ints

_DRAWS_FOR_A_FILTER = 4
_FEWEST_FILTERS = 16


class FilteredDraws(NamedTuple):
    likelihood: LogLikelihood
    values: Floats
    """A row for each draw, chain after chain."""
    filter_seeds: Ints
    """With its own seed, a particle filter gives the particles with which a draw was accepted. A draw has a row of
    them: one for each independent community, or one for all."""
    particles: int

    @property
    def is_deterministic(self) -> bool:
        return "process noise" not in self.likelihood.method.supports

    def rows_to_filter(self, most: int) -> Ints:
        """Return a sample of the draws, whose filters cost little beside the chains that gave them."""
        return representative_rows(
            self.values, min(most, max(len(self.values) // _DRAWS_FOR_A_FILTER, _FEWEST_FILTERS))
        )

    def steps(self, row: int) -> AbstractContextManager[Iterator[FilterStep]]:
        return self.likelihood.steps(self.values[row], self.particles, int(self.filter_seeds[row, 0]))

    def communities(self) -> Iterator[tuple[Subproblem, "FilteredDraws"]]:
        """Yield the draws of each that has a filter of its own. Only these have `steps`."""
        communities = self.likelihood.communities
        seeds = np.broadcast_to(self.filter_seeds, (len(self.values), len(communities)))
        for (subproblem, own, columns), own_seeds in zip(communities, seeds.T, strict=True):
            yield (
                subproblem,
                FilteredDraws(own, self.values[:, columns], own_seeds[:, None], self.particles * own.is_noisy),
            )


def representative_rows(values: Floats, count: int) -> Ints:
    """Return up to so many rows of some draws, evenly spaced along their first principal component.

    A mean over such a systematic sample is nearer to the mean of all than one over a random sample is.
    """
    if count >= len(values) or not values.size:
        return np.arange(min(count, len(values)))
    centred = values - values.mean(axis=0)
    largest = abs(centred).max(axis=0)
    scaled = centred / np.where(largest > 0, largest, 1)
    _, directions = np.linalg.eigh(np.einsum("ij,ik->jk", scaled, scaled))  # BLAS would start threads of its own.
    first = directions[:, -1] * np.sign(directions[:, -1].sum() or 1)
    order = np.argsort(np.einsum("ij,j->i", scaled, first).round(9), kind="stable")
    return np.sort(order[((np.arange(count) + 0.5) * len(values) / count).astype(int)])

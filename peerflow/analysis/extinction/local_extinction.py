"""Local extinction and reintroduction: when each town, or other stratum, is without users, and when use returns."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from peerflow.model.arrays import Floats, Ints
from peerflow.model.errors import ModelError, unknown
from peerflow.model.model import Model
from peerflow.model.setup import Setup
from peerflow.model.strata.groups import PLAIN_AXIS
from peerflow.model.structure.users import living_by_group, using_slots
from peerflow.numerics.intervals import from_sums, from_sums_of_shares, share_interval, with_interval
from peerflow.runtime.stopping_rule import NO_STRATUM, Strata, time_outside

_MOST_AT_ONCE = 4_000_000
"""Of runs times strata times output times, when they are summed."""


class Stratification(NamedTuple):
    """The labels that `by` asks for, and the groups that have each."""

    dimension: str
    labels: Sequence[str]
    of_group: Ints

    def of_slot(self, model: Model) -> Ints:
        """Return the stratum of each slot of users, and `NO_STRATUM` for the others."""
        return np.where(using_slots(model), np.tile(self.of_group, len(model.compartments)), NO_STRATUM)

    def added_to(self, variables: dict[str, Any], setup: Setup) -> dict[str, Any]:
        """Return a result's variables with the strata's labels and sizes."""
        sizes = np.bincount(self.of_group, living_by_group(setup.model, setup.start.ravel()))
        variables = variables | {"initial_size": (self.dimension, sizes)}
        if self.dimension in variables:
            raise ModelError(f'the result needs the name "{self.dimension}" for itself. Give that axis another.')
        return variables | {self.dimension: (self.dimension, list(self.labels))}


def stratification_of(model: Model, by: object) -> Stratification:
    """`by` names an axis. Where none is named "group", that word stands for every group apart."""
    groups = model.groups
    if not groups:
        raise ModelError(f'by needs a model with groups, and "{model.name}" has none. Leave it out.')
    if not isinstance(by, str):
        raise ModelError(f'by is the name of one axis, such as "{list(groups.axes)[-1]}", not {by!r}.')
    if by in groups.axes:
        return Stratification(by, groups.axes[by], groups.along(groups.axis_named(by)).labels(len(groups)))
    if by == PLAIN_AXIS:
        return Stratification(by, groups, np.arange(len(groups)))
    raise ModelError(f"by names an {unknown('axis', by, groups.axes)}")


class LocalTally:
    """Sums over runs. They are added in order, so the result does not depend on how the runs were divided."""

    def __init__(self, strata: int, times: Floats) -> None:
        self._times = times
        self._runs = 0
        self._firsts = np.zeros((len(times) + 1, strata), np.int64)
        self._empty = np.zeros((len(times), strata), np.int64)
        self._returned = np.zeros(strata, np.int64)
        self._returns = np.zeros((2, strata))
        self._time_empty = np.zeros((2, strata))

    def add(self, strata: Strata) -> None:
        at_once = max(_MOST_AT_ONCE // self._empty.size, 1)
        for first in range(0, len(strata.passages), at_once):
            runs = slice(first, first + at_once)
            self._add(strata._replace(passages=strata.passages[runs], flips=strata.flips[runs]))

    def _add(self, strata: Strata) -> None:
        passages = strata.passages
        self._runs += len(passages)
        points = np.searchsorted(self._times, passages["first"])  # NaN goes past the last.
        np.add.at(self._firsts, (points, np.arange(passages.shape[1])), 1)
        self._empty += strata.is_empty().sum(axis=0).T
        self._returned += (passages["returns"] > 0).sum(axis=0)
        self._returns = _with_sums_of(self._returns, passages["returns"].astype(float))
        self._time_empty = _with_sums_of(self._time_empty, time_outside(passages, self._times[-1]))

    def variables(self, dimension: str) -> dict[str, Any]:
        emptied = self._firsts[:-1].cumsum(axis=0)
        variables = with_interval("local_extinct", self._probability(emptied), "time", dimension)
        variables |= with_interval("drug_free", self._probability(self._empty), "time", dimension)
        variables |= with_interval("reintroductions", self._mean_returns(), dimension)
        if self._times[-1]:
            variables |= with_interval("local_drug_free_share", self._mean_share(), dimension)
        return variables

    def _probability(self, hits: Ints) -> Floats:
        distinct, places = np.unique(hits, return_inverse=True)
        three = np.array([distinct / self._runs, *share_interval(distinct, self._runs)])
        return three[:, places.reshape(hits.shape)]

    def _mean_returns(self) -> Floats:
        """Student's limits fail where few runs have a return. The mean is at least the probability of having any."""
        three = from_sums(self._returns[0], self._returns[1], self._runs)
        three[1:] = np.maximum(three[1:], share_interval(self._returned, self._runs))
        return three

    def _mean_share(self) -> Floats:
        end = self._times[-1]
        return from_sums_of_shares(self._time_empty[0] / end, self._time_empty[1] / end**2, self._runs)


def _with_sums_of(sums: Floats, samples: Floats) -> Floats:
    """Return sums and sums of squares, after more rows of samples."""
    terms = np.concatenate([sums[None], np.stack([samples, samples**2], axis=1)])
    return terms.cumsum(axis=0)[-1]

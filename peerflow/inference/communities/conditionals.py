"""The free values of many communities as a hierarchy, and a normal approximation to each community's own.

A *point* holds unconstrained values. After the free ones come some that mean nothing, so that every community has the
same number of local values.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from peerflow.model.arrays import Flags, Floats, Ints
from peerflow.model.parameters.priors import LARGEST_UNCONSTRAINED, Prior
from peerflow.model.parameters.uncertain_values import UncertainValues

_FAR = 8.0
_NUDGE = 1e-5
_LINEARISATIONS = 2
_POINTS_FOR_A_TERM = 2.5
_RIDGE = 1e-6
_FURTHEST_BELOW = 15.0
"""A log-likelihood that is so far below the highest says little about the shape of the peak."""


class Surrogates(NamedTuple):
    """For each community, a quadratic that stands in for its log-likelihood.

    Its coordinates are those of the community's local values, and then of the shared ones.
    """

    anchors: Floats
    slopes: Floats
    """At the anchor, along the local coordinates."""
    curvatures: Floats
    """The negative Hessian's rows for the local coordinates."""


class Conditionals(NamedTuple):
    """For each community, a normal distribution of its local unconstrained values."""

    means: Floats
    precision_roots: Floats

    @property
    def log_volume(self) -> float:
        return float(-np.log(self.precision_roots.diagonal(axis1=1, axis2=2)).sum())

    def whitened(self, unconstrained: Floats) -> Floats:
        return np.einsum("kji,kj->ki", self.precision_roots, unconstrained - self.means)

    def coloured(self, whitened: Floats) -> Floats:
        return self.means + np.linalg.solve(self.precision_roots.swapaxes(1, 2), whitened[..., None])[..., 0]


class _PriorBatch(NamedTuple):
    """Free values that have the same prior, and so are worked out together."""

    prior: Prior
    columns: Ints
    parents: Ints
    """A row for each argument that names one."""

    def named(self, values: Floats) -> list[Floats]:
        return [values[..., own] for own in self.parents]


class Hierarchy:
    """Which values are whose.

    Attributes:
        size: The number of free values.
        padding: The number of values that come after them in a point.
        locals: For each community, the values that only its likelihood reads, and that are no other value's parent.
        globals: All the others.
        shared: Those of them that a likelihood reads.
        hyperparameters: Those that none does.
    """

    def __init__(self, uncertain: UncertainValues, columns: Sequence[Ints]) -> None:
        """`columns` has the values that each community's likelihood reads."""
        self.size = len(uncertain.priors)
        readers = np.bincount(np.concatenate(columns), minlength=self.size)
        is_local = readers == 1
        is_local[[parent for parents in uncertain.parents for parent in parents]] = False
        own = [each[is_local[each]] for each in columns]
        self.locals = np.full((len(own), max(map(len, own))), -1)
        for row, each in zip(self.locals, own, strict=True):
            row[: len(each)] = each
        self.padding = int((self.locals < 0).sum())
        self.locals[self.locals < 0] = self.size + np.arange(self.padding)
        self.globals = np.flatnonzero(~is_local)
        self.shared = np.flatnonzero(~is_local & (readers > 0))
        self.hyperparameters = np.flatnonzero(readers == 0)
        self._batches = _batches_of(uncertain, readers == 0)
        self._is_pooled = np.pad([bool(parents) for parents in uncertain.parents], (0, self.padding))
        is_linear = all(prior.is_normal for prior in uncertain.priors if prior.names)
        self._linearisations = 1 if is_linear else _LINEARISATIONS
        lowest = np.zeros(self.size + self.padding)
        usual = self.values(lowest)
        for batch in self._batches:
            lowest[batch.columns] = batch.prior.values(np.full(len(batch.columns), -_FAR), *batch.named(usual))
        self._is_logged = self._is_pooled & (lowest > 0)

    def padded(self, unconstrained: Floats, rng: np.random.Generator) -> Floats:
        return np.concatenate([unconstrained, rng.standard_normal((*unconstrained.shape[:-1], self.padding))], axis=-1)

    def values(self, points: Floats) -> Floats:
        found = points.copy()
        for batch in self._batches:
            found[..., batch.columns] = batch.prior.values(points[..., batch.columns], *batch.named(found))
        return found

    @np.errstate(all="ignore")
    def coordinates(self, points: Floats) -> Floats:
        """Return for each value a function of it alone, in which a log-likelihood is likely to be nearly quadratic."""
        values = self.values(points)
        return np.where(self._is_logged, np.log(values), np.where(self._is_pooled, values, points))

    @np.errstate(all="ignore")
    def conditionals(self, surrogates: Surrogates, point: Floats) -> Conditionals:
        """Return those given a point's global values. They owe nothing to its local ones."""
        count, size = self.locals.shape
        means: Floats = np.zeros((count, size))
        own, across = np.split(surrogates.curvatures, [size], axis=2)
        for _ in range(
            self._linearisations
        ):  # Near the mean, each coordinate is about linear in its unconstrained value.
            probes = np.array([point, point])
            probes[:, self.locals] = means + np.array([-0.5, 0.5])[:, None, None]
            coordinates = self.coordinates(probes)
            low, high = coordinates[:, self.locals]
            gains = high - low
            offsets = (low + high) / 2 - gains * means - surrogates.anchors[:, :size]
            shifts = coordinates[0, self.shared] - surrogates.anchors[:, size:]
            slopes = surrogates.slopes - np.einsum("kij,kj->ki", own, offsets) - np.einsum("kij,kj->ki", across, shifts)
            pulls = gains * slopes
            precisions = gains[:, :, None] * own * gains[:, None, :]
            is_sound = np.isfinite(pulls).all(axis=1) & (abs(precisions).max(axis=(1, 2)) < 1e12)
            precisions = np.eye(size) + np.where(is_sound[:, None, None], precisions, 0)
            solved = np.linalg.solve(precisions, np.where(is_sound[:, None], pulls, 0)[..., None])
            means = solved[..., 0].clip(-_FAR, _FAR).astype(float)
        return Conditionals(means, np.linalg.cholesky(precisions))

    @np.errstate(all="ignore")
    def with_values_held(self, point: Floats, candidates: Floats) -> tuple[Floats, Floats]:
        """Return a point for each row of hyperparameters, at which the model has the values that it has at this one.

        Return their log prior densities too, over the unconstrained hyperparameters and the model's values themselves.
        """
        points = np.tile(point, (len(candidates), 1))
        points[:, self.hyperparameters] = candidates
        values = np.tile(self.values(point), (len(candidates), 1))
        densities = np.zeros(len(candidates))
        for batch in self._batches:
            prior, columns, named = batch.prior, batch.columns, batch.named(values)
            if columns[0] in self.hyperparameters:
                values[:, columns] = prior.values(points[:, columns], *named)
            elif named:
                points[:, columns] = found = prior.unconstrain(values[:, columns], *named)
                slopes = prior.values(found + _NUDGE, *named) - prior.values(found - _NUDGE, *named)
                densities -= np.log(slopes).sum(axis=1)
        densities -= (points**2).sum(axis=1) / 2
        is_sound = np.isfinite(densities) & (abs(points).max(axis=1) < LARGEST_UNCONSTRAINED - 1)
        return points, np.where(is_sound, densities, -np.inf)


def _batches_of(uncertain: UncertainValues, is_hyperparameter: Flags) -> list[_PriorBatch]:
    """Each comes after those that hold its parents."""
    depths: dict[int, int] = {}
    batches: dict[tuple[int, int, bool], list[int]] = {}
    for column in uncertain.order:
        depths[column] = 1 + max((depths[parent] for parent in uncertain.parents[column]), default=0)
        key = depths[column], id(uncertain.priors[column]), bool(is_hyperparameter[column])
        batches.setdefault(key, []).append(column)
    return [
        _PriorBatch(uncertain.priors[own[0]], np.array(own), np.array([uncertain.parents[each] for each in own]).T)
        for _, own in sorted(batches.items(), key=lambda item: item[0][0])
    ]


def flat_surrogates(hierarchy: Hierarchy) -> Surrogates:
    count, size = hierarchy.locals.shape
    width = size + len(hierarchy.shared)
    return Surrogates(np.zeros((count, width)), np.zeros((count, size)), np.zeros((count, size, width)))


def refitted(old: Surrogates, hierarchy: Hierarchy, visited: Floats, logs: Floats) -> Surrogates:
    """Fit each to its column of the `logs` at some visited values, by least squares; unless those are too few."""
    new = Surrogates(*(own.copy() for own in old))
    coordinates = hierarchy.coordinates(np.pad(visited, ((0, 0), (0, hierarchy.padding))))
    size = hierarchy.locals.shape[1]
    for community, (own, found) in enumerate(zip(hierarchy.locals, logs.T, strict=True)):
        points = coordinates[:, np.append(own, hierarchy.shared)]
        is_near = np.isfinite(points).all(axis=1) & (found > found.max() - _FURTHEST_BELOW - points.shape[1])
        rows = np.flatnonzero(is_near)[np.unique(found[is_near], return_index=True)[1]]
        if len(rows) >= _POINTS_FOR_A_TERM * (points.shape[1] + 1) * (points.shape[1] + 2) / 2:
            anchor, slopes, curvatures = _quadratic(points[rows], found[rows])
            values, directions = np.linalg.eigh(curvatures[:size, :size])
            curvatures[:size, :size] = directions * np.maximum(values, 0) @ directions.T
            new.anchors[community], new.slopes[community] = anchor, slopes[:size]
            new.curvatures[community] = curvatures[:size]
    return new


def _quadratic(points: Floats, heights: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the points' mean, and there the gradient and the negative Hessian."""
    anchor = points.mean(axis=0)
    scales = np.where(np.ptp(points, axis=0) > 0, points.std(axis=0), 1.0)
    plain = (points - anchor) / scales
    size = len(anchor)
    rows, columns = np.triu_indices(size)
    terms = np.column_stack([np.ones(len(plain)), plain, plain[:, rows] * plain[:, columns]])
    products = np.einsum("ni,nj->ij", terms, terms)  # BLAS would start threads of its own.
    ridge = _RIDGE * len(plain) * np.eye(len(products))
    weights = np.linalg.solve(products + ridge, np.einsum("ni,n->i", terms, heights - heights.mean()))
    upper = np.zeros((size, size))
    upper[rows, columns] = weights[1 + size :]
    return anchor, weights[1 : 1 + size] / scales, -(upper + upper.T) / np.outer(scales, scales)

"""What a filter believes of the community at a stop, and what the observations there make of that."""

from collections.abc import Iterable
from typing import NamedTuple, Protocol

import numpy as np

from peerflow.inference.likelihoods.evidence import Reading
from peerflow.inference.likelihoods.gauges import Gauge
from peerflow.inference.likelihoods.stops import Stop
from peerflow.jit.compiler import kernel
from peerflow.model.arrays import Floats
from peerflow.model.setup import Setup
from peerflow.runtime.batch import Microstates
from peerflow.simulation.setting import Setting


class Weighted(NamedTuple):
    """A belief in each of some points."""

    points: Floats
    weights: Floats
    values: Floats
    """Of the parameters that events set: a row for each point, or one for all."""
    microstates: Microstates | None = None

    def sample(self, count: int, rng: np.random.Generator) -> "Weighted":
        reached = np.cumsum(self.weights)
        chosen = np.searchsorted(reached, rng.random(count) * reached[-1], side="right")
        values = self.values[np.minimum(chosen, len(self.values) - 1)]
        microstates = self.microstates and self.microstates.take(chosen)
        return Weighted(self.points[chosen], np.ones(count), values, microstates)


class Gaussian(NamedTuple):
    mean: Floats
    covariance: Floats
    values: Floats

    def sample(self, count: int, rng: np.random.Generator) -> Weighted:
        variances, directions = np.linalg.eigh(self.covariance)
        shifts = rng.standard_normal((count, len(variances))) * np.sqrt(np.maximum(variances, 0)) @ directions.T
        return Weighted(np.maximum(self.mean + shifts, 0), np.ones(count), np.repeat(self.values, count, axis=0))


class Update(NamedTuple):
    log_likelihood: float
    """Of these observations, given the earlier ones."""
    expected: Floats
    variances: Floats
    """Both are of each observation, given the earlier ones."""
    filtered: Floats
    """The mean of each of the model's own slots, given these too."""
    missed: Reading | None = None
    """One that cannot happen."""
    effective: float = np.nan
    """For particles, how many of equal weight they are worth."""


class Turn(NamedTuple):
    """A filter's work at one stop. Its arrays may be used again for the next."""

    log_likelihood: float
    ahead: Weighted | Gaussian | None
    """The belief before these observations, if the filter has all of it."""
    known: Weighted | Gaussian
    """The belief after them."""
    update: Update | None = None
    """Left out by a filter that is made for speed."""


class Filter(Protocol):
    """Each thread needs its own."""

    def turns(self, setting: Setting, number: int) -> Iterable[Turn]:
        """Return one for each stop, up to the first whose likelihood is 0. A swarm has a `number`."""


def weighed(stop: Stop, gauges: list[Gauge], parameters: Floats, ahead: Weighted) -> Turn:
    """Apply Bayes' rule to points whose weights are their chances."""
    expected = np.empty(len(gauges))
    variances = np.empty(len(gauges))
    chances = ahead.weights
    weights = chances.copy()
    log_likelihood = 0.0
    missed = None
    for index, gauge in enumerate(gauges):
        reading = gauge.due.reading
        *arguments, densities = gauge.read(parameters, ahead.points, ahead.values)
        means, spreads = reading.measurement.law.moments(*arguments)
        expected[index], variances[index] = _mixed(chances, means, spreads)
        gain = reweigh(weights, densities)
        if gain == -np.inf:
            missed = missed or reading
        log_likelihood += gain
    if missed:
        return Turn(
            -np.inf, ahead, ahead, Update(-np.inf, expected, variances, np.full(stop.slots.shape[1], np.nan), missed)
        )
    filtered = np.einsum("i,ij->j", weights, ahead.points) @ stop.slots  # BLAS would start threads of its own.
    update = Update(log_likelihood, expected, variances, filtered, effective=1 / np.einsum("i,i", weights, weights))
    return Turn(log_likelihood, ahead, ahead._replace(weights=weights), update)


@kernel
def _mixed(chances: Floats, means: Floats, variances: Floats) -> tuple[float, float]:
    """Return the mean and the variance of a mixture."""
    mean = variance = 0.0
    for index, chance in enumerate(chances):
        mean += chance * means[index]
    for index, chance in enumerate(chances):
        variance += chance * (variances[index] + (means[index] - mean) ** 2)
    return mean, variance


@kernel
def reweigh(weights: Floats, densities: Floats) -> float:
    """Multiply by the densities, which are logarithms, and scale to a sum of 1. Return the logarithm of the old sum.

    If that is 0, the weights stay as they are.
    """
    highest = -np.inf
    for index, weight in enumerate(weights):
        highest = max(highest, densities[index] if weight > 0 else -np.inf)
    if highest == -np.inf:
        return highest
    total = 0.0
    for index in range(len(weights)):
        weights[index] *= np.exp(min(densities[index] - highest, 0.0))
        total += weights[index]
    for index in range(len(weights)):
        weights[index] /= total
    return highest + np.log(total)


def values_set_in(setup: Setup) -> Floats:
    """Return the one row of values of the parameters that events set."""
    return setup.parameters[setup.table.events.parameters].reshape(1, -1)

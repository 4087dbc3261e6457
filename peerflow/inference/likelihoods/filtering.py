"""The interface of the filters: the distribution of the state before and after each time's observations."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import NamedTuple, Protocol

import numpy as np

from peerflow.inference.likelihoods.observation_models import ObservationModel, ObservationTime
from peerflow.inference.likelihoods.observed_data import Observation
from peerflow.jit.compiler import inlined, kernel
from peerflow.model.arrays import Floats, Ints
from peerflow.model.setup import Setup
from peerflow.runtime.batch import Microstates
from peerflow.simulation.setting import Setting

GAVE_UP = -1


class WeightedStates(NamedTuple):
    """A discrete distribution: particles, or the states of the master equation."""

    states: Floats
    weights: Floats
    values: Floats
    """Of the parameters that events set: a row for each state, or one for all."""
    microstates: Microstates | None = None

    def sample(self, count: int, rng: np.random.Generator) -> "WeightedStates":
        reached = np.cumsum(self.weights)
        chosen = np.searchsorted(reached, rng.random(count) * reached[-1], side="right")
        values = self.values[np.minimum(chosen, len(self.values) - 1)]
        microstates = self.microstates and self.microstates.take(chosen)
        return WeightedStates(self.states[chosen], np.ones(count), values, microstates)


class Gaussian(NamedTuple):
    mean: Floats
    covariance: Floats
    values: Floats

    def sample(self, count: int, rng: np.random.Generator) -> WeightedStates:
        variances, directions = np.linalg.eigh(self.covariance)
        shifts = rng.standard_normal((count, len(variances))) * np.sqrt(np.maximum(variances, 0)) @ directions.T
        return WeightedStates(np.maximum(self.mean + shifts, 0), np.ones(count), np.repeat(self.values, count, axis=0))


class StepSummary(NamedTuple):
    log_likelihood: float
    """Of these observations, given the earlier ones."""
    expected: Floats
    variances: Floats
    """Both are of each observation, given the earlier ones."""
    filtered_mean: Floats
    """The mean of each of the model's own slots, given these too."""
    missed: Observation | None = None
    """One that cannot happen."""
    effective: float = np.nan
    """For particles, their effective sample size."""
    pointwise: Floats | None = None
    """The log-likelihood of each observation, given the earlier ones and those before it here."""


class FilterStep(NamedTuple):
    """A filter's work at one observation time. Its arrays may be used again for the next."""

    log_likelihood: float
    predicted: WeightedStates | Gaussian | None
    """The distribution of the state before these observations, if the filter has all of it."""
    filtered: WeightedStates | Gaussian
    """The distribution after them."""
    summary: StepSummary | None = None
    """Left out by a filter that is made for speed."""
    parents: Ints | None = None
    """For each particle, the one of the step before from which it descends. Smoothing follows these back."""


class Filter(Protocol):
    """Each thread needs its own."""

    def steps(self, setting: Setting, seed: int) -> Iterable[FilterStep]:
        """Return one for each observation time, up to the first whose likelihood is 0. `seed` fixes any particles."""


class CompiledFilter(ABC):
    """A `Filter` that can find the likelihood alone, without coming back to Python at each observation time."""

    @abstractmethod
    def total(self, setting: Setting, seed: int) -> tuple[float, int]:
        """Return the log-likelihood of the steps before any whose likelihood is 0, and how many those are.

        That number is `GAVE_UP` where only its `steps` can tell, as when the model has a fault.
        """


def weighed(
    at: ObservationTime, observation_models: list[ObservationModel], parameters: Floats, predicted: WeightedStates
) -> FilterStep:
    """Apply Bayes' rule to states whose weights are their probabilities."""
    summary, weights = reweighed(observation_models, parameters, predicted)
    if summary.missed:
        summary = summary._replace(filtered_mean=np.full(at.slots.shape[1], np.nan))
        return FilterStep(-np.inf, predicted, predicted, summary)
    mean = np.zeros(predicted.states.shape[1])
    _add_weighted(weights, predicted.states, mean)
    summary = summary._replace(filtered_mean=mean @ at.slots)
    return FilterStep(summary.log_likelihood, predicted, predicted._replace(weights=weights), summary)


def reweighed(
    observation_models: list[ObservationModel], parameters: Floats, predicted: WeightedStates
) -> tuple[StepSummary, Floats]:
    """Return a summary that lacks its `filtered_mean`, and the states' weights given the observations."""
    expected = np.empty(len(observation_models))
    variances = np.empty(len(observation_models))
    pointwise = np.empty(len(observation_models))
    chances = predicted.weights
    weights = chances.copy()
    log_likelihood = 0.0
    missed = None
    for index, observation_model in enumerate(observation_models):
        observation = observation_model.operator.observation
        *arguments, densities = observation_model.read(parameters, predicted.states, predicted.values)
        means, spreads = observation.formula.distribution.moments(*arguments)
        expected[index], variances[index] = _mixed(chances, means, spreads)
        gain = pointwise[index] = reweigh(weights, densities)
        if gain == -np.inf:
            missed = missed or observation
        log_likelihood += gain
    effective = np.nan if missed else 1 / np.einsum("i,i", weights, weights)  # BLAS would start threads of its own.
    return StepSummary(log_likelihood, expected, variances, np.zeros(0), missed, effective, pointwise), weights


@kernel
def _add_weighted(weights: Floats, states: Floats, total: Floats) -> None:
    for index, weight in enumerate(weights):
        for entry in range(len(total)):
            total[entry] += weight * states[index, entry]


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
    return reweigh_in_kernel(weights, densities)


@inlined
def reweigh_in_kernel(weights: Floats, densities: Floats) -> float:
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


@kernel
def systematic_resample(weights: Floats, offset: float, chosen: Ints) -> None:
    """Each particle is kept its expected number of times, rounded up or down. `offset` is uniform from 0 to 1."""
    resample_in_kernel(weights, offset, chosen)


@inlined
def resample_in_kernel(weights: Floats, offset: float, chosen: Ints) -> None:
    total = 0.0
    for weight in weights:
        total += weight
    reached = 0.0
    chosen[:] = 0
    for weight in weights:  # Each place's particle is the number of those that end before it.
        reached += weight
        end = np.int64(np.ceil(reached / total * len(chosen) - offset))
        if end < len(chosen) and reached < total:
            chosen[end] += 1
    for place in range(1, len(chosen)):
        chosen[place] += chosen[place - 1]


def values_set_in(setup: Setup) -> Floats:
    """Return the one row of values of the parameters that events set."""
    return setup.parameters[setup.table.events.parameters].reshape(1, -1)

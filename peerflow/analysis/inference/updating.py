"""What the observations at one stop make of a belief about the community."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from peerflow.analysis.inference.evidence import Reading
from peerflow.analysis.inference.stops import Stop
from peerflow.model.arrays import Floats, Ints
from peerflow.model.errors import ModelError
from peerflow.model.sentinels import NOT_FOUND
from peerflow.model.setup import Setup


class Update(NamedTuple):
    log_likelihood: float
    """Of these observations, given the earlier ones."""
    expected: Floats
    variances: Floats
    """Both are of each observation, given the earlier ones."""
    filtered: Floats
    """The mean of each of the model's own slots, given these too."""
    missed: Reading | None = None
    """One that cannot happen. A filter ends there."""
    effective: float = np.nan
    """For particles, how many of equal weight they are worth."""


def weighed(
    stop: Stop, setup: Setup, parameters: Sequence[Floats], points: Floats, chances: Floats, are_whole: bool = True
) -> tuple[Update, Floats]:
    """Apply Bayes' rule to some points. Return their new chances too."""
    expected = np.empty(len(stop.due))
    variances = np.empty(len(stop.due))
    weights = chances
    log_likelihood = 0.0
    missed = None
    for index, due in enumerate(stop.due):
        law = due.reading.measurement.law
        arguments, kinds = _distinct(due.arguments(setup, parameters, points))
        due.checked(arguments, are_whole)
        with np.errstate(all="ignore"):
            densities = law.log_density(due.reading.value, *arguments)
        if not (densities < np.inf).all():
            raise ModelError(f"observe, for {due.reading.label}: this has no density where the sd is 0. Add a little.")
        means, spreads = law.moments(*arguments)
        shares = np.bincount(kinds, chances)
        expected[index] = shares @ means
        variances[index] = shares @ (spreads + (means - expected[index]) ** 2)
        before = shares if weights is chances else np.bincount(kinds, weights)
        highest = densities[before > 0].max()
        if highest == -np.inf:
            missed = missed or due.reading
            continue
        factors = np.exp(np.minimum(densities - highest, 0))
        log_likelihood += highest + np.log(before @ factors)
        weights = weights * (factors / (before @ factors))[kinds]
    if missed:
        return Update(-np.inf, expected, variances, np.full(stop.slots.shape[1], np.nan), missed), chances
    filtered = weights @ points @ stop.slots
    return Update(log_likelihood, expected, variances, filtered, effective=1 / float(weights @ weights)), weights


def _distinct(arguments: Floats) -> tuple[Floats, Ints]:
    """Return fewer columns of arguments, and each point's. As a rule the first, a count, tells them apart."""
    first = arguments[0]
    lowest = first.min()
    if first.max() - lowest < len(first):
        steps = (first - lowest).astype(np.int64)
        example = np.full(steps.max() + 1, NOT_FOUND)
        example[steps] = np.arange(len(steps))
        is_used = example != NOT_FOUND
        distinct = arguments[:, example[is_used]]
        kinds = (np.cumsum(is_used) - 1)[steps]
        if all((few[kinds] == every).all() for few, every in zip(distinct, arguments, strict=True)):
            return distinct, kinds
    return arguments, np.arange(len(first))


def with_set_values(setup: Setup, values: Floats) -> list[Floats]:
    """Return each parameter, given what events have set in each point."""
    parameters = list(setup.parameters)
    groups = setup.table.groups
    for index, row in enumerate(setup.table.events.parameters):
        parameters[row] = values[:, index * groups : (index + 1) * groups]
    return parameters

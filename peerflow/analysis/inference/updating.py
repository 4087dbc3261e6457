"""What the observations at one stop make of a belief about the community."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from peerflow.analysis.inference.evidence import Reading
from peerflow.analysis.inference.stops import Stop
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError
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
    logs = np.log(chances)
    missed = None
    for index, due in enumerate(stop.due):
        law = due.reading.measurement.law
        arguments = due.checked(due.arguments(setup, parameters, points), are_whole)
        with np.errstate(all="ignore"):
            densities = law.log_density(due.reading.value, *arguments)
        if not (densities < np.inf).all():
            raise ModelError(f"observe, for {due.reading.label}: this has no density where the sd is 0. Add a little.")
        means, spreads = law.moments(*arguments)
        expected[index] = chances @ means
        variances[index] = chances @ (spreads + (means - expected[index]) ** 2)
        logs = logs + densities
        if missed is None and logs.max() == -np.inf:
            missed = due.reading
    if missed:
        return Update(-np.inf, expected, variances, np.full(stop.slots.shape[1], np.nan), missed), chances
    weights = np.exp(logs - logs.max())
    total = weights.sum()
    weights /= total
    filtered = weights @ points @ stop.slots
    return Update(logs.max() + np.log(total), expected, variances, filtered, effective=1 / (weights @ weights)), weights


def with_set_values(setup: Setup, values: Floats) -> list[Floats]:
    """Return each parameter, given what events have set in each point."""
    parameters = list(setup.parameters)
    groups = setup.table.groups
    for index, row in enumerate(setup.table.events.parameters):
        parameters[row] = values[:, index * groups : (index + 1) * groups]
    return parameters

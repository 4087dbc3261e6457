"""Observations of finished runs, worked out with arrays."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from peerflow.model.arrays import Floats
from peerflow.model.setup import Setup
from peerflow.results.datasets import parameters_in
from peerflow.runtime.output import Output
from peerflow.simulation.observing.formulas import ObservationFormula


class ReadingTimes(NamedTuple):
    """Those at which runs must be recorded, for an observation to be made of them."""

    compartments: float
    since: float
    until: float
    """Its flows are counted between these two."""
    parameters: float


def arguments_in_runs(
    formula: ObservationFormula,
    times: ReadingTimes,
    columns: Iterable[float],
    setup: Setup,
    output: Output,
    sets: Floats,
) -> Floats:
    """Return a row for each argument of the distribution, and a column for each run.

    `sets` has each run's parameters, or one set for all. `columns` are the numbers that the formula reads from a table.
    """
    at, since, until, held = np.searchsorted(output.times, times)
    counted = np.zeros((len(output.states), 0))
    if len(formula.counts):
        rows = np.flatnonzero(formula.counts.any(axis=0))
        flows = np.maximum(output.flows[:, until, rows] - output.flows[:, since, rows], 0.0)
        counted = np.einsum("ij,kj->ik", flows, formula.counts[:, rows])  # BLAS would start threads of its own.
    parameters = [own[:, 0] for own in parameters_in(setup.table, sets, output.values[:, held, None])]
    states = np.maximum(output.states[:, at], 0.0)
    return formula.arguments(setup, [*parameters, *columns], states, counted, times.parameters)

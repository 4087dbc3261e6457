"""What a fit searches: the free values as a unit cube, and the model's prediction at each point of it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from peerflow.formats.series.observations import ObservationTable
from peerflow.model.arrays import Floats, Ints
from peerflow.model.errors import ModelError
from peerflow.model.parameters.free_values import FreeValue, models_at
from peerflow.model.setup import Setup
from peerflow.model.strata.stratum import Stratum
from peerflow.model.structure.quantities import Quantity
from peerflow.ode.trials import Trials
from peerflow.results.datasets import parameters_in


class SearchBox:
    """The box of the free values. A range that keeps one sign is measured on a log scale."""

    def __init__(self, setup: Setup, free_values: Sequence[FreeValue]) -> None:
        self.setup = setup
        self.free_values = free_values
        self.ends = np.array([[free_value.low, free_value.high] for free_value in free_values]).T
        self._logged = np.sign(self.ends).prod(axis=0) > 0
        self._first, self._last = self._stretched(self.ends)

    def values(self, points: Floats) -> Floats:
        stretched = self._first + points * (self._last - self._first)
        values = np.where(self._logged, np.sign(self.ends[0]) * np.exp(stretched * self._logged), stretched)
        return np.where(points <= 0, self.ends[0], np.where(points >= 1, self.ends[1], values))

    def points(self, values: Floats) -> Floats:
        return (self._stretched(values) - self._first) / (self._last - self._first)

    def slopes(self, points: Floats) -> Floats:
        """Return the derivative of each value by its own coordinate."""
        return (self._last - self._first) * np.where(self._logged, self.values(points), 1)

    def steps(self, point: Floats, share: float) -> Floats:
        """Return the moves in the cube that change each value by about this share of itself."""
        width = abs(self._last - self._first)
        return np.minimum(
            share * np.where(self._logged, 1, np.maximum(abs(self.values(point)), 1e-4 * width)) / width, 0.1
        )

    def models(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the parameters and the start at each point."""
        return models_at(self.setup, self.free_values, self.values(points))

    def _stretched(self, values: Floats) -> Floats:
        return np.where(self._logged, np.log(np.maximum(abs(values), 1e-300)), values)


class Predictor:
    """The model's value for each observation. Each thread needs its own."""

    def __init__(
        self, box: SearchBox, data: ObservationTable, quantities: Mapping[tuple[str, Stratum], Quantity]
    ) -> None:
        self.box = box
        self._size = len(data.times)
        ends = np.where(np.isnan(data.ends), data.times, data.ends)
        self._times, places = np.unique([data.times, ends], return_inverse=True)
        places = places.reshape(2, -1)
        self._series: list[tuple[Quantity, Ints, Ints, Ints]] = [
            (quantities[track], np.array(rows), places[0, rows], places[1, rows]) for track, rows in data.tracks.items()
        ]
        counts = any(len(quantity.counts) for quantity in quantities.values())
        self._trials = Trials(box.setup, self._times, counts)

    def __call__(self, points: Floats) -> Floats:
        """Return an array of shape (points, observations), with rows of NaN where the model cannot be run."""
        return self.of_models(*self.box.models(points))

    def of_models(self, sets: Floats, starts: Floats) -> Floats:
        output = self._trials.solve(sets, np.maximum(starts, 0))
        setup = self.box.setup
        in_people = replace(setup, scale=1.0)
        states = output.states
        flows = output.flows
        predicted = np.empty((len(sets), self._size))
        for quantity, rows, first, last in self._series:
            flowed = flows[:, last] - flows[:, first]
            parameters = parameters_in(setup.table, sets, output.values[:, first])
            predicted[:, rows] = quantity.evaluate(in_people, parameters, states[:, first], flowed, self._times[first])
        overdrawn = (starts < 0).any(axis=(1, 2))
        predicted[overdrawn | ~np.isfinite(predicted).all(axis=1) | np.isnan(states[:, -1, 0])] = np.nan
        return predicted

    def why_not(self, point: Floats) -> ModelError:
        """Return the reason that a point has no prediction."""
        if (self.box.models(point[None])[1] < 0).any():
            return ModelError("the free starting values add up to more people than the model has.")
        self._trials.fault = None
        self(point[None])
        return self._trials.fault or ModelError("an observed expression is not a finite number.")

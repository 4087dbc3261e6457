"""The loss, and its least value: SciPy's bounded least squares, from many starts at once."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from peerflow.inference.fits.prediction import Predictor
from peerflow.model.arrays import Flags, Floats, Ints
from peerflow.model.errors import ModelError
from peerflow.runtime.threads import Answer, Task
from peerflow.simulation.cluster import share_with_progress

_STEP = 1e-6
_TRIES = 200
_POLISHED = 4


class Loss(NamedTuple):
    """Weighted squares; or if `relative`, the sum over series of norm(error) / norm(data)."""

    observed: Floats
    scales: Floats
    """The roots of the weights. If `relative`, they have been divided by the norm of the series."""
    series: Ints
    relative: bool

    @property
    def negligible(self) -> float:
        """The loss that the solver's own error could explain."""
        return self(self.observed * (1 + 1e-7))

    def errors(self, predicted: Floats) -> Floats:
        return self.scales * (predicted - self.observed)

    def residuals(self, predicted: Floats) -> Floats:
        """Return numbers whose squares add up to the loss."""
        errors = self.errors(predicted)
        return errors / np.sqrt(self.norms(errors)) if self.relative else errors

    def __call__(self, predicted: Floats) -> float:
        value = float(np.sum(self.residuals(predicted) ** 2))
        return value if np.isfinite(value) else np.inf

    def jacobian(self, predicted: Floats, slopes: Floats) -> Floats:
        """Return a matrix that gives the loss's gradient and curvature, from the predictions' `slopes`."""
        slopes = self.scales[:, None] * slopes
        if not self.relative:
            return slopes
        # The residuals' own slopes would double a norm's curvature across the direction of its errors.
        errors = self.errors(predicted)
        norms = self.norms(errors)[:, None]
        directions = (self.series[:, None] == np.arange(self.series.max() + 1)) * errors[:, None] / norms
        return (slopes - (1 - 0.5**0.5) * directions @ (directions.T @ slopes)) / np.sqrt(2 * norms)

    def norms(self, errors: Floats) -> Floats:
        """Return for each error the norm of its series."""
        return np.sqrt(np.bincount(self.series, errors**2))[self.series] + 1e-150


class Optimum(NamedTuple):
    loss: float
    point: Floats


class LeastSquares(NamedTuple):
    new_predictor: Callable[[], Predictor]
    loss: Loss
    threads: int
    client: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        return LeastSquares, (self.new_predictor, self.loss, 1)  # A worker has no use for the client.

    def for_all(self, label: str, work: Callable[[Task], Answer], tasks: Sequence[Task]) -> list[Answer]:
        """Share tasks among a cluster, or threads. The ODE is solved outside the interpreter's lock."""
        return share_with_progress(label, work, tasks, self.threads, self.client)

    def descend(self, start: Floats, tolerance: float, moving: Flags | None = None, steps: int = 300) -> Optimum:
        """Return the nearest minimum. Only the values that are `moving` are changed."""
        from scipy.optimize import least_squares

        predict = self.new_predictor()
        loss = self.loss
        moving = np.ones(len(start), bool) if moving is None else moving
        size = np.sqrt(loss(0 * loss.observed)) or 1.0  # Tolerances then do not depend on the data's units.

        def placed(values: Floats) -> Floats:
            point = start.copy()
            point[moving] = values
            return point

        def residuals(values: Floats) -> Floats:
            return loss.residuals(predict(placed(values)[None])[0]) / size

        def jacobian(values: Floats) -> Floats:
            return loss.jacobian(*slopes_at(predict, placed(values), moving)) / size

        inside = np.clip(start[moving], 1e-9, 1 - 1e-9)
        with np.errstate(all="ignore"):
            first = Optimum(loss(predict(start[None])[0]), start)
            if not moving.any() or not np.isfinite(np.sum(residuals(inside) ** 2)):
                return first
            result = least_squares(
                residuals, inside, jacobian, (0, 1), ftol=tolerance, xtol=1e-12, gtol=1e-15, max_nfev=steps
            )
        return min(first, Optimum(2 * result.cost * size**2, placed(result.x)), key=lambda optimum: optimum.loss)

    def polish(self, start: Floats) -> Optimum:
        return self.descend(start, 1e-11, steps=2000)

    def from_many(self, starts: int, seed: int) -> list[Optimum]:
        """Return where each random start ends. The best few are taken further than the rest."""
        found = self.for_all("starts", lambda number: self.descend(self._start(seed, number), 1e-6), range(starts))
        best = np.argsort([optimum.loss for optimum in found], kind="stable")[:_POLISHED]
        for number, polished in zip(
            best, self.for_all("best starts", self.polish, [found[n].point for n in best]), strict=True
        ):
            found[number] = polished
        return found

    def _start(self, seed: int, number: int) -> Floats:
        predict = self.new_predictor()
        random = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0, number)))
        for _ in range(_TRIES):
            point = random.random(len(predict.box.free_values))
            if number % 2:  # A range from 0 says nothing of a value's size, so half the starts spread over its decades.
                point = np.where(predict.box.ends[0] == 0, 1e-4**point, point)
            if np.isfinite(predict(point[None])).all():
                return point
        raise ModelError(
            f"the model cannot be run at any of {_TRIES} random points within the bounds. Narrow them. "
            f"At the last, {predict.why_not(point)}"
        )


def slopes_at(predict: Predictor, point: Floats, moving: Flags) -> tuple[Floats, Floats]:
    """Return the prediction, and its slopes of shape (observations, moving), by differences in one batch."""
    steps = predict.box.steps(point, _STEP)
    steps = np.where(point + steps > 1, -steps, steps)
    here, *moved = predict(np.vstack([point, point + np.diag(steps)[moving]]))
    slopes = (np.array(moved) - here) / steps[moving, None]
    if (failed := np.isnan(slopes).any(axis=1)).any():  # At the edge of where the model runs, look the other way.
        behind = predict(point - np.diag(steps)[moving][failed])
        slopes[failed] = np.nan_to_num((here - behind) / steps[moving][failed, None])
    return here, slopes.T

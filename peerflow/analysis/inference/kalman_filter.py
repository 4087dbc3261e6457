"""A Kalman filter on the linear noise, which is restarted at each stop (Fearnhead, Giagos and Sherlock 2014).

Each observation is taken to be normal, with its own distribution's mean and variance.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from peerflow.analysis.inference.stops import Due, Stop
from peerflow.analysis.inference.updating import Update
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError
from peerflow.model.setup import Setup
from peerflow.model.stages import staging_of
from peerflow.ode.vector_field import VectorField
from peerflow.runtime.spells import Spell, parts_of_spells, spell_at, spells_of

_MOST_IMPLICIT = 30
"""In entries of a point. An implicit solver's matrix grows as their fourth power."""
_NUDGE = 1e-5
_CERTAIN = 1e-9
"""A variance below this share of the people is rounding error."""


def filter_linear_noise(setup: Setup, stops: list[Stop]) -> Iterator[Update]:
    """The mean and the covariance are in people."""
    staged = staging_of(setup.model).setup(setup)
    spells = spells_of(staged, stops[-1].time)
    mean = staged.start.ravel().astype(float)
    covariance = np.zeros((len(mean), len(mean)))
    time = 0.0
    for stop in stops:
        for spell, first, last in parts_of_spells(spells, time, stop.time):
            mean, covariance = _predicted(spell, stop.changes, mean, covariance, first, last)
        parameters = list(spell_at(spells, stop.time).setup.parameters)
        update, mean, covariance = _updated(stop, setup, parameters, mean, covariance)
        yield update
        if update.missed:
            return
        mean = mean @ stop.onward
        covariance = stop.onward.T @ covariance @ stop.onward
        time = stop.time


def _predicted(
    spell: Spell, changes: Floats, mean: Floats, covariance: Floats, first: float, last: float
) -> tuple[Floats, Floats]:
    from scipy.integrate import solve_ivp

    field = VectorField(spell.setup, follows_time=True)
    scale = spell.setup.scale
    width = len(mean)

    def slope(time: float, vector: Floats) -> Floats:
        field.set_time(spell.clamped(time))
        return np.append(*field.noise_slopes(time, vector[:width], vector[width:].reshape(width, width), changes))

    start = np.append(mean, covariance) / scale
    method = "LSODA" if width <= _MOST_IMPLICIT else "RK45"
    solution = solve_ivp(slope, (first, last), start, method, t_eval=[last], rtol=1e-9, atol=1e-9 / scale)
    if not (solution.success and np.isfinite(solution.y).all()):
        raise ModelError(f'the linear noise cannot be followed from time {first:g} to {last:g}. Use "ssa" or "tau".')
    ended = solution.y[:, -1] * scale
    return np.maximum(ended[:width], 0), ended[width:].reshape(width, width)


def _updated(
    stop: Stop, setup: Setup, parameters: Sequence[Floats], predicted: Floats, covariance: Floats
) -> tuple[Update, Floats, Floats]:
    """Take in the observations one by one. Return the new mean and covariance too."""
    lines = [_linearised(due, setup, parameters, predicted) for due in stop.due]
    expected = np.array([middle for middle, _, _ in lines])
    variances = np.array([noise + gradient @ covariance @ gradient for _, noise, gradient in lines])
    least = _CERTAIN * max(predicted.sum(), 1)
    mean = predicted
    log_likelihood = 0.0
    for due, (middle, noise, gradient) in zip(stop.due, lines, strict=True):
        surprise = float(due.reading.value - middle - gradient @ (mean - predicted))
        shared = covariance @ gradient
        variance = float(noise + gradient @ shared)
        if variance > least or noise > 0:
            log_likelihood -= (surprise**2 / variance + np.log(2 * np.pi * variance)) / 2
            mean = mean + shared * surprise / variance
            covariance = covariance - np.outer(shared, shared) / variance
        elif surprise**2 > least:
            unknown = np.full(stop.slots.shape[1], np.nan)
            return Update(-np.inf, expected, variances, unknown, due.reading), mean, covariance
    mean = np.maximum(mean, 0)
    return Update(log_likelihood, expected, variances, mean @ stop.slots), mean, covariance


def _linearised(due: Due, setup: Setup, parameters: Sequence[Floats], point: Floats) -> tuple[float, float, Floats]:
    """Return an observation's mean and variance at a point, and the gradient of that mean."""
    nudges = _NUDGE * (1 + point)
    lower = np.maximum(point - np.diag(nudges), 0)
    upper = point + np.diag(nudges)
    arguments = due.arguments(setup, parameters, np.vstack([point, lower, upper]))
    due.checked(arguments[:, :1], are_whole=False)
    means, variances = due.reading.measurement.law.moments(*arguments)
    below, above = means[1:].reshape(2, -1)
    return float(means[0]), float(variances[0]), (above - below) / (upper - lower).diagonal()

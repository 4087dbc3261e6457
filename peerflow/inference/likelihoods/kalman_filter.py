"""A Kalman filter on the linear noise, which is restarted at each stop (Fearnhead, Giagos and Sherlock 2014).

Each observation is taken to be normal, with its own distribution's mean and variance.
"""

import math
from collections.abc import Iterator
from functools import cache

import numpy as np

from peerflow.inference.likelihoods.evidence import Reading
from peerflow.inference.likelihoods.gauges import Gauge, gauges_for
from peerflow.inference.likelihoods.stops import Stop
from peerflow.inference.likelihoods.updating import Gaussian, Turn, Update, values_set_in
from peerflow.jit.codegen import FIRST_PARAMETER
from peerflow.jit.references import by_reference
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError
from peerflow.ode.moments import RTOL, Moments, carry_moments, new_moments
from peerflow.ode.vector_field import VectorField
from peerflow.runtime.spells import Spell, parts_of_spells, spell_at, spells_of
from peerflow.simulation.setting import Setting

_MOST_IMPLICIT = 30
"""In entries of a point. An implicit solver's matrix grows as their fourth power."""
_NUDGE = 1e-5
_CERTAIN = 1e-9
"""A variance below this share of the people is rounding error."""
_FURTHEST = 1e100
"""In standard deviations. An observation beyond that counts as impossible, since its density would overflow."""


class KalmanFilter:
    """The mean and the covariance are in people."""

    def __init__(self, setting: Setting, stops: list[Stop]) -> None:
        staged = setting.spelled_out().setup
        rates = VectorField(staged, follows_time=True).rates
        self._stops = stops
        self._gauges = gauges_for(setting.setup, stops, are_whole=False)
        self._parameters = rates.constants[FIRST_PARAMETER * staged.table.groups :]
        distinct = {stop.changes.tobytes(): stop.changes for stop in stops}
        moments = {key: by_reference(new_moments(rates, own, staged.table.slots)) for key, own in distinct.items()}
        self._moments = [moments[stop.changes.tobytes()] for stop in stops]

    def turns(self, setting: Setting, number: int) -> Iterator[Turn]:
        staged = setting.spelled_out().setup
        spells = spells_of(staged, self._stops[-1].time)
        mean = staged.start.ravel().astype(float)
        covariance = np.zeros((len(mean), len(mean)))
        time = 0.0
        for stop, gauges, moments in zip(self._stops, self._gauges, self._moments, strict=True):
            for spell, first, last in parts_of_spells(spells, time, stop.time):
                mean, covariance = self._predicted(spell, moments, mean, covariance, first, last)
            ahead = Gaussian(mean, covariance, values_set_in(spell_at(spells, stop.time).setup))
            update, known = _updated(stop, gauges, staged.parameters, ahead)
            yield Turn(update.log_likelihood, ahead, known, update)
            if update.missed:
                return
            mean = known.mean @ stop.onward
            covariance = stop.onward.T @ known.covariance @ stop.onward
            time = stop.time

    def skewnesses(self, setting: Setting, turns: list[Turn]) -> list[tuple[Reading, float]]:
        """Return that of each observation, given the earlier ones. The filter takes it to be 0."""
        parameters = setting.spelled_out().setup.parameters
        found = []
        for gauges, turn in zip(self._gauges, turns, strict=False):
            assert turn.update
            assert isinstance(turn.ahead, Gaussian)
            for gauge, variance in zip(gauges, turn.update.variances, strict=True):
                *arguments, _ = gauge.read(parameters, turn.ahead.mean[None], turn.ahead.values)
                reading = gauge.due.reading
                cumulant = reading.measurement.law.third_cumulant(*arguments)[0]
                found.append((reading, float(cumulant / variance / math.sqrt(variance)) if variance else 0.0))
        return found

    def _predicted(
        self, spell: Spell, moments: Moments, mean: Floats, covariance: Floats, first: float, last: float
    ) -> tuple[Floats, Floats]:
        scale = spell.setup.scale
        width = len(mean)
        start = np.concatenate([mean, covariance.ravel()]) / scale
        self._parameters[:] = spell.setup.parameters.ravel()
        vector = moments.vector
        vector[:] = start
        if not carry_moments(moments, first, last, spell.clamped(last), RTOL / scale):
            vector = _if_stiff(spell, moments.changes, start, first, last)
        ended = vector * scale
        return np.maximum(ended[:width], 0), ended[width:].reshape(width, width)


def _if_stiff(spell: Spell, changes: Floats, start: Floats, first: float, last: float) -> Floats:
    from scipy.integrate import solve_ivp

    field = VectorField(spell.setup, follows_time=True)
    width = len(changes)

    def slope(time: float, vector: Floats) -> Floats:
        field.set_time(spell.clamped(time))
        return np.append(*field.noise_slopes(time, vector[:width], vector[width:].reshape(width, width), changes))

    method = "LSODA" if width <= _MOST_IMPLICIT else "RK45"
    solution = solve_ivp(slope, (first, last), start, method, t_eval=[last], rtol=RTOL, atol=RTOL / spell.setup.scale)
    if not (solution.success and np.isfinite(solution.y).all()):
        raise ModelError(f'the linear noise cannot be followed from time {first:g} to {last:g}. Use "ssa" or "tau".')
    return solution.y[:, -1]


def _updated(stop: Stop, gauges: list[Gauge], parameters: Floats, ahead: Gaussian) -> tuple[Update, Gaussian]:
    """Take in the observations one by one."""
    mean, covariance, values = ahead
    expected = np.empty(len(gauges))
    variances = np.empty(len(gauges))
    least = _CERTAIN * max(mean.sum(), 1)
    log_likelihood = 0.0
    missed = None
    for index, gauge in enumerate(gauges):
        expected[index], noise, gradient = _linearised(gauge, parameters, ahead)
        variances[index] = noise + max(float(gradient @ ahead.covariance @ gradient), 0.0)
        surprise = float(gauge.due.reading.value - expected[index] - gradient @ (mean - ahead.mean))
        shared = covariance @ gradient
        spread = float(gradient @ shared)
        if not spread > 0:  # Where a count has died out, the solver's error can leave its variance below 0.
            spread = 0.0
            shared = np.zeros_like(shared)
        variance = noise + spread
        is_uncertain = variance > least or noise > 0
        if is_uncertain and abs(surprise) < _FURTHEST * math.sqrt(variance) < math.inf:
            deviation = surprise / math.sqrt(variance)
            log_likelihood -= (deviation**2 + math.log(2 * math.pi * variance)) / 2
            mean = mean + shared / variance * surprise
            covariance = covariance - shared[:, None] * (shared / variance)
        elif is_uncertain or abs(surprise) > math.sqrt(least):
            missed = missed or gauge.due.reading
    if missed:
        return Update(-np.inf, expected, variances, np.full(stop.slots.shape[1], np.nan), missed), ahead
    mean = np.maximum(mean, 0)
    return Update(log_likelihood, expected, variances, mean @ stop.slots), Gaussian(mean, covariance, values)


def _linearised(gauge: Gauge, parameters: Floats, ahead: Gaussian) -> tuple[float, float, Floats]:
    """Return an observation's mean and variance at the mean point, and the gradient of that mean."""
    point = ahead.mean
    width = len(point)
    points = np.maximum(point + _nudges(width) * (1 + point), 0)
    *arguments, _ = gauge.read(parameters, points, ahead.values, checked=1)
    means, variances = gauge.due.reading.measurement.law.moments(*arguments)
    runs = points[1 + width :].diagonal() - points[1 : 1 + width].diagonal()
    return float(means[0]), max(float(variances[0]), 0.0), (means[1 + width :] - means[1 : 1 + width]) / runs


@cache
def _nudges(width: int) -> Floats:
    """Return no move, then one down in each entry, and then one up."""
    return _NUDGE * np.vstack([np.zeros(width), -np.eye(width), np.eye(width)])

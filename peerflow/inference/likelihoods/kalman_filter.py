"""A Kalman filter on the linear noise, restarted at each observation time (Fearnhead, Giagos and Sherlock 2014).

Each observation is taken to be normal, with its own distribution's mean and variance.
"""

import math
from collections.abc import Iterator
from functools import cache

import numpy as np

from peerflow.inference.likelihoods.filtering import FilterStep, Gaussian, StepSummary, values_set_in
from peerflow.inference.likelihoods.linear_maps import dense
from peerflow.inference.likelihoods.observation_models import ObservationModel, ObservationTime, observation_models_for
from peerflow.inference.likelihoods.observed_data import Observation
from peerflow.jit.codegen import FIRST_PARAMETER
from peerflow.jit.references import by_reference
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError
from peerflow.ode.moments import RTOL, Moments, carry_moments, new_moments
from peerflow.ode.vector_field import VectorField
from peerflow.runtime.interventions import moments_after
from peerflow.runtime.spells import Intervention, Spell, parts_of_spells, spell_at, spells_of
from peerflow.simulation.setting import Setting

_MOST_IMPLICIT = 30
"""In entries of a state. An implicit solver's matrix grows as their fourth power."""
_MOST_STEPS = 20_000
_NUDGE = 1e-5
_CERTAIN = 1e-9
"""A variance below this share of the people is rounding error."""
_FURTHEST = 1e100
"""In standard deviations. An observation beyond that counts as impossible, since its density would overflow."""


class KalmanFilter:
    """The mean and the covariance are in people.

    Attributes:
        corners: The interventions, in its last run, that were far from linear over the spread of the state.
    """

    def __init__(self, setting: Setting, observation_times: list[ObservationTime]) -> None:
        staged = setting.spelled_out().setup
        rates = VectorField(staged, follows_time=True).rates
        self.corners: list[Intervention] = []
        self._observation_times = observation_times
        self._observation_models = observation_models_for(setting.setup, observation_times, are_whole=False)
        self._parameters = rates.constants[FIRST_PARAMETER * staged.table.groups :]
        changes = [dense(at.changes) for at in observation_times]
        distinct = {own.tobytes(): own for own in changes}
        moments = {key: by_reference(new_moments(rates, own, staged.table.slots)) for key, own in distinct.items()}
        self._moments = [moments[own.tobytes()] for own in changes]

    def steps(self, setting: Setting, seed: int) -> Iterator[FilterStep]:
        staged = setting.spelled_out().setup
        spells = spells_of(staged, self._observation_times[-1].time)
        mean = staged.start.ravel().astype(float)
        covariance = np.zeros((len(mean), len(mean)))
        time = -np.inf
        self.corners = []
        for at, observation_models, moments in zip(
            self._observation_times, self._observation_models, self._moments, strict=True
        ):
            for spell, first, last in parts_of_spells(spells, time, at.time):
                for intervention in spell.interventions:
                    mean, covariance, is_linear = moments_after(intervention, mean, covariance)
                    if not is_linear:
                        self.corners.append(intervention)
                if first < last:
                    mean, covariance = self._predicted(spell, moments, mean, covariance, first, last)
            predicted = Gaussian(mean, covariance, values_set_in(spell_at(spells, at.time).setup))
            summary, filtered = _updated(at, observation_models, staged.parameters, predicted)
            yield FilterStep(summary.log_likelihood, predicted, filtered, summary)
            if summary.missed:
                return
            mean = filtered.mean @ at.onward
            covariance = at.onward.T @ filtered.covariance @ at.onward
            time = at.time

    def skewnesses(self, setting: Setting, steps: list[FilterStep]) -> list[tuple[Observation, float]]:
        """Return that of each observation, given the earlier ones. The filter takes it to be 0."""
        parameters = setting.spelled_out().setup.parameters
        found = []
        for observation_models, step in zip(self._observation_models, steps, strict=False):
            assert step.summary
            assert isinstance(step.predicted, Gaussian)
            for observation_model, variance in zip(observation_models, step.summary.variances, strict=True):
                *arguments, _ = observation_model.read(parameters, step.predicted.mean[None], step.predicted.values)
                observation = observation_model.operator.observation
                cumulant = observation.formula.distribution.third_cumulant(*arguments)[0]
                found.append((observation, float(cumulant / variance / math.sqrt(variance)) if variance else 0.0))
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
    """Along a threshold in a rate a solver can creep for hours, so its steps are counted."""
    from scipy.integrate import LSODA, RK45

    field = VectorField(spell.setup, follows_time=True)
    width = len(changes)

    def slope(time: float, vector: Floats) -> Floats:
        field.set_time(spell.clamped(time))
        return np.append(*field.noise_slopes(time, vector[:width], vector[width:].reshape(width, width), changes))

    method = LSODA if width <= _MOST_IMPLICIT else RK45
    solver = method(slope, first, start, last, rtol=RTOL, atol=RTOL / spell.setup.scale)
    for _ in range(_MOST_STEPS):
        solver.step()
        if solver.status != "running":
            break
    if solver.status != "finished" or not np.isfinite(solver.y).all():
        raise ModelError(
            f'the linear noise approximation cannot be integrated from time {first:g} to {last:g}. Use "ssa" or "tau".'
        )
    return solver.y


def _updated(
    at: ObservationTime, observation_models: list[ObservationModel], parameters: Floats, predicted: Gaussian
) -> tuple[StepSummary, Gaussian]:
    """Take in the observations one by one."""
    mean, covariance, values = predicted
    expected = np.empty(len(observation_models))
    variances = np.empty(len(observation_models))
    least = _CERTAIN * max(mean.sum(), 1)
    pointwise = np.zeros(len(observation_models))
    missed = None
    for index, observation_model in enumerate(observation_models):
        expected[index], noise, gradient = _linearised(observation_model, parameters, predicted)
        variances[index] = noise + max(float(gradient @ predicted.covariance @ gradient), 0.0)
        surprise = float(
            observation_model.operator.observation.value - expected[index] - gradient @ (mean - predicted.mean)
        )
        shared = covariance @ gradient
        spread = float(gradient @ shared)
        if not spread > 0:  # Where a count has died out, the solver's error can leave its variance below 0.
            spread = 0.0
            shared = np.zeros_like(shared)
        variance = noise + spread
        is_uncertain = variance > least or noise > 0
        if is_uncertain and abs(surprise) < _FURTHEST * math.sqrt(variance) < math.inf:
            deviation = surprise / math.sqrt(variance)
            pointwise[index] = -(deviation**2 + math.log(2 * math.pi * variance)) / 2
            mean = mean + shared / variance * surprise
            covariance = covariance - shared[:, None] * (shared / variance)
        elif is_uncertain or abs(surprise) > math.sqrt(least):
            missed = missed or observation_model.operator.observation
    if missed:
        return StepSummary(-np.inf, expected, variances, np.full(at.slots.shape[1], np.nan), missed), predicted
    mean = np.maximum(mean, 0)
    summary = StepSummary(float(pointwise.sum()), expected, variances, mean @ at.slots, pointwise=pointwise)
    return summary, Gaussian(mean, covariance, values)


def _linearised(
    observation_model: ObservationModel, parameters: Floats, predicted: Gaussian
) -> tuple[float, float, Floats]:
    """Return an observation's mean and variance at the mean state, and the gradient of that mean."""
    state = predicted.mean
    width = len(state)
    states = np.maximum(state + _nudges(width) * (1 + state), 0)
    *arguments, _ = observation_model.read(parameters, states, predicted.values, checked=1)
    means, variances = observation_model.operator.observation.formula.distribution.moments(*arguments)
    runs = states[1 + width :].diagonal() - states[1 : 1 + width].diagonal()
    return float(means[0]), max(float(variances[0]), 0.0), (means[1 + width :] - means[1 : 1 + width]) / runs


@cache
def _nudges(width: int) -> Floats:
    """Return no move, then one down in each entry, and then one up."""
    return _NUDGE * np.vstack([np.zeros(width), -np.eye(width), np.eye(width)])

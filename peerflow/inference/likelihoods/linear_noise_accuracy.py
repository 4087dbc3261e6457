"""How far the Kalman filter on the linear noise can be trusted, for one community and its observations.

The value of its likelihood needs every count to be large. Estimates need less: each observation has its true mean and
variance, so the errors of many observations mostly cancel. `benchmarks/communities.py` measures the limits.
"""

from typing import NamedTuple

import numpy as np

from peerflow.inference.likelihoods.filtering import FilterStep, Gaussian
from peerflow.inference.likelihoods.kalman_filter import KalmanFilter
from peerflow.inference.likelihoods.observation_models import ObservationTime
from peerflow.inference.likelihoods.observed_data import Observation
from peerflow.model.arrays import Floats
from peerflow.model.expressions.thresholds import straddling
from peerflow.model.setup import Setup
from peerflow.simulation.setting import Setting

_SMALL_COUNT = 20
_FAR_FROM_NORMAL = 0.25
"""Of an observation's skewness: about that of a Poisson count of just under 20."""
_LEAST_TYPICAL_COUNT = 5
_MOST_TYPICAL_SKEWNESS = 0.5
_LEAST_INTERACTING = 10
"""These three are for estimates. The first two are of the median observation of a series."""
_NOT_NONLINEAR = ("+", "-", "negate", "contacts", "total", "pick", "total_along", "pick_along", "next", "mix", "sparse")


class LinearNoiseRun(NamedTuple):
    """One run of the filter, with what bears on its accuracy."""

    setting: Setting
    observation_times: list[ObservationTime]
    steps: list[FilterStep]
    skewnesses: list[tuple[Observation, float]]
    expected: Floats
    """Of each of those observations."""
    corners: list[str]
    """The events that are far from linear."""

    @property
    def largest_skewness(self) -> float:
        return max((abs(skewness) for _, skewness in self.skewnesses), default=0.0)

    def on_small_counts(self) -> list[str]:
        """Return a caution unless the value of the likelihood is accurate."""
        read = self.setting.setup.table.read
        pairs = zip(self.steps, self.observation_times, strict=False)
        counts = [step.summary.filtered_mean[read] for step, at in pairs if at.time and step.summary]
        counts.append(self.expected[[own.formula.distribution.counts for own, _ in self.skewnesses]])
        if (least := np.fmin.reduce(np.concatenate(counts), initial=np.inf)) < _SMALL_COUNT:
            return [
                f'A count is as low as {least:.3g}, where the linear noise approximation is poor. Use "exact" or "ssa".'
            ]
        if self.largest_skewness > _FAR_FROM_NORMAL:
            most_skewed, skewness = max(self.skewnesses, key=lambda pair: abs(pair[1]))
            return [
                f"The Kalman filter takes each observation to be normal, and {most_skewed.label} has a skewness of "
                f'{skewness:.2g}. So the likelihood is only approximate. Use "ssa" or "tau".'
            ]
        return []

    def on_the_model(self) -> list[str]:
        """Return a caution for each thing in it that no count is large enough to mend."""
        cautions = [
            f'The event "{name}" is far from linear over the states that the community may be in. So the likelihood '
            'is only approximate. Use "ssa" or "tau".'
            for name in self.corners[:1]
        ]
        if has_thresholds(self.setting):
            cautions.insert(
                0, 'A rate has a threshold, which the linear noise approximation ignores. Near it, use "ssa" or "tau".'
            )
        return cautions

    def suits_estimates(self, at_a_guess: bool = False) -> bool:
        """`at_a_guess`, the values may be far from the data. Those then say how large the counts are."""
        of_tracks: dict[str, list[tuple[float, float]]] = {}
        for (observation, skewness), expected in zip(self.skewnesses, self.expected, strict=True):
            count = observation.value if observation.formula.distribution.counts else np.inf
            shortfall = min(max(expected, 0) / count, 1) if at_a_guess and 0 < count < np.inf else 1
            of_tracks.setdefault(observation.track, []).append((count, abs(skewness) * np.sqrt(shortfall)))
        counts, skewnesses = np.reshape([np.median(own, axis=0) for own in of_tracks.values()], (-1, 2)).T
        if (counts < _LEAST_TYPICAL_COUNT).any() or (skewnesses > _MOST_TYPICAL_SKEWNESS).any():
            return False
        setup = self.setting.setup
        pairs = zip(self.steps, self.observation_times, strict=False)
        means = [step.filtered.mean @ at.slots for step, at in pairs if isinstance(step.filtered, Gaussian)]
        return bool(_fewest_interacting(setup, np.array([setup.start.ravel(), *means])) >= _LEAST_INTERACTING)


def linear_noise_run(setting: Setting, observation_times: list[ObservationTime]) -> LinearNoiseRun:
    kalman = KalmanFilter(setting, observation_times)
    steps = list(kalman.steps(setting, 0))
    expected = np.concatenate([step.summary.expected for step in steps if step.summary])
    corners = [list(setting.setup.model.events)[corner.event] for corner in kalman.corners]
    return LinearNoiseRun(setting, observation_times, steps, kalman.skewnesses(setting, steps), expected, corners)


def has_thresholds(setting: Setting) -> bool:
    return bool(straddling(setting.setup.table.flows, compartments=len(setting.setup.start)).outputs)


def _fewest_interacting(setup: Setup, states: Floats) -> float:
    """Return the fewest people on whom a factor of a nonlinear rate rests, in any of some states.

    That is the factor's square over its variance, if the counts were Poisson. Rates that are linear have none.
    """
    program = setup.table.flows
    stateful = program.resting_on("state")
    factors = set[int]()
    for kind, inputs, _ in program.steps:
        own = [operand for operand in inputs if operand in stateful]
        is_scaling = (kind == "*" and len(own) == 1) or (kind in ("/", "where") and inputs[kind == "/"] not in own)
        if not (is_scaling or kind in _NOT_NONLINEAR):
            factors.update(own)
    if not factors:
        return np.inf
    program = program._replace(outputs=tuple(sorted(factors)))
    fewest = np.inf
    for state in states:
        nudged = np.vstack([state, state + 1e-3 * np.diag(np.sqrt(np.maximum(state, 1)))])
        found = setup.table.evaluate(program, nudged.reshape(-1, *setup.start.shape), setup.parameters, setup.scale)
        variances = (((found[1:] - found[0]) / 1e-3) ** 2).sum(axis=0)
        fewest = np.fmin.reduce(found[0][variances > 0] ** 2 / variances[variances > 0], initial=fewest)
    return float(fewest * (1 + 1e-3))  # The nudges leave it a little short.

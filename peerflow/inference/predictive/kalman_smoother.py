"""The smoother of Rauch, Tung and Striebel (1965), on the linear noise approximation.

It needs the covariance of each state with the one before. The Kalman filter gives that, if its state carries a copy of
the one before, which no transition changes.
"""

import numpy as np

from peerflow.inference.likelihoods.filtering import Gaussian
from peerflow.inference.likelihoods.kalman_filter import KalmanFilter
from peerflow.inference.likelihoods.linear_maps import LinearMap, dense
from peerflow.inference.likelihoods.observation_models import ObservationTime
from peerflow.model.arrays import Floats
from peerflow.simulation.setting import Setting

_SINGULAR = 1e-8
"""An eigenvalue of a correlation matrix below this belongs to a sum that never changes."""


class KalmanSmoother:
    """Each thread needs its own."""

    def __init__(self, setting: Setting, observation_times: list[ObservationTime]) -> None:
        self._widths = [at.changes.shape[0] for at in observation_times]
        copied = zip(observation_times, [0, *self._widths[:-1]], strict=True)
        self._filter = KalmanFilter(setting, [_with_copy(at, width) for at, width in copied])

    def smoothed(self, setting: Setting) -> list[Gaussian]:
        """Return the distribution at each observation time that the filter reaches."""
        steps = list(self._filter.steps(setting, 0))
        found: list[Gaussian] = []
        ahead = None
        for step, width in zip(steps[::-1], self._widths[: len(steps)][::-1], strict=True):
            assert isinstance(step.filtered, Gaussian)
            assert isinstance(step.predicted, Gaussian)
            mean, covariance = step.filtered.mean[:width], step.filtered.covariance[:width, :width]
            if ahead:
                later = found[-1]
                new = len(later.mean)
                gain = ahead.covariance[new:, :new] @ _pseudo_inverse(ahead.covariance[:new, :new])
                mean = mean + gain @ (later.mean - ahead.mean[:new])
                covariance = covariance + gain @ (later.covariance - ahead.covariance[:new, :new]) @ gain.T
            found.append(Gaussian(mean, covariance, step.filtered.values))
            ahead = step.predicted
        return found[::-1]


def _with_copy(at: ObservationTime, copied: int) -> ObservationTime:
    """Return the same for a state that ends with so many `copied` entries, and that goes on with a copy of itself."""

    def padded(matrix: LinearMap) -> Floats:
        return np.pad(dense(matrix), ((0, copied), (0, 0)))

    operators = [own._replace(to_slots=padded(own.to_slots), to_counts=padded(own.to_counts)) for own in at.operators]
    onward = np.hstack([dense(at.onward), np.eye(at.changes.shape[0])])
    return at._replace(changes=padded(at.changes), operators=operators, slots=padded(at.slots), onward=padded(onward))


def _pseudo_inverse(covariance: Floats) -> Floats:
    variances = covariance.diagonal()
    sds = np.sqrt(np.where(variances > 0, variances, np.inf))
    scales = np.outer(sds, sds)
    return np.linalg.pinv(covariance / scales, _SINGULAR, hermitian=True) / scales

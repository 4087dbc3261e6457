"""Whether chains agree, and their effective sample size (Vehtari et al. 2021).

Each function takes an array of shape (chains, draws).
"""

import numpy as np
from scipy.special import ndtri

from peerflow.model.arrays import Floats


def r_hat(draws: Floats) -> float:
    """Return the larger of the split R-hats of the ranks, and of the ranks of the distance from the median."""
    halves = _halves(draws)
    return float(np.fmax(_r_hat(_rank_normalised(halves)), _r_hat(_rank_normalised(abs(halves - np.median(halves))))))


def effective_sample_size(draws: Floats) -> float:
    """Return the bulk effective sample size."""
    normalised = _rank_normalised(_halves(draws))
    length = normalised.shape[1]
    centred = normalised - normalised.mean(axis=1, keepdims=True)
    spectrum = abs(np.fft.rfft(centred, 2 * length)) ** 2
    covariances = np.fft.irfft(spectrum)[:, :length].mean(axis=0) / length
    within = covariances[0] * length / (length - 1)
    pooled = covariances[0] + normalised.mean(axis=1).var(ddof=1)
    if not pooled > 1e-12:
        return 1.0
    correlations = 1 - (within - covariances) / pooled
    correlations[0] = 1
    pairs = correlations[: (length - 1) // 2 * 2].reshape(-1, 2).sum(axis=1)
    count = np.argmax(np.append(pairs[:-1], 0) <= 0)  # Geyer's (1992) initial monotone sequence.
    time = 2 * np.minimum.accumulate(pairs[:count]).sum() - 1 + max(correlations[2 * count], 0)
    return float(normalised.size / max(time, 1 / np.log10(normalised.size)))


def _halves(draws: Floats) -> Floats:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _rank_normalised(draws: Floats) -> Floats:
    """Replace each draw by the normal score of its rank. Ties share one."""
    _, places, counts = np.unique(draws, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return ndtri((ranks[places].reshape(draws.shape) - 3 / 8) / (draws.size + 1 / 4))


def _r_hat(draws: Floats) -> float:
    length = draws.shape[1]
    within = draws.var(axis=1, ddof=1).mean()
    between = draws.mean(axis=1).var(ddof=1)
    return float(np.sqrt((length - 1) / length + between / within)) if within > 1e-12 else np.inf

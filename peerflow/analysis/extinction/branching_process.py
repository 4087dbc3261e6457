"""The multitype branching process that a few users follow in a large drug-free community."""

import numpy as np

from peerflow.analysis.equilibria.drug_free import Invasion
from peerflow.model.arrays import Floats

_MOST_ITERATIONS = 100


def survival_chances(invasion: Invasion, r0: float) -> Floats:
    """Return each carrier type's survival probability, by Newton's method on its generating function."""
    kinds = len(invasion.changes)
    total = invasion.rates.sum(axis=0)
    rows, parents = np.nonzero(invasion.rates > 0)
    offspring = np.maximum(invasion.changes.T[rows] + np.eye(kinds)[parents], 0)
    chances = (parents == np.arange(kinds)[:, None]) * (invasion.rates[rows, parents] / total[parents])
    ends = np.zeros(kinds)
    births, children = np.nonzero(offspring)
    fewer = offspring[births] - np.eye(kinds)[children]
    partials = np.zeros(offspring.shape)
    for _ in range(_MOST_ITERATIONS):
        partials[births, children] = offspring[births, children] * (ends**fewer).prod(axis=1)
        slopes = chances @ partials
        step = np.linalg.lstsq(np.eye(kinds) - slopes, chances @ (ends**offspring).prod(axis=1) - ends)[0]
        ends = np.clip(ends + step, 0, 1)
        if abs(step).max() < 1e-14:
            break
    return np.where((r0 <= 1 + 1e-12) & (ends > 1 - 1e-6), 0.0, 1 - ends)

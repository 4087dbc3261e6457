"""What the bridges share. Each runs on every catalog model, and must fail when one rate is 5% off."""

import numpy as np
import pytest
from scipy import stats

import peerflow as pf
from tests.support import CHANCE, slowed, states_of

every_model = pytest.mark.parametrize("model", [pf.load(name) for name in pf.models()], ids=pf.models())
right_and_wrong = pytest.mark.parametrize("right", [True, False], ids=["holds", "fails-5%-off"])


def under_test(model, right):
    return model if right else slowed(model)


def horizon(model):
    """Return the time by which the first transition has done much of its work, and the others have had their turn."""
    flows = pf.simulate(model, end=30, points=301, flows=True)["flow"]
    events = flows.sum([name for name in flows.dims if name != "time"]) / model.size
    return float(flows["time"][np.searchsorted(events, min(2.0, 0.95 * events[-1]))])


def reference(model, times):
    """Return the DP5 path in shares of the population."""
    return states_of(pf.simulate(model, "dp5", times=times), model) / model.size


def room_for_chance(shares, people):
    """Return how far each mean over runs may stray, by Student's test of all at once, and by one person more."""
    return stats.t.isf(CHANCE / shares[0].size, len(shares) - 1) * stats.sem(shares, axis=0) + 1 / people

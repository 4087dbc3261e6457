"""What the bridges share. Each runs on every catalog model that conserves people, and on one with events."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

import peerflow as pf
from tests.support import CHANCE, slowed, states_of

NAMES = [name for name in pf.models() if name not in ("relapse-as-published", "substance-use-as-released")]
WITH_EVENTS = pf.Model(
    extends="suar-shares",
    name="with-events",
    stages={"A": 2},
    events={
        "drive": {"at": 0.3, "move": {"from": "U", "to": "R", "share": 0.5}},
        "alarm": {"when": "U > 0.15", "at_start": False, "set": {"pi3": 1.0}},
    },
)
SLOWED = {  # Where the first transition does too little for 5% of it to show.
    **dict.fromkeys(["relapse", "relapse-simplified", "substance-use"], "escalate"),
    "illicit-use": "start",
}


def with_users(model):
    """Several models start with so few users that a small community has none. Put 2 in 34 in each compartment."""
    if min(np.sum(model.compartments[name]) for name in model.using) >= model.size / 34:
        return model
    first, *others = (name for name in model.compartments if name not in model.removed)
    start = {first: 34 - 2 * len(others)} | dict.fromkeys(others, 2)
    return pf.Model(extends=model, compartments={name: people * model.size / 34 for name, people in start.items()})


MODELS = [*(with_users(pf.load(name)) for name in NAMES), WITH_EVENTS]
_ALWAYS = ("suar-shares",)
"""`make test` has this one, and `make test-catalog` the others."""
_CASES = [
    pytest.param(each, id=each.name, marks=() if each.name in _ALWAYS else pytest.mark.catalog) for each in MODELS
]
every_model = pytest.mark.parametrize("model", _CASES)
every_steady_model = pytest.mark.parametrize("model", [each for each in _CASES if not each.values[0]._table.changing])


def wrong(model, name=None):
    """Return the model with one rate 5% off. Tests give it to the cheaper side of a bridge."""
    return slowed(model, name or SLOWED.get(model.name))


@cache
def horizon(model):
    """Return the time by which the first transition has done much of its work, and the others have had their turn."""
    flows = pf.simulate(model, end=12 if model.name == "heroin-trend" else 30, points=301, flows=True)["flow"]
    events = flows.sum([name for name in flows.dims if name != "time"]) / model.size
    return float(flows["time"][np.searchsorted(events, min(2.0, 0.95 * events[-1]))])


def reference(model, times):
    """Return the DP5 path in shares of the population."""
    return states_of(pf.simulate(model, "dp5", times=times), model) / model.size


def room_for_chance(shares, people):
    """Return how far each mean over runs may stray, by Student's test of all at once, and by one person more."""
    return stats.t.isf(CHANCE / shares[0].size, len(shares) - 1) * stats.sem(shares, axis=0) + 1 / people

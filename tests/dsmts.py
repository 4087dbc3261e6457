"""The stochastic cases of the SBML Test Suite (Evans, Gillespie and Wilkinson 2008), and the suite's own test."""

import numpy as np
import pandas as pd

import peerflow as pf
from tests.support import DATA, refuse_nan

CASES = range(1, 40)
RUNS = 10_000


def misses(case, method, seed, model=None):
    """Return the statistics that are out of range, as (variable, time, "Z" or "Y")."""
    stem = DATA / "dsmts" / f"{case:05}"
    exact = pd.read_csv(f"{stem}-results.csv", index_col="time")
    result = pf.simulate(model or f"{stem}-sbml-l3v1.xml", method, times=exact.index, runs=RUNS, seed=seed)
    found = set()
    for name in {column.rsplit("-", 1)[0] for column in exact}:
        runs = result[name].values
        mean = exact[f"{name}-mean"].values
        sd = exact[f"{name}-sd"].values
        refuse_nan(runs, mean, sd)
        ratios = ((runs - mean) / np.where(sd > 0, sd, np.nan)) ** 2
        # Y assumes a normal law, which case 3 is far from. There its spread comes from the fourth moment.
        spread = ratios.std(axis=0) if case == 3 else np.sqrt(2)
        z = np.sqrt(RUNS) * (runs.mean(axis=0) - mean) / np.where(sd > 0, sd, np.nan)
        y = np.sqrt(RUNS) * (ratios.mean(axis=0) - 1) / spread
        bad = {"Z": np.where(sd > 0, abs(z) > 3, (runs != mean).any(axis=0)), "Y": abs(y) > 5}
        found |= {(name, time, kind) for kind, each in bad.items() for time in exact.index[each]}
    return found


def runs_to_pass(case, method, model=None):
    """Return 1 or 2, or 0 for a failure.

    A right simulator misses a point now and then, so a case with a miss is run once more, on the next seed.
    """
    return next((seed for seed in (1, 2) if not misses(case, method, seed, model)), 0)

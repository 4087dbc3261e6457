"""Whether intervals hold the truth as often as they say, over simulated communities.

Each community's true values are drawn from the priors. Their ranks among the posterior's draws must then be uniform
(Talts et al. 2018), and so must the rank of the community's real future among a forecast's runs.
"""

import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import peerflow as pf
from benchmarks.timing import line

COMMUNITIES = 400
SIS = pf.Model(
    compartments={"S": 0.9, "U": 0.1},
    parameters={"beta": 1.5, "quit": 1},
    transitions={"start": "S -> U: beta * S * contacts(U)", "stop": "U -> S: quit * U"},
    using=["U"],
)
PRIORS = {"beta": "uniform(1.2, 3)", "quit": "log_normal(0, 0.2)"}
PEOPLE = {"exact": 120, "ssa": 120, "linear-noise": 5_000}
TIMES = np.arange(1, 9)
LATER = 10
SEEN = 0.4
BINS = 10


class Community(NamedTuple):
    truth: dict[str, float]
    data: dict[str, Any]
    later: int
    """How many use at the time `LATER`."""


def community(number: int, people: int, free: list[str]) -> Community:
    rng = np.random.default_rng([number, people, len(free)])
    drawn = {"beta": rng.uniform(1.2, 3), "quit": rng.lognormal(0, 0.2)}
    truth = {name: drawn[name] for name in free}
    run = pf.simulate(SIS, "ssa", population=people, parameters=truth, times=[*TIMES, LATER], seed=10**6 + number)
    *users, later = run["U"].values[0]
    return Community(truth, {"time": TIMES, "seen": rng.binomial(users, SEEN)}, later)


def fit_covers(method: str | None, number: int) -> bool:
    """With no method, by least squares."""
    people = PEOPLE[method or "exact"]
    truth, data, _ = community(number, people, ["beta"])
    observe = {"seen": f"binomial(U, {SEEN})" if method else f"{SEEN} * U"}
    with warnings.catch_warnings(action="ignore"):
        found = pf.fit(
            SIS, data, {"beta": (0.2, 6)}, observe=observe, method=method, population=people, seed=number, threads=1
        )
    return bool(found["estimate_lower"][0] <= truth["beta"] <= found["estimate_upper"][0])


def ranks_of(method: str, number: int) -> list[float]:
    """Return the share of draws below each true value, and of a forecast's runs below the true future."""
    truth, data, later = community(number, PEOPLE[method], list(PRIORS))
    case = {"observe": {"seen": f"binomial(U, {SEEN})"}, "population": PEOPLE[method], "seed": number, "threads": 1}
    with warnings.catch_warnings(action="ignore"):
        post = pf.posterior(SIS, data, PRIORS, method, chains=2, samples=250, **case)
    runs = pf.forecast(post, times=[LATER], runs=199, seed=number, threads=1)["U"].values.ravel()
    tie = np.random.default_rng(number).random()
    future = ((runs < later).sum() + tie * (1 + (runs == later).sum())) / (len(runs) + 1)
    return [*(float((post[name] < value).mean()) for name, value in truth.items()), future]


def main() -> bool:
    print(f"\nCoverage of 95% intervals: SIS, 8 surveys, {COMMUNITIES} communities", flush=True)
    shares = []
    chances = []
    with ProcessPoolExecutor() as pool:
        line(
            "Least squares, 120 people", f"{np.mean(list(pool.map(partial(fit_covers, None), range(COMMUNITIES)))):.1%}"
        )
        for method, people in PEOPLE.items():
            shares.append(np.mean(list(pool.map(partial(fit_covers, method), range(COMMUNITIES)))))
            line(f"fit, {method}, {people:,} people", f"{shares[-1]:.1%}")
        for method in PEOPLE:
            ranks = np.array(list(pool.map(partial(ranks_of, method), range(COMMUNITIES))))
            for name, own in zip([*PRIORS, "forecast"], ranks.T, strict=True):
                shares.append(np.mean(abs(own - 0.5) <= 0.475))
                chances.append(stats.chisquare(np.histogram(own, BINS, (0, 1))[0]).pvalue)
                line(f"posterior, {method}, {name}", f"{shares[-1]:.1%}; uniform ranks, p = {chances[-1]:.2f}")
    return all(0.92 <= share <= 0.98 for share in shares) and min(chances) > 0.01 / len(chances)

"""Whether 95% credible intervals hold the truth 95% of the time: by NUTS, for pooled rates, and for a drifting rate.

Each data set's true values are drawn from the priors, with NumPy and not with peerflow's own priors.
"""

import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import peerflow as pf
from benchmarks.calibration import BINS, SIS, TIMES
from benchmarks.timing import line
from peerflow.results.posterior_draws import draws_of

DATA_SETS = 400
TOWNS = [f"town {number}" for number in range(1, 7)]
STEPS = 12


class DataSet(NamedTuple):
    arguments: dict[str, Any]
    """Those of `posterior`."""
    truth: dict[str, tuple[str, float]]
    """For each line of the table, a label of `name` and its true value."""
    next_value: float | None = None
    """That of the drifting rate, in the step after the data."""


def plain(rng: np.random.Generator) -> DataSet:
    truth = {"beta": rng.uniform(1.2, 3), "quit": rng.lognormal(0, 0.2), "seen": rng.beta(4, 6)}
    start = rng.gamma(10, 10)
    model = pf.Model(extends=SIS, parameters={"seen": 0.4})
    users = pf.simulate(model, times=TIMES, population=2_000, parameters=truth, initial={"U": start})["U"].values
    priors = {"beta": "uniform(1.2, 3)", "quit": "log_normal(0, 0.2)", "seen": "beta(4, 6)", "U": "gamma(10, 0.1)"}
    data = {"time": TIMES, "count": rng.poisson(rng.gamma(50, truth["seen"] * users / 50))}
    arguments = {"model": model, "data": data, "priors": priors, "population": 2_000, "method": "ode"}
    arguments["observe"] = {"count": "negative_binomial(seen * U, 50)"}
    return DataSet(arguments, {name: (name, value) for name, value in (truth | {"U": start}).items()})


def pooled(method: str, rng: np.random.Generator) -> DataSet:
    """By linear noise, the towns themselves are random."""
    mu = rng.normal(0.7, 0.15)
    tau = abs(rng.normal(0, 0.15))
    rates = rng.lognormal(mu, tau, len(TOWNS))
    model = pf.Model(
        groups={"town": {"names": TOWNS, "influence": np.eye(len(TOWNS)) / 3_000}},
        compartments={"S": 2_400, "U": 600},
        parameters={"beta": 2, "quit": 1},
        transitions=SIS.transitions,
    )
    seeded = {"method": "ssa", "seed": int(rng.integers(2**31))} if method == "linear-noise" else {}
    data = pf.simulate(model, times=TIMES[:4], parameters={"beta": rates}, **seeded)["U"].squeeze(drop=True)
    data = data.to_dataframe().reset_index()
    data["count"] = rng.poisson(0.2 * data.pop("U"))
    priors = {"beta": "log_normal(mu, tau)", "mu": "normal(0.7, 0.15)", "tau": "half_normal(0.15)"}
    arguments = {"model": model, "data": data, "priors": priors, "observe": {"count": "poisson(0.2 * U)"}}
    truth = {"one town's rate": (f"beta[{TOWNS[0]}]", rates[0]), "their mean": ("mu", mu), "their spread": ("tau", tau)}
    return DataSet(arguments | {"method": method}, truth)


def drifting(rng: np.random.Generator) -> DataSet:
    sd = abs(rng.normal(0, 0.3))
    rates = np.exp(np.cumsum([rng.normal(3, 0.5), *rng.normal(0, sd, STEPS)]))
    model = pf.Model(compartments={"U": 0}, parameters={"k": 20}, transitions={"start": "-> U: k", "stop": "U -> : U"})
    data = {"time": np.arange(1, STEPS + 1), "new": rng.poisson(rates[:-1])}
    priors = {"k": "log_random_walk(log_normal(3, 0.5), sd, 1)", "sd": "half_normal(0.3)"}
    arguments = {"model": model, "data": data, "priors": priors, "method": "ode"}
    arguments["observe"] = {"new": "poisson(flow(start))"}
    steps = {"first step": 0, "middle step": STEPS // 2, "last step": STEPS - 1}
    truth = {label: (f"k at {step}", rates[step]) for label, step in steps.items()} | {"sd of a step": ("sd", sd)}
    return DataSet(arguments, truth, rates[-1])


STUDIES: dict[str, Callable[[np.random.Generator], DataSet]] = {
    "NUTS": plain,
    "Pooled": partial(pooled, "ode"),
    "Pooled, linear noise": partial(pooled, "linear-noise"),
    "Drifting": drifting,
}


def ranks_of(study: str, number: int) -> dict[str, float]:
    """Return the share of draws below each true value."""
    arguments, truth, next_value = STUDIES[study](np.random.default_rng([number, len(study)]))
    with warnings.catch_warnings(action="ignore"):
        post = pf.posterior(**arguments, chains=2, samples=250, seed=number, threads=1)
        ranks = {label: float(np.mean(draws_of(post, name) < value)) for label, (name, value) in truth.items()}
        if next_value is not None:
            runs = pf.forecast(post, times=[STEPS + 0.5], runs=200, seed=number, threads=1)
            ranks["forecast's next step"] = float((runs["k"] < next_value).mean())
    return ranks


def main(studies: tuple[str, ...] = tuple(STUDIES), processes: int | None = None) -> bool:
    print(f"\nCoverage of 95% credible intervals, over {DATA_SETS} data sets", flush=True)
    shares = []
    chances = []
    with ProcessPoolExecutor(processes) as pool:
        for study in studies:
            found = list(pool.map(partial(ranks_of, study), range(DATA_SETS)))
            for label in found[0]:
                ranks = np.array([own[label] for own in found])
                shares.append(np.mean(abs(ranks - 0.5) <= 0.475))
                chances.append(stats.chisquare(np.histogram(ranks, BINS, (0, 1))[0]).pvalue)
                line(f"{study}, {label} ", f"{shares[-1]:.1%}; uniform ranks, p = {chances[-1]:.2f}")
    return all(0.92 <= share <= 0.98 for share in shares) and min(chances) > 0.01 / len(chances)

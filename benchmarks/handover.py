"""What "tau" costs beside "ssa", from communities in which it never leaps to those in which it always does."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

import peerflow as pf
from benchmarks.timing import in_turn, line, means_agree
from peerflow.model.model import keys_of

MODELS = ("suar-shares", "suar-age", "substance-use")
SIZES = (200, 500, 1_000, 2_000, 5_000, 10_000, 20_000, 50_000, 100_000)
END = 20
PEOPLE_IN_ALL = 2_000_000
"""Over the runs of one ensemble, which has at least `FEWEST_RUNS` and at most `MOST_RUNS`."""
FEWEST_RUNS = 64
MOST_RUNS = 1_000


def with_season(model: pf.Model) -> pf.Model:
    move, rate = keys_of(model)["transitions"]["start"].split(":")
    return pf.Model(extends=model, transitions={"start": f"{move}: (1 + 0.3 * cos(6.2832 * t)) * ({rate})"})


def with_events(model: pf.Model) -> pf.Model:
    """One at a time, and one on a condition that is watched throughout."""
    name = next(iter(model.parameters))
    users = f"total({model.using[0]})" if model.groups else model.using[0]
    events = {
        "at": {"at": END / 2, "set": {name: f"0.9 * {name}"}},
        "when": {"when": f"{users} > 1e9", "set": {name: 0}},
    }
    return pf.Model(extends=model, events=events)


def simulated(model: pf.Model, people: int, runs: int, method: str, seed: int) -> np.ndarray:
    result = pf.simulate(model, method, population=people, end=END, runs=runs, seed=seed, threads=1)
    return result[model.using[0]].values[:, -1].reshape(runs, -1).sum(axis=1)


def filtered(model: pf.Model, people: int, runs: int, method: str, seed: int) -> float:
    """Twenty surveys, in each of which 30 of 100 people use."""
    data = {"time": np.linspace(1, END, 20), "users": np.full(20, 30)}
    options = {"observe": {"users": f"binomial(100, U / {people})"}, "population": people, "threads": 1}
    return pf.likelihood(model, data, method, particles=runs, runs=1, seed=seed, **options)["log_likelihood"].item()


def compare(label: str, work: Callable[..., object], model: pf.Model) -> list[list[object]]:
    """Print the ratio at each size. Return the two methods' results at the last."""
    ratios = []
    for people in SIZES:
        runs = int(np.clip(PEOPLE_IN_ALL / people, FEWEST_RUNS, MOST_RUNS))
        tau, ssa = in_turn(3, *((partial(work, model, people, runs, method), runs) for method in ("tau", "ssa")))
        ratios.append(np.median(tau.seconds / ssa.seconds))
    line(label, " ".join(f"{ratio:7.2f}" for ratio in ratios))
    return [tau.results, ssa.results]


def main() -> bool:
    print(f'\nHow many times as long "tau" takes as "ssa", to t = {END}', flush=True)
    line("People", " ".join(f"{people:7,}" for people in SIZES))
    warnings.filterwarnings("ignore", "rounding to whole people")
    right = True
    for name in MODELS:
        plain = pf.load(name)
        variants = {name: plain, "  with a season": with_season(plain), "  with events": with_events(plain)}
        for label, model in variants.items():
            right &= means_agree("    Users at the end", *compare(label, simulated, model))
    compare("A particle filter on suar-shares", filtered, pf.load("suar-shares"))
    compare("  with a season", filtered, with_season(pf.load("suar-shares")))
    return right

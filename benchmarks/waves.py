"""The posterior from waves of a survey: how often its intervals cover, in simulated schools, and how long it takes."""

import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

import numpy as np

import peerflow as pf
from benchmarks.timing import line

_MODEL = pf.Model(
    using=["U"],
    compartments={"S": 0.75, "U": 0.25},
    parameters={"alone": 0.1, "friend": 0.15, "quit": 0.3},
    transitions={"start": "S -> U: S * (alone + friend * contacts(U))", "stop": "U -> S: quit * U"},
)
_PRIORS = {name: f"log_normal({np.log(value):.3f}, 0.5)" for name, value in _MODEL.parameters.items()}
_SCHOOLS = {50: 200, 500: 60}
_MISSING = 0.1


def main() -> bool:
    print(
        "\nWaves: three of them, with other friendships after the second, and a tenth of the later answers missing",
        flush=True,
    )
    is_right = True
    with ProcessPoolExecutor(mp_context=get_context("forkserver")) as pool:
        for people, schools in _SCHOOLS.items():
            covered = np.array(list(pool.map(partial(_covers, people), range(schools))))
            shares = ", ".join(f"{name} {share:.1%}" for name, share in zip(_PRIORS, covered.mean(axis=0), strict=True))
            line(f"{schools} schools of {people}", shares)
            is_right &= bool((covered.mean(axis=0) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / schools)).all())
    for people in _SCHOOLS:
        _, answers, network = _school(people, 0)
        began = time.perf_counter()
        found = _posterior(answers, network, seed=1)
        line(
            f"The defaults, {people} people",
            f"{time.perf_counter() - began:.0f} s; least effective size {found['effective_size'].min().item():.0f}",
        )
    return is_right


def _school(people: int, seed: int) -> tuple[Any, Any, Any]:
    """Return rates from the prior, and the answers and friendships of a school that the agents simulate with them."""
    rng = np.random.default_rng([people, seed])
    truth = {name: rng.lognormal(np.log(value), 0.5) for name, value in _MODEL.parameters.items()}
    network = pf.network(
        waves={wave: pf.network("random", population=people, mean_degree=4, seed=2 * seed + wave) for wave in (0, 1)}
    )
    run = pf.histories(
        _MODEL, network=network, parameters=truth, exposure="per-tie", times=[0, 1, 2], runs=1, seed=seed
    )
    answers = run["state"].values[0].T.copy()
    answers[:, 1:][rng.random((people, 2)) < _MISSING] = -1
    return list(truth.values()), answers, network


def _posterior(answers: Any, network: Any, **options: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        codes = {0: "S", 1: "U", -1: None}
        return pf.posterior(_MODEL, answers, _PRIORS, network=network, codes=codes, exposure="per-tie", **options)


def _covers(people: int, seed: int) -> Any:
    truth, answers, network = _school(people, seed)
    found = _posterior(answers, network, chains=1, samples=300, threads=1, seed=seed)
    return ((found["estimate_lower"] <= truth) & (truth <= found["estimate_upper"])).values

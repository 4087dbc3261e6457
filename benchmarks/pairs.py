"""The method "pair": how its cost grows with the ties, and its speed beside EoN's pair-based model."""

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from multiprocessing import get_context
from typing import Any

import EoN
import networkx as nx
import numpy as np

import peerflow as pf
from benchmarks.timing import in_turn, line, ratio, speed

SIS = pf.Model(
    using=["U"],
    compartments={"S": 0.9, "U": 0.1},
    transitions={"start": "S -> U: 0.4 * S * contacts(U)", "stop": "U -> S: U"},
)
_MODELS: dict[str, tuple[Any, str]] = {"sis": (SIS, "per-tie"), "suar-shares": ("suar-shares", "share")}
_MEAN_DEGREE = 8
_FOR_EON = 100


def main() -> bool:
    print("\nPairs: random networks of mean degree 8, until time 10", flush=True)
    with ProcessPoolExecutor(1, mp_context=get_context("forkserver"), max_tasks_per_child=1) as fresh:
        for name in _MODELS:
            costs = [fresh.submit(_cost, name, ties).result() for ties in (50_000, 500_000)]
            times, memory = np.divide(costs[1], costs[0])
            line("Ten times the ties", f"{times:.1f} times as long, and {memory:.1f} times the memory")
    return _against_eon()


def _cost(name: str, ties: int) -> tuple[float, float]:
    """Return the seconds, and the megabytes that the solution adds to the process."""
    model, exposure = _MODELS[name]
    options: dict[str, Any] = {"exposure": exposure, "end": 10, "points": 11}
    pf.simulate(model, "pair", network="random", population=100, seed=1, **options)
    network = pf.network("random", population=2 * ties // _MEAN_DEGREE, mean_degree=_MEAN_DEGREE, seed=1)
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    began = time.process_time()
    pf.simulate(model, "pair", network=network, **options)
    seconds = time.process_time() - began
    memory = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1e3
    line(f"{name}, {ties:,} ties", f"{seconds:.2f} s, {memory:.0f} MB")
    return seconds, memory


def _against_eon() -> bool:
    print(f"\nPairs: per-tie SIS among {_FOR_EON} people with {2 * _FOR_EON} ties", flush=True)
    graph = nx.gnm_random_graph(_FOR_EON, 2 * _FOR_EON, seed=1)
    ours, theirs = in_turn(
        3,
        (lambda _: pf.simulate(SIS, "pair", network=graph, exposure="per-tie", end=10)["U"].values, 1),
        (lambda _: EoN.SIS_pair_based(graph, 0.4, 1.0, rho=0.1, tmax=10, tcount=101)[2], 1),
    )
    speed("peerflow, all told", ours)
    speed(f"EoN {version('EoN')}", theirs)
    ratio("Ratio", theirs.seconds, ours.seconds)
    gap = abs(ours.results[0] - theirs.results[0]).max()
    line("Largest gap", f"{gap:.1g} people")
    return bool(gap < 1e-4)

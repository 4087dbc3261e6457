"""Per-tie SIS on a large scale-free network, against EoN."""

from importlib.metadata import version
from typing import Any

import EoN
import networkx as nx
import numpy as np

import peerflow as pf
from benchmarks.timing import in_turn, line, means_agree, ratio, speed

PEOPLE = 100_000
OUR_RUNS = 5
MODEL = pf.Model(
    compartments={"S": 0.9, "U": 0.1},
    transitions={"start": "S -> U: 0.15 * S * contacts(U)", "stop": "U -> S: U"},
)


def main() -> bool:
    print(f"\nNetwork: per-tie SIS, {PEOPLE:,} people, about {5 * PEOPLE:,} ties, to t = 10", flush=True)
    graph = nx.barabasi_albert_graph(PEOPLE, 5, seed=1)
    network = pf.abm.prepare(graph)

    def run_ours(seed: int) -> list[int]:
        """Make a call for each run, as EoN does."""
        options = {"network": network, "exposure": "per-tie", "end": 10, "threads": 1}
        seeds = range(seed * OUR_RUNS, (seed + 1) * OUR_RUNS)
        return [pf.simulate(MODEL, "abm", seed=seed, **options)["U"].values[0, -1] for seed in seeds]

    def run_theirs(seed: int) -> int:
        return EoN.fast_SIS(graph, 0.15, 1.0, rho=0.1, tmax=10, rng=np.random.default_rng(seed))[2][-1]

    conversion, ours, theirs = in_turn(
        3, (lambda _: len(pf.abm.prepare(graph)), 1), (run_ours, OUR_RUNS), (run_theirs, 1)
    )
    speed("peerflow, converting the graph", conversion)
    speed("peerflow, one run", ours)
    speed(f"EoN {version('EoN')}", theirs)
    ratio("Ratio, the run alone", theirs.seconds, ours.seconds)
    ratio("Ratio, with the conversion", theirs.seconds, ours.seconds + conversion.seconds)
    line("Share using at the end", f"{np.mean(ours.results) / PEOPLE:.1%}")
    return means_agree("Mean U(10)", ours.results, theirs.results) & _many_small_runs()


def _many_small_runs() -> bool:
    print("\nNetwork: the same on the karate club, from 4 users, 10,000 runs in one call", flush=True)
    graph = nx.karate_club_graph()
    options = {"network": graph, "weight": None, "exposure": "per-tie", "initial": {"U": 4}, "times": [3], "threads": 1}

    def run_ours(seed: int) -> Any:
        return pf.simulate(MODEL, "abm", runs=10_000, seed=seed, **options)["U"].values

    def run_theirs(seed: int) -> list[int]:
        chance = np.random.default_rng(seed)
        starts = (chance.choice(len(graph), 4, replace=False).tolist() for _ in range(1_000))
        return [EoN.fast_SIS(graph, 0.15, 1.0, initial_infecteds=start, tmax=3, rng=chance)[2][-1] for start in starts]

    ours, theirs = in_turn(5, (run_ours, 10_000), (run_theirs, 1_000))
    speed("peerflow", ours)
    speed(f"EoN {version('EoN')}", theirs)
    ratio("Ratio", theirs.seconds, ours.seconds)
    return means_agree("Mean U(3)", ours.results, theirs.results)

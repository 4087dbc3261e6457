"""Per-tie SIS on a large scale-free network, against sponet and EoN."""

from importlib.metadata import version
from typing import Any

import EoN
import networkx as nx
import numpy as np
from sponet import CNVM, CNVMParameters

import peerflow as pf
from benchmarks.timing import in_turn, line, means_agree, ratio, speed

PEOPLE = 100_000
MODEL = pf.Model(
    compartments={"S": 0.9, "U": 0.1},
    transitions={"start": "S -> U: 0.15 * S * contacts(U)", "stop": "U -> S: U"},
)
RELAPSING = pf.Model(
    compartments={"S": 0.9, "U": 0.1, "R": 0},
    transitions={
        "start": "S -> U: 1.2 * S * contacts(U)",
        "stop": "U -> R: 0.5 * U",
        "be_helped": "U -> R: 0.4 * U * contacts(R)",
        "relapse": "R -> U: 0.9 * R * contacts(U)",
        "forget": "R -> S: 0.3 * R",
    },
)


def main() -> bool:
    print(f"\nNetwork: per-tie SIS, {PEOPLE:,} people, about {5 * PEOPLE:,} ties, to t = 10", flush=True)
    scale_free = nx.barabasi_albert_graph(PEOPLE, 5, seed=1)
    right = _against_sponet(MODEL, scale_free, "per-tie", [[0, 0.15], [0, 0]], [[0, 0], [1, 0]])
    right &= _against_eon(scale_free)
    print('\nNetwork: use, recovery and relapse under "share", a small world of 50,000, to t = 10', flush=True)
    small_world = nx.connected_watts_strogatz_graph(PEOPLE // 2, 8, 0.1, seed=1)
    by_contact = [[0, 1.2, 0], [0, 0, 0.4], [0, 0.9, 0]]
    right &= _against_sponet(RELAPSING, small_world, "share", by_contact, [[0, 0, 0], [0, 0, 0.5], [0.3, 0, 0]])
    return right & _many_small_runs()


def _against_sponet(model: pf.Model, graph: nx.Graph, exposure: str, by_contact: list, alone: list) -> bool:
    """Each makes one run in a call. sponet copies every state at each output time, so it is asked only for the last."""
    start = (np.arange(len(graph)) < len(graph) / 10).astype(int)

    def converted() -> CNVM:
        rates = {"r": np.array(by_contact, float), "r_tilde": np.array(alone, float)}
        alpha = 1 if exposure == "share" else 0
        return CNVM(CNVMParameters(num_opinions=len(alone), network=graph, alpha=alpha, **rates))

    def run_ours(network: Any, seed: int) -> int:
        result = pf.simulate(model, "abm", network=network, exposure=exposure, times=[10], seed=seed, threads=1)
        return result["U"].item()

    def run_theirs(peer: CNVM, seed: int) -> int:
        chance = np.random.default_rng(seed)
        return (peer.simulate(10, chance.permutation(start), t_eval=2, rng=chance)[1][-1] == 1).sum()

    network = pf.abm.prepare(graph)
    peer = converted()
    ours, theirs, our_whole, their_whole = in_turn(
        7,
        (lambda seed: run_ours(network, seed), 1),
        (lambda seed: run_theirs(peer, seed), 1),
        (lambda seed: run_ours(graph, 100 + seed), 1),
        (lambda seed: run_theirs(converted(), 100 + seed), 1),
    )
    speed("peerflow, the run alone", ours)
    speed(f"sponet {version('sponet')}", theirs)
    ratio("Ratio", theirs.seconds, ours.seconds)
    speed("peerflow, from the graph", our_whole)
    speed("sponet", their_whole)
    ratio("Ratio", their_whole.seconds, our_whole.seconds)
    line("Share using at the end", f"{np.mean(ours.results) / len(graph):.1%}")
    return means_agree("Mean U(10)", ours.results + our_whole.results, theirs.results + their_whole.results)


def _against_eon(graph: nx.Graph) -> bool:
    options = {"network": pf.abm.prepare(graph), "exposure": "per-tie", "times": [10], "threads": 1}

    def run_ours(seed: int) -> Any:
        return pf.simulate(MODEL, "abm", runs=5, seed=seed, **options)["U"].values

    def run_theirs(seed: int) -> int:
        return EoN.fast_SIS(graph, 0.15, 1.0, rho=0.1, tmax=10, rng=np.random.default_rng(seed))[2][-1]

    ours, theirs = in_turn(2, (run_ours, 5), (run_theirs, 1))
    speed(f"EoN {version('EoN')}", theirs)
    ratio("Ratio, the run alone", theirs.seconds, ours.seconds)
    return means_agree("Mean U(10)", ours.results, theirs.results)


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

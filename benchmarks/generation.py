"""Generating large networks, against networkx."""

import time
from importlib.metadata import version

import networkx as nx
import numpy as np

import peerflow as pf
from benchmarks.timing import in_turn, line, ratio

PEOPLE = 50_000
MILLION = 1_000_000
DEGREE = 8


def ours(name: str, people: int, seed: int):
    if name == "rewired":
        return pf.network(pf.network("random", population=people, seed=seed), rewired=True, seed=seed)
    keys = {"blocks": {"sizes": {"a": people // 2, "b": people // 2}}, "degrees": {"degrees": degrees(people)}}
    return pf.network(name, population=people, seed=seed, **keys.get(name, {}))


def degrees(people: int) -> list[int]:
    return np.resize([4, 4, 6, 18], people).tolist()


def rewired(seed: int) -> nx.Graph:
    """As many swaps as peerflow tries: four for each tie."""
    graph = nx.gnm_random_graph(PEOPLE, PEOPLE * DEGREE // 2, seed)
    return nx.double_edge_swap(graph, 2 * PEOPLE * DEGREE, 10**9, seed)


THEIRS = {
    "random": lambda seed: nx.gnm_random_graph(PEOPLE, PEOPLE * DEGREE // 2, seed),
    "small-world": lambda seed: nx.watts_strogatz_graph(PEOPLE, DEGREE, 0.1, seed),
    "scale-free": lambda seed: nx.barabasi_albert_graph(PEOPLE, DEGREE // 2, seed),
    "degrees": lambda seed: nx.configuration_model(degrees(PEOPLE), seed=seed),
    "rewired": rewired,
}


def main() -> bool:
    print(
        f"\nGeneration: {PEOPLE:,} people of mean degree {DEGREE}, against networkx {version('networkx')}", flush=True
    )
    right = True
    for name, theirs in THEIRS.items():
        mine, peers = in_turn(
            3,
            (lambda seed, name=name: len(ours(name, PEOPLE, seed).ties()[0]), 1),
            (lambda seed, theirs=theirs: theirs(seed).number_of_edges(), 1),
        )
        ratio(name, peers.seconds, mine.seconds)
        right &= np.allclose(mine.results, peers.results, rtol=1e-3)
    for name in (*THEIRS, "blocks"):
        start = time.process_time()
        ours(name, MILLION, 1)
        line(f"{name}, {MILLION:,} people", f"{time.process_time() - start:.1f} s")
    return bool(right)

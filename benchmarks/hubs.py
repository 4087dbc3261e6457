"""A posterior from waves on networks with hubs, beside one on a network with as many ties and no hub."""

import warnings
from collections.abc import Callable
from typing import Any

import networkx as nx
import numpy as np

import peerflow as pf
from benchmarks.timing import Timed, in_turn, line

_STARTS = {  # The rate of starting, and the exposure.
    "linear, per tie": ("alone + friend * contacts(U)", "per-tie"),
    "linear, shares": ("alone + 4 * friend * contacts(U)", "share"),
    "linear, with changing weights and layers": ("alone + friend * (contacts(U) + contacts(U, home))", "count"),
    "squared shares": ("alone + 8 * friend * contacts(U) ^ 2", "share"),
}
_SAMPLES = 200
_WARM_UP = 230
_PARAMETERS = {"alone": 0.1, "friend": 0.15, "quit": 0.3}
_PRIORS = {name: f"log_normal({np.log(value):.3f}, 0.5)" for name, value in _PARAMETERS.items()}


def main() -> bool:
    print("\nWaves: the time for each step of a posterior, on a network with hubs and on one without", flush=True)
    networks = {
        "Star and path of 150": (nx.star_graph(149), nx.path_graph(150)),
        "Star and path of 600": (nx.star_graph(599), nx.path_graph(600)),
        "Scale-free and ring of 600": (nx.barabasi_albert_graph(600, 2, seed=1), nx.circulant_graph(600, [1, 2])),
    }
    for name, (start, exposure) in _STARTS.items():
        print(f" {name}", flush=True)
        model = pf.Model(
            using=["U"],
            compartments={"S": 0.75, "U": 0.25},
            parameters=_PARAMETERS,
            layers=["home", "school"] if "home" in start else [],
            transitions={"start": f"S -> U: S * ({start})", "stop": "U -> S: quit * U"},
        )
        for label, pair in networks.items():
            hubs, even = map(_per_step, in_turn(1, *((_posterior(model, graph, exposure), 1) for graph in pair)))
            line(label, f"{1e3 * hubs:.2f} ms and {1e3 * even:.2f} ms: {hubs / even:.1f}x")
    return True


def _per_step(timed: Timed) -> float:
    """A chain is lengthened until it has enough draws, and how often that happens depends on the data."""
    steps = _WARM_UP + _SAMPLES * timed.results[0]["thinning"].item()
    return float(timed.seconds[0] / steps)


def _changing_layers(graph: Any) -> Any:
    """Each wave gives the ties new weights and layers."""
    chance = np.random.default_rng(1)
    waves = {wave: graph.copy() for wave in (0, 1)}
    for own in waves.values():
        for *_, tie in own.edges(data=True):
            tie.update(weight=0.5 + chance.random(), layer=["home", "school"][chance.integers(2)])
    return pf.network(waves=waves)


def _posterior(model: pf.Model, graph: Any, exposure: str) -> Callable[[int], Any]:
    network = _changing_layers(graph) if model.layers else pf.network(graph)
    options: dict[str, Any] = {"network": network, "exposure": exposure}
    answers = pf.histories(model, times=[0, 1, 2], runs=1, seed=1, **options)["state"].values[0].T
    options |= {"codes": {0: "S", 1: "U"}, "chains": 1, "samples": _SAMPLES, "threads": 1}

    def draw(seed: int) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return pf.posterior(model, answers, _PRIORS, seed=seed, **options)

    return draw

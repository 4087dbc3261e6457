"""A `Community` stepped from Python, against an ordinary Mesa model of the same process."""

import math
from importlib.metadata import version

import mesa
import networkx as nx
from mesa.discrete_space import FixedAgent, Network

import peerflow as pf
from benchmarks.network import MODEL
from benchmarks.timing import in_turn, line, ratio, speed

PEOPLE = 10_000
STEPS = 50
STEP = 0.1
ROUNDS = 3


class Plain(FixedAgent):
    def __init__(self, model: mesa.Model, cell: object, using: bool) -> None:
        super().__init__(model)
        self.cell = cell
        self.using = using

    def step(self) -> None:
        hazard = 1 if self.using else 0.15 * sum(friend.using for friend in self.friends)
        self.using ^= self.random.random() < -math.expm1(-hazard * STEP)


class Town(mesa.Model):
    """Per-tie SIS in steps of time, so only nearly the process."""

    def __init__(self, graph: nx.Graph, rng: int) -> None:
        super().__init__(rng=rng)
        layout = {"layout": nx.circular_layout} if version("mesa") >= "3.5" else {}
        for cell in Network(graph, random=self.random, **layout):
            Plain(self, cell, self.random.random() < 0.1)
        for person in self.agents:
            person.friends = list(person.cell.neighborhood.agents)
        self.datacollector = mesa.DataCollector({"U": lambda town: sum(person.using for person in town.agents)})

    def step(self) -> None:
        self.agents.shuffle_do("step")
        self.datacollector.collect(self)


def main() -> bool:
    print(f"\nStepping: per-tie SIS, {PEOPLE:,} people, {STEPS} steps of {STEP}, once the models are built", flush=True)
    graph = nx.barabasi_albert_graph(PEOPLE, 5, seed=1)
    seeds = range(ROUNDS + 1)
    communities = [pf.abm.Community(MODEL, graph, exposure="per-tie", step_length=STEP, rng=seed) for seed in seeds]
    towns = [Town(graph, seed) for seed in seeds]

    def run(model: mesa.Model) -> float:
        for _ in range(STEPS):
            model.step()
        return model.datacollector.model_vars["U"][-1] / PEOPLE

    ours, theirs = in_turn(ROUNDS, (lambda seed: run(communities[seed]), 1), (lambda seed: run(towns[seed]), 1))
    speed("peerflow", ours)
    speed(f"Mesa {version('mesa')}", theirs)
    ratio("Ratio", theirs.seconds, ours.seconds)
    shares = [sum(timing.results) / ROUNDS for timing in (ours, theirs)]
    line("Share using at the end", f"{shares[0]:.1%} and {shares[1]:.1%}")
    return abs(shares[0] - shares[1]) < 0.03

"""Exact runs, against rebop."""

from importlib.metadata import version

import numpy as np
import rebop
from xarray import Dataset

import peerflow as pf
from benchmarks.reactions import reactions, species, start
from benchmarks.timing import in_turn, means_agree, ratio, speed

WORKLOADS = [  # The model, its people, the end, and the runs in one call: peerflow's and rebop's.
    ("suar-shares", 200, 100, 5_000, 150),
    ("substance-use", 2_000, 50, 2_048, 100),
    ("suar-age", 2_000, 100, 512, 40),
    ("suar-shares", 20_000, 100, 1, 1),
]


def main() -> bool:
    agreed = [_compare(*workload) for workload in WORKLOADS]
    return all(agreed)


def _compare(name: str, people: int, end: float, our_runs: int, their_runs: int) -> bool:
    print(f"\nExact: {name}, {people:,} people, to t = {end}, 101 points, {our_runs:,} at a time", flush=True)
    model = pf.load(name)
    peer = rebop.Gillespie()
    for reaction in reactions(model, people):
        peer.add_reaction(*reaction)
    first = start(model, people)
    user = model.using[0]

    def run_ours(seed: int) -> Dataset:
        return pf.simulate(model, "ssa", population=people, end=end, runs=our_runs, seed=seed, threads=1)

    def run_theirs(seed: int) -> list[Dataset]:
        chance = np.random.default_rng(seed)
        return [peer.run(first, tmax=end, nb_steps=100, rng=chance, sparse=True) for _ in range(their_runs)]

    ours, theirs = in_turn(9, (run_ours, our_runs), (run_theirs, their_runs))
    speed("peerflow", ours)
    speed(f"rebop {version('rebop')}", theirs)
    ratio("Ratio", theirs.seconds, ours.seconds)
    parts = [name for name in species(model) if name.split("_")[0] == user]
    our_users = np.concatenate([result[user].values.reshape(our_runs, 101, -1).sum(axis=2) for result in ours.results])
    their_users = np.array([sum(run[part].values for part in parts) for runs in theirs.results for run in runs])
    checks = [means_agree(f"Mean {user}({end * at / 100:g})", our_users[:, at], their_users[:, at]) for at in (1, 100)]
    return all(checks)

"""Exact ensembles, against rebop."""

from importlib.metadata import version

import numpy as np
import rebop
from xarray import Dataset

import peerflow as pf
from benchmarks.reactions import reactions, start
from benchmarks.timing import in_turn, means_agree, ratio, speed

PEOPLE = 200
OUR_RUNS, THEIR_RUNS = 5_000, 250


def main() -> bool:
    print(f"\nExact: suar-shares, {PEOPLE} people, to t = 100, 101 points")
    model, peer = pf.load("suar-shares"), rebop.Gillespie()
    for reaction in reactions(PEOPLE):
        peer.add_reaction(*reaction)

    def run_ours(seed: int) -> Dataset:
        return pf.simulate(model, "ssa", population=PEOPLE, end=100, runs=OUR_RUNS, seed=seed, threads=1)

    def run_theirs(seed: int) -> list[Dataset]:
        chance = np.random.default_rng(seed)
        return [peer.run(start(PEOPLE), tmax=100, nb_steps=100, rng=chance, sparse=True) for _ in range(THEIR_RUNS)]

    ours, theirs = in_turn(7, (run_ours, OUR_RUNS), (run_theirs, THEIR_RUNS))
    speed("peerflow", ours)
    speed(f"rebop {version('rebop')}", theirs)
    ratio("Ratio", theirs.seconds, ours.seconds)
    our_users = np.concatenate([each["U"] for each in ours.results])
    their_users = np.array([run["U"] for each in theirs.results for run in each])
    checks = [means_agree(f"Mean U({time})", our_users[:, time], their_users[:, time]) for time in (1, 100)]
    return all(checks)

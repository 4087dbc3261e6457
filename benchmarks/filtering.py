"""The particle filter: its cost beside plain runs, and whether its standard error can be trusted."""

import numpy as np

import peerflow as pf
from benchmarks.timing import in_turn, line, ratio, speed

SIS = pf.Model(
    compartments={"S": 0.9, "U": 0.1}, transitions={"start": "S -> U: 1.5 * S * contacts(U)", "stop": "U -> S: U"}
)
DATA = {"time": range(1, 9), "seen": [8, 13, 11, 17, 12, None, 15, 9]}
CASE = {"observe": {"seen": "binomial(U, 0.4)"}, "population": 120, "threads": 1}
PARTICLES = 10_000
TRIALS = 300


def main() -> bool:
    print(f"\nA particle filter: SIS, 120 people, 7 observations, {PARTICLES:,} particles", flush=True)

    def run_filter(seed: int) -> object:
        return pf.likelihood(SIS, DATA, "ssa", particles=PARTICLES, runs=1, seed=seed, **CASE)

    def run_plain(seed: int) -> object:
        return pf.simulate(SIS, "ssa", population=120, times=DATA["time"], runs=PARTICLES, seed=seed, threads=1)

    filtering, plain = in_turn(15, (run_filter, 1), (run_plain, 1))
    speed("The filter", filtering)
    ratio("Over as many plain runs", filtering.seconds, plain.seconds)
    exact = pf.likelihood(SIS, DATA, "exact", **CASE)["log_likelihood"]
    trials = (pf.likelihood(SIS, DATA, "ssa", seed=seed, **CASE) for seed in range(TRIALS))
    errors = np.array([(trial["log_likelihood"] - exact) / trial["standard_error"] for trial in trials])
    line("Within 2 standard errors", f"{np.mean(abs(errors) < 2):.0%} of {TRIALS} estimates at the defaults")
    return bool(np.mean(abs(errors) < 2) > 0.85)

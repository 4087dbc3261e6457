"""The particle filter: its cost beside plain runs, and whether its standard error can be trusted."""

from functools import partial

import numpy as np

import peerflow as pf
from benchmarks.timing import in_turn, line, ratio
from peerflow.inference.data_options import DataSource
from peerflow.inference.likelihoods.log_likelihood import LogLikelihood, new_log_likelihood
from peerflow.inference.likelihoods.problem import new_problem

SIS = pf.Model(
    compartments={"S": 0.9, "U": 0.1}, transitions={"start": "S -> U: 1.5 * S * contacts(U)", "stop": "U -> S: U"}
)
DATA = {"time": range(1, 9), "seen": [8, 13, 11, 17, 12, None, 15, 9]}
CASE = {"observe": {"seen": "binomial(U, 0.4)"}, "population": 120, "threads": 1}
PARTICLES = (1_000, 10_000, 100_000)
TRIALS = 300


def run_plain(runs: int, seed: int) -> object:
    return pf.simulate(SIS, "ssa", population=120, times=DATA["time"], runs=runs, seed=seed, threads=1)


def run_filter(likelihood: LogLikelihood, particles: int, seed: int) -> object:
    """As a sampler does."""
    return likelihood.evaluate(np.zeros(0), particles, seed)


def run_likelihood(particles: int, seed: int) -> object:
    """This also reads the table, and works out what was expected at each time."""
    return pf.likelihood(SIS, DATA, "ssa", particles=particles, runs=1, seed=seed, **CASE)


def main() -> bool:
    print("\nA particle filter over as many plain runs: SIS, 120 people, 7 observations", flush=True)

    problem = new_problem(SIS, DataSource(DATA), "ssa", CASE["observe"], {"population": 120, "seed": 1})
    likelihood, _ = new_log_likelihood(problem, [], "ssa", np.zeros(0))
    for particles in PARTICLES:
        entrants = [partial(work, particles) for work in (run_plain, partial(run_filter, likelihood), run_likelihood)]
        plain, filtering, whole = in_turn(15, *((work, 1) for work in entrants))
        ratio(f"{particles:,} particles, the filter", filtering.seconds, plain.seconds)
        ratio("  and the whole of likelihood", whole.seconds, plain.seconds)
    plain, whole = in_turn(
        15, (partial(run_plain, 10_000), 1), (lambda seed: pf.likelihood(SIS, DATA, "ssa", seed=seed, **CASE), 1)
    )
    ratio("The defaults, 10 runs of 1,000", whole.seconds, plain.seconds)
    exact = pf.likelihood(SIS, DATA, "exact", **CASE)["log_likelihood"]
    trials = (pf.likelihood(SIS, DATA, "ssa", seed=seed, **CASE) for seed in range(TRIALS))
    errors = np.array([(trial["log_likelihood"] - exact) / trial["standard_error"] for trial in trials])
    line("Within 2 standard errors", f"{np.mean(abs(errors) < 2):.0%} of {TRIALS} estimates at the defaults")
    return bool(np.mean(abs(errors) < 2) > 0.85)

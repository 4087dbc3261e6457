"""Exact extinction times against SciPy's sparse LU, and the cost of the largest cases."""

import resource
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
from scipy.sparse import csc_array, diags_array
from scipy.sparse.linalg import splu

import peerflow as pf
from benchmarks.reactions import reactions, start
from benchmarks.timing import in_turn, line, ratio, speed

PEOPLE = 50
SIS = pf.Model(
    using=["U"],
    compartments={"S": 0.5, "U": 0.5},
    transitions={"start": "S -> U: 2 * S * contacts(U)", "stop": "U -> S: U"},
)


def main() -> bool:
    print(f"\nExtinction: the exact mean time of suar-shares, {PEOPLE} people", flush=True)
    matrix, first = _master_equation()
    ours, theirs = in_turn(
        3,
        (lambda _: pf.extinction("suar-shares", "exact", population=PEOPLE, times=[0])["mean_time"].item(), 1),
        (lambda _: splu(matrix, permc_spec="MMD_AT_PLUS_A").solve(np.ones(matrix.shape[0]))[first], 1),
    )
    speed("peerflow, all told", ours)
    speed("SciPy's splu, given the matrix", theirs)
    ratio("Ratio", theirs.seconds, ours.seconds)
    line("Mean time", f"{ours.results[0]:.7f} and {theirs.results[0]:.7f}")

    print("\nThe largest cases, on all cores and by the clock", flush=True)
    with ProcessPoolExecutor(1, mp_context=get_context("forkserver"), max_tasks_per_child=1) as fresh:
        exact = fresh.submit(_timed, "exact: suar-shares, 100", "suar-shares", "exact", population=100).result()
        split = fresh.submit(_timed, "splitting: sis, 200", SIS, "splitting", population=200, seed=1).result()
    agree = np.isclose(ours.results[0], theirs.results[0]) and abs(exact[0] - 16457.5) < 0.05
    return bool(agree and split[1] < 2.16445301e16 < split[2])


def _timed(label: str, model: Any, method: str, population: int, **options: Any) -> list[float]:
    """Print the time and the peak memory. Return the mean time, with any limits."""
    pf.extinction(model, method, population=20, **options)
    began = time.perf_counter()
    result = pf.extinction(model, method, population=population, **options)
    seconds = time.perf_counter() - began
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    means = [result[name].item() for name in ("mean_time", "mean_time_lower", "mean_time_upper") if name in result]
    line(label, f"{seconds:.0f} s, {memory:.1f} GB; mean time {', '.join(f'{mean:.6g}' for mean in means)}")
    return means


def _master_equation() -> tuple[Any, int]:
    """Return minus the generator on the states with users, and the number of the start."""
    u, a, r = np.indices((PEOPLE + 1,) * 3).reshape(3, -1)
    kept = (u + a + r <= PEOPLE) & (u + a > 0)
    counts = {"S": (PEOPLE - u - a - r)[kept], "U": u[kept], "A": a[kept], "R": r[kept]}
    numbers = np.full((PEOPLE + 2,) * 3, -1)
    numbers[counts["U"], counts["A"], counts["R"]] = here = np.arange(kept.sum())
    matrix = csc_array((len(here), len(here)))
    model = pf.load("suar-shares")
    for constant, reactants, products in reactions(model, PEOPLE):
        rates = constant * np.prod([counts[name] for name in reactants], axis=0)
        there = numbers[tuple(counts[name] + products.count(name) - reactants.count(name) for name in "UAR")]
        stays = (there >= 0) & (rates > 0)
        matrix += diags_array(1.0 * rates) - csc_array((rates[stays], (here[stays], there[stays])), matrix.shape)
    return matrix.tocsc(), numbers[tuple(start(model, PEOPLE)[name] for name in "UAR")]

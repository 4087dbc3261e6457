"""A process's peak memory, after a short run and then after one a thousand times as long."""

import resource
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import peerflow as pf
from benchmarks.timing import line

CASES: dict[str, dict[str, Any]] = {
    "ssa": {"population": 1_000},
    "tau": {"population": 1_000},
    "abm": {"population": 1_000, "network": "small-world"},
}


def main() -> bool:
    print("\nMemory: suar-shares, 1,000 people, to t = 20,000 over to t = 20", flush=True)
    ratios = []
    for method in CASES:
        _run(method, end=1)  # Compiling would raise the peak in the process that is measured.
        with ProcessPoolExecutor(1, mp_context=get_context("forkserver")) as fresh:
            (few, low), (many, high) = (fresh.submit(_run, method, end).result() for end in (20, 20_000))
        ratios.append(high / low)
        line(method, f"{ratios[-1]:.3f}x the peak memory, for {many / few:,.0f}x the events")
    line(
        "A million runs, as a summary", f"{(peak := in_fresh_process(_summarise, 1_000_000)) / 1e6:.0f} MB at the peak"
    )
    return max(ratios) < 1.02 and peak < 500e6


def in_fresh_process(work: Callable[[Any], int], argument: Any) -> int:
    with ProcessPoolExecutor(1, mp_context=get_context("forkserver")) as fresh:
        return fresh.submit(work, argument).result()


def peak_memory() -> int:
    """Return this process's, in bytes."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _summarise(runs: int) -> int:
    pf.simulate("suar-shares", "ssa", population=50, end=10, runs=runs, summary=True, seed=1)
    return peak_memory()


def _run(method: str, end: float) -> tuple[int, int]:
    """Return the number of events, and the peak memory so far."""
    result = pf.simulate("suar-shares", method, end=end, flows=True, seed=1, threads=1, **CASES[method])
    return int(result["flow"][0, -1].sum()), peak_memory()

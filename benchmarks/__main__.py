"""Run the workloads that are named, or all of them. The exit status is 1 if any answer is wrong."""

import platform
import sys
from importlib import import_module
from importlib.metadata import version

WORKLOADS = (
    "exact",
    "leap",
    "handover",
    "towns",
    "network",
    "pairs",
    "ties",
    "reading",
    "sweep",
    "small_counts",
    "scaling",
    "tenfold",
    "stepping",
    "startup",
    "interrupting",
    "generation",
    "memory",
    "extinction",
    "splitting",
    "fitting",
    "filtering",
    "sampling",
    "hamiltonian",
    "communities",
    "calibration",
    "hierarchical",
    "checking",
    "waves",
    "hubs",
    "changing",
    "conformance",
)


def main() -> None:
    names = sys.argv[1:] or WORKLOADS
    if not set(names) <= set(WORKLOADS):
        sys.exit(f"The workloads are {', '.join(WORKLOADS)}.")
    print(f"peerflow {version('peerflow')}, numba {version('numba')}, Python {platform.python_version()}.")
    print("One thread, CPU time, after a warm-up. Each figure is the median of rounds taken in turn.")
    right = [import_module(f"benchmarks.{name}").main() for name in names]
    sys.exit(not all(right))


if __name__ == "__main__":  # A cluster's workers import this again.
    main()

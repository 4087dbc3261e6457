"""The time and memory of everyday jobs at ten times their usual size."""

import tempfile
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import numpy as np

import peerflow as pf
from benchmarks.timing import in_turn, line
from peerflow.formats.series.observations import observations_in
from peerflow.formats.series.series_table import read_table

Work = Callable[[int], object]


def _ring(size: int, seed: int = 0) -> pf.Model:
    """400 people, whatever the size. Each seed gives other rates, which have yet to be compiled."""
    return pf.Model(
        compartments={f"X{n}": 400 // size for n in range(size)},
        transitions={f"t{n}": f"X{n} -> X{(n + 1) % size}: {1 + seed / 1000} * X{n}" for n in range(size)},
    )


def _model_file(size: int, path: Path) -> Work:
    pf.save(_ring(size), path := path.with_suffix(".toml"))
    return lambda _: pf.load(path)


def _table(size: int, path: Path) -> Work:
    path.write_text("time;U\n" + "".join(f"{n};{n},25\n" for n in range(size)))
    return lambda _: observations_in(read_table(path), None, "", None)


def _ties(size: int, path: Path) -> Work:
    np.savetxt(path, np.random.default_rng(1).integers(size // 4, size=(size, 2)), "%d")
    return lambda _: pf.network(path)


def _first_run(method: str, **options: int) -> Callable[[int, Path], Work]:
    return lambda size, _: lambda seed: pf.simulate(_ring(size, seed), method, end=1, threads=1, **options)


def _groups(size: int, _: Path) -> Work:
    model = pf.split("suar-shares", [f"g{n}" for n in range(size)])
    return lambda _: pf.simulate(model, threads=1)


def _runs(size: int, path: Path) -> Work:
    return lambda seed: pf.save(pf.simulate("suar-shares", "ssa", population=50, runs=size, seed=seed, threads=1), path)


JOBS: dict[str, tuple[int, Callable[[int, Path], Work]]] = {
    "Reading a model, transitions": (40, _model_file),
    "Reading data, rows": (2_000, _table),
    "Reading a network, ties": (10_000, _ties),
    "A new model by ode, transitions": (40, _first_run("ode")),
    "A new model by ssa, transitions": (40, _first_run("ssa", runs=100)),
    "A new model by tau, transitions": (40, _first_run("tau", runs=100)),
    "A new model by abm, transitions": (40, _first_run("abm", runs=100)),
    "The ODE, groups": (18, _groups),
    "Running and saving CSV, runs": (200, _runs),
}


def main() -> bool:
    print("\nTen times the size: the time, and the peak of the memory that Python and NumPy ask for", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        for label, (size, prepare) in JOBS.items():
            works = [prepare(rows, Path(folder, f"{rows}.csv")) for rows in (size, 10 * size)]
            small, large = (np.median(timing.seconds) for timing in in_turn(3, *((work, 1) for work in works)))
            memory = _peak(works[1]) / _peak(works[0])
            line(label, f"from {size:,}: {large / small:.1f}x the time ({large:.2f} s), {memory:.1f}x the memory")
    return True


def _peak(work: Work) -> int:
    tracemalloc.start()
    work(99)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak

"""How the cost grows with threads, age groups and the size of a network."""

import time
from typing import Any

import numpy as np

import peerflow as pf
from benchmarks.memory import in_fresh_process, peak_memory
from benchmarks.network import MODEL as SIS
from benchmarks.timing import in_turn, line, ratio

ENSEMBLES: dict[str, dict[str, Any]] = {
    "ssa": {"population": 200, "runs": 4_000},
    "tau": {"population": 100_000, "end": 20, "runs": 3_000},
    "abm": {"network": "karate", "end": 10, "runs": 10_000},
}
AGED = pf.split(SIS, {"teen": 1, "adult": 2, "senior": 1}, influence=[[4, 1, 0.5], [1, 2, 1], [0.5, 1, 2]])
CASES: dict[str, dict[str, Any]] = {
    "per tie": {"model": SIS, "exposure": "per-tie", "end": 3},
    "from 10 users": {"model": SIS, "exposure": "per-tie", "end": 6, "initial": {"U": 10}},
    "share, in age groups": {
        "model": pf.Model(extends=AGED, transitions={"start": "S -> U: 2 * S * contacts(U)"}),
        "end": 3,
    },
}


def main() -> bool:
    _threads()
    _groups()
    return _networks()


def _threads() -> None:
    print("\nThreads: suar-shares on two, against one, by the clock", flush=True)
    for method, options in ENSEMBLES.items():
        seconds = np.zeros((6, 2))
        for seed, threads in np.ndindex(seconds.shape):
            start = time.perf_counter()
            pf.simulate("suar-shares", method, seed=seed, threads=threads + 1, **options)
            seconds[seed, threads] = time.perf_counter() - start
        ratio(f"{method}, {options['runs']:,} runs", *seconds[1:].T)


def _groups() -> None:
    print("\nGroups: suar-shares in 85 against 18, which is 4.7 times as many", flush=True)
    for label, has_matrix in (("without a matrix", False), ("with a full matrix", True)):
        models = []
        compiling = []
        for count in (18, 85):
            matrix = 1 / (1 + abs(np.subtract.outer(range(count), range(count)))) if has_matrix else None
            models.append(pf.split("suar-shares", [f"g{number}" for number in range(count)], influence=matrix))
            calls = []
            for _ in range(2):
                start = time.process_time()
                pf.simulate(models[-1], "ssa", population=8_500, times=[0], runs=64, seed=1, threads=1)
                calls.append(time.process_time() - start)
            compiling.append(calls[0] - calls[1])
        options = {"population": 1_700, "times": [2], "runs": 64, "flows": True, "threads": 1}
        few, many = in_turn(
            5,
            *(
                (lambda seed, model=model, options=options: _events(model, "ssa", seed=seed, **options), 1)
                for model in models
            ),
        )
        line(f"Compiling, {label}", f"{compiling[1]:.3f} s against {compiling[0]:.3f} s")
        ratio(f"An event, {label}", many.seconds / many.results, few.seconds / few.results)


def _networks() -> bool:
    print("\nNetworks: SIS with a million people and five million ties, against a tenth of that", flush=True)
    networks = [_scale_free(people) for people in (100_000, 1_000_000)]
    for label, case in CASES.items():
        options = case | {"method": "abm", "points": 2, "flows": True, "threads": 1}
        few, many = in_turn(
            3,
            *(
                (lambda seed, network=network, options=options: _events(network=network, seed=seed, **options), 1)
                for network in networks
            ),
        )
        ratio(f"An event, {label}", many.seconds / many.results, few.seconds / few.results)
    peaks = [in_fresh_process(_peak_with_a_million, label) for label in CASES]
    line("Peak memory, with generating", ", ".join(f"{peak / 1e9:.2f} GB" for peak in peaks))
    return max(peaks) < 1e9


def _events(model: pf.Model, method: str, **options: Any) -> int:
    return int(pf.simulate(model, method, **options)["flow"].isel(time=-1).sum())


def _scale_free(people: int) -> Any:
    return pf.network("scale-free", population=people, mean_degree=10, seed=1)


def _peak_with_a_million(label: str) -> int:
    pf.simulate(method="abm", network=_scale_free(1_000_000), seed=1, **CASES[label])
    return peak_memory()

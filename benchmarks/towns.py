"""Many coupled towns: the cost of a run beside the same towns uncoupled, how costs grow, and the bias of leaps."""

import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

import peerflow as pf
from benchmarks.timing import Z, in_turn, line, means_agree

_SIS = {"start": "S -> U: 0.15 * S * contacts(U) / 200", "stop": "U -> S: 0.1 * U"}
_QUICK_SIS = {"start": "S -> U: 2 * S * contacts(U)", "stop": "U -> S: U"}
_SIRS = {"start": "S -> U: 5 * S * contacts(U)", "stop": "U -> R: U", "forget": "R -> S: 0.05 * R"}
_RUN: dict[str, Any] = {"end": 20, "points": 11, "threads": 1}
_TRANSITIONS_IN_TOWN = 250
"""In that time."""


def main() -> bool:
    agree = _beside_uncoupled_towns()
    _cost_of_a_transition()
    _growth()
    return _bias() and agree


def _ring(towns: int, home: float, beside: float) -> Any:
    own = np.arange(towns)
    columns = np.concatenate([own, (own + 1) % towns, (own - 1) % towns])
    return sparse.csr_array((np.repeat([home, beside, beside], towns), (np.tile(own, 3), columns)), (towns, towns))


def _roads(towns: int, value: float) -> Any:
    """Return the matrix with an entry from every other town to the first."""
    villages = np.arange(1, towns)
    return sparse.csr_array((np.full(towns - 1, value), (villages, 0 * villages)), (towns, towns))


def _towns(count: int, start: Any = None, transitions: Any = None, **axis: Any) -> pf.Model:
    return pf.Model(
        using=["U"],
        groups={"town": {"names": range(count), **axis}},
        compartments=start or {"S": 140, "U": 60},
        transitions=transitions or _SIS,
    )


def _on_ring(count: int) -> pf.Model:
    return _towns(count, influence=_ring(count, 0.9, 0.05))


def _runs(model: pf.Model, method: Any, runs: int) -> tuple[Callable[[int], Any], int]:
    return (lambda seed: pf.simulate(model, method, runs=runs, seed=seed, **_RUN)["U"].values[:, -1]), 1


def _beside_uncoupled_towns() -> bool:
    print("\nTowns: one run of 1,000 towns of 200 on a ring, as a multiple of 1,000 runs of one town", flush=True)
    alone = pf.Model(compartments={"S": 140, "U": 60}, transitions=_SIS)
    ring = _on_ring(1000)
    for runs, label in ((1, "One call for each"), (20, "Twenty in each call")):
        uncoupled, *coupled = in_turn(
            21, _runs(alone, "ssa", 1000 * runs), _runs(ring, "ssa", runs), _runs(ring, "tau", runs)
        )
        print(f" {label}: {1e3 * np.median(uncoupled.seconds) / runs:.1f} ms uncoupled", flush=True)
        for method, timed in zip(("ssa", "tau"), coupled, strict=True):
            low, middle, high = np.quantile(timed.seconds / uncoupled.seconds, [0, 0.5, 1])
            line(method, f"{1e3 * np.median(timed.seconds) / runs:.1f} ms: {middle:.1f}x ({low:.1f} to {high:.1f})")
    return means_agree("Users at the end", *(np.sum(timed.results, axis=-1) for timed in coupled))


def _cost_of_a_transition() -> None:
    print(" Nanoseconds for each exact transition, among 10, 100, 1,000, 10,000 and 100,000 towns", flush=True)
    shapes: dict[str, Callable[[int], pf.Model]] = {
        "Ring": _on_ring,
        "Ring, with movement": lambda n: _towns(n, influence=_ring(n, 0.9, 0.05), movement=_ring(n, 0, 0.002)),
        "Star": lambda n: _towns(n, influence=0.9 * sparse.eye_array(n) + _roads(n, 0.1) + _roads(n, 0.1 / n).T),
        "Everyone, by total": lambda n: _towns(n, None, _SIS | {"start": f"S -> U: 0.15 * S * total(U) / {200 * n}"}),
    }
    sizes = [10**power for power in range(1, 6)]
    for label, build in shapes.items():
        timed = in_turn(3, *(_runs(build(size), "ssa", max(20_000 // size, 1)) for size in sizes))
        transitions = [_TRANSITIONS_IN_TOWN * max(size, 20_000) for size in sizes]
        line(
            label,
            ", ".join(f"{1e9 * np.median(own.seconds) / n:.0f}" for own, n in zip(timed, transitions, strict=True)),
        )


def _growth() -> None:
    print(" With 1,000, 10,000 and 100,000 towns on a ring: microseconds, and kilobytes at the peak, for each town")
    tasks: dict[str, Callable[[pf.Model], Any]] = {
        "Building": lambda model: _on_ring(len(model.groups)),
        "ODE": lambda model: pf.simulate(model, **_RUN),
        "R0": pf.r0,
        "ssa": lambda model: pf.simulate(model, "ssa", seed=1, **_RUN),
        "tau": lambda model: pf.simulate(model, "tau", seed=1, **_RUN),
    }
    sizes = (1000, 10_000, 100_000)
    models = [_on_ring(size) for size in sizes]
    for label, task in tasks.items():
        timed = in_turn(
            3, *((lambda _, model=model, task=task: task(model) is None, len(model.groups)) for model in models)
        )  # type: ignore[misc]
        times = ", ".join(f"{1e6 * np.median(own.seconds):.1f}" for own in timed)
        line(label, f"{times} µs; " + ", ".join(f"{_peak(task, size) / size / 1e3:.1f}" for size in sizes) + " kB")


def _peak(task: Callable[[pf.Model], Any], size: int) -> int:
    model = _on_ring(size)
    tracemalloc.start()
    task(model)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak


def _bias() -> bool:
    """Where counts are in the millions, the mean of exact runs is the ODE's to far better than is measured here."""
    print(" The largest bias of leaps in the total of users, over four times, in one run's standard deviations")

    def ring(count: int, start: Any, transitions: Any, **more: Any) -> pf.Model:
        return _towns(count, start, transitions, contact_matrix=_ring(count, 0.8, 0.1), **more)

    city = np.append(1e5, np.full(49, 60))
    roads = {
        "contact_matrix": sparse.eye_array(50) + _roads(50, 0.05),
        "movement": _roads(50, 0.2) + _roads(50, 1.2e-4).T,
    }
    season = _QUICK_SIS | {"start": "S -> U: 2 * (1 + 0.8 * sin(6 * t)) * S * contacts(U)"}
    cases: dict[str, tuple[pf.Model, float, Any]] = {
        "The ring of 1,000": (_on_ring(1000), 20, "ssa"),
        "Growth from 20 in each town": (ring(100, {"S": 980, "U": 20}, _QUICK_SIS), 4, "ssa"),
        "A city and 49 villages": (_towns(50, {"S": 0.9 * city, "U": 0.1 * city}, _QUICK_SIS, **roads), 4, "ssa"),
        "A wave along a ring": (ring(50, {"S": 3000, "U": 0, "U[0]": 100, "R": 0}, _SIRS), 8, "ssa"),
        "Oscillations in large towns": (ring(40, {"S": 3e7, "U": 1e6, "R": 7e7}, _SIRS), 40, "ode"),
        "Seasons in large towns": (ring(40, {"S": 5e6, "U": 5e6}, season), 10, "ode"),
        "Fast movement": (
            ring(40, {"S": 1e5 * np.arange(1, 41), "U": 1e5}, _QUICK_SIS, movement=_ring(40, 0, 10)),
            4,
            "ode",
        ),
    }
    are_small = []
    for label, (model, end, reference) in cases.items():
        times = np.linspace(0, end, 5)[1:]
        leaps = pf.simulate(model, "tau", times=times, runs=6000, seed=1)["U"].sum("town").values
        runs: dict[str, Any] = {"runs": 4000, "seed": 2} if reference == "ssa" else {}
        exact = pf.simulate(model, reference, times=times, **runs)["U"].sum("town").values.reshape(-1, len(times))
        bias = abs(leaps.mean(axis=0) - exact.mean(axis=0)) / leaps.std(axis=0)
        error = np.sqrt(1 / len(leaps) + (reference == "ssa") / len(exact))
        line(label, f"{bias.max():.3f} ± {error:.3f}, against {reference}")
        are_small.append(bias.max() <= max(0.1, Z * error))
    return all(are_small)

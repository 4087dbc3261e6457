"""Sweeps of the ODE, against heyoka. Each takes the loosest tolerance that keeps every output within 1e-8."""

import itertools
from collections.abc import Callable
from importlib.metadata import version

import heyoka
import numpy as np

import peerflow as pf
from benchmarks.timing import in_turn, line, ratio, speed
from peerflow.model.arrays import Floats

ERROR = 1e-8
TOLERANCES = [10 ** (-quarter / 4) for quarter in range(20, 49)]
LANES = 16
SEIRS = pf.Model(
    compartments={"S": 0.9, "E": 0.05, "U": 0.05, "R": 0},
    parameters={"beta": 2, "onset": 0.5, "quit": 0.4, "waning": 0.05},
    transitions={
        "try": "S -> E: beta * S * U / (1 + U)",
        "start": "E -> U: onset * E",
        "stop": "U -> R: quit * U",
        "forget": "R -> S: waning * R",
    },
)

Solver = Callable[[float], Floats]
"""Is given a tolerance, and returns an array of shape (batches, times, compartments, lanes)."""


def main() -> bool:
    return _compare("suar-shares", pf.load("suar-shares"), _suar, 6) & _compare("SEIRS", SEIRS, _seirs, 8)


def _suar(S, U, A, R, pi1, pi2, pi3, pi4, pi5):
    start = pi1 * S * (U + A)
    stop = pi2 * U * (S + R)
    recover = pi4 * A * (S + R) - pi5 * R * (U + A)
    return [stop - start + U + A + R, start - stop - pi3 * U - U, pi3 * U - recover - A, recover - R]


def _seirs(S, E, U, R, beta, onset, quit, waning):
    trying = beta * S * U / (1 + U)
    return [waning * R - trying, trying - onset * E, onset * E - quit * U, quit * U - waning * R]


def _compare(name: str, model: pf.Model, slopes: Callable, levels: int) -> bool:
    grid = {parameter: value * np.linspace(0.5, 1.5, levels) for parameter, value in model.parameters.items()}
    points = np.array(list(itertools.product(*grid.values())))
    print(f"\nSweep: the ODE of {name} at {len(points):,} points, to t = 100, 101 times", flush=True)

    def sweep(tolerance: float) -> object:
        return pf.sweep(model, grid, end=100, rtol=tolerance, atol=tolerance, threads=1)

    def solve_ours(tolerance: float) -> Floats:
        paths = sweep(tolerance).to_dataarray().values
        return paths.reshape(len(model.compartments), -1, LANES, 101).transpose(1, 3, 0, 2)

    solve_theirs = _heyoka(model, slopes, points)
    truth = solve_theirs(1e-16)
    ours = _loosest("peerflow", solve_ours, truth)
    theirs = _loosest("heyoka", solve_theirs, truth)
    our_times, their_times = in_turn(
        9, (lambda _: bool(sweep(ours)), len(points)), (lambda _: len(solve_theirs(theirs)), len(points))
    )
    speed("peerflow", our_times)
    speed(f"heyoka {version('heyoka')}", their_times)
    ratio("Ratio", their_times.seconds, our_times.seconds)
    return bool(abs(solve_ours(ours) - truth).max() <= ERROR)


def _loosest(label: str, solve: Solver, truth: Floats) -> float:
    for tolerance in TOLERANCES:
        if (error := abs(solve(tolerance) - truth).max()) <= ERROR:
            break
    line(f"Tolerance of {label}", f"{tolerance:.1e}, for an error of {error:.1e}")
    return tolerance


def _heyoka(model: pf.Model, slopes: Callable, points: Floats) -> Solver:
    variables = heyoka.make_vars(*model.compartments)
    system = list(zip(variables, slopes(*variables, *(heyoka.par[n] for n in range(points.shape[1]))), strict=True))
    start = np.tile(np.array([*model.compartments.values()], float)[:, None], LANES)
    times = np.tile(np.arange(101.0)[:, None], LANES)
    integrators = {}

    def solve(tolerance: float) -> Floats:
        if tolerance not in integrators:
            integrators[tolerance] = heyoka.taylor_adaptive_batch(system, start, tol=tolerance, fast_math=True)
        integrator = integrators[tolerance]
        paths = np.empty((len(points) // LANES, len(times), len(start), LANES))
        for batch, values in zip(paths, points.reshape(len(paths), LANES, -1), strict=True):
            integrator.set_time(0.0)
            integrator.state[:] = start
            integrator.pars[:] = values.T
            batch[:] = integrator.propagate_grid(times)[-1]
        return paths

    return solve

"""Tau-leaping: its accuracy at default settings, and its speed against NumPy steps and COPASI's adaptive method."""

from importlib.metadata import version
from typing import Any

import basico
import COPASI
import numpy as np

import peerflow as pf
from benchmarks.reactions import reactions, start
from benchmarks.timing import Timed, in_turn, line, ratio, speed
from peerflow.model.arrays import Floats

PEOPLE = 100_000
RUNS = 3_000
MEAN = 26_987
SD = 222
"""The true mean of U(1) and standard deviation of U(20)."""


SIS = pf.Model(
    compartments={"S": 0.9, "U": 0.1}, transitions={"start": "S -> U: 1.5 * S * contacts(U)", "stop": "U -> S: U"}
)
SIS_RUNS = 5_000
STEP = 0.05


def main() -> bool:
    return _against_numpy(3) & _against_numpy(101) & _against_copasi()


def _against_numpy(points: int) -> bool:
    """Among so many people, the mean is the logistic curve's to within one person."""
    print(f"\nLeap: SIS, {PEOPLE:,} people, to t = 8, {points} output times")

    def run_ours(seed: int) -> Floats:
        result = pf.simulate(SIS, "tau", population=PEOPLE, end=8, points=points, runs=SIS_RUNS, seed=seed, threads=1)
        return result["U"].values[:, points // 2].copy()

    def run_theirs(seed: int) -> Floats:
        chance = np.random.default_rng(seed)
        path = [np.full(SIS_RUNS, PEOPLE // 10)]
        for _ in range(round(8 / STEP)):
            using = path[-1]
            starting = chance.binomial(PEOPLE - using, -np.expm1(-1.5 * STEP * using / PEOPLE))
            path.append(using + starting - chance.binomial(using, -np.expm1(-STEP)))
        return path[round(4 / STEP)]

    ours, theirs = in_turn(9, (run_ours, SIS_RUNS), (run_theirs, SIS_RUNS))
    speed("peerflow", ours)
    speed(f"NumPy {np.__version__}, steps of {STEP}", theirs)
    ratio("Ratio", theirs.seconds, ours.seconds)
    logistic = PEOPLE / (3 + 7 * np.exp(-0.5 * 4))
    our_error, their_error = (np.mean(timed.results) / logistic - 1 for timed in (ours, theirs))
    line("Error in the mean of U(4)", f"peerflow {our_error:+.3%}, NumPy {their_error:+.3%}")
    return abs(our_error) < 0.0005


def _against_copasi() -> bool:
    print(f"\nLeap: suar-shares, {PEOPLE:,} people, to t = 20, 101 points")
    model = pf.load("suar-shares")
    task = _copasi_task()

    def run_ours(seed: int) -> Floats:
        result = pf.simulate(model, "tau", population=PEOPLE, end=20, runs=RUNS, seed=seed, threads=1)
        return result["U"].values[:, [5, 100]]

    def run_theirs(_: int) -> Floats:
        users = np.empty((RUNS, 2))
        for run in users:
            if not (task.initializeRaw(COPASI.CCopasiTask.ONLY_TIME_SERIES) and task.processRaw(True)):
                raise RuntimeError(COPASI.CCopasiMessage.getAllMessageText())
            series = task.getTimeSeries()
            column = series.getTitles().index("U")
            run[:] = series.getData(5, column), series.getData(100, column)
            task.restore()
        return users

    ours, theirs = in_turn(7, (run_ours, RUNS), (run_theirs, RUNS))
    speed("peerflow", ours)
    speed(f"COPASI {version('python-copasi')}", theirs)
    ratio("Ratio", theirs.seconds, ours.seconds)
    mean, sd = _errors("peerflow", ours)
    their_mean, _ = _errors("COPASI", theirs)
    return abs(mean) < 0.0005 and abs(sd) < 0.02 and abs(their_mean) < 0.01


def _errors(label: str, timed: Timed) -> tuple[float, float]:
    early, late = np.concatenate(timed.results).T
    mean = early.mean() / MEAN - 1
    sd = late.std(ddof=1) / SD - 1
    line(f"Error of {label}", f"mean U(1) {mean:+.3%}, sd of U(20) {sd:+.1%}")
    return mean, sd


def _copasi_task() -> Any:
    model = basico.new_model(name="suar-shares", quantity_unit="#")
    for name, count in start(pf.load("suar-shares"), PEOPLE).items():
        basico.add_species(name, initial_concentration=count)
    for number, (constant, reactants, products) in enumerate(reactions(pf.load("suar-shares"), PEOPLE)):
        basico.add_reaction(f"r{number}", f"{' + '.join(reactants)} -> {' + '.join(products)}")
        basico.set_reaction_parameters(f"(r{number}).k1", value=constant)
    basico.run_time_course(duration=20, intervals=100, automatic=False, method="adaptivesa")  # This sets up the task.
    return model.getTask("Time-Course")

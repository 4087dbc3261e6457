"""Tau-leaping: its accuracy at default settings, and its speed against COPASI's adaptive method."""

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


def main() -> bool:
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

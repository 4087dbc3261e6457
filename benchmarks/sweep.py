"""A sweep of the ODE, against libroadrunner."""

import itertools
from importlib.metadata import version

import numpy as np
import roadrunner

import peerflow as pf
from benchmarks.timing import in_turn, line, ratio, speed
from peerflow.formats.sbml.writing import sbml_of


def main() -> bool:
    print("\nSweep: the ODE of suar-shares at 7,776 points, to t = 100, 101 points, rtol 1e-8", flush=True)
    model = pf.load("suar-shares")
    grid = {name: value * np.linspace(0.5, 1.5, 6) for name, value in model.parameters.items()}
    peer = roadrunner.RoadRunner(sbml_of(model))
    points = np.array(list(itertools.product(*grid.values())))
    peer.setIntegrator("rk45")  # This is half as fast again as its default, CVODE.
    peer.integrator.epsilon = 1e-8
    peer.integrator.variable_step_size = False
    peer.timeCourseSelections = list(model.compartments)
    places = np.array([peer.model.getGlobalParameterIds().index(name) for name in grid], np.int32)

    def run_ours(_: int) -> np.ndarray:
        return pf.sweep(model, grid, end=100, rtol=1e-8, atol=1e-10, threads=1)["U"].values.reshape(len(points), -1)

    def run_theirs(_: int) -> np.ndarray:
        users = np.empty((len(points), 101))
        for row, values in zip(users, points, strict=True):
            peer.reset()
            peer.model.setGlobalParameterValues(places, values)
            row[:] = peer.simulate(0, 100, 101)[:, 1]
        return users

    ours, theirs = in_turn(5, (run_ours, len(points)), (run_theirs, len(points)))
    speed("peerflow", ours)
    speed(f"libroadrunner {version('libroadrunner')}", theirs)
    ratio("Ratio", theirs.seconds, ours.seconds)
    line("Largest gap in U", f"{(gap := abs(ours.results[0] - theirs.results[0]).max()):.1e}")
    return gap < 1e-5

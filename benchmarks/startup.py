"""The time from a new process to its first result: from an empty cache, and once the methods are compiled."""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.timing import line, ratio

SIS = """
import peerflow as pf
model = pf.Model(compartments=dict(S=90, U=10), transitions=dict(a="S -> U: {rate} * S * U", b="U -> S: U"))
pf.simulate(model, "ssa", end=10, seed=1)
"""
REBOP = """
import rebop
model = rebop.Gillespie()
model.add_reaction({rate}, ["S", "U"], ["U", "U"])
model.add_reaction(1, ["U"], ["S"])
model.run(dict(S=90, U=10), tmax=10, nb_steps=100, rng=1)
"""
GILLESPY = """
import gillespy2 as g
model = g.Model()
model.add([g.Species("S", 90), g.Species("U", 10), g.Parameter("a", {rate}), g.Parameter("b", 1)])
model.add([g.Reaction("x", dict(S=1, U=1), dict(U=2), rate="a"), g.Reaction("y", dict(U=1), dict(S=1), rate="b")])
model.timespan(g.TimeSpan.linspace(10, 101))
model.run(solver=g.{solver}(model=model), seed=1)
"""
FIRST_COMPARE = "import peerflow as pf; pf.compare({}, seed=1)"
COMMUNITIES = {
    "The karate club": "'suar-shares', network='karate'",
    "The same, for substance-use": "'substance-use', network='karate'",
    "A random network of 200": "'suar-shares', network='random', population=200",
}
FLOOR = "import numba, xarray; numba.njit(lambda x: x + 1)(1)"
PAIRS = {
    "import peerflow, to numpy's": ("import peerflow", "import numpy"),
    "peerflow --help, to the same": ("from peerflow.cli import main; main(['--help'])", "import numpy"),
    "A new model, to rebop's": (SIS, REBOP),
    "To GillesPy2's, compiled": (SIS, GILLESPY.replace("{solver}", "SSACSolver")),
    "To GillesPy2's, in Python": (SIS, GILLESPY.replace("{solver}", "NumPySSASolver")),
}


def main() -> bool:
    print("\nA first compare, from an empty cache: its CPU time over that of compiling x + 1", flush=True)
    with tempfile.TemporaryDirectory() as bytecode:
        for label, options in COMMUNITIES.items():
            programs = (FIRST_COMPARE.format(options), FLOOR)
            rounds = [[_cold_seconds(program, bytecode) for program in programs] for _ in range(4)]
            ours, floor = np.array(rounds[1:]).T
            ratio(label, ours, floor)
            line("", f"{np.median(ours):.1f} s against {np.median(floor):.2f} s")
    print("\nStart-up: how many times as long peerflow takes, once its own kernels have been compiled", flush=True)
    for label, programs in PAIRS.items():
        rounds = [[_seconds(program.format(rate=0.02 + number / 1e4)) for program in programs] for number in range(6)]
        ours, theirs = np.array(rounds[1:]).T
        ratio(label, ours, theirs)
        line("", f"{np.median(ours):.2f} s against {np.median(theirs):.2f} s")
    return True


def _cold_seconds(program: str, bytecode: str) -> float:
    """Python's own bytecode is kept, as after `pip install`. Without it the floor would be over twice as high."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    with tempfile.TemporaryDirectory() as cache:
        settings = os.environ | {
            "PEERFLOW_CACHE": cache,
            "PYTHONPYCACHEPREFIX": bytecode,
            "PYTHONDONTWRITEBYTECODE": "",
        }
        subprocess.run([sys.executable, "-c", program], env=settings, check=True, stderr=subprocess.DEVNULL)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def _seconds(program: str) -> float:
    settings = os.environ | {"PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])}
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", program], env=settings, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start

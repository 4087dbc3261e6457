"""A method is one record, and does what that declares."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import get_args

import networkx as nx
import pytest

import peerflow as pf
from peerflow.simulation.arguments.options import Method, RandomMethod
from peerflow.simulation.methods import METHODS, methods_with
from tests.support import sis

PACKAGE = Path(pf.__file__).parent
SHOWN_BY = {
    "stochastic": ({"runs": 2}, "run"),
    "network": ({"network": nx.path_graph(10)}, "U"),
    "changing ties": ({"network": {"waves": {0: nx.path_graph(10), 0.5: nx.star_graph(9)}}}, "ties"),
    "log": ({"log": True}, "log_time"),
}
"""For each capability, the options that need it, and what the result then has."""
WITH_A_NEW_METHOD = """
import peerflow as pf
model = pf.Model(compartments={"U": 1}, parameters={"k": 1}, transitions={"stop": "U -> : k * U"})
results = [
    pf.simulate(model, "coarse", times=[1]),
    pf.sweep(model, {"k": [1]}, "coarse", times=[1]),
    pf.simulate(model, "coarse", times=[1], draws={"k": [1]}, runs=1, checkpoint="parts"),
]
for result in results:
    assert abs(pf.rerun(result)["U"].item() - 0.36788) < 1e-5
    assert '"step": 0.25' in result.options
pf.save(pf.scenarios(model, {"fast": {"parameters": {"k": 2}}}, "coarse", end=1), "report.html")
try:
    pf.simulate(model, "coarse", rtol=0.1)
except pf.ModelError as error:
    print(error)
"""


def test_the_names_that_editors_know_are_those_of_the_records():
    assert get_args(Method) == tuple(METHODS)
    assert get_args(RandomMethod) == methods_with("stochastic")


@pytest.mark.parametrize("capability", SHOWN_BY)
@pytest.mark.parametrize("method", METHODS)
def test_a_method_does_what_it_declares_and_refuses_the_rest(method, capability):
    options, variable = SHOWN_BY[capability]
    if capability in METHODS[method].supports:
        assert variable in pf.simulate(sis(), method, population=10, end=1, **options).variables
    else:
        with pytest.raises(pf.ModelError, match=f'"{method}".* cannot'):
            pf.simulate(sis(), method, population=10, end=1, **options)


@pytest.mark.parametrize("method", METHODS)
def test_it_gives_each_persons_risk_if_it_declares_that(method):
    assert ("risk" in pf.simulate(sis(), method, population=10, end=1)) == ("risk" in METHODS[method].supports)


@pytest.mark.slow
def test_one_record_adds_a_method(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "peerflow")
    methods = tmp_path / "peerflow" / "simulation" / "methods.py"
    record = '    Engine("coarse", "Coarse steps", _fixed_steps, solver={"step": lambda end: end / 4}),\n'
    methods.write_text(methods.read_text("utf-8").replace("_ENGINES = (\n", "_ENGINES = (\n" + record), "utf-8")
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    child = subprocess.run(
        [sys.executable, "-c", WITH_A_NEW_METHOD], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert 'the method "coarse" cannot use rtol' in child.stdout, child.stderr
    assert "Coarse steps" in (tmp_path / "report.html").read_text("utf-8")

"""Options are declared once, and can be followed by a reader, an editor and mypy."""

import inspect
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

import pytest

import peerflow as pf

PACKAGE = Path(pf.__file__).parent
PUBLIC = {name: getattr(pf, name) for name in pf.__all__ if name not in ("abm", "ModelError")}
SCRIPT = """
import peerflow as pf

model = pf.Model(using=["U"], compartments={"S": 9, "U": 1}, transitions={"stop": "U -> S: U"})
runs = pf.simulate(model, "abm", network="karate", exposure="count", runs=10, seed=1, times=[1, 2.5])
pf.save(pf.extinction("suar", "splitting", particles=100, parameters={"pi1": 2}), "a.html")
threshold: float = pf.r0(model)
pf.simulate(model, "gillespie")  # wrong
pf.simulate(model, "ssa", run=10)  # wrong
pf.sweep(model, {"k": [1, 2]}, seed="one")  # wrong
pf.compare(model, exposure="shared")  # wrong
pf.compare(model, rtol=1e-6)  # wrong
pf.fit(model, "data.csv", ["k"], loss="absolute")  # wrong
pf.network("karate", reversed=True)  # wrong
pf.Model(compartment={"S": 1})  # wrong
pf.simulat(model)  # wrong
text: str = pf.r0(model)  # wrong
"""
WITH_A_NEW_OPTION = """
import json
import typer
import peerflow as pf
from peerflow.cli.commands import app_for
from peerflow.report.kinds import KINDS
from peerflow.simulation import execution
from tests.support import sis

heard = []
run_here = execution.run_here
execution.run_here = lambda job, *rest: heard.append(job.options.get("colour")) or run_here(job, *rest)
few = {"runs": 4, "end": 1, "colour": "red"}
small = few | {"population": 20}
seen = {"observe": {"y": "poisson(U)"}, "population": 20, "samples": 10}
posterior = pf.posterior(sis(), {"t": [1], "y": [2]}, {"beta": "gamma(2, 1)"}, **seen)
calls = {
    "simulate": lambda: pf.simulate(sis(), "ssa", **small),
    "sweep": lambda: pf.sweep(sis(), {"beta": [1, 2]}, "ssa", **small),
    "compare": lambda: pf.compare(sis(), **small),
    "converge": lambda: pf.converge(sis(), populations=[20, 40], **few),
    "extinction": lambda: pf.extinction(sis(), **small),
    "quasi_stationary": lambda: pf.quasi_stationary(sis(), "particles", particles=50, **small),
    "outbreak": lambda: pf.outbreak(sis(), **small),
    "sensitivity": lambda: pf.sensitivity(sis(), backend="ssa", **small),
    "scenarios": lambda: pf.scenarios(sis(), {"slow": {"parameters": {"beta": 1}}}, **small),
    "experiment": lambda: pf.experiment({"model": sis(), "networks": {"any": "random"}}, **small),
    "histories": lambda: pf.histories(sis(), **small),
    "likelihood": lambda: pf.likelihood(
        sis(), {"t": [1], "y": [2]}, "ssa", observe={"y": "poisson(U)"}, population=20, colour="red"
    ),
    "persistence": lambda: pf.persistence(sis(), [8], network="random", mean_degree=2, runs=20, colour="red"),
    "forecast": lambda: pf.forecast(posterior, runs=4, colour="red"),
}
for name, listing in KINDS.items():
    flags = {flag.name for flag in typer.main.get_command(app_for([listing.command])).commands[listing.command].params}
    assert ("colour" in flags) == ("runs" in flags) == (name in calls), name
for name, call in calls.items():
    heard.clear()
    result = call()
    assert json.loads(result.attrs["options"])["colour"] == "red", name
    pf.rerun(result)
    has_particles = name in ("quasi_stationary", "likelihood", "forecast")  # Those call the engines themselves.
    assert set(heard) == {"red"} or has_particles, (name, heard)
print(len(calls))
"""


@pytest.mark.parametrize("name", [*PUBLIC, "Community"])
def test_no_public_function_takes_untyped_keywords(name):
    function = PUBLIC.get(name) or pf.abm.Community
    parameters = inspect.signature(function).parameters.values()
    assert [parameter for parameter in parameters if parameter.annotation is parameter.empty] == []
    assert [
        parameter for parameter in parameters if (parameter.kind, parameter.annotation) == (parameter.VAR_KEYWORD, Any)
    ] == []


def test_an_unknown_option_is_refused_with_the_nearest():
    with pytest.raises(pf.ModelError, match=r'unknown option "run"\. Did you mean "runs"') as caught:
        pf.extinction("suar", run=3)
    assert isinstance(caught.value, TypeError)
    with pytest.raises(pf.ModelError, match="compare cannot use rtol"):
        pf.compare("suar", rtol=1e-6)


@pytest.mark.slow
def test_mypy_finds_each_mistake_in_a_users_script_and_nothing_else(tmp_path):
    script = tmp_path / "study.py"
    script.write_text(SCRIPT)
    cache = PACKAGE.parent / ".mypy_cache"
    checked = subprocess.run(
        [sys.executable, "-m", "mypy", "--cache-dir", cache, script], cwd=PACKAGE.parent, capture_output=True, text=True
    )
    found = {int(line) for line in re.findall(r"study\.py:(\d+): error", checked.stdout)}
    wrong = {number for number, line in enumerate(SCRIPT.split("\n"), start=1) if line.endswith("# wrong")}
    assert found == wrong, checked.stdout
    assert (PACKAGE / "py.typed").exists()


@pytest.mark.slow
def test_one_line_gives_a_new_option_to_every_analysis_that_makes_runs(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "peerflow")
    options = tmp_path / "peerflow" / "simulation" / "arguments" / "options.py"
    group = "class EnsembleOptions(SeedOptions, total=False):\n"
    declaration = '    colour: Annotated[str | None, Flag("A new option.")]\n'
    options.write_text(options.read_text("utf-8").replace(group, group + declaration), "utf-8")
    paths = {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(PACKAGE.parent)])}
    child = subprocess.run(
        [sys.executable, "-c", WITH_A_NEW_OPTION], cwd=tmp_path, env=os.environ | paths, capture_output=True, text=True
    )
    assert child.stdout.strip() == "14", child.stderr

"""Each kind of result is declared once, and all else follows from that."""

import inspect
import pkgutil
import sys
from types import ModuleType
from typing import Unpack

import pytest
import xarray as xr

import peerflow as pf
from peerflow.report import kinds
from peerflow.report.figures.layout.section import Section, line_key
from peerflow.report.kind import Kind, kind_named
from peerflow.report.kinds import KINDS, Listing
from peerflow.report.tables.text_table import TextTable
from peerflow.simulation.arguments.declarations import Flag
from peerflow.simulation.arguments.options import RunOptions
from peerflow.simulation.arguments.signatures import takes_options
from peerflow.simulation.job import new_job
from peerflow.simulation.simulate import result_of


def test_the_list_the_modules_and_the_public_functions_agree():
    assert {module.name for module in pkgutil.iter_modules(kinds.__path__)} == {f"{name}_report" for name in KINDS}
    assert [name for name in KINDS if kind_named(name).function is not getattr(pf, name)] == []


@pytest.mark.parametrize("name", KINDS)
def test_a_kind_declares_flags_only_for_arguments_that_its_function_has(name):
    kind = kind_named(name)
    assert set(kind.flags) <= {"out", *inspect.signature(kind.function).parameters}


@takes_options()
def peak(model, method="ode", *, of="U", **options: Unpack[RunOptions]):
    job = new_job(model, method, options).with_options({"of": of})
    settings = [job.setting()]
    attrs = job.provenance(settings, analysis="peak", method=method)
    runs = result_of(job, settings, settings[0].setup.parameters[None], attrs)
    return xr.Dataset({"highest": runs[of].max("time")}, attrs=runs.attrs)


PEAK = Kind(
    function=peak,
    table=lambda result: TextTable(["Peak", "Mean"], [["Highest", f"{float(result['highest'].mean()):g}"]], []),
    sections=lambda result: [Section("Peaks", [lambda axes: axes.plot(result["highest"])], [line_key("Each run")])],
    flags={"of": Flag("A compartment.")},
)


def test_a_new_analysis_needs_a_function_a_record_and_one_line(command, monkeypatch, tmp_path):
    module = ModuleType("peerflow.report.kinds.peak_report")
    module.KIND = PEAK
    monkeypatch.setitem(sys.modules, module.__name__, module)
    monkeypatch.setitem(KINDS, "peak", Listing("peak", "Analyse", "Find the highest count."))

    assert "Find the highest count." in command("--help").out
    flags = "--method ssa --of A --population 50 --runs 3 --seed 1 --set pi1=3"
    printed = command(f"peak suar-shares {flags} --out a.nc --out a.csv --out a.html --out a.png")
    runs = pf.simulate("suar-shares", "ssa", population=50, runs=3, seed=1, parameters={"pi1": 3})
    highest = runs["A"].max("time")
    assert f"{float(highest.mean()):g}" in printed.out
    assert (tmp_path / "a.csv").read_text().split()[1:] == [
        f"{run},{count}" for run, count in enumerate(highest.values)
    ]
    assert "Peaks" in (tmp_path / "a.html").read_text("utf-8")
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert "The numbers are the same" in command("rerun a.nc --threads 1").err

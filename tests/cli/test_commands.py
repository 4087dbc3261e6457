import inspect
import io
import re

import numpy as np
import pandas as pd
import pytest
import typer
import xarray

import peerflow as pf
from peerflow.cli.commands import app_for
from peerflow.report.kinds import KINDS


def test_models_lists_the_catalog(command):
    assert re.findall(r"^(\S+) ", command("models").out, re.MULTILINE) == pf.models()


def test_show_prints_transitions_and_equations(command):
    text = " ".join(command("show sir-relapse").out.split())
    assert "start S -> I: pi1 * S * contacts(I)" in text
    assert "dI/dt = + pi1 * S * contacts(I) + pi2 * R * contacts(I) - pi3 * I" in text
    assert "S -> S[next]: a * S" in command("show suar-age").out
    pf.save(pf.Model(extends="suar", ties={"lapse": {"drop": ["S", "U"], "rate": 0.5}}), "ties.toml")
    assert "a tie between S and U ends, at rate 0.5" in command("show ties.toml").out


def test_run_prints_nothing_but_csv(command):
    table = pd.read_csv(io.StringIO(command("run suar --end 10 --points 3").out))
    assert np.allclose(table["U"], pf.simulate("suar", end=10, points=3)["U"])


def test_flags_mean_what_the_options_do(command):
    flags = "--population 170 --times 1,2 --runs 3 --seed 1 --set a=0.1 --set pi3=1,2,3,4,5 --initial R=2 --flows"
    printed = command(f"run suar-age --method abm --network random --mean-degree 4 --exposure count {flags} --out a.nc")
    options = {"population": 170, "times": [1, 2], "runs": 3, "seed": 1, "initial": {"R": 2}, "flows": True}
    options |= {"parameters": {"a": 0.1, "pi3": [1, 2, 3, 4, 5]}, "mean_degree": 4, "exposure": "count"}
    assert xarray.load_dataset("a.nc").equals(pf.simulate("suar-age", "abm", network="random", **options))
    assert not printed.out


def test_a_fresh_seed_is_reported(command):
    first = command("run suar --method ssa")
    assert command(f"run suar --method ssa {re.search(r'--seed [0-9]+', first.err)[0]}").out == first.out


def test_compare_prints_the_table_and_writes_the_report(command, tmp_path):
    printed = command("compare suar-shares --population 20 --end 10 --seed 1 --out a.html")
    extinct = pf.compare("suar-shares", population=20, end=10, seed=1)["extinct"].isel(time=-1).values
    assert re.findall(r"[\d.]+%", re.search("Runs extinct.*", printed.out)[0]) == [f"{each:.1%}" for each in extinct]
    assert f"{extinct[1]:.1%}" in (tmp_path / "a.html").read_text(encoding="utf-8")


def test_progress_goes_to_standard_error(command, monkeypatch):
    for pause in ("_QUIET_FOR", "_BETWEEN_UPDATES", "_BETWEEN_LINES"):
        monkeypatch.setattr(f"peerflow.progress.bars.{pause}", 0.001)
    monkeypatch.setattr("peerflow.runtime.threads._HEARTBEAT", 0.001)
    printed = command("run suar-shares --method ssa --population 50000 --seed 1")
    assert re.search(r"ssa: \d+%", printed.err)
    assert "%" not in printed.out


@pytest.mark.filterwarnings("default")
def test_a_warning_is_a_note(command):
    assert "Note: rounding to whole people leaves nobody in" in command("run suar --method ssa --population 3").err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("show suarr", 'Did you mean "suar"?'),
        ("run suar --runs 5", "cannot use runs"),
        ("run suar --set pi1", "takes NAME=VALUE"),
        ("run suar --set pi1=fast", "takes a number"),
        ("run suar --set pi1=1 --set pi1=2", "twice"),
        ("compare suar-shares", "Give population"),
        ("r0 suar-births", "no drug-free equilibrium"),
        ("sweep suar --grid pi1=1:2", "FIRST:LAST:COUNT"),
        ("compare suar --end 1e15 --out a.docx", "End its name in"),
    ],
)
def test_a_fault_is_one_message_and_status_2(command, line, message):
    printed = command(line, status=2)
    assert message in printed.err
    assert (printed.out, printed.err.count("\n")) == ("", 1)


@pytest.mark.parametrize(
    ("line", "call", "printed"),
    [
        (
            "extinction --population 20 --end 10 --seed 1",
            lambda m: pf.extinction(m, population=20, end=10, seed=1),
            "are censored",
        ),
        ("extinction --method exact --population 20", lambda m: pf.extinction(m, "exact", population=20), "13.90644"),
        (
            "extinction --method splitting --population 50 --particles 50 --runs 4 --end 9 --seed 1",
            lambda m: pf.extinction(m, "splitting", population=50, particles=50, runs=4, end=9, seed=1),
            "4 replicates of 50",
        ),
        ("quasi-stationary --population 20", lambda m: pf.quasi_stationary(m, population=20), "8.179430"),
        (
            "outbreak --population 99 --threshold 9 --seed 1",
            lambda m: pf.outbreak(m, population=99, threshold=9, seed=1),
            "0.3333",
        ),
        ("r0 --set pi1=4", lambda m: pf.next_generation(m, parameters={"pi1": 4}), "pi1 * (pi3 + pi4 + 1)"),
        ("equilibria", pf.equilibria, "1: stable"),
        ("linear-noise --population 500", lambda m: pf.linear_noise(m, population=500), "227 ± 20"),
        (
            "converge --populations 50,90 --end 2 --seed 1",
            lambda m: pf.converge(m, populations=[50, 90], end=2, seed=1),
            "Population for 1%",
        ),
        (
            "sweep --grid pi1=1:2:3 --grid population=30,50 --points 2",
            lambda m: pf.sweep(m, {"pi1": [1, 1.5, 2], "population": [30, 50]}, points=2),
            "",
        ),
    ],
    ids=lambda each: each[:26] if isinstance(each, str) else "",
)
def test_each_analysis_has_a_command_a_table_and_a_figure(command, tmp_path, line, call, printed):
    out = command(f"{line} suar-shares --out a.nc --out a.csv --out a.html").out
    result = call("suar-shares")
    assert xarray.load_dataset("a.nc").equals(result)
    assert printed in " ".join(out.split())
    table = pd.read_csv("a.csv")
    assert all(
        np.allclose(table[name].astype(float).mean(), result[name].mean())
        for name in result
        if name in table and name != "stability"
    )
    assert "data:image/svg+xml" in (tmp_path / "a.html").read_text(encoding="utf-8")


def test_the_starter_model_runs_with_any_of_its_optional_parts(command, tmp_path):
    assert "peerflow compare 'my town.toml'" in command("new 'my town'").err
    text = (tmp_path / "my town.toml").read_text("utf-8")
    assert pf.load("my town.toml").name == "my town"
    assert "  forget  0.1\n" in command("show 'my town.toml'").out
    assert "is there already" in command("new 'my town.toml'", 2).err
    assert "ends in .toml" in command("new town.csv", 2).err
    (tmp_path / "all.toml").write_text(re.sub(r"(?m)^#(?=\S)", "", text), "utf-8")
    model = pf.load("all.toml")
    assert all((model.groups, model.events, model.definitions))
    assert pf.simulate(model)["beta"][-1, 0] == 0.45


def test_rerun_says_whether_the_numbers_are_the_same(command, tmp_path):
    first = command("run suar-shares --method abm --network karate --end 5 --runs 3 --out - --out a.nc").out
    again = command("rerun a.nc")
    assert again.out == first
    assert "are the same" in again.err
    (tmp_path / "b.nc").write_bytes((tmp_path / "a.nc").read_bytes()[:3000])
    assert "not a whole .nc file" in command("rerun b.nc", 2).err
    assert "No such file" in command("rerun c.nc", 2).err


WITHOUT_FLAGS = {
    "sweep": {"log"},
    "experiment": {"name", "model", "groups", "networks", "influence", "starts", "interventions"},
    "network": {"keys"},
}


@pytest.mark.parametrize("name", [*KINDS, "network"])
def test_a_command_has_help_and_a_flag_for_each_option_of_its_function(name):
    called = KINDS[name].command if name in KINDS else name
    flags = typer.main.get_command(app_for([called])).commands[called].params
    arguments = set(inspect.signature(getattr(pf, name)).parameters) - WITHOUT_FLAGS.get(name, set())
    assert arguments <= {flag.name for flag in flags}
    assert all(flag.help for flag in flags)


@pytest.mark.slow
@pytest.mark.parametrize("words", ["sweep --grid q=1,2 --end 1", "linear-noise --end 1", "forecast post.nc --seed 1"])
@pytest.mark.filterwarnings("ignore::peerflow.model.errors.Caveat")
def test_a_table_is_the_same_whatever_an_axis_is_called(command, words):
    printed = []
    for axis in ("group", "town"):
        keys = {"compartments": {"U": [300, 500]}, "parameters": {"q": 1}, "transitions": {"stop": "U -> : q * U"}}
        model = pf.Model(groups={axis: {"names": ["a", "b"]}}, **keys)
        pf.save(model, "model.toml")
        options = {"observe": {"n": "poisson(total(U))"}, "chains": 1, "samples": 10, "seed": 1}
        pf.save(pf.posterior(model, {"time": [1], "n": [300]}, {"q": "gamma(9, 9)"}, "ode", **options), "post.nc")
        name, rest = words.split(" ", 1)
        printed.append(command(f"{words} --runs 20" if name == "forecast" else f"{name} model.toml {rest}").out)
    assert re.findall(r"[\d.]+", printed[1]) == re.findall(r"[\d.]+", printed[0]) != []

"""The commands for the papers' methods, and the files of `show`."""

import io
from pathlib import Path

import pandas as pd
import pytest
import xarray

import peerflow as pf

ALL_FILES = "--out r.nc --out r.html --out -"


def saved(printed, figures):
    assert Path("r.html").read_text("utf-8").count("<img") == figures
    return xarray.load_dataset("r.nc"), pd.read_csv(io.StringIO(printed.out))


@pytest.mark.parametrize(
    ("flags", "column"),
    [
        ("--output r0 --vary pi1,pi2", "index"),
        ("--method one-at-a-time --vary pi1 --vary pi2 --output U --end 5", "mae"),
        ("--method sobol --vary pi1=2:4 --vary pi2 --samples 8 --seed 1", "total_order"),
        ("--method morris --vary pi1,pi2 --output extinct --population 10 --end 5 --samples 4 --seed 1", "mu_star"),
    ],
)
def test_sensitivity(command, flags, column):
    result, table = saved(command(f"sensitivity suar-shares {flags} {ALL_FILES}"), figures=1)
    assert table["parameter"].tolist() == ["pi1", "pi2"]
    assert table[column].values == pytest.approx(result[column].values.ravel())


def test_a_fit_is_a_model_file_that_is_ready_for_a_random_run(command):
    command("run suar-shares --set pi1=4 --end 3 --points 7 --out data.csv")
    printed = command(
        f"fit suar-shares data.csv --free pi1 --free pi2=2:3 --observe 'U=U' --starts 2 --out fitted.toml {ALL_FILES}"
    )
    result, table = saved(printed, figures=2)
    assert printed.err.count('At a bound: "pi2"') == 1
    assert pf.load("fitted.toml") == pf.load(result)
    assert [pf.load("fitted.toml").parameters[name] for name in table["name"]] == pytest.approx(table["estimate"])
    assert command("run fitted.toml --method ssa --population 50 --end 1 --seed 1").out.startswith("run,time,S,U,A,R")


def test_control(command):
    printed = command(f"control illicit-use --controls u=0:0.9 --cost 'I + 0.1 * u^2' --end 20 --points 21 {ALL_FILES}")
    result, table = saved(printed, figures=2)
    assert "yes, after" in printed.err
    assert table["u"].values == pytest.approx(result["u"].values)


@pytest.mark.slow
def test_reproduce(command):
    printed = command(f"reproduce tang {ALL_FILES}")
    assert list(saved(printed, figures=4)[1]) == ["claim", "published", "ours", "verdict", "reason"]
    assert "differs [1]" in printed.err


def test_show_draws_and_writes_latex(command):
    command("show suar-age --out m.svg --out m.tex --out m.toml")
    assert "<!-- a·pi3·U → A[next] -->" in Path("m.svg").read_text("utf-8").replace("+ a·", "a·")
    assert Path("m.tex").read_text() == command("show suar-age --latex").out == pf.load("m.toml").to_latex()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("show suar --out m.csv", "End its name in .png, .svg, .pdf, .tex, .toml, .xml, .sbml."),
        ("run suar --out m.toml", "End its name in .csv"),
        ("fit suar nothing.csv --free pi1", "neither a file nor one of the data sets"),
        ("fit suar sacendu --free pi1=1,2", "LOW:HIGH"),
        ("control suar --controls pi1 --cost U", "give its lowest and highest value"),
    ],
)
def test_faults(command, line, message):
    assert message in command(line, status=2).err


@pytest.mark.slow
def test_a_saved_control_is_replayed_by_a_flag_and_in_a_scenario(command):
    command("control illicit-use --controls u=0:0.9 --cost 'I + 0.1 * u^2' --end 20 --points 21 --out best.csv")
    replay = pd.read_csv(io.StringIO(command("run illicit-use --set u=best.csv --end 20 --points 21").out))
    assert replay[["u", "I"]].values == pytest.approx(pd.read_csv("best.csv")[["u", "I"]].values, rel=1e-6)
    Path("plans.toml").write_text('["=best"]\nparameters = { u = { file = "best.csv", between = "linear" } }\n')
    printed = command(f"scenarios illicit-use plans.toml --population 100 --end 20 --runs 50 --seed 1 {ALL_FILES}")
    result, table = saved(printed, figures=4)
    row = table.set_index(["scenario", "measure"]).loc["'=best", "flow[start]"]
    assert row["difference"] == pytest.approx(result["flow_difference"].sel(scenario="=best", transition="start"))
    assert row["difference_upper"] < 0


def test_the_log_as_a_table_and_events_in_show(command):
    Path("m.toml").write_text('extends = "suar"\n[events]\ndrive = { at = 0.5, set = { U = 0 } }\n')
    assert "at 0.5: U = 0" in command("show m.toml --out m.xml").out
    result, table = saved(command(f"run m.xml --method ssa --end 1 --log --seed 1 {ALL_FILES}"), figures=1)
    assert table["log_transition"].tolist() == result["log_transition"].values.tolist()
    assert table.query("log_transition == 'drive'")["log_time"].tolist() == [0.5]

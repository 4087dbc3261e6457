"""What peerflow assumes of its libraries. `make test-floors` runs this with the lowest version of each."""

from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dask.distributed import Client
from matplotlib.figure import Figure

import peerflow as pf
from tests.support import has_mean, is_near

DECAY = pf.Model(compartments={"U": 100, "R": 0}, parameters={"k": 0.5}, transitions={"stop": "U -> R: k * U"})


@pytest.mark.parametrize("method", ["ssa", "tau", "abm"])
def test_each_random_method_has_the_right_mean(method):
    network = {"network": "complete"} if method == "abm" else {}
    result = pf.simulate(DECAY, method, times=[2], runs=400, seed=1, **network)
    assert has_mean(result["U"].values.ravel(), 100 / np.e)


def test_a_sweep_is_solved_in_vector_lanes():
    rates = np.linspace(0.1, 2, 20)
    assert pf.sweep(DECAY, {"k": rates}, times=[1])["U"].values.ravel() == pytest.approx(100 * np.exp(-rates))


def test_parallel_ties_are_summed():
    model = pf.Model(compartments={"S": 1, "U": 1}, transitions={"start": "S -> U: S * contacts(U)"})
    graph = nx.MultiGraph([(0, 1), (0, 1), (0, 1)])
    result = pf.simulate(model, "abm", network=graph, exposure="per-tie", times=[0.25], runs=4000, seed=1)
    assert has_mean(result["S"].values.ravel(), np.exp(-0.75))


def test_a_result_in_days_is_saved_and_made_again(command):
    pf.save(pf.Model(extends=DECAY, units={"t": "days"}), "decay.toml")
    command("run decay.toml --method ssa --runs 3 --seed 12345678901 --times 1,2 --out a.nc --out a.html --out a.png")
    assert xr.load_dataset("a.nc", decode_timedelta=False)["time"].values.tolist() == [1, 2]
    assert "The numbers are the same" in command("rerun a.nc").err
    assert "data:image" in Path("a.html").read_text("utf-8")


def test_help_describes_arguments_and_flags(command):
    text = command("run --help").out
    assert "A catalog name" in text
    assert "--method" in text


def test_a_workbook_is_fitted(tmp_path):
    times = np.arange(4.0)
    pd.DataFrame({"time": times, "U": 100 * np.exp(-0.2 * times)}).to_excel(tmp_path / "use.xlsx", index=False)
    result = pf.fit(DECAY, tmp_path / "use.xlsx", free={"k": (0.01, 1)}, starts=2, seed=1)
    assert result["estimate"].item() == pytest.approx(0.2)


def test_sbml_is_written_and_read(tmp_path):
    pf.save(DECAY, tmp_path / "decay.xml")
    assert pf.simulate(tmp_path / "decay.xml", times=[2])["U"].item() == pytest.approx(100 / np.e)


def test_sobol_indices_share_a_sum_by_variance():
    model = pf.Model(extends=DECAY, parameters={"a": 1, "b": 1})
    result = pf.sensitivity(model, "sobol", output="a + 2 * b", vary={"a": (0, 1), "b": (0, 1)}, samples=512, seed=1)
    assert is_near(result.squeeze(), "first_order", np.array([0.2, 0.8]))


def test_a_cluster_gives_the_same_runs():
    options = {"times": [1], "runs": 8, "seed": 1}
    local = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=1, set_as_default=False, **local) as client:
        shared = pf.simulate(DECAY, "ssa", client=client, **options)
    assert shared["U"].equals(pf.simulate(DECAY, "ssa", **options)["U"])


@pytest.mark.filterwarnings("ignore::peerflow.model.errors.Caveat")
def test_a_rate_is_learned_and_carried_on():
    case = {"data": {"time": [1], "left": [60]}, "observe": {"left": "exactly(U)"}, "seed": 1}
    assert pf.fit(DECAY, free=["k"], **case)["estimate"].item() == pytest.approx(-np.log(0.6), rel=1e-5)
    post = pf.posterior(DECAY, priors={"k": "gamma(2, 2)"}, chains=2, samples=50, **case)
    assert (pf.forecast(post, runs=9, seed=1)["U"][:, 0] == 60).all()


def test_a_cut_result_is_drawn_and_tabulated(tmp_path):
    result = pf.select(pf.scenarios("suar-age", {"slow": {"parameters": {"pi3": 0.01}}}, "ode", end=1), group="teen")
    figure = Figure(layout="constrained")
    assert pf.plot(result, ax=figure.add_subplot()) is figure
    pf.save(figure, tmp_path / "a.pdf")
    pf.save(pf.plot(result, "compartments"), tmp_path / "a.png", dpi=40)
    assert set(pf.table(result)["group"]) == {"teen"}

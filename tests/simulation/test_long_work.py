"""Summaries, checkpoints and clusters. Each must give the numbers of the plain call."""

import os
import signal
import subprocess
import sys
import threading
import time
import tracemalloc
from collections import Counter

import networkx as nx
import numpy as np
import pytest
import xarray
from distributed import Client, LocalCluster
from hypothesis import given, settings
from hypothesis import strategies as st

import peerflow as pf
from peerflow.cli import main
from peerflow.progress.reporting import progress_listener
from peerflow.runtime.threads import in_threads
from peerflow.simulation.summaries import QUANTILES, RunningSummary
from tests.support import RANDOM, model_of, sis


def statistics_of(runs):
    return np.array(
        [runs.mean(0), runs.std(0, ddof=1), *np.quantile(runs, [*QUANTILES.values()], 0, method="inverted_cdf")]
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", RANDOM)
def test_a_summary_is_that_of_the_runs(method, tmp_path):
    model = pf.split("suar-shares", ["a", "b"])
    options = {"population": 20, "end": 8, "points": 5, "runs": 301, "seed": 1}
    whole, summary = (pf.simulate(model, method, flows=True, summary=each, **options) for each in (False, True))
    for name in ("S", "U", "flow"):
        assert summary[name].values == pytest.approx(statistics_of(whole[name].values))
    assert summary["extinct"].values == pytest.approx(((whole["U"] + whole["A"]).sum("group") == 0).mean("run"))
    pf.save(summary, tmp_path / "summary.html")
    assert "means over runs" in (tmp_path / "summary.html").read_text()


@pytest.mark.parametrize("runs", [5, 150])
def test_a_sweep_sums_up_each_point(runs, tmp_path):
    grid = {"beta": [1, 2, 3], "population": [20, 50]}
    options = {"end": 2, "points": 3, "runs": runs, "seed": 1}
    whole, summary = (pf.sweep(sis(), grid, "ssa", summary=each, **options) for each in (False, True))
    assert summary["U"].transpose("statistic", ...).values == pytest.approx(
        statistics_of(whole["U"].transpose("run", ...).values)
    )
    assert summary["extinct"].values == pytest.approx((whole["U"] == 0).mean("run").values)
    for extension in ("csv", "png"):
        pf.save(summary, tmp_path / f"summary.{extension}")


@given(st.lists(st.lists(st.integers(0, 10**6), min_size=2, max_size=30), min_size=1, max_size=6))
@settings(max_examples=40)
def test_quantiles_of_a_wide_range_are_within_a_thousandth_of_it(parts):
    running = RunningSummary(1)
    values = np.concatenate(parts)[:, None]
    for part in parts:
        running.add(np.array(part)[:, None])
    assert running.statistics() == pytest.approx(statistics_of(values), abs=np.ptp(values) / 1_000 + 1e-6)


def test_a_summarys_memory_does_not_grow_with_the_runs(monkeypatch):
    monkeypatch.setattr("peerflow.simulation.execution._MOST_BYTES", 1e5)

    def peak(runs):
        tracemalloc.start()
        pf.simulate(sis(), "ssa", population=10, end=0.1, runs=runs, summary=True, seed=1)
        return tracemalloc.get_traced_memory()[1], tracemalloc.stop()

    peak(100)
    assert peak(5_000)[0] < 1.2 * peak(500)[0]


def test_what_cannot_fit_is_refused_beforehand_and_a_summary_needs_random_runs():
    with pytest.raises(pf.ModelError, match=r"need 1,616\.0 GB.*summary=True"):
        pf.simulate(sis(), "ssa", population=10, runs=10**6, points=101_000)
    with pytest.raises(pf.ModelError, match="summary is for many runs"):
        pf.simulate(sis(), summary=True)


@pytest.mark.slow
def test_a_sweep_that_is_killed_goes_on_to_the_same_result(tmp_path):
    folder = tmp_path / "parts"
    line = "sweep suar-shares --method ssa --grid pi1=2:4:8 --population 1500 --runs 64"
    line += f" --checkpoint {folder} --out {tmp_path}/r.nc"
    with subprocess.Popen([sys.executable, "-m", "peerflow", *line.split()]) as process:
        while len(list(folder.glob("part-*"))) < 2 and process.poll() is None:
            time.sleep(0.005)
        process.kill()
    first, second, *others = sorted(folder.glob("part-*"))
    assert len(others) < 6
    assert not (tmp_path / "r.nc").exists()
    second.write_bytes(second.read_bytes()[:-99])
    stamp = first.stat().st_mtime_ns
    with pytest.raises(SystemExit, match="0"):
        main(line.split())
    resumed = xarray.load_dataset(tmp_path / "r.nc")
    options = {"population": 1_500, "runs": 64, "seed": int(resumed.attrs["seed"])}
    assert resumed.equals(pf.sweep("suar-shares", {"pi1": resumed["pi1"].values}, "ssa", **options))
    assert first.stat().st_mtime_ns == stamp
    with pytest.raises(pf.ModelError, match="holds parts of other work"):
        pf.sweep("suar-shares", {"pi1": [1]}, "ssa", checkpoint=folder, **options)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as own,
    ):
        yield own


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::peerflow.model.errors.Caveat")
def test_a_cluster_gives_the_numbers_of_one_thread(client, tmp_path):
    plan = {"model": sis(), "networks": {"club": "karate"}, "interventions": {"x": {"action": "cut", "count": 3}}}
    fresh = {"source": "karate", "rewired": True, "fresh": True}
    data = {"time": [1, 2, 3, 4], "U": [0.2, 0.33, 0.42, 0.46]}
    surveys = {"data": {"time": [1, 2], "y": [3, 5]}, "observe": {"y": "poisson(U)"}, "population": 20, "seed": 1}
    priors = {"beta": "gamma(4, 2)"}
    waves = {"data": {0: [*"USS"], 1: ["U", "U", None]}, "network": nx.path_graph(3), "seed": 1}
    drawn = {"priors": priors, "chains": 2, "samples": 10}
    calls = [
        lambda **where: pf.posterior(sis(), **drawn, **waves, **where),
        lambda **where: pf.forecast(pf.posterior(sis(), **drawn, **waves), runs=20, seed=1, **where),
        lambda **where: pf.forecast(pf.posterior(sis(), **drawn, **surveys), runs=20, seed=1, **where),
        lambda **where: pf.simulate("suar-shares", "ssa", population=30, runs=200, flows=True, seed=1, **where),
        lambda **where: pf.simulate(sis(), "abm", network=fresh, end=3, runs=6, seed=1, **where),
        lambda **where: pf.simulate(sis(), "tau", population=50, end=3, runs=150, summary=True, seed=1, **where),
        lambda **where: pf.sweep(sis(), {"beta": np.linspace(1, 3, 20), "population": [10, 20]}, **where),
        lambda **where: pf.extinction(sis(), population=10, runs=150, seed=1, **where),
        lambda **where: pf.fit(sis(), data, ["beta"], starts=3, seed=1, **where),
        lambda **where: pf.experiment(plan, end=2, runs=9, seed=1, **where),
        lambda **where: pf.extinction(sis(), population=10, draws=priors, runs=150, seed=1, **where),
        lambda **where: pf.fit(sis(), free=["beta"], **surveys, **where),
        lambda **where: pf.posterior(sis(), priors=priors, method="ssa", chains=2, samples=10, **surveys, **where),
    ]
    for call in calls:
        assert call(client=client).identical(call(threads=1))
    with pytest.raises(SystemExit, match="0"):
        main(f"run suar --scheduler {client.scheduler.address} --out {tmp_path}/r.nc".split())
    assert xarray.load_dataset(tmp_path / "r.nc").equals(pf.simulate("suar"))


RUNS = {"end": 2, "points": 3, "runs": 150, "seed": 1}
IN_PARTS = {
    "log": lambda **where: pf.simulate(sis(), "ssa", population=10, log=True, **RUNS, **where),
    "network log": lambda **where: pf.simulate(sis(), "abm", network="karate", log=True, **RUNS, **where),
    "histories": lambda **where: pf.histories(sis(), network="karate", keep=5, **RUNS, **where),
    "extinction": lambda **where: pf.extinction(sis(), population=10, **RUNS, **where),
    "exact sweep": lambda **where: pf.sweep(sis(), {"beta": [1, 2, 3]}, "exact", population=10, end=2, **where),
    "drawn sweep": lambda **where: pf.sweep(sis(), {"quit": [1, 2]}, draws={"beta": "gamma(4, 2)"}, **RUNS, **where),
}


@pytest.mark.parametrize("name", IN_PARTS)
def test_work_goes_on_from_half_a_checkpoint(name, tmp_path):
    """Histories sum times in each part, so their last digits may differ."""
    call = IN_PARTS[name]
    call(checkpoint=tmp_path, threads=1)
    parts = sorted(tmp_path.glob("part-*"))
    for part in parts[1::2]:
        part.unlink()
    stamp = parts[0].stat().st_mtime_ns
    xarray.testing.assert_allclose(call(checkpoint=tmp_path, threads=1), call(), rtol=1e-12, atol=1e-14)
    assert len(parts) > 1
    assert parts[0].stat().st_mtime_ns == stamp


@pytest.mark.slow
@pytest.mark.parametrize("name", IN_PARTS)
def test_so_it_is_shared_out_on_a_cluster(name, client):
    xarray.testing.assert_allclose(IN_PARTS[name](client=client), IN_PARTS[name](), rtol=1e-12, atol=1e-14)


@pytest.mark.slow
def test_a_result_is_saved_while_a_client_is_the_default(client, tmp_path):
    result = pf.simulate(sis())
    with Client(client.scheduler.address, set_as_default=True):
        pf.save(result, tmp_path / "result.nc")
    assert xarray.load_dataset(tmp_path / "result.nc").equals(result)


@pytest.mark.slow
def test_a_workers_errors_and_warnings_reach_the_user(client):
    with pytest.raises(pf.ModelError, match="is negative"):
        pf.simulate(sis(), "ssa", population=10, parameters={"quit": -1}, client=client)
    with pytest.warns(UserWarning, match="A is negative"):
        pf.simulate(model_of({"A": 1}, "A -> : 1"), client=client)


@pytest.mark.slow
def test_a_worker_can_be_killed_halfway(client):
    victims = [next(iter(client.run(os.getpid).values()))]
    options = {"population": 200, "runs": 3_000, "seed": 1}
    token = progress_listener.set(lambda _, share: share > 0.4 and victims and os.kill(victims.pop(), signal.SIGKILL))
    try:
        result = pf.simulate("suar-shares", "ssa", client=client, **options)
    finally:
        progress_listener.reset(token)
    assert not victims
    assert result.identical(pf.simulate("suar-shares", "ssa", threads=1, **options))


@pytest.mark.parametrize("method", RANDOM)
def test_python_does_nothing_for_each_run(method):
    calls = []
    options = {"network": "karate"} if method == "abm" else {"population": 34}
    for runs in (100, 100, 10_000):
        made = Counter()
        threading.setprofile(lambda frame, event, _, made=made: made.update([frame.f_globals.get("__name__", "")]))
        try:
            pf.simulate("suar-shares", method, end=1, runs=runs, seed=1, threads=1, **options)
        finally:
            threading.setprofile(None)
        # Calls inside `threading` depend on which thread is first at a lock.
        calls.append(sum(count for module, count in made.items() if module.startswith("peerflow")))
    assert 0 < calls[2] <= calls[1]


@pytest.mark.slow
def test_ctrl_c_does_not_wait_for_a_thread_that_cannot_stop():
    begun = threading.Event()
    released = threading.Event()
    asked = []

    def interrupt(_):
        if begun.is_set():
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        in_threads(
            lambda task: (asked.append(task), begun.set(), released.wait()),
            "ab",
            1,
            interrupt,
            lambda: asked.append("stop"),
        )
    released.set()
    assert asked == ["a", "stop"]

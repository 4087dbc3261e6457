"""What is compiled when, and what a run may cost in memory."""

import os
import pickle
import subprocess
import sys
import tracemalloc
import weakref

import networkx as nx
import pytest
from numba.core import event

import peerflow as pf
from peerflow.jit import fingerprints, machine_code
from peerflow.jit.rates import compiled
from peerflow.model.setup import set_up
from peerflow.networks import generators
from peerflow.numerics import runge_kutta
from peerflow.ode.pairs import pair_steps
from tests.support import METHODS, RANDOM, model_of, run, sis

COUNT_COMPILATIONS = """
from numba.core import event
import peerflow as pf

with event.install_recorder("numba:compile") as recorder:
    assert len(pf.network("scale-free", population=20, mean_degree=4).ties()[0]) == 40
print(len(recorder.buffer))
"""


def compilations(cache, processes=1, **settings):
    """Return how many each of some new processes makes, when they all start at once."""
    environment = os.environ | {"PEERFLOW_CACHE": str(cache)} | settings
    command = [sys.executable, "-c", COUNT_COMPILATIONS]
    started = [subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) for _ in range(processes)]
    return [int(each.communicate()[0]) for each in started]


@pytest.mark.slow
def test_the_cache_is_shared_mends_itself_and_knows_its_processor(tmp_path):
    assert max(compilations(tmp_path, processes=3)) > 0
    assert compilations(tmp_path) == [0]
    (kept,) = tmp_path.glob("*/*")
    content = bytearray(kept.read_bytes())
    content[len(content) // 2] ^= 1
    kept.write_bytes(content)
    assert compilations(tmp_path) > [0]
    assert compilations(tmp_path) == [0]
    assert compilations(tmp_path, NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="") > [0]


@pytest.mark.slow
def test_runs_need_no_place_to_write(tmp_path):
    (tmp_path / "file").touch()
    assert compilations(tmp_path / "file" / "cache") > [0]


def test_threads_that_meet_a_new_model_together_keep_its_code_alive():
    for number in range(20):
        model = model_of({"U": 50}, f"U -> : {1 + number / 64} * U")
        assert not run(model, "tau", runs=400, threads=4, times=[99])["U"].any()


@pytest.mark.parametrize("method", METHODS)
def test_new_values_never_recompile(method):
    for runs in (1, 64):
        run(sis(), method, runs=runs, population=10, end=1, threads=2)
    with event.install_recorder("numba:compile") as recorder:
        run(sis(), method, runs=1, seed=2**70, population=70.0, parameters={"beta": 3, "quit": 0.0}, times=[1, 2])
        run(pf.Model(extends=sis(), parameters={"beta": 1}), method, runs=99, population=900, end=2, flows=True)
    assert not recorder.buffer


def test_a_new_network_or_exposure_never_recompiles():
    pf.simulate(sis(), "abm", network="karate", seed=1)
    with event.install_recorder("numba:compile") as recorder:
        pf.simulate(sis(), "abm", network=nx.gnp_random_graph(30, 0.2, 1, directed=True), exposure="count", seed=1)
        pf.simulate(sis(), "abm", network="random", population=50, exposure="per-tie", seed=1)
    assert not recorder.buffer


@pytest.mark.parametrize(("method", "options"), [*((each, {}) for each in RANDOM), ("abm", {"network": "karate"})])
def test_memory_does_not_grow_with_the_number_of_events(method, options):
    # Compiled code has no means to allocate, so whatever a run takes is seen by Python's tracer.
    model = model_of({"S": 17, "U": 17}, "S -> U: S * (1 + 0.1 * contacts(U))", "U -> S: U")

    def peak_and_events(end):
        tracemalloc.start()
        try:
            result = run(model, method, end=end, flows=True, **options)
            return tracemalloc.get_traced_memory()[1], result["flow"][0, -1].sum()
        finally:
            tracemalloc.stop()

    run(model, method, **options)
    (short, few), (long, many) = peak_and_events(20), peak_and_events(20_000)
    assert many > 900 * few
    assert long - short < many / 10  # In bytes: less than one bit for each event.


def rates_of(number):
    setup = set_up(model_of({"U": 50}, f"U -> : {2 + number / 1_024} * U"))
    return compiled(setup.table.flows, setup)


def test_code_is_freed_once_nothing_holds_it_and_kept_while_anything_does():
    held = rates_of(0)
    held_code = weakref.ref(held.address._code)
    dropped_code = weakref.ref(rates_of(1).address._code)
    for number in range(machine_code._KEPT):
        rates_of(2 + number)
    assert dropped_code() is None
    assert held_code() is not None
    assert pickle.loads(pickle.dumps(held)).address._recipe == held.address._recipe


@pytest.mark.parametrize("edit", ["function", "constant"])
def test_a_kernels_key_follows_what_it_takes_from_another_folder(edit, monkeypatch):
    key_of = fingerprints.fingerprint.__wrapped__
    before = key_of(pair_steps.advance.py_func)
    unrelated = key_of(generators._attach.py_func)
    if edit == "function":
        digest_of = fingerprints._digest_of
        edited = {runge_kutta.__name__: b"edited"}
        monkeypatch.setattr(fingerprints, "_digest_of", lambda module: edited.get(module) or digest_of(module))
    else:
        monkeypatch.setattr(runge_kutta, "NODES", 2 * runge_kutta.NODES)
    assert key_of(pair_steps.advance.py_func) != before
    assert key_of(generators._attach.py_func) == unrelated

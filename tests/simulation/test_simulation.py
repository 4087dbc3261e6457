import json
import re
import subprocess
import sys
import tomllib

import numpy as np
import pytest

import peerflow as pf
from peerflow.progress.reporting import progress_listener
from tests.support import METHODS, RANDOM, model_of, run, sis


@pytest.mark.parametrize("method", METHODS)
def test_a_result_is_labelled(method):
    result = run("suar-age", method, runs=2, population=170, end=2, points=3, flows=True)
    model = pf.load("suar-age")
    over = (*(["run"] if method in RANDOM else []), "time", "group")
    assert list(result) == [*model.compartments, *model.definitions, "flow"]
    assert result["U"].dims == result["people"].dims == over
    assert result["flow"].dims == (*over, "transition")
    assert result["group"].values.tolist() == list(model.groups)
    assert result["U"].attrs == {"long_name": model.labels["U"], "units": "people"}


@pytest.mark.parametrize("method", METHODS)
def test_flows_account_for_every_change_and_alter_no_path(method):
    options = {"runs": 5, "population": 5_000, "end": 3}
    result = run(sis(), method, flows=True, **options)
    net = result["flow"].sel(transition="t0") - result["flow"].sel(transition="t1")
    assert np.allclose(result["U"], 500 + net)
    assert result["U"].equals(run(sis(), method, **options)["U"])


@pytest.mark.parametrize("method", METHODS)
def test_the_attrs_are_enough_to_run_it_again(method):
    options = {"population": np.int64(60), "parameters": {"beta": np.float32(3)}, "initial": {"U": 9}, "end": 2}
    first = run(sis(), method, runs=3, seed=None, **options)
    attrs = first.attrs
    model = pf.Model(**tomllib.loads(attrs["model"]))
    assert pf.simulate(model, attrs["method"], seed=attrs.get("seed"), **json.loads(attrs["options"])).identical(first)
    assert attrs["version"] == pf.__version__


@pytest.mark.parametrize(("method", "options"), [*((each, {}) for each in RANDOM), ("abm", {"network": "random"})])
def test_run_k_depends_on_the_seed_and_k_alone(method, options):
    options |= {"population": 850, "end": 20}
    few = run("suar-age", method, runs=3, threads=2, **options)
    assert few.equals(run("suar-age", method, runs=12, threads=1, **options).isel(run=slice(3)))
    assert not few.equals(run("suar-age", method, runs=3, seed=2, **options))


@pytest.mark.parametrize(("method", "options"), [("ssa", {}), ("abm", {}), ("abm", {"network": "karate"})])
def test_an_exact_run_does_not_depend_on_the_output_times(method, options):
    dense = run(sis(), method, runs=40, population=34, end=10, points=1_001, **options)
    assert run(sis(), method, runs=40, population=34, times=[3, 7], **options).equals(dense.sel(time=[3, 7]))


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("gillespie", {}, 'unknown method "gillespie"'),
        ("ode", {"runs": 5}, 'the method "ode" cannot use runs'),
        ("ode", {"step": 0.1}, 'That is an option of "dp5"'),
        ("dp5", {"seed": 1}, "cannot use seed"),
        ("ssa", {"network": "karate"}, "cannot use network"),
        ("tau", {"weight": None}, "cannot use weight"),
        ("abm", {"rtol": 1e-3}, "cannot use rtol"),
        ("ode", {"end": -1}, "end must be a number above 0"),
        ("ode", {"end": np.inf}, "end must be a number above 0"),
        ("ode", {"points": 1}, "points must be a whole number, 2 or more"),
        ("ode", {"points": 5, "times": [1]}, "not both"),
        ("ode", {"times": [2, 1]}, "times must rise"),
        ("ode", {"times": [2], "end": 1}, "past the end"),
        ("ode", {"rtol": 1e-20}, "rtol must be at least"),
        ("ode", {"parameters": {"betta": 1}}, 'Did you mean "beta"?'),
        ("ode", {"initial": {"U": -1}}, "0 or more"),
        ("ode", {"population": 0}, "population must be"),
        ("ssa", {}, "Give population"),
        ("ssa", {"runs": 2.5}, "runs must be a whole number"),
        ("ssa", {"seed": -1}, "seed must be a whole number"),
        ("ssa", {"threads": 0}, "threads must be a whole number"),
        ("ssa", {"runs": 10**15, "population": 10}, "do not fit in memory"),
    ],
)
def test_a_bad_option(method, options, message):
    with pytest.raises(pf.ModelError, match=re.escape(message)):
        pf.simulate(sis(), method, **options)


def test_a_name_that_the_result_needs_is_refused():
    with pytest.raises(pf.ModelError, match='compartment "time": the result needs this name'):
        pf.simulate(model_of({"time": 1}, "time -> : time"))


@pytest.mark.parametrize("method", RANDOM)
def test_an_interrupt_ends_a_run_that_would_take_years(method):
    def interrupt(*_):
        raise KeyboardInterrupt

    token = progress_listener.set(interrupt)
    try:
        with pytest.raises(KeyboardInterrupt):
            run(sis(), method, population=1_000, end=1e15)
    finally:
        progress_listener.reset(token)


@pytest.mark.slow
def test_heavy_libraries_wait_until_they_are_needed():
    program = """
import sys, peerflow.cli
assert not {"numba", "xarray", "scipy"} & sys.modules.keys()
peerflow.simulate("suar", "abm", network="karate")
assert not {"mesa", "matplotlib.figure"} & sys.modules.keys()
"""
    subprocess.run([sys.executable, "-c", program], check=True)

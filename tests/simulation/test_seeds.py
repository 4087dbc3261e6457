"""A NumPy generator serves as a seed, and a seed survives a saved file."""

import re
import shutil
import subprocess

import h5py
import numpy as np
import pytest
import xarray

import peerflow as pf
from peerflow.report.rerunning import differences
from peerflow.report.result_sections import caption_of
from tests.report.samples import CALLS, sample
from tests.support import sis

SMALL = {"population": 30, "end": 2}
DATA = {"time": [1, 2, 3], "U": [0.2, 0.3, 0.4]}
PLAN = {"model": sis(), "networks": {"any": "random"}, "runs": 4, **SMALL}
SEEDED = {
    "simulate": lambda seed: pf.simulate(sis(), "ssa", runs=4, seed=seed, **SMALL),
    "compare": lambda seed: pf.compare(sis(), network="random", runs=4, seed=seed, **SMALL),
    "scenarios": lambda seed: pf.scenarios(sis(), {"less": {"parameters": {"beta": 1}}}, runs=4, seed=seed, **SMALL),
    "experiment": lambda seed: pf.experiment(PLAN, seed=seed),
    "plan": lambda seed: pf.experiment(PLAN | {"seed": seed}),
    "fit": lambda seed: pf.fit(sis(), DATA, ["beta"], starts=2, intervals="none", seed=seed),
}


@pytest.mark.parametrize("name", SEEDED)
def test_a_generator_gives_one_seed_which_the_result_records(name):
    generator = np.random.default_rng(5)
    first = SEEDED[name](generator)
    assert differences(first, SEEDED[name](first.attrs["seed"])) == []
    assert first.attrs["seed"] == np.random.default_rng(5).integers(2**31)
    assert SEEDED[name](generator).attrs["seed"] != first.attrs["seed"]


@pytest.mark.parametrize("source", [np.random.default_rng, np.random.PCG64, np.random.SeedSequence])
def test_a_network_and_a_community_take_each_of_numpys_sources(source):
    def ties(seed):
        return sorted(pf.network("random", population=30, seed=source(seed)).to_networkx().edges)

    def states(**seed):
        return [person.state for person in pf.abm.Community(sis(), population=200, **seed).agents]

    assert ties(1) == ties(1) != ties(2)
    assert states(rng=source(1)) == states(seed=source(1)) != states(rng=source(2))


@pytest.mark.parametrize("seed", [None, 2**31 - 1, 2**31, 2**53 + 1, 2**70])
def test_a_saved_seed_gives_the_same_runs(seed, tmp_path):
    result = SEEDED["simulate"](seed)
    pf.save(result, tmp_path / "a.nc")
    saved = xarray.load_dataset(tmp_path / "a.nc")
    assert long_integers_in(tmp_path / "a.nc") == []
    assert int(saved.attrs["seed"]) == int(result.attrs["seed"])
    assert differences(result, SEEDED["simulate"](saved.attrs["seed"])) == []
    assert re.search(rf"seed {result.attrs['seed']}(?!\.?\d)", " ".join(caption_of(saved)))


def long_integers_in(path):
    with h5py.File(path) as file:
        attributes = [
            (name, owner.attrs.get_id(name).dtype) for owner in (file, *file.values()) for name in owner.attrs
        ]
    return [name for name, dtype in attributes if dtype in (np.int64, np.uint64)]


READ_IN_R = """
options(warn = 2)
for (path in commandArgs(TRUE)) {
    file <- ncdf4::nc_open(path)
    for (owner in c(list(0), names(file$var))) ncdf4::ncatt_get(file, owner)
    for (name in names(file$var)) ncdf4::ncvar_get(file, name)
}
"""


@pytest.mark.slow
def test_no_kind_of_result_has_an_attribute_that_r_warns_of(tmp_path):
    paths = [tmp_path / f"{number}.nc" for number in range(len(CALLS))]
    for name, path in zip(CALLS, paths, strict=True):
        pf.save(sample(name), path)
        assert long_integers_in(path) == [], name
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", "library(ncdf4)"]).returncode:
        pytest.skip("R with ncdf4 is not installed")
    done = subprocess.run(["Rscript", "-e", READ_IN_R, *paths], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")

"""A saved result is made again from its file alone."""

import json
import shutil
from pathlib import Path

import networkx as nx
import pandas as pd
import pytest
import xarray as xr

import peerflow as pf
from tests.support import sis

GROUPED = pf.Model(extends=sis(), groups={"names": ["a", "b"]}, compartments={"S": 0.4, "U": 0.1})
FILES = {
    "sis.toml": sis().to_toml(),
    "ties.csv": "from,to,hours\n" + "".join(f"{a},{b},{1 + a % 3}\n" for a, b in nx.karate_club_graph().edges),
    "people.csv": "id,group,risk\n" + "".join(f"{n},{'ba'[n % 2]},{1 + n % 4}\n" for n in range(34)),
    "mixing.csv": ",b,a\nb,4,1\na,1,2\n",
    "blocks.toml": 'source = "blocks"\nmixing = "mixing.csv"\n',
    "beta.csv": "time,beta\n0,2\n1,0.5\n",
    "seen.csv": "date;U;sd;other\n2020-01-01;0,1;0,01;x\n2021-01-01;0,21;0,03;y\n2022-07-01;0,36;0,02;z\n",
}
FEW = {"runs": 4, "end": 2}
OWN_RISK = {
    "network": {"source": "ties.csv", "people": "people.csv", "weight": "hours"},
    "parameters": {"beta": {"attribute": "risk"}},
}
BY_LABEL = {"parameters": {"beta": pd.Series({"b": 3.0, "a": 1.0})}}
SURVEYS = {"data": {"t": [1, 2], "y": [1, 2]}, "observe": {"y": "poisson(total(U) + 1)"}}
PRIORS = {"beta": "gamma(4, 2)"}
BRIEF = {"chains": 1, "samples": 10}
IN_TIME = {"parameters": {"beta": xr.DataArray([2, 0.5], {"time": [0, 1]})}}


def on(network, model="sis.toml", **options):
    return lambda: pf.simulate(model, "abm", network=network, **FEW, **options)


CALLS = {
    "ode": lambda: pf.simulate(GROUPED, times=[0.1, 1 / 3], flows=True, **BY_LABEL),
    "dp5": lambda: pf.simulate("sis.toml", "dp5", step=0.1, end=2, **IN_TIME),
    "log": lambda: pf.simulate(sis(), "ssa", population=30, initial={"U": 9}, log=True, seed=2**70, **FEW),
    "summary": lambda: pf.simulate(sis(), "tau", population=3000, summary=True, checkpoint="parts", **FEW),
    "complete": on(None, population=30, exposure="count"),
    "graph": on(nx.gnp_random_graph(30, 0.2, seed=1, directed=True)),
    "file": on("ties.csv", weight="hours"),
    "attributes": lambda: pf.simulate(GROUPED, "abm", **OWN_RISK, **FEW),
    "generated": on("small-world", population=40, mean_degree=4),
    "rewired anew": on({"source": "ties.csv", "rewired": True, "fresh": True}),
    "blocks": on("blocks.toml", GROUPED, population=40),
    "blocks anew": on({"source": "blocks", "people": "people.csv", "mixing": "mixing.csv", "fresh": True}, GROUPED),
    "degrees anew": on({"source": "degrees", "degrees": [1, 2, 3, 4] * 5, "fresh": True}),
    "sweep": lambda: pf.sweep(GROUPED, {"quit": [1, 2], "population": [20, 40]}, "abm", network="blocks.toml", **FEW),
    "compare": lambda: pf.compare("sis.toml", network="ties.csv", **FEW),
    "converge": lambda: pf.converge(sis(), populations=[50, 100], network="random", **FEW),
    "linear noise": lambda: pf.linear_noise(sis(), population=100, end=2),
    "extinction": lambda: pf.extinction(sis(), "abm", network="ties.csv", **FEW),
    "exact": lambda: pf.extinction(sis(), "exact", population=10),
    "splitting": lambda: pf.extinction(sis(), "splitting", population=20, particles=50, **FEW),
    "settled": lambda: pf.quasi_stationary(sis(), population=10),
    "particles": lambda: pf.quasi_stationary(sis(), "particles", network="ties.csv", particles=50, **FEW),
    "outbreak": lambda: pf.outbreak(sis(), "abm", network="scale-free", population=40, runs=50),
    "r0": lambda: pf.next_generation(GROUPED, **BY_LABEL),
    "equilibria": lambda: pf.equilibria(sis(), population=50),
    "indices": lambda: pf.sensitivity(sis(), output="r0"),
    "morris": lambda: pf.sensitivity(sis(), "morris", output={"users": "U"}, samples=4, network="ties.csv", **FEW),
    "fit": lambda: pf.fit(
        pf.Model(extends=sis(), units={"t": "years"}), "seen.csv", ["beta"], observe={"U": "U"}, starts=2
    ),
    "likelihood": lambda: pf.likelihood(
        sis(), {"t": [1, 2], "y": [1, 2]}, observe={"y": "poisson(U + 1)"}, network="ties.csv", particles=50
    ),
    "most likely": lambda: pf.fit(sis(), free=["beta"], method="ssa", population=20, **SURVEYS),
    "posterior": lambda: pf.posterior(GROUPED, priors=PRIORS, network="ties.csv", particles=20, **SURVEYS, **BRIEF),
    "check": lambda: pf.check(pf.posterior(sis(), priors=PRIORS, population=20, **SURVEYS, **BRIEF), replicates=500),
    "compare_models": lambda: pf.compare_models(
        {
            "mixed": pf.posterior(sis(), priors=PRIORS, method="ode", population=20, **SURVEYS, **BRIEF),
            "tied": pf.posterior(sis(), priors=PRIORS, method="pair", network="ties.csv", **SURVEYS, **BRIEF),
        }
    ),
    "forecast": lambda: pf.forecast(
        pf.posterior(sis(), priors=PRIORS, population=20, parameters={"quit": 2}, **SURVEYS, **BRIEF),
        variants={"slow": {"parameters": {"beta": 1}}, "late": {"events": {"e": {"at": 3, "set": {"quit": 9}}}}},
        runs=9,
    ),
    "control": lambda: pf.control(sis(), {"quit": (1, 2)}, "U + quit^2 / 9", end=1, points=11),
    "scenarios": lambda: pf.scenarios(
        GROUPED,
        {"slow": {"parameters": {"beta": 1, "quit": 3}}, "few": {"initial": {"U": 1}}},
        "abm",
        **OWN_RISK | {"parameters": {"quit": 0.5, **OWN_RISK["parameters"]}},
        **FEW,
    ),
    "histories": lambda: pf.histories(sis(), network="ties.csv", keep=2, **FEW),
    "experiment": lambda: pf.experiment(
        {
            "model": "sis.toml",
            "groups": {"names": ["a", "b"]},
            "networks": {"real": OWN_RISK["network"], "drawn": "blocks.toml", "all": "complete"},
            "influence": {"even": {}, "apart": "mixing.csv"},
            "interventions": {"hubs": {"action": "treat", "to": "S", "choose": "degree", "count": 3}},
        },
        **FEW,
        **IN_TIME,
    ),
    "reproduce": lambda: pf.reproduce("tang"),
}


@pytest.fixture(autouse=True)
def _among_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        Path(name).write_text(text)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::peerflow.model.errors.Caveat")
@pytest.mark.parametrize("call", CALLS)
def test_the_file_alone_gives_the_same_numbers(call):
    pf.save(first := CALLS[call](), "saved.nc")
    for name in FILES:
        Path(name).unlink()
    shutil.rmtree("parts", ignore_errors=True)
    again = pf.rerun("saved.nc", threads=1)
    xr.testing.assert_allclose(again, first, rtol=1e-9, atol=0)
    assert again.attrs["options"] == first.attrs["options"]
    assert [each.name for each in Path().iterdir()] == ["saved.nc"]


def test_numbers_are_made_anew_and_a_difference_is_reported():
    first = CALLS["file"]()
    changed = first.assign(U=first["U"] + 1)
    with pytest.warns(UserWarning, match='differ from those in the result, in "U". Was it changed'):
        assert pf.rerun(changed).equals(first)
    with pytest.warns(UserWarning, match=r"made by peerflow 0\.0\.1"):
        pf.rerun(changed.assign_attrs(version="0.0.1"))


@pytest.mark.parametrize(
    ("attrs", "cause"),
    [
        ({"format": 2}, "in format 2.*Upgrade"),
        ({"analysis": "save"}, "unknown analysis"),
        ({"options": "{"}, "damaged"),
        ({"options": json.dumps({"colour": 1})}, "damaged.*colour"),
        ({"options": json.dumps({"checkpoint": "parts"})}, "which no result records"),
        ({"options": json.dumps({"network": "ties.csv"})}, "does not hold its network"),
    ],
)
def test_attrs_that_cannot_be_followed_are_refused(attrs, cause):
    with pytest.raises(pf.ModelError, match=cause):
        pf.rerun(pf.simulate(sis(), end=1).assign_attrs(attrs))


def test_what_is_not_a_result_or_rests_on_a_function_is_refused():
    xr.Dataset({"x": 1}).to_netcdf("other.nc", engine="h5netcdf")
    for source, cause in [
        ("missing.nc", "No such file"),
        ("ties.csv", r"not a whole \.nc file"),
        ("other.nc", "not made by peerflow"),
        (pf.sensitivity(sis(), output=pf.r0), "a Python function"),
    ]:
        with pytest.raises(pf.ModelError, match=cause):
            pf.rerun(source)

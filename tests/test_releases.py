"""The files that each release saved still open whole. They are never made again."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
import xarray

import peerflow as pf
from peerflow.results.notes import warnings_in
from peerflow.results.schema import interval_of
from tests.support import has_mean

RELEASES = sorted(Path(__file__).with_name("releases").iterdir())
for_each_release = pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name)


def test_this_release_has_its_files():
    assert pf.__version__.rpartition(".")[0] in [folder.name for folder in RELEASES]


@for_each_release
def test_a_model_file_loses_nothing(folder):
    saved = tomllib.loads((folder / "model.toml").read_text("utf-8"))
    assert tomllib.loads(pf.load(folder / "model.toml").to_toml()) == saved | {"format": 1}


@pytest.mark.slow
@for_each_release
@pytest.mark.parametrize("name", ["ode.nc", "abm.nc"])
def test_a_result_gives_a_report_and_its_numbers_again(folder, name, tmp_path):
    saved = xarray.load_dataset(folder / name)
    again = pf.rerun(folder / name)
    assert all(np.allclose(saved[each], again[each], rtol=1e-8, atol=1e-10) for each in saved)
    pf.save(saved, tmp_path / "a.html")
    assert "Every kind of entry." in (tmp_path / "a.html").read_text("utf-8")


def test_a_model_file_of_format_2_loses_nothing():
    path = Path(__file__).parent / "formats" / "versions" / "model-2.toml"
    assert tomllib.loads(pf.load(path).to_toml()) == tomllib.loads(path.read_text("utf-8"))
    result = pf.simulate(path, times=[2], parameters={"people": 50})
    assert result["U"].item() == pytest.approx(10 * np.exp(-1.5))
    assert (result["S"] + result["U"]).item() == pytest.approx(50)


def test_a_model_file_of_format_4_loses_nothing():
    path = Path(__file__).parent / "formats" / "versions" / "model-4.toml"
    assert tomllib.loads(pf.load(path).to_toml()) == tomllib.loads(path.read_text("utf-8"))
    result = pf.simulate(path, origin=2020, times=[3], parameters={"base": 0.25})
    assert result["U"].values.ravel() == pytest.approx(10 * np.exp([-2, -1]))


def test_a_model_file_of_format_5_loses_nothing():
    path = Path(__file__).parent / "formats" / "versions" / "model-5.toml"
    assert tomllib.loads(pf.load(path).to_toml()) == tomllib.loads(path.read_text("utf-8"))
    result = pf.simulate(path, times=[5])
    assert result["U"].values.ravel() == pytest.approx([24.356725, 10.155759, 40.861154, 23.713812], abs=1e-6)


def test_a_posterior_of_version_0_3_is_forecast_and_drawn_from():
    """Its model has 20 cases a year, from 2020. Its data end in 2023."""
    path = Path(__file__).with_name("releases") / "0.3" / "posterior.nc"
    policy = {"policy": {"events": {"stop": {"at": "2025-01-01", "set": {"k": 0}}}}}
    ahead = pf.forecast(path, variants=policy, times=[2023, 2027], runs=1000, seed=1)
    assert has_mean(ahead["D"].sel(scenario="policy").diff("time"), 40)
    model = pf.Model(extends=pf.Model(**tomllib.loads(ahead.attrs["model"])), units={"t": "years"})
    assert pf.simulate(model, draws=path, times=["2022-01-01"], runs=2)["D"].mean() == pytest.approx(40, rel=1e-3)


def test_a_posterior_of_version_0_3_in_days_keeps_its_first_date():
    """Its model starts on 2021-01-01."""
    ahead = pf.forecast(Path(__file__).with_name("releases") / "0.3" / "posterior-days.nc", end="2021-02-01", runs=2)
    assert ahead["time"][-1] == 31
    assert pf.rerun(ahead)["D"].equals(ahead["D"])


def test_a_model_file_of_format_3_loses_nothing():
    path = Path(__file__).parent / "formats" / "versions" / "model-3.toml"
    assert tomllib.loads(pf.load(path).to_toml()) == tomllib.loads(path.read_text("utf-8"))


def test_a_result_from_before_the_schema_has_its_warnings_and_its_intervals():
    old = xarray.load_dataset(Path(__file__).parent / "releases" / "0.3" / "posterior.nc", engine="h5netcdf")
    assert "note_records" not in old.attrs
    assert warnings_in(old.attrs) == old.attrs["notes"].splitlines()[: old.attrs["cautions"]] != []
    assert str(interval_of(old, "estimate_lower")) == "95% credible interval"
    assert str(interval_of(old, "predicted_upper")) == "95% prediction interval"

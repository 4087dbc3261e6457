"""The files that each release saved still open whole. They are never made again."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
import xarray

import peerflow as pf

RELEASES = sorted(Path(__file__).with_name("releases").iterdir())
for_each_release = pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name)


def test_this_release_has_its_files():
    assert pf.__version__.rpartition(".")[0] in [folder.name for folder in RELEASES]


@for_each_release
def test_a_model_file_loses_nothing(folder):
    saved = tomllib.loads((folder / "model.toml").read_text("utf-8"))
    assert tomllib.loads(pf.load(folder / "model.toml").to_toml()) == saved | {"format": 1}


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


def test_a_model_file_of_format_3_loses_nothing():
    path = Path(__file__).parent / "formats" / "versions" / "model-3.toml"
    assert tomllib.loads(pf.load(path).to_toml()) == tomllib.loads(path.read_text("utf-8"))

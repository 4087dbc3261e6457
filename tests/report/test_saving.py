import base64
import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import xarray
from matplotlib.image import imread

import peerflow as pf
from tests.support import model_of, sis

AWKWARD = "=1+1 <script>$x^$ & {{ 7 * 7 }}"


@pytest.fixture(scope="module")
def grouped():
    return pf.simulate("suar-age", "abm", network="random", population=34, end=2, points=3, runs=2, seed=1, flows=True)


@pytest.fixture(scope="module")
def comparison():
    return pf.compare("suar-age", network="karate", end=2, points=5, runs=10, seed=2**70)


def test_netcdf_holds_a_result_whole(tmp_path, grouped, comparison):
    for result in (grouped, comparison, pf.simulate(sis())):
        pf.save(result, tmp_path / "a.nc")
        assert xarray.load_dataset(tmp_path / "a.nc").identical(result)


def test_csv_has_a_row_for_each_run_time_and_group_and_loses_no_digit(tmp_path, grouped):
    pf.save(grouped, tmp_path / "a.csv")
    table = pd.read_csv(tmp_path / "a.csv", converters={"negative": float})
    assert list(table)[:5] == ["run", "time", "group", "S", "U"]
    assert np.array_equal(table["negative"], grouped["negative"].values.ravel())
    assert np.array_equal(table["flow[age_S]"], grouped["flow"].sel(transition="age_S").values.ravel())


def test_a_comparison_as_csv(tmp_path, comparison):
    pf.save(comparison, tmp_path / "a.csv")
    table = pd.read_csv(tmp_path / "a.csv")
    assert list(table)[:6] == ["method", "time", "compartment", "group", "mean", "sd"]
    assert np.allclose(table["mean"], comparison["mean"].values.ravel())


@pytest.mark.slow
def test_a_figure_has_each_methods_colour(tmp_path, comparison):
    pf.save(comparison, tmp_path / "a.png")
    pixels = np.rint(imread(tmp_path / "a.png")[..., :3] * 255)
    for colour in ("0072b2", "009e73", "d55e00"):
        assert (pixels == list(bytes.fromhex(colour))).all(axis=2).sum() > 100


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags = set()
        self.addresses = []
        self.text = ""
        self.feed(path.read_text(encoding="utf-8"))
        self.pictures = [base64.b64decode(each.partition("base64,")[2]).decode() for each in self.addresses]

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.addresses += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.slow
def test_the_report_is_one_file_with_the_table_and_a_panel_for_each_group(tmp_path, comparison):
    pf.save(comparison, tmp_path / "a.html")
    page = Page(tmp_path / "a.html")
    assert all(address.startswith("data:image/svg+xml") for address in page.addresses)
    assert all(words in page.text for words in ("Runs extinct", "Distance from ODE", "Sampling error", "Survival"))
    assert all(f"<!-- {group} -->" in page.pictures[-1] for group in comparison["group"].values)


def test_users_text_stays_text(tmp_path):
    texts = dict.fromkeys(["name", "description", "source"], AWKWARD)
    notes = {key: dict.fromkeys(["U", "t", "k"], AWKWARD) for key in ("labels", "units")}
    model = model_of({"U": 9}, "U -> : k * U", parameters={"k": 1}, groups={"names": [AWKWARD]}, **texts, **notes)
    result = pf.simulate(model)
    for name in ("a.html", "a.csv", "a.png"):
        pf.save(result, tmp_path / name)
    page = Page(tmp_path / "a.html")
    assert "script" not in page.tags
    assert page.text.count(AWKWARD) >= 4
    assert "<script>" not in page.pictures[0]
    assert set(pd.read_csv(tmp_path / "a.csv")["group"]) == {f"'{AWKWARD}"}


@pytest.mark.parametrize(("name", "message"), [("a.xlsx", "End its name in .csv"), ("no/a.csv", "there is no folder")])
def test_a_bad_destination(tmp_path, grouped, name, message):
    with pytest.raises(pf.ModelError, match=re.escape(message)):
        pf.save(grouped, tmp_path / name)


def test_a_failed_write_leaves_the_old_file(tmp_path, grouped, monkeypatch):
    def fill_the_disk(_, stream):
        stream.write("half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("peerflow.report.saving.write_csv", fill_the_disk)
    (tmp_path / "a.csv").write_text("old")
    with pytest.raises(pf.ModelError, match="No space left"):
        pf.save(grouped, tmp_path / "a.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]

"""What a result says of its variables and its notes."""

import json

import pytest
import xarray

import peerflow as pf
from tests.support import model_of, sis

RUNS = {"population": 10, "end": 1, "points": 2, "runs": 20, "seed": 1}


def test_a_bound_says_which_kind_of_interval_it_is():
    spread = pf.compare(sis(), **RUNS)["users_lower"].attrs
    error = pf.scenarios(sis(), {"less": {"parameters": {"beta": 1}}}, **RUNS)["mean_difference_lower"].attrs
    assert (spread["interval"], spread["level"], spread["units"]) == ("spread", 0.9, "people")
    assert (error["interval"], error["level"], error["units"]) == ("confidence", 0.95, "people")
    assert error["long_name"] == "Mean count: difference from the baseline: lower bound"


def test_units_are_given_only_where_they_are_known():
    in_weeks = pf.Model(extends=sis(), units={"t": "weeks since 2020"})
    assert pf.extinction(in_weeks, "exact", population=10)["mean_time"].attrs["units"] == "weeks"
    assert "units" not in pf.extinction(sis(), "exact", population=10)["mean_time"].attrs
    assert "units" not in pf.simulate(sis(), flows=True)["flow"].attrs


@pytest.mark.parametrize("name", ["mean", "sd_lower"])
def test_a_compartment_keeps_its_own_meaning_whatever_its_name(name):
    assert pf.simulate(model_of({name: 1}, f"{name} -> : {name}"))[name].attrs == {"long_name": name}


def test_notes_keep_their_levels_in_a_file(tmp_path):
    model = model_of({"U": 3, "dead": 0}, "U -> dead: U", using=["U"], definitions={"ratio": "dead / dead"})
    pf.save(pf.simulate(model, end=1), tmp_path / "result.nc")
    attrs = xarray.load_dataset(tmp_path / "result.nc").attrs
    notes = json.loads(attrs["note_records"])
    assert [(note["level"], note["text"].split()[1]) for note in notes] == [("warning", "seems"), ("info", '"ratio"')]
    assert attrs["notes"].splitlines() == [note["text"] for note in notes]

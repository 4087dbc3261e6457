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


def test_a_tally_keeps_its_own_unit_and_a_changing_parameter_its_label():
    keys = {"removed": ["cost"], "units": {"cost": "dollars", "b": "1/week"}, "labels": {"b": "Price"}}
    events = {"rise": {"at": 0.5, "set": {"b": 5}}}
    model = model_of({"U": 3, "cost": 0}, "-> cost: b * U", parameters={"b": 1}, events=events, **keys)
    result = pf.sweep(model, {"b": [1, 2]}, population=30, end=1)
    assert [result[name].attrs["units"] for name in ("U", "cost", "b_now")] == ["people", "dollars", "1/week"]
    assert result["b_now"].attrs["long_name"] == "Price"


@pytest.mark.parametrize("name", ["risk", "flow"])
def test_a_drawn_parameter_may_have_the_name_of_another_results_variable(name, tmp_path):
    model = model_of({"U": 3}, f"U -> : {name} * U", parameters={name: 1}, using=["U"])
    result = pf.simulate(model, "ssa", draws={name: [1, 2]}, runs=2, end=1, points=2, seed=1)
    assert sorted(set(pf.table(result)[name])) == [1, 2]
    for extension in ("csv", "html"):
        pf.save(result, tmp_path / f"result.{extension}")


def test_a_name_that_an_exact_sweep_needs_is_refused():
    model = model_of({"U": 3}, "U -> : group * U", parameters={"group": 1})
    with pytest.raises(pf.ModelError, match="needs this name for itself"):
        pf.sweep(model, {"group": [1, 2]}, "exact")

import pickle
import tomllib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import peerflow as pf
from peerflow.model.setup import apportion, set_up
from tests.support import METHODS, RANDOM, has_mean, model_of, run, sis


@pytest.mark.parametrize("name", pf.models())
def test_a_catalog_model_is_fully_described_and_survives_writing_out(name):
    model = pf.load(name)
    assert all([model.name == name, model.description, model.source, model.using])
    assert {*model.compartments, *model.parameters, *model.definitions} <= model.labels.keys() & model.units.keys()
    assert pf.Model(**tomllib.loads(model.to_toml())) == model == pickle.loads(pickle.dumps(model))


def test_a_model_cannot_be_changed():
    parameters = {"k": 1}
    model = model_of({"X": 1}, "X -> : k", parameters=parameters)
    parameters["k"] = 2
    with pytest.raises(TypeError):
        model.parameters["k"] = 3
    with pytest.raises(AttributeError, match="cannot be changed"):
        model.name = "other"
    assert model.parameters == {"k": 1}


def four_compartments():
    return model_of({"S": 6, "U": 3, "R": 1, "Dead": 5}, "U -> Dead: U", removed=["Dead"])


@pytest.mark.parametrize(
    ("options", "start"),
    [
        ({}, [6, 3, 1, 5]),
        ({"initial": {"U": 30}}, [6, 30, 1, 5]),
        ({"population": 100}, [60, 30, 10, 50]),
        ({"population": 100, "initial": {"U": 2, "Dead": 0}}, [84, 2, 14, 0]),
        ({"population": 100, "initial": {"U": 100}}, [0, 100, 0, 50]),
    ],
)
def test_the_start(options, start):
    assert set_up(four_compartments(), **options).start.ravel() == pytest.approx(start)


@pytest.mark.parametrize("initial", [{"U": 101}, {"S": 0.6, "U": 0.3, "R": 0.1}])
def test_a_start_that_cannot_add_up_to_the_population_is_refused(initial):
    with pytest.raises(pf.ModelError, match=r"initial places .* but the population has 100"):
        set_up(four_compartments(), 100, initial=initial)


def test_rounding_is_by_largest_remainder_and_warns_of_an_emptied_compartment():
    assert set_up(four_compartments(), 14).in_whole_people().start.ravel().tolist() == [9, 4, 1, 7]
    with pytest.warns(UserWarning, match="leaves nobody in R"):
        assert set_up(four_compartments(), 3).in_whole_people().start.ravel()[:3].tolist() == [2, 1, 0]


@given(st.integers(0, 10**9), st.lists(st.floats(1e-6, 1e6), min_size=1, max_size=9).map(np.array))
def test_rounding_keeps_the_total_and_moves_no_count_by_a_whole_person(people, shares):
    counts = apportion(people, shares)
    assert counts.sum() == people
    assert (abs(counts - people * shares / shares.sum()) < 1).all()


def test_definitions_are_in_the_models_own_units_and_in_any_order():
    model = pf.Model(extends=sis(), definitions={"twice": "2 * pressure", "pressure": "contacts(U)"})
    result = pf.simulate(model, "ssa", population=200, end=3, seed=1)
    assert np.allclose(result["twice"], 2 * result["U"] / 200)


@pytest.mark.parametrize("method", METHODS)
def test_ageing_births_and_transitions_between_named_groups(method):
    model = model_of(
        {"S": [100, 0], "X": [0, 50]},
        "S -> S[next]: S",
        "X[old] -> X[young]: 2 * X",
        "-> X[young]: 7",
        groups={"names": ["young", "old"]},
    )
    result = run(model, method, runs=3_000, times=[1])
    exact = {
        ("S", "young"): 100 / np.e,
        ("S", "old"): 100 / np.e,  # The rest have aged out of the last group.
        ("X", "young"): 7 + 50 * (1 - np.exp(-2)),
        ("X", "old"): 50 * np.exp(-2),
    }
    for (name, group), value in exact.items():
        found = result[name].sel(group=group)
        assert has_mean(found, value) if method in RANDOM else found.item() == pytest.approx(value)

"""Axes and movement in the model language, against equations that are written out by hand."""

import pickle
import tomllib
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import peerflow as pf
from tests.towns import SIS, age_by_town, ring, two_towns

AGES = ["teen", "adult"]
TOWNS = ["north", "south", "east"]
VALUES = np.array([[1.0, 2, 3], [4, 5, 6]])
MOVES = np.array([[0, 0.3, 0.1], [0, 0, 0.2], [0.05, 0, 0]])


def grid(age=None, town=None, **keys):
    own = {
        "groups": {"age": {"names": AGES} | (age or {}), "town": {"names": TOWNS} | (town or {})},
        "compartments": {"S": 10 * VALUES, "U": VALUES**2},
        "transitions": {"nothing": "S -> U: 0"},
    }
    return pf.Model(**(own | keys))


def last(model, name, **options):
    return pf.simulate(model, **({"end": 2} | options))[name].isel(time=-1).values.reshape(2, -1)


def defined(text, **keys):
    return last(grid(definitions={"x": text}, **keys), "x")


def test_age_by_town_has_its_known_answer():
    expected = [[24.356725, 10.155759], [40.861154, 23.713812]]
    for method in ("ode", "dp5"):
        np.testing.assert_allclose(last(age_by_town(), "U", end=5, method=method), expected, atol=1e-6)


U = VALUES**2


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("U[teen]", U[:1]),
        ("U[south]", U[:, 1:2]),
        ("U[town=east]", U[:, 2:]),
        ("U[east, adult]", U[1, 2]),
        ("U[next]", [U[1], [0, 0, 0]]),
        ("U[town=next]", [[4, 9, 0], [25, 36, 0]]),
        ("U[adult, town=next]", [25, 36, 0]),
        ("total(U)", U.sum()),
        ("total(U, age)", U.sum(axis=0)),
        ("total(U, town)", U.sum(axis=1, keepdims=True)),
        ("total(U[teen])", U[0].sum()),
        ("total(total(U, town))", U.sum()),
        ("contacts(U)", U.sum()),
    ],
)
def test_brackets_and_totals(text, expected):
    expected = np.broadcast_to(expected, (2, 3))
    np.testing.assert_allclose(defined(text), expected)
    compiled = grid(compartments={"U": U, "X": 0}, transitions={"count": f"-> X: {text}"})
    np.testing.assert_allclose(last(compiled, "X"), 2 * expected)


@pytest.mark.parametrize("of_age", [None, "influence", "contact_matrix"])
@pytest.mark.parametrize("of_town", [None, "influence", "contact_matrix"])
def test_contacts_multiply_the_matrices_and_divide_by_the_right_people(of_age, of_town):
    by_age = np.array([[2, 0.5], [0.1, 1]]) if of_age else np.ones((2, 2))
    by_town = MOVES + np.eye(3) if of_town else np.ones((3, 3))
    summed = tuple(axis for axis, key in enumerate((of_age, of_town)) if key != "contact_matrix")
    living = 1 if len(summed) == 2 else (10 * VALUES + U).sum(axis=summed, keepdims=True)
    found = defined("contacts(U)", age=of_age and {of_age: by_age}, town=of_town and {of_town: by_town})
    np.testing.assert_allclose(found, by_age @ (U / living) @ by_town.T)


LONG = pd.DataFrame([(age, town, VALUES[i, k]) for i, age in enumerate(AGES) for k, town in enumerate(TOWNS)])
LONG.columns = ["age", "town", "rate"]
ARRAY = xr.DataArray(VALUES, {"age": AGES, "town": TOWNS})


@pytest.mark.parametrize(
    "value",
    [
        VALUES.tolist(),
        LONG[::-1],
        LONG[["rate", "town", "age"]].to_dict("list"),
        LONG.set_index(["town", "age"])["rate"],
        LONG.set_index(["town", "age"])["rate"].rename_axis([None, None]),
        ARRAY.T[::-1],
        ARRAY.to_pandas(),
        ARRAY.T.to_pandas().rename_axis(index=None, columns=None),
        xr.DataArray(VALUES.T, dims=("town", "age")),
        ARRAY.to_pandas().to_dict(),
        {"adult": [4, 5, 6], "teen": {"east": 3, "north": 1, "south": 2}},
        LONG.set_index(["age", "town"])["rate"].to_dict(),
    ],
)
def test_every_form_of_a_value_means_the_same(value):
    np.testing.assert_array_equal(defined("k", parameters={"k": value}), VALUES)
    model = grid(parameters={"k": 0}, definitions={"x": "k"})
    np.testing.assert_array_equal(last(model, "x", parameters={"k": value}), VALUES)
    np.testing.assert_array_equal(last(model, "U", initial={"U": value}), VALUES)


@pytest.mark.parametrize(
    "value",
    [
        {"east": 3, "north": 1, "south": 2},
        {"town": [1, 2, 3]},
        pd.Series([3, 1, 2], ["east", "north", "south"]),
        ARRAY.sel(age="teen", drop=True),
        LONG[:3][["town", "rate"]],
    ],
)
def test_a_value_over_one_axis_holds_along_the_other(value):
    np.testing.assert_array_equal(defined("k", parameters={"k": value}), [[1, 2, 3]] * 2)


def test_the_key_with_more_labels_wins():
    given = {"k[teen, south]": 9, "k[teen]": {"north": 1, "south": 2, "east": 3}, "k": 7}
    model = grid(parameters={"k": 0}, definitions={"x": "k"})
    np.testing.assert_array_equal(last(model, "x", parameters=given), [[1, 9, 3], [7, 7, 7]])
    with pytest.raises(pf.ModelError, match='another key gives a value for "teen, north"'):
        last(model, "x", parameters={"k[teen]": 1, "k[north]": 2})


def test_a_given_value_replaces_an_assignment_only_where_it_is_given():
    model = grid(initial_assignments={"U": "S / 2", "U[east]": "1"})
    np.testing.assert_array_equal(last(model, "U", initial={"U[teen]": 0}), [[0, 0, 0], [20, 25, 1]])


def test_transitions_run_once_for_each_label_that_they_leave_open():
    transitions = {
        "birth": "-> S[teen]: 0.1 * total(S, age)",
        "age": "S -> S[next]: 0.3 * S",
        "go": "S[north] -> U[east]: S",
    }

    def slopes(time, flat):
        s, _ = flat.reshape(2, 2, 3)
        ds, du = -0.3 * s, np.zeros((2, 3))
        ds[0] += 0.1 * s.sum(axis=0)
        ds[1] += 0.3 * s[0]
        ds[:, 0] -= s[:, 0]
        du[:, 2] += s[:, 0]
        return np.append(ds, du)

    expected = solve_ivp(slopes, (0, 2), np.append(10 * VALUES, U), rtol=1e-11, atol=1e-11).y[:, -1]
    model = grid(transitions=transitions)
    np.testing.assert_allclose(np.append(last(model, "S"), last(model, "U")), expected, rtol=1e-8)


def moved(start, time):
    return start @ expm(time * (MOVES - np.diag(MOVES.sum(axis=1))))


def test_movement_has_a_factor_for_each_compartment_and_leaves_the_removed():
    model = grid(
        town={"movement": {"rates": sparse.csr_array(MOVES), "factor": {"U": "2 * m"}}},
        compartments={"S": VALUES, "U": U, "D": VALUES},
        removed=["D"],
        parameters={"m": {"teen": 1, "adult": 0.25}},
    )
    np.testing.assert_allclose(last(model, "S"), moved(VALUES, 2))
    np.testing.assert_allclose(last(model, "U"), [moved(U[0], 4), moved(U[1], 1)])
    np.testing.assert_array_equal(last(model, "D"), VALUES)


@pytest.mark.parametrize("method", ["ssa", "tau", "abm"])
def test_people_keep_their_stage_when_they_move_at_a_rate_that_changes(method):
    model = grid(
        town={"movement": {"rates": MOVES, "factor": "m"}},
        parameters={"m": {"times": [0, 1], "values": [3, 0]}},
        transitions={"stop": "U -> S: 0.5 * U"},
        stages={"U": 2},
    )
    expected = moved(U, 3) * 3 * np.exp(-2)  # An Erlang stay outlasts time 2 with this chance.
    np.testing.assert_allclose(last(model, "U"), expected)
    runs = pf.simulate(model, method, end=2, points=2, runs=2000, seed=1, flows=True)
    users = runs["U"].isel(time=-1).values.reshape(2000, 2, 3)
    assert (abs(users.mean(axis=0) - expected) < 4 * users.std(axis=0) / 2000**0.5).all()
    stopped = runs["flow"].isel(time=-1).values.reshape(2000, -1).sum(axis=1)
    np.testing.assert_array_equal(stopped, U.sum() - users.sum(axis=(1, 2)))


@pytest.mark.parametrize(
    ("move", "expected"),
    [
        ({"from": "U[teen]", "to": "U[adult]", "share": "q"}, [U[0] * [0.9, 0.8, 0.7], U[1] + U[0] * [0.1, 0.2, 0.3]]),
        ({"from": "U[north]", "to": "U[adult, east]", "share": "q"}, [[0.9, 4, 9], [9.6, 25, 42.5]]),
    ],
)
def test_an_event_moves_the_share_of_the_group_that_people_leave(move, expected):
    model = grid(parameters={"q": VALUES / 10}, events={"move": {"at": 1, "move": move}})
    np.testing.assert_allclose(last(model, "U"), expected)


def test_so_it_does_with_one_axis():
    move = {"from": "S[north]", "to": "S[south]", "share": "q"}
    model = two_towns(
        groups={"names": ["north", "south"]},
        parameters={"beta": 0, "q": [0.25, 0.5]},
        events={"go": {"at": 1, "move": move}},
        transitions={"nothing": "S -> U: 0"},
    )
    np.testing.assert_allclose(last(model, "S").ravel(), [3, 3])


def test_a_label_may_have_a_comma_or_be_on_two_axes():
    groups = {"home": {"names": ["Portland, OR", "Salem"]}, "work": {"names": ["Salem", "Bend"]}}
    keys = {"groups": groups, "compartments": {"S": 0, "U": [[1, 2], [3, 4]]}}
    np.testing.assert_array_equal(defined("U[Portland, OR, work=Salem] + U[home=Salem, Bend]", **keys), 5)
    with pytest.raises(pf.ModelError, match=r'"Salem" is a label of the axes "home", "work"\. Say which, as in home='):
        defined("U[Salem]", **keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"town": {"movement": -MOVES}}, 'not -0.3, for the rate of movement from "north" to "south"'),
        ({"town": {"influence": np.eye(2)}}, "expected 3 rows of 3 numbers, one row and one column for each town"),
        ({"town": {"movement": {"from": ["north"], "to": ["west"], "value": [1]}}}, 'unknown town "west"'),
        ({"town": {"movement": {"rates": MOVES, "factor": "U"}}}, "an expression in parameters"),
        ({"town": {"movement": {"rates": MOVES, "factor": {"V": 1}}}}, 'unknown living compartment "V"'),
        ({"parameters": {"k": LONG[1:]}}, 'there is no value for "teen, north"'),
        ({"parameters": {"k": pd.concat([LONG, LONG[:1]])}}, '"teen, north" has more than one value'),
        ({"parameters": {"k": {"north": 1, "south": 2}}}, 'there is no value for "teen, east", "adult, east"'),
        ({"parameters": {"k": [1, 2, 3]}}, 'nested lists of 2 for "age" by 3 for "town"'),
        ({"parameters": {"age": 1}}, r"this name is also in \[parameters\]"),
        ({"definitions": {"x": "U[teen, adult]"}}, 'two labels of the axis "age"'),
        ({"definitions": {"x": "total(U, twon)"}}, 'unknown axis "twon". Did you mean "town"'),
        ({"transitions": {"birth": "-> S[teen]: S"}}, r"no single source age.*total\(X, age\)"),
        ({"events": {"e": {"when": "total(U, age) > 1", "set": {"U": 0}}}}, "must be one number"),
        ({"groups": {"time": {"names": AGES}}}, "cannot name an axis"),
    ],
)
def test_bad_input_is_refused_with_its_cause(keys, message):
    with pytest.raises(pf.ModelError, match=message):
        grid(**keys)


def test_a_factor_that_is_negative_is_refused():
    model = grid(town={"movement": {"rates": MOVES, "factor": "m"}}, parameters={"m": 1})
    with pytest.raises(pf.ModelError, match=r"rate of movement from S\[teen, north\] to S\[teen, south\] is negative"):
        pf.simulate(model, parameters={"m": -1})


@pytest.mark.parametrize(
    "model", [two_towns(), age_by_town({"rates": [[0, 1], [2, 0]], "factor": {"U": 0}}), ring(300, 0.1)]
)
def test_a_model_survives_its_file_and_a_pickle(model):
    keys = tomllib.loads(model.to_toml())
    assert keys["format"] == 5
    assert pf.Model(**keys) == model == pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(last(pf.Model(**keys), "U"), last(model, "U"))


def test_todays_groups_are_one_axis_and_keep_their_format():
    plain = two_towns(groups={"names": ["a", "b"], "influence": [[1, 2], [3, 4]]})
    assert plain == two_towns(groups={"group": {"names": ["a", "b"], "influence": [[1, 2], [3, 4]]}})
    assert dict(plain.axes) == {"group": ("a", "b")}
    assert tomllib.loads(plain.to_toml())["format"] == 1


def test_a_city_with_a_road_to_every_village_needs_memory_in_proportion():
    def peak(towns):
        roads = sparse.coo_array((np.ones(towns) / towns, (np.zeros(towns, int), np.arange(towns))), (towns, towns))
        town = {"names": range(towns), "movement": roads + roads.T, "contact_matrix": roads + roads.T}
        tracemalloc.start()
        model = pf.Model(groups={"town": town}, compartments={"S": 9, "U": 1}, parameters={"beta": 1}, transitions=SIS)
        pf.simulate(model, "dp5", end=1, step=0.5, points=2)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    peak(300)
    assert peak(4000) < 5 * peak(1000)

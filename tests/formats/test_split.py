"""`split` adds an axis to any model. The answers are the original model's, or those of ODEs that are written here."""

import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp

import peerflow as pf
from tests.towns import age_by_town, ring_matrix

SIZES = {"city": 7, "town": 2.5, "village": 0.5}
SHARES = np.array([0.7, 0.25, 0.05])
AGED = pf.load("suar-age")
EVERYTHING = pf.Model(
    using=["U"],
    removed=["D"],
    groups={"names": ["teen", "city"], "influence": [[0.02, 0.01], [0.003, 0.01]]},
    compartments={"S": [80, 100], "U": [10, 5], "T": 0, "D": 0},
    parameters={"k": [1, 0.5], "w": [1, 2], "q": {"times": [0, 2], "values": [[1, 0.5], [0.5, 1]]}, "cap": 50},
    definitions={"N": "S + U + T", "share": "total(U) / total(N)", "pull": "contacts(w * U)"},
    initial_assignments={"T[teen]": "0.1 * U[city] + 1"},
    transitions={
        "start": "S -> U: k * S * pull",
        "meet": "S + U -> 2 U: 0.001 * S * U",
        "treat": "U -> T: min(U, cap) * q / (1 + 0.01 * T^2) * exp(-share)",
        "leave": "T -> S: 0.5 * T",
        "age": "S -> S[next]: 0.05 * S",
        "grow": "U[teen] -> U[city]: 0.1 * U",
        "die": "U -> D: 0.01 * U * sqrt(N)",
        "birth": "-> S[teen]: 2 + 0.05 * N[city] + 0.001 * total(U[teen])",
    },
    stages={"T": 2},
    events={
        "raid": {
            "when": "N[teen] * k[teen] < 80 or total(pull) > 9",
            "move": {"from": "U", "to": "S", "share": "share"},
        },
        "refill": {"at": "2 * k[teen]", "set": {"S": [50, 60], "w[teen]": "share + 1"}},
        "cull": {"at": 2.5, "set": {"U[city]": "U / 2 + 1"}},
    },
)
MODELS = {"suar-age": AGED, "everything": EVERYTHING, "two axes": age_by_town([[0, 0.1], [0.3, 0]])}


def counts(model, **options):
    return pf.simulate(model, end=3, points=7, **options)[list(model.compartments)]


def assert_close(first, second):
    for name in second:
        np.testing.assert_allclose(first[name].transpose(*second[name].dims), second[name], rtol=1e-6, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_without_a_matrix_the_totals_follow_the_original(name):
    """However unevenly the people are spread."""
    model = MODELS[name]
    split = pf.split(model, SIZES, axis="place", movement=[[0, 1, 0], [0, 0, 2], [0.1, 0, 0]])
    assert list(split.axes) == [*model.axes, "place"]
    assert_close(counts(split).sum("place"), counts(model))


@pytest.mark.slow
@pytest.mark.parametrize("local", [False, True])
@pytest.mark.parametrize("name", [*MODELS, "suar-births"])
def test_with_an_identity_matrix_each_town_is_the_original_per_head(name, local):
    model = MODELS.get(name) or pf.load(name)
    if not (local or model.groups):
        return  # Its contacts are scaled at the size with which it starts.
    found = counts(pf.split(model, SIZES, axis="place", contact_matrix=sparse.eye_array(3), local=local))
    for place, share in zip(SIZES, SHARES, strict=True):
        assert_close(found.sel(place=place) / share, counts(model))


def aged_towns(contacts, moves, start, times):
    """suar-age in towns with their own births. `start` has the shape (compartments, ages, towns)."""
    value = {name: np.reshape(own, (-1, 1)) for name, own in AGED.parameters.items()}
    ageing = value["a"]

    def slope(_, state):
        state = state.reshape(start.shape)
        susceptible, using, addicted, recovered = state
        living = state.sum(axis=(0, 1))
        positive, negative = (
            np.array(AGED.influence) @ (own / living) @ contacts.T * living / SHARES
            for own in (susceptible + recovered, using + addicted)
        )
        changes = [
            (0, 1, value["pi1"] * susceptible * negative),
            (1, 0, value["pi2"] * using * positive),
            (1, 2, value["pi3"] * using),
            (3, 2, value["pi4"] * recovered * negative),
            (2, 3, value["pi5"] * addicted * positive),
        ]
        found = state @ moves - state * (moves.sum(axis=1) + ageing + value["d_S"])
        found[:, 1:] += ageing * state[:, :-1]
        for source, target, flow in changes:
            found[source] -= flow
            found[target] += (1 - ageing) * flow
            found[target, 1:] += ageing * flow[:-1]
        found[0, 0] += value["b"].item() * state[:, 2:4].sum(axis=(0, 1))
        return found.ravel()

    solution = solve_ivp(slope, (0, times[-1]), start.ravel(), t_eval=times, rtol=1e-10, atol=1e-10)
    return solution.y.reshape(*start.shape, -1)


def test_local_towns_follow_an_ode_that_is_written_out():
    contacts = np.array([[0.98, 0.02, 0], [0.2, 0.8, 0], [0.1, 0.1, 0.8]])
    moves = np.array([[0, 0.01, 0], [0.05, 0, 0.01], [0.2, 0, 0]])
    towns = pf.split(AGED, SIZES, axis="town", contact_matrix=contacts, movement=moves, local=True)
    assert towns.transitions["birth"] == AGED.transitions["birth"]
    found = counts(towns, initial={"U[village]": 0, "A[village]": 0}).to_array().transpose(..., "time")
    expected = aged_towns(contacts, moves, found.values[..., 0], found["time"].values)
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-9)


def test_a_local_rate_is_scaled_by_its_degree():
    model = pf.Model(
        compartments={"S": 9, "U": 1},
        parameters={"k": 1},
        definitions={"N": "S + U"},
        transitions={"a": "S -> U: k * S * U", "b": "S -> U: k * S * U / N", "c": "-> S: k", "d": "U -> : min(U, 3)"},
    )
    towns = pf.split(model, SIZES, axis="town", local=True)
    assert dict(towns.definitions) == {"N": "S + U"}
    assert [text.partition(": ")[2] for text in towns.transitions.values()] == [
        "k * S * U / town_share",
        "k * S * U / N",
        "town_share * k",
        "min(U, town_share * 3)",
    ]


def test_the_name_of_the_axis_changes_no_number():
    matrix = [[3, 1, 0], [1, 2, 1], [0, 1, 1]]
    plain, named = (pf.split("suar-births", SIZES, contact_matrix=matrix, **keys) for keys in ({}, {"axis": "town"}))
    assert_close(counts(named).rename(town="group"), counts(plain))


def test_a_matrix_gives_the_names_and_stays_sparse():
    names = [f"t{index}" for index in range(1_500)]
    links = sparse.coo_array(ring_matrix(len(names), 0.9, 0.05))
    table = {"origin": np.array(names)[links.row], "destination": np.array(names)[links.col], "rate": links.data}
    towns = pf.split("suar-shares", axis="town", contact_matrix=table, movement={"rates": table, "factor": 0.5})
    assert list(towns.axes["town"]) == names
    assert abs(towns.contact_matrix - links).max() < 1e-12


def test_an_axis_cannot_be_added_twice():
    with pytest.raises(pf.ModelError, match='has groups already, along the axis "group"'):
        pf.split(AGED, SIZES)

"""Contact matrices, and splitting a model into groups."""

import re

import numpy as np
import pandas as pd
import pytest

import peerflow as pf
from tests.support import model_of, shared_file, sis, states_of

FINE = np.array([[4, 2, 1], [3, 6, 3], [0.5, 1, 2]])
SIZES = {"0-9": 300, "10-19": 200, "20+": 600}
LABELLED = pd.DataFrame(FINE, list(SIZES), list(SIZES))
COUNTRIES = {
    name: (f"{name}_country_level_M_overall_contact_matrix_18.csv", f"{name}_country_level_age_distribution_18.csv")
    for name in ("South_Africa", "United-Kingdom")
} | {"Prem": ("uk_prem_2021_all.csv", "uk_single_ages.csv")}


def test_balancing():
    assert pf.contact_matrix([[2, 6], [1, 4]], [100, 300], balance=True).values.tolist() == [[2, 4.5], [1.5, 4]]


def test_regrouping_averages_rows_by_population_and_adds_up_columns():
    matrix = pf.contact_matrix(LABELLED, SIZES, ["0-19", "20+"])
    assert matrix.values == pytest.approx(np.array([[0.6 * 6 + 0.4 * 9, 0.6 * 1 + 0.4 * 3], [1.5, 2]]))
    assert matrix["people"].values.tolist() == [500, 600]


def test_a_band_is_cut_by_a_finer_pyramid_and_ages_outside_the_groups_are_left_out():
    pyramid = {"0-9": 300, "10-14": 150, "15-19": 50, "20+": 600}
    matrix = pf.contact_matrix(LABELLED, pyramid, ["young", "rest"], ages=[10, 15])
    rest = (50 * np.array([4.5, 1.5 + 3]) + 600 * np.array([0.75, 0.25 + 2])) / 650
    assert matrix.values == pytest.approx(np.array([[4.5, 1.5 + 3], rest]))


@pytest.mark.parametrize(
    "text",
    [
        "4,2,1\n3,6,3\n0.5,1,2\n",
        ",0-9,10-19,20+\n20+,0.5,1,2\n0-9,4,2,1\n10-19,3,6,3\n",
        '"[0,10)","[10,20)","20+"\n4,2,1\n3,6,3\n0.5,1,2\n',
        "00_09\t4\t2\t1\n10_19\t3\t6\t3\n20 and over\t0.5\t1\t2\n",
        '"","V1","V2","V3"\n"1",4,2,1\n"2",3,6,3\n"3",0.5,1,2\n',
    ],
)
def test_a_model_file_regroups_a_matrix_with_or_without_labels(text, tmp_path):
    (tmp_path / "c.csv").write_text(text)
    (tmp_path / "p.csv").write_text("age,people\n" + "".join(f"{age},{count}\n" for age, count in SIZES.items()))
    bands = ", bands = 10" * ("20" not in text)
    (tmp_path / "m.toml").write_text(
        f'extends = "suar-shares"\n[groups]\nnames = ["young", "old"]\n'
        f'contact_matrix = {{ file = "c.csv", pyramid = "p.csv", ages = [0, 20]{bands} }}'
    )
    assert np.array(pf.load(tmp_path / "m.toml").contact_matrix) == pytest.approx(np.array([[7.2, 1.8], [1.5, 2]]))


@pytest.mark.parametrize("country", COUNTRIES)
def test_real_matrices_load_and_warn_only_when_turned(country):
    matrix, pyramid = (shared_file(f"contacts/{name}") for name in COUNTRIES[country])
    whole = pf.contact_matrix(matrix, pyramid)
    few = pf.contact_matrix(matrix, pyramid, ["0-12", "13-24", "25+"])
    assert whole.values == pytest.approx(np.loadtxt(matrix, delimiter=","))
    assert whole["group"].values[1] == "5-9"
    assert few["people"].sum() == pytest.approx(
        pd.read_csv(pyramid, header=0 if country == "Prem" else None).iloc[:, 1].sum()
    )
    assert (few["people"] * few).sum() == pytest.approx((whole["people"] * whole).sum())
    with pytest.warns(UserWarning, match="looks transposed"):
        pf.contact_matrix(matrix, pyramid, transpose=True)


@pytest.mark.parametrize(
    ("arguments", "keys", "message"),
    [
        ((FINE, None, ["a", "b"]), {"bands": 10}, "To regroup them, give a pyramid"),
        ((FINE, SIZES, ["0-19", "20+"]), {}, "give bands"),
        ((LABELLED, SIZES, ["a", "b"]), {}, "Give ages"),
        ((LABELLED, SIZES, ["0-29", "30+"]), {}, "cannot say how many people are younger than 30"),
        ((LABELLED, SIZES, ["0-5", "10+"]), {}, 'the band "0-5" is followed by one that begins at 10'),
        ((FINE, [1, 2]), {}, "expected 3 numbers"),
        ((FINE,), {"balance": True}, "to balance a matrix, give a pyramid"),
        (([[1, -1], [1, 1]],), {}, "expected 0 or more"),
    ],
)
def test_a_bad_matrix(arguments, keys, message):
    with pytest.raises(pf.ModelError, match=re.escape(message)):
        pf.contact_matrix(*arguments, **keys)


AWKWARD = model_of(
    {"S": 90, "U": 10, "T": 0, "Dead": 0},
    "S + U -> 2 U: 0.01 * S * U",
    "S -> U: sqrt(S) * contacts(users) / N",
    "-> S: 3",
    "U -> T: leaving",
    "T -> Dead: T / 4",
    name="awkward",
    removed=["Dead"],
    definitions={"N": "S + U + T", "users": "U + T / 2", "leaving": "min(U, 4)"},
    stages={"T": 2},
    events={
        "alarm": {"when": "contacts(users) > 30", "at_start": False, "set": {"Dead": "Dead + 1"}},
        "drive": {"at": 1, "move": {"from": "U", "to": "T", "share": "U / N"}},
    },
)


@pytest.mark.parametrize(
    "model", [*(pf.load(name) for name in pf.models() if not pf.load(name).groups), AWKWARD], ids=lambda each: each.name
)
def test_the_totals_of_a_split_model_follow_the_original(model):
    split = pf.split(model, {"young": 1, "middle": 2, "old": 4})
    whole, parts = (pf.simulate(each, end=3, points=4) for each in (model, split))
    assert states_of(parts.sum("group"), model) == pytest.approx(states_of(whole, model), rel=1e-6, abs=1e-9)


def test_a_contact_matrix_is_scaled_so_that_the_parameters_keep_their_meaning():
    matrix = pf.contact_matrix(LABELLED, SIZES)
    split = pf.split(sis(), contact_matrix=matrix)
    mean = np.average(FINE.sum(axis=1), weights=list(SIZES.values()))
    assert split.compartments["U"] == pytest.approx(0.1 * np.array(list(SIZES.values())) / 1_100)
    assert pf.r0(split) == pytest.approx(2 * max(np.linalg.eigvals(FINE).real) / mean)
    assert pf.split(sis(), contact_matrix=matrix, scale=False).contact_matrix == tuple(map(tuple, FINE))
    assert pf.r0(pf.split(sis(), {"a": 1, "b": 3}, influence=[[5, 5], [5, 5]])) == pytest.approx(2)


def test_what_split_refuses_and_warns_of():
    with pytest.raises(pf.ModelError, match="has groups already"):
        pf.split("suar-age", ["a", "b"])
    with pytest.warns(UserWarning, match="the matrix has no effect"):
        pf.split(model_of({"S": 1}, "S -> : S"), contact_matrix=FINE)

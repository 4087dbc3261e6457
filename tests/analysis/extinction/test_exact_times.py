import math

import numpy as np
import pytest
from scipy import stats

import peerflow as pf
from tests.analysis.oracles import Dense, half_use, sis_mean_time, with_imports
from tests.support import model_of


@pytest.mark.parametrize(
    ("people", "from_start", "from_settled", "users", "by_10"),
    [
        (10, 4.70333686, 5.21355127, 4.53161227, 0.87160703),
        (20, 13.90643799, 14.27891823, 8.17942975, 0.52044620),
        (40, 80.44247567, 80.91395554, 16.36111565, 0.12193368),
    ],
)
def test_the_known_values_of_suar_shares(people, from_start, from_settled, users, by_10):
    ending = pf.extinction("suar-shares", "exact", population=people, end=10)
    settled = pf.quasi_stationary("suar-shares", population=people)
    found = [
        ending["mean_time"],
        settled["mean_time"],
        settled["probability"] @ settled["users"],
        ending["extinct"][-1],
    ]
    assert found == pytest.approx([from_start, from_settled, users, by_10], abs=1e-8)
    assert settled["mean"].sel(compartment=["U", "A"]).sum() == pytest.approx(users)


@pytest.mark.parametrize(
    ("people", "users", "known"),
    [
        (10, 1, 6.60714266),
        (50, 25, 12221.523488),
        (200, 100, 2.16445301e16),
        (500, 250, 1.97519034e41),
        (3000, 1, None),
    ],
)
def test_mean_times_keep_their_digits(people, users, known):
    mean = pf.extinction(half_use(), "exact", population=people, initial={"U": users}, end=0.1)["mean_time"]
    assert mean == pytest.approx(float(sis_mean_time(people, users)), rel=1e-10)
    assert known is None or mean == pytest.approx(known, rel=1e-8)


def test_the_known_quasi_stationary_values_of_sis():
    result = pf.quasi_stationary(half_use(), population=10, initial={"U": 1})
    assert [result["mean_time"], result["users_mean"]] == pytest.approx([11.83378, 4.46496], abs=5e-6)


def test_digits_are_kept_in_three_dimensions():
    # Two labels on each side change nothing about the number of users.
    transitions = [f"{s} -> {u}: 10 * {s} * contacts(U + V)" for s, u in ("SU", "TV")] + [
        "U -> T: U",
        "V -> S: V",
        "U -> V: 3 * U",
        "T -> S: T",
    ]
    model = model_of({"S": 0.5, "T": 0, "U": 0.5, "V": 0}, *transitions, using=["U", "V"])
    mean = pf.extinction(model, "exact", population=36, end=0.01)["mean_time"]
    assert mean > 1e20
    assert mean == pytest.approx(float(sis_mean_time(36, 18, beta=10)), rel=1e-10)


def test_a_rare_extinction_is_exponential_at_any_time():
    mean = float(sis_mean_time(200, 100))
    result = pf.extinction(half_use(), "exact", population=200, times=[1e9, mean, 5 * mean])
    assert result["extinct"].values == pytest.approx(-np.expm1(-result["time"].values / mean), rel=1e-7, abs=0)
    assert result["median_time"] == pytest.approx(mean * math.log(2))


def test_a_time_beyond_floating_point_is_not_printed():
    for result in (
        pf.extinction(half_use(), "exact", population=4000, end=0.01),
        pf.quasi_stationary(half_use(), population=4000),
    ):
        assert result["mean_time"].isnull()
        assert "so it is left out" in result.notes
    assert result["users_mean"] == pytest.approx(1999, abs=0.01)


def test_groups_pairs_and_a_tally_against_a_dense_solution():
    model = model_of(
        {"S": [3, 2], "U": [1, 2], "Count": 0},
        "S -> U + Count: 0.3 * S * contacts(U)",
        "U -> S: k * U",
        "2 U -> 2 S: 0.1 * U * (U - 1)",
        parameters={"k": [1, 0.4]},
        groups={"names": ["a", "b"], "influence": [[1, 2], [0.5, 1]]},
        using=["U"],
    )

    def moves(a, b):
        yield from [((a + 1, b), 0.3 * (4 - a) * (a + 2 * b)), ((a, b + 1), 0.3 * (4 - b) * (0.5 * a + b))]
        yield from [
            ((a - 1, b), a),
            ((a, b - 1), 0.4 * b),
            ((a - 2, b), 0.1 * a * (a - 1)),
            ((a, b - 2), 0.1 * b * (b - 1)),
        ]

    dense = Dense((1, 2), moves, lambda a, b: a + b)
    ending = pf.extinction(model, "exact", times=[0, 0.5, 20, 900])
    settled = pf.quasi_stationary(model)
    assert ending["mean_time"] == pytest.approx(dense.mean_time())
    assert ending["extinct"].values == pytest.approx([dense.extinct(time) for time in ending["time"].values], abs=1e-9)
    assert dense.extinct(ending["median_time"].item()) == pytest.approx(0.5)
    assert settled["mean"].sel(compartment="U").values == pytest.approx(dense.quasi_stationary()[0])
    assert settled["decay_rate"] == pytest.approx(dense.quasi_stationary()[1])
    assert settled["mean"].sel(compartment="Count").isnull().all()


@pytest.mark.parametrize(
    ("transitions", "mean"),
    [
        (["S -> U: 0.03 * S * U", "U -> R: U"], [0, 1, 99]),  # The rates of the last states are nearly equal.
        (["U -> S: U", "S -> R: 0 * S"], [99, 1, 0]),
    ],
)
def test_where_nobody_returns_the_last_user_is_the_limit(transitions, mean):
    result = pf.quasi_stationary(model_of({"S": 95, "U": 5, "R": 0}, *transitions, using=["U"]))
    assert result["mean"].values == pytest.approx(mean, abs=1e-6)
    assert result["decay_rate"] == pytest.approx(1)


def test_stages_of_equal_length_end_in_the_last():
    model = model_of({"U": 2, "V": 0, "W": 0}, "U -> V: U", "V -> W: V", "W -> : W", using=["U", "V", "W"])
    assert pf.quasi_stationary(model)["mean"].values == pytest.approx([0, 0, 1], abs=1e-6)
    result = pf.extinction(model, "exact", times=[1, 3, 5000])
    assert result["extinct"].values == pytest.approx(stats.gamma.cdf(result["time"], 3) ** 2)


def test_use_that_can_last_for_ever():
    model = model_of({"U": 3, "A": 0}, "U -> : 3 * U", "U -> A: U", using=["U", "A"])
    result = pf.extinction(model, "exact", times=[0.5, 1e9])
    assert result["mean_time"] == math.inf
    assert result["extinct"].values == pytest.approx((0.75 * -np.expm1(-4 * result["time"].values)) ** 3)
    assert "0.421875" in result.notes
    with pytest.raises(pf.ModelError, match="can last for ever"):
        pf.quasi_stationary(model)


def branching(birth):
    return model_of({"U": 1}, "U -> 2 U: b * U", "U -> : U", parameters={"b": birth}, using=["U"])


def test_an_open_population_is_cut_off_where_nothing_is_lost():
    result = pf.extinction(branching(0.8), "exact", end=5)
    settled = pf.quasi_stationary(branching(0.8))
    assert result["mean_time"] == pytest.approx(-math.log(0.2) / 0.8, rel=1e-7)
    assert result["extinct"][-1] == pytest.approx((1 - math.exp(-1)) / (1 - 0.8 * math.exp(-1)))
    assert 0 < result["lost"][-1] < result["ever_lost"] < 1e-9
    assert [settled["users_mean"], settled["decay_rate"]] == pytest.approx([5, 0.2], rel=1e-6)  # Yaglom's law.


def test_what_a_cut_loses_is_reported_and_no_mean_is_given():
    result = pf.extinction(branching(0.8), "exact", most_people=9)
    assert result["ever_lost"] == pytest.approx(0.25 / (1.25**10 - 1))  # The gambler's ruin.
    assert result["mean_time"].isnull()
    growing = pf.extinction(branching(2), "exact", end=2)
    assert growing["ever_lost"] == pytest.approx(0.5)
    assert growing["mean_time"].isnull()
    with pytest.raises(pf.ModelError, match="Raise most_people"):
        pf.quasi_stationary(branching(2), most_people=30)


def test_a_drug_free_state_that_is_not_final():
    model, dense = with_imports()
    result = pf.extinction(model, "exact", population=10, end=30)
    assert 'not final: "t0"' in result.notes
    assert result["mean_time"] == pytest.approx(dense.mean_time())
    assert result["drug_free_share"] == pytest.approx(dense.drug_free_share(30))
    assert result["long_run_drug_free_share"] == pytest.approx(dense.drug_free_share(1e8))
    assert "drug_free_share" not in pf.extinction(model, "exact", population=10, parameters={"a": 0})


def test_imported_users_from_a_drug_free_start():
    model = model_of({"U": 0}, "-> U: 2", "U -> : U", using=["U"])
    result = pf.extinction(model, "exact", end=1e6)
    assert result["mean_time"] == 0
    assert result["long_run_drug_free_share"] == pytest.approx(math.exp(-2))
    assert result["drug_free_share"] == pytest.approx(math.exp(-2), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("people", "states"), [(140, "477,191"), (10**6, r"1\.7e\+17")])
def test_too_many_states_are_refused(people, states):
    with pytest.raises(pf.ModelError, match=rf'up to {states} states.*"splitting"'):
        pf.extinction("suar-shares", "exact", population=people)


def test_a_bad_rate_names_its_state():
    with pytest.raises(pf.ModelError, match=r"negative.*can be reached, with U = 4"):
        pf.extinction(model_of({"U": 2}, "U -> 2 U: 3.5 - U", "U -> : U", using=["U"]), "exact")


def test_a_chain_of_one_state():
    result = pf.extinction(model_of({"U": 1}, "U -> : 4 * U", "U -> 2 U: 0 * U", using=["U"]), "exact")
    assert result["mean_time"] == pytest.approx(1 / 4)

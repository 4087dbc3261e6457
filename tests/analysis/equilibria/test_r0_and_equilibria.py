import itertools
import math

import numpy as np
import pytest

import peerflow as pf
from peerflow.model.setup import set_up
from peerflow.ode.vector_field import VectorField
from tests.analysis.oracles import half_use, suar_levels
from tests.support import model_of, slow

PIS = [f"pi{number}" for number in range(1, 6)]


def value_of(formula, model, **more):
    """Evaluate a formula as one of a model's own definitions."""
    return pf.simulate(pf.Model(extends=model, definitions={"R0": formula}, **more), times=[0])["R0"].item()


def test_slopes_match_differences():
    rates = ["x * y / (1 + x)", "x^y + 2^x - y^3", "sqrt(x) * exp(-y) * log(x + y)", "abs(sin(x) - cos(y))"]
    rates += [
        "min(x, y) + max(x, 2 * y) + where(x > y, x, floor(y))",
        "total(x) * y[b] + x[next] * contacts(x + 2 * y)",
    ]
    groups = {"names": ["a", "b"], "contact_matrix": [[1, 2], [3, 4]]}
    field = VectorField(set_up(model_of({"x": 1, "y": 1}, *(f"-> x: {each}" for each in rates), groups=groups)))
    points = np.random.default_rng(1).uniform(0.2, 3, (20, 1, 4))
    differences = (field.flows(points + 1e-6 * np.eye(4)) - field.flows(points - 1e-6 * np.eye(4))) / 2e-6
    assert np.allclose(field.linearise(points[:, 0])[1], differences.swapaxes(1, 2), atol=1e-6)


def test_r0_of_suar_shares_and_its_formula():
    formula = pf.next_generation("suar-shares").formula
    for pis in [(3, 1, 0.5, 1, 1), (4, 8, 8, 2, 8), (0.7, 0.2, 5, 0.3, 2)]:
        pi1, pi2, pi3, pi4, _ = pis
        parameters = dict(zip(PIS, pis, strict=True))
        exact = pi1 * (1 + pi3 / (1 + pi4)) / (1 + pi2 + pi3)
        assert pf.r0("suar-shares", parameters=parameters) == pytest.approx(exact, rel=1e-12)
        assert value_of(formula, "suar-shares", parameters=parameters) == pytest.approx(exact)


def test_r0_of_an_open_population_with_a_latent_stage_and_relapse_from_treatment():
    model = model_of(
        {"S": 10, "E": 30, "U": 0, "T": 1},
        *["-> S: b", "S -> E: beta * S * U", "E -> U: e * E", "U -> T: g * U", "T -> U: r * T"],
        *(f"{name} -> : mu * {name}" for name in "SEUT"),
        parameters={"b": 5, "beta": 0.01, "e": 2, "g": 0.5, "r": 0.3, "mu": 0.1},
        using=["U"],
    )
    exact = 0.01 * 50 * 2 / 2.1 / (0.6 - 0.5 * 0.3 / 0.4)
    result = pf.next_generation(model)
    assert [result["r0"], value_of(result.formula, model)] == pytest.approx([exact, exact], rel=1e-9)
    assert result["drug_free"].values == pytest.approx([50, 0, 0, 0])


def test_r0_of_two_drugs_is_the_larger():
    model = model_of(
        {"S": 0.8, "U": 0.1, "V": 0.1},
        *["S -> U: a * S * U", "S -> V: b * S * V", "U -> V: 9 * U * V", "U -> S: U", "V -> S: 2 * V"],
        parameters={"a": 2, "b": 5},
        using=["U", "V"],
    )
    result = pf.next_generation(model)
    assert [result["r0"], value_of(result.formula, model, parameters={"b": 1})] == pytest.approx([2.5, 2])


def test_r0_with_groups_is_the_spectral_radius():
    groups = {"names": ["a", "b"], "influence": [[2, 0.5], [1, 3]]}
    model = model_of(
        {"S": [0.2, 0.7], "U": [0.1, 0]},
        "S -> U: S * contacts(U)",
        "U -> S: k * U",
        parameters={"k": [1, 2]},
        groups=groups,
        using=["U"],
    )
    assert pf.r0(model) == pytest.approx(max(np.linalg.eigvals([[0.6, 0.075], [0.7, 1.05]])))


def test_r0_is_for_people_who_never_used_unless_initial_says_otherwise():
    with pytest.warns(UserWarning, match=r"not unique.*S = 100; at another it is 1.425.*initial"):
        assert pf.r0("sir-relapse") == pytest.approx(0.001 * 100 / 0.5)
    assert pf.r0("sir-relapse", initial={"S": 90, "I": 0}) == pytest.approx((0.001 * 90 + 0.05 * 10) / 0.5)


@pytest.mark.parametrize(
    ("start", "stop", "exact"),
    [
        ("2 * S * U", "where(U > 0, U, 0)", 2),
        ("9 * S * U^2", "U", 0),
        ("S * U", "0 * U", math.inf),
        ("2 * S * (1 - S)", "U", 2),
    ],
)
def test_r0_at_the_edges(start, stop, exact):
    model = model_of({"S": 0.9, "U": 0.1}, f"S -> U: {start}", f"U -> S: {stop}", using=["U"])
    assert pf.r0(model) == exact


@pytest.mark.parametrize(
    ("transitions", "message"),
    [
        (["S -> U: 0.1 * S", "U -> S: U"], 'no drug-free state.*"t0"'),
        (["S -> U: 0.1 * S", "U -> P: U", "P -> U: P"], 'no drug-free state, and so no R0: "t0" can'),
        (["-> U: 0.1", "U -> S: U"], 'no drug-free state.*"t0"'),
        (["S -> P: S", "P -> S: P", "P -> U: 0.1 * P", "U -> S: U"], 'no drug-free state.*"t2"'),
        (["-> S: S", "S -> U: S * U", "U -> : U"], "grows without bound"),
        (["S -> : S", "S -> U: S * U", "U -> : U"], "dies out"),
        (["S -> U: S * sqrt(U)", "U -> S: U"], "no finite derivative"),
    ],
)
def test_no_drug_free_state_is_a_message(transitions, message):
    with pytest.raises(pf.ModelError, match=message):
        pf.r0(model_of({"S": 0.9, "P": 0, "U": 0.1}, *transitions, using=["U"]))


def test_the_equilibria_of_suar_shares():
    result = pf.equilibria("suar-shares", population=66)
    assert result[list("SUAR")].to_dataframe().values == pytest.approx(np.array([[66, 0, 0, 0], [33, 22, 8, 3]]))
    assert result["stable"].values.tolist() == [False, True]
    assert result["growth_rate"][0] == pytest.approx(1)  # The larger eigenvalue of [[0.5, 3], [0.5, -2]].


def test_the_bistable_case():
    result = pf.equilibria("suar-shares", parameters=dict(zip(PIS, (4, 8, 8, 2, 8), strict=True)))
    assert result["stable"].values.tolist() == [True, False, True]
    assert (result["U"] + result["A"])[-1] == pytest.approx(0.47107, abs=5e-6)


@pytest.mark.parametrize("count", [8, slow(60)])
def test_every_root_of_the_quadratic_is_found(count):
    model = pf.load("suar-shares")
    chance = np.random.default_rng(1)
    on_the_threshold = [(2, 1, 0.5, 1, 1), (2, 1, 2, 1, 8), (4, 4, 1, 1, 8)]
    for pis in [*on_the_threshold, *2.0 ** chance.integers([1, -3, -3, -3, -3], 4, (count, 5))]:
        result = pf.equilibria(model, parameters=dict(zip(PIS, pis, strict=True)))
        assert (result["U"] + result["A"]).values == pytest.approx([0, *suar_levels(*pis)], abs=1e-6), pis
        assert not result["continuum"].any()


def test_the_continuum_of_sir_relapse():
    result = pf.equilibria("sir-relapse")
    line = result.isel(equilibrium=result["continuum"].values)
    apart = result.isel(equilibrium=~result["continuum"].values)
    assert "continuum" in result.notes
    assert (line["I"] == 0).all()
    assert [line["R"].min(), line["R"].max()] == pytest.approx([0, 100])
    assert line["stability"].values[[0, -1]].tolist() == ["neutral", "unstable"]
    assert [apart[name].item() for name in ("S", "I", "R", "stable")] == pytest.approx([0, 90, 10, True])


def test_a_double_root_is_no_continuum():
    result = pf.equilibria(half_use(), parameters={"beta": 1})
    assert (result["U"].item(), result["continuum"].item(), result["stability"].item()) == (0, False, "neutral")


def test_separate_groups_have_every_combination():
    groups = {"names": list("abcd"), "influence": np.eye(4)}
    result = pf.equilibria(pf.Model(extends=half_use(), groups=groups))
    assert len({tuple(each) for each in result["U"].values.round(9)}) == result.sizes["equilibrium"] == 16
    assert result["U"][result["stable"]].values == pytest.approx(np.full((1, 4), 0.5))


def test_a_total_that_births_happen_to_keep_is_held_and_a_tally_is_left_out():
    lives = ["-> S: 0.1 * (S + U)", "S -> Dead: 0.1 * S", "U -> Dead: 0.1 * U"]
    model = model_of(
        {"S": 70, "U": 10, "Dead": 0},
        "S -> U: S * U / (S + U)",
        "U -> S: 0.4 * U",
        *lives,
        using=["U"],
        removed=["Dead"],
    )
    result = pf.equilibria(model)
    assert result[["S", "U"]].to_dataframe().values == pytest.approx(np.array([[80, 0], [40, 40]]))
    assert result["Dead"].isnull().all()


@pytest.mark.parametrize(
    ("transitions", "roots"),
    [
        (["-> X: X * X / 50", "X -> : X + X^3 / 1e6"], [0, 1e4 - math.sqrt(99e6), 1e4 + math.sqrt(99e6)]),
        (["-> X: X", "X -> : X * X / 1e6"], [0, 1e6]),
        (["-> X: 2 + sin(X)", "X -> : 2 * min(X, 1) + max(X - 13, 0)^2 * 100"], None),
        (["-> X: 1"], []),
    ],
)
def test_open_populations_far_from_their_start(transitions, roots):
    found = pf.equilibria(model_of({"X": 1}, *transitions))["X"].values
    assert np.sort(found)[:4] == pytest.approx(math.pi * np.arange(1, 5) if roots is None else roots)


def test_a_stiff_model():
    model = model_of(
        {"S": 0.5, "P": 0.4, "U": 0.1},
        "S -> P: 1e6 * S",
        "P -> S: 1e6 * P",
        "P -> U: 4 * P * U",
        "U -> P: U",
        using=["U"],
    )
    result = pf.equilibria(model)
    assert result["U"].values == pytest.approx([0, 0.5])
    assert result["stability"].values.tolist() == ["unstable", "stable"]
    assert pf.r0(model) == pytest.approx(2)


def test_competing_kinds_have_an_equilibrium_wherever_a_linear_solve_is_positive():
    names = list("WXYZ")
    chance = np.random.default_rng(1)
    losses = [f"{a} -> : {a} * ({' + '.join(f'{a}{b} * {b}' for b in names)})" for a in names]
    pairs = [a + b for a in names for b in names]
    model = model_of(
        dict.fromkeys(names, 1), *(f"-> {a}: {a}" for a in names), *losses, parameters=dict.fromkeys(pairs, 1)
    )
    for matrix in chance.lognormal(size=(10, 4, 4)):
        exact = [np.zeros(4)]
        for present in map(np.array, list(itertools.product([False, True], repeat=4))[1:]):
            exact.append(np.zeros(4))
            exact[-1][present] = np.linalg.solve(matrix[np.ix_(present, present)], np.ones(present.sum()))
        found = pf.equilibria(model, parameters=dict(zip(pairs, matrix.flat, strict=True)))[names].to_dataframe().values
        assert sorted(found.round(7).tolist()) == sorted(each.round(7).tolist() for each in exact if each.min() >= 0)

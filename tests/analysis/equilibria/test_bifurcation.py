"""Branches and their critical points, against closed forms."""

import networkx as nx
import numpy as np
import pytest

import peerflow as pf
from tests.support import model_of, sis, slow

TWO_FATES = {"pi2": 8, "pi3": 8, "pi4": 2, "pi5": 8}


def criticals(result):
    return list(zip(result["kind"].values.tolist(), result["critical_value"].values.tolist(), strict=True))


def test_the_two_fates_of_suar(tmp_path):
    found = pf.bifurcation("suar-shares", "pi1", (0, 8), parameters=TWO_FATES)
    assert criticals(found) == [
        ("fold", pytest.approx(3.6714324934, abs=1e-9)),
        ("transcritical", pytest.approx(51 / 11)),
    ]
    np.testing.assert_allclose(found["critical_users"], [0.26578265, 0], atol=1e-8)
    np.testing.assert_allclose(found["critical_r0"], found["critical_value"] * 11 / 51)
    assert [found["two_fates_from"].item(), found["two_fates_to"].item()] == pytest.approx(
        found["critical_value"].values
    )
    assert len(np.unique(found["branch"])) == 2
    np.testing.assert_array_equal(
        found["stable"], (found["users"] > 0.2657827) | ((found["users"] == 0) & (found["value"] < 4.636363))
    )
    for name in ("a.html", "a.csv", "a.nc"):
        pf.save(found, tmp_path / name)
    assert pf.rerun(tmp_path / "a.nc").equals(found)


@pytest.mark.parametrize("stages", [{}, {"U": 3}])
def test_every_point_is_an_equilibrium_in_people(stages):
    found = pf.bifurcation(pf.Model(extends=sis(), stages=stages), "beta", (0.2, 4), population=50)
    lasting = found.isel(point=found["branch"].values == 1)
    np.testing.assert_allclose(lasting["U"], 50 * (1 - 1 / lasting["value"]), atol=1e-7)
    np.testing.assert_allclose(found["S"] + found["U"], 50)
    assert [lasting["value"].min(), lasting["value"].max()] == pytest.approx([1, 4])
    assert criticals(found) == [("transcritical", pytest.approx(1))]
    assert found.sizes["span"] == 0


def test_a_branch_too_short_for_the_search_is_found_from_its_crossing():
    assert len(np.unique(pf.bifurcation(sis(), "beta", (0, 1.008))["branch"])) == 2


def test_one_groups_rate_with_births_and_a_tally():
    model = model_of(
        {"S": [0.7, 0.1], "U": 0.1, "D": 0},
        "S -> U: beta * S * total(U)",
        "U -> D: U",
        "-> S: born",
        "S ->: S",
        groups={"names": ["a", "b"]},
        parameters={"beta": 0.5, "born": [0.8, 0.2]},
        using=["U"],
        removed=["D"],
    )
    found = pf.bifurcation(model, "beta[b]", (1, 6))
    assert criticals(found) == [("transcritical", pytest.approx(3))]
    assert found["D"].isnull().all()
    with pytest.raises(pf.ModelError, match=r'differs between the groups. Name one, as in "born\[a\]"'):
        pf.bifurcation(model, "born", (0.1, 1))


PROTECTED = model_of(
    {"S": 0.9, "U": 0.1, "V": 0},
    "S -> U: beta * S * contacts(U)",
    "U -> S: U",
    parameters={"beta": 4, "cover": 0.2},
    initial_assignments={"V": "0.9 * cover", "S": "0.9 * (1 - cover)"},
    using=["U"],
)


@pytest.mark.parametrize(
    ("keys", "options"),
    [
        ({}, {}),
        slow({"stages": {"U": 2}}, {"population": 50}),
        slow({"events": {"e": {"at": 1, "set": {"beta": 4}}}}, {"at": 2}),
    ],
)
def test_a_parameter_that_assigns_the_start_moves_the_conserved_totals(keys, options):
    """The 1 - 0.9 * cover who are not protected follow SIS, which leaves 1 / beta of all as S."""
    found = pf.bifurcation(pf.Model(extends=PROTECTED, **keys), "cover", (0, 1), **options)
    people = options.get("population", 1)
    assert criticals(found) == [("transcritical", pytest.approx(0.75 / 0.9))]
    assert found["critical_r0"].item() == pytest.approx(1)
    np.testing.assert_allclose(found["V"], people * 0.9 * found["value"], atol=1e-8)
    stable = found.isel(point=found["stable"].values)
    np.testing.assert_allclose(stable["U"], people * np.maximum(0.75 - 0.9 * stable["value"], 0), atol=1e-8)
    assert [stable["value"].min(), stable["value"].max()] == pytest.approx([0, 1], abs=1e-6)
    with pytest.raises(pf.ModelError, match=r"where cover = .*starting value that is negative"):
        pf.bifurcation(PROTECTED, "cover", (0, 2))


@pytest.mark.slow
def test_the_size_of_a_community_has_a_threshold_between_wide_limits():
    model = pf.Model(extends=sis(), parameters={"n": 1}, initial_assignments={"S": "0.9 * n", "U": "0.1 * n"})
    found = pf.bifurcation(model, "n", (0.01, 1e4))
    assert criticals(found) == [("transcritical", pytest.approx(0.5, rel=1e-6))]
    stable = found.isel(point=found["stable"].values)
    np.testing.assert_allclose(stable["U"], np.maximum(stable["value"] - 0.5, 0), atol=1e-6)
    assert not found.notes


@pytest.mark.slow
@pytest.mark.parametrize("lowest", [0, 1 / 3])
def test_a_parameter_that_assigns_the_start_on_a_network(lowest):
    """On a regular network, the threshold is where beta * (degree - 1) * (the share who are not protected) is 1."""
    options = {"network": nx.random_regular_graph(4, 20, seed=1), "exposure": "per-tie"}
    found = pf.bifurcation(PROTECTED, "cover", (lowest, 1), parameters={"beta": 1}, **options)
    assert criticals(found) == [("transcritical", pytest.approx(2 / 3 / 0.9))]
    np.testing.assert_allclose(found["V"], 18 * found["value"], atol=1e-7)
    lasting = found.isel(point=found["users"].values > 0)
    assert lasting["stable"].all()
    assert [lasting["value"].min(), lasting["value"].max()] == pytest.approx([lowest, 2 / 3 / 0.9], abs=0.01)
    late = pf.simulate(PROTECTED, "pair", parameters={"beta": 1, "cover": lowest}, times=[200], **options)
    assert lasting["users"].max() == pytest.approx(late["U"].item(), rel=1e-6)


@pytest.mark.slow
def test_a_total_that_changes_among_people_who_die_is_refused_on_a_network():
    model = pf.Model(extends=PROTECTED, transitions={"death": "U -> : U", "birth": "-> S: U"})
    with pytest.raises(pf.ModelError, match="changes a conserved total"):
        pf.bifurcation(model, "cover", (0, 1), network=nx.cycle_graph(20))


def test_the_brusselator_has_its_hopf_point():
    model = model_of({"X": 1, "Y": 1}, "-> X: 1.5", "X -> Y: b * X", "Y -> X: X^2 * Y", "X ->: X", parameters={"b": 1})
    found = pf.bifurcation(model, "b", (0.5, 5))
    assert criticals(found) == [("hopf", pytest.approx(1 + 1.5**2))]
    assert "Limit cycles begin" in found.attrs["notes"]


def test_a_closed_loop_has_two_folds():
    model = model_of({"X": 1}, "-> X: 1 + 4 * X", "X ->: X^2 + 4 + (p - 2)^2", parameters={"p": 2})
    found = pf.bifurcation(model, "p", (0, 4))
    assert criticals(found) == [("fold", pytest.approx(1)), ("fold", pytest.approx(3))]
    np.testing.assert_allclose((found["X"] - 2) ** 2 + (found["value"] - 2) ** 2, 1)
    assert not found["branch"].any()


def test_a_jump_is_told():
    model = model_of({"X": 1}, "-> X: p + (X > 1)", "X ->: X", parameters={"p": 1})
    assert "may have a jump or a corner" in pf.bifurcation(model, "p", (0.1, 2)).attrs["notes"]


@pytest.mark.slow
def test_the_command(command):
    assert (
        "bistable or multistable from pi1 = 3.671432 to 4.636364"
        in command("bifurcation suar-shares pi1 --limits 3,5 --set pi2=8 --set pi3=8 --set pi4=2 --set pi5=8").out
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("bta", (0, 1)), "Did you mean"),
        (("beta", (2, 1)), "must be below"),
        (("beta", (-1, 1)), "negative"),
        (("U", (0, 1)), "not a parameter"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(pf.ModelError, match=message):
        pf.bifurcation(sis(), *arguments)


@pytest.mark.parametrize("fast", [slow(1), slow(8_760), 1e7])
def test_a_hopf_point_beside_a_fast_compartment(fast):
    """The Brusselator with a = 1.3 has it at b = 1 + a^2."""
    slow = ["-> X: 0.065", "Y -> X: 0.05 * X^2 * Y", "X -> Y: 0.05 * b * X", "X -> : 0.05 * X"]
    model = model_of({"X": 1, "Y": 1, "F": 0}, *slow, "-> F: 0.1 * X", f"F -> : {fast} * F", parameters={"b": 1})
    assert criticals(pf.bifurcation(model, "b", (0.5, 5))) == [("hopf", pytest.approx(2.69, abs=1e-3))]


@pytest.mark.parametrize(
    ("own", "limits"), [slow(2, (0, 1e8)), (0, (0, 1e12)), slow(2, (1e-9, 1e4)), slow(5e8, (0, 1e9))]
)
def test_a_threshold_between_wide_limits(own, limits):
    found = pf.bifurcation(sis(), "beta", limits, parameters={"beta": own})
    assert criticals(found) == [("transcritical", pytest.approx(1, rel=1e-4))]
    assert (found["value"].min(), found["value"].max()) == limits


@pytest.mark.slow
def test_two_fates_between_wide_limits():
    found = pf.bifurcation("suar-shares", "pi1", (0, 1e6), parameters=TWO_FATES)
    assert criticals(found) == [("fold", pytest.approx(3.6714324934)), ("transcritical", pytest.approx(51 / 11))]


@pytest.mark.slow
def test_an_eigenvalue_that_is_lost_beside_a_far_larger_one_is_no_bifurcation():
    """The Brusselator's determinant is 1 and its trace B - 2."""
    moves = {"come": "-> U: 1", "pause": "U -> Y: B * U", "back": "Y -> U: U^2 * Y", "go": "U -> : U"}
    model = pf.Model(using=["U"], compartments={"U": 1.2, "Y": 1}, parameters={"B": 1}, transitions=moves)
    result = pf.bifurcation(model, "B", (0, 1e7))
    assert result["kind"].values.tolist() == ["hopf"]
    assert result["critical_value"].item() == pytest.approx(2)

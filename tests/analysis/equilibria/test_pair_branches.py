"""Bifurcation diagrams on a network."""

import networkx as nx
import numpy as np
import pytest
from scipy import optimize

import peerflow as pf
from tests.support import model_of, sis

PER_TIE = {"exposure": "per-tie"}
REGULAR = nx.random_regular_graph(4, 20, seed=1)
TWO_FATES = {"pi2": 8, "pi3": 8, "pi4": 2, "pi5": 8}


@pytest.mark.slow
def test_sis_on_a_regular_graph_against_its_closed_form(tmp_path):
    found = pf.bifurcation(sis(), "beta", (0.1, 1), network=REGULAR, **PER_TIE)
    assert found["kind"].values.tolist() == ["transcritical"]
    assert found["critical_value"].item() == pytest.approx(1 / 3, abs=1e-8)
    assert found["well_mixed_critical_value"].item() == pytest.approx(1 / 4, abs=1e-8)
    lasting = found.isel(point=found["users"] > 0)
    beta = lasting["value"]
    np.testing.assert_allclose(lasting["users"], 20 * 4 * (3 * beta - 1) / (12 * beta - 1), atol=1e-6)
    assert lasting["stable"].all()
    free = found.isel(point=found["users"] == 0)
    np.testing.assert_array_equal(free["stable"], free["value"] < 0.333)
    assert pf.rerun(found).equals(found)
    for ending in ("png", "csv"):
        pf.save(found, tmp_path / f"diagram.{ending}")


def test_sir_has_a_threshold_and_no_lasting_use():
    model = pf.Model(extends=sis(), compartments={"R": 0}, transitions={"t1": "U -> R: U"})
    found = pf.bifurcation(model, "beta", (0.1, 1), network=REGULAR, **PER_TIE)
    assert found["critical_value"].item() == pytest.approx(1 / 2, abs=1e-7)
    assert not found["users"].any()


def test_the_threshold_of_a_weighted_network_against_a_dense_eigenvalue():
    """Near the drug-free state, the unknowns are each person's chance of using, and each arc's of being from U to S."""
    club = nx.karate_club_graph()
    arcs = list(club.to_directed().edges(data="weight"))

    def growth(beta):
        matrix = -np.eye(34 + len(arcs))
        for number, (user, other, weight) in enumerate(arcs, 34):
            matrix[other, number] = beta * weight
            matrix[number, number] = -2 - beta * weight
            matrix[number, user] = 1
            for earlier, (third, middle, own) in enumerate(arcs, 34):
                matrix[number, earlier] += beta * own * (middle == user and third != other)
        return np.linalg.eigvals(matrix).real.max()

    found = pf.bifurcation(sis(), "beta", (0.02, 0.1), network=club, initial={"U": 3}, **PER_TIE)
    assert found["critical_value"].item() == pytest.approx(optimize.brentq(growth, 0.02, 0.1), rel=1e-7)
    assert len(found.notes.splitlines()) == 1


@pytest.mark.slow
def test_two_fates_on_a_network_are_where_its_equations_lead():
    options = {"network": nx.random_regular_graph(10, 20, seed=1)}
    found = pf.bifurcation("suar-shares", "pi1", (2, 8), parameters=TWO_FATES, **options)
    assert found["kind"].values.tolist() == ["fold", "transcritical"]
    fold, threshold = found["critical_value"].values
    assert found["two_fates_from"].item() == fold

    def users_left(pi1):
        start = {"S": 8, "U": 4, "A": 6, "R": 2}
        last = pf.simulate(
            "suar-shares", "pair", parameters=TWO_FATES | {"pi1": pi1}, initial=start, times=[400], **options
        )
        return (last["U"] + last["A"]).item()

    assert users_left(0.999 * fold) < 1e-6
    assert users_left(1.001 * fold) > found["critical_users"][0] > 1
    assert users_left(8) == pytest.approx(found["users"].max().item(), rel=1e-6)
    assert fold < threshold


@pytest.mark.slow
def test_groups_stages_births_and_people_who_differ():
    model = model_of(
        {"S": 0.45, "U": 0.05},
        "S -> U: beta * own * S * contacts(U)",
        "U -> S: U",
        "-> S: 0.07",
        "S -> : 0.2 * S",
        "U -> : 0.2 * U",
        parameters={"beta": 2, "own": 1},
        groups={"names": ["a", "b"], "influence": [[1, 0.5], [2, 1]]},
        stages={"U": 2},
        using=["U"],
    )
    graph = nx.barabasi_albert_graph(20, 2, seed=1)
    nx.set_node_attributes(graph, {node: 0.5 + node % 3 for node in graph}, "own")
    own = {"own": {"attribute": "own"}}
    found = pf.bifurcation(model, "beta", (0.3, 3), network=graph, parameters=own)
    threshold = found["critical_value"].item()

    def users(beta):
        found = pf.simulate(model, "pair", network=graph, parameters=own | {"beta": beta}, times=[900, 1_000])
        return found["U"].sum("group").values

    assert users(3)[-1] == pytest.approx(found["users"].max().item(), rel=1e-6)
    assert users(0.98 * threshold)[-1] < 1e-6 < 0.01 < users(1.02 * threshold)[-1]
    with pytest.raises(pf.ModelError, match="differs between people"):
        pf.bifurcation(model, "own", (0.3, 3), network=graph, parameters=own)


@pytest.mark.slow
def test_people_whom_an_attribute_protects_stay_protected():
    """The others form a regular network of degree 4, whose threshold is 1 / 3."""
    graph = nx.complete_graph(8)
    nx.set_node_attributes(graph, dict(enumerate("SSSSUVVV")), "state")
    found = pf.bifurcation(pf.Model(extends=sis(), compartments={"V": 0}), "beta", (0.1, 1), network=graph, **PER_TIE)
    assert found["critical_value"].values == pytest.approx([1 / 3])
    lasting = found.isel(point=found["users"] > 0)
    beta = lasting["value"]
    np.testing.assert_allclose(lasting["users"], 5 * 4 * (3 * beta - 1) / (12 * beta - 1), atol=1e-6)


@pytest.mark.slow
def test_each_part_of_a_network_has_its_own_threshold_and_there_is_one_fate():
    """On a regular part of degree k, it is 1 / (k - 1)."""
    graph = nx.disjoint_union(nx.complete_graph(10), nx.cycle_graph(10))
    found = pf.bifurcation(sis(), "beta", (0.02, 2), network=graph, **PER_TIE)
    np.testing.assert_allclose(found["critical_value"], [1 / 8, 1], rtol=1e-5)
    assert not found.sizes["span"]


@pytest.mark.slow
def test_cycles_begin_at_a_hopf_point_and_fast_growth_is_no_threshold():
    flows = "S -> U: beta * S * contacts(U) * (1 + 30 * U)", "U -> R: U", "R -> S: 0.05 * R"
    model = model_of({"S": 0.7, "U": 0.1, "R": 0.2}, *flows, parameters={"beta": 1}, using=["U"])
    graph = nx.random_regular_graph(10, 20, seed=1)
    found = pf.bifurcation(model, "beta", (6, 14), network=graph)
    assert found["kind"].values.tolist() == ["hopf"]
    for factor, cycles in ((0.95, True), (1.05, False)):
        beta = factor * found["critical_value"].item()
        late = pf.simulate(model, "pair", network=graph, parameters={"beta": beta}, times=np.arange(2_000, 2_100))["U"]
        assert (late.std() > 0.01 * late.mean()) == cycles


@pytest.mark.slow
def test_quickly_damped_turns_are_no_cycles():
    flows = "S -> U: beta * S * contacts(U)", "U -> R: U", "R -> S: 0.1 * R"
    model = model_of({"S": 0.7, "U": 0.1, "R": 0.2}, *flows, stages={"R": 4}, parameters={"beta": 1}, using=["U"])
    found = pf.bifurcation(model, "beta", (1, 12), network=nx.random_regular_graph(10, 20, seed=1))
    assert found["kind"].values.tolist() == ["transcritical"]


def test_people_placed_in_a_closed_class_are_refused_where_others_die():
    graph = nx.cycle_graph(12)
    nx.set_node_attributes(graph, dict(zip(graph, "USSP" * 3, strict=True)), "state")
    model = pf.Model(
        using=["U"],
        compartments={"S": 6, "U": 3, "P": 3},
        parameters={"beta": 1},
        transitions={"start": "S -> U: beta * S * contacts(U)", "die": "U -> : U", "birth": "-> S: 9 - S - U"},
    )
    with pytest.raises(pf.ModelError, match="nobody enters or leaves"):
        pf.bifurcation(model, "beta", (0.1, 3), network=graph)

"""Limits that tie models with axes to simpler ones. Each has a control, in which the same check must fail."""

import networkx as nx
import numpy as np
import pytest

import peerflow as pf
from tests.support import RANDOM, Z, are_alike, is_near, slow, slowed
from tests.towns import age_by_town, two_towns

MOVES = np.array([[0, 0.1], [0.2, 0]])
LOCAL_SIS = {"start": "S -> U: beta * S * U / max(S + U, 1)", "stop": "U -> S: U"}


def seeded(model):
    """Every group starts with users, so that none depends on the luck of a few."""
    return pf.Model(extends=model, compartments={"U": [[30, 10], [20, 20]]})


def tends_to_the_ode(model, method, people, runs):
    """The bias of the mean is of order one person, so it is far below the standard error here."""
    options = {"population": people, "times": [1, 3]}
    exact = pf.simulate(seeded(age_by_town(MOVES)), **options)["U"]
    users = pf.simulate(model, method, runs=runs, seed=1, **options)["U"]
    return bool((abs(users.mean("run") - exact) <= Z * users.std("run", ddof=1) / np.sqrt(runs)).all())


@pytest.mark.parametrize("method", [slow("ssa"), "tau", slow("abm")])
def test_a_large_population_with_two_axes_tends_to_the_ode(method):
    model = seeded(age_by_town(MOVES))
    assert tends_to_the_ode(model, method, 28_500, 40)
    assert not tends_to_the_ode(slowed(model), method, 28_500, 40)
    assert not tends_to_the_ode(seeded(age_by_town(MOVES.T)), method, 28_500, 40)


def test_fixed_steps_with_two_axes_tend_to_the_ode():
    model = age_by_town(MOVES)
    exact = pf.simulate(model, times=[5])["U"].values
    assert pf.simulate(model, "dp5", times=[5])["U"].values == pytest.approx(exact, rel=1e-7)
    assert pf.simulate(slowed(model), "dp5", times=[5])["U"].values != pytest.approx(exact, rel=1e-3)


@pytest.mark.slow
def test_pairs_with_two_axes_tend_to_the_ode_as_ties_grow_many():
    model = seeded(age_by_town(MOVES))
    exact = pf.simulate(model, times=[3])["U"].values
    dense, sparse = (
        pf.simulate(model, "pair", network=nx.random_regular_graph(degree, 570, seed=1), times=[3])["U"].values
        for degree in (300, 3)
    )
    assert dense == pytest.approx(exact, rel=5 / 300)
    assert sparse != pytest.approx(exact, rel=5 / 300)


def apart(rate):
    """Mass action in two towns. With fast movement, each holds half of the people, and recruits at twice the rate."""
    town = {"names": ["north", "south"], "movement": [[0, rate], [rate, 0]]}
    rates = {"start": "S -> U: 0.4 * S * U", "stop": "U -> S: U"}
    return two_towns(groups={"town": town}, transitions=rates, compartments={"S": [1, 7], "U": [2, 0]})


MIXED = pf.Model(
    using=["U"], compartments={"S": 8, "U": 2}, transitions={"start": "S -> U: 0.2 * S * U", "stop": "U -> S: U"}
)


@pytest.mark.parametrize("method", ["ode", slow("exact")])
def test_fast_movement_tends_to_one_mixed_community(method):
    """The gap falls as the inverse of the rate of movement."""

    def answer(model):
        if method == "exact":
            return pf.extinction(model, "exact", times=[2])["extinct"].item()
        return pf.simulate(model, times=[2])["U"].sum().item()

    slow_gap, gap, fast_gap = (abs(answer(apart(rate)) / answer(MIXED) - 1) for rate in (0.1, 30, 300))
    assert fast_gap == pytest.approx(gap / 10, rel=0.1)
    assert fast_gap < 0.002
    assert not slow_gap < 0.002


@pytest.mark.slow
@pytest.mark.parametrize("method", RANDOM)
def test_runs_with_fast_movement_are_those_of_one_mixed_community(method):
    exact = pf.extinction(MIXED, "exact", times=[2])["extinct"].item()
    assert is_near(pf.extinction(apart(300), method, times=[2], runs=3_000, seed=2), "extinct", exact)
    assert not is_near(pf.extinction(apart(0.1), method, times=[2], runs=3_000, seed=2), "extinct", exact)


def with_contacts(share):
    town = {"names": ["north", "south"], "contact_matrix": [[1 - share, share], [share, 1 - share]]}
    return two_towns(groups={"town": town})


def alone(susceptible, using):
    return pf.Model(
        using=["U"], compartments={"S": susceptible, "U": using}, parameters={"beta": 2}, transitions=LOCAL_SIS
    )


def test_towns_without_coupling_die_out_independently():
    own = [pf.extinction(alone(*start), "exact", times=[3])["extinct"].item() for start in ((4, 2), (2, 1))]
    for share, are_independent in ((0, True), (0.05, False)):
        found = pf.extinction(with_contacts(share), "exact", by="town", times=[3]).isel(time=0)
        assert (found["drug_free"].values == pytest.approx(own)) == are_independent
        assert (found["extinct"] == pytest.approx(np.prod(own))) == are_independent
        assert (found["reintroductions"] == 0).all() == are_independent


@pytest.mark.parametrize("method", ["ssa", "tau", slow("abm")])
def test_runs_without_coupling_are_those_of_separate_towns(method):
    """The pair of counts is coded as one number, so that its joint distribution is tested."""
    options = {"times": [2], "runs": 20_000}
    north, south = (
        pf.simulate(alone(*start), "ssa", seed=start[0], **options)["U"].values[:, 0] for start in ((4, 2), (2, 1))
    )
    for share, are_independent in ((0, True), (0.05, False)):
        users = pf.simulate(with_contacts(share), method, seed=3, **options)["U"].values[:, 0]
        assert are_alike(users @ [1, 7], north + 7 * south) == are_independent

"""R0 by sparse algebra, against the dense path and closed forms; and what the other analyses do with axes."""

import tracemalloc
import warnings

import numpy as np
import pytest
from scipy.linalg import expm, null_space

import peerflow as pf
from peerflow.model.setup import set_up
from peerflow.ode import sparse_jacobian
from peerflow.ode.vector_field import VectorField
from tests.support import is_near, model_of, slow
from tests.towns import SIS, age_by_town, coupled, links_of, ring, two_towns

SHAPES = ["ring", "star", "tree", "map", "random"]
MOVES = [[0, 0.1], [0.2, 0]]


def answer(model):
    try:
        with warnings.catch_warnings(record=True) as heard:
            warnings.simplefilter("always")
            return pf.r0(model), [str(own.message) for own in heard]
    except pf.ModelError as error:
        return -1, str(error)


def in_towns(*transitions, compartments=None, **keys):
    """Twelve towns in a ring, between which people move."""
    groups = {"town": {"names": list("abcdefghijkl"), "movement": 0.1 * links_of("ring", 12)}}
    start = {"S": np.arange(12) / 20 + 0.3, "U": 0.01} | (compartments or {})
    return model_of(start, *transitions, groups=groups, using=["U"], **keys)


def suar_age_in(towns, shape="ring", births="-> S[child]: 40"):
    """The catalog's own births make the population grow for ever."""
    base = pf.load("suar-age")
    links = links_of(shape, towns)
    shares = links / links.sum(axis=1)[:, None]
    town = {"names": [f"t{index}" for index in range(towns)], "influence": shares, "movement": 0.05 * shares}
    return pf.Model(
        using=base.using,
        groups={"age": {"names": list(base.groups), "influence": base.influence}, "town": town},
        compartments={name: by_age(base, value) for name, value in base.compartments.items()},
        parameters={name: by_age(base, value) for name, value in base.parameters.items()},
        definitions=dict(base.definitions),
        transitions={**base.transitions, "birth": births or base.transitions["birth"]},
    )


def by_age(base, value):
    return dict(zip(base.groups, value, strict=True)) if isinstance(value, tuple) else value


MODELS = {
    "age by town": lambda: age_by_town(MOVES),
    "stages": lambda: two_towns(stages={"U": 3}),
    "total": lambda: in_towns("S -> U: S * total(U) / total(S + U)", "U -> S: 0.3 * U"),
    "the rest": lambda: in_towns("S -> U: S * (total(S + U) - total(S))", "U -> S: U"),
    "latent": lambda: in_towns("S -> E: S * (U + U[a])", "E -> U: E", "E -> S: E", "U -> S: U", compartments={"E": 0}),
    "never stop": lambda: in_towns("S -> U: S * U"),
    "absorbed": lambda: in_towns("S -> U: S * U", "U -> R: U", compartments={"R": 0.2}),
    "no recruitment": lambda: in_towns("S -> U: S * U ^ 2", "U -> S: U"),
    "steep": lambda: in_towns("S -> U: S * sqrt(U)", "U -> S: U"),
    "alone": lambda: in_towns("S -> U: 0.1 * S", "U -> S: U"),
    "logistic": lambda: in_towns("S -> U: S * U", "U -> : U", "-> S: S", "S -> : S * S / 3"),
    "waning": lambda: in_towns("S -> U: S * U", "U -> R: U", "R -> S: 0.01 * R", compartments={"R": 0.5}),
    "grows": lambda: in_towns("S -> U: S * U", "U -> S: U", "-> S: 0.1 * S"),
    "dies": lambda: in_towns("S -> U: S * U", "U -> S: U", "S -> : 0.1 * S"),
    "suar-age": lambda: suar_age_in(4),
    "suar-age grows": lambda: suar_age_in(4, births=None),
    **{name: lambda name=name: pf.load(name) for name in ("suar", "heroin", "illicit-use", "relapse", "sir-relapse")},
}


@pytest.mark.parametrize("name", ["age by town", *map(slow, list(MODELS)[1:])])
def test_the_sparse_path_gives_what_the_dense_one_does(name, monkeypatch):
    model = MODELS[name]()
    dense, dense_words = answer(model)
    monkeypatch.setattr(sparse_jacobian, "_MOST_DENSE_SLOTS", 0)
    sparse, sparse_words = answer(model)
    assert sparse_words == dense_words
    assert sparse == pytest.approx(dense, rel=1e-8)


def test_the_sparse_jacobian_is_the_dense_one():
    rates = ["S * total(U) * exp(total(total(U) * S, age) / 9)", "contacts(U) * U[teen] ^ 2 + max(S[north], U[next])"]
    groups = {"age": {"names": ["teen", "adult"]}, "town": {"names": ["north", *"abcdefghijkl"]}}
    setup = set_up(model_of({"S": 1, "U": 1}, *(f"S -> U: {rate}" for rate in rates), groups=groups))
    state = np.random.default_rng(1).random(setup.table.slots)
    of_flows, of_sums = (own.toarray() for own in sparse_jacobian.sparse_jacobian(setup.table, state, setup.parameters))
    assert len(of_sums)
    sums = np.linalg.solve(np.eye(len(of_sums)) - of_sums[:, len(state) :], of_sums[:, : len(state)])
    assert of_flows @ np.vstack([np.eye(len(state)), sums]) == pytest.approx(VectorField(setup).linearise(state)[1])


def r0_of_sis(contacts, moves, beta):
    """F and V written out, at the sizes that movement settles to."""
    generator = moves.T - np.diag(moves.sum(axis=1))
    sizes = abs(null_space(generator)[:, 0])
    gains = (beta * sizes)[:, None] * contacts / sizes
    return abs(np.linalg.eigvals(gains @ np.linalg.inv(np.eye(len(beta)) - generator))).max()


@pytest.mark.parametrize(("shape", "towns"), [("star", 5), *(slow(shape, 600) for shape in SHAPES)])
def test_movement_is_a_transfer_and_settles_first(shape, towns):
    beta = np.random.default_rng(3).uniform(1, 2, towns)
    links = links_of(shape, towns).toarray()
    shares = links / links.sum(axis=1, keepdims=True)
    exact = r0_of_sis(0.9 * np.eye(towns) + 0.1 * shares, 0.3 * shares, beta)
    assert pf.r0(coupled(shape, towns, 0.3, parameters={"beta": beta})) == pytest.approx(exact, rel=1e-7)


@pytest.mark.slow
def test_a_long_ring_with_one_town_apart_in_linear_space():
    """On an endless ring, a town whose own rate is higher by d adds sqrt(d^2 + 4 c^2) - 2 c, for couplings c."""
    towns = 20_000
    transitions = SIS | {"start": "S -> U: S * (contacts(U) + extra * U) / 200"}
    model = ring(towns, transitions=transitions, parameters={"extra": np.eye(1, towns)[0] / 1000})
    tracemalloc.start()
    found = pf.r0(model)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found == pytest.approx(0.9 + np.hypot(0.001, 0.1), rel=1e-9)
    assert peak < 5_000 * towns


@pytest.mark.slow
def test_people_spread_evenly_round_a_long_ring():
    model = ring(30_000, 0.01, compartments={"S": np.linspace(100, 300, 30_000), "U": 0})
    assert pf.r0(model) == pytest.approx(1.5, rel=1e-8)


@pytest.mark.slow
def test_like_towns_have_the_r0_of_one():
    one = pf.Model(extends="suar-age", transitions={"birth": "-> S[child]: 40"})
    assert pf.r0(suar_age_in(2_000)) == pytest.approx(pf.r0(one), rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["star", "random"])
def test_stiff_movement_among_many_towns(shape):
    """Movement leaves the users' share alike everywhere, so that it follows the logistic curve of one town."""
    model = coupled(shape, 2_000, 1e6, compartments={"S": 90, "U": 10})
    result = pf.simulate(model, end=5, points=6)
    degrees = links_of(shape, 2_000).sum(axis=1)
    shares = 0.5 / (1 + 4 * np.exp(-result["time"].values[1:, None]))
    assert result["U"].values[1:] == pytest.approx(shares * 100 * degrees / degrees.mean(), rel=1e-7)


@pytest.mark.slow
def test_equilibria_and_the_threshold_with_movement():
    """Use is equally common in both towns, and movement leaves two thirds of the nine people in the first."""
    found = pf.equilibria(two_towns(compartments={"S": [1, 5], "U": [2, 1]}))
    assert found["U"].values == pytest.approx(np.array([[0, 0], [3, 1.5]]))
    assert found["stable"].values.tolist() == [False, True]
    assert pf.next_generation(two_towns())["drug_free"].sel(compartment="S").values == pytest.approx([6, 3])


@pytest.mark.slow
def test_the_bifurcation_with_movement():
    found = pf.bifurcation(two_towns(), "beta", (0.5, 2))
    assert found["critical_value"].values == pytest.approx([1])


@pytest.mark.slow
def test_the_linear_noise_of_movement_is_binomial():
    model = two_towns(compartments={"S": [100, 0], "U": 0})
    stays = expm(3 * np.array([[-0.1, 0.1], [0.2, -0.2]]))[0, 0]
    found = pf.linear_noise(model, times=[3]).sel(compartment="S")
    assert found["sd"].values[0] == pytest.approx([np.sqrt(100 * stays * (1 - stays))] * 2)


@pytest.mark.slow
def test_towns_that_mix_freely_have_the_extinction_of_one_community():
    """With no matrix, where people live has no bearing on use."""
    rates = {"start": "S -> U: 2 * S * total(U) / total(S + U)", "stop": "U -> S: U"}
    groups = {"town": {"names": ["north", "south"], "movement": MOVES}}
    towns = two_towns(groups=groups, transitions=rates, compartments={"S": [8, 4], "U": [2, 1]})
    one = pf.Model(using=["U"], compartments={"S": 12, "U": 3}, transitions=rates)
    exact = pf.extinction(one, "exact")["mean_time"].item()
    assert pf.extinction(towns, "exact")["mean_time"] == pytest.approx(exact)
    assert is_near(pf.extinction(towns, "splitting", end=5, particles=200, seed=1), "mean_time", exact)
    assert pf.extinction(towns, "wkb")["action"] == pytest.approx(np.log(2) - 0.5, rel=1e-3)
    settled = [pf.quasi_stationary(model, "exact")["mean_time"].item() for model in (towns, one)]
    assert settled[0] == pytest.approx(settled[1])
    sizes = [pf.persistence(model, [6, 15])["log10_mean_time"].values for model in (towns, one)]
    assert sizes[0] == pytest.approx(sizes[1])
    branching = pf.outbreak(towns, population=600, runs=10, seed=1)["branching"]
    assert branching.values == pytest.approx(0.5)


@pytest.mark.slow
@pytest.mark.parametrize("towns", [3_000, 10_000])
@pytest.mark.parametrize(
    "ask",
    [
        pf.next_generation,
        pf.equilibria,
        pf.linear_noise,
        pf.outbreak,
        pytest.param(lambda model: pf.bifurcation(model, "beta", (0.1, 1)), id="bifurcation"),
        pytest.param(lambda model: pf.quasi_stationary(model, "exact"), id="quasi_stationary"),
        pytest.param(lambda model: pf.persistence(model, [200 * len(model.groups)]), id="persistence"),
        *(
            pytest.param(lambda model, method=method: pf.extinction(model, method), id=method)
            for method in ("exact", "wkb")
        ),
    ],
)
def test_what_cannot_scale_is_refused_before_it_allocates(ask, towns):
    model = ring(towns, 0.01)
    tracemalloc.start()
    try:
        with pytest.raises(pf.ModelError, match=r"fewer|too many"):
            ask(model)
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


def test_a_town_that_drains_away_gets_a_warning():
    """The village keeps its prevalence as it dwindles, and so keeps use going in the city."""
    town = {"names": ["village", "city"], "contact_matrix": [[1, 0], [0.1, 0.9]], "movement": [[0, 0.01], [0, 0]]}
    model = two_towns(
        groups={"town": town}, compartments={"S": [90, 1000], "U": [10, 0]}, parameters={"beta": [3, 0.5]}
    )
    with pytest.warns(UserWarning, match='nobody is left in "village"'):
        assert pf.r0(model) == pytest.approx(0.45)
    assert "nobody is left" in pf.equilibria(model).attrs["notes"]
    assert "nobody is left" in pf.bifurcation(model, "beta[city]", (0.1, 2)).attrs["notes"]
    assert "nobody is left" not in pf.equilibria(two_towns()).attrs["notes"]


def test_so_does_movement_that_rounding_could_hide():
    model = two_towns(groups={"town": {"names": ["a", "b"], "movement": [[0, 1e-9], [1e-9, 0]]}})
    with pytest.warns(UserWarning, match="ten million times slower"):
        pf.r0(model)

import networkx as nx
import numpy as np
import pytest
import xarray
from PIL import Image

import peerflow as pf
from tests.support import is_near, model_of, sis

STAYING = {"parameters": {"beta": 1, "quit": 0}, "exposure": "per-tie", "seed": 1}


def placed(graph, states):
    nx.set_node_attributes(graph, dict(zip(graph, states, strict=True)), "state")
    return graph


def pairs_of(result):
    return dict(
        zip(
            zip(result["recruiter"].values, result["recruit"].values, strict=True),
            result["times_recruited"].values,
            strict=True,
        )
    )


def test_on_a_path_b_is_recruited_by_a_and_c_by_b():
    result = pf.histories(sis(), network=placed(nx.path_graph("abc"), "USS"), end=50, runs=50, **STAYING)
    assert pairs_of(result) == {("a", "b"): 1, ("b", "c"): 1}
    moves = [result[f"log_{name}"].values.tolist() for name in ("person", "by", "from", "to")]
    assert moves == [["b", "c"], ["a", "b"], ["S", "S"], ["U", "U"]]


def test_risk_and_time_using_on_a_path_have_their_closed_forms():
    result = pf.histories(sis(), network=placed(nx.path_graph("abc"), "USS"), end=1, runs=4_000, **STAYING)
    e = np.exp(-1)
    assert is_near(result, "risk", [0, 1 - e, 1 - 2 * e])
    assert is_near(result, "time_using", [1, e, 3 * e - 1])
    assert is_near(result, "recruits", [1 - e, 1 - 2 * e, 0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "shares"),
    [
        ("S * (contacts(U) + 2 * contacts(A) + 2)", [1 / 8, 3 / 8, 2 / 8]),
        ("S * (1 + t) * (contacts(U + 2 * A) + 2)", [1 / 8, 3 / 8, 2 / 8]),
        ("S * contacts(U + A)^2", [1 / 5, 3 / 5, 1 / 5]),
    ],
)
def test_each_influencer_is_blamed_in_proportion_to_their_part(rate, shares):
    graph = nx.DiGraph([(0, 3), (1, 3, {"weight": 3}), (2, 3)])
    nx.set_node_attributes(graph, dict(enumerate("UUAS")), "state")
    model = model_of({"S": 1, "U": 2, "A": 1}, f"S -> U: {rate}", using=["U", "A"])
    result = pf.histories(model, network=graph, exposure="per-tie", end=20, runs=2_000, seed=1)
    assert is_near(result.sel(person=[0, 1, 2]), "recruits", shares)
    assert is_near(result.squeeze("group"), "recruitment", [sum(shares), 1 - sum(shares)])


@pytest.mark.slow
@pytest.mark.parametrize("network", ["complete", nx.complete_graph(6)], ids=["complete", "graph"])
def test_recruitment_between_groups_follows_the_influence_matrix(network):
    groups = {"names": ["young", "old"], "influence": [[1, 2], [0, 0]]}
    model = model_of({"S": [1, 1], "U": [1, 3]}, "S -> U: S * contacts(U)", groups=groups, using=["U"])
    result = pf.histories(model, network=network, end=20, runs=2_000, seed=1)
    assert is_near(result, "recruitment", [[1 / 7, 6 / 7, 0], [0, 0, 0]])


def test_histories_add_up_to_the_runs_of_simulate_on_any_number_of_threads():
    pairing = {"pair_up": "S + R -> U + A: 0.01 * S * R", "leave": "A -> : 0.1 * A"}
    drive = {"drive": {"at": [0, 2], "move": {"from": "U", "to": "R", "share": 0.5}}}
    model = pf.Model(extends="suar-age", transitions=pairing, stages={"A": 2}, events=drive)
    options = {"network": "small-world", "population": 170, "end": 8, "points": 9, "runs": 12, "seed": 1}
    result = pf.histories(model, keep=3, **options)
    counts = pf.simulate(model, "abm", **options)
    for index, name in enumerate(model.compartments):
        assert ((result["state"] == index).sum("person") == counts[name].sum("group")[:3]).all()
    assert result.identical(pf.histories(model, keep=3, threads=1, **options))


def test_a_long_run_is_heard_whole():
    options = {"network": "karate", "parameters": {"beta": 6}, "end": 800, "runs": 1, "seed": 1}
    result = pf.histories(sis(), **options)
    flows = pf.simulate(sis(), "abm", flows=True, **options)["flow"][0, -1]
    assert result.sizes["entry"] == flows.sum() > 30_000
    assert result["recruits"].sum() == flows[0]


@pytest.mark.slow
def test_histories_are_drawn_animated_and_saved_with_their_labels(tmp_path):
    graph = placed(nx.path_graph([7, "=a", (1, 2)]), "USS")
    result = pf.histories(sis(), network=graph, end=9, points=7, runs=20, **STAYING)
    for extension in ("svg", "gif", "nc", "csv", "html"):
        pf.save(result, tmp_path / f"h.{extension}")
    assert all(f"<!-- {label} -->" in (tmp_path / "h.svg").read_text() for label in graph)
    assert Image.open(tmp_path / "h.gif").n_frames == 7
    assert xarray.load_dataset(tmp_path / "h.nc").equals(result)
    assert (tmp_path / "h.csv").read_text().splitlines()[2].startswith("'=a,1.0,")
    with pytest.raises(pf.ModelError, match="one network with ties"):
        pf.save(pf.histories(sis(), population=10, runs=2), tmp_path / "none.gif")


def through_stages(*transitions, states="SUU"):
    """The hub of a star can be drawn in by either of two friends."""
    model = model_of({"S": 1, "E": 0, "F": 0, "U": 2}, *transitions, using=["U"])
    network = placed(nx.star_graph(2), states)
    return pf.histories(model, network=network, exposure="per-tie", end=60, points=2, runs=300, seed=1)


def test_whoever_draws_somebody_into_a_latent_stage_is_their_recruiter():
    result = through_stages("S -> E: S * contacts(U)", "E -> F: E", "F -> U: F")
    assert is_near(result, "recruits", [0, 0.5, 0.5])
    assert result["recruitment"].values.tolist() == [[1, 0]]


def test_the_credit_lapses_for_somebody_who_turns_back():
    # From S, use comes by way of a friend at the rate 2 * 1/2, and unaided at the rate 1.
    result = through_stages("S -> E: S * contacts(U)", "E -> S: E", "E -> U: E", "S -> U: S")
    assert is_near(result, "recruitment", [[0.5, 0.5]])


def test_somebody_who_protects_a_friend_does_not_recruit_them():
    result = through_stages("S -> E: S * contacts(F)", "E -> U: E / 2", "S -> U: S", states="SFF")
    assert result["recruitment"].values.tolist() == [[0, 1]]

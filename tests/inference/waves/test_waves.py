"""Waves of a survey: the exact likelihood against the master equation, and drawn paths against the exact likelihood."""

from collections import Counter
from functools import partial
from itertools import pairwise, product

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import expm
from scipy.sparse import diags_array, dok_array
from scipy.sparse.linalg import expm_multiply

import peerflow as pf
from peerflow.inference.waves.wave_posterior import MetropolisWithinGibbs
from tests.abm.tie_oracle import TieOracle
from tests.inference.cases import TINY, with_caveats
from tests.support import Z, has_mean, model_of

PER_TIE = {"exposure": "per-tie"}
MODEL = model_of(
    {"S": 5, "U": 1}, "S -> U: S * (0.05 + b * contacts(U))", "U -> S: 0.4 * U", parameters={"b": 0.6}, using=["U"]
)
GRAPH = nx.Graph([*nx.path_graph(6).edges, (0, 2)])
WAVES = ["USSSSS", "UUUSSS", "SUUUSS", "SUUUUS", "SSUUUU"]
KNOWN = -12.11803943
FLAT = {"b": "uniform(0, 3)"}


def long_table(waves, times=None):
    rows = [
        (person, time, None if state == "?" else state)
        for time, wave in zip(times or range(len(waves)), waves, strict=True)
        for person, state in enumerate(wave)
    ]
    return pd.DataFrame(rows, columns=["person", "time", "state"])


def log_likelihood(data, model=MODEL, network=GRAPH, **options):
    return pf.likelihood(model, data, "exact", network=network, **PER_TIE | options)["log_likelihood"].item()


def test_the_known_likelihood_from_tables_of_every_shape(tmp_path):
    assert log_likelihood(long_table(WAVES).sample(frac=1, random_state=1)) == pytest.approx(KNOWN, abs=1e-8)
    coded = np.array([[1 + (state == "U") for state in wave] for wave in WAVES]).T
    codes = {1: "S", 2: "U", 9: None}
    np.savetxt(tmp_path / "bare.dat", coded, "%d")
    named = pd.DataFrame(coded, columns=[f"smoke{wave}" for wave in range(1, 6)]).assign(id=range(6))[::-1]
    named.to_csv(tmp_path / "named.csv", index=False)
    for data in (coded, tmp_path / "bare.dat", named, named.set_index("id"), tmp_path / "named.csv"):
        assert log_likelihood(data, codes=codes) == pytest.approx(KNOWN, abs=1e-8)
    slower = log_likelihood(coded, codes=codes, times=[0, 2, 4, 6, 8])
    assert slower == pytest.approx(log_likelihood(long_table(WAVES, [0, 2, 4, 6, 8])))
    assert slower != pytest.approx(KNOWN, abs=0.01)


def test_a_missing_answer_is_either():
    either = [np.exp(log_likelihood(long_table(["USSSSS", f"U{state}USSS", "SUUUSS"]))) for state in "SU"]
    assert np.exp(log_likelihood(long_table(["USSSSS", "U?USSS", "SUUUSS"]))) == pytest.approx(sum(either))


@pytest.mark.parametrize("exposure", ["share", "count", "per-tie"])
def test_layers_and_weights_against_the_master_equation(exposure):
    start = "S -> U: S * (0.1 + contacts(U, home) ^ 2 + b * contacts(U))"
    model = pf.Model(extends=MODEL, compartments={"S": 0.5, "U": 0.5}, layers=["home"], transitions={"t0": start})
    graph = nx.MultiDiGraph([(0, 1, {"layer": "home", "weight": 2}), (0, 1), (2, 1, {"layer": "home"}), (1, 2)])
    nx.set_node_attributes(graph, dict(enumerate("USS")), "state")
    oracle = TieOracle(model, graph, exposure)
    exact = expm(oracle.generator.toarray())[[people for people, _ in oracle.states].index(tuple("SUU")), 0]
    assert log_likelihood(long_table(["USS", "SUU"]), model, graph, exposure=exposure) == pytest.approx(np.log(exact))


def test_each_waves_friendships_hold_until_the_next():
    other = nx.cycle_graph(6)
    parts = log_likelihood(long_table(WAVES[:3])) + log_likelihood(long_table(WAVES[2:]), network=other)
    assert log_likelihood(long_table(WAVES), network=pf.network(waves={0: GRAPH, 2: other})) == pytest.approx(parts)


@pytest.mark.parametrize(
    ("keys", "times"),
    [([2018, 2020, 2022], [0, 2, 4]), (range(0, 6, 2), [0, 2, 4]), (["use_0", "use_2", "use_5"], [0, 2, 5])],
)
def test_headings_are_times(keys, times):
    wide = pd.DataFrame([[*wave.lower()] for wave in WAVES[:3]], keys).T
    assert log_likelihood(wide) == pytest.approx(log_likelihood(long_table(WAVES[:3], times)))


def test_row_numbers_are_peoples_labels():
    wide = pd.DataFrame([[*wave] for wave in WAVES]).T
    shuffled = nx.Graph(list(GRAPH.edges)[::-1])
    with pytest.warns(UserWarning, match="read as the people's labels"):
        assert log_likelihood(wide, network=shuffled) == pytest.approx(KNOWN)


def test_a_guess_about_columns_is_told():
    table = long_table(WAVES).rename(columns={"state": "smokes"}).assign(age=15)
    with pytest.warns(UserWarning, match='"smokes" as their answer. Not used: "age"'):
        assert log_likelihood(table) == pytest.approx(KNOWN)


def test_whoever_never_answers_starts_like_those_who_did():
    """A quarter of the others use. Person 0 starts at the rate b if the last one uses, and else never."""
    model = model_of({"S": 4, "U": 1}, "S -> U: S * b * contacts(U)", parameters={"b": 0.6})
    graph = nx.empty_graph(5, nx.DiGraph)
    graph.add_edge(4, 0)
    found = log_likelihood(long_table(["SSSU?", "USSU?"]), model, graph)
    assert found == pytest.approx(np.log((1 - np.exp(-0.6)) / 4))


def test_somebody_first_seen_late_enters_then():
    """Without ties, the others' answers and the late person's own later ones are independent."""
    alone = nx.empty_graph(2)
    first = log_likelihood(long_table(["S", "S", "U"]), network=nx.empty_graph(1))
    late = log_likelihood(long_table(["U", "S"]), network=nx.empty_graph(1))
    assert log_likelihood(long_table(["S?", "SU", "US"]), network=alone) == pytest.approx(first + late)


@pytest.mark.parametrize("total", ["S + U", "total(U) + total(S)"])
def test_a_rate_may_be_divided_by_a_constant_total(total):
    model = pf.Model(extends=MODEL, transitions={"t0": f"S -> U: S * (0.05 + 6 * b * contacts(U) / ({total}))"})
    assert log_likelihood(long_table(WAVES), model) == pytest.approx(KNOWN)


def agrees(found, name, mean, sd):
    error = 1 / np.sqrt(found["effective_size"].sel(name=name).item())
    return abs(found[name].mean() - mean) < Z * sd * error and abs(found[name].std() / sd - 1) < Z * error


@with_caveats
def test_the_known_posterior():
    found = pf.posterior(MODEL, long_table(WAVES), FLAT, network=GRAPH, seed=1, chains=2, samples=350, **PER_TIE)
    assert agrees(found, "b", 1.0587, 0.4795)
    assert "shared circumstances" in found.notes


@pytest.mark.slow
def test_longer_chains_tell_it_from_one_that_is_a_tenth_off():
    found = pf.posterior(MODEL, long_table(WAVES), FLAT, network=GRAPH, seed=1, samples=3_000, **PER_TIE)
    assert agrees(found, "b", 1.0587, 0.4795)
    assert not agrees(found, "b", 1.0587 * 1.1, 0.4795)


@with_caveats
@pytest.mark.parametrize("method", ["abm", "exact"])
def test_chains_go_on_from_a_checkpoint(method, tmp_path, monkeypatch):
    call = partial(
        pf.posterior, MODEL, long_table(["US?", "U?U"]), FLAT, method, network=nx.path_graph(3), **TINY | {"chains": 2}
    )
    whole = call(threads=2)
    step = MetropolisWithinGibbs.step

    def interrupted(kernel, state, *others):
        if not state["is_adapting"]:
            raise KeyboardInterrupt
        return step(kernel, state, *others)

    monkeypatch.setattr(MetropolisWithinGibbs, "step", interrupted)
    with pytest.raises(KeyboardInterrupt):
        call(checkpoint=tmp_path)
    monkeypatch.undo()
    monkeypatch.setattr(MetropolisWithinGibbs, "init", lambda *_: pytest.fail("The start was kept."))
    assert call(checkpoint=tmp_path, threads=1, seed=None).identical(whole)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_results_are_saved_and_made_again(tmp_path):
    options = {"network": pf.network(waves={0: GRAPH, 2: nx.cycle_graph(6)}), **PER_TIE}
    data = long_table(["US?SSS", *WAVES[1:-1], "SSUU?U"])
    drawn = pf.posterior(MODEL, data, {"b": "uniform(0, 3)"}, threads=2, **TINY, **options)
    for result in (drawn, pf.likelihood(MODEL, data, **options), pf.forecast(drawn, runs=10, points=3)):
        for ending in ("nc", "html", "csv"):
            pf.save(result, tmp_path / f"waves.{ending}")
        assert pf.rerun(tmp_path / "waves.nc", threads=1).equals(result)
    assert np.isin(pf.simulate(MODEL, draws=drawn, end=1, runs=3)["b"], drawn["b"]).all()
    assert np.isin(pf.forecast(drawn.sel(chain=0), runs=3)["b"], drawn["b"][0]).all()


@pytest.mark.slow
def test_paths_with_groups_stages_events_traits_and_gaps_agree_with_the_exact_likelihood():
    model = model_of(
        {"S": 1, "U": 0.5, "R": 0.5},
        "S -> U: b * own * S * contacts(U + 0.2 * R)",
        "U -> R: U",
        "R -> S: R * (0.3 + contacts(S) ^ 2)",
        parameters={"b": 1, "own": 1},
        groups={"names": ["a", "z"], "influence": [[1, 0.5], [2, 1]]},
        stages={"U": 2},
        events={"half": {"at": 1.5, "set": {"b": "b / 2"}}},
        using=["U"],
    )
    first = nx.DiGraph([(0, 1), (1, 2), (2, 3), (3, 1), (1, 0)])
    nx.set_node_attributes(first, dict(enumerate("azza")), "group")
    nx.set_node_attributes(first, dict(enumerate([1, 2, 0.5, 1])), "own")
    options = {"network": pf.network(waves={0: first, 1: nx.cycle_graph(4)})}
    data = long_table(["US?S", "R?US", "SURU", "UR?R"])
    own = {"own": {"attribute": "own"}}
    grid = np.linspace(0.05, 7.95, 80)
    weights = np.exp(
        [log_likelihood(data, model, exposure="share", parameters=own | {"b": b}, **options) for b in grid]
    )
    mean = np.average(grid, weights=weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    found = pf.posterior(model, data, {"b": "uniform(0, 8)"}, parameters=own, seed=1, samples=2_000, **options)
    assert agrees(found, "b", mean, sd)


@pytest.mark.slow
def test_paths_with_late_entries_agree_with_the_exact_likelihood():
    data = long_table(["U?S??S", "UUU?S?", "SUUSU?", "SUUUU?"])
    grid = np.linspace(0.025, 2.975, 60)
    weights = np.exp([log_likelihood(data, parameters={"b": b}) for b in grid])
    mean = np.average(grid, weights=weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    found = pf.posterior(MODEL, data, {"b": "uniform(0, 3)"}, network=GRAPH, seed=1, samples=4_000, **PER_TIE)
    assert agrees(found, "b", mean, sd)
    assert "enter then: 3" in found.notes


def star_log_likelihood(waves, start):
    """Leaves with the same answers are exchangeable, so the chain counts those of each kind who use.

    Only the hub, who comes first, is influenced. `start` gives its hazard for a number of leaves who use.
    """
    total = 0.0
    for before, after in pairwise(waves):
        kinds = Counter(zip(before[1:], after[1:], strict=True))
        states = list(product((0, 1), *(range(size + 1) for size in kinds.values())))
        places = {state: place for place, state in enumerate(states)}
        rates = dok_array((len(states), len(states)))
        for state in states:
            hub, *using = state
            rates[places[state], places[1 - hub, *using]] = 0.4 if hub else start(sum(using))
            for kind, size in enumerate(kinds.values()):
                for step, rate in ((1, start(0) * (size - using[kind])), (-1, 0.4 * using[kind])):
                    if rate:
                        moved = (hub, *using[:kind], using[kind] + step, *using[kind + 1 :])
                        rates[places[state], places[moved]] = rate
        first, last = (
            places[wave[0] == "U", *(size * (kind[end] == "U") for kind, size in kinds.items())]
            for end, wave in enumerate((before, after))
        )
        generator = rates.tocsr() - diags_array(rates.sum(axis=1))
        total += np.log(expm_multiply(generator, np.eye(1, len(states), last)[0])[first])
    return total


@pytest.mark.slow
@pytest.mark.parametrize(
    ("influence", "of_count"),
    [
        ("contacts(U)", lambda count: count / 10),
        ("contacts(U) ^ 3", lambda count: (count / 10) ** 3),
        ("(contacts(U) > 0.55)", lambda count: count > 5),
    ],
)
@pytest.mark.filterwarnings("ignore:The model does not fit")  # These waves are made up.
def test_a_hub_agrees_with_the_exact_likelihood(influence, of_count):
    model = pf.Model(
        extends=MODEL, compartments={"S": 0.5, "U": 0.5}, transitions={"t0": f"S -> U: S * (0.3 + b * {influence})"}
    )
    star = nx.DiGraph([(leaf, 0, {"weight": 0.1}) for leaf in range(1, 15)])
    waves = ["SUUUUUUUUUUUUSS", "SUUSSSSSSSSSSSS", "USSUUUUUUUUUUUS", "SUUUUUSSSSSSSSU", "SUUSSSUUUUUUUUS"]
    grid = np.linspace(0.1, 7.9, 40)
    weights = np.exp([star_log_likelihood(waves, lambda count, b=b: 0.3 + b * of_count(count)) for b in grid])
    mean = np.average(grid, weights=weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    found = pf.posterior(
        model, long_table(waves), {"b": "uniform(0, 8)"}, network=star, seed=1, samples=4_000, **PER_TIE
    )
    assert agrees(found, "b", mean, sd)
    assert not agrees(found, "b", 1.15 * mean, sd)


@with_caveats
def test_a_forecast_starts_from_the_last_answers_and_ties_with_what_events_have_set(tmp_path):
    """Only person 1 can start after time 2: through one tie from person 0, at the rate b / 2."""
    model = pf.Model(extends=SPREADING, transitions={"t1": False}, events={"e": {"at": 1, "set": {"b": "b / 2"}}})
    ties = {0: [(0, 2), (0, 3)], 1: [(0, 3)], 2: [(0, 1)]}
    graphs = {time: nx.compose(nx.empty_graph(4), nx.Graph(own)) for time, own in ties.items()}
    options = {"network": pf.network(waves=graphs), "origin": 2020, **PER_TIE, **TINY}
    post = pf.posterior(model, long_table(["USSS", "USUS"], [2020, 2022]), {"b": "uniform(0.9999, 1.0001)"}, **options)
    found = pf.forecast(post, variants={"more": {"parameters": {"b": 3}}}, times=[2022, 2023], runs=1_000, seed=1)
    assert (found["U"].sel(time=2022) == 2).all()
    for name, rate in (("baseline", 0.5), ("more", 3)):
        assert has_mean(found["U"].sel(scenario=name, time=2023), 3 - np.exp(-rate))
    pf.save(found, tmp_path / "forecast.csv")
    assert pf.rerun(found).equals(found)


@pytest.mark.slow
@with_caveats
@pytest.mark.parametrize("method", ["abm", pytest.param("exact", marks=pytest.mark.slow)])
def test_a_forecast_draws_stages_and_missing_answers_given_the_waves(method, tmp_path):
    """Stays have a gamma distribution. Person 0 has stayed until time 2, and person 1 is known to until time 1."""
    model = model_of({"U": 2, "R": 0}, "U -> R: b * U", parameters={"b": 0.5}, stages={"U": 3})
    options = {"network": nx.path_graph(2), "chains": 1, "samples": 150, "seed": 1}
    post = pf.posterior(model, long_table(["UU", "UU", "U?"]), {"b": "uniform(0.4999, 0.5001)"}, method, **options)
    pf.save(post, tmp_path / "post.nc")
    found = pf.forecast(tmp_path / "post.nc", times=[2, 3], runs=150, seed=1)
    stays = stats.gamma(3, scale=2 / 3).sf
    for time in (2, 3):
        assert has_mean(found["U"].sel(time=time), stays(time) / stays(2) + stays(time) / stays(1))
    assert not has_mean(found["U"].sel(time=3), stays(1) + stays(2))  # As if each stay began anew.
    with pytest.raises(pf.ModelError, match='no "last_state"'):
        pf.forecast(post[["b"]])


@with_caveats
def test_rules_for_ties_apply_from_the_last_wave_on():
    """The one tie is dropped at the rate 2, so use spreads along it first with a chance of a third."""
    model = pf.Model(extends=SPREADING, transitions={"t1": False}, ties={"lapse": {"drop": ["S", "U"], "rate": 2}})
    options = {"network": nx.path_graph(2), **PER_TIE, **TINY}
    post = pf.posterior(model, long_table(["US", "US"]), {"b": "uniform(0.9999, 1.0001)"}, **options)
    assert has_mean(pf.forecast(post, times=[2], runs=1_000, seed=1)["U"], 1 + (1 - np.exp(-3)) / 3)


SPREADING = pf.Model(extends=MODEL, transitions={"t0": "S -> U: S * b * contacts(U)"})


@pytest.mark.parametrize(
    ("model", "data", "words"),
    [
        (
            pf.Model(extends=MODEL, transitions={"t1": False}),
            long_table(WAVES),
            "person 0 is U at time 1 and S at time 2",
        ),
        (SPREADING, long_table(["SSSSSS", "SSSUSS"]), "person 3 is S at time 0 and U at time 1"),
        (MODEL, long_table(["USSSSSS", "USSSSSS"]), "no person '6'"),
        (MODEL, long_table(["USSSSS", "USXSSS"]), '"X" is none of'),
        (MODEL, long_table(["USSSSS"]), "two waves"),
        (MODEL, long_table(["USSSSS", "SSSSSS", "UUUUUU"], [0, 1, 1]), "two different answers"),
        (MODEL, {"time": [1, 2], "seen": [3, 4]}, "give observe"),
        (pf.Model(extends=MODEL, transitions={"die": "U -> : U"}), long_table(WAVES), "born, die"),
        (pf.Model(extends=MODEL, events={"e": {"at": 1, "set": {"U": 0}}}), long_table(WAVES), "that move people"),
        (
            pf.Model(extends=MODEL, transitions={"all": "S -> U: S * U"}),
            long_table(WAVES),
            "own state and their contacts",
        ),
        (pf.Model(extends=MODEL, transitions={"t1": "U -> S: t * U"}), long_table(WAVES), "only in steps"),
        (pf.Model(extends=MODEL, transitions={"t1": "2 U -> 2 S: U"}), long_table(WAVES), "several people"),
    ],
)
def test_what_cannot_be_is_named(model, data, words):
    with pytest.raises(pf.ModelError, match=words):
        pf.posterior(model, data, {"b": "uniform(0, 3)"}, network=GRAPH, seed=1, chains=1, **PER_TIE)


def test_the_time_of_an_event_cannot_be_free():
    model = pf.Model(extends=MODEL, parameters={"then": 1.5}, events={"e": {"at": "then", "set": {"b": 1}}})
    with pytest.raises(pf.ModelError, match="time at which a rate changes"):
        pf.posterior(model, long_table(WAVES), {"then": "uniform(0, 3)"}, network=GRAPH)

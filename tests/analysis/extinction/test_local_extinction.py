"""Local extinction and reintroduction, against a master equation that is written out here, and closed forms."""

import tracemalloc

import numpy as np
import pytest

import peerflow as pf
from peerflow.analysis.extinction import survival
from peerflow.analysis.extinction.lasting_use import is_sure_to_end, never_stopping
from peerflow.model.setup import set_up
from peerflow.report.kind import kind_of
from tests.support import RANDOM, is_near, slow, slowed
from tests.towns import age_by_town, ring, two_towns

TWO_TOWNS = {
    "local_extinct": [0.50034190, 0.82772281],
    "drug_free": [0.39299768, 0.54747070],
    "reintroductions": [0.19222605, 0.65307069],
}
LOCAL = (*TWO_TOWNS, "local_drug_free_share")


def agrees(simulated, exact):
    return all(is_near(simulated, name, exact[name].values) for name in LOCAL)


def test_two_towns_by_the_master_equation():
    found = pf.extinction(two_towns(), "exact", by="town", end=3, points=4).isel(time=-1)
    assert found["extinct"] == pytest.approx(0.31770927, abs=1e-8)
    for name, exact in TWO_TOWNS.items():
        assert found[name].values == pytest.approx(exact, abs=1e-8)
    assert found["initial_size"].to_series().to_dict() == {"north": 6, "south": 3}


@pytest.mark.parametrize("method", ["ssa", "tau", slow("abm")])
def test_two_towns_by_simulation_with_only_one_output_time(method):
    options = {"by": "town", "times": [3], "runs": 60_000, "seed": 1}
    found = pf.extinction(two_towns(), method, **options)
    assert all(is_near(found, name, exact) for name, exact in TWO_TOWNS.items())
    wrong = pf.extinction(slowed(two_towns(), "stop"), method, **options)
    assert not is_near(wrong, "local_extinct", TWO_TOWNS["local_extinct"])


@pytest.mark.parametrize("method", ["exact", "ssa"])
def test_one_user_who_moves_between_two_towns(method):
    """A two-state chain, which starts in the north, leaves it at rate 1, and returns at rate 2."""
    town = {"names": ["north", "south"], "movement": [[0, 1], [2, 0]]}
    model = two_towns(groups={"town": town}, compartments={"S": 0, "U": [1, 0]}, transitions={"no": "S -> U: 0 * S"})
    options = {} if method == "exact" else {"runs": 20_000, "seed": 2}
    found = pf.extinction(model, method, by="town", end=2, points=70, **options)
    time = found["time"].values
    away = (1 - np.exp(-3 * time)) / 3
    time_away = (2 - away[-1]) / 3
    exact = {
        "local_extinct": np.column_stack([1 - np.exp(-time), np.ones(70)]),
        "drug_free": np.column_stack([away, 1 - away]),
        "reintroductions": np.array([2 * time_away, 2 - time_away]),
        "local_drug_free_share": np.array([time_away, 2 - time_away]) / 2,
    }
    for name, values in exact.items():
        assert found[name].values == pytest.approx(values) if method == "exact" else is_near(found, name, values)


CHANGES = {
    "stages": {"stages": {"U": 2}, "compartments": {"S": [2, 1], "U": [1, 0]}},
    "events": {
        "compartments": {"S": [3, 2], "U": [0, 1]},
        "events": {
            "treat": {"at": 1, "move": {"from": "U[south]", "to": "S[south]", "share": 0.7}},
            "visit": {"at": [0, 1.5], "move": {"from": "S[north]", "to": "U[north]", "share": 0.2}},
        },
    },
    "schedule": {"parameters": {"beta": {"times": [0, 1], "values": [1, 4]}}},
    "season": {"transitions": {"start": "S -> U: beta * (1 + sin(t)) * S * contacts(U)", "stop": "U -> S: U"}},
    "relapse": {"transitions": {"start": "S -> U: 0.1 * S + beta * S * contacts(U)", "stop": "U -> S: U"}},
}


@pytest.mark.slow
@pytest.mark.parametrize("method", RANDOM)
@pytest.mark.parametrize("change", CHANGES)
def test_simulation_agrees_with_the_master_equation(change, method):
    model = two_towns(**CHANGES[change])
    options = {"by": "town", "end": 3, "points": 7}
    exact = pf.extinction(model, "exact", **options)
    assert agrees(pf.extinction(model, method, runs=40_000, seed=3, **options), exact)
    assert not agrees(pf.extinction(slowed(model, "stop"), method, runs=40_000, seed=3, **options), exact)


@pytest.mark.slow
def test_each_axis_and_every_group():
    model = age_by_town([[0, 0.3], [0.2, 0]], compartments={"S": [[1, 1], [1, 0]], "U": [[1, 0], [0, 1]]})
    for by, dimensions in (("age", ("age",)), ("town", ("town",)), ("group", ("age", "town"))):
        exact = pf.extinction(model, "exact", by=by, end=2, points=3)
        assert exact["drug_free"].dims == ("time", *dimensions)
        assert agrees(pf.extinction(model, by=by, end=2, points=3, runs=20_000, seed=4), exact)


@pytest.mark.slow
def test_draws_mix_the_answers_for_their_values():
    options = {"by": "town", "end": 3, "points": 3}
    low, high = (pf.extinction(two_towns(), "exact", parameters={"beta": beta}, **options) for beta in (0.5, 4))
    found = pf.extinction(two_towns(), draws={"beta": [0.5, 4]}, runs=20_000, seed=5, **options)
    assert agrees(found, (low + high) / 2)
    assert not agrees(found, low)


def test_parts_and_checkpoints_give_the_same_numbers(tmp_path, monkeypatch):
    options = {"by": "town", "end": 3, "runs": 300, "seed": 6}
    whole = pf.extinction(two_towns(), **options)
    for _ in range(2):
        assert pf.extinction(two_towns(), checkpoint=tmp_path, **options).equals(whole)
    with pytest.raises(pf.ModelError, match="other work"):
        pf.extinction(two_towns(), checkpoint=tmp_path, **(options | {"by": None}))
    monkeypatch.setattr(survival, "_MOST_BYTES", 0)
    assert pf.extinction(two_towns(), **options).equals(whole)


def test_what_was_never_seen_still_has_an_interval():
    found = pf.extinction(ring(3), by="town", end=0.1, runs=100, seed=1)
    for name in ("reintroductions", "local_drug_free_share"):
        assert (found[name] == 0).all()
        assert found[f"{name}_upper"].values == pytest.approx(1 - 0.025 ** (1 / 100))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (two_towns(), {"by": "twon"}, 'unknown axis "twon". Did you mean "town"'),
        (two_towns(), {"by": ["town"]}, "the name of one axis"),
        (two_towns(), {"by": "town", "method": "wkb"}, 'the method "wkb" cannot use by'),
        (two_towns(), {"by": "town", "method": "splitting"}, 'the method "splitting" cannot use by'),
        ("suar", {"by": "town"}, "needs a model with groups"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(pf.ModelError, match=message):
        pf.extinction(model, **options)


@pytest.mark.slow
def test_whether_use_can_last_is_found_along_a_long_road():
    """Users can stop only in the first town, which those in the last reach through all the others."""
    transitions = {"stop": "U[t0] -> S[t0]: U"}
    assert is_sure_to_end(set_up(ring(3_000, 0.1, transitions=transitions)))
    assert never_stopping(set_up(ring(3_000, 0.1, transitions=transitions))) == ""
    assert not is_sure_to_end(set_up(ring(3_000, transitions=transitions)))
    assert never_stopping(set_up(ring(3_000, transitions=transitions))) == '"U"'


@pytest.mark.slow
def test_memory_does_not_grow_with_runs_times_towns():
    model = ring(10_000, 0.01)
    tracemalloc.start()
    found = pf.extinction(model, by="town", end=1e-6, points=11, runs=1_000, seed=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 250e6
    assert any("first 30 of 10,000" in note for note in kind_of(found).table(found).notes)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ssa", "exact"])
def test_tables_and_figures_of_whole_and_cut_results(method, tmp_path):
    found = pf.extinction(two_towns(), method, by="town", end=3, points=4)
    assert pf.rerun(found).equals(found)
    for part in (found, found.sel(town="south"), found.isel(time=1)):
        pf.save(part, tmp_path / "report.html")
        pf.save(part, tmp_path / "table.csv")
        assert "south" in (tmp_path / "table.csv").read_text()
    assert "reintroductions" not in (tmp_path / "table.csv").read_text()


@pytest.mark.parametrize("rate", [0.002, 0.3, 50])
def test_the_interval_of_a_share_covers_even_where_absences_are_rare(rate):
    """Each of 1,000 towns has one user, and so is a trial of the interval."""
    model = pf.Model(
        using=["U"], groups={"names": range(1000)}, compartments={"U": 1}, transitions={"stop": f"U -> : {rate} * U"}
    )
    result = pf.extinction(model, by="group", end=4, points=2, runs=200, seed=1)
    exact = 1 - (1 - np.exp(-4 * rate)) / (4 * rate)
    covers = (result["local_drug_free_share_lower"] <= exact) & (exact <= result["local_drug_free_share_upper"])
    assert covers.mean() >= 0.93
    assert (result["local_drug_free_share_upper"] - result["local_drug_free_share_lower"]).max() < 0.12


def test_towns_of_one_size_are_all_named_and_their_table_fits_a_terminal():
    names = ["north", "south", "east", "west"]
    model = pf.Model(
        using=["U"], groups={"town": {"names": names}}, compartments={"U": 2}, transitions={"stop": "U -> : U"}
    )
    found = pf.extinction(model, by="town", method="ssa", runs=200, end=4, seed=1)
    table = kind_of(found).table(found)
    assert sum(2 + max(map(len, column)) for column in zip(table.header, *table.rows, strict=True)) <= 80

    figure = pf.plot(found, "size")
    figure.draw_without_rendering()
    labels = figure.findobj(lambda artist: getattr(artist, "box", None) is not None)
    assert sorted(label.get_text() for label in labels) == sorted(names)
    for label in labels:
        assert label.box.count_overlaps([other.box for other in labels]) == 1
        assert not label.box.count_contains(label.axes.transData.transform(label.points))

"""Questions whose answers could mislead get a note, and others get none."""

import numpy as np
import pytest

import peerflow as pf
from tests.support import model_of, sis

WITHOUT_CONTACTS = model_of({"S": 0.8, "U": 0.2}, "S -> U: 2 * S * U", "U -> S: U", using=["U"])
IMPORTS = pf.Model(extends=sis(), transitions={"abroad": "S -> U: 0.05 * S"})
CLEARED = {"clear": {"when": "X < 8", "set": {"X": 1}}}
FEW = {"end": 1, "runs": 4, "seed": 1}


def experiment(model, **options):
    return pf.experiment({"model": model, "networks": {"club": "karate"}}, **FEW, **options)


@pytest.mark.parametrize(
    "ask",
    [
        lambda model: pf.simulate(model, "abm", network="karate", **FEW),
        lambda model: pf.sweep(model, {"population": [20, 30]}, "abm", network="random", **FEW),
        lambda model: pf.compare(model, network="karate", **FEW),
        lambda model: pf.extinction(model, "abm", network="karate", **FEW),
        lambda model: pf.histories(model, network="karate", **FEW),
        lambda model: pf.scenarios(model, {"same": {}}, "abm", network="karate", **FEW),
        experiment,
    ],
)
def test_a_network_for_a_model_without_contacts(ask):
    assert "No rate uses contacts" in ask(WITHOUT_CONTACTS).notes
    assert "contacts" not in ask(sis()).notes


def test_a_rate_per_tie_beside_a_rate_per_person():
    notes = pf.compare(sis(), network="karate", exposure="per-tie", weight=None, **FEW).notes
    assert f"contacts is about {2 * 78 / 34:.3g} times as large" in notes
    assert "per-tie" in pf.converge(sis(), network="random", exposure="per-tie", populations=[20, 30], **FEW).notes
    (note,) = pf.compare(sis(), network="karate", exposure="count", **FEW).notes.splitlines()
    assert note.startswith("The pair approximation")


@pytest.mark.parametrize("transition", ["-> Arrests: U", "U -> U + Arrests: U", "U -> S + Arrests: U"])
def test_a_tally_that_counts_as_people(transition):
    model = model_of({"S": 80, "U": 20, "Arrests": 0}, transition, "S -> U: S * U / 100", using=["U"])
    assert '"Arrests" seems to be a cumulative count' in pf.scenarios(model, {"same": {}}, "ode").notes
    assert not pf.scenarios(pf.Model(extends=model, removed=["Arrests"]), {"same": {}}, "ode").notes


@pytest.mark.parametrize("name", pf.models())
def test_no_catalog_model_gets_a_note(name):
    assert not pf.simulate(name, end=1).notes


@pytest.mark.parametrize(
    "ask",
    [
        lambda model: pf.scenarios(model, {"same": {}}, population=30, **FEW),
        lambda model: pf.simulate(model, "ssa", summary=True, population=30, **FEW),
        lambda model: pf.compare(model, population=30, **FEW),
        lambda model: pf.sensitivity(model, "one-at-a-time", output="extinct", population=10, **FEW | {"runs": 50}),
        experiment,
    ],
)
def test_extinct_where_use_comes_back(ask):
    assert "use can come back" in ask(IMPORTS).notes
    assert "come back" not in ask(sis()).notes


def test_also_where_it_does_so_in_one_scenario_or_at_one_point():
    model = pf.Model(extends=sis(), parameters={"imports": 0}, transitions={"abroad": "S -> U: imports * S"})
    result = pf.scenarios(model, {"open": {"parameters": {"imports": 1}}}, population=30, **FEW)
    assert result.notes.startswith('In "open": The drug-free state is not final')
    assert "come back" in pf.sweep(model, {"imports": [0, 1]}, "ssa", summary=True, population=30, **FEW).notes


@pytest.mark.parametrize(
    ("ask", "name"),
    [
        (lambda: pf.simulate(model_of({"U": 0}, "U -> : U", definitions={"share": "U / U"})), "share"),
        (lambda: pf.simulate(sis(), "ssa", population=30, summary=True, end=1), "U"),
        (lambda: pf.extinction(sis(), population=100, **FEW), "median_time"),
        (lambda: pf.compare(model_of({"X": 9}, "X -> : X"), **FEW), "extinct"),
        (lambda: pf.compare(model_of({"X": 9}, "X -> : X", using=["X"], events=CLEARED), **FEW), "noise_sd"),
        (lambda: pf.histories(sis(), network="karate", end=1, runs=1), "time_using_lower"),
        (lambda: pf.fit(sis(), {"t": [1, 2], "U": [0.2, 0.3]}, ["beta"], starts=1, intervals="none"), "estimate_lower"),
    ],
)
def test_every_nan_has_a_note(ask, name):
    result = ask()
    assert np.isnan(result[name]).any()
    assert name in result.notes


def test_an_exact_median_does_not_depend_on_the_end():
    early, late = (pf.extinction("suar-shares", "exact", population=20, end=end)["median_time"] for end in (1, 100))
    assert early.item() == pytest.approx(late.item())

"""The model, then what is drawn or tried, then the options, then a scenario; and last the initial assignments."""

import tomllib

import networkx as nx
import numpy as np
import pytest

import peerflow as pf

ONE = {"seed": 1, "threads": 1}
AT_ONE = {"times": [1], "runs": 2, **ONE}
GROUPS = {"names": ["a", "b"]}
SIS = {"start": "S -> U: beta * S * contacts(U)", "stop": "U -> S: g * U"}


def stopping(**keys):
    usual = {"compartments": {"S": 80, "U": 20}, "parameters": {"q": 1}, "transitions": {"stop": "U -> S: q * U"}}
    return pf.Model(using=["U"], **usual | keys)


def rates_in(users):
    return (-np.log(np.ravel(users) / 20)).tolist()


def test_a_fixed_value_overrides_a_draw_a_sweep_and_a_fit_in_its_group_alone():
    model = stopping(groups=GROUPS)
    fixed = {"parameters": {"q[a]": 3}}
    for draws in ({"q": [2]}, {"q": "uniform(1.9999999, 2.0000001)"}):
        result = pf.simulate(model, draws=draws, **fixed, **AT_ONE)
        assert rates_in(result["U"][0]) == pytest.approx([3, 2])
        assert 'In parameters, "q[a]" takes the place of the draws.' in result.notes
    assert rates_in(pf.sweep(model, {"q": [1, 2]}, times=[1], **fixed)["U"]) == pytest.approx([3, 1, 3, 2])
    data = {"time": [1], "total(U)": [20 * (np.exp(-3) + np.exp(-2))]}
    found = pf.fit(model, data, {"q": (0.1, 9)}, starts=2, intervals="none", **fixed, **ONE)
    assert found["estimate"].to_series().to_dict() == pytest.approx({"q[b]": 2})


@pytest.mark.parametrize("name", ["q", "q[a]"])
def test_the_very_same_name_is_an_error(name):
    with pytest.raises(pf.ModelError, match="is in both draws and parameters"):
        pf.simulate(stopping(groups=GROUPS), draws={name: [2]}, parameters={name: 3})
    with pytest.raises(pf.ModelError, match="also given a single value"):
        pf.sweep(stopping(groups=GROUPS), {name: [2]}, parameters={name: 3})


def test_a_value_for_one_group_leaves_the_others_assigned():
    model = stopping(groups=GROUPS, parameters={"q": 0, "base": 1}, initial_assignments={"q": "2 * base"})
    child = pf.Model(extends=model, parameters={"q[a]": 3})
    assert tomllib.loads(child.to_toml())["initial_assignments"] == {"q[b]": "2 * base"}
    for result in (
        pf.simulate(model, parameters={"q[a]": 3, "base": 2}, times=[1]),
        pf.simulate(child, parameters={"base": 2}, times=[1]),
        pf.simulate(model, draws={"q[a]": [3], "base": [2]}, **AT_ONE).isel(run=0),
        pf.sweep(model, {"q[a]": [3], "base": [2]}, times=[1]),
    ):
        assert rates_in(result["U"]) == pytest.approx([3, 4])


def test_a_swept_value_holds_though_it_is_the_models_own():
    model = stopping(parameters={"q": 0, "base": 1}, initial_assignments={"q": "2 * base"})
    assert rates_in(pf.sweep(model, {"q": [2], "base": [3]}, times=[1])["U"]) == pytest.approx([2])


def test_a_variants_start_overrides_draws_and_initial():
    variants = {"few": {"compartments": {"U": 5}}}
    for options in ({"draws": {"U": [50]}, **AT_ONE}, {"initial": {"U": 50}, "times": [1]}):
        result = pf.scenarios(stopping(), variants, "ode", **options)
        assert result["mean"].sel(compartment="U").values.ravel() == pytest.approx([50 / np.e, 5 / np.e])
        assert pf.rerun(result)["mean"].equals(result["mean"])


def test_a_start_that_is_given_does_not_make_up_for_a_drawn_one():
    options = {"draws": {"U": [50]}, "times": [0], "runs": 1, **ONE}
    assert pf.simulate(stopping(), **options)["S"].item() == 50
    assert pf.simulate(stopping(), initial={"S": 95}, **options)["S"].item() == 95
    three = stopping(compartments={"S": 60, "U": 20, "R": 20})
    start = pf.simulate(three, initial={"S": 45}, population=100, **options)
    assert [start[name].item() for name in "SUR"] == [45, 50, 5]


def test_a_free_start_keeps_the_total_beside_an_assigned_parameter():
    model = stopping(parameters={"q": 1, "stay": 1}, initial_assignments={"q": "1 / stay"})
    data = {"time": [1, 2, 3], "S": 100 - 50 * np.exp(-np.arange(1, 4))}
    found = pf.fit(model, data, {"U": (1, 90)}, population=100, starts=4, intervals="none", **ONE)
    assert found["estimate"].item() == pytest.approx(50)


def test_assignments_read_a_start_that_is_given_in_people():
    keys = {"compartments": {"S": 0.7, "U": 0.2, "E": 0.1}, "initial_assignments": {"q": "10 * U", "E": "U / 2"}}
    result = pf.simulate(stopping(**keys), population=100, initial={"U": 40}, times=[0, 1])
    assert [result[name].values[0] for name in "SUE"] == pytest.approx([40, 40, 20])
    assert result["U"].values[1] == pytest.approx(40 * np.exp(-4))
    model = stopping(compartments={"S": 0.8, "U": 0.2}, initial_assignments={"q": "10 * U", "S": "1 - U"})
    drawn = pf.simulate(model, population=100, draws={"U": [40]}, **AT_ONE)
    assert drawn["U"].values.ravel() == pytest.approx([40 * np.exp(-4)] * 2)
    assert (drawn["S"] + drawn["U"]).values.ravel() == pytest.approx([100] * 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"initial_assignments": {"beta": "R"}, "events": {"clinic": {"at": 1, "set": {"g": 2}}}},
        {"initial_assignments": {"beta": "R * g"}, "events": {"clinic": {"at": 1, "set": {"g": 2}}}},
        {"events": {"clinic": {"at": 1, "set": {"beta": "R / 2"}}}},
    ],
)
def test_held_rules_follow_the_value_that_is_varied(keys):
    """Each has beta / g = R / 2 from time 1 on."""
    model = stopping(
        compartments={"S": 0.75, "U": 0.25}, parameters={"beta": 1, "g": 1, "R": 1}, transitions=SIS, **keys
    )
    assert pf.bifurcation(model, "R", (0.2, 3), at=5)["critical_value"].item() == pytest.approx(2)


@pytest.mark.slow
@pytest.mark.parametrize(("new", "threshold"), [("2 * beta", 0.5), (7, 1), ("7 * g", 1)])
def test_an_event_scales_the_value_that_is_varied_or_gives_it_its_place(new, threshold):
    keys = {"parameters": {"beta": 1, "g": 1}, "events": {"festival": {"at": 1, "set": {"beta": new}}}}
    model = stopping(compartments={"S": 0.75, "U": 0.25}, transitions=SIS, **keys)
    assert pf.bifurcation(model, "beta", (0.2, 3), at=5)["critical_value"].item() == pytest.approx(threshold)


def test_a_variant_for_one_group_never_resets_the_others():
    model = stopping(groups=GROUPS)
    scheduled = {"v": {"parameters": {"q[a]": {"times": [0, 0.5], "values": [2, 0]}}}}
    with pytest.raises(pf.ModelError, match="would fix q in the other groups too"):
        pf.scenarios(model, scheduled, "ode", draws={"q": [0.5]}, **AT_ONE)
    result = pf.scenarios(model, scheduled, "ode", parameters={"q": 0.5}, times=[1])
    assert rates_in(result["group_mean"].sel(scenario="v", compartment="U")) == pytest.approx([1, 0.5])
    graph = nx.empty_graph(200)
    nx.set_node_attributes(graph, 0.5, "own")
    with pytest.raises(pf.ModelError, match="each person has their own q"):
        pf.scenarios(
            model, {"v": {"parameters": {"q[a]": 1}}}, "abm", network=graph, parameters={"q": {"attribute": "own"}}
        )


def test_a_whole_model_takes_the_calls_parameters_with_a_note():
    result = pf.scenarios(stopping(), {"v": stopping(parameters={"q": 3})}, "ode", parameters={"q": 2}, times=[1])
    assert rates_in(result["mean"].sel(compartment="U")) == pytest.approx([2, 2])
    assert 'it is a whole model, so parameters overrides its "q"' in result.notes


def test_a_sensitivity_reaches_through_an_assignment():
    model = stopping(parameters={"q": 0, "base": 0.1}, initial_assignments={"q": "2 * base"})
    assert pf.sensitivity(model, output="U", end=5)["index"].values.ravel() == pytest.approx([-1, -1], rel=1e-5)

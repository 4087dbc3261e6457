"""Ways of saying the same thing give the same numbers, in every function that they apply to."""

import datetime
from pathlib import Path
from typing import NamedTuple

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import peerflow as pf
from tests.formats.test_every_form import forms_of
from tests.support import has_mean

pytestmark = pytest.mark.filterwarnings("ignore::peerflow.model.errors.Caveat")
few = settings(max_examples=2, phases=[Phase.generate])
ONE = {"seed": 1, "threads": 1}
RUNS = {"runs": 20, **ONE}
YEAR = 2020
LAST_MONTH = 30
SURVEYED = (6, 18, LAST_MONTH)
MOVES = {"start": "S -> U: lull * beta * S * contacts(U) / 8", "stop": "U -> S: quit * U"}
months = st.integers(1, LAST_MONTH - 1).map(lambda month: (7 * month) % (LAST_MONTH - 1) + 1)
rates = st.integers(0, 8).map(lambda eighths: 1.25 + eighths / 8)


def model_with(parameters=None, **keys):
    usual = {"beta": 3, "quit": 1, "lull": 1}
    keys = {"compartments": {"S": 5, "U": 3}, "transitions": MOVES, "units": {"t": "years"}} | keys
    return pf.Model(using=["U"], parameters=usual | (parameters or {}), **keys)


def numbers_in(result, *names):
    return np.concatenate([np.ravel(result[name].values).astype(float) for name in names])


def ring():
    return nx.cycle_graph(8)


class Clock(NamedTuple):
    """A way to write the time that lies so many months after the start."""

    time: object
    origin: dict
    unit: str = "years"


def as_date(month):
    return datetime.date(YEAR + month // 12, month % 12 + 1, 1)


PLAIN = Clock(lambda month: month / 12, {})
CLOCKS = {
    "years": Clock(lambda month: YEAR + month / 12, {"origin": YEAR}),
    "dates": Clock(lambda month: str(as_date(month)), {"origin": as_date(0)}),
    "dates-since": Clock(as_date, {}, f"years since {YEAR}"),
}


class Study(NamedTuple):
    """A model, the options that go with it, and how its times are written."""

    model: pf.Model
    options: dict
    clock: Clock = PLAIN
    network: object = None
    written: object = pd.DataFrame
    """Gives the form in which a DataFrame of data is passed."""

    @property
    def until(self):
        return {"end": self.clock.time(LAST_MONTH), **self.options}

    @property
    def held(self):
        return {"at": self.clock.time(LAST_MONTH // 2), **self.options}

    @property
    def tied(self):
        return {"network": ring() if self.network is None else self.network, "exposure": "per-tie"}

    def table(self, **series):
        return self.written(pd.DataFrame({"time": [*map(self.clock.time, SURVEYED)], **series}))

    def posterior(self):
        observe = {"y": "binomial(U, 0.5)"}
        priors = {"quit": "uniform(0.5, 1.5)"}
        data = self.table(y=[2, 1, 2])
        return pf.posterior(
            self.model, data, priors, "ode", observe=observe, chains=1, samples=10, **ONE, **self.options
        )

    def likelihood(self, method, **options):
        observe = {"y": "binomial(U, 0.5)", "z": "poisson(0.1 + lull * beta * flow(stop))"}
        data = self.table(y=[2, 1, 2], z=[1, 3, 2])
        return numbers_in(
            pf.likelihood(self.model, data, method, observe=observe, **options, **self.options), "expected"
        )


def simulated(method, **options):
    def find(study):
        network = study.tied if method in ("abm", "pair") else {}
        return numbers_in(pf.simulate(study.model, method, points=4, **network, **options, **study.until), "U")

    return find


def at_times(study):
    times = [*map(study.clock.time, SURVEYED)]
    return numbers_in(pf.simulate(study.model, times=times, **study.options), "U", "time")


def scenarios(study):
    variants = {"clinic": {"events": {"clinic": {"at": study.clock.time(9), "set": {"quit": 3}}}}}
    return numbers_in(pf.scenarios(study.model, variants, "ode", points=4, **study.until), "mean")


def experiment(study):
    treat = {"at": study.clock.time(9), "action": "treat", "to": "S", "count": 2}
    plan = {"model": study.model, "networks": {"n": study.tied["network"]}, "interventions": {"treat": treat}}
    return numbers_in(pf.experiment(plan, points=4, **RUNS, **study.until), "prevalence")


def community(study):
    town = pf.abm.Community(study.model, **study.tied, step_length=0.5, rng=1, **study.options)
    for _ in range(5):
        town.step()
    return town.datacollector.get_model_vars_dataframe()["U"].to_numpy(float)


def least_squares(study):
    data = study.table(U=[4, 3, 4])
    result = pf.fit(study.model, data, {"quit": (0.1, 5)}, starts=2, intervals="none", **ONE, **study.options)
    return numbers_in(result, "estimate", "baseline")


def maximum_likelihood(study):
    keys = {"observe": {"y": "poisson(flow(stop))"}, "method": "ode", "period": 0.5, "starts": 2, "intervals": "none"}
    result = pf.fit(study.model, study.table(y=[2, 1, 2]), {"quit": (0.1, 5)}, **keys, **ONE, **study.options)
    return numbers_in(result, "baseline_loss")


def waves(study):
    answers = ["UUUSSSSS", "USUUSSSS", "SSUUUSSS", "SSUSUUSS"]
    rows = [
        (person, study.clock.time(month), state)
        for month, wave in zip((0, *SURVEYED), answers, strict=True)
        for person, state in enumerate(wave)
    ]
    data = study.written(pd.DataFrame(rows, columns=["person", "time", "state"]))
    return numbers_in(pf.likelihood(study.model, data, **study.tied, **study.options), "conditional")


def check(study):
    posterior = study.posterior()
    return np.append(numbers_in(posterior, "smoothed"), numbers_in(pf.check(posterior), "observed"))


def compare_models(study):
    return numbers_in(pf.compare_models(dict.fromkeys("ab", study.posterior()), **ONE), "log_evidence", "elpd")


def synthetic_data(study):
    observe = {"y": "normal(U, 0.1)", "z": "normal(lull * beta * flow(stop), 0.1)"}
    return numbers_in(pf.simulate(study.model, observe=observe, points=4, seed=1, **study.until), "observed")


def forecast(study):
    variants = {"clinic": {"events": {"clinic": {"at": study.clock.time(36), "set": {"quit": 3}}}}}
    return numbers_in(
        pf.forecast(study.posterior(), variants=variants, end=study.clock.time(48), points=4, **RUNS), "U"
    )


def from_draws(study):
    """The origin is the posterior's. An end that is a bare year would be so many years."""
    options = {name: value for name, value in study.options.items() if name != "origin"}
    return numbers_in(pf.simulate(study.model, draws=study.posterior(), end=2.5, points=4, **RUNS, **options), "U")


def control(study):
    steady = pf.Model(extends=study.model, events=dict.fromkeys(study.model.events, False))
    return numbers_in(pf.control(steady, {"quit": (1, 2)}, "U + quit^2", points=11, **study.until), "cost")


ANALYSES = {
    "ode": simulated("ode"),
    "dp5": simulated("dp5", step=0.01),
    "ssa": simulated("ssa", **RUNS),
    "tau": simulated("tau", **RUNS),
    "abm": simulated("abm", **RUNS),
    "pair": lambda study: simulated("pair")(study._replace(network=None)),
    "times": at_times,
    "sweep": lambda study: numbers_in(pf.sweep(study.model, {"quit": [1, 2]}, points=4, **study.until), "U"),
    "scenarios": scenarios,
    "extinction": lambda study: numbers_in(pf.extinction(study.model, "exact", points=4, **study.until), "extinct"),
    "outbreak": lambda study: numbers_in(pf.outbreak(study.model, threshold=3, **RUNS, **study.until), "chance"),
    "compare": lambda study: numbers_in(pf.compare(study.model, **study.tied, points=4, **RUNS, **study.until), "mean"),
    "converge": lambda study: numbers_in(
        pf.converge(study.model, populations=[16, 32, 64], **RUNS, **study.until), "error"
    ),
    "persistence": lambda study: numbers_in(
        pf.persistence(study.model, [8, 16], **ONE, **study.options), "log10_mean_time"
    ),
    "linear_noise": lambda study: numbers_in(pf.linear_noise(study.model, points=4, **study.until), "sd"),
    "sensitivity": lambda study: numbers_in(
        pf.sensitivity(study.model, output="U", vary=["quit"], **study.until), "index"
    ),
    "histories": lambda study: numbers_in(pf.histories(study.model, **study.tied, **RUNS, **study.until), "recruits"),
    "experiment": experiment,
    "community": community,
    "control": control,
    "r0": lambda study: np.array([pf.r0(study.model, **study.held)]),
    "next_generation": lambda study: numbers_in(pf.next_generation(study.model, **study.held), "matrix"),
    "equilibria": lambda study: numbers_in(pf.equilibria(study.model, **study.held), "U"),
    "bifurcation": lambda study: numbers_in(
        pf.bifurcation(study.model, "quit", (0.1, 9), **study.held), "critical_value"
    ),
    "quasi_stationary": lambda study: numbers_in(pf.quasi_stationary(study.model, **study.held), "mean_time"),
    "least_squares": least_squares,
    "maximum_likelihood": maximum_likelihood,
    "likelihood-ode": lambda study: study.likelihood("ode"),
    "likelihood-exact": lambda study: study.likelihood("exact"),
    "likelihood-linear-noise": lambda study: study.likelihood("linear-noise"),
    "likelihood-ssa": lambda study: study.likelihood("ssa", particles=50, runs=2, **ONE),
    "waves": waves,
    "posterior": lambda study: numbers_in(study.posterior(), "quit"),
    "check": check,
    "compare_models": compare_models,
    "synthetic_data": synthetic_data,
    "forecast": forecast,
    "draws": from_draws,
}
STEADY = ("outbreak", "persistence")
"""Those that refuse rules which change."""
BY_CHANCE = ("ssa", "tau", "abm", "converge", "histories", "experiment", "community", "likelihood-ssa", "forecast")
SLOW = (
    "converge",
    "persistence",
    "compare",
    "posterior",
    "check",
    "compare_models",
    "forecast",
    "draws",
    "maximum_likelihood",
    "control",
    "bifurcation",
    "pair",
)


def for_each(*left_out):
    names = [name for name in ANALYSES if name not in left_out]
    cases = [pytest.param(ANALYSES[name], id=name, marks=[pytest.mark.slow] * (name in SLOW)) for name in names]
    return pytest.mark.parametrize("analysis", cases)


def assert_same(found, expected, rtol=1e-7):
    assert np.isfinite(expected).all()
    assert expected.any()
    np.testing.assert_allclose(found, expected, rtol=rtol, atol=1e-9)


def on_clock(clock, event, switch, wave):
    schedule = {"times": [clock.time(0), clock.time(switch)], "values": [1, 0.5]}
    events = {"lessons": {"at": clock.time(event), "set": {"beta": 4}}}
    model = model_with({"lull": schedule}, events=events, units={"t": clock.unit})
    network = pf.network(waves={clock.time(0): ring(), clock.time(wave): nx.circulant_graph(8, [1, 2])})
    return Study(model, clock.origin, clock, network)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The time .* is read as a calendar year")
@for_each(*STEADY)
@few
@given(event=months, switch=months, wave=months)
def test_times_may_be_shifted_or_written_as_dates(analysis, event, switch, wave):
    expected = analysis(on_clock(PLAIN, event, switch, wave))
    for clock in CLOCKS.values():
        assert_same(analysis(on_clock(clock, event, switch, wave)), expected)


@for_each(*STEADY, *BY_CHANCE, "control")
@few
@given(month=st.sampled_from([*SURVEYED[:2], 11, 15]), value=rates)
def test_a_change_may_be_an_event_or_a_schedule(analysis, month, value):
    """Random runs are left to the next test, since the two forms need not use their random numbers alike."""
    as_event = model_with(events={"change": {"at": month / 12, "set": {"lull": value}}})
    as_schedule = model_with({"lull": {"times": [0, month / 12], "values": [1, value]}})
    assert_same(analysis(Study(as_event, {})), analysis(Study(as_schedule, {})), rtol=1e-5)


@pytest.mark.parametrize("method", ["ssa", "tau", "abm"])
@few
@given(month=months, value=rates)
def test_so_it_may_in_random_runs(method, month, value):

    keys = {"compartments": {"S": 0, "U": 8}, "transitions": {"stop": "U -> S: lull * quit * U / 3"}}
    as_event = model_with(events={"change": {"at": month / 12, "set": {"lull": value}}}, **keys)
    as_schedule = model_with({"lull": {"times": [0, month / 12], "values": [1, value]}}, **keys)
    exact = 8 * np.exp(-(month + value * (LAST_MONTH - month)) / 36)
    for model in (as_event, as_schedule):
        assert has_mean(pf.simulate(model, method, times=[LAST_MONTH / 12], runs=4000, **ONE)["U"], exact)


@for_each()
@few
@given(value=rates)
def test_a_value_may_be_the_models_own_a_parameter_or_an_assignment(analysis, value):
    assigning = {"initial_assignments": {"lull": "2 * half"}}
    expected = analysis(Study(model_with({"lull": value}), {}))
    for study in (
        Study(model_with(), {"parameters": {"lull": value}}),
        Study(model_with({"half": value / 2}, **assigning), {}),
        Study(model_with({"half": 9}, **assigning), {"parameters": {"half": value / 2}}),
        Study(model_with({"half": 9}, **assigning), {"parameters": {"lull": value}}),
    ):
        assert_same(analysis(study), expected)


WITH_DRAWS = {
    "ode": lambda model, **options: numbers_in(pf.simulate(model, times=[2], **options), "U")[-1:],
    "ssa": lambda model, **options: numbers_in(pf.simulate(model, "ssa", times=[2], **RUNS | options), "U"),
    "abm": lambda model, **options: numbers_in(
        pf.simulate(model, "abm", network=ring(), times=[2], **RUNS | options), "U"
    ),
    "extinction": lambda model, **options: numbers_in(pf.extinction(model, "ssa", end=9, **RUNS | options), "extinct"),
    "outbreak": lambda model, **options: numbers_in(pf.outbreak(model, threshold=3, **RUNS | options), "branching"),
    "scenarios": lambda model, **options: numbers_in(
        pf.scenarios(model, {"clinic": {"parameters": {"quit": 2}}}, times=[2], **RUNS | options), "mean"
    ),
    "experiment": lambda model, **options: numbers_in(
        pf.experiment({"model": model, "networks": {"n": ring()}}, end=2, points=3, **RUNS | options), "prevalence"
    ),
    "compare": lambda model, **options: numbers_in(pf.compare(model, end=2, points=3, **RUNS | options), "mean"),
}


@pytest.mark.parametrize("name", WITH_DRAWS)
@few
@given(value=rates)
def test_a_value_may_be_a_constant_draw(name, value):
    analysis = WITH_DRAWS[name]
    assigning = model_with({"half": 9}, initial_assignments={"lull": "2 * half"})
    expected = analysis(model_with({"lull": value}))
    assert_same(analysis(model_with(), draws={"lull": [value]}), expected)
    assert_same(analysis(assigning, draws={"half": [value / 2]}), expected)
    assert_same(analysis(assigning, draws={"lull": [value]}), expected)


GROUPS = ("a", "b", "c")
layers = st.dictionaries(st.sampled_from([None, *GROUPS]), rates, max_size=2)


@settings(max_examples=25)
@given(is_assigned=st.booleans(), drawn=layers, fixed=layers, own=layers, boost=rates)
def test_each_layer_of_values_overrides_those_before_it_in_each_group(is_assigned, drawn, fixed, own, boost):
    def keyed(layer):
        return {"q" if group is None else f"q[{group}]": value for group, value in layer.items()}

    drawn = {None: drawn[None]} if None in drawn else drawn
    fixed = {group: value / 2 for group, value in fixed.items() if group not in drawn}
    model = pf.Model(
        groups={"names": GROUPS},
        compartments={"U": 1},
        parameters={"q": 0.25, "boost": 1, "spare": 0},
        initial_assignments={"q": "0.25 * boost"} if is_assigned else {},
        transitions={"stop": "U -> : (q + 0 * boost) * U"},
    )
    draws = {"spare": [0], **{key: [value] for key, value in keyed(drawn).items()}}
    variants = {"own": {"parameters": {"boost": boost, **keyed(own)}}}
    result = pf.scenarios(model, variants, "ode", draws=draws, parameters=keyed(fixed), runs=2, times=[1], **ONE)

    def expected(usual, *in_order):
        for layer in in_order:
            usual = [layer.get(group, layer.get(None, value)) for group, value in zip(GROUPS, usual, strict=True)]
        return usual

    rows = [expected([0.25] * 3, drawn, fixed), expected([0.25 * boost**is_assigned] * 3, drawn, fixed, own)]
    assert -np.log(result["group_mean"].values.reshape(2, 3)) == pytest.approx(np.array(rows))
    assert pf.rerun(result)["group_mean"].equals(result["group_mean"])


@few
@given(value=rates)
def test_a_value_may_be_a_variant_or_a_point_of_a_sweep(value):
    model = model_with({"half": 9}, initial_assignments={"lull": "2 * half"})
    expected = numbers_in(pf.simulate(model_with({"lull": value}), times=[2]), "U")
    for name, own in (("lull", value), ("half", value / 2)):
        assert_same(numbers_in(pf.sweep(model, {name: [own]}, times=[2]), "U"), expected)
        result = pf.scenarios(model, {"own": {"parameters": {name: own}}}, "ode", times=[2])
        assert_same(numbers_in(result.sel(scenario="own", compartment="U"), "mean"), expected)


FORMS = ("plain.csv", "pandas.csv", "write_csv.csv", "sheet", "mapping")


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """Return a function that gives a DataFrame in one of the `FORMS`."""
    return lambda name, frame: dict(forms_of(frame, tmp_path_factory.mktemp("forms")))[name]


@pytest.mark.slow
@for_each(*STEADY)
@few
@given(form=st.sampled_from(FORMS), is_long=st.booleans(), value=rates)
def test_a_table_may_have_any_form(analysis, written, form, is_long, value):
    def as_data(frame):
        is_wide = is_long and "person" not in frame
        return written(form, frame.melt("time", var_name="series") if is_wide else frame)

    plan = written(form, pd.DataFrame({"time": [0, 1.25], "lull": [1, value]}))
    ties = written(form, nx.to_pandas_edgelist(nx.path_graph(8)))
    options = {"parameters": {"lull": {"file": plan} if isinstance(plan, Path) else plan}}
    found = analysis(Study(model_with(), options, network=pf.network(ties), written=as_data))
    model = model_with({"lull": {"times": [0, 1.25], "values": [1, value]}})
    assert_same(found, analysis(Study(model, {}, network=nx.path_graph(8))))


@pytest.mark.slow
@pytest.mark.parametrize("name", WITH_DRAWS)
@few
@given(form=st.sampled_from(FORMS), value=rates)
def test_so_may_a_table_of_draws(name, written, form, value):
    draws = {"lull": [value, 1], "quit": [1, value]}
    found = WITH_DRAWS[name](model_with(), draws=written(form, pd.DataFrame(draws)), **ONE)
    assert_same(found, WITH_DRAWS[name](model_with(), draws=draws, **ONE))


def test_a_sheet_may_be_named_beside_its_workbook(written):
    study = Study(model_with(), {})
    for analysis in (least_squares, waves, ANALYSES["likelihood-ode"]):
        in_book = study._replace(options={"sheet": "Ours"}, written=lambda frame: written("sheet", frame)["file"])
        assert_same(analysis(in_book), analysis(study))


def of_two_axes(order, towns, by_hand):
    """The same model, with its axes and its towns in some order, and its movement perhaps written as transitions."""
    moves = {("a", "b"): 0.3, ("b", "c"): 0.2, ("c", "a"): 0.1, ("b", "a"): 0.4}
    contacts = pd.DataFrame([[3, 1, 0], [1, 2, 1], [0, 0.5, 1]], [*"abc"], [*"abc"]) / 4
    town = {"names": towns, "contact_matrix": contacts}
    transitions = {"start": "S -> U: beta * S * contacts(U)", "stop": "U -> S: U", "age": "U[young] -> U[old]: U / 5"}
    transitions["renew"] = "S[old] -> S[young]: S / 7 "
    transitions["grow"] = "S[young] -> S[old]: S / 5"
    if by_hand:
        for (source, target), rate in moves.items():
            transitions |= {
                name + source + target: f"{name}[{source}] -> {name}[{target}]: {rate} * {name}" for name in "SU"
            }
    else:
        town["movement"] = pd.DataFrame(
            [(*pair, rate) for pair, rate in moves.items()], columns=["from", "to", "value"]
        )
    axes = {"age": {"names": ["young", "old"], "influence": [[2, 1], [0.5, 1]]}, "town": town}
    return pf.Model(
        using=["U"],
        groups={axis: axes[axis] for axis in order},
        compartments={"S": {"a": 30, "b": 20, "c": 10}, "U": 0, "U[young, b]": 4},
        parameters={"beta": {"young": 3, "old": 1}},
        transitions=transitions,
        stages={"U": {"count": 2, "exits": ["stop"]}},
        events={"clinic": {"at": 1, "move": {"from": "U[b]", "to": "S[c]", "share": "beta / 4"}}},
    )


@pytest.mark.slow
@settings(max_examples=4, phases=[Phase.generate])
@given(order=st.permutations(["age", "town"]), towns=st.permutations([*"abc"]), by_hand=st.booleans())
def test_the_order_of_axes_and_labels_and_the_form_of_movement_change_nothing(order, towns, by_hand):
    models = of_two_axes(["age", "town"], [*"abc"], False), of_two_axes(order, towns, by_hand)
    usual, other = (pf.simulate(model, end=3, points=4, parameters={"beta[c]": 2})["U"] for model in models)
    np.testing.assert_allclose(other.transpose(*usual.dims).sel(town=usual["town"]), usual, rtol=1e-7, atol=1e-9)
    usual, other = (pf.r0(pf.Model(extends=model, events={"clinic": False})) for model in models)
    assert other == pytest.approx(usual, rel=1e-7)

"""Every analysis, by every method, with every feature of a model.

Each cell agrees with a `Reference`, or is refused by a declaration before any run is set up. Where all know each other,
a network's runs are the well-mixed ones. Between two people, the pair approximation is the master equation.
"""

import json
from dataclasses import replace
from functools import cache
from typing import get_args

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import simpson

import peerflow as pf
from docs.tools import compatibility
from peerflow.model.features import Feature, features_of
from peerflow.runtime.batch import Batch
from tests.support import RANDOM, Z, has_mean, is_near
from tests.tiny_cases import BETA, CASES, EVENT_TIME, case

pytestmark = pytest.mark.filterwarnings("ignore::peerflow.model.errors.Caveat")
END = 1.0
TIMES = (0.3, END)
SEEN = (2.0, 1.5)
OBSERVED = {"data": pd.DataFrame({"time": TIMES, "y": SEEN}), "observe": {"y": "normal(total(U), 1)"}}
ONE = {"seed": 1, "threads": 1}
RUNS = {"runs": 4000, **ONE}
SUPPORT = compatibility.declarations()
cached_case = cache(case)


class Cell:
    """A case, as one method takes it."""

    def __init__(self, name, method):
        self.name = name
        self.method = method
        self.is_random = method in (*RANDOM, "block")
        self.model, self.reference = cached_case(name, 2 if method == "pair" else 4)
        self.on_network = {"network": self.network(), "exposure": "per-tie"} if method in ("abm", "pair") else {}
        self.options = self.on_network | (RUNS if self.is_random else {})
        self.tolerance = 1e-4
        if (method, name) == ("pair", "turnover"):
            self.tolerance = 0.01  # Until 1% of nodes are vacant, pairs take a birth to follow a death at once.
        if method == "pair":
            self.reference = replace(self.reference, sees_means=True)

    def network(self):
        people = self.reference.people
        graph = nx.complete_graph(people)
        for node, attributes in graph.nodes.items():
            attributes["state"] = "S" if node else "U"
            attributes |= {axis: labels[len(labels) * node // people] for axis, labels in self.model.axes.items()}
        return graph

    def users(self, time=END, **changes):
        """Return the mean number that this method should give."""
        reference = replace(self.reference, **changes)
        if self.method in ("ode", "dp5", "linear-noise"):
            return reference.ode(time) @ reference.using
        return reference.master(time) @ reference.users

    def extinct(self):
        return self.reference.master(END, absorbing=True) @ (self.reference.users == 0)

    def log_likelihood(self, **changes):
        reference = replace(self.reference, **changes)
        if self.method in ("ode", "pair"):
            return stats.norm.logpdf(SEEN, [self.users(time, **changes) for time in TIMES]).sum()
        if self.method == "linear-noise":
            return reference.kalman_log_likelihood(TIMES, SEEN)
        return reference.exact_log_likelihood(TIMES, SEEN)

    def r0(self):
        start = np.array(self.reference.start, float)
        drug_free = start * np.logical_not(self.reference.using) + np.eye(1, len(start))[0]
        if self.name == "age by town":  # Twice as many move to the first town as away from it.
            drug_free = drug_free.sum() * np.array([2 / 3, 1 / 3, 0, 0])
        return self.reference.r0(drug_free)


def checked(result):
    """Return a result, if each variable says what it is and each note has its level."""
    for name, variable in result.data_vars.items():
        assert variable.attrs.get("long_name"), name
        assert name.endswith(("lower", "upper")) == ("interval" in variable.attrs) == ("level" in variable.attrs), name
    records = json.loads(result.attrs["note_records"])
    assert [record["text"] for record in records] == result.attrs["notes"].splitlines()
    assert {record["level"] for record in records} <= {"warning", "info"}
    return result


def users_in(counts):
    """Return them at the last time, in each run if there are runs."""
    return counts.isel(time=-1).sum([name for name in counts.dims if name not in ("run", "time")], skipna=False)


def close(found, exact, rel=1e-5):
    return float(found) == pytest.approx(exact, rel=rel)


def agrees(counts, exact, rel=1e-5):
    users = users_in(counts)
    return has_mean(users, exact) if "run" in users.dims else close(users, exact, rel)


def estimates(result, name, exact, rel=1e-5):
    return is_near(result, name, exact) if f"{name}_lower" in result else close(result[name], exact, rel)


def simulate(cell):
    result = checked(pf.simulate(cell.model, cell.method, times=TIMES, **cell.options))
    assert agrees(result["U"], cell.users(), cell.tolerance)


def sweep(cell):
    result = checked(pf.sweep(cell.model, {"beta": [2, BETA]}, cell.method, times=TIMES, **cell.options))
    assert agrees(result["U"].sel(beta=2), cell.users(beta=2), cell.tolerance)
    if cell.method == "exact":
        assert close(result["extinct"].sel(beta=BETA, time=END), cell.extinct())


def scenarios(cell):
    variants = {"less": {"parameters": {"beta": 2}}}
    result = checked(pf.scenarios(cell.model, variants, cell.method, times=TIMES, **cell.options))
    less = result.sel(scenario="less", compartment="U", time=END)
    assert estimates(less, "mean", cell.users(beta=2), cell.tolerance)
    assert estimates(less, "mean_difference", cell.users(beta=2) - cell.users(), cell.tolerance)


def sensitivity(cell):
    """Over ranges as narrow as these, the output is linear in both parameters."""
    by_ode = Cell(cell.name, "ode")
    slope = (by_ode.users(beta=BETA + 1e-3) - by_ode.users(beta=BETA - 1e-3)) / 2e-3
    narrow = {"beta": (BETA - 0.01, BETA + 0.01), "spare": (0, 0.02)}
    model = pf.Model(extends=cell.model, parameters={"spare": 0})
    ranges = {"output": "total(U) + 0.3 * total(spare) / total(1)", "vary": narrow, "samples": 256, "seed": 1}
    options, name, exact, rel = {
        "normalised": ({}, "index", slope * BETA / by_ode.users(), 1e-3),
        "one-at-a-time": ({}, "change", by_ode.users(beta=2 * BETA) - by_ode.users(), 1e-5),
        "sobol": (ranges, "total_order", slope**2 / (slope**2 + 0.3**2), 0.05),
        "morris": (ranges, "mu", slope * 0.02, 0.01),
    }[cell.method]
    result = checked(pf.sensitivity(model, cell.method, end=END, **{"output": "total(U)", "vary": ["beta"]} | options))
    assert close(result[name].sel(parameter="beta").item(), exact, rel)


def extinction(cell):
    if cell.method == "wkb":
        return action(cell)
    if cell.method == "splitting":
        result = checked(pf.extinction(cell.model, "splitting", particles=500, end=6, **ONE))
        assert is_near(result, "mean_time", cell.reference.mean_time())
        return None
    result = checked(pf.extinction(cell.model, cell.method, times=TIMES, **cell.options))
    assert estimates(result.sel(time=END), "extinct", cell.extinct())
    return None


def action(cell):
    """The mean time from the quasi-stationary state goes as exp(action * people) / sqrt(people)."""
    result = checked(pf.extinction(cell.model, "wkb"))
    if cell.name == "threshold":
        assert np.isnan(result["action"])
        assert "a rate is discontinuous" in result.attrs["notes"]
        return
    first, second = (np.log(case(cell.name, people)[1].mean_time() * np.sqrt(people)) for people in (30, 40))
    assert close(result["action"], (second - first) / 10, 0.03)


def quasi_stationary(cell):
    options = {"particles": 200, "end": 20, **ONE} if cell.method == "particles" else {}
    result = checked(pf.quasi_stationary(cell.model, cell.method, **options))
    assert estimates(result, "decay_rate", cell.reference.decay_rate())


def outbreak(cell):
    result = checked(pf.outbreak(cell.model, cell.method, threshold=3, **cell.options))
    first = result.isel(compartment=0, group=0, age=0, town=0, missing_dims="ignore")
    assert is_near(first, "chance", cell.reference.chance_of_reaching(3))


def waves(cell, function, **options):
    """At first one person uses, and at the end all do."""
    network = cell.network()
    answers = [(person, 0.0, state) for person, state in network.nodes(data="state")]
    answers += [(person, END, "U") for person in network]
    data = pd.DataFrame(answers, columns=["person", "time", "state"])
    return checked(function(cell.model, data, network=network, exposure="per-tie", **options))


def chance_that_all_use(cell, **changes):
    reference = replace(cell.reference, **changes)
    return reference.master(END) @ (reference.users == reference.people)


def likelihood_of_waves(cell):
    assert close(np.exp(waves(cell, pf.likelihood)["log_likelihood"]), chance_that_all_use(cell))


def posterior_of_waves(cell):
    result = waves(cell, pf.posterior, priors={"beta": "uniform(1, 5)"}, chains=2, samples=500, **ONE)
    betas = np.linspace(1, 5, 9)
    weights = np.array([chance_that_all_use(cell, beta=beta) for beta in betas])
    error = result["beta"].std() / np.sqrt(result["effective_size"].item())
    assert abs(result["estimate"].item() - simpson(betas * weights) / simpson(weights)) < Z * error


def likelihood(cell):
    options = cell.on_network | ({"particles": 500, "runs": 20, **ONE} if cell.is_random else {})
    result = checked(pf.likelihood(cell.model, method=cell.method, **OBSERVED, **options))
    error = float(result.get("standard_error", 0))
    assert float(result["log_likelihood"]) == pytest.approx(cell.log_likelihood(), abs=Z * error + cell.tolerance)


def fit(cell):
    options = cell.on_network | ({"particles": 50} if cell.is_random else {})
    keys = {"free": {"beta": (3.5, 5)}, "method": cell.method, "starts": 1, "intervals": "none"}
    result = checked(pf.fit(cell.model, **keys, **OBSERVED, **options, **ONE))
    error = Z * float(result.get("standard_error", 0.1 * cell.is_random)) + cell.tolerance
    at_estimate = cell.log_likelihood(beta=result["estimate"].item())
    assert float(result["log_likelihood"]) == pytest.approx(at_estimate, abs=error)
    assert at_estimate >= max(cell.log_likelihood(beta=beta) for beta in (3.5, 4, 5)) - error


def posterior(cell):
    """Each draw is kept with its log-likelihood. With particles, that is noisy and leans high."""
    options = cell.on_network | ({"particles": 400} if cell.is_random else {})
    keys = {"priors": {"beta": "uniform(3.5, 5)"}, "method": cell.method, "chains": 1, "samples": 10}
    last = checked(pf.posterior(cell.model, **OBSERVED, **keys, **options, **ONE)).isel(chain=0, draw=-1)
    exact = cell.log_likelihood(beta=float(last["beta"]))
    assert float(last["log_likelihood"]) == pytest.approx(exact, abs=Z * 0.06 if cell.is_random else cell.tolerance)


def forecast(cell):
    """The data say next to nothing, so a forecast from a narrow prior is the model's own course.

    Runs go on from whole people, whom the approximate methods give exactly only at the start.
    """
    options = cell.on_network | ({"particles": 20, "samples": 500} if cell.is_random else {"samples": 10})
    data = pd.DataFrame({"time": [0.3 if cell.is_random or cell.method == "exact" else 1e-6], "y": [2.0]})
    keys = {"priors": {"beta": "uniform(1.9999, 2.0001)"}, "method": cell.method, "chains": 1}
    found = pf.posterior(cell.model, data, observe={"y": "normal(total(U), 1000)"}, **keys, **options, **ONE)
    result = checked(pf.forecast(found, times=[END], runs=500, **ONE))
    reference = replace(cell.reference, beta=2, sees_means=False)
    assert has_mean(users_in(result["U"]), reference.master(END) @ reference.users)


def with_known_beta(cell, observed):
    """Return a cell by the method whose turn it is, and a posterior whose prior leaves no doubt."""
    methods = ["ode", "ssa", "tau"]
    if cell.name not in ("time", "threshold"):  # There, the likelihoods of a bridge would take minutes.
        methods += ["exact", "linear-noise", "pair"]
    lacks = {own.method: own.lacks for own in SUPPORT if own.function == "posterior"}
    able = [method for method in methods if not features_of(cell.model).intersection(lacks[method])]
    cell = Cell(cell.name, cell.method or able[list(CASES).index(cell.name) % len(able)])
    keys = {"priors": {"beta": f"uniform({BETA - 1e-6}, {BETA + 1e-6})"}, "method": cell.method, "chains": 1}
    keys |= cell.on_network | ({"particles": 20, "samples": 200} if cell.is_random else {"samples": 40})
    return cell, pf.posterior(cell.model, **observed, **keys, **ONE)


def check(cell):
    """The data say next to nothing, so the smoothed states follow the model's own course. Replicates always do."""
    cell, found = with_known_beta(cell, OBSERVED | {"observe": {"y": "normal(total(U), 100)"}})
    smoothed = checked(found)["smoothed"].sel(compartment="U", time=TIMES[0]).sum()
    assert float(smoothed) == pytest.approx(cell.users(TIMES[0]), abs=Z * 2 / 50**0.5 if cell.is_random else 0.02)
    level = checked(pf.check(with_known_beta(cell, OBSERVED)[1], replicates=10_000, **ONE)).sel(statistic="y: level")
    exact = Cell(cell.name, "ssa") if cell.method == "linear-noise" else cell
    assert level["observed"] == np.mean(SEEN)
    assert float(level["replicated"]) == pytest.approx(np.mean([*map(exact.users, TIMES)]), abs=Z * 2 / 100)


def compare_models(cell):
    """With one value of beta, the evidence is its likelihood. So is the elpd, unless that is estimated by particles."""
    cell, found = with_known_beta(cell, OBSERVED)
    result = checked(pf.compare_models({"one": found, "other": found}, **ONE)).sel(model="one")
    error = Z * float(result["log_evidence_standard_error"]) + cell.tolerance
    assert float(result["log_evidence"]) == pytest.approx(cell.log_likelihood(), abs=error)
    assert float(result["elpd"]) == pytest.approx(cell.log_likelihood(), abs=0.15 if cell.is_random else cell.tolerance)


def compare(cell):
    result = checked(pf.compare(cell.model, times=TIMES, **RUNS)).sel(time=END)
    assert close(pf.select(result["users_mean"], method="ode"), Cell(cell.name, "ode").users())
    for method in RANDOM:
        own = pf.select(result, method=method)
        assert abs(own["users_mean"] - cell.users()) < Z * own["users_sd"] / np.sqrt(RUNS["runs"])


def converge(cell):
    result = checked(pf.converge(cell.model, populations=[4, 8], times=[END], **RUNS)).sel(population=4)
    gaps = cell.reference.counts - cell.reference.ode(END)
    if cell.model.stages:
        gaps = gaps @ [[1, 0], [0, 1], [0, 1]]
    exact = np.sqrt(cell.reference.master(END) @ (gaps**2).mean(axis=1)) / 4
    assert (abs(result["error"] - exact) < Z * result["standard_error"]).all()


def experiment(cell):
    plan = {"model": cell.model, "networks": {"all": cell.network()}}
    result = checked(pf.experiment(plan, times=TIMES, exposure="per-tie", **RUNS)).sel(time=END).squeeze()
    shares = cell.reference.users / np.maximum(cell.reference.counts.sum(axis=1), 1)
    assert is_near(result, "prevalence", cell.reference.master(END) @ shares)


def histories(cell):
    options = {"network": cell.network(), "exposure": "per-tie", "keep": 1000, "runs": 1000, **ONE}
    result = checked(pf.histories(cell.model, times=TIMES, **options))
    assert agrees(result["state"] == 1, cell.users())


def persistence(cell):
    result = checked(pf.persistence(cell.model, [4], **ONE))
    assert close(10 ** result["log10_mean_time"].item(), cell.reference.mean_time())


def linear_noise(cell):
    result = checked(pf.linear_noise(cell.model, times=TIMES))
    assert ("A rate is discontinuous" in result.attrs["notes"]) == (cell.name == "threshold")
    start = np.array(cell.reference.start, float)
    _, covariance = cell.reference.linear_noise(start, np.zeros((len(start), len(start))), 0, END)
    assert close(result["users_sd"][-1] ** 2, cell.reference.using @ covariance @ cell.reference.using, 1e-4)


def control(cell):
    """Where a control is free, the least influence is best."""
    result = checked(pf.control(cell.model, {"beta": (2, 5)}, "total(U)", end=END, points=201))
    by_ode = Cell(cell.name, "ode")
    halves = np.linspace(0, EVENT_TIME, 41), np.linspace(EVENT_TIME + 1e-9, END, 41)
    cost = sum(simpson([by_ode.users(time, beta=2) for time in times], x=times) for times in halves)
    assert close(result["cost"], cost, 1e-3)


def r0(cell):
    assert close(pf.r0(cell.model), cell.r0())


def next_generation(cell):
    assert close(abs(np.linalg.eigvals(checked(pf.next_generation(cell.model))["matrix"])).max(), cell.r0())


def equilibria(cell):
    result = checked(pf.equilibria(cell.model)).isel(equilibrium=-1)
    assert result["stable"]
    assert close(result["U"].sum(), Cell(cell.name, "ode").users(40))


def bifurcation(cell):
    result = checked(pf.bifurcation(cell.model, "beta", (0.2, 5)))
    assert close(result["critical_value"][result["kind"] == "transcritical"].item(), BETA / cell.r0())


def cells():
    """The quick run has each analysis and method once, with a case in turn, and every refusal."""
    for row, support in enumerate(SUPPORT):
        for column, name in enumerate(CASES):
            lacking = features_of(cached_case(name, 4)[0]).intersection(support.lacks)
            is_quick = lacking or (
                column == row % len(CASES)
                and support.function not in ("fit", "posterior", "forecast", "check", "compare_models")
            )
            label = "-".join(filter(None, [support.function, support.method, "waves" * support.of_waves, name]))
            yield pytest.param(support, name, lacking, id=label, marks=[] if is_quick else [pytest.mark.slow])


@pytest.mark.parametrize(("support", "name", "lacking"), list(cells()))
def test_a_cell_agrees_with_its_reference_or_is_refused_before_any_work(support, name, lacking, monkeypatch):
    check = globals()[support.function + "_of_waves" * support.of_waves]
    cell = Cell(name, support.method)
    if support.of_waves and name == "threshold":  # Whether a count can change depends on the answers too.
        with pytest.raises(pf.ModelError, match="on totals that never change"):
            check(cell)
        return
    if not lacking:
        check(cell)
        return
    monkeypatch.setattr(Batch, "__new__", lambda *_, **__: pytest.fail("runs were set up before the refusal"))
    with pytest.raises(pf.ModelError, match=f"cannot take ({'|'.join(lacking)})"):
        check(cell)


def test_the_cases_have_every_feature():
    assert frozenset().union(*(features_of(cached_case(name, 4)[0]) for name in CASES)) == set(get_args(Feature))


def test_every_function_that_takes_a_model_is_declared():
    others = {"Model", "ModelError", "abm", "contact_matrix", "load", "models", "network", "split", "reproduce"}
    of_results = {"plot", "rerun", "save", "select", "table", "to_arviz"}
    assert {support.function for support in SUPPORT} == set(pf.__all__) - others - of_results


def test_the_manual_shows_the_declarations():
    assert compatibility.PAGE.read_text("utf-8") == compatibility.page(), "run python -m docs.tools.compatibility"

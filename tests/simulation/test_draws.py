"""`draws=`: each run is the plain run with its own values, and averages are those of the mixture."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import peerflow as pf
from tests.inference.cases import MIXED
from tests.support import CHANCE, RANDOM, Z, model_of, sis

DECAY = model_of({"U": 3}, "U ->: k * U", parameters={"k": 1}, using=["U"])
TWO = {"beta": [0.5, 3]}


@pytest.mark.parametrize("method", ["ode", "dp5", *RANDOM])
@pytest.mark.parametrize("starts", [{}, {"U[old]": "uniform(0, 2)"}], ids=["rates", "starts"])
def test_run_k_is_the_plain_run_with_its_values(method, starts):
    model = pf.Model(extends=MIXED, compartments={"S": [5, 6]}, definitions={"pull": "die * U"})
    where = {"network": {"source": "random", "mean_degree": 3, "fresh": True}} if method == "abm" else {}
    case = {"end": 3, "points": 4, "flows": True, **where}
    draws = {"beta": "gamma(2, 4)", "quit": stats.uniform(0.2, 1), "die": "log_uniform(0.01, 1)", **starts}
    found = pf.simulate(model, method, draws=draws, runs=20, seed=1, **case)
    fewer = pf.simulate(model, method, draws=draws, runs=7, seed=1, threads=1, **case)
    xr.testing.assert_allclose(fewer, found.isel(run=slice(7)))
    for run in (0, 6):
        own = found.isel(run=run)
        values = {"beta": [own["beta[young]"].item(), own["beta[old]"].item()], "die": own["die"].item()}
        values["quit"] = own["quit_drawn"].item()
        users = own["U[old]"].item() if starts else 1
        random = {"runs": run + 1, "seed": 1} if method in RANDOM else {}
        initial = {"U[old]": users, "S[old]": 7 - users}
        plain = pf.simulate(model, method, parameters=values, initial=initial, **random, **case)
        for name in ("S", "U", "pull", "quit", "flow"):
            np.testing.assert_allclose(own[name], plain[name][run] if random else plain[name], rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize(
    ("text", "law"),
    [
        ("uniform(1, 3)", stats.uniform(1, 2)),
        ("log_uniform(0.1, 5)", stats.loguniform(0.1, 5)),
        ("normal(9, 0.5)", stats.norm(9, 0.5)),
        ("normal(2.5, 1)", stats.truncnorm(-2.5, np.inf, 2.5, 1)),
        ("log_normal(-1, 0.5)", stats.lognorm(0.5, scale=np.exp(-1))),
        ("gamma(2, 4)", stats.gamma(2, scale=1 / 4)),
        ("beta(2, 5)", stats.beta(2, 5)),
    ],
)
def test_each_prior_is_the_law_that_it_names(text, law):
    drawn = pf.simulate(DECAY, "ssa", draws={"k": text}, times=[0], runs=20_000, seed=1)["k"]
    assert stats.kstest(drawn, law.cdf).pvalue > CHANCE


def test_any_table_will_do_and_each_row_is_used_before_any_is_used_again(tmp_path):
    columns = {"beta": [1.0, 2, 3, 4], "quit": [0.1, 0.2, 0.3, 0.4]}
    pd.DataFrame(columns).to_csv(tmp_path / "draws.csv")
    chains = xr.Dataset({name: (("chain", "draw"), np.reshape(own, (2, 2))) for name, own in columns.items()})
    tables = [columns, pd.DataFrame(columns), tmp_path / "draws.csv", chains]
    first, *others = (pf.simulate(sis(), draws=table, runs=8, seed=1, points=2) for table in tables)
    assert all(other.identical(first) for other in others)
    assert np.sort(first["beta"].values.reshape(2, 4)).tolist() == [columns["beta"]] * 2
    np.testing.assert_allclose(first["beta"], 10 * first["quit"])


def test_parts_summaries_and_checkpoints_have_the_same_runs(tmp_path):
    case = {"draws": {"k": "gamma(2, 2)"}, "runs": 300, "seed": 1, "end": 1}
    whole = pf.simulate(DECAY, "ssa", **case)
    assert pf.simulate(DECAY, "ssa", checkpoint=tmp_path, **case).identical(whole)
    np.testing.assert_allclose(
        pf.simulate(DECAY, "ssa", summary=True, **case)["U"].sel(statistic="mean"), whole["U"].mean("run")
    )
    with pytest.raises(pf.ModelError, match="other work"):
        pf.simulate(DECAY, "ssa", checkpoint=tmp_path, **case | {"draws": {"k": "gamma(2, 3)"}})


def test_extinction_is_that_of_the_mixture_and_has_no_mean_if_runs_outlast_it():
    found = pf.extinction(DECAY, draws={"k": "gamma(2, 2)"}, end=2, runs=10_000, seed=1)
    chance = sum(weight * (1 + n) ** -2.0 for n, weight in enumerate([1, -3, 3, -1]))
    assert abs(found["extinct"][-1] - chance) < Z * 0.005
    assert np.isnan(found["mean_time"])
    assert "make use last longest" in found.attrs["notes"]
    assert "and parameter uncertainty" in found.attrs["notes"]
    assert found["k"].dims == ("run",)


def test_a_drawn_rate_can_start_use_again():
    model = pf.Model(extends=DECAY, parameters={"new": 0}, transitions={"come": "-> U: new"})
    assert "drug_free_share" in pf.extinction(model, draws={"new": [1]}, end=5, runs=9, seed=1)


@pytest.mark.slow
def test_an_outbreak_is_that_of_the_mixture():
    found = pf.outbreak(sis(), population=10_000, draws={"beta": [0.5, 2, 4], "U": [1, 2, 3]}, runs=3_000, seed=1)
    assert found["branching"].item() == pytest.approx((0 + 1 / 2 + 3 / 4) / 3, abs=1e-3)
    assert abs(found["chance"].item() - 5 / 12) < Z * 0.5 / np.sqrt(3_000)
    assert 'starting values of "U" are not used' in found.attrs["notes"]
    with pytest.raises(pf.ModelError, match="drug-free community differs from draw to draw"):
        pf.outbreak(
            pf.Model(extends=sis(), parameters={"b": 1}, transitions={"in": "-> S: b", "out": "S ->: S"}),
            population=50,
            draws={"b": [1, 2]},
        )


@pytest.mark.parametrize("method", ["ode", "ssa"])
def test_scenarios_share_the_values_unless_they_have_their_own(method):
    variants = {"twice": {"events": {"e": {"at": 0, "set": {"k": "2 * k"}}}}, "fixed": {"parameters": {"k": 1}}}
    found = pf.scenarios(DECAY, variants, method, draws={"k": [0.5, 2]}, end=1, runs=4_000, seed=1)
    last = found.isel(time=-1, compartment=0)
    expected = [3 * np.exp(-np.array(rates)).mean() for rates in ([0.5, 2], [1, 4], [1])]
    error = (last["mean_upper"] - last["mean_lower"]) / 4 if method == "ssa" else 0
    assert (abs(last["mean"] - expected) <= Z * error + 1e-8).all()
    assert 'In "fixed": its own "k" takes the place of the draws' in found.attrs["notes"]
    assert pf.rerun(found).equals(found)


def test_compare_draws_for_the_ode_too():
    found = pf.compare(DECAY, population=30, draws={"k": [0.5, 2]}, end=1, runs=400, seed=1).isel(
        time=-1, compartment=0
    )
    ends = 30 * np.exp([-0.5, -2])
    assert found["mean"][0] == pytest.approx(ends.mean())
    assert (abs(found["mean"] - ends.mean()) < Z * found["sd"] / 20).all()
    assert (found["sd"] > 0.9 * ends.std()).all()
    assert np.isnan(found["noise_sd"])


@pytest.mark.slow
def test_an_experiment_has_the_same_values_in_every_arm():
    plan = {"model": sis(), "networks": {"club": "karate"}, "interventions": {"x": {"action": "cut", "count": 3}}}
    found = pf.experiment(plan, draws={"beta": [0, 4]}, end=3, runs=600, seed=1)
    plain = [pf.experiment(plan, parameters={"beta": beta}, end=3, runs=600, seed=2) for beta in (0, 4)]
    for name in ("recruited", "recruited_difference", "recruited_well_mixed"):
        error = (found[f"{name}_upper"] - found[f"{name}_lower"]) / 4
        assert (abs(found[name] - (plain[0][name] + plain[1][name]) / 2) <= Z * 1.5 * error).all()
    assert found["beta"].mean() == 2


CALLS = {
    "run": lambda **more: pf.simulate(sis(), "ssa", **more),
    "extinction": lambda **more: pf.extinction(sis(), **more),
    "outbreak": lambda **more: pf.outbreak(sis(), **more),
    "compare": lambda **more: pf.compare(sis(), **more),
    "scenarios": lambda **more: pf.scenarios(sis(), {"slow": {"parameters": {"quit": 2}}}, **more),
    "experiment": lambda **more: pf.experiment({"model": sis(), "networks": {"any": "random"}}, **more),
}


@pytest.mark.slow
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_result_with_draws_is_saved_shown_and_made_again(call, tmp_path):
    case = {"population": 20, "runs": 6, "end": 1, "seed": 1}
    found = call(draws={"beta": stats.gamma(3, scale=0.5)}, **case)
    for name in ("r.nc", "r.csv", "r.html"):
        pf.save(found, tmp_path / name)
    assert pf.rerun(tmp_path / "r.nc")["beta"].equals(found["beta"])
    assert "beta drawn for each run" in (tmp_path / "r.html").read_text("utf-8")
    pf.save(call(**case), tmp_path / "plain.csv")
    assert len(pd.read_csv(tmp_path / "r.csv")) == len(pd.read_csv(tmp_path / "plain.csv"))


@pytest.mark.slow
def test_the_commands_go_from_a_table_to_a_forecast(command):
    Path("sis.toml").write_text(sis().to_toml())
    Path("seen.csv").write_text("time,seen\n1,3\n2,5\n")
    case = "sis.toml seen.csv --observe seen=poisson(U) --population 20 --seed 1"
    command(f"posterior {case} --prior beta=uniform(1,3) --samples 20 --out p.nc --out p.csv --out p.html")
    assert list(pd.read_csv("p.csv")) == ["chain", "draw", "beta"]
    assert "Probability of extinction" in command("forecast p.nc --end 4 --runs 50 --out f.html --out f.csv").out
    assert "log-likelihood" in command(f"fit {case} --free beta=0.1:9 --out fit.html").out
    for source, name in (("p.nc", "a.nc"), ("p.csv", "b.nc"), ("beta=uniform(1,3)", "c.nc")):
        command(f"extinction sis.toml --population 20 --runs 9 --seed 1 --draws {source} --out {name}")
    first, second, third = (xr.load_dataset(name) for name in ("a.nc", "b.nc", "c.nc"))
    assert first["beta"].equals(second["beta"])
    assert "use forecast" in first.attrs["notes"]
    assert "from the priors" in third.attrs["notes"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": {"bta": [1]}}, 'draws: unknown name "bta"'),
        ({"draws": {"beta": [1, None]}}, 'row 1, "beta"'),
        ({"draws": {"beta": [1, 2], "quit": [1]}}, "columns do not make a table"),
        ({"draws": {"beta": []}}, "is empty"),
        ({"draws": {"beta": 2}}, "give a posterior"),
        ({"draws": {"beta": "uniform(-1, 1)"}}, "goes outside its range"),
        ({"draws": {"beta": [1, -1]}}, r"negative .*beta = -1"),
        ({"draws": {"U": [50]}}, "more people than the model has"),
        ({"draws": TWO, "parameters": {"beta": 1}}, "in both draws and parameters"),
        ({"draws": TWO, "method": "exact"}, '"exact" cannot use draws'),
        ({"draws": xr.Dataset({"beta": ("time", [1])})}, "holds no draws"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(pf.ModelError, match=message):
        pf.extinction(sis(), population=20, **options)

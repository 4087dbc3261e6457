"""Past a limit, the refusal names it. Without the limit, most of these would not end."""

import re

import numpy as np
import pytest

import peerflow as pf
from peerflow.model.errors import Caveat
from tests.support import METHODS, model_of, run, sis

pytestmark = pytest.mark.filterwarnings("ignore", category=Caveat)


def numbered(count, value):
    return {f"x{n}": value for n in range(count)}


def doubling(count, form="{0} + {0}", first="U"):
    """Return definitions, each of which uses the one before it twice."""
    return {"d0": first} | {f"d{n + 1}": form.format(f"d{n}") for n in range(count)}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"transitions": {"a": f"U -> S: {'(' * 5000}U{')' * 5000}"}}, "more than 200 operations deep"),
        ({"transitions": {"a": f"U -> S: {'-' * 5000}U"}}, "more than 200 operations deep"),
        ({"transitions": {"a": "U -> S: " + "U + " * 30_000 + "U"}}, "more than 100,000 characters"),
        ({"transitions": {"a": "U -> S: " + "1 < (" * 40 + "U" + ") < 2" * 40}}, "more than 100,000 operations"),
        ({"transitions": {"a": "1e9 U -> S: U"}}, "10,000 people at most"),
        ({"transitions": numbered(5001, "U -> S: U")}, "5,000 at most"),
        ({"compartments": numbered(5001, 1)}, "5,000 at most"),
        ({"parameters": numbered(50_001, 1)}, "50,000 at most"),
        ({"groups": {"names": [*numbered(100_001, 1)]}}, "100,000 groups at most"),
        ({"groups": {"names": [*numbered(10_000, 1)]}, "compartments": numbered(1001, 1)}, "10,000,000 allowed"),
        ({"definitions": {"a": "b + 1", "b": "2 * a"}}, "circle"),
        ({"stages": {"U": 101}}, "100 stages at most"),
    ],
    ids=range(12),
)
def test_a_model_that_is_too_large(keys, message):
    with pytest.raises(pf.ModelError, match=message) as caught:
        pf.Model(extends=sis(), **keys)
    assert len(str(caught.value)) < 1000


def test_a_file_that_is_too_large_or_extends_too_far(tmp_path):
    with (tmp_path / "large.toml").open("wb") as stream:
        stream.truncate(20_000_001)
    (tmp_path / "deep.toml").write_text("name = " + "[" * 5000 + "]" * 5000)
    for number in range(60):
        (tmp_path / f"{number}.toml").write_text(f'extends = "{min(number + 1, 58) if number < 58 else 57}.toml"')
    for name, message in {"large": "20 MB", "deep": "too deeply", "0": "50 long at most", "57": "circle"}.items():
        with pytest.raises(pf.ModelError, match=message):
            pf.load(tmp_path / f"{name}.toml")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"points": 10**9}, "10,000,000 at most"),
        ({"method": "ssa", "population": 10, "runs": 10**11}, "summary=True"),
        ({"method": "ssa", "population": 1e20}, "population"),
        ({"method": "abm", "population": 1e9}, "100,000,000"),
    ],
)
def test_a_result_that_is_too_large(options, message):
    with pytest.raises(pf.ModelError, match=message):
        pf.simulate(sis(), **options)


@pytest.mark.parametrize("method", METHODS)
def test_a_tower_of_powers_is_a_rate_that_is_not_finite(method):
    with pytest.raises(pf.ModelError, match=r"not finite|infinite"):
        run(model_of({"U": 5}, "U -> : 9^9^9 * U"), method)


@pytest.mark.parametrize(
    "definitions",
    [
        {"d40": "1 + 1 / 9^9^9"},
        {"d40": "1 + 1 / exp(exp(exp(exp(exp(9)))))"},
        doubling(40, "{0} * {0}", "1 + 1e-300"),
        doubling(40, "({0}^20 + {0}) / 2", "quit"),
        doubling(40, "({0} + quit) / ({0} + 1)", "quit"),
        doubling(40, "({0} + sqrt({0})) / 2", "quit"),
    ],
    ids=range(6),
)
def test_r0_comes_without_a_formula_that_would_be_too_long(definitions):
    model = pf.Model(extends=sis(), definitions=definitions, transitions={"t1": "U -> S: d40 * U"})
    assert pf.next_generation(model)["r0"] == pytest.approx(2)
    assert model.to_latex().count("\n") < 100


def test_definitions_that_double_are_worked_out_once():
    model = pf.Model(extends=sis(), definitions=doubling(60), transitions={"t1": "U -> S: d60 / 2^60"})
    assert np.allclose(pf.simulate(model)["U"], pf.simulate(sis())["U"], rtol=1e-12)


@pytest.mark.slow
def test_sbml_functions_that_double(tmp_path):
    def function(number):
        call = f"<apply><ci>f{number - 1}</ci><ci>x</ci></apply>"
        body = f"<apply><times/>{call}{call}</apply>" if number else "<cn>1</cn>"
        math = f'<math xmlns="http://www.w3.org/1998/Math/MathML"><lambda><bvar><ci>x</ci></bvar>{body}</lambda></math>'
        return f'<functionDefinition id="f{number}">{math}</functionDefinition>'

    pf.save(model_of({"U": 5}, "U -> : 7 * U"), path := tmp_path / "a.xml")
    functions = f"<listOfFunctionDefinitions>{''.join(map(function, range(50)))}</listOfFunctionDefinitions>"
    text = path.read_text().replace("<listOfCompartments>", functions + "<listOfCompartments>")
    path.write_text(re.sub(r"<cn[^>]*> 7 </cn>", "<apply><ci>f49</ci><ci>U</ci></apply>", text))
    with pytest.raises(pf.ModelError, match="too long, once functions are written out"):
        pf.load(path)


@pytest.mark.parametrize(
    ("method", "rate"),
    [*((method, rate) for method in METHODS for rate in ("10 * U", "U * U")), ("ssa", "(10 + sin(t)) * U")],
)
def test_a_population_that_explodes_is_an_error(method, rate, monkeypatch):
    monkeypatch.setattr("peerflow.runtime.explosion._PEOPLE", 100_000)
    with pytest.raises(pf.ModelError, match="at time"):
        run(model_of({"U": 5}, f"U -> 2 U: {rate}"), method)


def test_leaps_end_when_a_small_count_keeps_them_from_following_an_explosion(monkeypatch):
    monkeypatch.setattr("peerflow.runtime.explosion._PEOPLE", 1000)
    model = model_of({"S": 5, "U": 50}, "-> S: 10 * U", "S -> U: S * U")
    with pytest.raises(pf.ModelError, match="grown too large"):
        run(model, "tau")


@pytest.mark.parametrize("runs", [1, 8])
def test_a_tally_may_pass_any_size(runs, monkeypatch):
    monkeypatch.setattr("peerflow.runtime.explosion._PEOPLE", 1000)
    result = run(model_of({"U": 1, "Seen": 0}, "-> Seen: 1000 * U"), "ssa", runs, threads=1)
    assert np.allclose(result["Seen"][:, -1], 100_000, rtol=0.02)


@pytest.mark.parametrize("options", [{"population": 10**13}, {"population": 10**7, "mean_degree": 10**6}])
def test_a_network_that_is_too_large(options):
    with pytest.raises(pf.ModelError, match="does not fit in memory"):
        pf.network("random", **options)


@pytest.mark.parametrize(
    "math",
    [
        "<apply><abs/>" * 10**5 + "<cn>7</cn>" + "</apply>" * 10**5,
        "<apply><plus/>" + "<cn>7</cn>" * 10**6 + "</apply>",
        f'<kineticLaw formula="{"U+" * 10**5}U"/>',
    ],
    ids=["deep", "long", "as text"],
)
def test_sbml_that_would_crash_its_library(math, tmp_path):
    pf.save(model_of({"U": 5}, "U -> : 7 * U"), path := tmp_path / "a.xml")
    path.write_text(re.sub(r"<cn[^>]*> 7 </cn>", math, path.read_text()))
    with pytest.raises(pf.ModelError, match="more than 5,000 elements or operands deep"):
        pf.load(path)


def test_an_expression_that_is_too_long_for_sbml(tmp_path):
    with pytest.raises(pf.ModelError, match="too long to write as SBML"):
        pf.save(model_of({"U": 5}, "U -> : max(" + "U + 1, " * 3000 + "U)"), tmp_path / "a.xml")


SEEN = {"data": {"time": [1, 2], "y": [2, 1]}, "observe": {"y": "poisson(U + 0.1)"}, "population": 10}
LEARNED = SEEN | {"priors": {"beta": "uniform(1, 3)"}}
FITTED = SEEN | {"observe": {"y": "U"}, "free": {"beta": (1, 3)}}
SIZED = [
    (pf.compare, {"population": 10}, "runs threads"),
    (pf.converge, {}, "runs"),
    (pf.extinction, {"population": 10}, "runs"),
    (pf.extinction, {"population": 10, "method": "splitting"}, "runs particles"),
    (pf.quasi_stationary, {"population": 10, "method": "particles"}, "runs particles"),
    (pf.outbreak, {"population": 10, "method": "ssa"}, "runs"),
    (pf.persistence, {}, "runs"),
    (pf.histories, {"population": 10}, "runs"),
    (pf.scenarios, {"population": 10, "method": "ssa", "variants": {"v": {"parameters": {"beta": 1}}}}, "runs"),
    (pf.simulate, {"draws": {"beta": "uniform(1, 3)"}}, "runs"),
    (pf.likelihood, SEEN | {"method": "ssa"}, "runs particles"),
    (pf.posterior, LEARNED | {"method": "ssa"}, "chains samples particles"),
    (pf.fit, FITTED | {"intervals": "bootstrap"}, "starts resamples"),
    (pf.sensitivity, {"method": "sobol"}, "samples"),
]


@pytest.mark.parametrize("size", [10**11, 10**30])
@pytest.mark.parametrize(
    ("function", "options", "name"),
    [(function, options, name) for function, options, names in SIZED for name in names.split()],
)
def test_an_absurd_amount_of_work_is_refused_at_once(function, options, name, size):
    with pytest.raises(pf.ModelError, match=f"{name}.*(at most|do not fit in memory)"):
        function(sis(), **options, **{name: size})


@pytest.mark.parametrize("folder", ["", " "])
def test_a_checkpoint_needs_a_name(folder):
    with pytest.raises(pf.ModelError, match="path of a folder"):
        pf.simulate(sis(), "ssa", population=10, checkpoint=folder)


@pytest.mark.parametrize("end", [1e-320, 1e308])
def test_particles_refuse_an_absurd_end(end):
    with pytest.raises(pf.ModelError, match="end cannot be"):
        pf.extinction(sis(), "splitting", population=10, end=end)

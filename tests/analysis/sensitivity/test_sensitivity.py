import numpy as np
import pytest

import peerflow as pf
from tests.support import is_near, model_of

DECAY = model_of({"U": 3, "Q": 0}, "U -> Q: k * U", parameters={"k": 0.5, "a": 1, "b": 2, "zero": 0}, using=["U"])


def test_indices_of_r0_are_those_of_its_formula():
    p = pf.load("illicit-use").parameters
    light, heavy = (sum(p[name] for name in names.split()) for names in ("mu alpha gamma sigma psi", "mu rho phi d"))
    share = p["kappa"] * p["alpha"] / (heavy + p["kappa"] * p["alpha"])
    exact = {"beta": 1, "kappa": share, "gamma": -p["gamma"] / light, "rho": -share * p["rho"] / heavy, "omega": 0}
    result = pf.sensitivity("illicit-use", output="R0", vary=list(exact))
    assert result["index"].values.ravel() == pytest.approx(list(exact.values()), abs=1e-7)


def test_indices_of_expressions_flows_and_functions():
    outputs = {"left": "U", "gone": "flow(t0)", "own": lambda model: model.parameters["a"] / model.parameters["k"] ** 2}
    result = pf.sensitivity(DECAY, output=outputs, end=3)
    exact = [[-1.5, 1.5 / np.expm1(1.5), -2], [0, 0, 1], [0, 0, 0]]
    assert result["index"].values == pytest.approx(np.array(exact), abs=1e-6)
    assert result.notes == 'Left out, since they are 0: "zero".'


def test_one_at_a_time_averages_over_the_living_compartments():
    result = pf.sensitivity(DECAY, "one-at-a-time", end=2, factor=3).sel(parameter="k")
    lost = 3 * (np.exp(-1) - np.exp(-3))
    assert [*result["change"].values, result["mae"]] == pytest.approx([-lost, lost, lost])


def test_a_change_that_breaks_the_model_costs_only_its_own_answer():
    result = pf.sensitivity("substance-use", "one-at-a-time", vary=["b1", "b2"], end=1)
    assert result["mae"].isnull().values.tolist() == [False, True]
    assert "cannot be computed with b2 = 1.6" in result.notes


@pytest.mark.parametrize("backend", ["ssa", "tau", "abm"])
def test_the_chance_of_extinction_has_its_exact_index(backend):
    def chance(k):
        return (1 - np.exp(-2 * k)) ** 3

    result = pf.sensitivity(DECAY, output="extinct", vary=["k"], end=2, backend=backend, runs=600_000, seed=1)
    exact = (chance(0.55) - chance(0.5 / 1.1)) / (2 * np.log(1.1)) / chance(0.5)
    assert is_near(result, "baseline", chance(0.5))
    assert is_near(result, "index", exact)
    assert not is_near(result, "index", 1.05 * exact)


def test_sobol_indices_of_the_ishigami_function():
    ranges = dict.fromkeys(["a", "b", "zero"], (-np.pi, np.pi))
    output = "sin(a) + 7 * sin(b)^2 + 0.1 * zero^4 * sin(a)"
    result = pf.sensitivity(DECAY, "sobol", output=output, vary=ranges, samples=4096, end=0.01, seed=1)
    first = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2
    second = 49 / 8
    both = 0.01 * np.pi**8 * 8 / 225
    for name, parts in (("first_order", [first, second, 0]), ("total_order", [first + both, second, both])):
        assert is_near(result.squeeze(), name, np.array(parts) / (first + second + both))
        assert (result[f"{name}_upper"] - result[name] < 0.06).all()


def test_morris_effects_of_a_plane_and_a_product():
    ranges = {"a": (0, 2), "b": (1, 4)}
    result = pf.sensitivity(DECAY, "morris", output=["3 * a - b", "a * b"], vary=ranges, end=0.01, seed=1)
    plane = result.isel(output=0)
    product = result.isel(output=1)
    assert plane[["mu", "mu_star", "sigma"]].to_dataarray().values == pytest.approx(
        np.array([[6, -3], [6, 3], [0, 0]]), abs=1e-9
    )
    assert is_near(product, "mu_star", [2 * 2.5, 3 * 1])
    assert (product["sigma"] > 1).all()


@pytest.mark.parametrize("method", ["sobol", "morris"])
def test_a_random_output_repeats_with_its_seed_and_its_noise_is_noted(method):
    options = {"output": "extinct", "vary": {"k": (0.49, 0.51)}, "end": 2, "samples": 16, "runs": 400, "seed": 0}
    result = pf.sensitivity(DECAY, method, **options)
    assert result.identical(pf.sensitivity(DECAY, method, **options, threads=1))
    assert "Raise runs" in result.notes


def test_each_group_has_its_own_index():
    model = model_of({"U": [1, 3]}, "U -> : k * U", groups={"names": ["x", "y"]}, parameters={"k": [1, 2]}, using=["U"])
    left = np.array([1, 3]) * np.exp([-1, -2])
    index = pf.sensitivity(model, end=1)["index"].squeeze().to_series().to_dict()
    assert index == pytest.approx({"k[x]": -left[0] / left.sum(), "k[y]": -2 * left[1] / left.sum()}, rel=1e-5)
    with pytest.raises(pf.ModelError, match=r"must be one number\. Write total"):
        pf.sensitivity(model, output="U")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "sobel"}, 'Did you mean "sobol"'),
        ({"samples": 8}, "cannot use samples"),
        ({"vary": ["kk"]}, 'Did you mean "k"'),
        ({"vary": ["U"]}, "not a parameter"),
        ({"vary": ["zero"]}, "nothing to vary"),
        ({"vary": {"k": (0, 1)}}, "cannot use ranges"),
        ({"method": "sobol", "vary": {"k": (1, 0)}}, "must be below the highest"),
        ({"method": "sobol", "samples": 100}, "power of 2, such as 128"),
        ({"output": "V"}, 'unknown name "V"'),
        ({"output": "flow(U)"}, 'unknown transition "U"'),
        ({"output": "log(-U)"}, "not a finite number"),
        ({"output": 3}, "output must be"),
        ({"output": "extinct", "backend": "ode"}, "never reaches zero"),
        ({"output": "r0", "end": 5}, "end has no effect"),
        ({"times": [1]}, "cannot use times"),
        ({"seed": 1}, "cannot use seed"),
    ],
)
def test_faults_are_named(options, message):
    with pytest.raises(pf.ModelError, match=message):
        pf.sensitivity(DECAY, **options)


def test_without_salib_the_error_says_how_to_get_it(monkeypatch):
    monkeypatch.setattr("peerflow.formats.extras.find_spec", lambda _: None)
    with pytest.raises(pf.ModelError, match="pip install"):
        pf.sensitivity(DECAY, "morris")

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize

import peerflow as pf
from tests.support import model_of

LINE = model_of({"X": 1}, "-> X: a * b", parameters={"a": 1, "b": 1})
TIMES = np.arange(1.0, 13)
NOISY = 3 + 0.5 * TIMES + np.random.default_rng(1).normal(0, 0.3, 12)
WIDE = {"X": (0, 20), "a": (0, 5)}


def fit(model, data, free, **options):
    return pf.fit(model, data, free, **{"starts": 4, "seed": 1} | options)


def regression(weights):
    """Return the textbook estimates of the line, the half widths of their 95% intervals, and the AIC."""
    design = np.column_stack([np.ones(12), TIMES])
    inverse = np.linalg.inv(design.T * weights @ design)
    estimates = inverse @ (design.T * weights) @ NOISY
    errors = NOISY - design @ estimates
    squares = weights @ errors**2
    aic = 6 - 2 * stats.norm.logpdf(errors, scale=np.sqrt(squares / 12 / weights)).sum()
    return estimates, stats.t.ppf(0.975, 10) * np.sqrt(np.diag(inverse) * squares / 10), aic


@pytest.mark.parametrize("column", [{}, {"weight": TIMES}, {"sd": TIMES**-0.5}], ids=["plain", "weight", "sd"])
def test_a_line_has_the_estimates_intervals_and_aic_of_regression(column):
    result = fit(LINE, {"time": TIMES, "X": NOISY} | column, WIDE)
    estimates, reach, aic = regression(TIMES if column else np.ones(12))
    assert result["estimate"].values == pytest.approx(estimates, rel=1e-6)
    assert (result["estimate_upper"] - estimates).values == pytest.approx(reach, rel=3e-3)
    assert (estimates - result["estimate_lower"]).values == pytest.approx(reach, rel=3e-3)
    assert result["aic"] == pytest.approx(aic)


@pytest.mark.slow
def test_the_bootstrap_has_the_width_of_the_sandwich_formula():
    result = fit(LINE, {"time": TIMES, "X": NOISY}, WIDE, intervals="bootstrap", resamples=300)
    design = np.column_stack([np.ones(12), TIMES])
    solver = np.linalg.pinv(design)
    errors = (NOISY - design @ solver @ NOISY) / np.sqrt(1 - np.diag(design @ solver))
    width = 2 * stats.t.ppf(0.975, 10) * np.linalg.norm(solver * errors, axis=1)
    # The 2.5% points of 300 resamples give a width with a standard error of 5.5%.
    assert (result["estimate_upper"] - result["estimate_lower"]).values == pytest.approx(width, rel=0.25)


def test_known_values_are_recovered_from_stocks_flows_and_gaps():
    truth = {"pi1": 4.2, "pi2": 0.7, "pi3": 0.9, "pi4": 1.6, "pi5": 2.5, "U": 0.03}
    *pis, _ = truth.items()
    path = pf.simulate(
        "suar-shares", times=np.arange(9) / 2, parameters=dict(pis), initial={"U": 0.03, "S": 0.77}, flows=True
    )
    times = path["time"].values
    flow = path["flow"].diff("time")
    addicted = path["A"].values[:-1] + flow.sel(transition=["addict", "relapse"]).sum("transition").values
    periods = {"t_start": times[:-1], "t_end": times[1:]}
    table = pd.concat(
        [
            pd.DataFrame({"series": "users", "t_start": times, "value": (path["U"] + path["A"]).where(times != 1)}),
            pd.DataFrame({"series": "recoveries", "value": flow.sel(transition="recover"), **periods}),
            pd.DataFrame({"series": "ever", "value": addicted, **periods}),
        ]
    )
    observe = {"users": "U + A", "recoveries": "flow(recover)", "ever": "A + inflow(A)"}
    result = fit("suar-shares", table, list(truth), observe=observe, intervals="none")
    assert result["estimate"].to_series().to_dict() == pytest.approx(truth, rel=1e-5)
    assert result.sizes["observation"] == 24
    assert pf.load(result).compartments == pytest.approx({"S": 0.77, "U": 0.03, "A": 0.1, "R": 0.1}, rel=1e-5)


def test_the_relative_loss_is_the_sum_of_relative_norms():
    data = {"time": TIMES, "X": NOISY, "Y": 100 * (2 + 0.7 * TIMES)}

    def loss(x):
        line = x[0] + x[1] * TIMES
        return sum(
            w * np.linalg.norm(k * line - y) / np.linalg.norm(y) for w, k, y in ((1.1, 1, NOISY), (1, 100, data["Y"]))
        )

    result = fit(
        LINE, data, WIDE, observe={"X": "X", "Y": "100 * X"}, loss="relative", weights={"X": 1.1}, intervals="none"
    )
    peer = minimize(loss, [3, 0.5], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-12})
    assert [result["loss"], result["baseline_loss"]] == pytest.approx([peer.fun, loss([1, 1])], rel=1e-7)


def test_groups_a_switching_time_and_counts_out_of_a_population():
    groups = {"names": ["x", "y"]}
    model = model_of(
        {"U": 50, "Q": 0}, "U -> Q: (t > begins) * k * U", groups=groups, parameters={"k": [1, 1], "begins": 1}
    )
    left = 50 * np.exp(-np.outer(np.maximum(np.arange(9) - 2.4, 0), [0.3, 0.8]))
    table = {
        "year": 2001 + np.arange(8),
        "x": 20 * left[:-1, 0],
        "quit": -20 * np.diff(left.sum(axis=1)),
        "population": 2000,
    }
    result = fit(
        model,
        table,
        {"k": None, "begins": (1, 4)},
        observe={"x": "U[x]", "quit": "inflow(Q)"},
        period=1,
        intervals="none",
    )
    assert result["estimate"].to_series().to_dict() == pytest.approx(
        {"k[x]": 0.3, "k[y]": 0.8, "begins": 2.4}, rel=1e-5
    )
    assert "the model starts at 2001" in result.notes


@pytest.mark.slow
@pytest.mark.parametrize("intervals", ["profile", "bootstrap"])
@pytest.mark.parametrize("values", [NOISY, 3 + 0.5 * TIMES], ids=["noisy", "exact"])
def test_values_that_only_count_as_a_product_are_not_identifiable(values, intervals):
    options = {"intervals": intervals} | ({"resamples": 40} if intervals == "bootstrap" else {})
    with pytest.warns(UserWarning, match="Not identifiable|At a bound") as caught:
        result = fit(LINE, {"time": TIMES, "X": values}, {"X": None, "a": None, "b": (0.5, 0.7)}, **options)
    assert 'Not identifiable: "a", "b"' in str(caught[-1].message)
    assert result["identifiable"].values.tolist() == [True, False, False]
    assert result.sel(name="b")[["estimate_lower", "estimate_upper"]].to_dataarray().values == pytest.approx([0.5, 0.7])


def test_a_value_at_its_bound_is_warned_of():
    with pytest.warns(UserWarning, match='At a bound: "a"'):
        result = fit(LINE, {"time": TIMES, "X": NOISY}, {"X": None, "a": (0.01, 0.45)})
    assert result["at_bound"].values.tolist() == [False, True]


def test_a_small_value_in_a_wide_range_is_not_at_its_bound():
    result = fit(LINE, {"time": TIMES, "X": NOISY}, {"X": (0, 1e4), "a": (0, 1e4)})
    assert result["estimate"].values == pytest.approx(regression(np.ones(12))[0], rel=1e-6)
    assert result.notes == ""


def test_many_starts_find_the_best_of_many_minima_on_any_number_of_threads():
    data = {"time": TIMES / 2, "wave": np.sin(2.3 * TIMES / 2)}
    options = {"observe": {"wave": "sin(a * t)"}, "starts": 16, "intervals": "none"}
    result = fit(LINE, data, {"a": (0, 6)}, threads=2, **options)
    assert result["estimate"].item() == pytest.approx(2.3)
    assert result["start_loss"].max() > 1
    assert result.identical(fit(LINE, data, {"a": (0, 6)}, threads=1, **options))


def test_bounds_in_which_the_model_often_fails_are_searched_all_the_same():
    result = fit(LINE, {"time": TIMES, "X": NOISY}, {"X": None, "a": (-5, 1)}, intervals="none")
    assert result["estimate"].values == pytest.approx(regression(np.ones(12))[0], rel=1e-6)


def test_too_few_observations_give_no_intervals():
    result = fit(LINE, {"time": [1, 2], "X": [3, 4]}, WIDE)
    assert result["estimate_lower"].isnull().all()
    assert "no confidence intervals" in result.notes


@pytest.mark.parametrize(
    "text",
    [
        "time,X\n1,3\n2,\n3,4\n4,4.6\n",
        "\ufeff Time ; X ;\r\n1;3;\r\n\r\n2;NA;\r\n4;4.6;\r\n3;4;\r\n",
        'Series\tT_start\tValue\n"X"\t1\t3\nX\t3\t4\nX\t4\t46e-1\n',
    ],
)
def test_a_table_may_be_long_or_wide_and_loosely_written(text, tmp_path):
    (tmp_path / "data.csv").write_bytes(text.encode())
    result = fit(LINE, tmp_path / "data.csv", WIDE, intervals="none")
    assert (result["t_start"].values.tolist(), result["observed"].values.tolist()) == ([1, 3, 4], [3, 4, 4.6])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("time,X\n1,3\n2,many", {}, 'line 3, column "X": "many" is not a number'),
        ("time;X\n1;3,500", {}, "a mark between thousands"),
        ("time,X\n1,3,5", {}, "line 2: expected 2 cells"),
        ("when,X\n1,3", {}, 'needs a column named "time"'),
        ("week,month,X\n1,1,3", {}, "could both be the time"),
        ("time,X,X\n1,3,3", {}, 'two columns named "X"'),
        ("time,X\n1,", {}, "has no values"),
        ("", {}, "is empty"),
        ("time,users\n1,3", {}, "Say what each series"),
        ("time,users\n1,3", {"observe": {"user": "X"}}, 'Did you mean "users"'),
        ("time,X\n1,3", {"observe": {"X": "flow(t0)"}}, "needs a period"),
        ("t_start,t_end,X\n1,2,3", {}, "counts no flow"),
        ("t_start,t_end,X\n2,1,3", {}, "ends at 1, before it starts"),
        ("time,X\n1,3", {"period": 1}, "period is for a flow"),
        ("time,X\n1,3", {"origin": 2}, "before the model starts"),
        ("time,X,sd\n1,3,0", {}, "expected a number above 0"),
        ("time,X\n1,0", {"loss": "relative"}, "is all 0"),
        ("time,X\n1,3", {"loss": "relative", "intervals": "profile"}, "needs a likelihood"),
        ("time,X\n1,3", {"resamples": 100}, "option of"),
        ("time,X\n1,3", {"weights": {"Y": 2}}, 'unknown series "Y"'),
        ("time,X\n1,3", {"free": ["c"]}, 'unknown name "c"'),
        ("time,X\n1,3", {"free": {"X": (-1, 1)}}, "expected 0 or more"),
        ("time,X\n1,3", {"free": ["a"], "parameters": {"a": 0}}, "its value is 0"),
        ("time,X\n1,3", {"free": {"a": (-2, -1)}}, "(?s)cannot be run at any.*the rate is negative"),
    ],
)
def test_faults_are_named(text, options, message, tmp_path):
    (tmp_path / "data.csv").write_text(text)
    with pytest.raises(pf.ModelError, match=message):
        fit(LINE, tmp_path / "data.csv", **{"free": WIDE} | options)

"""Many communities, and mid-sized ones: how long a posterior takes, and how good the approximations are."""

import time
import warnings
from typing import Any

import numpy as np

import peerflow as pf
from benchmarks.timing import in_turn, line, ratio
from peerflow.inference.data_options import DataSource
from peerflow.inference.likelihoods.log_likelihood import LogLikelihood, new_log_likelihood
from peerflow.inference.likelihoods.problem import new_problem
from peerflow.model.arrays import Floats
from peerflow.model.parameters.free_values import read_free_values

SIS = {"start": "S -> U: beta * S * contacts(U)", "stop": "U -> S: quit * U"}
SUR = {"start": SIS["start"], "stop": "U -> R: quit * U", "relapse": "R -> U: 0.3 * R", "forget": "R -> S: 0.5 * R"}
SURVEYED = {"users": "survey(U, 80)"}
POOLED = {"beta": "log_normal(mu, tau)", "mu": "normal(0, 1)", "tau": "half_normal(0.5)"}
YEARS = np.arange(1, 7)

CITY = pf.Model(
    compartments={"S": 4600, "U": 300, "A": 100, "R": 0},
    parameters={"beta": 0.8, "worsen": 0.3, "quit": 0.4, "treat": 0.5, "relapse": 0.4, "recover": 0.3},
    transitions={
        "start": "S -> U: beta * S * (U + A) / (S + U + A + R)",
        "worsen": "U -> A: worsen * U",
        "stop": "U -> S: quit * U",
        "treat": "A -> R: treat * A",
        "relapse": "R -> A: relapse * R",
        "recover": "R -> S: recover * R",
    },
)
QUARTERLY = {"users": "binomial(U, 0.2)", "admitted": "poisson(flow(treat))"}


def towns(sizes: Any, transitions: dict[str, str], betas: Any = 1.5, mixing: float = 0.0) -> pf.Model:
    """A share `mixing` of each town's contacts are with its two neighbours on a ring."""
    ring = np.roll(np.eye(len(sizes)), 1, axis=0)
    matrix = (1 - mixing) * np.eye(len(sizes)) + mixing * (ring + ring.T) / 2
    users = np.rint(0.15 * np.asarray(sizes))
    compartments = {"S": list(sizes - users), "U": list(users)} | ({"R": 0} if transitions is SUR else {})
    axis = {"names": [f"town {number + 1}" for number in range(len(sizes))], "contact_matrix": matrix}
    parameters = {"beta": betas, "quit": 1}
    return pf.Model(groups={"town": axis}, compartments=compartments, parameters=parameters, transitions=transitions)


def surveys(model: pf.Model, seed: int, asked: int = 80) -> dict[str, Any]:
    run = pf.simulate(model, "ssa", times=YEARS, seed=seed).isel(run=0).transpose("town", "time")
    users = run["U"].values
    others = sum(run[name].values for name in model.compartments) - users
    found = np.random.default_rng(seed).hypergeometric(users, others, asked)
    return {
        "town": np.repeat(run["town"].values, len(YEARS)),
        "time": np.tile(YEARS, len(users)),
        "users": found.ravel(),
    }


def twelve_towns(transitions: dict[str, str], count: int = 12) -> tuple[pf.Model, dict[str, Any]]:
    sizes = np.rint(np.geomspace(100, 3000, count))
    betas = list(1.6 * np.exp(0.2 * np.random.default_rng(1).standard_normal(count)))
    return towns(sizes, transitions), surveys(towns(sizes, transitions, betas), 1)


def city_data(seed: int) -> dict[str, Any]:
    quarters = np.arange(1, 61) / 4
    run = pf.simulate(CITY, "ssa", times=quarters, flows=True, seed=seed).isel(run=0)
    rng = np.random.default_rng(seed)
    admitted = np.diff(run["flow"].sel(transition="treat").values, prepend=0)
    return {"time": quarters, "users": rng.binomial(run["U"].values, 0.2), "admitted": rng.poisson(admitted)}


def timed(label: str, *arguments: Any, **options: Any) -> bool:
    """Tell whether a posterior with the defaults comes without a warning."""
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        post = pf.posterior(*arguments, seed=1, threads=1, **options)
    methods = post.attrs.get("filters", post.attrs["method"]).split()
    used = ", ".join(f"{methods.count(name)} {name}" for name in dict.fromkeys(methods))
    size = float(post["effective_size"].min())
    line(label, f"{time.process_time() - start:.0f} s ({used}); effective size {size:,.0f} or more")
    for warning in caught:
        line("  warning", str(warning.message))
    return not caught


def likelihood_of(
    model: pf.Model, data: Any, observe: dict[str, str], method: str, name: str = "beta"
) -> LogLikelihood:
    """Return it as a function of one value, which is the same in all towns."""
    problem = new_problem(model, DataSource(data), method, observe, {"seed": 1})
    free_values = read_free_values(problem.setting.setup, "free", [name], (0.1, 10))
    return new_log_likelihood(problem, free_values, method, np.array([free_values[0].value]))[0]


def mean_and_sd(grid: Floats, logs: Any) -> Floats:
    """Return those of a posterior with a flat prior."""
    weights = np.exp(logs - np.max(logs))
    mean = np.average(grid, weights=weights)
    return np.array([mean, np.sqrt(np.average((grid - mean) ** 2, weights=weights))])


def report_errors(label: str, true: Floats, found: Floats) -> None:
    """Each has a row for each data set: the posterior's mean and its sd."""
    shifts = (found[:, 0] - true[:, 0]) / true[:, 1]
    widths = found[:, 1] / true[:, 1]
    text = f"mean off by {shifts.mean():+.2f} sd (root mean square {np.sqrt(np.mean(shifts**2)):.2f}); "
    line(label, text + f"sd {np.median(widths):.2f} times as large")


def linear_noise_errors(people: int, users: int, count: float, sets: int = 40) -> None:
    """A typical observation is about `count`. Data sets in which use dies out are kept."""
    transitions = {"start": f"S -> U: beta * S * U / {people}", "stop": "U -> S: U"}
    start = {"S": people - users, "U": users}
    model = pf.Model(compartments=start, parameters={"beta": 1.5}, transitions=transitions)
    runs = pf.simulate(model, "ssa", times=np.arange(1, 13), runs=sets, seed=1)["U"].values
    share = count / np.median(runs[runs > 0])
    grid = np.linspace(0.7, 2.8, 43)
    found = []
    for seen in np.random.default_rng(1).poisson(share * runs):
        data = {"time": np.arange(1, 13), "seen": seen}
        pair = [likelihood_of(model, data, {"seen": f"poisson({share} * U)"}, own) for own in ("exact", "linear-noise")]
        found.append([mean_and_sd(grid, [own.evaluate(value[None]).log_likelihood for value in grid]) for own in pair])
    report_errors(f"{users} first users, counts of {count:g}", *np.swapaxes(found, 0, 1))


def block_errors(mixing: float, sets: int = 12) -> None:
    model = towns(np.full(3, 20), SIS, 2.0, mixing)
    grid = np.linspace(0.8, 5, 22)
    found, gaps = [], []
    for seed in range(sets):
        pair = [
            likelihood_of(model, surveys(model, seed, 10), {"users": "survey(U, 10)"}, own)
            for own in ("exact", "block")
        ]
        logs = np.array([[own.evaluate(value[None], 4_000, seed).log_likelihood for value in grid] for own in pair])
        found.append([mean_and_sd(grid, own) for own in logs])
        gaps.append(np.diff(logs[:, logs[0].argmax()])[0])
    report_errors(f"{mixing:.0%} of contacts elsewhere", *np.swapaxes(found, 0, 1))
    line("  log-likelihood off by", f"{np.mean(gaps):+.2f} (root mean square {np.sqrt(np.mean(np.square(gaps))):.2f})")


def main() -> bool:
    print("\nPosteriors by auto with the defaults: CPU time", flush=True)
    right = []
    for label, transitions in (("SIS", SIS), ("three compartments", SUR)):
        right.append(timed(f"12 towns, {label}", *twelve_towns(transitions), POOLED, observe=SURVEYED))
    shared = POOLED | {"quit": "log_normal(0, 0.5)"}
    right.append(timed("12 towns, SIS, a shared rate too", *twelve_towns(SIS), shared, observe=SURVEYED))
    priors = dict.fromkeys(CITY.parameters, "log_normal(-1, 1)")
    right.append(timed("5,000 people, 6 rates", CITY, city_data(1), priors, observe=QUARTERLY))

    print("\nA likelihood by particles for 100 independent towns, over one for 10", flush=True)
    cases = [(model := towns(np.full(count, 200), SIS), surveys(model, 1)) for count in (10, 100)]
    calls = [lambda seed, case=case: pf.likelihood(*case, "ssa", observe=SURVEYED, runs=2, seed=seed) for case in cases]
    few, many = in_turn(3, *((call, 1) for call in calls))
    ratio("CPU time", many.seconds, few.seconds)

    print('\nThe posterior by "linear-noise" beside that by "exact": SIS, 300 people, 12 Poisson counts', flush=True)
    for users, count in ((50, 20), (50, 10), (50, 5), (50, 2), (10, 10), (3, 10)):
        linear_noise_errors(300, users, count)
    print('\nThe posterior by "block" beside that by "exact": 3 towns of 20 people, 6 surveys each', flush=True)
    for mixing in (0.05, 0.2, 0.5):
        block_errors(mixing)
    return all(right)

"""How long a posterior takes with the defaults, on all cores, and whether it is right."""

import time
import warnings
from typing import Any

import numpy as np

import peerflow as pf
from benchmarks.calibration import SIS
from benchmarks.filtering import DATA
from benchmarks.timing import Z, line

SEEN = {"observe": {"seen": "binomial(U, 0.4)"}, "population": 120}
PLAGUE = pf.Model(
    compartments={"S": 254, "I": 7, "R": 0},
    parameters={"alpha": 1, "beta": 0.01},
    transitions={"infection": "S -> I: beta * S * I", "removal": "I -> R: alpha * I"},
)
# Raggett (1982), as tabled in the R package MultiBD.
EYAM = {"time": [0.5, 1, 1.5, 2, 2.5, 3, 4], "S": [235, 201, 153, 121, 110, 97, 83], "I": [14, 22, 29, 20, 8, 8, 0]}


def timed(label: str, means: dict[str, float], *arguments: Any, **options: Any) -> bool:
    """Tell whether the chains agree, and have any `means` that are known."""
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        post = pf.posterior(*arguments, seed=1, **options)
    seconds = time.perf_counter() - start
    sample_size = post["effective_size"]
    line(label, f"{seconds:.1f} s by {post.attrs['method']}; effective size {float(sample_size.min()):,.0f} or more")
    errors = [
        (post[name].mean() - mean) / post[name].std() * np.sqrt(sample_size.sel(name=name))
        for name, mean in means.items()
    ]
    return bool(post["r_hat"].max() <= 1.01) and all(abs(error) < Z for error in errors)


def main() -> bool:
    print("\nPosteriors with the defaults: wall time on all cores", flush=True)
    prior = {"beta": "uniform(0.5, 4)"}
    right = []
    for method in ("auto", "ssa"):
        with warnings.catch_warnings(action="ignore"):
            pf.posterior(SIS, DATA, prior, method, samples=10, **SEEN)
        right.append(timed("SIS, 120 people", {"beta": 1.48021}, SIS, DATA, prior, method, **SEEN))
        right.append(timed("  on one thread", {"beta": 1.48021}, SIS, DATA, prior, method, threads=1, **SEEN))
    vague = dict.fromkeys(PLAGUE.parameters, "log_normal(0, 100)")
    counted = {"S": "exactly(S)", "I": "exactly(I)"}
    right.append(timed("Eyam", {"alpha": 3.2179, "beta": 0.019687}, PLAGUE, EYAM, vague, observe=counted))

    run = pf.simulate("suar-shares", "ssa", population=200, times=range(1, 11), seed=3).isel(run=0)
    rng = np.random.default_rng(1)
    surveys = {"time": run["time"].values} | {
        name: rng.hypergeometric(run[name], 200 - run[name], 100) for name in "UA"
    }
    priors = {"pi1": "uniform(0.5, 10)", "pi2": "log_normal(0, 1)", "pi3": "gamma(2, 2)"}
    asked = {name: f"survey({name}, 100)" for name in "UA"}
    right.append(timed("suar-shares, 3 parameters", {}, "suar-shares", surveys, priors, observe=asked, population=200))
    return all(right)

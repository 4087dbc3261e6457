"""Posteriors by NUTS: against CmdStan's, with many free values, and on a second core.

The environment variable CMDSTAN names CmdStan's folder, in which `make` must work. conda-forge's package sets it.
"""

import json
import os
import shutil
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import peerflow as pf
from benchmarks.calibration import SIS
from benchmarks.timing import line, ratio
from peerflow.inference.posteriors.diagnostics import effective_sample_size
from peerflow.model.arrays import Floats

CHAINS = 2
ROUNDS = 5
WIDEST_GAP = 0.15
"""Between the two samplers' means over all rounds, in posterior standard deviations."""
Workload = tuple[dict[str, Any], dict[str, Any]]
"""The arguments of `posterior`, and Stan's data."""


def age() -> Workload:
    """SIRS in four groups: 10 values, and 80 Poisson counts."""
    groups = list("abcd")
    sizes = np.array([20000, 25000, 30000, 25000])
    users = np.array([20, 20, 10, 5])
    contacts = [[6, 2, 1, 0.5], [1.6, 5, 2, 1], [0.7, 1.7, 4, 1], [0.4, 1, 1.2, 2.5]]
    model = pf.Model(
        using=["U"],
        groups={"names": groups, "contact_matrix": contacts},
        compartments={"S": (sizes - users).tolist(), "U": users.tolist(), "R": 0},
        parameters={"beta": [0.12, 0.10, 0.08, 0.07], "gamma": [0.4, 0.35, 0.3, 0.25], "rho": 0.1, "w": 0.03},
        transitions={"start": "S -> U: beta * S * contacts(U)", "stop": "U -> R: gamma * U", "wane": "R -> S: w * R"},
    )
    times = np.arange(2, 41, 2.0)
    using = pf.simulate(model, times=times)["U"].transpose("time", "group").values
    counts = np.random.default_rng(1).poisson(0.1 * using)
    means = {"beta": -2.3, "gamma": -1.1, "rho": -2.3, "w": -3.5}
    ours = {
        "model": model,
        "data": {"time": times} | dict(zip(groups, counts.T, strict=True)),
        "observe": {group: f"poisson(rho * U[{group}])" for group in groups},
        "priors": {name: f"log_normal({mean}, 0.5)" for name, mean in means.items()},
    }
    return ours, {"N": sizes.tolist(), "U0": users.tolist(), "C": contacts, "y": counts.tolist()}


def heroin() -> Workload:
    """`heroin` on Tennessee's 48 counts: 15 values."""
    people = 5_519_417
    rates = {"alpha": 0.239, "beta_A": 1e-5, "beta_P": 1e-5, "theta_1": 0.27, "theta_2": 0.4, "theta_3": 20}
    rates |= {"epsilon": 2.6, "gamma": 0.005, "sigma": 0.1, "zeta": 0.0923, "nu": 1e-4}
    starts = {"P": 0.1138, "A": 0.00763, "H": 0.000467, "R": 1e-5}
    means = np.log([*rates.values(), *(people * share for share in starts.values())]).round(3).tolist()
    spreads = [1.0] * 11 + [0.3, 0.5, 0.5, 1.0]
    data = pd.read_csv(files("peerflow") / "catalog/data/tennessee.csv")
    data["count"] = (data["count"] * people / data.pop("population")).round().astype(int)
    counted = ["P + inflow(P)", "A + inflow(A)", "H + inflow(H)", "flow(overdose_A)", "flow(overdose_H)"]
    kinds = {"P_year": 1, "P_quarter": 1, "A_year": 2, "H_year": 3, "A_overdose_deaths": 4, "H_overdose_deaths": 5}
    priors = zip(rates | starts, means, spreads, strict=True)
    ours = {
        "model": "heroin",
        "data": data,
        "population": people,
        "observe": {series: f"negative_binomial({counted[kind - 1]}, 100)" for series, kind in kinds.items()},
        "priors": {name: f"log_normal({mean}, {sd})" for name, mean, sd in priors},
    }
    first, last = ((data[column] * 4 + 1).astype(int).tolist() for column in ("t_start", "t_end"))
    rows = {"kind": data["series"].map(kinds).tolist(), "first": first, "last": last, "y": data["count"].tolist()}
    return ours, {"mu": means, "sd": spreads, "people": people, "n": len(data)} | rows


def drifting() -> dict[str, Any]:
    """SIS among 10,000 with 48 steps of a rate, their sd and one more rate, from counts of a stock and of a flow."""
    model = pf.Model(extends=SIS, transitions={"start": "S -> U: (beta * contacts(U) + 0.01) * S"})
    priors = {"beta": "log_random_walk(log_normal(0.3, 0.3), sd, 1)", "sd": "half_normal(0.1)"}
    priors["quit"] = "log_normal(0, 0.2)"
    case = {"observe": {"seen": "poisson(0.3 * U)", "new": "poisson(flow(start))"}, "population": 10_000}
    run = pf.simulate(model, "ode", times=range(1, 49), draws=priors, runs=1, seed=1, **case)
    data = run["observed"].isel(run=0).to_series().unstack("series").reset_index()
    return {"model": model, "data": data, "priors": priors, **case}


def by_peerflow(options: dict[str, Any], seed: int, samples: int = 1_000) -> Floats:
    with warnings.catch_warnings(action="ignore"):
        found = pf.posterior(method="ode", chains=CHAINS, samples=samples, seed=seed, threads=1, **options)
    return np.stack([found[name].values for name in found["name"].values], axis=-1)


def by_stan(program: Path, data: dict[str, Any], seed: int) -> Floats:
    """A dense metric and fixed Runge-Kutta steps are its fastest setting here."""
    Path(program.parent, "data.json").write_text(json.dumps(data))
    chains = []
    for chain in range(CHAINS):
        words = f"sample algorithm=hmc metric=dense_e data file=data.json init=0.5 random seed={CHAINS * seed + chain}"
        subprocess.run([program, *words.split()], cwd=program.parent, capture_output=True, check=True)
        chains.append(pd.read_csv(program.parent / "output.csv", comment="#").filter(regex=r"^p\.").values)
    return np.stack(chains)


def measured(sample: Callable[..., Floats], *arguments: Any) -> tuple[Floats, float]:
    """Return the logarithms of the draws, and the seconds of CPU for each effective draw of the worst value."""
    before = sum(os.times()[:4])
    draws = np.log(sample(*arguments))
    seconds = sum(os.times()[:4]) - before
    return draws, seconds / min(map(effective_sample_size, np.moveaxis(draws, -1, 0)))


def against_stan(workload: Callable[[], Workload], folder: Path) -> bool:
    name = workload.__name__
    program = folder / name
    shutil.copy(Path(__file__).parent / "stan" / f"{name}.stan", folder)
    subprocess.run(["make", program], cwd=os.environ["CMDSTAN"], capture_output=True, check=True)
    options, data = workload()
    by_peerflow(options, 0, samples=10)
    rounds = [
        (*measured(by_peerflow, options, seed), *measured(by_stan, program, data, seed))
        for seed in range(1, ROUNDS + 1)
    ]
    ours, our_times, theirs, their_times = map(np.array, zip(*rounds, strict=True))
    line(name, f"{1 / np.median(our_times):.0f} effective draws/s; Stan has {1 / np.median(their_times):.1f}")
    ratio("  over Stan", their_times, our_times)
    gap = np.max(abs(ours.mean((0, 1, 2)) - theirs.mean((0, 1, 2))) / theirs.std((0, 1, 2)))
    line("  the means differ by", f"{gap:.2f} sd at most")
    return bool(gap < WIDEST_GAP)


def with_defaults(label: str, options: dict[str, Any], method: str = "ode") -> bool:
    """Time one thread and then all, and tell whether the chains converge."""
    seconds = []
    with warnings.catch_warnings(action="ignore"):
        pf.posterior(method=method, chains=1, samples=10, **options)
        for threads in (1, os.cpu_count()):
            start = time.perf_counter()
            found = pf.posterior(method=method, seed=1, threads=threads, **options)
            seconds.append(time.perf_counter() - start)
    size = found["effective_size"].min().item()
    line(label, f"{seconds[1]:.1f} s, {seconds[0] / seconds[1]:.2f}x one thread's speed; effective size {size:,.0f}")
    return bool(found["r_hat"].max() <= 1.01 and size >= 400 and not found["divergences"])


def main() -> bool:
    print("\nNUTS with the defaults: wall time on all cores", flush=True)
    right = [with_defaults(workload.__name__, workload()[0]) for workload in (age, heroin)]
    right.append(with_defaults("A drifting rate, 50 values", drifting()))
    right.append(with_defaults("The same by linear noise", drifting(), "linear-noise"))
    if "CMDSTAN" not in os.environ:
        print("CMDSTAN is not set, so Stan is left out.")
        return all(right)
    print(f"\nNUTS against CmdStan: {CHAINS} chains of 1,000 draws, with warm-up and without compiling", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        right += [against_stan(workload, Path(folder)) for workload in (age, heroin)]
    return all(right)

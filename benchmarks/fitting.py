"""A fit against plain SciPy, and the time that the Tennessee fits take."""

import time
import warnings

import numpy as np
import pandas as pd
from scipy.integrate import odeint
from scipy.optimize import least_squares

import peerflow as pf
from benchmarks.timing import in_turn, line, ratio, speed
from peerflow.analysis.papers.lenhart import HELD, OBSERVED
from peerflow.analysis.papers.mushayabasa import RANGES
from peerflow.formats.series.series_table import DATA

STARTS = 8
BOUNDS = RANGES | {"I": (0.01, 0.5)}
TABLE = pd.read_csv(DATA / "sacendu.csv")


def main() -> bool:
    warnings.simplefilter("ignore", UserWarning)
    print(f"\nFitting: 14 values of illicit-use to Cape Town's series, from {STARTS} starts", flush=True)
    ours, theirs = in_turn(3, (_by_peerflow, 1), (_by_scipy, 1))
    speed("peerflow", ours)
    speed("SciPy's least_squares and odeint", theirs)
    ratio("Ratio", theirs.seconds, ours.seconds)
    line("Root-mean-square error", f"{max(ours.results):.3f} and {max(theirs.results):.3f}")
    right = max(ours.results) < max(theirs.results) + 0.01

    print("\nTennessee's data at default settings, on all cores and by the clock", flush=True)
    for name, authors in (("heroin", 0.621), ("heroin-trend", 0.329)):
        free = [*(parameter for parameter in pf.load(name).parameters if parameter not in HELD), *"PAHR"]
        for intervals in ("none", "bootstrap"):
            began = time.perf_counter()
            found = pf.fit(name, "tennessee", free, observe=OBSERVED, loss="relative", intervals=intervals, seed=1)
            losses = found["start_loss"].values
            reached = f"loss {losses.min():.4f}; {sum(losses <= authors)} starts reach {authors}"
            line(f"{name}, intervals {intervals}", f"{time.perf_counter() - began:.0f} s; {reached}")
            right &= losses.min() <= authors
    return bool(right)


def _by_peerflow(seed: int) -> float:
    observe = {"Cape Town": "100 * (1 - S / (S + I + Ia + M + R))"}
    options = {"observe": observe, "starts": STARTS, "intervals": "none", "seed": seed, "threads": 1}
    return pf.fit("illicit-use", "sacendu", BOUNDS, **options)["rmse"].item()


def _by_scipy(seed: int) -> float:
    times = TABLE["year"].to_numpy() - 1996.5
    observed = TABLE["Cape Town"].to_numpy()

    def slope(state, _, omega, mu, kappa, beta, gamma, rho, epsilon, alpha, psi, delta, d, sigma, phi):
        s, light, heavy, ill, found = state
        starting = beta * s * (light + kappa * heavy)
        return [
            mu - starting - mu * s,
            starting - (mu + psi + alpha + sigma + gamma) * light,
            alpha * light - (mu + d + phi + rho) * heavy,
            sigma * light + phi * heavy - (mu + delta + epsilon) * ill,
            gamma * light + rho * heavy + epsilon * ill - (mu + omega) * found,
        ]

    def errors(x):
        path = odeint(slope, [0.99 - x[-1], x[-1], 0.01, 0, 0], times, tuple(x[:-1]), rtol=1e-10, atol=1e-12)
        return 100 * (1 - path[:, 0] / path.sum(axis=1)) - observed

    low, high = np.array(list(BOUNDS.values())).T
    starts = np.random.default_rng(seed).uniform(low, high, (STARTS, len(low)))
    cost = min(least_squares(errors, start, bounds=(low, high), x_scale=high - low, ftol=1e-6).cost for start in starts)
    return float(np.sqrt(2 * cost / len(times)))

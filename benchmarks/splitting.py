"""How often the interval of "splitting" covers the exact mean time, on cases that are hard for it."""

from typing import Any

import numpy as np

import peerflow as pf
from benchmarks.timing import line

_SEEDS = 40
_WANTED = 0.93
_SIZES: dict[str, dict[str, Any]] = {
    "As persistence runs it": {"runs": 12, "particles": 250},
    "With the defaults, and a quarter of the seeds": {},
}


def _model(start: dict[str, float], *transitions: str, using: str = "U") -> pf.Model:
    named = {f"t{number}": text for number, text in enumerate(transitions)}
    return pf.Model(compartments=start, transitions=named, using=list(using))


CASES: dict[str, tuple[Any, dict[str, Any]]] = {
    "SIS": (_model({"S": 0.5, "U": 0.5}, "S -> U: 2 * S * U", "U -> S: U"), {"population": 200}),
    "SIRS, which spirals": (
        _model({"S": 0.5, "U": 0.1, "R": 0.4}, "S -> U: 5 * S * U", "U -> R: U", "R -> S: 0.3 * R"),
        {"population": 500},
    ),
    "suar-shares": ("suar-shares", {"population": 60, "parameters": {"pi1": 6}}),
    "A slow protection": (
        _model({"S": 0.3, "U": 0.3, "P": 0.4}, "S -> U: 5 * S * U", "U -> S: U", "P -> S: 0.05 * P", "S -> P: 0.1 * S"),
        {"population": 150},
    ),
    "A fast group and a slow one": (
        _model(
            dict.fromkeys("SUTV", 0.25),
            "S -> U: S * (5 * U + 0.02 * V)",
            "U -> S: U",
            "T -> V: 0.2 * T * (5 * V + 0.02 * U)",
            "V -> T: 0.2 * V",
            using="UV",
        ),
        {"population": 80},
    ),
}


def main() -> bool:
    exact = {name: pf.extinction(model, "exact", times=[0], **own)["mean_time"] for name, (model, own) in CASES.items()}
    is_right = True
    for title, sizes in _SIZES.items():
        print(f"\nSplitting: coverage of the 95% interval. {title}", flush=True)
        seeds = range(_SEEDS if sizes else _SEEDS // 4)
        everything = []
        for name, (model, own) in CASES.items():
            trials = [_trial(model, own | sizes, seed, exact[name].item()) for seed in seeds]
            line(name, _told(np.array(trials)))
            everything += trials
        covered, trusted = np.transpose(everything)
        line("All", _told(np.array(everything)))
        error = np.sqrt(_WANTED * (1 - _WANTED) / trusted.sum())
        is_right &= covered[trusted].mean() >= _WANTED - 2 * error
    return bool(is_right)


def _trial(model: Any, options: dict[str, Any], seed: int, exact: float) -> tuple[bool, bool]:
    """Tell whether the interval covers, and whether it came without a note."""
    try:
        found = pf.extinction(model, "splitting", seed=seed, **options)
    except pf.ModelError:
        return False, False
    return bool(found["mean_time_lower"] <= exact <= found["mean_time_upper"]), not found.attrs["notes"]


def _told(trials: Any) -> str:
    covered, trusted = trials.T
    return (
        f"{covered[trusted].sum()} of {trusted.sum()} without a note; {covered[~trusted].sum()} of {(~trusted).sum()} "
        "with one, or refused"
    )

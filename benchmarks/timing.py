"""Timing in alternate rounds, so that a machine whose speed drifts is fair to everyone."""

import gc
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from peerflow.model.arrays import Floats

Z = 4.5


class Timed(NamedTuple):
    seconds: Floats
    """For one run, in each round."""
    results: list[Any]


def in_turn(rounds: int, *entrants: tuple[Callable[[int], Any], int]) -> list[Timed]:
    """Time each function, which takes a seed and makes the given number of runs. Seed 0 is the warm-up."""
    timed = [Timed(np.zeros(rounds), []) for _ in entrants]
    for seed in range(rounds + 1):
        for (work, runs), (seconds, results) in zip(entrants, timed, strict=True):
            gc.collect()
            start = time.process_time()
            result = work(seed)
            if seed:
                seconds[seed - 1] = (time.process_time() - start) / runs
                results.append(result)
    return timed


def line(label: str, text: str) -> None:
    print(f"  {label:<34}{text}", flush=True)


def speed(label: str, timed: Timed) -> None:
    seconds = np.median(timed.seconds)
    line(label, f"{1 / seconds:,.0f} runs/s" if seconds < 0.02 else f"{seconds:#.3g} s")


def ratio(label: str, theirs: Floats, ours: Floats) -> None:
    ratios = theirs / ours
    line(label, f"{np.median(ratios):.1f}x (rounds from {ratios.min():.1f} to {ratios.max():.1f})")


def means_agree(label: str, ours: ArrayLike, theirs: ArrayLike) -> bool:
    """Print two samples' means, and tell whether chance explains the gap."""
    ours = np.ravel(ours)
    theirs = np.ravel(theirs)
    error = np.concatenate([ours - ours.mean(), theirs - theirs.mean()]).std(ddof=2) * np.sqrt(
        1 / len(ours) + 1 / len(theirs)
    )
    agree = abs(ours.mean() - theirs.mean()) <= Z * error
    line(label, f"{ours.mean():,.1f} and {theirs.mean():,.1f}, ± {error:.2g}: {'agree' if agree else 'DISAGREE'}")
    return bool(agree)

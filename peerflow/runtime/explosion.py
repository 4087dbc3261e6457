"""When a population has exploded. A run that takes every event in turn would then never end."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from peerflow.jit.compiler import subroutine
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError
from peerflow.model.setup import Setup

_PEOPLE = 20_000_000
_TIMES_THE_START = 100
"""A population has exploded when it has passed both."""


class Growth(NamedTuple):
    counted: Floats
    """1 for each slot that counts. A tally can grow for ever, but where rates do not change it cannot speed them up."""
    most: float


def new_growth(setups: Sequence[Setup]) -> Growth:
    table = setups[0].table
    counted = np.repeat(table.living, table.groups) if table.changing else table.read
    most = max(_PEOPLE, *(_TIMES_THE_START * setup.start.sum() for setup in setups))
    return Growth(counted.astype(float), float(most))


@subroutine
def has_exploded(growth: Growth, state: Floats, lane: int = 0, lanes: int = 1) -> bool:
    people = 0.0
    for slot, counted in enumerate(growth.counted):
        people += counted * state[slot * lanes + lane]
    return people > growth.most


def explosion(setup: Setup, time: float, state: Floats, leaping: bool = False) -> ModelError:
    return ModelError(
        f"the population has grown too large to count {setup.describe(time, state)}. Check the rates that add people, "
        + ("or ask for an earlier end." if leaping else 'ask for an earlier end, or use "tau".')
    )

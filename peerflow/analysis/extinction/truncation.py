"""Where to cut off an open population, so that its master equation has finitely many states."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from decimal import Decimal
from typing import NamedTuple

from peerflow.analysis.extinction.population_growth import can_grow, people_in_ode
from peerflow.master_equation.chain import Chain
from peerflow.master_equation.states import TooLarge, counted_slots, most_states
from peerflow.model import values
from peerflow.model.errors import ModelError
from peerflow.model.setup import Setup
from peerflow.model.structure.users import using_slots
from peerflow.simulation.arguments.output_times import END
from peerflow.simulation.job import Job

TRUSTED_LOSS = 1e-3
"""A mean time is given only if truncation loses less than this."""
WANTED_LOSS = 1e-9
_FAIR_LOSS = 1e-6
_CHEAP = 10_000
"""With more states than this, the fair loss will do."""
_CAP_GROWTH = 1.25
_LEAST_GAIN = 1.3
"""The factor by which a higher cap must raise the odds of extinction against loss."""


class AbsorptionProbabilities(NamedTuple):
    """The probabilities that use ends, and that the population first passes its cap."""

    extinct: float
    lost: float


NOTHING_LOST = AbsorptionProbabilities(extinct=1, lost=0)


def solved_chain(
    job: Job, setup: Setup, most_people: int | None, instead: str, fates: Callable[[Chain], AbsorptionProbabilities]
) -> Chain:
    """Solve a community. If it can grow, cap it at `most_people`, or where the probability that is lost is negligible.

    `fates` gives the probabilities that matter for the question.
    """
    cap, ample = caps(job, setup, most_people)
    with _refusing(setup, cap, instead):
        chain = Chain(setup, cap)
    extinct, lost = fates(chain) if most_people is None and cap < math.inf else NOTHING_LOST
    while lost > (WANTED_LOSS if len(chain.users) < _CHEAP else _FAIR_LOSS):
        odds = extinct / lost
        try:
            chain = Chain(setup, math.ceil(_CAP_GROWTH * chain.cap))
        except TooLarge:
            break
        extinct, lost = fates(chain)
        if chain.cap >= ample and extinct <= _LEAST_GAIN * odds * lost:
            break  # A population that grows for ever passes any cap.
    return chain


def caps(job: Job, setup: Setup, most_people: int | None) -> tuple[float, float]:
    """Return the least cap on people that is worth trying, and one that is well above the ODE until the end."""
    if most_people is not None:
        cap = values.whole("most_people", most_people, least=int(setup.start.ravel() @ setup.table.read))
        return cap, cap
    if not can_grow(setup):
        return math.inf, math.inf
    peak = people_in_ode(setup, job.times[-1] or END).max()
    return math.ceil(peak + math.sqrt(peak) + 2), math.ceil(peak + 6 * math.sqrt(peak) + 5)


@contextmanager
def _refusing(setup: Setup, cap: float, instead: str) -> Iterator[None]:
    try:
        yield
    except TooLarge:
        size = most_states(setup, counted_slots(setup, using_slots(setup.model)), cap)
        states = f"{size:,}" if size < 1e12 else f"{Decimal(size):.1e}"
        capped = f", with its people capped at {cap:,}" if cap < math.inf else ""
        raise ModelError(
            f'this community has up to {states} states{capped}. That is too many for the method "exact". Use {instead}.'
        ) from None

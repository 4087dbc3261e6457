"""Whether a population can grow, and how far. Compartments that only keep a tally are not counted."""

import numpy as np

from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError
from peerflow.model.setup import Setup
from peerflow.model.structure.users import using_slots
from peerflow.model.structure.zero_rates import rows_with_zero_rate
from peerflow.progress.reporting import without_progress
from peerflow.simulation.execution import make_runs
from peerflow.simulation.job import new_job
from peerflow.simulation.setting import Setting


def can_grow(setup: Setup) -> bool:
    table = setup.table
    can_fire = ~rows_with_zero_rate(setup, np.zeros(len(table.living), bool))
    return bool((table.gains_in(table.read)[can_fire] > 0).any())


def people_in_ode(setup: Setup, end: float) -> Floats:
    """Return them at evenly spaced times from 0 to `end`."""
    return _solution(setup, end) @ setup.table.read


def _solution(setup: Setup, end: float) -> Floats:
    job = new_job(setup.model, "ode", {"end": end, "rtol": 1e-6})
    with without_progress():
        return make_runs(job, [Setting(setup, None)]).states[0]


def keeps_growing(setup: Setup, end: float) -> bool:
    """Tell whether the ODE is still growing at `end`, or grows a hundredfold before then."""
    if not can_grow(setup):
        return False
    for halvings in range(12, -1, -1):  # Little by little, since a huge population can make the ODE very stiff.
        people = people_in_ode(setup, end / 2**halvings)
        if people.max() > 100 * (people[0] + 1):
            return True
    return _is_growing(people)


def users_keep_growing(setup: Setup, end: float) -> bool:
    """Tell whether the ODE's users and people both still grow long after `end`, or after a thousandfold rise."""
    if not can_grow(setup):
        return False
    for doublings in range(-12, 7):
        try:
            states = _solution(setup, end * 2.0**doublings)
        except ModelError:
            return False
        people = states @ setup.table.read
        if people.max() > 1_000 * (people[0] + 1):
            break
    users = states @ using_slots(setup.model)
    return _is_growing(people) and _is_growing(users) and users[-1] > 1


def _is_growing(counts: Floats) -> bool:
    return bool(counts[-1] > 1.5 * counts[: len(counts) // 2 + 1].max())

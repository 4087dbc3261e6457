"""Whether a population can grow, and how far. Compartments that only keep a tally are not counted."""

import numpy as np

from peerflow.model.arrays import Floats
from peerflow.model.setup import Setup
from peerflow.model.zero_rates import rows_with_zero_rate
from peerflow.runs.execution import make_runs
from peerflow.runs.job import Setting, new_job


def can_grow(setup: Setup) -> bool:
    table = setup.table
    return any((table.read @ table.stoichiometry > 0) & ~rows_with_zero_rate(setup, np.zeros(len(table.living), bool)))


def people_in_ode(setup: Setup, end: float) -> Floats:
    """Return them at evenly spaced times from 0 to `end`."""
    job = new_job(setup.model, "ode", {"end": end, "rtol": 1e-6})
    return make_runs(job, [Setting(setup, None)]).states[0] @ setup.table.read


def keeps_growing(setup: Setup, end: float) -> bool:
    """Tell whether the ODE is still growing at `end`, or grows a hundredfold before then."""
    if not can_grow(setup):
        return False
    for halvings in range(12, -1, -1):  # Little by little, since a huge population can make the ODE very stiff.
        people = people_in_ode(setup, end / 2**halvings)
        if people.max() > 100 * (people[0] + 1):
            return True
    return people[-1] > 1.5 * people[: len(people) // 2 + 1].max()

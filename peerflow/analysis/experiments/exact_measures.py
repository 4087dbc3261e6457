"""What `scenarios` measures, from the master equation."""

import numpy as np

from peerflow.analysis.extinction.exact_courses import followed, refuse_chance_events
from peerflow.master_equation.states import counted_slots
from peerflow.model.arrays import Floats
from peerflow.model.model import slots_in_use
from peerflow.model.stages import staging_of
from peerflow.model.users import restarting
from peerflow.runs.job import Setting


def exact_measures(setting: Setting, times: Floats) -> tuple[Floats, Floats, dict[str, Floats]]:
    """Return the mean of each slot over time, of each row's whole flow, and the measures of use."""
    refuse_chance_events(setting.setup)
    staging = staging_of(setting.setup.model)
    setup = setting.spelled_out().setup
    table = setup.table
    using = slots_in_use(setup.model)
    living = np.repeat(table.living, table.groups)
    counted = counted_slots(setup, using | living)
    moments = followed(setup, times, counted, False, None).moments
    flows = np.array([moment.flows for moment in moments])
    states = np.maximum(setup.start.ravel() + flows @ table.stoichiometry.T, 0)
    of_use = {}
    if using.any():
        distributions = [moment.distribution for moment in moments]
        shares = [
            own.chances @ (own.points @ (1.0 * using) / np.maximum(own.points @ living, 1)) for own in distributions
        ]
        if restarting(setup):
            moments = followed(setup, times, counted, True, None).moments
        of_use = {"prevalence": np.array(shares), "extinct": np.minimum([moment.extinct for moment in moments], 1)}
    return staging.fold(states), staging.fold(flows[-1], rows=True), of_use

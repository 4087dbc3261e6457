"""What `scenarios` measures, from the master equation."""

import numpy as np

from peerflow.analysis.extinction.exact_courses import followed, slots_to_follow
from peerflow.model.arrays import Floats
from peerflow.model.model import slots_in_use
from peerflow.model.stages import staging_of
from peerflow.model.users import restarting
from peerflow.runs.job import Setting


def exact_measures(setting: Setting, times: Floats) -> tuple[Floats, Floats, dict[str, Floats]]:
    """Return the mean of each slot over time, of each row's whole flow, and the measures of use."""
    staging = staging_of(setting.setup.model)
    setup = setting.spelled_out().setup
    table = setup.table
    using = slots_in_use(setup.model)
    living = np.repeat(table.living, table.groups)
    counted = slots_to_follow(setup, using | living)
    moments = followed(setup, times, counted, False, None).moments
    flows = np.array([moment.flows for moment in moments])
    distributions = [moment.distribution for moment in moments]
    tallies = np.maximum(setup.start.ravel() + flows @ table.stoichiometry.T, 0)
    states = np.where(counted, [own.chances @ own.points for own in distributions], tallies)
    of_use = {}
    if using.any():
        shares = [
            own.chances @ (own.points @ (1.0 * using) / np.maximum(own.points @ living, 1)) for own in distributions
        ]
        if restarting(setup):
            moments = followed(setup, times, counted, True, None).moments
        of_use = {"prevalence": np.array(shares), "extinct": np.minimum([moment.extinct for moment in moments], 1)}
    return staging.fold(states), staging.fold(flows[-1], rows=True), of_use

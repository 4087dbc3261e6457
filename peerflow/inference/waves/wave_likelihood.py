"""`likelihood`, for the waves of a survey."""

from typing import TYPE_CHECKING

import numpy as np

from peerflow.inference.likelihoods.likelihood_methods import EXACT
from peerflow.inference.waves.joint_chain import JointChain
from peerflow.inference.waves.survey import WaveSurvey, wave_method
from peerflow.model.errors import Caveat, ModelError, warn
from peerflow.model.model import table_of
from peerflow.model.stages import staging_of
from peerflow.results.datasets import annotated

if TYPE_CHECKING:
    import xarray


def wave_likelihood(survey: WaveSurvey, method: str) -> "xarray.Dataset":
    import xarray

    if wave_method(method, EXACT).has_particles:
        raise ModelError(f'the likelihood of waves is found by "exact", and not by "{method}".')
    model = survey.job.model
    panel = survey.panel()
    chain = JointChain(panel)
    logs, chances = chain.filtered()
    if np.isnan(logs).any():
        raise ModelError("somebody's hazard is negative, or not finite. Check the parameters.")
    compartments = staging_of(model).slots[panel.slots][chain.states] // table_of(model).groups
    counts = (compartments[..., None] == np.arange(len(model.compartments))).sum(axis=1)
    filtered = np.where(np.cumsum(logs)[:, None] > -np.inf, chances @ counts, np.nan)
    notes = survey.notes
    if logs.min() == -np.inf:
        time = survey.table_times[logs.argmin()]
        notes.append(f"The model cannot bring about the wave at time {time:g}. So from there, filtered is NaN.")
        warn(notes[-1], Caveat)
    variables, coordinates = survey.about_answers()
    variables |= {
        "log_likelihood": logs.sum(),
        "conditional": ("time", logs),
        "filtered": (("time", "compartment"), filtered, {"units": "people"}),
    }
    attrs = survey.provenance("likelihood", "exact", {}, seeded=False)
    return annotated(xarray.Dataset(variables, coordinates, attrs), notes)

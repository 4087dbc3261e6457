"""Why agents on a network part from the ODE: the pair approximation, which lies between the two."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from peerflow.formats.model_file import Model
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError
from peerflow.networks.shape import shape_of_network
from peerflow.runs.cautions import notes_on_pairs
from peerflow.runs.execution import make_runs
from peerflow.runs.job import Job, Setting
from peerflow.runs.well_mixed import at_mean_degree

_MOST_CHANCES = 10_000_000
"""Ties times the square of the slots. With more, the pairs would take minutes."""


def paths_between(job: Job, setting: Setting) -> tuple[dict[str, Floats], list[str]]:
    """Return the people in each slot over time, by the name that the result gives each path; and notes."""
    agents = setting.agents
    if agents is None or agents.network is None:
        return {}, []
    paths = {"pair_mean": np.full((len(job.times), setting.setup.table.slots), np.nan)}
    if job.draws:
        return paths, ["There is no pair_mean, since the runs have their own values."]
    if agents.exposure == "per-tie":
        mixed = at_mean_degree(agents)
        paths["mixed_mean"] = make_runs(
            replace(job, model=cast(Model, mixed.model)).by("ode"), [Setting(mixed, None)]
        ).states[0]
    states = len(setting.spelled_out().setup.start)
    if len(agents.network.outward.arcs) / 2 * states**2 > _MOST_CHANCES:
        return paths, ['There is no pair_mean, since it would take long. For that, simulate by "pair".']
    try:
        paths["pair_mean"] = make_runs(job.by("pair"), [setting]).states[0]
    except ModelError as error:
        return paths, [f"There is no pair_mean: {error}"]
    return paths, notes_on_pairs(agents)


def shape_variables(setting: Setting) -> dict[str, Any]:
    if setting.agents is None or setting.agents.network is None:
        return {}
    shape = shape_of_network(setting.agents.network)
    return {"mean_degree": shape.mean_degree, "degree_sd": shape.degree_sd, "clustering": shape.clustering}

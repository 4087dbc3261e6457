"""A model, a community and a table of observations, made ready for `likelihood`, `fit` or `posterior`."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from peerflow.formats.models.model_file import ModelLike, load
from peerflow.inference.data_options import DataSource, table_time_labels
from peerflow.inference.likelihoods.observed_data import (
    Observation,
    Observations,
    read_observations,
    refuse_more_than_there_are,
)
from peerflow.model.arrays import Floats
from peerflow.model.setup import with_schedules
from peerflow.simulation.arguments.options import ON_NETWORK, RANDOM_METHODS, RandomMethod, given
from peerflow.simulation.arguments.timing import Context
from peerflow.simulation.job import Job, new_job
from peerflow.simulation.setting import Setting

LikelihoodMethod = RandomMethod | Literal["auto", "exact", "linear-noise", "ode"]
OPTIONS_OF: dict[str, Sequence[str]] = {
    **dict.fromkeys(("auto", "abm"), ("particles", *ON_NETWORK)),
    **dict.fromkeys(("ssa", "tau"), ("particles",)),
    **dict.fromkeys(("exact", "linear-noise", "ode"), ()),
}


class InferenceProblem(NamedTuple):
    job: Job
    """That of the engine behind the method. It has a seed, whatever the method."""
    setting: Setting
    observations: Observations

    @property
    def time_labels(self) -> dict[str, str]:
        """Those of the table's time."""
        return table_time_labels(self.job.model, self.observations.calendar)

    def by(self, method: str) -> "InferenceProblem":
        """Return the same for the method that "auto" has taken."""
        engine = _engine_for(method, self.job.options)
        if engine == self.job.method:
            return self
        job = self.job.by(engine)
        return InferenceProblem(job, job.setting(), self.observations)

    def provenance(self, analysis: str, method: str, own: Mapping[str, Any]) -> dict[str, Any]:
        """Return a result's `attrs`, with the analysis's `own` options."""
        job = self.job.without_options("end", "points", "rtol", "runs").with_options(own)
        setup = self.setting.setup
        attrs = job.provenance([self.setting], analysis, method, self.observations.times[-1])
        return attrs | {"data": self.observations.record, "people": round(setup.start[setup.table.living].sum())}

    def about_observations(self, rows: Sequence[Observation] = ()) -> dict[str, Any]:
        """Return the coordinates over `observation`: for the table's, and then for some more `rows`."""
        rows = [*self.observations.rows, *rows]
        starts, ends = self.observations.calendar.in_table(np.transpose([(own.since, own.until) for own in rows]))
        coordinates = {
            "observation": np.arange(len(rows)),
            "of_series": ("observation", [observation.series for observation in rows]),
            "at_time": ("observation", ends, self.time_labels),
        }
        if (starts < ends).any():
            coordinates["t_start"] = ("observation", starts)
            coordinates["t_end"] = ("observation", np.where(starts < ends, ends, np.nan))
        return coordinates


def new_problem(
    model: ModelLike,
    source: DataSource,
    method: str,
    observe: Any,
    options: Mapping[str, Any],
    later: Floats | None = None,
) -> InferenceProblem:
    """`options` are some of those of runs. These may go on past the last observation, to some `later` times."""
    loaded, parameters = with_schedules(load(model), options.get("parameters"))
    observations = read_observations(loaded, source, observe)
    shared = {name: value for name, value in options.items() if name != "parameters"} | given(parameters=parameters)
    engine = _engine_for(method, options)
    context = Context(
        observations.calendar, observations.times if later is None else np.union1d(observations.times, later)
    )
    job = new_job(loaded, "ssa" if engine == "ode" else engine, shared, context).by(engine)
    job = job.with_options({"observe": dict(observe), "origin": observations.calendar.origin})
    setting = job.setting()
    if not job.random and "population" not in options:
        setting.setup.in_whole_people()  # The model's numbers then have to be people.
    refuse_more_than_there_are(observations.rows, setting.setup)
    return InferenceProblem(
        job, setting, observations._replace(notes=observations.notes + observations.notes_on_values(setting.setup))
    )


def _engine_for(method: str, options: Mapping[str, Any]) -> str:
    if method in ("ode", "linear-noise"):
        return "ode"
    if options.keys() & ON_NETWORK:
        return "abm"
    return method if method in RANDOM_METHODS else "ssa"

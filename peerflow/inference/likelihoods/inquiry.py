"""A model, a community and a table of observations, made ready for `likelihood`, `fit` or `posterior`."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from peerflow.formats.models.model_file import ModelLike, load
from peerflow.inference.data_options import DataSource, table_time_labels
from peerflow.inference.likelihoods.evidence import (
    Evidence,
    Reading,
    read_evidence,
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


class Inquiry(NamedTuple):
    job: Job
    """That of the engine behind the method. It has a seed, whatever the method."""
    setting: Setting
    evidence: Evidence

    @property
    def time_labels(self) -> dict[str, str]:
        """Those of the table's time."""
        return table_time_labels(self.job.model, self.evidence.calendar)

    def by(self, method: str) -> "Inquiry":
        """Return the same for the method that "auto" has taken."""
        engine = _engine_for(method, self.job.options)
        if engine == self.job.method:
            return self
        job = self.job.by(engine)
        return Inquiry(job, job.setting(), self.evidence)

    def provenance(self, analysis: str, method: str, own: Mapping[str, Any]) -> dict[str, Any]:
        """Return a result's `attrs`, with the analysis's `own` options."""
        job = self.job.without_options("end", "points", "rtol", "runs").with_options(own)
        setup = self.setting.setup
        attrs = job.provenance([self.setting], analysis, method, self.evidence.times[-1])
        return attrs | {"data": self.evidence.record, "people": round(setup.start[setup.table.living].sum())}

    def about_readings(self, readings: Sequence[Reading] = ()) -> dict[str, Any]:
        """Return the coordinates over `observation`: for the evidence, and then for some more `readings`."""
        readings = [*self.evidence.readings, *readings]
        starts, ends = self.evidence.calendar.in_table(np.transpose([(own.since, own.until) for own in readings]))
        coordinates = {
            "observation": np.arange(len(readings)),
            "of_series": ("observation", [reading.series for reading in readings]),
            "at_time": ("observation", ends, self.time_labels),
        }
        if (starts < ends).any():
            coordinates["t_start"] = ("observation", starts)
            coordinates["t_end"] = ("observation", np.where(starts < ends, ends, np.nan))
        return coordinates


def new_inquiry(
    model: ModelLike,
    source: DataSource,
    method: str,
    observe: Any,
    options: Mapping[str, Any],
    later: Floats | None = None,
) -> Inquiry:
    """`options` are some of those of runs. These may go on past the last observation, to some `later` times."""
    loaded, parameters = with_schedules(load(model), options.get("parameters"))
    evidence = read_evidence(loaded, source, observe)
    shared = {name: value for name, value in options.items() if name != "parameters"} | given(parameters=parameters)
    engine = _engine_for(method, options)
    context = Context(evidence.calendar, evidence.times if later is None else np.union1d(evidence.times, later))
    job = new_job(loaded, "ssa" if engine == "ode" else engine, shared, context).by(engine)
    job = job.with_options({"observe": dict(observe), "origin": evidence.calendar.origin})
    setting = job.setting()
    if not job.random and "population" not in options:
        setting.setup.in_whole_people()  # The model's numbers then have to be people.
    refuse_more_than_there_are(evidence.readings, setting.setup)
    return Inquiry(job, setting, evidence._replace(notes=evidence.notes + evidence.notes_on_values(setting.setup)))


def _engine_for(method: str, options: Mapping[str, Any]) -> str:
    if method in ("ode", "linear-noise"):
        return "ode"
    if options.keys() & ON_NETWORK:
        return "abm"
    return method if method in RANDOM_METHODS else "ssa"

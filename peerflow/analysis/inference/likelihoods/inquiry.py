"""A model, a community and a table of observations, made ready for `likelihood`, `fit` or `posterior`."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from peerflow.analysis.inference.likelihoods.evidence import Evidence, read_evidence, refuse_more_than_there_are
from peerflow.formats.model_file import ModelLike, load
from peerflow.formats.tables.selection import Selection
from peerflow.model.model import starting_on
from peerflow.model.setup import with_schedules
from peerflow.runs.job import Job, Setting, new_job
from peerflow.runs.options import ON_NETWORK, RANDOM_METHODS, RandomMethod, given
from peerflow.runs.result import label_attrs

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
        """Those of the table's time. The model's unit may count from its own start."""
        labels = label_attrs(self.job.model, "t")
        return {key: text for key, text in labels.items() if key != "units" or not self.evidence.origin}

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
        attrs = job.provenance([self.setting], analysis, method)
        return attrs | {"data": self.evidence.record, "people": round(setup.start[setup.table.living].sum())}

    def about_readings(self) -> dict[str, Any]:
        """Return the coordinates over `observation`."""
        readings = self.evidence.readings
        return {
            "observation": np.arange(len(readings)),
            "of_series": ("observation", [reading.series for reading in readings]),
            "at_time": (
                "observation",
                [reading.until + self.evidence.origin for reading in readings],
                self.time_labels,
            ),
        }


def new_inquiry(
    model: ModelLike,
    data: Any,
    method: str,
    observe: Any,
    select: Selection,
    origin: object,
    options: Mapping[str, Any],
) -> Inquiry:
    """`options` are some of those of runs."""
    loaded, parameters = with_schedules(load(model), options.get("parameters"))
    evidence = read_evidence(loaded, data, observe, select, origin)
    shared = {name: value for name, value in options.items() if name != "parameters"} | given(parameters=parameters)
    engine = _engine_for(method, options)
    job = new_job(starting_on(loaded, evidence.start), "ssa" if engine == "ode" else engine, shared).by(engine)
    job = job.with_options({"observe": dict(observe), "origin": evidence.origin})
    setting = job.setting()
    if not job.random and "population" not in options:
        setting.setup.in_whole_people()  # The model's numbers then have to be people.
    refuse_more_than_there_are(evidence.readings, setting.setup)
    return Inquiry(job, setting, evidence)


def _engine_for(method: str, options: Mapping[str, Any]) -> str:
    if method in ("ode", "linear-noise"):
        return "ode"
    if options.keys() & ON_NETWORK:
        return "abm"
    return method if method in RANDOM_METHODS else "ssa"

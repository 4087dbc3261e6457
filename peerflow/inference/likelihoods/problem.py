"""A model, a community and a table of observations, made ready for `likelihood`, `fit` or `posterior`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from peerflow.formats.models.model_file import Model, ModelLike, load
from peerflow.inference.data_options import DataSource, table_time_labels
from peerflow.inference.likelihoods.likelihood_methods import LIKELIHOOD_METHODS, LikelihoodMethod
from peerflow.inference.likelihoods.observation_models import ObservationTime, observation_times_of
from peerflow.inference.likelihoods.observed_data import (
    Observation,
    Observations,
    read_observations,
    refuse_more_than_there_are,
)
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError
from peerflow.model.features import refuse_unsupported
from peerflow.model.parameters.random_walks import with_walks, without_walks
from peerflow.model.setup import with_schedules
from peerflow.model.stages import staging_of
from peerflow.results.observed_strata import stratum_coordinates
from peerflow.results.provenance import provenance
from peerflow.simulation.arguments.options import ON_NETWORK, given
from peerflow.simulation.arguments.timing import Context
from peerflow.simulation.job import Job, new_job
from peerflow.simulation.methods import METHODS
from peerflow.simulation.setting import Setting


class InferenceProblem(NamedTuple):
    job: Job
    """That of the engine behind the method. It has a seed, whatever the method."""
    setting: Setting
    observations: Observations

    @property
    def time_labels(self) -> dict[str, str]:
        """Those of the table's time."""
        return table_time_labels(self.job.model, self.observations.calendar)

    def observation_times(self, with_blanks: bool = False) -> list[ObservationTime]:
        stops = self.observations.blank_times if with_blanks else ()
        return observation_times_of(self.observations.rows, staging_of(self.job.model), stops)

    def by(self, method: LikelihoodMethod) -> "InferenceProblem":
        """Return the same for the method that "auto" has taken."""
        if method.engine == self.job.method:
            return self
        job = self.job.by(method.engine)
        return InferenceProblem(job, _setting_of(job, self.observations), self.observations)

    def provenance(self, analysis: str, method: str, own: Mapping[str, Any], seeded: bool = True) -> dict[str, Any]:
        """Return a result's `attrs`, with the analysis's `own` options. Unless `seeded`, only a network has a seed."""
        job = self.job.without_options("end", "points", "rtol", "runs").with_options(own)
        job = job if seeded or job.on_network else replace(job, seed=None)
        job = replace(job, model=without_walks(job.model))
        setup = self.setting.setup
        attrs = job.provenance([self.setting], analysis, method, self.observations.times[-1])
        if seeded:  # A deterministic engine would not record it.
            attrs["seed"] = provenance(job.model, {}, job.seed)["seed"]
        return attrs | {"data": self.observations.record, "people": round(setup.start[setup.table.living].sum())}

    def about_observations(self, rows: Sequence[Observation] = ()) -> dict[str, Any]:
        """Return the coordinates over `observation`: for the table's, and then for some more `rows`."""
        rows = [*self.observations.rows, *rows]
        starts, ends = self.observations.calendar.in_table(np.transpose([(own.since, own.until) for own in rows]))
        coordinates = {
            "observation": np.arange(len(rows)),
            "of_series": ("observation", [observation.series for observation in rows]),
            **stratum_coordinates(self.observations.axes, [observation.stratum for observation in rows]),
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
    walks: Mapping[str, float] | None = None,
) -> InferenceProblem:
    """`options` are some of those of runs. These may go on past the last observation, to some `later` times.

    `walks` has the length of step of each parameter that drifts.
    """
    loaded, parameters = with_schedules(load(model), options.get("parameters"))
    observations = read_observations(loaded, source, observe)
    if walks:
        loaded = _with_walks(loaded, walks, observations, later)
        observations = read_observations(loaded, source, observe)
    shared = {name: value for name, value in options.items() if name != "parameters"} | given(parameters=parameters)
    engine = "abm" if options.keys() & ON_NETWORK else "ssa"
    if chosen := LIKELIHOOD_METHODS.get(method):
        _refuse_unsuited(chosen, loaded, observations.rows)
        engine = chosen.engine
    seeded_engine = "abm" if "network" in METHODS[engine].supports else "ssa"
    context = Context(
        observations.calendar, observations.times if later is None else np.union1d(observations.times, later)
    )
    job = new_job(loaded, seeded_engine, shared, context).by(engine)
    job = job.with_options({"observe": dict(observe), "origin": observations.calendar.origin})
    setting = _setting_of(job, observations)
    if not job.random and "population" not in options:
        setting.setup.in_whole_people()  # The model's numbers then have to be people.
    observations.refuse_unlike(job.model, setting.setup.parameters)
    refuse_more_than_there_are(observations.rows, setting.setup)
    return InferenceProblem(
        job, setting, observations._replace(notes=observations.notes + observations.notes_on_values(setting.setup))
    )


def _setting_of(job: Job, observations: Observations) -> Setting:
    setting = job.setting()
    return setting._replace(setup=replace(setting.setup, observed_axes=observations.axes))


def _with_walks(model: Model, walks: Mapping[str, float], observations: Observations, later: Floats | None) -> Model:
    """A step that begins at the last time matters only to what is read just then."""
    if later is not None:
        return with_walks(model, walks, later[-1], read_at_end=walks)
    end = observations.times[-1]
    last = [observation.formula.program for observation in observations.rows if observation.parameter_time == end]
    rows = {row for program in last for row in program.reads("parameter")}
    return with_walks(model, walks, end, [name for row, name in enumerate(model.parameters) if row in rows])


def _refuse_unsuited(method: LikelihoodMethod, model: Model, observations: list[Observation]) -> None:
    refuse_unsupported(model, f'a likelihood by "{method.name}"', {**METHODS[method.engine].lacks, **method.lacks})
    for observation in observations:
        if not observation.formula.distribution.has_noise and "process noise" not in method.supports:
            raise ModelError(
                f'observe, "{observation.series}": the method "{method.name}" is deterministic, so this observation '
                "needs a distribution with some noise."
            )

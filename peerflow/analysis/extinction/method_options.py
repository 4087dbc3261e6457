"""What `extinction`, `quasi_stationary` and `outbreak` share: their options in, and their findings out."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, TypedDict

import numpy as np

from peerflow.formats.models.model_file import ModelLike
from peerflow.model import values
from peerflow.model.errors import ModelError
from peerflow.model.features import Lacks
from peerflow.results.datasets import Findings, annotated, slot_axes, time_axis
from peerflow.simulation.arguments.declarations import Flag
from peerflow.simulation.arguments.options import (
    ON_NETWORK,
    RANDOM_METHODS,
    HeldOptions,
    RunOptions,
    check_usable,
    picked,
)
from peerflow.simulation.job import Job, new_job, refuse_too_many
from peerflow.simulation.setting import Setting

if TYPE_CHECKING:
    import xarray

WITH_PARTICLES = ("particles", "runs", "seed", *ON_NETWORK)
_PARTICLES = 1_000
_REPLICATES = 16
_RUNS = 1_000
_LONGEST = 1e100
"""Of `end`, of which the methods with particles take small parts and large multiples."""


class MethodOptions(TypedDict, total=False):
    """Those of the methods that are not plain simulation."""

    particles: Annotated[
        int | None,
        Flag("How many in each of the --runs replicates; 1,000 by default.", int, panel="Stochastic methods"),
    ]
    most_people: Annotated[int | None, Flag("For exact, where to truncate an open population.", int)]


class Method(NamedTuple):
    """A method of one of these analyses."""

    options: Sequence[str]
    """Of those that not all methods can use, the ones that this does."""
    solve: Callable[[Job], tuple[Job, Setting, Findings]]
    """Gives the job too, with the options that the result is to record."""
    lacks: Lacks = MappingProxyType({})


def job_for(model: ModelLike, method: str, options: Mapping[str, Any], options_of: Mapping[str, Sequence[str]]) -> Job:
    """Check the options of a method, and return the job of the engine behind it. They all go in its `options`."""
    check_usable(method, options, options_of)
    own = picked(options, MethodOptions)
    shared: dict[str, Any] = {**picked(options, RunOptions), **picked(options, HeldOptions)}
    has_particles = "particles" in options_of[method]
    if has_particles:
        own["particles"] = values.whole("particles", own.get("particles", _PARTICLES), least=20)
        shared["runs"] = values.whole("runs", shared.get("runs", _REPLICATES), least=2)
    job = new_job(model, _engine_for(method, options), {"runs": _RUNS, **shared}).with_options(own)
    if has_particles:
        refuse_too_many(job.runs * job.options["particles"], "particles, in all runs together,", job.model)
        if not 1 / _LONGEST < job.times[-1] < _LONGEST:
            raise ModelError(f"particles need some time in which to settle, and end cannot be {job.times[-1]:g}.")
    if "runs" not in options_of[method]:
        return replace(job, seed=None).without_options("runs")
    return job


def _engine_for(method: str, options: Mapping[str, Any]) -> str:
    if method in RANDOM_METHODS:
        return method
    return "abm" if options.keys() & ON_NETWORK else "ssa"


def answer(job: Job, setting: Setting, findings: Findings, analysis: str, method: str) -> "xarray.Dataset":
    """Return findings as a dataset, with a coordinate for each of their dimensions."""
    import xarray

    setup = setting.setup
    attrs = job.provenance([setting], analysis, method)
    if job.random or setup.population:
        attrs["people"] = round(setup.start[setup.table.living].sum())
    result = xarray.Dataset(findings.variables, attrs=attrs)
    axes = {name: np.arange(size) for name, size in result.sizes.items() if name in ("run", "users", "step")}
    axes |= {
        name: axis
        for name, axis in (time_axis(job.model, job.times) | slot_axes(job.model)).items()
        if name in result.dims and name not in result.coords
    }
    return job.with_draws(annotated(result.assign_coords(axes), findings.notes))

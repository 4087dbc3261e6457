"""`sweep`: one model over a grid of parameter values and populations."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.formats.model_file import ModelLike
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError
from peerflow.model.values import PerGroup
from peerflow.runs.job import Job
from peerflow.runs.result import refuse_names
from peerflow.runs.simulation import job_with, result_of

if TYPE_CHECKING:
    import xarray

_MOST_CASES = 10_000_000


def sweep(
    model: ModelLike, grid: Mapping[str, Sequence[Any] | Floats], method: str = "ode", **options: Any
) -> "xarray.Dataset":
    """Run a model at every point of a grid, and return what `simulate` would, with one more dimension for each key.

    Args:
        model: A `Model`, a catalog name or a path.
        grid: A list of values for each of some parameters, and perhaps for "population". If a value is itself a list,
            with a number for each group, that dimension is numbered from 0.
        method: Any method of `simulate`.
        options: Those of `simulate`. Each point has the runs that `simulate` gives for the same seed.
    """
    job = job_with(model, method, **options)
    if job.log:
        raise ModelError("a sweep cannot keep a log. Use simulate at the point that you want, with the same seed.")
    axes = _axes(job, grid)
    job.options["grid"] = axes
    refuse_names(job.model, [*job.dimensions, *axes])
    settings = [job.setting(population=each) for each in axes.get("population", ())] or [job.setting()]
    swept = {name: each for name, each in axes.items() if name != "population"}
    shape, own = [len(each) for each in swept.values()], settings[0].setup.parameters
    sets = np.tile(own, (math.prod(shape), 1, 1))
    for name, chosen in zip(swept, np.indices(shape).reshape(len(shape), len(sets)), strict=True):
        by_group = np.array([np.broadcast_to(value, own.shape[1]) for value in swept[name]])
        sets[:, list(job.model.parameters).index(name)] = by_group[chosen]

    coordinates = {name: _coordinate(axes[name]) for name in sorted(axes, key=lambda name: name != "population")}
    if "population" in axes and not (coordinates["population"] % 1).any():
        coordinates["population"] = coordinates["population"].astype(int)
    attrs = job.provenance(settings, analysis="sweep", method=method)
    return result_of(job, settings, sets, attrs, coordinates).transpose(*axes, ...)


def _axes(job: Job, grid: object) -> dict[str, list[PerGroup]]:
    axes, place, model = {}, "grid", job.model
    try:
        if not values.table(grid):
            raise ModelError('name something to sweep, as in {"beta": [1, 2, 4]}.')
        for name, listed in values.table(grid).items():
            place = "grid"
            values.choice("parameter", name, [*model.parameters, "population"])
            place = f'grid, "{name}"'
            if name in job.dimensions or (name == "population" and name in model.parameters):
                raise ModelError("a sweep needs this name for itself. Rename the parameter.")
            if name in (job.options if name == "population" else values.table(job.options.get("parameters", {}))):
                raise ModelError("this is also given a single value. Leave out one or the other.")
            if not values.is_list(listed) or not len(listed):
                raise ModelError(f"expected a list of one or more values, not {listed!r}.")
            axes[name] = [
                values.positive(name, each) if name == "population" else values.per_group(each, model.groups)
                for each in listed
            ]
            if len(set(axes[name])) < len(listed):
                raise ModelError("a value is listed twice.")
    except ModelError as error:
        raise ModelError(f"{place}: {error}") from None
    if (cases := math.prod(map(len, axes.values()))) > _MOST_CASES:
        raise ModelError(f"the grid has {cases:,} points, and can have {_MOST_CASES:,} at most.")
    return axes


def _coordinate(listed: list[PerGroup]) -> Floats:
    return np.arange(len(listed), dtype=float) if any(isinstance(each, tuple) for each in listed) else np.array(listed)

"""`sweep`: one model over a grid of parameter values and populations."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack, cast

import numpy as np

from peerflow.formats.models.model_file import ModelLike
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.definition.labels import group_index, not_overridden
from peerflow.model.errors import ModelError, about
from peerflow.model.expressions.syntax import split_group
from peerflow.model.model import Model
from peerflow.model.parameters.free_values import FreeValue, groups_left, models_at
from peerflow.model.setup import Setup
from peerflow.model.values import PerGroup
from peerflow.results.datasets import refuse_names, refuse_unless_it_fits
from peerflow.simulation.arguments.options import Method, SweepOptions
from peerflow.simulation.arguments.signatures import takes_options
from peerflow.simulation.job import Job, new_job
from peerflow.simulation.simulate import result_of
from peerflow.simulation.summaries import STATISTICS

if TYPE_CHECKING:
    import xarray

_MOST_CASES = 10_000_000


@takes_options()
def sweep(
    model: ModelLike,
    grid: Mapping[str, Sequence[Any] | Floats],
    method: Method = "ode",
    **options: Unpack[SweepOptions],
) -> "xarray.Dataset":
    """Run a model at every point of a grid, and return what `simulate` would, with one more dimension for each key.

    Args:
        model: A `Model`, a catalog name or a path.
        grid: A list of values for each of some parameters, or one group's as in "beta[teen]", and perhaps for
            "population". If a value is itself a list, with a number for each group, that dimension is numbered from 0.
        method: Any method of `simulate`.
        options: Those of `simulate`. Each point has the runs that `simulate` gives for the same seed.
    """
    job = new_job(model, method, options)
    if job.log:
        raise ModelError("a sweep cannot keep a log. Use simulate at the point that you want, with the same seed.")
    singles = options.get("parameters")
    axes = _axes(job, grid, () if singles is None else list(values.table(singles)))
    job = job.with_options({"grid": axes})
    refuse_names(job.model, [*job.dimensions, *axes])
    runs = len(STATISTICS) if job.summary else job.runs
    refuse_unless_it_fits(job.model, len(job.times), math.prod(map(len, axes.values())) * runs, job.random, job.flows)
    settings = [job.setting(cast(float, size)) for size in axes.get("population", ())] or [job.setting()]
    swept = {name: axis for name, axis in axes.items() if name != "population"}
    sets = _sets(settings[0].setup, swept)
    coordinates = {name: _coordinate(axes[name]) for name in sorted(axes, key=lambda name: name != "population")}
    if "population" in axes and not (coordinates["population"] % 1).any():
        coordinates["population"] = coordinates["population"].astype(int)
    attrs = job.provenance(settings, analysis="sweep", method=method)
    return result_of(job, settings, sets, attrs, coordinates).transpose(*axes, ...)


def _sets(setup: Setup, swept: Mapping[str, list[PerGroup]]) -> Floats:
    """Return the parameters at each point. One group's value, such as "k[teen]", is laid over that of all."""
    shape = [len(axis) for axis in swept.values()]
    indices = dict(zip(swept, np.indices(shape).reshape(len(shape), math.prod(shape)), strict=True))
    free_values = []
    columns = []
    for key in sorted(swept, key=lambda text: "[" in text):
        row = list(setup.model.parameters).index(split_group(key)[0])
        by_group = np.array([np.broadcast_to(point, setup.table.groups) for point in swept[key]])
        for group in groups_left(setup, key):
            free_values.append(FreeValue(key, False, row, slice(group, group + 1), 0, 0, 0))
            columns.append(by_group[indices[key], group])
    return models_at(setup, free_values, np.reshape(columns, (-1, math.prod(shape))).T)[0]


def _axes(job: Job, grid: object, singles: Collection[str]) -> dict[str, list[PerGroup]]:
    """`singles` are the parameters that are given one value."""
    with about("grid"):
        entries = values.table(grid)
        if not entries:
            raise ModelError('name something to sweep, as in {"beta": [1, 2, 4]}.')
        lists = {key: _points_in(entry, job.model.groups) for key, entry in entries.items()}
        cases = math.prod(len(points) for points in lists.values() if values.is_list(points))
        if cases > _MOST_CASES:
            raise ModelError(f"it has {cases:,} points, and can have {_MOST_CASES:,} at most.")
    axes = {}
    for key, points in lists.items():
        with about("grid"):
            name, group = split_group(key)
            values.choice("parameter", name, [*job.model.parameters, *(["population"] if group is None else [])])
        with about(f'grid, "{key}"'):
            _refuse_if_taken(job, key, singles)
            axes[key] = _axis(job.model, key, points)
    return axes


def _refuse_if_taken(job: Job, key: str, singles: Collection[str]) -> None:
    if key in job.dimensions or (key == "population" and key in job.model.parameters):
        raise ModelError("a sweep needs this name for itself. Rename the parameter.")
    name = split_group(key)[0]
    if key == "population":
        is_single = key in job.options
    else:
        others = [single for single in singles if single != name or key == name]
        is_single = not not_overridden(key, others, job.model.groups)
    if is_single:
        raise ModelError("this is also given a single value. Leave out one or the other.")


def _axis(model: Model, key: str, points: Any) -> list[PerGroup]:
    if not values.is_list(points) or not len(points):
        raise ModelError(f"expected a list of one or more values, not {points!r}.")
    group = split_group(key)[1]
    if group is not None:
        group_index(group, model.groups)
    axis: list[PerGroup]
    if key == "population":
        axis = [values.positive(key, point) for point in points]
    else:
        axis = [values.per_group(point, model.groups if group is None else ()) for point in points]
    if len(set(axis)) < len(points):
        raise ModelError("a value is listed twice.")
    return axis


def _points_in(listed: Any, groups: tuple[str, ...]) -> Any:
    """A table of two dimensions has its points along the one that is not labelled with the groups."""
    if getattr(listed, "ndim", 0) != 2 or isinstance(listed, np.ndarray):
        return listed
    frame = listed if hasattr(listed, "iloc") else listed.to_pandas()
    by_rows = values.is_by_group(dict.fromkeys(frame.index), groups)
    return [row for _, row in (frame.items() if by_rows else frame.iterrows())]


def _coordinate(listed: list[PerGroup]) -> Floats:
    return (
        np.arange(len(listed), dtype=float) if any(isinstance(point, tuple) for point in listed) else np.array(listed)
    )

"""`sweep`: one model over a grid of parameter values and populations."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, Unpack, cast

import numpy as np

from peerflow.formats.models.model_file import ModelLike
from peerflow.formats.models.value_file import groups_open_in
from peerflow.master_equation import EXACT_LACKS
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.definition.labels import by_specificity, members_of, names_among, not_overridden, refuse_overlaps
from peerflow.model.errors import ModelError, about, listed
from peerflow.model.expressions.syntax import split_group
from peerflow.model.features import refuse_unsupported
from peerflow.model.model import Model
from peerflow.model.parameters.free_values import FreeValue, groups_left, models_at
from peerflow.model.setup import Setup
from peerflow.model.strata.group_values import is_by_group, per_group
from peerflow.model.strata.groups import Groups
from peerflow.model.values import PerGroup
from peerflow.results.datasets import refuse_names, refuse_unless_it_fits
from peerflow.results.draws import Draws
from peerflow.simulation.arguments.options import OPTIONS_OF, Method, RunOptions, check_usable
from peerflow.simulation.arguments.signatures import takes_options
from peerflow.simulation.job import Job, new_job
from peerflow.simulation.methods import METHODS
from peerflow.simulation.setting import Setting
from peerflow.simulation.simulate import result_of
from peerflow.simulation.summaries import STATISTICS

if TYPE_CHECKING:
    import xarray

_MOST_CASES = 10_000_000
METHOD_OPTIONS = {name: (*own, "draws", "summary") for name, own in OPTIONS_OF.items()} | {"exact": ()}


@takes_options()
def sweep(
    model: ModelLike,
    grid: Mapping[str, Sequence[Any] | Floats],
    method: Method | Literal["exact"] = "ode",
    **options: Unpack[RunOptions],
) -> "xarray.Dataset":
    """Run a model at every point of a grid, and return what `simulate` would, with one more dimension for each key.

    Args:
        model: A `Model`, a catalog name or a path.
        grid: A list of values for each of some parameters, or one group's as in "beta[teen]", and perhaps for
            "population". If a value is itself a list, with a number for each group, that dimension is numbered from 0.
        method: Any method of `simulate`. Or "exact", from the master equation: it gives the mean of each compartment,
            and the `extinct`, `mean_time` and `median_time` of `extinction`.
        options: Those of `simulate`. Each point has the runs that `simulate` gives for the same seed, and
            with `draws`, run k has the same values at every point.
    """
    is_exact = values.choice("method", method, [*METHODS, "exact"]) == "exact"
    if is_exact:
        check_usable(method, options, METHOD_OPTIONS)
    job = new_job(model, "ssa" if is_exact else method, options)
    if job.log:
        raise ModelError("a sweep cannot keep a log. Use simulate at the point that you want, with the same seed.")
    if "population" not in options and "population" in _keys_of(grid):  # It replaces that of a posterior.
        notes = [note.replace("The population is the posterior's,", "The posterior is of") for note in job.notes]
        job = replace(job.without_options("population"), notes=tuple(notes))
    axes = _axes(job, grid, list(values.table(options.get("parameters", {}))))
    job = job.with_options({"grid": axes})
    if is_exact:
        from peerflow.analysis.extinction.exact_times import with_later_rules

        refuse_unsupported(job.model, 'the method "exact"', EXACT_LACKS)
        job = replace(with_later_rules(job), seed=None).without_options("runs")
    refuse_names(job.model, [*job.dimensions, *axes])
    runs = len(STATISTICS) if job.summary else job.runs
    refuse_unless_it_fits(job.model, len(job.times), math.prod(map(len, axes.values())) * runs, job.random, job.flows)
    settings = _settings(job, axes.get("population"))
    swept = {name: axis for name, axis in axes.items() if name != "population"}
    free_values, points = _points(settings[0].setup, swept)
    sets = models_at(settings[0].setup, free_values, points)[0]
    if job.draws:
        job = replace(job, draws=_under_the_grid(job.draws, job.model, axes, free_values))
    coordinates = {name: _coordinate(axes[name]) for name in sorted(axes, key=lambda name: name != "population")}
    if "population" in axes and not (coordinates["population"] % 1).any():
        coordinates["population"] = coordinates["population"].astype(int)
    attrs = job.provenance(settings, analysis="sweep", method=method)
    if is_exact:
        from peerflow.analysis.sweeps.exact_sweep import exact_sweep

        return exact_sweep(job, settings, sets, attrs, coordinates).transpose(*axes, ...)
    return result_of(job, settings, sets, attrs, coordinates).transpose(*axes, ...)


def _keys_of(grid: object) -> Collection[str]:
    with about("grid"):
        return values.table(grid).keys()


def _settings(job: Job, populations: list[PerGroup] | None) -> list[Setting]:
    settings = [job.setting(cast(float, size)) for size in populations or ()] or [job.setting()]
    if not all(np.allclose(own.setup.parameters, settings[0].setup.parameters, rtol=1e-12, atol=0) for own in settings):
        raise ModelError(
            "an initial assignment gives each population other parameters. Sweep each in a call of its own."
        )
    return settings


def _points(setup: Setup, swept: Mapping[str, list[PerGroup]]) -> tuple[list[FreeValue], Floats]:
    """Return what is swept, and a row for each point. One group's value, such as "k[teen]", overrides that of all."""
    shape = [len(axis) for axis in swept.values()]
    indices = dict(zip(swept, np.indices(shape).reshape(len(shape), math.prod(shape)), strict=True))
    free_values = []
    columns = []
    for key in by_specificity(swept, setup.model.groups):
        row = list(setup.model.parameters).index(split_group(key)[0])
        members = members_of(key, setup.model.groups)
        by_group = np.zeros((len(swept[key]), setup.table.groups))
        by_group[:, members] = [np.broadcast_to(point, len(members)) for point in swept[key]]
        for group in groups_left(setup, key):
            free_values.append(FreeValue(key, False, row, slice(group, group + 1), 0, 0, 0))
            columns.append(by_group[indices[key], group])
    return free_values, np.reshape(columns, (-1, math.prod(shape))).T


def _under_the_grid(draws: Draws, model: Model, keys: Collection[str], free_values: list[FreeValue]) -> Draws:
    """A point of the grid overrides the draws, as `parameters` would."""
    if "population" in keys and (starts := draws.named_in(model.compartments)):
        raise ModelError(
            f"the drawn starting values of {listed(starts)} are in people, and would mean something else at each "
            "population. Sweep each population in a call of its own."
        )
    swept = [key for key in keys if key != "population"]
    return draws.under("the grid", swept, model.groups)._replace(swept=tuple(free_values))


def _axes(job: Job, grid: object, singles: Collection[str]) -> dict[str, list[PerGroup]]:
    """`singles` are the parameters that are given one value."""
    with about("grid"):
        entries = values.table(grid)
        if not entries:
            raise ModelError('name something to sweep, as in {"beta": [1, 2, 4]}.')
        lists = {key: _points_in(entry, groups_open_in(key, job.model.groups)) for key, entry in entries.items()}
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
    in_order = by_specificity(axes, job.model.groups)
    with about("grid"):
        for name in sorted(names_among(axes)):
            refuse_overlaps([key for key in in_order if split_group(key)[0] == name], job.model.groups)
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
    groups = model.groups.free_in(model.groups.selection(split_group(key)[1]))
    axis: list[PerGroup]
    if key == "population":
        axis = [values.positive(key, point) for point in points]
    else:
        axis = [per_group(point, groups) for point in points]
    if len(set(axis)) < len(points):
        raise ModelError("a value is listed twice.")
    return axis


def _points_in(listed: Any, groups: Groups) -> Any:
    """A table of two dimensions has its points along the one that is not labelled with the groups."""
    others = [dimension for dimension in getattr(listed, "dims", ()) if dimension not in groups.axes]
    if len(others) == 1 and listed.ndim > 1:
        return list(listed.transpose(*others, ...))
    if getattr(listed, "ndim", 0) != 2 or isinstance(listed, np.ndarray):
        return listed
    frame = listed if hasattr(listed, "iloc") else listed.to_pandas()
    by_rows = frame.index.name in groups.axes or is_by_group(dict.fromkeys(frame.index), groups)
    return [row for _, row in (frame.items() if by_rows else frame.iterrows())]


def _coordinate(listed: list[PerGroup]) -> Floats:
    return (
        np.arange(len(listed), dtype=float) if any(isinstance(point, tuple) for point in listed) else np.array(listed)
    )

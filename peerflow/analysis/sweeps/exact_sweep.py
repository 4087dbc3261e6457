"""A sweep by the master equation: mean counts, and the chance and the time of extinction, at each point."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.analysis.extinction.exact_courses import followed, mean_counts, slots_of_people
from peerflow.analysis.extinction.exact_times import exact_extinction
from peerflow.master_equation.states import TooLarge
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError, about, info
from peerflow.model.setup import Setup, refuse_unlike_groups
from peerflow.model.stages import staging_of
from peerflow.model.time.model_times import notes_on_idle_times
from peerflow.progress.reporting import without_progress
from peerflow.results.datasets import annotated, count_attrs, labelled, new_output, refuse_names
from peerflow.runtime.threads import in_threads
from peerflow.simulation.cautions import notes_on_extinct
from peerflow.simulation.checkpoint import Arrays
from peerflow.simulation.execution import Part, assigned_starts, finished_parts, parts_of
from peerflow.simulation.job import Job
from peerflow.simulation.setting import Setting

if TYPE_CHECKING:
    import xarray

_OF_EXTINCTION = {"extinct": ("time",), "mean_time": (), "median_time": ()}
_DIMENSIONS_IN_REPORTS = ("compartment", "group", "person", "scenario", "statistic")
_NO_MEANS = "The mean counts would take too many states or steps, so they are NaN."
_NUMBER = re.compile(r"\d[\d,.e+-]*")


def exact_sweep(
    job: Job, settings: Sequence[Setting], sets: Floats, attrs: Mapping[str, Any], axes: Mapping[str, Any]
) -> "xarray.Dataset":
    model = job.model
    refuse_names(model, _OF_EXTINCTION)
    if taken := axes.keys() & {*_OF_EXTINCTION, *_DIMENSIONS_IN_REPORTS}:
        raise ModelError(f'grid, "{min(taken)}": a sweep needs this name for itself. Rename the parameter.')
    refuse_unlike_groups(model, sets)
    job.claim_checkpoint(attrs)
    output = new_output(model, job.times, len(settings) * len(sets), False, job.flows)
    work = partial(_solve_part, job.for_a_part(), settings, sets, axes)
    parts = parts_of(job, len(settings), len(sets), lanes=job.threads)
    finished = [arrays for _, arrays in finished_parts(job, work, parts, "exact")]
    found = {name: np.concatenate([arrays[name] for arrays in finished]) for name in finished[0]}
    output = output._replace(states=found["states"], flows=found["flows"])

    result = labelled([setting.setup for setting in settings], output, False, attrs, axes, sets)
    result = result[[*model.compartments, *["flow"] * job.flows]]
    for name in model.compartments:
        result[name].attrs = count_attrs(model, name, in_people=True)
    shape = [len(axis) for axis in axes.values()]
    for name, over in _OF_EXTINCTION.items() if model.using else ():
        result[name] = (*axes, *over), found[name].reshape(*shape, *found[name].shape[1:])
    notes = [info('By "exact", each count is its mean, and definitions are left out.')]
    notes += _notes_by_kind(found["notes"].tolist(), axes)
    notes += notes_on_idle_times(model, job.times[-1], sets) + notes_on_extinct(settings[0].setup, sets)
    return annotated(result, notes)


def _solve_part(job: Job, settings: Sequence[Setting], sets: Floats, axes: Mapping[str, Any], part: Part) -> Arrays:
    setting = settings[part.setting]
    own = sets[part.sets.start : part.sets.stop]
    starts = assigned_starts(job, setting, own)

    def solve(index: int) -> Arrays:
        with about(f"at {_point_in_words(part.rows[index], axes)}"), without_progress():
            return _solve_point(job, replace(setting.setup, parameters=own[index], start=starts[index]))

    points = in_threads(solve, range(len(own)), job.threads, lambda done: None)
    return {name: np.array([point[name] for point in points]) for name in points[0]}


def _solve_point(job: Job, setup: Setup) -> Arrays:
    staging = staging_of(job.model)
    staged = staging.setup(setup)
    arrays = {}
    notes: list[str] = []
    if job.model.using:
        variables, notes = exact_extinction(job, staged, None)
        arrays = {
            name: np.asarray(variables[name][1] if over else variables[name]) for name, over in _OF_EXTINCTION.items()
        }
    counted = slots_of_people(staged)
    try:
        states, flows = mean_counts(staged, followed(staged, job.times, counted, False, None).moments, counted)
    except ModelError as error:
        if not (job.model.using and isinstance(error.__context__, TooLarge)):
            raise
        states, flows = (np.full((len(job.times), size), np.nan) for size in (staged.table.slots, staged.table.rows))
        notes.append(_NO_MEANS)
    flows = staging.fold(flows, rows=True) if job.flows else flows[:, :0]
    return arrays | {"states": staging.fold(states), "flows": flows, "notes": np.array("\n".join(notes))}


def _notes_by_kind(of_points: Sequence[str], axes: Mapping[str, Any]) -> list[str]:
    """Of the notes that differ only in their numbers, give the first."""
    kinds: dict[str, list[tuple[int, str]]] = {}
    for point, lines in enumerate(of_points):
        for note in lines.splitlines():
            kinds.setdefault(_NUMBER.sub("", note), []).append((point, note))
    notes = []
    for (point, note), *others in kinds.values():
        alike = f", and likewise at {len(others):,} more" if others else ""
        notes.append(f"At {_point_in_words(point, axes)}{alike}: {note}")
    return notes


def _point_in_words(point: int, axes: Mapping[str, Any]) -> str:
    indices = np.unravel_index(point, [len(axis) for axis in axes.values()])
    return ", ".join(f"{name} = {axis[index]:g}" for (name, axis), index in zip(axes.items(), indices, strict=True))

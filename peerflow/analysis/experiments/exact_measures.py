"""What `scenarios` measures, from the master equation."""

from collections.abc import Callable
from functools import partial

import numpy as np

from peerflow.analysis.experiments.scenario_measures import (
    Measured,
    SharedAxes,
    count_measures,
    defined_values,
    definition_measures,
)
from peerflow.analysis.extinction.exact_courses import followed, mean_counts, slots_of_people
from peerflow.model.arrays import Flags, Floats
from peerflow.model.errors import info, listed
from peerflow.model.model import Model, table_of
from peerflow.model.stages import staging_of
from peerflow.model.structure.users import (
    living_by_group,
    notes_on_empty_groups,
    prevalence_by_group,
    prevalence_of,
    restarting,
)
from peerflow.results.datasets import parameters_in
from peerflow.simulation.execution import make_runs
from peerflow.simulation.job import Job
from peerflow.simulation.setting import Setting

_NEGLIGIBLE = 1e-9
"""A probability."""


def exact_measures(job: Job, setting: Setting, axes: SharedAxes) -> Measured:
    """Return each measure's mean, as if it were that of one run."""
    model = job.model
    staging = staging_of(model)
    setup = setting.spelled_out().setup
    counted = slots_of_people(setup)
    moments = followed(setup, job.times, counted, False, None).moments
    chances = [moment.distribution.chances for moment in moments]
    points = [staging.fold(moment.distribution.states.astype(float)) for moment in moments]
    is_followed = staging.fold(counted.astype(int)) > 0

    def mean_of(measure: Callable[[Floats], Floats]) -> Floats:
        return np.array([chance @ measure(states) for chance, states in zip(chances, points, strict=True)])

    states, flows = mean_counts(setup, moments, counted)
    means = count_measures(model, staging.fold(states), staging.fold(flows[-1], rows=True), axes)
    notes = []
    if model.using:
        means["prevalence"] = mean_of(partial(prevalence_of, model))
        if restarting(setup):
            moments = followed(setup, job.times, counted, True, None).moments
        means["extinct"] = np.minimum([moment.extinct for moment in moments], 1)
    if model.using and axes.groups:
        means["group_prevalence"] = axes.in_order(model, mean_of(partial(prevalence_by_group, model)))
        chance_empty = mean_of(lambda states: living_by_group(model, states) == 0)
        notes += notes_on_empty_groups(model, chance_empty.max(axis=0) > _NEGLIGIBLE)
    if axes.definitions:
        values = _mean_definitions(job, setting, chances, points)
        if unknown := _reading_tallies(model, is_followed):
            values[:, [name in unknown for name in model.definitions]] = np.nan
            notes.append(
                info(
                    f'"exact" has no {listed(unknown)}, since it keeps only the mean of a cumulative count. Use "ssa".'
                )
            )
        means |= definition_measures(model, values, axes)
    return Measured({name: mean[None] for name, mean in means.items()}, notes)


def _mean_definitions(job: Job, setting: Setting, chances: list[Floats], points: list[Floats]) -> Floats:
    """Return an array of shape (times, definitions, groups)."""
    setup = setting.setup
    set_by_events = np.zeros((len(job.times), 0))
    if len(setup.table.events.parameters):  # They do not depend on the state, so the ODE has them.
        set_by_events = make_runs(job.by("ode"), [setting]).values[0]
    means = []
    for time, values, chance, states in zip(job.times, set_by_events, chances, points, strict=True):
        parameters = parameters_in(setup.table, setup.parameters[None], values)
        possible = chance > 0
        defined = defined_values(setup, states[None, possible], parameters, time)[0]
        with np.errstate(invalid="ignore"):
            means.append(np.tensordot(chance[possible], defined, 1))
    return np.array(means)


def _reading_tallies(model: Model, is_followed: Flags) -> list[str]:
    """Return the definitions that read a compartment which the master equation leaves out."""
    program = table_of(model).definitions
    tallies = set(np.flatnonzero(~is_followed) // table_of(model).groups)
    unknown = set[int]()
    for position, step in enumerate(program.steps):
        is_tally = step.kind in ("state", "count") and int(step.value) in tallies
        if is_tally or unknown.intersection(step.inputs):
            unknown.add(position)
    return [name for name, output in zip(model.definitions, program.outputs, strict=True) if output in unknown]

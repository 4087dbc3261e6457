"""What a posterior's result gains once the chains have run."""

from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.formats.tables.value_table import DERIVED
from peerflow.inference.checks.predictive_checks import cautions_on_fit, unchecked
from peerflow.inference.checks.series_statistics import default_replicates, series_statistics
from peerflow.inference.predictive.derived_values import derived_draws
from peerflow.inference.predictive.filtered_draws import FilteredDraws
from peerflow.inference.predictive.one_step_ahead import predictions_of
from peerflow.inference.predictive.replicates import replicates_of, row_times, solved_draws
from peerflow.inference.predictive.smoothing import smoothed_states
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError, info, listed
from peerflow.model.model import Model
from peerflow.model.parameters.free_values import FreeValue
from peerflow.model.setup import Setup
from peerflow.numerics.intervals import middle_of, with_interval
from peerflow.results.datasets import label_attrs, over_slots, slot_axes
from peerflow.results.posterior_draws import SAMPLED
from peerflow.runtime.blas_threads import one_blas_thread
from peerflow.simulation.cluster import connected
from peerflow.simulation.job import Job

if TYPE_CHECKING:
    from xarray import Dataset

IN_EACH_GROUP = "in each group"


@one_blas_thread()
def with_predictions(result: "Dataset", draws: FilteredDraws, job: Job) -> tuple["Dataset", list[str], list[str]]:
    """Add `predicted`, `smoothed` and any derived values. Return cautions on the model's fit, and other notes, too."""
    problem = draws.likelihood.problem
    observations = problem.observations
    times = row_times(observations)
    count = default_replicates(observations.rows)
    seed = job.seed or 0
    notes = []
    if draws.is_deterministic:  # Then the earlier observations say nothing that the draw does not.
        solutions = solved_draws(draws, job.threads, times)
        replicates = replicates_of(draws, count, seed, job.threads, solutions)
        cautions = cautions_on_fit(series_statistics(observations.rows, replicates))
        predictions = replicates.values.reshape(-1, len(observations.rows))
        smoothed: Floats | None = middle_of(np.maximum(solutions.states, 0))
    else:
        try:
            replicates = replicates_of(draws, count, seed, job.threads)
            cautions = cautions_on_fit(series_statistics(observations.rows, replicates))
        except ModelError as error:  # A run that no data hold back may reach a state that no particle did.
            cautions = [unchecked(error)]
        with connected(job.client) as client:
            predictions = predictions_of(draws, job.threads, client)
            try:
                smoothed = smoothed_states(draws, times, job.threads, client)
            except ModelError as error:
                smoothed = None
                notes.append(info(f"The smoothed states are left out: {' '.join(str(error).split())}"))
    result = result.assign(with_interval("predicted", middle_of(predictions), "observation"))
    if smoothed is not None:
        time = {"time": ("time", observations.calendar.in_table(times), problem.time_labels)}
        result, on_names = with_smoothed(result, job.model, smoothed, time | slot_axes(job.model))
        notes += on_names
    setup, agents = problem.setting
    personal = agents.personal if agents else ()
    result, on_names = with_derived(result, setup, draws.likelihood.free_values, draws.values, personal)
    return result, cautions, notes + on_names


def with_smoothed(
    result: "Dataset", model: Model, smoothed: Floats, coordinates: Mapping[str, Any]
) -> tuple["Dataset", list[str]]:
    """`smoothed` has shape (3, times, slots), and `coordinates` are those that the result lacks for it."""
    dimensions, array = over_slots(model, smoothed, "time")
    variables = with_interval("smoothed", array, *dimensions)
    if taken := _taken(result, model, [*variables, *coordinates]):
        return result, [info(f"The smoothed states are left out, since another variable is called {listed(taken)}.")]
    return result.assign_coords(coordinates).assign(variables), []


def with_derived(
    result: "Dataset", setup: Setup, free_values: Sequence[FreeValue], draws: Floats, personal: Collection[int]
) -> tuple["Dataset", list[str]]:
    """One that is the same in all groups is not over them."""
    model = setup.model
    shape = [result.sizes[name] for name in SAMPLED]
    notes = []
    for name, values in derived_draws(setup, free_values, draws, personal).items():
        is_shared = bool((values == values[:, :1]).all()) or not model.groups
        attrs = label_attrs(model, name) | {DERIVED: "for everybody" if is_shared else IN_EACH_GROUP}
        groups = {} if is_shared or "group" in result.dims else {"group": list(model.groups)}
        if taken := _taken(result, model, [name, *groups]) or {name} & {*model.axes}:
            notes.append(info(f"The draws of {name} are left out, since another variable is called {listed(taken)}."))
        elif is_shared:
            result = result.assign({name: (SAMPLED, values[:, 0].reshape(shape), attrs)})
        else:
            result = result.assign_coords(groups).assign(
                {name: ((*SAMPLED, "group"), values.reshape(*shape, -1), attrs)}
            )
    return result, notes


def _taken(result: "Dataset", model: Model, names: Collection[str]) -> list[str]:
    """Return those of some new names that are in use. Each axis of the groups will become a dimension too."""
    axes = [axis for axis in model.axes if axis != "group"] if "group" in names else []
    in_use = {*result.variables, *result.dims}
    return [name for name in names if name in in_use] + [axis for axis in axes if axis in {*in_use, *names}]

"""`simulate`: one model, by any method."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Unpack

from peerflow.formats.models.model_file import ModelLike
from peerflow.model.arrays import Floats
from peerflow.model.errors import Caveat, held_warnings, info, warn
from peerflow.model.time.model_times import notes_on_idle_times
from peerflow.results.datasets import annotated, labelled, refuse_names
from peerflow.simulation.arguments.options import Method, RunOptions
from peerflow.simulation.arguments.signatures import takes_options
from peerflow.simulation.cautions import notes_on_extinct
from peerflow.simulation.execution import make_runs
from peerflow.simulation.job import Job, new_job
from peerflow.simulation.log import log_variables, node_labels
from peerflow.simulation.setting import Setting
from peerflow.simulation.summaries import summarised

if TYPE_CHECKING:
    import xarray

_MOST_RISKS = 50_000_000


@takes_options(defaults={"flows": False})
def simulate(model: ModelLike, method: Method = "ode", **options: Unpack[RunOptions]) -> "xarray.Dataset":
    """Run a model from time 0, and return a variable for each compartment, definition and changing parameter.

    Args:
        model: A `Model`, a catalog name or a path.
        method: "ode" (adaptive), "dp5" (fixed step), "ssa" (Gillespie), "tau" (tau-leaping), "abm" (agent-based, on a
            network) or "pair" (a network's pair approximation, which adds each `person`'s `risk` of using).
        end: The last time; 100 by default.
        points: How many evenly spaced output times, with 0 and `end`; 101 by default.
        times: The output times themselves, in place of `points`.
        population: How many people the model's starting values stand for. `initial` and results are then in people.
        parameters: Values that replace the model's own, by name. One may be a schedule or a DataArray over `time`; or
            on a network `{"attribute": name}`, for each person's own value.
        initial: Starting values that replace the model's own, by name.
        flows: Whether to add `flow`, each transition's cumulative total.
        log: For "ssa" and "abm", whether to list all that happens, over `entry`: `log_run`, `log_time`,
            `log_transition` (or an event's name), `log_group` or the like for each axis of groups, `log_to_group` or
            the like for movement, and on a network `log_person` and `log_by`, whose influence it was.
        summary: For "ssa", "tau" and "abm", whether to keep only the mean, sd and quantiles of each count, over
            `statistic`, and the share of runs that is `extinct`. Memory then does not grow with `runs`.
        checkpoint: A folder in which to keep finished parts. The same call resumes from them.
        threads: How many runs proceed at once; by default, one on each core.
        client: A Dask client, or a scheduler's address, whose workers are to make the runs.
        runs: For "ssa", "tau" and "abm", how many; 1 by default.
        seed: For the same methods, a whole number or a NumPy generator. Run k depends on this and k alone. By default a
            fresh one, kept in `attrs`. For "pair", it draws a generated network.
        draws: Propagates parameter uncertainty. Each run gets its own parameters or starting values, by any method: a
            posterior, a table with a column for each name, or a prior for each name. They are in the result, and `runs`
            is then 1,000 by default.
        step: For "dp5"; a ten-thousandth of the last time by default.
        rtol: For "ode", 1e-10 by default; and for "pair", 1e-8.
        atol: For "ode", an error that any count may have, in the model's own units. By default there is none, and
            small counts keep their relative accuracy.
        network: For "abm" and "pair": "complete" (the default), any source or result of `peerflow.network`, or a
            mapping of its arguments. In such a mapping, `fresh=True` draws the ties anew for each run.
        mean_degree: Of a generated network; 8 by default.
        exposure: "share" (the default), "count" or "per-tie".
        weight: The tie attribute that holds a tie's strength, or None to count all ties alike.
    """
    job = new_job(model, method, options)
    refuse_names(job.model, job.dimensions)
    settings = [job.setting()]
    return result_of(job, settings, settings[0].setup.parameters[None], job.provenance(settings))


def result_of(
    job: Job, settings: Sequence[Setting], sets: Floats, attrs: Mapping[str, Any], axes: Mapping[str, Any] | None = None
) -> "xarray.Dataset":
    setup = settings[0].setup
    job.claim_checkpoint(attrs)
    each = job.drawn_models(settings[0], range(job.runs), sets)[0] if job.draws else sets
    idle = notes_on_idle_times(job.model, job.times[-1], each)
    if job.summary:
        result = summarised(job, settings, sets, attrs, axes)
        return job.with_draws(annotated(result, idle + notes_on_extinct(setup, each)))
    job, notes = _keeping_risk(job, settings, len(sets))
    with held_warnings() as cautions:
        output = make_runs(job, settings, sets)
    for message, _ in cautions:
        warn(message, Caveat)
        notes.append(message)
    result = labelled([setting.setup for setting in settings], output, job.random, attrs, axes, each, bool(job.draws))
    if job.log:
        result = result.assign(log_variables(job.model, output.log, settings[0].agents))
    if job.risk:
        result = _with_risk(result, output.risk, settings[0], job.model.using[0])
    return job.with_draws(annotated(result, idle + notes, never_nan=job.model.compartments))


def _keeping_risk(job: Job, settings: Sequence[Setting], sets: int) -> tuple[Job, list[str]]:
    agents = settings[0].agents
    if not job.supports("risk") or not job.model.using or agents is None:
        return job, []
    if len(settings) > 1:
        return job, [info("Each person's risk is left out, because each population has its own people.")]
    solutions = sets * job.runs
    if solutions > 1 and solutions * len(job.times) * len(agents.placement.nodes) > _MOST_RISKS:
        return job, [
            info("Each person's risk is left out, because the array would be too large. Ask for fewer points.")
        ]
    return replace(job, risk=True), []


def _with_risk(result: "xarray.Dataset", risk: Floats, setting: Setting, like: str) -> "xarray.Dataset":
    """It has the dimensions of the compartment that it is `like`, with `person` in place of `group`."""
    assert setting.agents is not None
    sizes = {name: size for name, size in result[like].sizes.items() if name != "group"}
    labels = node_labels(setting.agents, 0)[:-1]
    variable = (*sizes, "person"), risk.reshape(*sizes.values(), -1), {"long_name": "Chance of using", "units": "1"}
    return result.assign(risk=variable).assign_coords(person=labels)

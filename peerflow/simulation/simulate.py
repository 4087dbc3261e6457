"""`simulate`: one model, by any method."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from peerflow.formats.models.model_file import ModelLike
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.errors import Caveat, ModelError, about, held_warnings, info, warn
from peerflow.model.time.model_times import notes_on_idle_times
from peerflow.results.datasets import annotated, labelled, refuse_names
from peerflow.results.provenance import provenance
from peerflow.runtime.output import Output
from peerflow.simulation.arguments.options import OPTIONS_OF, Method, RunOptions
from peerflow.simulation.arguments.signatures import takes_options
from peerflow.simulation.cautions import notes_on_extinct
from peerflow.simulation.execution import make_runs
from peerflow.simulation.job import Job, new_job
from peerflow.simulation.log import log_variables, node_labels
from peerflow.simulation.observing.synthetic_data import OBSERVED_NAMES, ObservedSeries, read_series
from peerflow.simulation.setting import Setting
from peerflow.simulation.summaries import summarised

if TYPE_CHECKING:
    import xarray

_MOST_RISKS = 50_000_000


@takes_options(defaults={"flows": False})
def simulate(
    model: ModelLike, method: Method = "ode", *, observe: Mapping[str, str] | None = None, **options: Unpack[RunOptions]
) -> "xarray.Dataset":
    """Run a model from time 0, and return a variable for each compartment, definition and changing parameter.

    Args:
        model: A `Model`, a catalog name or a path.
        method: "ode" (adaptive), "dp5" (fixed step), "ssa" (Gillespie), "tau" (tau-leaping), "abm" (agent-based, on a
            network) or "pair" (a network's pair approximation, which adds each `person`'s `risk` of using).
        observe: Adds synthetic data, as `observed` over `series`. Each series has a distribution, as in `likelihood`,
            such as "binomial(U, 0.4)". A flow is counted since the time before. Every method then takes `seed`.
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
    job = new_job(model, method, options) if observe is None else _observed_job(model, method, observe, options)
    refuse_names(job.model, job.dimensions)
    series = None if observe is None else read_series(job.model, observe)
    settings = [job.setting()]
    attrs = job.provenance(settings)
    if series:  # A deterministic method would not record it.
        attrs["seed"] = provenance(job.model, {}, job.seed)["seed"]
    return result_of(job, settings, settings[0].setup.parameters[None], attrs, series=series)


def _observed_job(model: ModelLike, method: str, observe: object, options: Mapping[str, Any]) -> Job:
    """It has a seed, whatever the method."""
    takes_seed = "draws" in options or "seed" in OPTIONS_OF[values.choice("method", method, OPTIONS_OF)]
    job = new_job(model, method, {name: own for name, own in options.items() if takes_seed or name != "seed"})
    if job.summary:
        raise ModelError("observe needs the runs themselves, and summary keeps none. Leave out one of them.")
    refuse_names(job.model, OBSERVED_NAMES)
    if not takes_seed:
        job = replace(job, seed=values.checked_seed(options.get("seed", job.checkpoint and job.checkpoint.seed)))
    with about("observe"):
        return job.with_options({"observe": dict(values.table(observe))})


def result_of(
    job: Job,
    settings: Sequence[Setting],
    sets: Floats,
    attrs: Mapping[str, Any],
    axes: Mapping[str, Any] | None = None,
    series: ObservedSeries | None = None,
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
        output = make_runs(series.recording(job) if series else job, settings, sets)
    for message, _ in cautions:
        warn(message, Caveat)
        notes.append(message)
    shown = _as_asked(job, output) if series else output
    result = labelled([setting.setup for setting in settings], shown, job.random, attrs, axes, each, bool(job.draws))
    if series:
        result = _with_observed(result, series, series.sampled(job, setup, output, each))
        notes += series.notes
    if job.log:
        result = result.assign(log_variables(job.model, output.log, settings[0].agents))
    if job.risk:
        result = _with_risk(result, shown.risk, settings[0], job.model.using[0])
    return job.with_draws(annotated(result, idle + notes, never_nan=job.model.compartments))


def _as_asked(job: Job, output: Output) -> Output:
    """Leave out what was recorded only so that observations could be made."""
    shown = np.searchsorted(output.times, job.times)
    arrays = {name: getattr(output, name)[:, shown] for name in ("states", "flows", "values", "risk", "ties")}
    return output._replace(times=job.times, **arrays | ({} if job.flows else {"flows": arrays["flows"][..., :0]}))


def _with_observed(result: "xarray.Dataset", series: ObservedSeries, observed: Floats) -> "xarray.Dataset":
    if taken := [name for name in OBSERVED_NAMES if name in result.variables]:
        raise ModelError(f'with observe, the result needs the name "{taken[0]}" for itself. Rename it in the model.')
    over = [name for name in ("run", "time") if name in result.dims] + ["group"] * series.is_by_group
    variable = (*over, "series"), observed.reshape(*(result.sizes[name] for name in over), -1)
    return result.assign(observed=variable).assign_coords(series=list(series.formulas))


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

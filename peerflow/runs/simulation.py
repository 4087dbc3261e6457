"""`simulate`: one model, by any method."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

from peerflow.formats.model_file import ModelLike
from peerflow.model.arrays import Floats
from peerflow.runs.cautions import notes_on_extinct
from peerflow.runs.execution import make_runs
from peerflow.runs.job import Job, Setting, new_job
from peerflow.runs.log import log_variables
from peerflow.runs.options import Method, RunOptions, given
from peerflow.runs.result import annotated, labelled, refuse_names
from peerflow.runs.signatures import takes_options
from peerflow.runs.summaries import summarised

if TYPE_CHECKING:
    import xarray


@takes_options(defaults={"flows": False})
def simulate(model: ModelLike, method: Method = "ode", **options: Unpack[RunOptions]) -> "xarray.Dataset":
    """Run a model from time 0, and return a variable for each compartment, definition and changing parameter.

    Args:
        model: A `Model`, a catalog name or a path.
        method: "ode" (adaptive), "dp5" (fixed step), "ssa" (exact), "tau" (leaping) or "abm" (on a network).
        end: The last time; 100 by default.
        points: How many evenly spaced output times, with 0 and `end`; 101 by default.
        times: The output times themselves, in place of `points`.
        population: How many people the model's starting values stand for. `initial` and results are then in people.
        parameters: Values that replace the model's own, by name. One may be a table or a DataArray over `time`; or on
            a network `{"attribute": name}`, for each person's own value.
        initial: Starting values that replace the model's own, by name.
        flows: Whether to add `flow`, each transition's cumulative total.
        log: For "ssa" and "abm", whether to list all that happens, over `entry`: `log_run`, `log_time`,
            `log_transition` (or an event's name), `log_group` where there are groups, and on a network `log_person` and
            `log_by`, whose influence it was.
        summary: For "ssa", "tau" and "abm", whether to keep only the mean, sd and quantiles of each count, over
            `statistic`, and the share of runs that is `extinct`. Memory then does not grow with `runs`.
        checkpoint: A folder in which to keep finished parts. The same call goes on from them.
        threads: How many runs proceed at once; by default, one on each core.
        client: A Dask client, or a scheduler's address, whose workers are to make the runs.
        runs: For "ssa", "tau" and "abm", how many; 1 by default.
        seed: For the same methods. Run k depends on this and k alone. By default a fresh one, kept in `attrs`.
        draws: Gives each run its own parameters or starting values, by any method: a posterior, a table with a column
            for each name, or a prior for each name. They are in the result, and `runs` is then 1,000 by default.
        step: For "dp5"; a ten-thousandth of the last time by default.
        rtol: For "ode"; 1e-10 by default.
        atol: For "ode", an error that any count may have, in the model's own units. By default there is none, and
            small counts keep their digits.
        network: For "abm": "complete" (the default), any source or result of `peerflow.network`, or a table of its
            arguments. In such a table, `fresh=True` draws the ties anew for each run.
        mean_degree: Of a generated network; 8 by default.
        exposure: For "abm": "share" (the default), "count" or "per-tie".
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
    if job.checkpoint:
        job.checkpoint.claim(job.seed, {**attrs, **given(draws=job.draws and job.draws.record)})
    each = job.draws.models(setup, range(job.runs), job.random)[0] if job.draws else sets
    if job.summary:
        return job.with_draws(annotated(summarised(job, settings, sets, attrs, axes), notes_on_extinct(setup, each)))
    output = make_runs(job, settings, sets)
    result = labelled([setting.setup for setting in settings], output, job.random, attrs, axes, each, bool(job.draws))
    if job.log:
        result = result.assign(log_variables(job.model, output.log, settings[0].agents))
    return job.with_draws(annotated(result, [], never_nan=job.model.compartments))

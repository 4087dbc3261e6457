"""`simulate`: one model, by any method."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from peerflow.formats.model_file import ModelLike
from peerflow.model.arrays import Floats
from peerflow.runs.job import Job
from peerflow.runs.log import log_variables
from peerflow.runs.result import labelled, refuse_names

if TYPE_CHECKING:
    import xarray


def simulate(
    model: ModelLike,
    method: str = "ode",
    *,
    end: float | None = None,
    points: int | None = None,
    times: Sequence[float] | Floats | None = None,
    population: float | None = None,
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    flows: bool = False,
    log: bool = False,
    threads: int | None = None,
    runs: int | None = None,
    seed: int | None = None,
    step: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    network: Any = None,
    mean_degree: float | None = None,
    exposure: str | None = None,
    weight: str | None = "weight",
) -> "xarray.Dataset":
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
        threads: How many runs proceed at once; by default, one on each core.
        runs: For "ssa", "tau" and "abm", how many; 1 by default.
        seed: For the same methods. Run k depends on this and k alone. By default a fresh one, kept in `attrs`.
        step: For "dp5"; a ten-thousandth of the last time by default.
        rtol: For "ode"; 1e-10 by default.
        atol: For "ode", in the model's own units; 1e-12 by default.
        network: For "abm": "complete" (the default), any source or result of `peerflow.network`, or a table of its
            arguments. In such a table, `fresh=True` draws the ties anew for each run.
        mean_degree: Of a generated network; 8 by default.
        exposure: For "abm": "share" (the default), "count" or "per-tie".
        weight: The tie attribute that holds a tie's strength, or None to count all ties alike.
    """
    job = Job(**locals())
    refuse_names(job.model, job.dimensions)
    settings = [job.setting()]
    output = job.run(settings)
    result = labelled([settings[0].setup], output, job.seed is not None, job.provenance(settings))
    return result.assign(log_variables(job.model, output.log, settings[0].society)) if job.log else result

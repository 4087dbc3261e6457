"""What `extinction` and `quasi_stationary` share: their options in, and their findings out."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.model import values
from peerflow.model.errors import ModelError
from peerflow.runs.job import Job, Setting
from peerflow.runs.options import ON_NETWORK, OPTIONS_OF, check_usable, given
from peerflow.runs.result import Findings, annotated, slot_axes, time_axis

if TYPE_CHECKING:
    import xarray

WITH_PARTICLES = ("particles", "runs", "seed", *ON_NETWORK)
_PARTICLES = 1_000
_SWARMS = 16
_RUNS = 1_000


def job_for(options_of: Mapping[str, Sequence[str]], model: Any, method: str, **options: Any) -> Job:
    """Check the options of a method, and return the job of the backend behind it. They all go in its `options`."""
    options, special = given(**options), {name for names in options_of.values() for name in names}
    check_usable(method, {name: value for name, value in options.items() if name in special}, options_of)
    own: dict[str, Any] = {name: options.pop(name) for name in ("particles", "most_people") if name in options}
    if "particles" in options_of[method]:
        own["particles"] = values.whole("particles", own.get("particles", _PARTICLES), least=20)
        options["runs"] = values.whole("runs", options.get("runs", _SWARMS), least=2)
    backend = method if method in OPTIONS_OF else "abm" if options.keys() & ON_NETWORK else "ssa"
    job = Job(model, backend, **{"runs": _RUNS} | options)
    job.options |= own
    if "runs" not in options_of[method]:
        job.seed = None
        del job.options["runs"]
    if "particles" in own and job.times[-1] == 0:
        raise ModelError("particles need some time in which to settle.")
    return job


def answer(job: Job, setting: Setting, findings: Findings, **labels: str) -> "xarray.Dataset":
    """Return findings as a dataset, with a coordinate for each of their dimensions."""
    import xarray

    setup = setting.setup
    attrs = job.provenance([setting], **labels) | {"people": int(setup.start[setup.table.living].sum())}
    result = xarray.Dataset(findings.variables, attrs=attrs)
    axes = {name: np.arange(size) for name, size in result.sizes.items() if name in ("run", "users")}
    axes |= {
        name: each
        for name, each in (time_axis(job.model, job.times) | slot_axes(job.model)).items()
        if name in result.dims and name not in result.coords
    }
    return annotated(result.assign_coords(axes), findings.notes)

"""`sensitivity`: which parameters matter to an output."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.analysis.sensitivity.indices import morris, normalised, one_at_a_time, sobol
from peerflow.analysis.sensitivity.outputs import EXTINCT, R0, Outputs, OutputSpec, kind_of, named_outputs
from peerflow.formats.model_file import ModelLike, load
from peerflow.model import values
from peerflow.model.errors import ModelError, listed
from peerflow.model.free_values import Ranges, read_free_values
from peerflow.model.values import checked_seed
from peerflow.runs.job import Job
from peerflow.runs.options import END, ON_NETWORK, OPTIONS_OF, check_usable, given
from peerflow.runs.result import annotated

if TYPE_CHECKING:
    import xarray

_OPTIONS_OF = {"normalised": ["factor"], "one-at-a-time": ["factor"], "sobol": ["samples"], "morris": ["samples"]}


def sensitivity(
    model: ModelLike,
    method: str = "normalised",
    *,
    output: OutputSpec | Sequence[OutputSpec] | Mapping[str, OutputSpec] | None = None,
    vary: Ranges | None = None,
    factor: float | None = None,
    samples: int | None = None,
    backend: str | None = None,
    **options: Any,
) -> "xarray.Dataset":
    """Find how outputs depend on parameters. Every variable is over `parameter`, and all but `mae` over `output`.

    Args:
        method: "normalised" gives `index`, the relative change in an output for each relative change in a parameter.
            "one-at-a-time" gives each output's `change`, and `mae`, their mean absolute size. "sobol" gives
            `first_order` and `total_order`, and "morris" gives `mu_star`, `mu` and `sigma`. Those two need SALib.
        output: One or more of: an expression at `end`, which may use flow(), inflow() and outflow(); "r0"; "extinct",
            the chance that use has ended by `end`; or a function from a `Model` to a number. By default the users, or
            for "one-at-a-time" each living compartment.
        vary: The parameters; by default all that are not 0. For "sobol" and "morris" they may have ranges, which are
            0.5 to 1.5 times the value by default.
        factor: What each parameter is multiplied by: 2 for "one-at-a-time". "normalised" also divides by it, and
            takes 1.0001, or 1.1 for random outputs.
        samples: For "sobol", a power of 2; 1,024 by default. For "morris", the paths; 100 by default.
        backend: The method of `simulate` to run: by default "ode", "ssa" for "extinct", or "abm" on a network.
        options: Those of `simulate`, with one `end` for its times. A random output is the mean over `runs`: 10,000 by
            default, or 200 for "sobol" and "morris". It has 95% intervals in `_lower` and `_upper`.
    """
    import xarray

    check_usable(method, given(factor=factor, samples=samples), _OPTIONS_OF)
    model, options, is_local = load(model), given(**options), "factor" in _OPTIONS_OF[method]
    named = named_outputs(model, output, every_compartment=method == "one-at-a-time")
    seed = None if is_local else checked_seed(options.pop("seed", None))
    job = _job(model, {kind_of(model, each) for each in named.values()}, backend, seed, options)
    setting = job.setting()
    chosen = read_free_values(setting.setup, "vary", list(job.model.parameters) if vary is None else vary, (0.5, 1.5))
    if is_local and isinstance(vary, Mapping) and any(each is not None for each in vary.values()):
        raise ModelError(f'the method "{method}" cannot use ranges. Give the names alone, and perhaps a factor.')
    zeros = [free_value.name for free_value in chosen if free_value.low == free_value.high]
    if not (chosen := [free_value for free_value in chosen if free_value.low != free_value.high]):
        raise ModelError(f"a multiple of 0 is 0, so there is nothing to vary in {listed(zeros)}.")
    outputs, notes = (
        Outputs(job, setting, named, chosen),
        [f"Left out, since they are 0: {listed(zeros)}."] if zeros else [],
    )

    notes += outputs.notes()
    own: dict[str, Any]
    if is_local:
        usual = 2 if method == "one-at-a-time" else 1.0001 if job.seed is None else 1.1
        own = {"factor": values.positive("factor", usual if factor is None else factor)}
        if own["factor"] == 1:
            raise ModelError("a factor of 1 changes nothing.")
        found = (normalised if method == "normalised" else one_at_a_time)(outputs, own["factor"])
    else:
        usual, job.seed = 1024 if method == "sobol" else 100, seed
        own = {"samples": values.whole("samples", usual if samples is None else samples, least=4)}
        found = (sobol if method == "sobol" else morris)(outputs, own["samples"], np.random.default_rng(seed))

    job.options |= own | {
        "output": {name: each if isinstance(each, str) else None for name, each in named.items()},
        "vary": {free_value.name: None if is_local else (free_value.low, free_value.high) for free_value in chosen},
        **({"backend": job.method} if "end" in job.options else {}),
    }
    coordinates = {"parameter": [free_value.name for free_value in chosen], "output": list(named)}
    attrs = job.provenance([setting], analysis="sensitivity", method=method)
    return annotated(xarray.Dataset(found.variables, coordinates, attrs), found.notes + notes)


def _job(model: ModelLike, kinds: set[str], backend: str | None, seed: int | None, options: dict[str, Any]) -> Job:
    """Return the job that makes the runs. If no output needs one, it only holds the model's values."""
    for name in sorted(options.keys() & {"times", "points", "flows", "log"}):
        raise ModelError(f"sensitivity cannot use {name}. Its outputs are taken at end.")
    if not kinds & {"expression", EXTINCT}:
        usable = {"parameters", "threads", *(("initial", "population") if kinds == {R0} else ())}
        for name in sorted(given(backend=backend, **options).keys() - usable):
            raise ModelError(f"{name} has no bearing on these outputs, since none of them is taken from a run.")
        job = Job(model, "ode", **options)
        job.options = {name: each for name, each in job.options.items() if name in options}
        return job
    if backend is None:
        backend = "abm" if options.keys() & ON_NETWORK else "ssa" if EXTINCT in kinds else "ode"
    if "runs" in OPTIONS_OF[values.choice("backend", backend, OPTIONS_OF)]:
        runs = values.whole("runs", options.get("runs", 10_000 if seed is None else 200), least=2)
        options = options | given(runs=runs, seed=seed)
    elif EXTINCT in kinds:
        raise ModelError('use never quite ends in the ODE. For the output "extinct", use "ssa", "tau" or "abm".')
    return Job(model, backend, **options).until(values.positive("end", options.get("end", END)))

"""`sensitivity`: which parameters matter to an output, by four ways of moving them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, Unpack

import numpy as np

from peerflow.analysis.sensitivity.outputs import EXTINCT, R0, Outputs, OutputSpec, named_outputs, output_kind
from peerflow.formats.extras import require
from peerflow.formats.models.model_file import ModelLike, load
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError, info, listed
from peerflow.model.parameters.free_values import FreeValue, Ranges, read_free_values
from peerflow.model.setup import Setup
from peerflow.model.values import checked_seed
from peerflow.numerics.intervals import CONFIDENCE, around, with_interval
from peerflow.results.datasets import Findings, annotated
from peerflow.simulation.arguments.options import (
    ON_NETWORK,
    RANDOM_METHODS,
    ClusterOptions,
    EndOptions,
    EnsembleOptions,
    Method,
    NetworkOptions,
    SolverOptions,
    StartOptions,
    check_usable,
    given,
)
from peerflow.simulation.arguments.signatures import takes_options
from peerflow.simulation.job import Job, new_job
from peerflow.simulation.methods import METHODS

if TYPE_CHECKING:
    import xarray

METHOD_OPTIONS = {"normalised": ["factor"], "one-at-a-time": ["factor"], "sobol": ["samples"], "morris": ["samples"]}
_RUNS_AT_A_POINT = 10_000
_RUNS_OVER_RANGES = 200
_SAMPLES = {"sobol": 1024, "morris": 100}
_USUAL_SPREAD = (0.5, 1.5)

_BOTH = ("parameter", "output")
_NOISE_WORTH_A_NOTE = 0.01


class SensitivityOptions(
    EndOptions, StartOptions, EnsembleOptions, SolverOptions, NetworkOptions, ClusterOptions, total=False
):
    pass


@takes_options(why_not=dict.fromkeys(["times", "points", "flows", "log"], "Its outputs are taken at end."))
def sensitivity(
    model: ModelLike,
    method: Literal["normalised", "one-at-a-time", "sobol", "morris"] = "normalised",
    *,
    output: OutputSpec | Sequence[OutputSpec] | Mapping[str, OutputSpec] | None = None,
    vary: Ranges | None = None,
    factor: float | None = None,
    samples: int | None = None,
    backend: Method | None = None,
    **options: Unpack[SensitivityOptions],
) -> "xarray.Dataset":
    """Analyse how sensitive outputs are to parameters. Variables are over `parameter`, and all but `mae` over `output`.

    Args:
        method: "normalised" gives `index`, the relative change in an output for each relative change in a parameter.
            "one-at-a-time" gives each output's `change`, and `mae`, their mean absolute size. "sobol" gives
            `first_order` and `total_order`, and "morris" gives `mu_star`, `mu` and `sigma`. Those two need SALib.
        output: One or more of: an expression at `end`, which may use flow(), inflow() and outflow(); "r0"; "extinct",
            the probability that use has ended by `end`; or a function from a `Model` to a number. By default the users,
            or for "one-at-a-time" each living compartment.
        vary: The parameters; by default all that are not 0. For "sobol" and "morris" they may have ranges, which are
            0.5 to 1.5 times the value by default.
        factor: What each parameter is multiplied by: 2 for "one-at-a-time". "normalised" also divides by it, and
            takes 1.0001, or 1.1 for stochastic outputs.
        samples: For "sobol", a power of 2; 1,024 by default. For "morris", the paths; 100 by default.
        backend: The method of `simulate` to run: by default "ode", "ssa" for "extinct", or "abm" on a network.
        options: Those of `simulate`, with one `end` for its times. A stochastic output is the mean over `runs`: 10,000
            by default, or 200 for "sobol" and "morris". It has 95% confidence intervals in `_lower` and `_upper`.
    """
    import xarray

    check_usable(method, given(factor=factor, samples=samples), METHOD_OPTIONS)
    model = load(model)
    is_local = "factor" in METHOD_OPTIONS[method]
    named = named_outputs(model, output, every_compartment=method == "one-at-a-time")
    seed = None if is_local else checked_seed(options.pop("seed", None))
    job = _job(model, {output_kind(model, spec) for spec in named.values()}, backend, seed, options)
    setting = job.setting()
    varied, notes = _varied(setting.setup, vary, method, is_local)
    outputs = Outputs(job, setting, named, varied)
    notes += outputs.notes()

    if is_local:
        factor = _factor(method, factor, job.random)
        findings = (normalised if method == "normalised" else one_at_a_time)(outputs, factor)
    else:
        samples = values.whole("samples", _SAMPLES[method] if samples is None else samples, least=4)
        findings = (sobol if method == "sobol" else morris)(outputs, samples, np.random.default_rng(seed))
        job = replace(job, seed=seed)

    own = given(
        factor=factor,
        samples=samples,
        output={name: spec if isinstance(spec, str) else None for name, spec in named.items()},
        vary={value.name: None if is_local else (value.low, value.high) for value in varied},
        backend=job.method if "end" in job.options else None,
    )
    coordinates = {"parameter": [value.name for value in varied], "output": list(named)}
    attrs = job.with_options(own).provenance([setting], analysis="sensitivity", method=method)
    return annotated(xarray.Dataset(findings.variables, coordinates, attrs), findings.notes + notes)


def _varied(setup: Setup, vary: Ranges | None, method: str, is_local: bool) -> tuple[list[FreeValue], list[str]]:
    """Return the values that are to be varied, and a note on any that cannot be."""
    setup = replace(setup, given=frozenset())  # What is given is the point about which values are varied.
    chosen = read_free_values(setup, "vary", list(setup.model.parameters) if vary is None else vary, _USUAL_SPREAD)
    if is_local and isinstance(vary, Mapping) and any(bounds is not None for bounds in vary.values()):
        raise ModelError(f'the method "{method}" cannot use ranges. Give the names alone, and perhaps a factor.')
    zeros = [value.name for value in chosen if value.low == value.high]
    varied = [value for value in chosen if value.low != value.high]
    if not varied:
        raise ModelError(f"a multiple of 0 is 0, so there is nothing to vary in {listed(zeros)}.")
    return varied, [info(f"Left out, since they are 0: {listed(zeros)}.")] if zeros else []


def _factor(method: str, factor: float | None, is_random: bool) -> float:
    if factor is None and method == "one-at-a-time":
        factor = 2
    elif factor is None:
        factor = 1.1 if is_random else 1.0001
    if values.positive("factor", factor) == 1:
        raise ModelError("a factor of 1 changes nothing.")
    return float(factor)


def _job(model: ModelLike, kinds: set[str], backend: str | None, seed: int | None, options: Mapping[str, Any]) -> Job:
    """Return the job that makes the runs. If no output needs one, it only holds the model's values."""
    if not kinds & {"expression", EXTINCT}:
        usable = {"parameters", "threads", *(("initial", "population") if kinds == {R0} else ())}
        if idle := {*given(backend=backend), *options} - usable:
            raise ModelError(f"{min(idle)} has no effect on these outputs, since none of them is taken from a run.")
        job = new_job(model, "ode", options)
        return job.without_options(*(job.options.keys() - options.keys()))
    if backend is None and options.keys() & ON_NETWORK:
        backend = "abm"
    elif backend is None:
        backend = "ssa" if EXTINCT in kinds else "ode"
    if values.choice("backend", backend, METHODS) in RANDOM_METHODS:
        usual = _RUNS_AT_A_POINT if seed is None else _RUNS_OVER_RANGES
        runs = values.whole("runs", options.get("runs", usual), least=2)
        options = {**options, **given(runs=runs, seed=seed)}
    elif "network" in METHODS[backend].supports and EXTINCT not in kinds:
        options = {**options, **given(seed=seed)}
    elif EXTINCT in kinds:
        raise ModelError('use never reaches zero in the ODE. For the output "extinct", use "ssa", "tau" or "abm".')
    job = new_job(model, backend, options)
    return job.until(job.times[-1])


def one_at_a_time(outputs: Outputs, factor: float) -> Findings:
    """Multiply each parameter in turn, as Tang and Ling (2022) do."""
    baseline, changed, notes = _each_in_turn(outputs, [factor])
    changes = changed[:, 0] - baseline[:, None]
    sizes = (changes * np.sign(changes.mean(axis=0))).mean(axis=-1)
    variables = _mean("baseline", baseline, "output") | _mean("change", changes, *_BOTH)
    return Findings(variables | _mean("mae", sizes, "parameter"), notes)


def normalised(outputs: Outputs, factor: float) -> Findings:
    """Return (p / y) dy/dp, by a central difference."""
    baseline, changed, notes = _each_in_turn(outputs, [factor, 1 / factor])
    level = np.where(baseline.mean(axis=0) == 0, np.nan, baseline.mean(axis=0))
    slopes = (changed[:, 0] - changed[:, 1]) / (2 * np.log(factor)) / level
    # The second term has mean 0, and carries the chance error of the level into the interval.
    indices = slopes - slopes.mean(axis=0) * (baseline / level - 1)[:, None]
    empty = np.array(list(outputs.named))[np.isnan(level)]
    notes += [info(f"There is no relative change in {listed(empty)}, which is 0.")] if len(empty) else []
    return Findings(_mean("baseline", baseline, "output") | _mean("index", indices, *_BOTH), notes)


def sobol(outputs: Outputs, samples: int, rng: np.random.Generator) -> Findings:
    problem = _problem(outputs, "sobol")
    from SALib.analyze.sobol import analyze
    from SALib.sample.sobol import sample

    if samples & (samples - 1):
        raise ModelError(f'the method "sobol" needs samples to be a power of 2, such as {1 << samples.bit_length()}.')
    means, variances = _over_ranges(outputs, sample(problem, samples, calc_second_order=False, seed=rng))
    options = {"calc_second_order": False, "conf_level": CONFIDENCE, "seed": rng}
    nothing = dict.fromkeys(("S1", "S1_conf", "ST", "ST_conf"), np.full(len(outputs.free_values), np.nan))
    found = [analyze(problem, column, **options) if _varies(column) else nothing for column in means.T]
    variables = _from_salib("first_order", "S1", found) | _from_salib("total_order", "ST", found)
    return Findings(variables, _notes(outputs, means, variances))


def morris(outputs: Outputs, samples: int, rng: np.random.Generator) -> Findings:
    problem = _problem(outputs, "morris")
    from SALib.analyze.morris import analyze
    from SALib.sample.morris import sample

    points = sample(problem, samples, seed=rng)
    means, variances = _over_ranges(outputs, points)
    found = [analyze(problem, points, column, conf_level=CONFIDENCE, seed=rng) for column in means.T]
    plain = {name: (_BOTH, np.array([analysis[name] for analysis in found], float).T) for name in ("mu", "sigma")}
    return Findings(_from_salib("mu_star", "mu_star", found) | plain, _notes(outputs, means, variances))


def _each_in_turn(outputs: Outputs, factors: list[float]) -> tuple[Floats, Floats, list[str]]:
    """Return the outputs, of shapes (runs, outputs) and (runs, factors, parameters, outputs), and notes on gaps."""
    own = np.array([free_value.value for free_value in outputs.free_values])
    faults = {}
    points = np.vstack([own, *(np.where(np.eye(len(own)), own * factor, own) for factor in factors)])
    try:
        runs = outputs.in_each_run(points)
    except ModelError:  # Doubling a share, say, can make a rate negative. The other parameters still have an answer.
        runs = np.repeat(outputs.in_each_run(points[:1]), len(points), axis=0)
        for row in range(1, len(points)):
            try:
                runs[row] = outputs.in_each_run(points[row : row + 1])[0]
            except ModelError as error:
                runs[row] = np.nan
                column = (row - 1) % len(own)
                faults[f"{outputs.free_values[column].name} = {points[row, column]:g}"] = str(error).splitlines()[0]
    runs = runs.swapaxes(0, 1)
    notes = [f"The output cannot be computed with {case}: {why}" for case, why in faults.items()]
    return runs[:, 0], runs[:, 1:].reshape(len(runs), len(factors), len(own), -1), notes


def _mean(name: str, runs: Floats, *dimensions: str) -> dict[str, Any]:
    if len(runs) == 1:
        return {name: (dimensions, runs[0])}
    return with_interval(name, around(runs.mean(axis=0), runs), *dimensions)


def _problem(outputs: Outputs, method: str) -> dict[str, Any]:
    require("sensitivity", f'the method "{method}"')
    names, bounds = zip(
        *((free_value.name, [free_value.low, free_value.high]) for free_value in outputs.free_values), strict=True
    )
    return {"num_vars": len(names), "names": list(names), "bounds": list(bounds)}


def _over_ranges(outputs: Outputs, points: Floats) -> tuple[Floats, Floats]:
    try:
        return outputs(points)
    except ModelError as error:
        raise ModelError(f"{error}\nEvery point within the ranges needs an answer. Narrow them with vary.") from None


def _from_salib(name: str, key: str, found: list[Any]) -> dict[str, Any]:
    middle, reach = (np.array([analysis[key + end] for analysis in found], float).T for end in ("", "_conf"))
    return with_interval(name, (middle, middle - reach, middle + reach), *_BOTH)


def _varies(means: Floats) -> bool:
    """Tell whether an output changes by more than a solver's error."""
    return bool(np.ptp(means) > 1e-9 * abs(means).max())


def _notes(outputs: Outputs, means: Floats, variances: Floats) -> list[str]:
    notes = []
    for name, column, noise in zip(outputs.named, means.T, variances.mean(axis=0), strict=True):
        if not _varies(column):
            notes.append(info(f'"{name}" does not vary over these ranges.'))
        elif noise > _NOISE_WORTH_A_NOTE * column.var():
            notes.append(
                f"Monte Carlo error may account for up to {min(noise / column.var(), 1):.0%} of the variance of "
                f'"{name}", and so make every parameter seem to matter more. Raise runs.'
            )
    return notes

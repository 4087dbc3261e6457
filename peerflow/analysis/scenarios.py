"""`scenarios`: named variants of a model against its baseline, run for run."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.analysis.intervals import CONFIDENCE, around, share_interval, with_interval
from peerflow.analysis.users import using_slots
from peerflow.formats.model_file import Model, ModelLike, extended, read_keys
from peerflow.kernels.watch import new_watch
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError, listed, unknown
from peerflow.runs.job import Job, Setting
from peerflow.runs.options import OPTIONS_OF, given
from peerflow.runs.result import time_axis

if TYPE_CHECKING:
    import xarray

BASELINE = "baseline"
_RUNS = 1_000
_DIMENSIONS = {"mean": ("time", "compartment"), "flow": ("transition",), "prevalence": ("time",), "extinct": ("time",)}


def scenarios(
    model: ModelLike, variants: Mapping[str, Any] | str | os.PathLike[str], method: str = "ssa", **options: Any
) -> "xarray.Dataset":
    """Run variants of a model beside it, and give each one's difference from it. Run k of each has the same stream.

    Args:
        variants: For each name, the keys that extend the model, such as `parameters` and `events`, and perhaps
            `initial`; or a whole model. Or a TOML file with a table for each name.
        method: Any method of `simulate`.
        options: Those of `simulate`, which apply to the baseline and to every variant. `runs` is 1,000 by default.

    Over `scenario`, with "baseline" first, the result has each compartment's `mean` and the `prevalence` of use among
    the living, over `time`; each transition's `flow` until the end; and for random methods the chance that use has
    gone `extinct`. Each has a `_difference`. For random methods all have 95% intervals, in `_lower` and `_upper`.
    """
    import xarray

    options, random = given(**options), "runs" in OPTIONS_OF[values.choice("method", method, OPTIONS_OF)]
    for name in sorted(options.keys() & {"flows", "log"}):
        raise ModelError(f"scenarios cannot use {name}. It always reports flows, and keeps no log.")
    if random:
        options["runs"] = values.whole("runs", options.get("runs", _RUNS), least=2)
    first = Job(model, method, flows=True, **options)
    first_setting = first.setting()
    base = Model(extends=first.model, parameters=first.options.get("parameters", {}))
    shared = {name: each for name, each in options.items() if name != "parameters"} | given(seed=first.seed)
    arms, texts = {BASELINE: (first, first_setting)}, {}
    for name, (variant, initial) in _variants(base, variants, options.get("parameters", {})).items():
        try:
            job = Job(
                variant, method, flows=True, **shared | given(initial={**options.get("initial", {}), **initial} or None)
            )
            arms[name], texts[name] = (job, job.setting()), {"model": variant.to_toml(), "initial": initial}
        except ModelError as error:
            raise ModelError(f'scenario "{name}": {error}') from None

    axes = {
        axis: list(dict.fromkeys(name for job, _ in arms.values() for name in getattr(job.model, f"{axis}s")))
        for axis in ("compartment", "transition")
    }
    baseline, rows = dict[str, Floats](), []
    for name, (job, setting) in arms.items():
        try:
            runs = _measures(job, setting, axes)
        except ModelError as error:
            raise ModelError(f'scenario "{name}": {error}') from None
        baseline = baseline or runs
        rows.append(_summary(runs, baseline, name == BASELINE))
    variables = {
        name: (("scenario", *each[0]), np.array([row[name][1] for row in rows])) for name, each in rows[0].items()
    }
    attrs = first.provenance([first_setting], analysis="scenarios", method=method)
    attrs["variants"] = json.dumps(texts, default=lambda each: np.asarray(each).tolist(), ensure_ascii=False)
    return xarray.Dataset(variables, {"scenario": list(arms), **axes} | time_axis(base, first.times), attrs)


def _variants(base: Model, variants: Any, parameters: Mapping[str, Any]) -> dict[str, tuple[Model, Mapping[str, Any]]]:
    """Return each variant's model, and its own starting values."""
    folder, found = Path(), {}
    if isinstance(variants, str | os.PathLike):
        variants, folder = read_keys(path := Path(variants).expanduser())[0], path.parent
    if not isinstance(variants, Mapping) or not variants or BASELINE in variants:
        raise ModelError(
            f'name some variants other than "{BASELINE}", as in {{"half": {{"parameters": {{"beta": 1}}}}}}.'
        )
    for name, variant in variants.items():
        try:
            keys = dict(variant) if isinstance(variant, Mapping) else {}
            initial = values.table(keys.pop("initial", {}))
            for key in keys.keys() & {*base.parameters, *base.schedules}:
                raise ModelError(f'"{key}" is a parameter, so it goes under "parameters".')
            if isinstance(variant, Mapping):
                model = extended(base, keys, folder)
            else:
                model = extended(variant, {"parameters": parameters}, folder)
            _refuse_idle_parameters(base, model)
            if bool(model.using) != bool(base.using):
                raise ModelError(
                    f"its users are [{listed(model.using)}], and the baseline's are [{listed(base.using)}]."
                )
        except ModelError as error:
            raise ModelError(f'scenario "{name}": {error}') from None
        found[str(name)] = model, initial
    return found


def _refuse_idle_parameters(base: Model, variant: Model) -> None:
    """A misspelt parameter would be a new one that nothing reads, and the variant would be the baseline."""
    table, known = variant._table, [*base.parameters, *base.schedules]
    programs = table.flows, table.definitions, table.events.triggers, table.events.effects
    for names, kind in ((variant.parameters, "parameter"), (variant.schedules, "lookup")):
        for index, name in enumerate(names):
            if name not in known and not any(index in program.reads(kind) for program in programs):
                raise ModelError(unknown("parameter", name, known))


def _measures(job: Job, setting: Setting, axes: dict[str, list[str]]) -> dict[str, Floats]:
    """Return each measure in each run. A compartment or a transition that this variant lacks counts 0."""
    model, watched = job.model, job.model.using and job.seed is not None
    watch = new_watch(using_slots(model), job.runs, stops=False) if watched else None
    output, groups = job.run([setting], watch=watch), model._table.groups
    states, flows = (
        each.reshape(*each.shape[:-1], -1, groups).sum(axis=-1) for each in (output.states, output.flows[:, -1])
    )
    measures = {
        "mean": states @ np.equal.outer(list(model.compartments), axes["compartment"]).astype(float),
        "flow": flows @ np.equal.outer(list(model.transitions), axes["transition"]).astype(float),
    }
    if model.using:
        users, living = states @ using_slots(model)[::groups], states @ model._table.living
        measures["prevalence"] = users / np.where(living > 0, living, 1)
    if watch:
        measures["extinct"] = 1.0 * (watch.passages["first"][:, None] <= job.times)
    return measures


def _summary(runs: dict[str, Floats], baseline: dict[str, Floats], is_baseline: bool) -> dict[str, Any]:
    variables: dict[str, Any] = {}
    for name, each in runs.items():
        over, changes = _DIMENSIONS[name], each - baseline[name]
        if len(each) == 1:
            variables |= {name: (over, each[0]), f"{name}_difference": (over, changes[0])}
            continue
        level, difference = around(each.mean(axis=0), each), around(changes.mean(axis=0), changes)
        if name == "extinct":
            level[1:] = share_interval(each.sum(axis=0), len(each))
            difference[1:] = 0 if is_baseline else _paired_limits(changes)
        variables |= with_interval(name, level, *over) | with_interval(f"{name}_difference", difference, *over)
    return variables


def _paired_limits(changes: Floats) -> Floats:
    """Return Agresti and Min's (2005) limits for a difference of chances, which hold even if no pair differs."""
    from scipy.special import ndtri

    count, net, differing = len(changes) + 2, changes.sum(axis=0), abs(changes).sum(axis=0) + 1
    reach = ndtri((1 + CONFIDENCE) / 2) * np.sqrt(differing - net**2 / count)
    return np.clip([net - reach, net + reach], -count, count) / count

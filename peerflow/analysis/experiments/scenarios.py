"""`scenarios`: named variants of a model against its baseline, run for run."""

import os
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Unpack

import numpy as np

from peerflow.analysis.experiments.scenario_measures import SharedAxes, simulated_measures
from peerflow.formats.models.model_file import Model, ModelLike
from peerflow.master_equation import EXACT_LACKS
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.definition.entries import attribute_of
from peerflow.model.definition.labels import names_among, values_left
from peerflow.model.errors import about, info, listed
from peerflow.model.features import refuse_unsupported
from peerflow.numerics.intervals import difference_of, mean_with_limits, with_interval
from peerflow.results.datasets import annotated, label_attrs, time_axis
from peerflow.results.provenance import in_json
from peerflow.simulation.arguments.options import (
    OPTIONS_OF,
    RANDOM_METHODS,
    ClusterOptions,
    DrawOptions,
    EnsembleOptions,
    Method,
    NetworkOptions,
    SolverOptions,
    StartOptions,
    TimeOptions,
    check_usable,
    given,
)
from peerflow.simulation.arguments.signatures import takes_options
from peerflow.simulation.arguments.timing import Context
from peerflow.simulation.cautions import notes_on_extinct, notes_on_pairs, notes_on_setting
from peerflow.simulation.job import Job, new_job, recipe_in
from peerflow.simulation.setting import Setting
from peerflow.simulation.variants import BASELINE, dates_of, read_variants

if TYPE_CHECKING:
    import xarray

_RUNS = 1_000
METHOD_OPTIONS = {name: (*own, "draws", "client") for name, own in OPTIONS_OF.items()} | {"exact": ()}


class ScenarioOptions(
    TimeOptions, StartOptions, EnsembleOptions, SolverOptions, NetworkOptions, ClusterOptions, DrawOptions, total=False
):
    pass


class _Arm(NamedTuple):
    job: Job
    setting: Setting
    record: dict[str, Any]
    """What `rerun` needs of a variant."""
    replaced: list[str]
    """Those of its own values that take the place of drawn ones."""


@takes_options(why_not=dict.fromkeys(["flows", "log"], "It always reports flows, and keeps no log."))
def scenarios(
    model: ModelLike,
    variants: Mapping[str, Any] | str | os.PathLike[str],
    method: Method | Literal["exact"] = "ssa",
    **options: Unpack[ScenarioOptions],
) -> "xarray.Dataset":
    """Run variants of a model beside it, on common random numbers, and give each one's difference from it.

    Args:
        variants: For each name, the keys that extend the model, such as `parameters` and `events`, and perhaps
            `initial`; or a whole model. Or a TOML file with a section for each name.
        method: Any method of `simulate`; or "exact", from the master equation.
        options: Those of `simulate`, which apply to the baseline and to every variant. `runs` is 1,000 by default.

    Over `scenario`, with "baseline" first, the result has each compartment's `mean` and the `prevalence` of use among
    the living, over `time`; each transition's `flow` until the end; and for stochastic methods the probability that use
    has gone `extinct`. With groups, `group_mean`, `group_prevalence` and `group_flow` are the same within each `group`.
    Each definition is there under its own name, over `time` and any `group`; a name that is taken gains `_defined`.

    Each of these has a `_difference` from the baseline. For stochastic methods all have 95% confidence intervals, in
    `_lower` and `_upper`.
    """
    import xarray

    is_exact = values.choice("method", method, METHOD_OPTIONS) == "exact"
    if is_exact:
        check_usable(method, options, METHOD_OPTIONS)
    elif method in RANDOM_METHODS or "draws" in options:
        options["runs"] = values.whole("runs", options.get("runs", _RUNS), least=2)
    arms = _arms(model, variants, "ssa" if is_exact else method, {"flows": True, **options})
    axes = SharedAxes([arm.job.model for arm in arms.values()])
    measure = simulated_measures
    if is_exact:
        from peerflow.analysis.experiments.exact_measures import exact_measures as measure

        for name, arm in arms.items():
            with about(f'scenario "{name}"'):
                refuse_unsupported(arm.job.model, 'the method "exact"', EXACT_LACKS)
    rows = []
    notes = {}
    for name, arm in arms.items():
        with about(f'scenario "{name}"'):
            runs, notes[name] = measure(arm.job, arm.setting, axes)
        if name == BASELINE:
            baseline = runs
        rows.append(_summary(runs, baseline, axes))
    variables = {
        name: (("scenario", *dimensions), np.array([row[name][1] for row in rows]))
        for name, (dimensions, _) in rows[0].items()
    }
    job = arms[BASELINE].job
    if is_exact:
        job = replace(job, seed=None).without_options("runs")
    attrs = job.provenance([arms[BASELINE].setting], analysis="scenarios", method=method)
    attrs["variants"] = in_json({name: arm.record for name, arm in arms.items() if name != BASELINE}, job.model.groups)
    coordinates = {"scenario": list(arms)} | axes.coordinates() | time_axis(job.model, job.times)
    result = xarray.Dataset(variables, coordinates, attrs)
    if job.in_whole_people or arms[BASELINE].setting.setup.population:
        result["mean"].attrs["units"] = "people"
    for name, variable in axes.definitions.items():
        owner = next(arm.job.model for arm in arms.values() if name in arm.job.model.definitions)
        result[variable].attrs = {"definition": name} | label_attrs(owner, name)
    return job.with_draws(annotated(result, _notes(arms, axes, notes)))


def _arms(model: ModelLike, variants: Any, method: str, options: Mapping[str, Any]) -> dict[str, _Arm]:
    """Return the baseline, and then each variant with the baseline's seed, calendar, network and draws."""
    recipe = recipe_in(options)
    first = new_job(model, method, options, recipe=recipe)
    parameters = first.options.get("parameters", {})
    personal = {name: value for name, value in parameters.items() if attribute_of(value)}
    base = Model(extends=first.model, parameters=_without(parameters, personal))
    found = read_variants(base, first.model, variants, _without(values.table(options.get("parameters", {})), personal))
    if not first.calendar.is_dated and (dates := dates_of(found)):
        first = new_job(model, method, {**options, **given(seed=first.seed)}, Context(dates=dates), recipe)
        base = Model(extends=first.model, parameters=_without(parameters, personal))
    arms = {BASELINE: _Arm(first, first.setting(), {}, [])}
    shared = _without(first.options, ["parameters", "initial"]) | given(seed=first.seed, threads=first.threads)
    for name, variant in found.items():
        with about(f'scenario "{name}"'):
            variant.refuse_partial(base, first.draws, personal)
            keys = variant.own_keys(base)
            initial = values_left(first.options.get("initial", {}), [*variant.named, *variant.initial], base.groups)
            own = given(
                initial={**initial, **variant.initial} or None,
                parameters=_without(personal, names_among(variant.named)) or None,
                draws=first.draws and first.draws.without(keys, base.groups),
                client=first.client,
            )
            job = new_job(variant.model, method, shared | own, Context(first.calendar), first.recipe)
            job = replace(job, notes=(*job.notes, *variant.notes))
            replaced = first.draws.overridden_by(keys, base.groups) if first.draws else []
            arms[name] = _Arm(job, job.setting(), variant.record(job.model), replaced)
    return arms


def _notes(arms: Mapping[str, _Arm], axes: SharedAxes, on_measures: Mapping[str, list[str]]) -> list[str]:
    """A note that does not hold for the baseline names its scenario."""
    own = {name: notes_on_setting(*arm.setting) + on_measures[name] for name, arm in arms.items()}
    for name, (job, setting, _, replaced) in arms.items():
        own[name] += job.notes_on_times(setting)
        if setting.agents and not job.random:
            own[name] += notes_on_pairs(setting.agents)
        if job.random:
            own[name] += notes_on_extinct(job.with_drawn_unknown(setting.setup))
        if replaced:
            own[name].append(f"its own {listed(replaced)} takes the place of the draws. To scale them, use an event.")
    others = [f'In "{name}": {note}' for name, notes in own.items() for note in notes if note not in own[BASELINE]]
    if not axes.have_same_groups:
        others.append(info("The scenarios have different groups, so nothing is given by group, and no definition."))
    for name, arm in arms.items():
        if lacking := [measure for key, measure in axes.definitions.items() if key not in arm.job.model.definitions]:
            differences = listed(f"{measure}_difference" for measure in lacking)
            others.append(info(f'"{name}" does not define {listed(lacking)}, which is NaN there. So is {differences}.'))
    return own[BASELINE] + others


def _without(entries: Mapping[str, Any], names: Collection[str]) -> dict[str, Any]:
    return {name: entry for name, entry in entries.items() if name not in names}


def _summary(runs: dict[str, Floats], baseline: dict[str, Floats], axes: SharedAxes) -> dict[str, Any]:
    variables: dict[str, Any] = {}
    for name, run in runs.items():
        over = axes.dimensions_of(name)
        chance = name == "extinct"
        with np.errstate(invalid="ignore"):  # A definition can be infinite.
            if len(run) == 1:
                variables |= {name: (over, run[0]), f"{name}_difference": (over, run[0] - baseline[name][0])}
            else:
                variables |= with_interval(name, mean_with_limits(run, chance), *over)
                variables |= with_interval(f"{name}_difference", difference_of(run, baseline[name], chance), *over)
    return variables

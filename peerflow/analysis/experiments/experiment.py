"""`experiment`: networks, influence matrices, starts and interventions, each with each."""

import json
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from itertools import chain, product
from typing import TYPE_CHECKING, Annotated, Any, Unpack

import numpy as np

from peerflow.abm.people.population import AgentPopulation
from peerflow.analysis.experiments.actions import ArmScript, with_shields
from peerflow.analysis.experiments.design import NONE, Design, Outcome, PlanOptions, design_of
from peerflow.formats.models.model_file import ModelLike
from peerflow.model.arrays import Floats, Ints
from peerflow.model.definition.entries import attribute_of
from peerflow.model.definition.labels import values_left
from peerflow.model.errors import about
from peerflow.model.model import table_of
from peerflow.model.structure.users import (
    ever_empty,
    notes_on_empty_groups,
    prevalence_by_group,
    prevalence_of,
    recruiting,
    using_slots,
)
from peerflow.model.time.model_times import on_calendar
from peerflow.model.values import checked_seed
from peerflow.networks.network_keys import NetworkLike
from peerflow.numerics.intervals import difference_of, mean_with_limits, share_interval, with_interval
from peerflow.progress.reporting import report_progress, without_progress
from peerflow.results.datasets import annotated, time_axis
from peerflow.results.provenance import in_json, provenance
from peerflow.runtime.stopping_rule import new_stopping_rule
from peerflow.simulation.arguments.declarations import Flag
from peerflow.simulation.arguments.options import ClusterOptions, given
from peerflow.simulation.arguments.signatures import takes_options
from peerflow.simulation.arguments.timing import Context
from peerflow.simulation.cautions import notes_on_extinct, notes_on_setting
from peerflow.simulation.cluster import connected, spread
from peerflow.simulation.execution import run_here
from peerflow.simulation.job import network_record, new_job
from peerflow.simulation.setting import Setting

if TYPE_CHECKING:
    import xarray

FACTORS = ("network", "influence", "start", "intervention")
_OVER = {"prevalence": ("time",), "extinct": ("time",), "mean_prevalence": (), "recruited": ()}
_BY_GROUP = {"group_prevalence": ("time", "group"), "group_mean_prevalence": ("group",), "group_recruited": ("group",)}

Runs = dict[str, Floats]
"""Each measure, with a row for each run."""


class ExperimentOptions(PlanOptions, ClusterOptions, total=False):
    """The keys of a plan, and `client`."""

    name: str | None
    model: ModelLike | None
    groups: Mapping[str, Any] | None
    outcome: Annotated[Outcome | None, Flag("mean_prevalence, prevalence, recruited or extinct.")]
    networks: Mapping[str, NetworkLike] | None
    influence: Mapping[str, Any] | None
    starts: Mapping[str, Mapping[str, Any]] | None
    interventions: Mapping[str, Any] | None


@takes_options()
def experiment(
    plan: Mapping[str, Any] | str | os.PathLike[str], **options: Unpack[ExperimentOptions]
) -> "xarray.Dataset":
    """Run every intervention on every network, with every influence matrix and start, on common random numbers.

    Args:
        plan: A TOML file, or its keys: `model`, `networks`, and perhaps `influence`, `starts`, `interventions`,
            `groups`, `outcome`, `name` and the options of `simulate`. `runs` is 1,000 by default.
        client: A Dask client, or a scheduler's address, among whose workers to share the arms.
        options: Keys that replace the plan's own.

    Over `network`, `influence`, `start` and `intervention`, with "none" first, the result has four measures: the
    `prevalence` of use and the probability that it is `extinct`, over `time`; its `mean_prevalence` over time; and how
    many times somebody was `recruited`. Each has its `_difference` from "none", its value in the `_well_mixed` model
    without intervention, and its difference `_from_well_mixed`, all with 95% confidence intervals in `_lower` and
    `_upper`. `rank` orders the interventions by the `outcome`, and `reached` is the mean number of different people
    whom each reached. `chance_best` is the share of runs in which each did best, which with `draws` includes parameter
    uncertainty. With groups, all measures but `extinct` come within each `group` too, after `group_` and with their
    `_difference`.
    """
    import xarray

    client = options.pop("client", None)
    design = design_of(plan, options)
    shared = given(**design.options) | {"seed": checked_seed(design.options.get("seed"))}
    if client:
        shared["threads"] = 1
    # Any fault shows here, before the work begins.
    cases = [_Case(design, shared, *levels) for levels in product(design.networks, design.models, design.starts)]
    rows = _run_arms(cases, list(design.interventions), design.outcome, client)

    factors: list[Iterable[str]] = [design.networks, design.models, design.starts, design.interventions]
    levels = {factor: list(names) for factor, names in zip(FACTORS, factors, strict=True)}
    shape = [len(names) for names in levels.values()]
    variables = {
        name: ((*FACTORS, *over), np.reshape([row[name][1] for row in rows], (*shape, *np.shape(value))))
        for name, (over, value) in rows[0].items()
    }
    model = cases[0].job.model
    groups = {"group": list(model.groups)} if model.groups else {}
    result = xarray.Dataset(variables, levels | groups | time_axis(model, cases[0].job.times))
    for name in [str(name) for name in result if "_well_mixed" in str(name) and "_from_" not in str(name)]:
        result[name] = result[name].isel(intervention=0, drop=True)
    result["rank"] = FACTORS, ranks_of(result[design.outcome], more_is_better=design.outcome == "extinct")
    result["people"] = "network", [case.people for case in cases[:: len(cases) // len(design.networks)]]

    notes = [note for case in cases for note in notes_on_setting(case.agents.setup, case.agents)]
    job = cases[0].job
    notes += design.notes + [
        note for case in cases for note in case.job.notes_on_times(Setting(case.agents.setup, case.agents))
    ]
    notes += notes_on_extinct(job.with_drawn_unknown(cases[0].agents.setup))
    if model.groups:
        notes += notes_on_empty_groups(model, result["ever_empty"].any(FACTORS).values)
        del result["ever_empty"]
    return job.with_draws(annotated(result.assign_attrs(_attrs(design, cases)), notes))


class _Case:
    """One network, influence matrix and start."""

    def __init__(self, design: Design, options: Mapping[str, Any], network: str, influence: str, start: str) -> None:
        self._place = f'network "{network}"' + "".join(
            f', {factor} "{name}"'
            for factor, name, levels in (("influence", influence, design.models), ("start", start, design.starts))
            if len(levels) > 1
        )
        recipe = design.networks[network]
        own = design.starts[start]
        model, shields = with_shields(design.models[influence], [*chain.from_iterable(design.interventions.values())])
        initial = values_left(options.get("initial", {}), own.initial, model.groups)
        changes: dict[str, Any] = {"initial": {**initial, **own.initial} or None}
        changes["population"] = None if recipe.base else options.get("population") or _people_in(design)
        with about(f"{self._place}"):
            own_options = given(flows=True, network=recipe, **{**options, **changes})
            self.job = new_job(model, "abm", own_options, Context(design.calendar))
            self.job = self.job.without_drawn_starts("an experiment has its own starts")
            agents = self.job.setting().agents
            assert agents is not None
            assert self.job.seed is not None
            factors = list(dict.fromkeys(shields.values()))
            traits = {name: len(agents.personal) + factors.index(factor) for name, factor in shields.items()}
            for factor in factors:
                agents = agents.with_personal(factor)
            self._scripts = {
                name: ArmScript(agents, own, actions, traits, self.job.seed, self.job.runs)
                for name, actions in design.interventions.items()
            }
        if agents.recorded and agents.network:  # The result keeps what people are chosen by.
            used = [name for script in self._scripts.values() for name in script.attributes]
            kept = {**agents.recorded.attributes, **agents.network.keeping(used).attributes}
            agents = replace(agents, recorded=replace(agents.recorded, attributes=kept))
        self.agents: AgentPopulation = agents
        self.network = network
        self.people = len(agents.placement.nodes)

    def run(self, intervention: str | None) -> Runs:
        """Run an arm, or with None the well-mixed model."""
        job = self.job
        script = self._scripts[intervention or NONE]
        model = self.job.model
        agents = self.agents if intervention else self.agents.well_mixed()
        stopping_rule = new_stopping_rule(using_slots(model), job.runs, stops=False)
        with about(f"{self._place}"), without_progress():
            output = run_here(
                job, [Setting(agents.setup, agents)], None, stopping_rule, None if script.idle else script
            )
        groups = table_of(model).groups
        own_flows = output.flows[:, -1, : table_of(model).own_rows]
        prevalence = prevalence_of(model, output.states)
        runs = {
            "prevalence": prevalence,
            "mean_prevalence": _over_time(prevalence, job.times),
            "recruited": 1.0 * own_flows @ np.repeat(recruiting(model), groups),
            "extinct": 1.0 * (stopping_rule.passages["first"][:, None] <= job.times),
            "reached": script.reached,
        }
        if model.groups:
            within = prevalence_by_group(model, output.states)
            flows = own_flows.reshape(job.runs, -1, groups).swapaxes(1, 2)
            runs |= {"group_prevalence": within, "group_mean_prevalence": _over_time(within, job.times)}
            runs["group_recruited"] = 1.0 * flows @ recruiting(model)
            runs["ever_empty"] = 1.0 * ever_empty(model, output.states)
        return runs


def _over_time(runs: Floats, times: Floats) -> Floats:
    span = times[-1] - times[0]
    return np.asarray(np.trapezoid(runs, times, axis=1)) / span if span else runs[:, 0]


def _run_arms(cases: list[_Case], interventions: list[str], outcome: str, client: Any) -> list[dict[str, Any]]:
    """Return the summary of each intervention in each case. A case's well-mixed runs come first, and then `NONE`."""
    arms = list(product(range(len(cases)), [None, *interventions]))
    work = partial(_run_arm, cases)
    rows = []
    with connected(client) as cluster:
        finished = spread(cluster, work, arms) if cluster else map(work, arms)
        for number, runs in enumerate(finished):
            report_progress("experiment", (number + 1) / len(arms))
            _, intervention = arms[number]
            if intervention is None:
                well_mixed = runs
                continue
            if intervention == NONE:
                baseline = runs
                outcomes = []
            rows.append(_summary(runs, baseline, well_mixed))
            outcomes.append(runs[outcome].reshape(len(runs[outcome]), -1)[:, -1] * (-1 if outcome == "extinct" else 1))
            if intervention == interventions[-1]:
                for row, wins in zip(rows[-len(outcomes) :], _wins(np.array(outcomes)), strict=True):
                    row |= with_interval("chance_best", (wins.mean(), *share_interval(wins.sum(), len(wins))))
    return rows


def _wins(outcomes: Floats) -> Floats:
    """Return for each intervention and run its share of the lowest outcome."""
    is_best = outcomes <= outcomes.min(axis=0) + 1e-12
    return is_best / is_best.sum(axis=0)


def ranks_of(outcome: "xarray.DataArray", more_is_better: bool) -> Ints:
    """Return those of the interventions, by the outcome at its last time."""
    score = outcome.isel(time=-1, missing_dims="ignore").values
    if more_is_better:
        score = -score
    return 1 + (score[..., None, :] < score[..., :, None]).sum(axis=-1)


def _run_arm(cases: list[_Case], arm: tuple[int, str | None]) -> Runs:
    return cases[arm[0]].run(arm[1])


def _people_in(design: Design) -> int | None:
    """Return the size of a generated network, for which no population is given: that of the first real one."""
    return next((len(recipe.base) for recipe in design.networks.values() if recipe.base), None)


def _summary(runs: Runs, baseline: Runs, well_mixed: Runs) -> dict[str, Any]:
    variables: dict[str, Any] = {"reached": ((), runs["reached"].mean())}
    for name, over in _OVER.items():
        chance = name == "extinct"
        variables |= with_interval(name, mean_with_limits(runs[name], chance), *over)
        variables |= with_interval(f"{name}_difference", difference_of(runs[name], baseline[name], chance), *over)
        variables |= with_interval(f"{name}_well_mixed", mean_with_limits(well_mixed[name], chance), *over)
        variables |= with_interval(
            f"{name}_from_well_mixed", difference_of(runs[name], well_mixed[name], chance), *over
        )
    if "ever_empty" in runs:
        variables["ever_empty"] = ("group",), runs["ever_empty"]
    for name, over in _BY_GROUP.items() if "group_prevalence" in runs else ():
        variables |= with_interval(name, mean_with_limits(runs[name]), *over)
        variables |= with_interval(f"{name}_difference", difference_of(runs[name], baseline[name]), *over)
    return variables


def _attrs(design: Design, cases: list[_Case]) -> dict[str, Any]:
    """Return what it takes to run the experiment again, with each matrix's model and each network."""
    job = cases[0].job.without_options("flows", "network", "population", "initial")
    models = {name: on_calendar(model, design.calendar, job.times)[0] for name, model in design.models.items()}
    carried = given(exposure=job.options.get("exposure"))  # A posterior among the draws may have set these.
    if "population" not in design.keys and not _people_in(design):
        carried |= given(population=cases[0].job.options.get("population"))
    if personal := {name: own for name, own in job.options.get("parameters", {}).items() if attribute_of(own)}:
        carried["parameters"] = {**design.keys.get("parameters", {}), **personal}
    plan = {key: value for key, value in design.keys.items() if key not in ("threads", "draws")} | carried
    attrs = provenance(next(iter(models.values())), {**job.options, "outcome": design.outcome}, job.seed)
    attrs |= {
        "analysis": "experiment",
        "plan": in_json(plan, job.model.groups),
        "title": str(design.keys.get("name", "")),
        "models": json.dumps({name: model.to_toml() for name, model in models.items()}, ensure_ascii=False),
    }
    for number, agents in enumerate({case.network: case.agents for case in cases}.values()):
        attrs |= {f"{key}_{number}": value for key, value in network_record(agents).items()}
    return attrs

"""A job's runs, made in this process by the engine that its method calls for."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from peerflow.jit.xoshiro import key_of
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError
from peerflow.model.model import Model
from peerflow.model.setup import Setup, assigned_in, refuse_unlike_groups
from peerflow.model.stages import staging_of
from peerflow.results.datasets import new_output
from peerflow.runtime.batch import Batch, new_batch
from peerflow.runtime.output import TIE_MEASURES, Output
from peerflow.runtime.progress import report_progress, without_progress
from peerflow.runtime.stopping_rule import StoppingRule
from peerflow.simulation.ensemble import Work
from peerflow.simulation.job import Job
from peerflow.simulation.log import with_log
from peerflow.simulation.setting import Setting

if TYPE_CHECKING:
    from peerflow.abm.many_runs import Script


def run_here(
    job: Job,
    settings: Sequence[Setting],
    sets: Floats | None,
    stopping_rule: StoppingRule | None,
    script: "Script | None" = None,
    repeats: range | None = None,
) -> Output:
    """Make all the runs, or in each case only some `repeats`."""
    repeats = range(job.runs) if repeats is None else repeats
    if job.on_network and job.draws and job.draws.named_in(job.model.compartments):
        return _from_drawn_starts(job, settings[0], stopping_rule, repeats)
    staging = staging_of(job.model)
    staged = [setting.spelled_out() for setting in settings]
    setups = [setting.setup for setting in staged]
    staged_rule = stopping_rule and stopping_rule.over(staging.slots)
    batch = new_batch(setups, len(repeats), key_of(job.seed or 0), sets, staged_rule, repeats.start)
    batch = _with_assigned_starts(job, batch, settings[0].setup, sets)
    if job.draws:
        batch = _with_draws(job, batch, settings, repeats)
    refuse_unlike_groups(staging.model, batch.data.parameters)
    runs = len(settings) * len(batch.data.parameters) * batch.data.repeats
    output = output_for(job, settings, runs, staging.model)
    agents = [setting.agents for setting in staged if setting.agents]
    fill = partial(job.engine.run, Work(batch, job.threads, job.options, agents, script))
    if job.log:
        output = with_log(output, fill, staging.rows)
    else:
        fill(output)
    return output._replace(states=staging.fold(output.states), flows=staging.fold(output.flows, rows=True))


def output_for(job: Job, settings: Sequence[Setting], runs: int, model: Model) -> Output:
    agents = settings[0].agents
    at_risk = len(agents.placement.nodes) if job.risk and agents else 0
    measures = len(TIE_MEASURES) if job.measures_ties else int(counts_ties(job, settings))
    return new_output(model, job.times, runs, job.random, job.flows, at_risk, measures)


def counts_ties(job: Job, settings: Sequence[Setting]) -> bool:
    agents = settings[0].agents
    return job.supports("changing ties") and agents is not None and agents.ties_change


def _with_draws(job: Job, batch: Batch, settings: Sequence[Setting], repeats: range) -> Batch:
    """Make each repeat a set of its own, which keeps the repeat's stream."""
    assert job.draws is not None
    found = [job.draws.models(setting.setup, repeats, job.in_whole_people) for setting in settings]
    starts = np.concatenate([own.reshape(len(repeats), -1) for _, own in found])
    starts = np.pad(starts, ((0, 0), (0, batch.data.starts.shape[1] - starts.shape[1])))
    if job.on_network and (starts != np.repeat(batch.data.starts, len(repeats), axis=0)).any():
        raise ModelError(
            f'an initial assignment makes the start depend on what is drawn, which "{job.method}" cannot follow.'
        )
    sets = np.ascontiguousarray(found[0][0].reshape(len(repeats), -1))
    return batch._replace(data=batch.data._replace(parameters=sets, starts=starts, repeats=1))


def _from_drawn_starts(job: Job, setting: Setting, stopping_rule: StoppingRule | None, repeats: range) -> Output:
    """On a network, each start needs its people placed. So the runs are made one at a time."""
    assert job.draws is not None
    if job.log:
        raise ModelError('"abm" cannot keep a log of runs whose starting values are drawn.')
    output = output_for(job, [setting], len(repeats), job.model)
    sets, starts = job.draws.models(setting.setup, repeats, whole_people=True)
    plain = replace(job, draws=None)
    for run in range(len(repeats)):
        own = setting.at(sets[run], starts[run])
        rule = stopping_rule and stopping_rule._replace(passages=stopping_rule.passages[run : run + 1])
        with without_progress():
            made = run_here(plain, [own], None, rule, repeats=repeats[run : run + 1])
        output.states[run] = made.states[0]
        output.flows[run] = made.flows[0]
        output.values[run] = made.values[0]
        output.risk[run] = made.risk[0]
        output.ties[run] = made.ties[0]
        report_progress(job.method, (run + 1) / len(repeats))
    return output


def _with_assigned_starts(job: Job, batch: Batch, setup: Setup, sets: Floats | None) -> Batch:
    """Give each run its own start, if an initial assignment makes that depend on the set of parameters."""
    if sets is None or not setup.model.initial_assignments:
        return batch
    kept = np.ones(setup.parameters.shape, bool), np.zeros(setup.start.shape, bool)
    own = np.broadcast_to(setup.start, (len(sets), *setup.start.shape))
    starts = assigned_in(setup, sets, own, kept)[1].reshape(len(sets), -1)
    if np.allclose(starts, setup.start.ravel(), rtol=1e-12, atol=0):
        return batch
    is_whole = np.allclose(starts, np.rint(starts), rtol=1e-13, atol=1e-9)
    if job.on_network or len(batch.setups) > 1 or (job.random and not is_whole) or not (starts >= 0).all():
        raise ModelError(
            "an initial assignment makes the start depend on what is varied. That needs starts of 0 or more, in "
            "whole people for a random method, and cannot be done on a network."
        )
    if job.random:
        starts = np.rint(starts)
    later_stages = batch.data.starts.shape[1] - starts.shape[1]
    starts = np.pad(starts, ((0, 0), (0, later_stages)))
    return batch._replace(data=batch.data._replace(starts=np.repeat(starts, batch.data.repeats, axis=0)))

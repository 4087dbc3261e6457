"""Making a job's runs: at once, or in parts that are made on other machines, kept on disk, or summed up and dropped."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from peerflow.jit.xoshiro import key_of
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError
from peerflow.model.model import Model
from peerflow.model.setup import assigned_in, refuse_unlike_groups, rounded_starts
from peerflow.model.stages import staging_of
from peerflow.progress.reporting import report_progress, without_progress
from peerflow.results.datasets import bytes_for, new_output
from peerflow.runtime.batch import Batch, new_batch
from peerflow.runtime.output import TIE_MEASURES, Output
from peerflow.runtime.stopping_rule import StoppingRule
from peerflow.simulation.checkpoint import Arrays
from peerflow.simulation.cluster import connected, cores_of, spread
from peerflow.simulation.ensemble import Work
from peerflow.simulation.job import Job
from peerflow.simulation.log import refuse_long_log, with_log
from peerflow.simulation.setting import Setting

if TYPE_CHECKING:
    from peerflow.abm.many_runs import Script
    from peerflow.abm.stepping import SteppedRun

_PARTS = 100
_MOST_BYTES = 16e6
_RECORDED = "recorded "
"""Begins the names of a recorder's arrays, among those of a part."""


class Part(NamedTuple):
    setting: int
    sets: range
    repeats: range
    rows: range
    """Its place among all the job's runs."""


class Recorder(Protocol):
    """The script of some runs on a network, which sums up what happens in them."""

    def __call__(self, run: "SteppedRun", number: int, output: Output) -> None: ...

    def arrays(self) -> Arrays: ...


NewRecorder = Callable[[range], Recorder]
"""Gives that of the runs with these numbers."""


def make_runs(
    job: Job, settings: Sequence[Setting], sets: Floats | None = None, stopping_rule: StoppingRule | None = None
) -> Output:
    """Make the runs in each setting, with each of the `sets` of parameter values."""
    if job.client is None and job.checkpoint is None:
        return run_here(job, settings, sets, stopping_rule)
    return _assembled(job, settings, sets, stopping_rule, None)[0]


def make_recorded_runs(job: Job, setting: Setting, new_recorder: NewRecorder) -> tuple[Output, list[Arrays]]:
    """Make runs on a network. Return also what was recorded of each part of them, in order."""
    if job.client is None and job.checkpoint is None:
        recorder = new_recorder(range(job.runs))
        return run_here(job, [setting], None, None, recorder), [recorder.arrays()]
    return _assembled(job, [setting], None, None, new_recorder)


def run_here(
    job: Job,
    settings: Sequence[Setting],
    sets: Floats | None,
    stopping_rule: StoppingRule | None,
    script: "Script | None" = None,
    repeats: range | None = None,
) -> Output:
    """Make all the runs in this process, or in each case only some `repeats`."""
    repeats = range(job.runs) if repeats is None else repeats
    staging = staging_of(job.model)
    staged = [setting.spelled_out() for setting in settings]
    setups = [setting.setup for setting in staged]
    staged_rule = stopping_rule and stopping_rule.over(staging.slots)
    batch = new_batch(setups, len(repeats), key_of(job.seed or 0), sets, staged_rule, repeats.start)
    if job.draws or (sets is not None and job.model.initial_assignments):
        batch = _with_own_values(job, batch, settings, sets, repeats)
    refuse_unlike_groups(staging.model, batch.data.parameters)
    runs = len(settings) * len(batch.data.parameters) * batch.data.repeats
    output = _output_for(job, settings, runs, staging.model)
    agents = [setting.agents for setting in staged if setting.agents]
    fill = partial(job.engine.run, Work(batch, job.threads, job.options, agents, script))
    if job.log:
        output = with_log(output, fill, staging.rows)
    else:
        fill(output)
    return output._replace(states=staging.fold(output.states), flows=staging.fold(output.flows, rows=True))


def _with_own_values(job: Job, batch: Batch, settings: Sequence[Setting], sets: Floats | None, repeats: range) -> Batch:
    """Give each run its own start. With draws, each becomes a set of parameters too, and keeps its stream."""
    data = batch.data
    if job.draws:
        found = [job.drawn_models(setting, repeats, sets) for setting in settings]
        data = data._replace(parameters=np.ascontiguousarray(found[0][0].reshape(len(found[0][0]), -1)), repeats=1)
        starts = np.concatenate([own for _, own in found])
    else:
        assert sets is not None
        starts = np.concatenate([assigned_starts(job, setting, sets) for setting in settings])
        starts = np.repeat(starts, data.repeats, axis=0)
    starts = starts.reshape(len(starts), -1)
    later_stages = data.starts.shape[1] - starts.shape[1]
    return batch._replace(data=data._replace(starts=np.pad(starts, ((0, 0), (0, later_stages)))))


def assigned_starts(job: Job, setting: Setting, sets: Floats) -> Floats:
    """Return the start for each set of parameters, on which an initial assignment may make it depend."""
    setup, agents = setting
    own = np.broadcast_to(setup.start, (len(sets), *setup.start.shape))
    if agents and agents.have_given_states:
        return own
    kept = np.ones(setup.parameters.shape, bool), np.zeros(setup.start.shape, bool)
    starts = assigned_in(setup, sets, own, kept)[1]
    if np.allclose(starts, own, rtol=1e-12, atol=0):
        return own
    if not (starts >= 0).all():
        raise ModelError("an initial assignment makes a start negative, at some of the values that are tried.")
    return rounded_starts(setup, starts) if job.in_whole_people else starts


def _output_for(job: Job, settings: Sequence[Setting], runs: int, model: Model) -> Output:
    agents = settings[0].agents
    at_risk = len(agents.placement.nodes) if job.risk and agents else 0
    measures = len(TIE_MEASURES) if job.measures_ties else int(counts_ties(job, settings))
    return new_output(model, job.times, runs, job.random, job.flows, at_risk, measures)


def counts_ties(job: Job, settings: Sequence[Setting]) -> bool:
    agents = settings[0].agents
    return job.supports("changing ties") and agents is not None and agents.ties_change


def _assembled(
    job: Job,
    settings: Sequence[Setting],
    sets: Floats | None,
    stopping_rule: StoppingRule | None,
    new_recorder: NewRecorder | None,
) -> tuple[Output, list[Arrays]]:
    if sets is None:
        sets = settings[0].setup.parameters[None]
    output = _output_for(job, settings, len(settings) * len(sets) * job.runs, job.model)
    logs = []
    recorded = []
    for part, arrays in in_parts(job, settings, sets, stopping_rule, new_recorder):
        rows = slice(part.rows.start, part.rows.stop)
        for name in _arrays_of(job, settings):
            getattr(output, name)[rows] = arrays[name]
        for name, records in stopping_rule.records().items() if stopping_rule else ():
            records[rows] = arrays[name]
        if job.log:
            logs.append(arrays["log"])
            refuse_long_log(sum(map(len, logs)))
        recorded.append({name.removeprefix(_RECORDED): own for name, own in arrays.items() if _RECORDED in name})
    return output._replace(log=np.concatenate(logs)) if job.log else output, recorded


def in_parts(
    job: Job,
    settings: Sequence[Setting],
    sets: Floats,
    stopping_rule: StoppingRule | None,
    new_recorder: NewRecorder | None = None,
) -> Iterator[tuple[Part, Arrays]]:
    """Yield each part in order, with the arrays of its `Output`, and the `records` of any stopping rule."""
    rule = stopping_rule and stopping_rule.afresh(0)
    work = partial(_run_part, job.for_a_part(), settings, sets, rule, new_recorder)
    return finished_parts(job, work, parts_of(job, len(settings), len(sets)), job.method)


def finished_parts(
    job: Job, work: Callable[[Part], Arrays], parts: Sequence[Part], label: str
) -> Iterator[tuple[Part, Arrays]]:
    """Yield each part in order: from the job's checkpoint, from its cluster, or from work that is done here."""
    store = job.checkpoint
    kept = [bool(store and store.has(part.rows)) for part in parts]
    missing = [part for part, has in zip(parts, kept, strict=True) if not has]
    with (
        connected(job.client) as client,
        closing(spread(client, work, missing) if client else (work(part) for part in missing)) as made,
    ):
        for number, (part, has) in enumerate(zip(parts, kept, strict=True)):
            report_progress(label, number / len(parts))
            arrays = store.load(part.rows) if store and has else next(made)
            if store and not has:
                store.save(part.rows, arrays)
            yield part, arrays


def parts_of(job: Job, settings: int, sets: int, lanes: int | None = None) -> list[Part]:
    """Cut up the work. A part has at least so many runs, or else enough to keep the engine's `lanes` busy."""
    size = max(math.ceil(settings * sets * job.runs / _count_of_parts(job)), lanes or job.engine.lanes)
    size = max(min(size, int(_MOST_BYTES / bytes_for(job.model, len(job.times), job.flows))), 1)
    at_once = max(size // job.runs, 1)
    parts = []
    row = 0
    for setting in range(settings):
        for first_set in range(0, sets, at_once):
            for first in range(0, job.runs, size):
                own_sets = range(sets)[first_set : first_set + at_once]
                repeats = range(job.runs)[first : first + size]
                rows = range(row, row + len(own_sets) * len(repeats))
                parts.append(Part(setting, own_sets, repeats, rows))
                row = rows.stop
    return parts


def _count_of_parts(job: Job) -> int:
    """What is kept on disk, or summed, must not depend on the number of workers."""
    if job.client is None or job.checkpoint or job.summary:
        return _PARTS
    with connected(job.client) as client:
        return max(_PARTS, 4 * cores_of(client))


def _arrays_of(job: Job, settings: Sequence[Setting]) -> list[str]:
    has_ties = job.measures_ties or counts_ties(job, settings)
    return ["states", "flows", "values", *["risk"] * job.risk, *["ties"] * has_ties]


def _run_part(
    job: Job,
    settings: Sequence[Setting],
    sets: Floats,
    stopping_rule: StoppingRule | None,
    new_recorder: NewRecorder | None,
    part: Part,
) -> Arrays:
    stopping_rule = stopping_rule and stopping_rule.afresh(len(part.rows))
    recorder = new_recorder and new_recorder(part.rows)
    own = sets[part.sets.start : part.sets.stop]
    with without_progress():
        output = run_here(job, [settings[part.setting]], own, stopping_rule, recorder, part.repeats)
    arrays = {name: getattr(output, name) for name in _arrays_of(job, settings)}
    if stopping_rule:
        arrays |= stopping_rule.records()
    if job.log:
        output.log["run"] += part.rows.start
        arrays["log"] = output.log
    if recorder:
        arrays |= {_RECORDED + name: array for name, array in recorder.arrays().items()}
    return arrays

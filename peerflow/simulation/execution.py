"""Making a job's runs: at once, or in parts that are made on other machines, kept on disk, or summed up and dropped."""

import math
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError
from peerflow.results.datasets import bytes_for
from peerflow.runtime.output import Output
from peerflow.runtime.progress import report_progress, without_progress
from peerflow.runtime.stopping_rule import StoppingRule, unseen
from peerflow.simulation.checkpoint import Arrays
from peerflow.simulation.cluster import connected, cores_of, spread
from peerflow.simulation.engines import counts_ties, output_for, run_here
from peerflow.simulation.job import Job
from peerflow.simulation.setting import Setting

if TYPE_CHECKING:
    from peerflow.abm.many_runs import Script

_PARTS = 100
_MOST_BYTES = 16e6


class Part(NamedTuple):
    setting: int
    sets: range
    repeats: range
    rows: range
    """Its place among all the job's runs."""


def make_runs(
    job: Job,
    settings: Sequence[Setting],
    sets: Floats | None = None,
    stopping_rule: StoppingRule | None = None,
    script: "Script | None" = None,
) -> Output:
    """Make the runs in each setting, with each of the `sets` of parameter values. A `script` is for "abm"."""
    if job.client is None and job.checkpoint is None:
        return run_here(job, settings, sets, stopping_rule, script)
    if job.log or script:
        raise ModelError("runs that keep a log, or histories, cannot use a cluster or a checkpoint.")
    if sets is None:
        sets = settings[0].setup.parameters[None]
    runs = len(settings) * len(sets) * job.runs
    output = output_for(job, settings, runs, job.model)
    for part, arrays in in_parts(job, settings, sets, stopping_rule, for_any_cluster=False):
        rows = slice(part.rows.start, part.rows.stop)
        for name in _arrays_of(job, settings):
            getattr(output, name)[rows] = arrays[name]
        if stopping_rule:
            stopping_rule.passages[rows] = arrays["passages"]
    return output


def in_parts(
    job: Job,
    settings: Sequence[Setting],
    sets: Floats,
    stopping_rule: StoppingRule | None,
    for_any_cluster: bool = True,
) -> Iterator[tuple[Part, Arrays]]:
    """Yield each part in order, with the arrays of its `Output`, and with a stopping rule its "passages".

    With `for_any_cluster`, or a checkpoint, the parts do not depend on the number of workers.
    """
    store = job.checkpoint
    alone = replace(job, client=None, checkpoint=None, threads=1 if job.client else job.threads)
    work = partial(_run, alone, settings, sets, stopping_rule and stopping_rule._replace(passages=unseen(0)))
    with connected(job.client) as client:
        count = _PARTS if for_any_cluster or store or not client else max(_PARTS, 4 * cores_of(client))
        parts = list(_parts_of(job, len(settings), len(sets), count))
        kept = [bool(store and store.has(part.rows)) for part in parts]
        missing = [part for part, has in zip(parts, kept, strict=True) if not has]
        with closing(spread(client, work, missing) if client else (work(part) for part in missing)) as made:
            for number, (part, has) in enumerate(zip(parts, kept, strict=True)):
                report_progress(job.method, number / len(parts))
                arrays = store.load(part.rows) if store and has else next(made)
                if store and not has:
                    store.save(part.rows, arrays)
                yield part, arrays


def _arrays_of(job: Job, settings: Sequence[Setting]) -> list[str]:
    return ["states", "flows", "values", *["risk"] * job.risk, *["ties"] * counts_ties(job, settings)]


def _parts_of(job: Job, settings: int, sets: int, count: int) -> Iterator[Part]:
    size = max(math.ceil(settings * sets * job.runs / count), job.engine.lanes)
    size = max(min(size, int(_MOST_BYTES / bytes_for(job.model, len(job.times), job.flows))), 1)
    at_once = max(size // job.runs, 1)
    row = 0
    for setting in range(settings):
        for first_set in range(0, sets, at_once):
            for first in range(0, job.runs, size):
                own_sets = range(sets)[first_set : first_set + at_once]
                repeats = range(job.runs)[first : first + size]
                rows = range(row, row + len(own_sets) * len(repeats))
                yield Part(setting, own_sets, repeats, rows)
                row = rows.stop


def _run(job: Job, settings: Sequence[Setting], sets: Floats, stopping_rule: StoppingRule | None, part: Part) -> Arrays:
    stopping_rule = stopping_rule and stopping_rule._replace(passages=unseen(len(part.rows)))
    with without_progress():
        own = sets[part.sets.start : part.sets.stop]
        output = run_here(job, [settings[part.setting]], own, stopping_rule, repeats=part.repeats)
    return {name: getattr(output, name) for name in _arrays_of(job, settings)} | (
        {"passages": stopping_rule.passages} if stopping_rule else {}
    )

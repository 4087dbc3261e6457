"""`histories`: what happened to whom, and to their ties, in runs on a network.

Somebody who passed through a latent stage, as in S -> E -> U, was recruited by whoever drew them into that stage.
"""

import threading
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import numpy as np

from peerflow.abm.stepping import SteppedRun
from peerflow.formats.models.model_file import ModelLike
from peerflow.model import values
from peerflow.model.arrays import Flags, Floats, Ints, Records
from peerflow.model.errors import ModelError, info
from peerflow.model.model import Model, table_of
from peerflow.model.sentinels import NO_ROW, NOBODY, NOWHERE
from peerflow.model.stages import staging_of
from peerflow.model.structure.users import using_slots
from peerflow.numerics.intervals import from_sums, mean_with_limits, share_interval, with_interval
from peerflow.results.datasets import annotated, time_axis
from peerflow.runtime.output import ENTRY, REWEIGHTED, Output
from peerflow.simulation.arguments.options import (
    CheckpointOptions,
    ClusterOptions,
    DrawOptions,
    EnsembleOptions,
    NetworkOptions,
    StartOptions,
    TimeOptions,
)
from peerflow.simulation.arguments.signatures import takes_options
from peerflow.simulation.checkpoint import Arrays
from peerflow.simulation.execution import make_recorded_runs
from peerflow.simulation.job import Job, new_job
from peerflow.simulation.log import columns_over, entry_names, node_labels, rule_names

if TYPE_CHECKING:
    import xarray

_WHY_NOT = dict.fromkeys(["flows", "log"], 'It always runs "abm", and keeps its own log.')
_NOBODY_LABEL = "(nobody)"
_RUNS = 1_000
_MOST_KEPT = 200_000_000
_MOST_LOOKS = 5_000_000
"""At a tie, in one run, to tell whether it joins like with like."""


class LatentStages:
    """The ways into use, read off the transitions. Each array has a last entry for `NOWHERE`."""

    def __init__(self, model: Model) -> None:
        table = table_of(model)
        self._groups = table.groups
        self._using = np.append(using_slots(model)[:: table.groups], False)
        living = np.append(table.living, False)
        self._abstaining = living & ~self._using
        leads_to = np.zeros((len(living), len(living)), bool)
        for transition in table.transitions:
            sources = [place.compartment for place in transition.sources - transition.targets]
            targets = [place.compartment for place in transition.targets - transition.sources]
            leads_to[np.ix_(sources or [NOWHERE], targets)] = True
        self._latent = self._abstaining & ~leads_to[~self._abstaining].any(axis=0)
        self._bypassed = np.array([self._reach_use(leads_to, avoided) for avoided in range(len(living))])

    def _reach_use(self, leads_to: Flags, avoided: int) -> Flags:
        """Tell for each compartment whether people can go from it into use, and never enter the `avoided` one."""
        passable = self._abstaining & (np.arange(len(leads_to)) != avoided)
        reaching = self._using
        for _ in leads_to:
            reaching = reaching | (passable & leads_to[:, reaching].any(axis=1))
        return reaching

    def credited(self, log: Records) -> Records:
        """Return one run's moves, where a move into use that nobody brought about has whoever began the way there.

        That is a user's influence on somebody who did not use. Anybody else's counts only if there was no other way
        into use, for it may be protection. It lapses if the person turns back, or enters a compartment to which
        users return or in which people are born.
        """
        sources = log["source"] // self._groups
        targets = log["target"] // self._groups
        draws_in = (log["by"] != NOBODY) & self._abstaining[sources] & self._abstaining[targets] & (sources != targets)
        draws_in &= self._using[log["by_slot"] // self._groups] | ~self._bypassed[targets, sources]
        if not draws_in.any():
            return log
        log = log.copy()
        beginnings: dict[int, int] = {}
        for entry in np.flatnonzero(np.isin(log["node"], log["node"][draws_in])).tolist():
            node = log["node"][entry]
            target = targets[entry]
            first = beginnings.pop(node, None)
            if first is not None and target == sources[first]:
                continue
            if draws_in[entry]:
                beginnings[node] = entry
            elif first is None:
                continue
            elif self._latent[target] or target == sources[entry]:
                beginnings[node] = first
            elif self._using[target] and log["by"][entry] == NOBODY:
                log["by"][entry] = log["by"][first]
                log["by_slot"][entry] = log["by_slot"][first]
        return log


class HistoryOptions(
    TimeOptions,
    StartOptions,
    EnsembleOptions,
    NetworkOptions,
    DrawOptions,
    ClusterOptions,
    CheckpointOptions,
    total=False,
):
    pass


@takes_options(why_not=_WHY_NOT)
def histories(model: ModelLike, *, keep: int = 1, **options: Unpack[HistoryOptions]) -> "xarray.Dataset":
    """Follow each person through runs of the method "abm". A newborn goes under the label of their node.

    Args:
        keep: For how many of the runs, from run 0, to keep the whole history.
        options: Those of `simulate`. `runs` is 1,000 by default, and they are the runs that `simulate` makes.

    Over `person`, from all runs, the result has the `risk` of being recruited by the end, which is to go from not
    using to using; the `time_using`, as a share of the time; and the mean number of `recruits` that they made. Where
    use follows a latent stage, the recruiter is whoever drew the person into that.
    `recruitment` is the mean number recruited in each `group`, `by_group`. All four have 95% confidence intervals in
    `_lower` and `_upper`. `recruiter`, `recruit` and the mean `times_recruited` are over each `pair` in which that ever
    happened.

    For the kept runs, `state` is over `run`, `time` and `person`, and indexes `compartment`, with -1 for a vacant node.
    Over `entry` are all their moves: `log_run`, `log_time`, `log_person`, `log_transition`, `log_from`, `log_to`, and
    `log_by`, whose influence it was. With movement, they also have each person's labels, and any that they moved to.

    On a network, `alike` is the share of ties that join two who both use or both do not, over `time`, beside
    `alike_by_chance`. Where ties change, so are the mean `ties`, `ties_made` and `ties_lost`; and over `tie_entry` are
    the kept runs' changes: `tie_run`, `tie_time`, `tie_rule`, `tie_person`, `tie_other`, and a `tie_change` of 1 or -1.
    """
    import xarray

    job = new_job(model, "abm", {"runs": _RUNS, **options})
    setting = job.setting()
    keep = min(values.whole("keep", keep, least=0), job.runs)
    assert setting.agents is not None
    if keep * len(job.times) * len(setting.agents.placement.nodes) > _MOST_KEPT:
        raise ModelError(f"the histories of {keep:,} runs would not fit in memory. Ask for fewer with keep, or points.")
    if job.runs * len(job.model.groups) ** 2 > _MOST_KEPT:
        raise ModelError(
            f"who recruited whom among {len(job.model.groups):,} groups, in each of {job.runs:,} runs, would not fit "
            "in memory. Ask for fewer runs."
        )
    network = setting.agents.network
    ties_change = setting.agents.ties_change
    measures_ties = network is not None and (ties_change or len(network.outward.arcs) * len(job.times) <= _MOST_LOOKS)
    attrs = job.provenance([setting], analysis="histories", method="abm")
    job.claim_checkpoint({**attrs, "keep": keep})
    new_recorder = partial(_HistoryRecorder, job.model, job.times[-1], keep)
    output, parts = make_recorded_runs(replace(job, measures_ties=measures_ties), setting, new_recorder)
    found = _joined([_Histories(**arrays) for arrays in parts])

    labels = node_labels(setting.agents, found.sums.shape[-1])
    model = job.model
    if len({*labels.tolist()}) < len(labels):
        raise ModelError("two nodes have labels that read the same, or one has an empty label. Rename them.")
    groups = list(model.groups or ["all"])
    coordinates = {"person": labels[:-1], "compartment": list(model.compartments), "run": np.arange(keep)}
    coordinates |= {"group": groups, "by_group": [*groups, _NOBODY_LABEL]} | time_axis(model, job.times)
    variables = _summary(found, labels) | _kept(job, found, labels)
    notes = []
    if measures_ties:
        living = output.states @ np.repeat(table_of(model).living, table_of(model).groups)
        variables |= _tie_summary(output.ties, output.states @ using_slots(model), living, ties_change)
    elif network:
        notes.append(
            info(
                "The share of ties between like people (alike) is left out, because computing it at so many times "
                "would be slow. Ask for fewer points."
            )
        )
    if ties_change:
        variables |= _tie_log(model, found.tie_log, labels)
        notes.append("A drawing of the network shows the ties as they were given, and not as they have changed.")
    return job.with_draws(annotated(xarray.Dataset(variables, coordinates, attrs), notes), keep)


class _Histories(NamedTuple):
    """What is known of some runs."""

    sums: Floats
    """Of shape (2, 3, nodes): whether each was recruited, their time using and their recruits; and the squares."""
    pairs: Ints
    """A row for each recruiter and recruit, with how often."""
    between: Floats
    """For each run, how many of each group were recruited by each group, or by nobody."""
    starts: Ints
    """For each run that is kept, the slot of each node."""
    log: Records
    tie_log: Records
    """Both are of the kept runs."""


class _HistoryRecorder:
    """Sums over runs, in the order of their numbers whichever thread ends first."""

    def __init__(self, model: Model, end: float, keep: int, runs: range) -> None:
        self._end = end
        self._keep = keep
        self._runs = runs
        self._staging = staging_of(model)
        self._groups = table_of(model).groups
        self._using = np.append(using_slots(model), False)
        self._slots = np.append(self._staging.slots, NOWHERE)
        self._latent_stages = LatentStages(model)
        self._lock = threading.Lock()
        self._waiting: dict[int, tuple[Ints, Records, Records]] = {}
        self._next = 0
        self._sums = np.zeros((2, 3, 0))
        self._pairs = Counter[tuple[int, int]]()
        self._between = np.zeros((len(runs), self._groups, self._groups + 1))
        self._starts: list[Ints] = []
        self._logs = [np.zeros(0, ENTRY)]
        self._tie_logs = [np.zeros(0, ENTRY)]

    def __call__(self, run: SteppedRun, number: int, output: Output) -> None:
        start = self._slots[run.slots]
        parts = [np.zeros(0, ENTRY)]
        run.listen(parts.append)
        run.fill(output)
        log = np.concatenate(parts)
        log["run"] = self._runs[number]
        tie_log = log[log["tie"] != 0]
        log = log[log["tie"] == 0]
        is_event = log["what"] < 0
        changes_stage = ~is_event & (self._staging.rows[np.maximum(log["what"], 0)] == NO_ROW)
        log = log[(log["node"] != NOBODY) & ~changes_stage]
        for name in ("source", "target", "by_slot"):
            log[name] = self._slots[log[name]]
        with self._lock:
            self._waiting[number] = _widened(start, len(run.slots), NOWHERE), log, tie_log
            while self._next in self._waiting:
                self._add(self._next, *self._waiting.pop(self._next))
                self._next += 1

    def _add(self, number: int, start: Ints, log: Records, tie_log: Records) -> None:
        nodes = len(start)
        gains = 1.0 * self._using[log["target"]] - self._using[log["source"]]
        recruited = self._latent_stages.credited(log)[(gains > 0) & (log["source"] != NOWHERE)]
        led = recruited[recruited["by"] != NOBODY]
        spent = self._using[start] + np.bincount(log["node"], gains * (1 - log["time"] / (self._end or 1)), nodes)
        own = np.array([np.bincount(recruited["node"], None, nodes) > 0, spent, np.bincount(led["by"], None, nodes)])
        self._sums = _widened(self._sums, nodes, 0)
        self._sums[..., :nodes] += [own, own**2]
        self._pairs.update(zip(led["by"].tolist(), led["node"].tolist(), strict=True))
        by_group = np.where(recruited["by"] == NOBODY, self._groups, recruited["by_slot"] % self._groups)
        np.add.at(self._between[number], (recruited["source"] % self._groups, by_group), 1)
        if self._runs[number] < self._keep:
            self._starts.append(start)
            self._logs.append(log)
            self._tie_logs.append(tie_log)

    def arrays(self) -> Arrays:
        nodes = self._sums.shape[-1]
        starts = np.array([_widened(start, nodes, NOWHERE) for start in self._starts], int)
        found = _Histories(
            sums=self._sums,
            pairs=_as_rows(self._pairs.items()),
            between=self._between,
            starts=starts.reshape(len(self._starts), nodes),
            log=np.concatenate(self._logs),
            tie_log=np.concatenate(self._tie_logs),
        )
        return found._asdict()


def _widened(array: Any, nodes: int, blank: int) -> Any:
    """Return an array whose last axis has at least so many nodes."""
    if array.shape[-1] >= nodes:
        return array
    return np.concatenate([array, np.full((*array.shape[:-1], nodes - array.shape[-1]), blank)], axis=-1)


def _as_rows(pairs: Iterable[tuple[tuple[int, int], int]]) -> Ints:
    return np.array([(*pair, count) for pair, count in pairs], int).reshape(-1, 3)


def _joined(parts: list[_Histories]) -> _Histories:
    """The commonest pairs come first."""
    nodes = max(part.sums.shape[-1] for part in parts)
    pairs = Counter[tuple[int, int]]()
    for part in parts:
        pairs.update({(recruiter, recruit): count for recruiter, recruit, count in part.pairs.tolist()})
    return _Histories(
        sums=np.sum([_widened(part.sums, nodes, 0) for part in parts], axis=0),
        pairs=_as_rows(pairs.most_common()),
        between=np.concatenate([part.between for part in parts]),
        starts=np.concatenate([_widened(part.starts, nodes, NOWHERE) for part in parts]),
        log=np.concatenate([part.log for part in parts]),
        tie_log=np.concatenate([part.tie_log for part in parts]),
    )


def _summary(found: _Histories, labels: Any) -> dict[str, Any]:
    runs = len(found.between)
    sums, squares = found.sums
    variables = with_interval("risk", (sums[0] / runs, *share_interval(sums[0], runs)), "person")
    for index, name in ((1, "time_using"), (2, "recruits")):
        variables |= with_interval(name, from_sums(sums[index], squares[index], runs), "person")
    variables |= with_interval("recruitment", mean_with_limits(found.between), "group", "by_group")
    recruiters, recruits, counts = found.pairs.T
    columns = {"recruiter": labels[recruiters], "recruit": labels[recruits], "times_recruited": counts / runs}
    return variables | columns_over("pair", columns)


def _kept(job: Job, found: _Histories, labels: Any) -> dict[str, Any]:
    model = job.model
    groups = table_of(model).groups
    living = np.append(table_of(model).living, False)
    log = found.log
    runs, nodes = found.starts.shape
    states = np.empty((runs, len(job.times), nodes), np.int16)
    logs = np.split(log, np.searchsorted(log["run"], np.arange(1, runs + 1)))
    for state, start, own in zip(states, found.starts, logs[:-1], strict=True):
        now = start // groups
        ends = np.searchsorted(own["time"], job.times, side="right")
        for point, moves in enumerate(np.split(own, ends)[:-1]):
            latest = moves[::-1][np.unique(moves["node"][::-1], return_index=True)[1]]
            now[latest["node"]] = latest["target"] // groups
            state[point] = np.where(living[now], now, NOWHERE)
    names: Any = np.array([*model.compartments, ""], "O")
    what = np.where(log["what"] < 0, log["what"], staging_of(model).rows[np.maximum(log["what"], 0)])
    columns = {"run": log["run"], "time": log["time"], "person": labels[log["node"]]}
    columns |= {"transition": entry_names(model, what), "by": labels[log["by"]]}
    columns |= {"from": names[log["source"] // groups], "to": names[log["target"] // groups]}
    if table_of(model).movements:
        columns |= _group_columns(model, log)
    logged = columns_over("entry", {f"log_{name}": column for name, column in columns.items()})
    return {"state": (("run", "time", "person"), states)} | logged


def _group_columns(model: Model, log: Records) -> dict[str, Any]:
    """Return the group that each person was in, or was born in; and any other that they entered."""
    names = np.array([*model.groups, ""], "O")
    before = np.where(log["source"] == NOWHERE, log["target"], log["source"]) % len(model.groups)
    after = log["target"] % len(model.groups)
    stays = (log["target"] == NOWHERE) | (after == before)
    return {"group": names[before], "to_group": names[np.where(stays, NOWHERE, after)]}


def _tie_summary(measures: Ints, users: Floats, living: Floats, ties_change: bool) -> dict[str, Any]:
    """All three have a row for each run, over time."""
    ties, made, lost, alike = np.moveaxis(1.0 * measures, -1, 0)
    variables = with_interval("alike", _ratio_of(alike, ties), "time")
    others = living - users
    by_chance = (users * (users - 1) + others * (others - 1)) / np.maximum(living * (living - 1), 1)
    variables["alike_by_chance"] = "time", _ratio_of(by_chance * ties, ties)[0]
    for name, counts in (("ties", ties), ("ties_made", made), ("ties_lost", lost)) if ties_change else ():
        variables |= with_interval(name, mean_with_limits(counts), "time")
    return variables


def _ratio_of(parts: Floats, wholes: Floats) -> Floats:
    """Return that of the means over runs, with its limits by the delta method."""
    mean = np.where(wholes.any(axis=0), wholes.mean(axis=0), np.nan)
    ratio = parts.mean(axis=0) / mean
    return np.clip(mean_with_limits(ratio + (parts - ratio * wholes) / mean), 0, 1)


def _tie_log(model: Model, log: Records, labels: Any) -> dict[str, Any]:
    log = log[log["tie"] != REWEIGHTED]
    columns = {"run": log["run"], "time": log["time"], "rule": rule_names(model, log), "change": log["tie"]}
    columns |= {"person": labels[log["node"]], "other": labels[log["by"]]}
    return columns_over("tie_entry", {f"tie_{name}": column for name, column in columns.items()})

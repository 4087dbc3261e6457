"""Ensembles that are summed up as they are made, in memory that does not grow with the number of runs."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.model.arrays import Floats, Ints
from peerflow.model.errors import ModelError
from peerflow.model.model import slots_in_use, table_of
from peerflow.results.datasets import labelled, new_output, refuse_names
from peerflow.runtime.stopping_rule import new_stopping_rule
from peerflow.simulation.execution import counts_ties, in_parts
from peerflow.simulation.job import Job
from peerflow.simulation.setting import Setting

if TYPE_CHECKING:
    import xarray

QUANTILES = {
    "min": 0,
    "2.5%": 0.025,
    "5%": 0.05,
    "25%": 0.25,
    "50%": 0.5,
    "75%": 0.75,
    "95%": 0.95,
    "97.5%": 0.975,
    "max": 1,
}
STATISTICS = ("mean", "sd", *QUANTILES)
_BINS = 1024
_MOST_BINS = 20_000_000


def summarised(
    job: Job, settings: Sequence[Setting], sets: Floats, attrs: Mapping[str, Any], axes: Mapping[str, Any] | None = None
) -> "xarray.Dataset":
    """Return what `labelled` would, with `statistic` in place of `run`, and the share of runs that is `extinct`."""
    model = job.model
    table = table_of(job.model)
    if not job.random or job.log:
        raise ModelError('summary is for many runs of "ssa", "tau" or "abm", without a log.')
    refuse_names(model, ["statistic", "extinct"])
    cases = len(settings) * len(sets)
    using = slots_in_use(model)
    output = new_output(model, job.times, cases * len(STATISTICS), False, False)
    output = output._replace(flows=np.zeros((*output.states.shape[:2], table.own_rows * job.flows)))
    has_ties = counts_ties(job, settings)
    output = output._replace(ties=np.zeros((*output.states.shape[:2], int(has_ties))))
    extinct = np.zeros((cases, len(job.times)))
    stopping_rule = new_stopping_rule(using, 0, stops=False) if model.using else None
    for part, arrays in in_parts(job, settings, sets, stopping_rule):
        if "flows" in arrays:
            arrays = arrays | {"flows": arrays["flows"][..., : table.own_rows]}
        counts = np.concatenate([arrays[name] for name in ("states", "flows", "ties") if name in arrays], axis=2)
        counts = counts.reshape(len(part.sets), len(part.repeats), -1)
        for index, own in enumerate(counts):
            case = part.rows.start // job.runs + index
            if part.repeats.start == 0:
                running = RunningSummary(own.shape[1])
            running.add(own)
            if model.using:
                ended = np.sort(arrays["passages"]["first"].reshape(len(counts), -1)[index])
                extinct[case] += np.searchsorted(ended, job.times, side="right")
            if part.repeats.stop == job.runs:
                rows = slice(case * len(STATISTICS), (case + 1) * len(STATISTICS))
                found = running.statistics().reshape(len(STATISTICS), len(job.times), -1)
                output.states[rows] = found[..., : table.slots]
                output.flows[rows], output.ties[rows] = np.split(
                    found[..., table.slots :], [output.flows.shape[2]], axis=2
                )

    result = labelled([setting.setup for setting in settings], output, True, attrs, axes, sets)
    kept = [*model.compartments, *["flow"] * job.flows, *["ties"] * has_ties]
    result = result[kept].rename(run="statistic")
    if model.using:
        result["extinct"] = (*(axes or ()), "time"), extinct.reshape(*map(len, (axes or {}).values()), -1) / job.runs
    return result.assign_coords(statistic=list(STATISTICS))


class RunningSummary:
    """The moments and a histogram of each of many counts. A histogram's bins double in width when they must."""

    def __init__(self, counts: int) -> None:
        self._runs = 0
        self._mean = np.zeros(counts)
        self._squares = np.zeros(counts)
        self._lowest = np.full(counts, np.iinfo(np.int64).max)
        self._highest = np.zeros(counts, np.int64)
        self._shifts = np.zeros(counts, np.int64)
        """Each bin holds 2^shift values, and a value's bin is its quotient, modulo the number of bins."""
        self._bins = np.zeros((counts, int(np.clip(_MOST_BINS // counts, 64, _BINS))), np.int64)

    def add(self, values: Ints) -> None:
        """`values` has a row for each run."""
        mean = values.mean(axis=0)
        runs = self._runs + len(values)
        gap = mean - self._mean  # Chan, Golub and LeVeque (1983).
        self._squares += values.var(axis=0) * len(values) + gap**2 * self._runs * len(values) / runs
        self._mean += gap * len(values) / runs
        old = self._lowest >> self._shifts
        size = self._bins.shape[1]
        self._lowest = np.minimum(self._lowest, values.min(axis=0))
        self._highest = np.maximum(self._highest, values.max(axis=0))
        before = self._shifts.copy()
        while (wide := (self._highest >> self._shifts) - (self._lowest >> self._shifts) >= size).any():
            self._shifts += wide
        if self._runs:
            for index in np.flatnonzero(self._shifts > before):
                quotients = old[index] + np.arange(size)
                merged = (quotients >> (self._shifts[index] - before[index])) % size
                self._bins[index] = np.bincount(merged, self._bins[index, quotients % size], size)
        places = (values >> self._shifts) % size + size * np.arange(values.shape[1])
        np.add.at(self._bins.reshape(-1), places.ravel(), 1)
        self._runs = runs

    def statistics(self) -> Floats:
        """Return a row for each of `STATISTICS`. A quantile is the least count that so many runs do not exceed."""
        first = self._lowest >> self._shifts
        size = self._bins.shape[1]
        below = np.take_along_axis(self._bins, (first[:, None] + np.arange(size)) % size, axis=1).cumsum(axis=1)
        rows = [self._mean, np.sqrt(self._squares / (self._runs - 1 or np.nan)), self._lowest]
        for share in list(QUANTILES.values())[1:-1]:
            quotients = first + (below < round(share * self._runs, 6)).sum(axis=1)
            middles = (quotients << self._shifts) + ((1 << self._shifts) - 1) / 2
            rows.append(np.clip(middles, self._lowest, self._highest))
        return np.array([*rows, self._highest])

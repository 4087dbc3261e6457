"""Extinction times from runs, and what can be said of them when some runs are unfinished."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from peerflow.analysis.extinction.lasting_use import is_sure_to_end, why_use_can_last
from peerflow.analysis.extinction.local_extinction import LocalTally, Stratification
from peerflow.model.arrays import Flags, Floats
from peerflow.model.model import table_of
from peerflow.model.structure.users import restarting, using_slots
from peerflow.numerics.intervals import CONFIDENCE, around, share_interval, with_interval
from peerflow.results.datasets import Findings, bytes_for
from peerflow.runtime.stopping_rule import StoppingRule, new_stopping_rule, new_strata, time_outside
from peerflow.simulation.execution import in_parts, make_runs
from peerflow.simulation.job import Job
from peerflow.simulation.setting import Setting
from peerflow.simulation.well_mixed import at_mean_degree

_FEWEST_IN_TAIL = 10
_MOST_BYTES = 64e6
"""Of the records of runs that are made at once."""


def simulated_extinction(job: Job, setting: Setting, by: Stratification | None = None) -> Findings:
    end = job.times[-1]
    final = not restarting(job.with_drawn_unknown(setting.setup))
    stopping_rule = new_stopping_rule(using_slots(job.model), job.runs, stops=final)
    if by is None:
        local = {}
        make_runs(job.until(end), [setting], stopping_rule=stopping_rule)
    else:
        local = _with_strata_watched(job, setting, stopping_rule, by)
    times = stopping_rule.passages["first"].copy()
    ended = np.searchsorted(np.sort(times), job.times, side="right")
    variables: dict[str, Any] = {"extinction_time": ("run", times), "censored": np.isnan(times).sum()}
    variables |= with_interval("extinct", (ended / job.runs, *share_interval(ended, job.runs)), "time")
    why_not = _why_no_steady_rate(job, setting) if np.isnan(times).any() else ""
    people_differ = bool(setting.agents and setting.agents.personal)
    mean, notes = _mean(times, end, why_not, lambda: not people_differ and is_sure_to_end(setting.setup))
    variables |= with_interval("median_time", _median(times)) | mean
    if not final and end:
        shares = time_outside(stopping_rule.passages, end) / end
        variables |= with_interval("drug_free_share", np.clip(around(shares.mean(), shares), 0, 1))
    return Findings(by.added_to(variables | local, setting.setup) if by else variables, notes)


def _with_strata_watched(job: Job, setting: Setting, stopping_rule: StoppingRule, by: Stratification) -> dict[str, Any]:
    """Make the runs, and return the strata's variables. Many runs of many strata are summed up a part at a time."""
    rule = stopping_rule._replace(strata=new_strata(by.of_slot(job.model), job.times, 1))
    tally = LocalTally(len(by.labels), job.times)
    job = job.until(job.times[-1])
    size = job.runs * (sum(own[:1].nbytes for own in rule.records().values()) + bytes_for(job.model, 1, False))
    parts: Iterable[tuple[range, StoppingRule]]
    if job.client is None and job.checkpoint is None and size <= _MOST_BYTES:
        rule = rule.afresh(job.runs)
        make_runs(job, [setting], stopping_rule=rule)
        parts = [(range(job.runs), rule)]
    else:
        made = in_parts(job, [setting], setting.setup.parameters[None], rule)
        parts = ((part.rows, rule.with_records(arrays)) for part, arrays in made)
    for rows, own in parts:
        stopping_rule.passages[rows] = own.passages
        tally.add(own.strata)
    return tally.variables(by.dimension)


def _median(times: Floats) -> tuple[float, float, float]:
    """Return the median and the order statistics that bracket it. Any that lies past the end is NaN."""
    from scipy.stats import binom

    ordered = np.concatenate([[0.0], np.sort(times), [math.nan]])
    rank = int(binom.ppf((1 - CONFIDENCE) / 2, len(times), 0.5))
    middle = ordered[[(len(times) + 1) // 2, len(times) // 2 + 1]].mean()
    return middle, ordered[rank], ordered[len(times) + 1 - rank]


def _why_no_steady_rate(job: Job, setting: Setting) -> str:
    """Say why unfinished runs cannot be carried on at one, or return ""."""
    if table_of(job.model).changing:
        return "The rules change"
    if job.draws:
        return "The remaining runs are those whose parameter draws make use last longest"
    setup = at_mean_degree(setting.agents) if setting.agents else setting.setup
    if reason := why_use_can_last(setup, job.times[-1]):
        return f"Use can last for ever, since {reason}. The probability of extinction levels off below 1"
    return ""


def _mean(times: Floats, end: float, why_not: str, must_end: Callable[[], bool]) -> Findings:
    """Unfinished runs are carried on at the rate at which runs ended in the second half of the time."""
    going = np.isnan(times)
    followed = np.where(going, end, times)
    late = times > end / 2
    variables: dict[str, Any] = {"restricted_mean_time": followed.mean()}
    without_mean = variables | with_interval("mean_time", (math.nan,) * 3)
    if why_not:
        return Findings(without_mean, [f"{going.sum():,} runs outlasted time {end:g}. {why_not}, so no mean is given."])
    censored = f"{going.sum():,} of {len(times):,} runs were still going at time {end:g}, and are censored."
    mend = 'Use a later end, or the method "exact" or "splitting".'
    bound = f"the mean is known only to exceed {followed.mean():.4g}. {mend}"
    if going.any() and late.sum() < _FEWEST_IN_TAIL:
        return Findings(
            without_mean, [f"{censored} Too few ended late enough to extrapolate how long those last, so {bound}"]
        )
    slows_down = going.any() and _slows_down(followed, ~going, end)
    if slows_down and not must_end():
        falling = "The hazard of extinction was still falling, and the probability of extinction may level off below 1."
        return Findings(without_mean, [f"{censored} {falling} So {bound}"])
    mean = followed.mean()
    influence = followed
    notes = []
    if going.any():
        exposure = np.maximum(followed - end / 2, 0)
        rest = exposure.sum() / late.sum()
        mean += going.mean() * rest
        influence = followed + going * rest + going.mean() * (exposure - rest * late) / late.mean()
        notes = [f"{censored} The mean assumes that they go on ending at the rate seen after time {end / 2:g}."]
        if slows_down:
            notes.append("That rate was still falling, so the true mean is longer.")
    interval = mean * np.exp(around(0.0, influence / mean)) if mean else (0.0, 0.0, 0.0)
    return Findings(variables | with_interval("mean_time", interval), notes)


def _slows_down(followed: Floats, ended: Flags, end: float) -> bool:
    """Tell whether too few runs ended in the last quarter of the time, beside the third, for chance."""
    from scipy.stats import binom

    late, last = (ended & (followed > share * end) for share in (0.5, 0.75))
    exposure = [np.maximum(followed - share * end, 0).sum() for share in (0.5, 0.75)]
    return bool(binom.cdf(last.sum(), late.sum(), exposure[1] / exposure[0]) < 0.005)

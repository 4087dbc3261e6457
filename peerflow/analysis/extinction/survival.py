"""Extinction times from runs, and what can be said of them when some runs are unfinished."""

import math
from typing import Any

import numpy as np

from peerflow.analysis.intervals import CONFIDENCE, around, share_interval, with_interval
from peerflow.model.arrays import Flags, Floats
from peerflow.model.users import restarting, using_slots
from peerflow.runs.execution import make_runs
from peerflow.runs.job import Job, Setting
from peerflow.runs.result import Findings
from peerflow.runtime.stopping_rule import new_stopping_rule

_FEWEST_IN_TAIL = 10


def simulated_extinction(job: Job, setting: Setting) -> Findings:
    end = job.times[-1]
    final = not restarting(job.in_doubt(setting.setup))
    stopping_rule = new_stopping_rule(using_slots(job.model), job.runs, stops=final)
    make_runs(job.until(end), [setting], stopping_rule=stopping_rule)
    times = stopping_rule.passages["first"].copy()
    ended = np.searchsorted(np.sort(times), job.times, side="right")
    variables: dict[str, Any] = {"extinction_time": ("run", times), "censored": np.isnan(times).sum()}
    variables |= with_interval("extinct", (ended / job.runs, *share_interval(ended, job.runs)), "time")
    mean, notes = _mean(times, end)
    going = np.isnan(times).sum()
    if going and (job.model._table.changing or job.draws):  # There is no steady rate at which to carry them on.
        cause = "The rules change" if job.model._table.changing else "Those with the longest-lasting draws are left"
        mean |= with_interval("mean_time", (math.nan,) * 3)
        notes = [f"{going:,} runs outlasted time {end:g}. {cause}, so no mean is given."]
    variables |= with_interval("median_time", _median(times)) | mean
    if not final and end:
        shares = stopping_rule.time_outside(end) / end
        variables |= with_interval("drug_free_share", np.clip(around(shares.mean(), shares), 0, 1))
    return Findings(variables, notes)


def _median(times: Floats) -> tuple[float, float, float]:
    """Return the median and the order statistics that bracket it. Any that lies past the end is NaN."""
    from scipy.stats import binom

    ordered = np.concatenate([[0.0], np.sort(times), [math.nan]])
    rank = int(binom.ppf((1 - CONFIDENCE) / 2, len(times), 0.5))
    middle = ordered[[(len(times) + 1) // 2, len(times) // 2 + 1]].mean()
    return middle, ordered[rank], ordered[len(times) + 1 - rank]


def _mean(times: Floats, end: float) -> Findings:
    """Unfinished runs are carried on at the rate at which runs ended in the second half of the time."""
    going = np.isnan(times)
    followed = np.where(going, end, times)
    late = times > end / 2
    variables: dict[str, Any] = {"restricted_mean_time": followed.mean()}
    censored = f"{going.sum():,} of {len(times):,} runs were still going at time {end:g}, and are censored."
    if going.any() and late.sum() < _FEWEST_IN_TAIL:
        note = (
            f"{censored} Too few ended late to tell how long those last, so the mean is known only to exceed "
            f'{followed.mean():.4g}. Use a later end, or the method "exact" or "splitting".'
        )
        return Findings(variables | with_interval("mean_time", (math.nan,) * 3), [note])
    mean = followed.mean()
    influence = followed
    notes = []
    if going.any():
        exposure = np.maximum(followed - end / 2, 0)
        rest = exposure.sum() / late.sum()
        mean += going.mean() * rest
        influence = followed + going * rest + going.mean() * (exposure - rest * late) / late.mean()
        notes = [f"{censored} The mean assumes that they go on ending at the rate seen after time {end / 2:g}."]
        if _slows_down(followed, ~going, end):
            notes.append("That rate was still falling, so the true mean is longer, and may be infinite.")
    interval = mean * np.exp(around(0.0, influence / mean)) if mean else (0.0, 0.0, 0.0)
    return Findings(variables | with_interval("mean_time", interval), notes)


def _slows_down(followed: Floats, ended: Flags, end: float) -> bool:
    """Tell whether too few runs ended in the last quarter of the time, beside the third, for chance."""
    from scipy.stats import binom

    late, last = (ended & (followed > share * end) for share in (0.5, 0.75))
    exposure = [np.maximum(followed - share * end, 0).sum() for share in (0.5, 0.75)]
    return bool(binom.cdf(last.sum(), late.sum(), exposure[1] / exposure[0]) < 0.005)

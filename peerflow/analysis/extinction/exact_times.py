"""The time to extinction, from the master equation: also with events at times, tables and rates in time."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from peerflow.analysis.extinction.exact_courses import TOO_MANY, Moment, followed, slots_to_follow
from peerflow.analysis.extinction.truncation import TRUSTED_LOSS, AbsorptionProbabilities, caps, solved_chain
from peerflow.master_equation.chain import Chain, CumulativeRewards
from peerflow.master_equation.projection import Distribution
from peerflow.master_equation.states import TooLarge
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError, info
from peerflow.model.setup import Setup
from peerflow.model.structure.users import restarting, using_slots
from peerflow.model.time.model_times import on_calendar
from peerflow.results.datasets import Findings
from peerflow.runtime.held_rules import held_at
from peerflow.runtime.spells import last_change
from peerflow.simulation.job import Job

_LEAST_CHANCE = 1e-280
"""A smaller one has lost its digits."""
_LOG_OF_EARLIEST = -700
_FOR_EXTINCTION = '"ssa", or "splitting" where extinction is rare'
_MORE_WORK = 1e8
"""In steps times rates, what may be spent on following the probabilities past the end, as far as the median."""
TOO_LONG = info("The mean time is too large to compute accurately in floating point, so it is left out.")

_ALL_BUT = 1e-12
"""If use goes on with less probability than this, the rest of the mean time is left out."""


def with_later_rules(job: Job) -> Job:
    """Return a job whose events and schedules are on its calendar past the end too, since a mean time follows them."""
    model, on_years = on_calendar(job.model, job.calendar, np.array([max(job.calendar.century, job.times[-1])]))
    return replace(job, model=model, notes=(*job.notes, *on_years))


def exact_extinction(job: Job, setup: Setup, most_people: int | None) -> Findings:
    """Any stages have been spelled out."""
    if setup.table.changing:
        return _with_changing_rules(setup, job.times, most_people)
    if setup.start.ravel()[using_slots(setup.model)].any():
        chain = solved_chain(job, setup, most_people, _FOR_EXTINCTION, _fates_from_start)
        passage = _first_passage(job, chain)
        cap = chain.cap
        del chain  # Its factors may be large.
    else:
        passage = Findings({"extinct": ("time", np.ones(len(job.times))), "mean_time": 0.0, "median_time": 0.0}, [])
        cap = 0
    if not restarting(setup):
        return passage
    _, ample_cap = caps(job, setup, most_people)
    shares = _drug_free_shares(setup, max(cap, ample_cap), job.times[-1])
    return Findings(passage.variables | shares.variables, passage.notes + shares.notes)


def exact_mean_time(job: Job, setup: Setup) -> float:
    """Return NaN where there is none to give."""
    try:
        return _mean_time_of(solved_chain(job, setup, None, _FOR_EXTINCTION, _fates_from_start))[0]
    except ModelError as error:
        if isinstance(error.__context__, TooLarge):
            return math.nan
        raise


def _fates_from_start(chain: Chain) -> AbsorptionProbabilities:
    return AbsorptionProbabilities(chain.extinct, chain.lost)


def _drug_free_shares(setup: Setup, cap: float, end: float) -> Findings:
    try:
        until_end, long_run = Chain(setup, cap, until_extinct=False).time_without_users(end)
    except TooLarge:
        note = info('The share of time spent drug-free would take too many states. Find it with the method "ssa".')
        return Findings({"drug_free_share": math.nan, "long_run_drug_free_share": math.nan}, [note])
    free, at_cap = until_end
    free_in_long_run, at_cap_in_long_run = long_run
    variables = {
        "drug_free_share": free if at_cap <= TRUSTED_LOSS else math.nan,
        "long_run_drug_free_share": free_in_long_run if at_cap_in_long_run <= TRUSTED_LOSS else math.nan,
    }
    note = (
        f"For the shares of time, growth stops at {cap:,} people. The community is there for {at_cap:.2g} of the "
        f"time until the end, and {at_cap_in_long_run:.2g} of the long run."
    )
    return Findings(variables, [note] if at_cap or at_cap_in_long_run else [])


def _first_passage(job: Job, chain: Chain) -> Findings:
    uniformisation = chain.through_time(job.times[-1])
    extinct, lost = np.minimum([uniformisation.by(time) for time in job.times], 1).T
    mean, notes = _mean_time_of(chain)
    if np.isnan(extinct).any():
        notes.append(
            info(
                f"Times after {uniformisation.horizon:.3g} take too many steps to reach, so no probability is given "
                "for them."
            )
        )
    variables: dict[str, Any] = {
        "extinct": ("time", extinct),
        "mean_time": mean,
        "median_time": _median_time_of(uniformisation, chain) if math.isfinite(mean) else math.nan,
        "states": len(chain.users),
    }
    if chain.to_lost.any():
        variables |= {"lost": ("time", lost), "ever_lost": chain.lost}
        notes.append(_note_on_truncation(chain, np.nanmax(lost, initial=0)))
    return Findings(variables, notes)


def _mean_time_of(chain: Chain) -> tuple[float, list[str]]:
    """Return it with any notes."""
    if chain.trapped.any():
        ever = chain.extinct if chain.extinct > _LEAST_CHANCE else 0.0
        note = info(
            f"Use can last for ever, so the mean time is infinite. The probability that it ever ends is {ever:.7g}."
        )
        return math.inf, [note]
    if chain.lost > TRUSTED_LOSS:
        return math.nan, []  # The note on truncation says why.
    mean = chain.with_digits(chain.times.sum())
    return mean, [TOO_LONG] if math.isnan(mean) else []


def _note_on_truncation(chain: Chain, lost_by_end: float) -> str:
    note = (
        f"The population is open, and is truncated at {chain.cap:,} people. The probability of exceeding that while "
        f"use goes on is {lost_by_end:.2g} by the end, and {chain.lost:.2g} in all."
    )
    if chain.lost > TRUSTED_LOSS:
        note += " That is too much for a mean time. Raise most_people, or simulate."
    return note


def _median_time_of(uniformisation: CumulativeRewards, chain: Chain, half: float = 0.5) -> float:
    """Return when the probability of extinction is `half`."""
    from scipy.optimize import brentq

    def extinct_by(time: float) -> float:
        return uniformisation.by(time)[0]

    latest = chain.times.sum() / (1 - half)  # By Markov's inequality.
    work_per_time = chain.states.rates.sum(axis=1).max() * chain.states.rates.size
    horizon = min(latest, _MORE_WORK / work_per_time)
    if uniformisation.horizon < horizon and not extinct_by(uniformisation.horizon) > half:
        uniformisation = chain.through_time(horizon)
    latest = min(uniformisation.horizon, latest)
    if not extinct_by(latest) > half:
        return math.nan

    def excess(log_time: float) -> float:
        return extinct_by(min(math.exp(log_time), latest)) - half

    return math.exp(brentq(excess, _LOG_OF_EARLIEST, math.log(latest) + 1e-9))


def _with_changing_rules(setup: Setup, times: Floats, most_people: int | None) -> Findings:
    """The distribution is followed while the rules change. From then on, their chain is solved from there."""
    using = using_slots(setup.model)
    counted = slots_to_follow(setup, using)
    settled = last_change(setup, times[-1])
    early = times[times < settled]
    marks = early if settled == math.inf else np.append(early, settled)
    moments, median, cap = followed(setup, marks, counted, True, most_people)
    last = moments[-1]
    extinct = [moment.extinct for moment in moments[: len(early)]]
    lost = [moment.distribution.lost for moment in moments[: len(early)]]
    going = last.distribution.states[:, using].any(axis=1)
    left = Distribution(last.distribution.states[going], last.distribution.chances[going])
    mean = last.with_users
    notes: list[str] = []
    later = np.zeros((2, len(times) - len(early)))
    if settled == math.inf and left.chances.sum() > _ALL_BUT:
        mean = math.nan
        notes.append(
            info("The rates keep changing with time, and use can last beyond the end, so mean_time is left out.")
        )
    elif settled < math.inf and left.chances.sum() > 0:
        later, rest, late_median, notes = _from_then_on(
            held_at(setup, settled), left, cap, times[len(early) :] - settled, last
        )
        mean += rest
        median = settled + late_median if math.isnan(median) else median
    all_lost = np.append(lost, last.distribution.lost + later[1])
    variables: dict[str, Any] = {
        "extinct": ("time", np.minimum(np.append(extinct, last.extinct + later[0]), 1)),
        "mean_time": mean if last.distribution.lost <= TRUSTED_LOSS else math.nan,
        "median_time": median,
    }
    if cap < math.inf:
        variables["lost"] = ("time", all_lost)
        notes.append(
            f"The population is open, and is truncated at {cap:,} people. The probability of exceeding that while use "
            f"goes on is {np.nanmax(all_lost):.2g} by the end. Where too much probability would be lost, mean_time is "
            "left out."
        )
    if restarting(setup) and times[-1]:
        whole = followed(setup, times[-1:], counted, False, most_people).moments[0]
        is_sound = whole.distribution.lost <= TRUSTED_LOSS
        variables["drug_free_share"] = 1 - whole.with_users / times[-1] if is_sound else math.nan
    return Findings(variables, notes)


def _from_then_on(
    setup: Setup, left: Distribution, cap: float, times: Floats, last: Moment
) -> tuple[Floats, float, float, list[str]]:
    """Return what is added to the extinct and lost probabilities by some times; to the mean; the median; and notes."""
    share = left.chances.sum()
    unread = left.states @ ~setup.table.read  # A chain's cap is on the people whom rates read.
    try:
        chain = Chain(setup, cap - unread.min(), start=left._replace(chances=left.chances / share))
    except TooLarge:
        raise ModelError(TOO_MANY) from None
    uniformisation = chain.through_time(times.max(initial=0))
    added = share * np.reshape([uniformisation.by(time) for time in times], (-1, 2)).T
    mean, notes = _mean_time_of(chain)
    if mean == math.inf:
        ever = last.extinct + share * chain.extinct
        notes = [
            info(
                f"Use can last for ever, so the mean time is infinite. The probability that it ever ends is {ever:.7g}."
            )
        ]
    wanted = (0.5 - last.extinct) / share
    median = _median_time_of(uniformisation, chain, wanted) if 0 < wanted < 1 and math.isfinite(mean) else math.nan
    return added, share * mean, median, notes

"""The time to extinction, from the master equation."""

import math
from typing import Any

import numpy as np

from peerflow.analysis.extinction.truncation import TRUSTED_LOSS, Fates, caps, solved_chain
from peerflow.master_equation.chain import Chain
from peerflow.master_equation.states import TooLarge
from peerflow.master_equation.uniformisation import Uniformisation
from peerflow.model.errors import ModelError
from peerflow.model.setup import Setup
from peerflow.model.structure.users import restarting, using_slots
from peerflow.results.datasets import Findings
from peerflow.simulation.job import Job

_LEAST_CHANCE = 1e-280
"""A smaller one has lost its digits."""
_LOG_OF_EARLIEST = -700
_FOR_EXTINCTION = '"ssa", or "splitting" where extinction is rare'
_MORE_WORK = 1e8
"""In steps times rates, what may be spent on following the chances past the end, as far as the median."""
TOO_LONG = "The mean time is beyond what floating-point numbers can hold with their digits, so none is given."


def exact_extinction(job: Job, setup: Setup, most_people: int | None) -> Findings:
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
        return mean_time_of(solved_chain(job, setup, None, _FOR_EXTINCTION, _fates_from_start))[0]
    except ModelError as error:
        if isinstance(error.__context__, TooLarge):
            return math.nan
        raise


def _fates_from_start(chain: Chain) -> Fates:
    return Fates(chain.extinct, chain.lost)


def _drug_free_shares(setup: Setup, cap: float, end: float) -> Findings:
    try:
        until_end, long_run = Chain(setup, cap, until_extinct=False).time_without_users(end)
    except TooLarge:
        note = 'The share of time spent drug-free would take too many states. Find it with the method "ssa".'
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
    mean, notes = mean_time_of(chain)
    if np.isnan(extinct).any():
        notes.append(
            f"Times after {uniformisation.horizon:.3g} take too many steps to reach, so no chance is given for them."
        )
    variables: dict[str, Any] = {
        "extinct": ("time", extinct),
        "mean_time": mean,
        "median_time": median_time_of(uniformisation, chain) if math.isfinite(mean) else math.nan,
        "states": len(chain.users),
    }
    if chain.to_lost.any():
        variables |= {"lost": ("time", lost), "ever_lost": chain.lost}
        notes.append(_note_on_truncation(chain, np.nanmax(lost, initial=0)))
    return Findings(variables, notes)


def mean_time_of(chain: Chain) -> tuple[float, list[str]]:
    """Return it with any notes."""
    if chain.trapped.any():
        ever = chain.extinct if chain.extinct > _LEAST_CHANCE else 0.0
        note = f"Use can last for ever, so the mean time is infinite. The chance that it ever ends is {ever:.7g}."
        return math.inf, [note]
    if chain.lost > TRUSTED_LOSS:
        return math.nan, []  # The note on truncation says why.
    mean = chain.with_digits(chain.times.sum())
    return mean, [TOO_LONG] if math.isnan(mean) else []


def _note_on_truncation(chain: Chain, lost_by_end: float) -> str:
    note = (
        f"The population is open, and is cut off at {chain.cap:,} people. The chance of passing that while use "
        f"goes on is {lost_by_end:.2g} by the end, and {chain.lost:.2g} in all."
    )
    if chain.lost > TRUSTED_LOSS:
        note += " That is too much for a mean time. Raise most_people, or simulate."
    return note


def median_time_of(uniformisation: Uniformisation, chain: Chain, half: float = 0.5) -> float:
    """Return when the chance of extinction is `half`."""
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

"""Extinction and the quasi-stationary distribution, from the master equation."""

import math
from typing import Any

import numpy as np

from peerflow.analysis.extinction.truncation import TRUSTED_LOSS, caps, solved_chain
from peerflow.master_equation.chain import Chain
from peerflow.master_equation.states import TooLarge
from peerflow.master_equation.uniformisation import Uniformisation
from peerflow.model import stages
from peerflow.model.errors import ModelError
from peerflow.model.model import refuse_changes
from peerflow.model.setup import Setup
from peerflow.model.users import restarting, using_slots
from peerflow.runs.job import Job
from peerflow.runs.result import Findings, over_slots

_FOR_EXTINCTION = '"ssa", or "splitting" where extinction is rare'
_MORE_WORK = 1e8
"""In steps times rates, what may be spent on following the chances past the end, as far as the median."""
_TOO_LONG = "The mean time is beyond what floating-point numbers can hold with their digits, so none is given."


def exact_extinction(job: Job, setup: Setup, most_people: int | None) -> Findings:
    refuse_changes(setup.model, 'the method "exact"')
    end = job.times[-1]
    if setup.start.ravel()[using_slots(setup.model)].any():
        chain = solved_chain(job, setup, most_people, _FOR_EXTINCTION, lambda chain: (chain.extinct, chain.lost))
        (variables, notes), cap = _first_passage(job, chain), chain.cap
        del chain  # Its factors may be large.
    else:
        variables = {"extinct": ("time", np.ones(len(job.times))), "mean_time": 0.0, "median_time": 0.0}
        notes, cap = [], 0
    if not restarting(setup):
        return Findings(variables, notes)
    shares = _drug_free_shares(setup, max(cap, caps(job, setup, most_people)[1]), end)
    return Findings(variables | shares.variables, notes + shares.notes)


def _drug_free_shares(setup: Setup, cap: float, end: float) -> Findings:
    names = ("drug_free_share", "long_run_drug_free_share")
    try:
        shares = Chain(setup, cap, until_extinct=False).time_without_users(end)
    except TooLarge:
        note = 'The share of time spent drug-free would take too many states. Find it with the method "ssa".'
        return Findings(dict.fromkeys(names, math.nan), [note])
    variables = {
        name: free if full <= TRUSTED_LOSS else math.nan for name, (free, full) in zip(names, shares, strict=True)
    }
    note = (
        f"For the shares of time, growth stops at {cap:,} people. The community is there for {shares[0][1]:.2g} of the "
        f"time until the end, and {shares[1][1]:.2g} of the long run."
    )
    return Findings(variables, [note] if shares[0][1] or shares[1][1] else [])


def _first_passage(job: Job, chain: Chain) -> Findings:
    uniformisation, notes = chain.through_time(job.times[-1]), []
    extinct, lost = np.minimum([uniformisation.by(time) for time in job.times], 1).T
    mean = chain.with_digits(chain.times.sum())
    if chain.trapped.any():
        mean = math.inf
        ever = chain.extinct if chain.extinct > 1e-280 else 0.0
        notes.append(
            f"Use can last for ever, so the mean time is infinite. The chance that it ever ends is {ever:.7g}."
        )
    elif chain.lost > TRUSTED_LOSS:
        mean = math.nan
    elif math.isnan(mean):
        notes.append(_TOO_LONG)
    if np.isnan(extinct).any():
        notes.append(
            f"Times after {uniformisation.horizon:.3g} take too many steps to reach, so no chance is given for them."
        )
    variables: dict[str, Any] = {
        "extinct": ("time", extinct),
        "mean_time": mean,
        "median_time": _median(uniformisation, chain) if math.isfinite(mean) else math.nan,
        "states": len(chain.users),
    }
    if chain.to_lost.any():
        variables |= {"lost": ("time", lost), "ever_lost": chain.lost}
        notes.append(
            f"The population is open, and is cut off at {chain.cap:,} people. The chance of passing that while use "
            f"goes on is {np.nanmax(lost, initial=0):.2g} by the end, and {chain.lost:.2g} in all."
            + (
                " That is too much for a mean time. Raise most_people, or simulate."
                if chain.lost > TRUSTED_LOSS
                else ""
            )
        )
    return Findings(variables, notes)


def _median(uniformisation: Uniformisation, chain: Chain) -> float:
    from scipy.optimize import brentq

    latest = 2 * chain.times.sum()  # By Markov's inequality.
    affordable = _MORE_WORK / (chain.states.rates.sum(axis=1).max() * chain.states.rates.size)
    if uniformisation.horizon < min(latest, affordable) and not uniformisation.by(uniformisation.horizon)[0] > 0.5:
        uniformisation = chain.through_time(min(latest, affordable))
    latest = min(uniformisation.horizon, latest)
    if not uniformisation.by(latest)[0] > 0.5:
        return math.nan
    return math.exp(
        brentq(lambda log: uniformisation.by(min(math.exp(log), latest))[0] - 0.5, -700, math.log(latest) + 1e-9)
    )


def exact_quasi_stationary(job: Job, setup: Setup, most_people: int | None) -> Findings:
    chain = solved_chain(job, setup, most_people, '"particles"', _fates_when_settled)
    if chain.trapped.any():
        raise ModelError("use can last for ever in this community, so it has no quasi-stationary distribution.")
    if chain.quasi_stationary is None:
        raise ModelError(
            'the quasi-stationary distribution cannot be found with its digits. Use the method "particles".'
        )
    shares, rate = chain.quasi_stationary
    mean, notes = chain.with_digits(1 / rate), []
    means = stages.staging_of(job.model).fold(np.where(chain.counted, shares @ chain.states.counts, np.nan))
    variables: dict[str, Any] = {
        "mean": over_slots(job.model, means),
        "users_mean": shares @ chain.users,
        "probability": ("users", np.bincount(chain.users, shares)),
        "states": len(shares),
    }
    if math.isnan(mean):
        notes.append(_TOO_LONG)
    if chain.to_lost.any():
        variables["ever_lost"] = lost = _fates_when_settled(chain)[1]
        cut = f"is cut off at {chain.cap:,} people. From quasi-stationarity, the chance of passing that is {lost:.2g}."
        if lost > TRUSTED_LOSS:
            raise ModelError(f'the population {cut} Raise most_people, or use the method "particles".')
        notes.append(f"The population is open, and {cut}")
    return Findings(variables | {"mean_time": mean, "decay_rate": 1 / mean}, notes)


def _fates_when_settled(chain: Chain) -> tuple[float, float]:
    if chain.trapped.any() or chain.quasi_stationary is None:
        return 1, 0  # There is then no answer to improve.
    shares, rate = chain.quasi_stationary
    return float(shares @ chain.to_extinct / rate), float(shares @ chain.to_lost / rate)

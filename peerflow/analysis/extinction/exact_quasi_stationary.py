"""The quasi-stationary distribution, from the master equation."""

import math
from typing import Any

import numpy as np

from peerflow.analysis.extinction.exact_times import TOO_LONG
from peerflow.analysis.extinction.truncation import NOTHING_LOST, TRUSTED_LOSS, AbsorptionProbabilities, solved_chain
from peerflow.master_equation.chain import Chain
from peerflow.model.errors import ModelError
from peerflow.model.setup import Setup
from peerflow.model.stages import staging_of
from peerflow.results.datasets import Findings, over_slots
from peerflow.simulation.job import Job


def exact_quasi_stationary(job: Job, setup: Setup, most_people: int | None) -> Findings:
    chain = solved_chain(job, setup, most_people, '"particles"', _fates_when_settled)
    if chain.trapped.any():
        raise ModelError("use can last for ever in this community, so it has no quasi-stationary distribution.")
    if chain.quasi_stationary is None:
        raise ModelError(
            "the quasi-stationary distribution cannot be computed accurately in floating point. Use the method "
            '"particles".'
        )
    shares, rate = chain.quasi_stationary
    slot_means = np.where(chain.counted, shares @ chain.states.counts, np.nan)
    variables: dict[str, Any] = {
        "mean": over_slots(job.model, staging_of(job.model).fold(slot_means)),
        "users_mean": shares @ chain.users,
        "probability": ("users", np.bincount(chain.users, shares)),
        "states": len(shares),
    }
    mean_time = chain.with_digits(1 / rate)
    notes = [TOO_LONG] if math.isnan(mean_time) else []
    if chain.to_lost.any():
        lost = _fates_when_settled(chain).lost
        cut = (
            f"is truncated at {chain.cap:,} people. From quasi-stationarity, the probability of exceeding that is "
            f"{lost:.2g}."
        )
        if lost > TRUSTED_LOSS:
            raise ModelError(f'the population {cut} Raise most_people, or use the method "particles".')
        variables["ever_lost"] = lost
        notes.append(f"The population is open, and {cut}")
    return Findings(variables | {"mean_time": mean_time, "decay_rate": 1 / mean_time}, notes)


def _fates_when_settled(chain: Chain) -> AbsorptionProbabilities:
    if chain.trapped.any() or chain.quasi_stationary is None:
        return NOTHING_LOST  # There is then no answer to improve.
    shares, rate = chain.quasi_stationary
    return AbsorptionProbabilities(
        extinct=float(shares @ chain.to_extinct / rate), lost=float(shares @ chain.to_lost / rate)
    )

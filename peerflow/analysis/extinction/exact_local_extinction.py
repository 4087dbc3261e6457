"""Local extinction and reintroduction, from the master equation."""

from typing import Any

import numpy as np

from peerflow.analysis.extinction.exact_courses import followed, slots_to_follow
from peerflow.analysis.extinction.local_extinction import Stratification
from peerflow.analysis.extinction.truncation import TRUSTED_LOSS, WANTED_LOSS
from peerflow.model.arrays import Floats
from peerflow.model.setup import Setup
from peerflow.model.structure.users import using_slots
from peerflow.results.datasets import Findings


def exact_local_extinction(setup: Setup, times: Floats, by: Stratification, most_people: int | None) -> Findings:
    """Any stages have been spelled out.

    Each stratum's first passage needs a chain of its own, which ends when the stratum is empty. One more, that never
    ends, gives the rest for them all.
    """
    counted = slots_to_follow(setup, using_slots(setup.model))
    strata = by.of_slot(setup.model) == np.arange(len(by.labels))[:, None]
    moments = followed(setup, times, counted, False, most_people, strata=strata).moments
    lost = moments[-1].distribution.lost
    drug_free = [own.distribution.chances @ (own.distribution.states @ strata.T == 0) for own in moments]
    local_extinct = []
    for members in strata:
        until_empty = followed(setup, times, counted, True, most_people, using=members).moments
        local_extinct.append([moment.extinct for moment in until_empty])
        lost = max(lost, until_empty[-1].distribution.lost)
    time_empty, returns = moments[-1].local if lost <= TRUSTED_LOSS else np.full_like(moments[-1].local, np.nan)
    variables: dict[str, Any] = {
        "local_extinct": (("time", by.dimension), np.minimum(local_extinct, 1).T),
        "drug_free": (("time", by.dimension), np.minimum(drug_free, 1)),
        "reintroductions": (by.dimension, returns),
    }
    if times[-1]:
        variables["local_drug_free_share"] = (by.dimension, np.minimum(time_empty / times[-1], 1))
    return Findings(variables, _notes_on_loss(lost))


def _notes_on_loss(lost: float) -> list[str]:
    if lost <= WANTED_LOSS:
        return []
    note = f"The population is truncated, so local_extinct and drug_free may be too low by up to {lost:.2g}."
    if lost > TRUSTED_LOSS:
        note += " That is too much for reintroductions and local_drug_free_share. Raise most_people, or simulate."
    return [note]

"""The time to extinction from the master equation, for a model with events at times, tables or rates in time."""

import math
from typing import Any

import numpy as np

from peerflow.analysis.extinction.exact_courses import TOO_MANY, Moment, followed, slots_to_follow
from peerflow.analysis.extinction.exact_times import mean_time_of, median_time_of
from peerflow.analysis.extinction.truncation import TRUSTED_LOSS
from peerflow.master_equation.chain import Chain
from peerflow.master_equation.projection import Distribution
from peerflow.master_equation.states import TooLarge
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError
from peerflow.model.setup import Setup
from peerflow.model.structure.users import restarting, using_slots
from peerflow.results.datasets import Findings
from peerflow.runtime.held_rules import held_at
from peerflow.runtime.spells import last_change, refuse_events_by_state

_ALL_BUT = 1e-12
"""If use goes on with less chance than this, the rest of the mean time is left out."""


def exact_with_programme(setup: Setup, times: Floats, most_people: int | None) -> Findings:
    """The distribution is followed while the rules change. From then on, their chain is solved from there."""
    refuse_events_by_state(setup.model, '"exact"')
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
        notes.append("The rules do not stop changing, and use can outlast the end, so there is no mean_time.")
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
            f"The population is open, and is cut off at {cap:,} people. The chance of passing that while use goes on "
            f"is {np.nanmax(all_lost):.2g} by the end. Where too much would be lost, there is no mean_time."
        )
    if restarting(setup) and times[-1]:
        whole = followed(setup, times[-1:], counted, False, most_people).moments[0]
        is_sound = whole.distribution.lost <= TRUSTED_LOSS
        variables["drug_free_share"] = 1 - whole.with_users / times[-1] if is_sound else math.nan
    return Findings(variables, notes)


def _from_then_on(
    setup: Setup, left: Distribution, cap: float, times: Floats, last: Moment
) -> tuple[Floats, float, float, list[str]]:
    """Return what is added to the extinct and the lost chances by some times; to the mean; the median; and notes."""
    share = left.chances.sum()
    unread = left.states @ ~setup.table.read  # A chain's cap is on the people whom rates read.
    try:
        chain = Chain(setup, cap - unread.min(), start=left._replace(chances=left.chances / share))
    except TooLarge:
        raise ModelError(TOO_MANY) from None
    uniformisation = chain.through_time(times.max(initial=0))
    added = share * np.reshape([uniformisation.by(time) for time in times], (-1, 2)).T
    mean, notes = mean_time_of(chain)
    if mean == math.inf:
        ever = last.extinct + share * chain.extinct
        notes = [f"Use can last for ever, so the mean time is infinite. The chance that it ever ends is {ever:.7g}."]
    wanted = (0.5 - last.extinct) / share
    median = median_time_of(uniformisation, chain, wanted) if 0 < wanted < 1 and math.isfinite(mean) else math.nan
    return added, share * mean, median, notes

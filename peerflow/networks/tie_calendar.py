"""The times of a network's ties, put on a study's calendar."""

from dataclasses import replace
from datetime import datetime

import numpy as np

from peerflow.formats.series.origins import dates_on, in_unit
from peerflow.model.arrays import Floats
from peerflow.model.errors import about, info
from peerflow.model.time.calendar import Calendar
from peerflow.model.time.model_times import notes_on_bare
from peerflow.networks.recipes import Recipe


def dates_of_ties(recipe: Recipe, unit: str) -> list[datetime]:
    """Return those at which the ties were seen, in order; or none if they are not dated. `unit` is the model's."""
    network = recipe.base
    if network is None or network.timeline is None or network.first_time is None:
        return []
    return dates_on(network.time_scale, network.timeline.times_seen, unit)


def ties_on_calendar(recipe: Recipe, calendar: Calendar, read_at: Floats) -> tuple[Recipe, list[str]]:
    """Return the recipe in model time, and notes on how its times were read. The last of `read_at` is the end."""
    network = recipe.base
    if network is None or network.first_time is None:
        return recipe, []
    scale = network.time_scale
    notes = []

    def convert(numbers: Floats) -> Floats:
        distinct, places = np.unique(numbers, return_inverse=True)
        if dates := dates_on(scale, distinct, calendar.unit):
            with about("network"):
                times = calendar.of_dates(dates)
        else:
            bare = in_unit(scale, distinct, calendar.unit)
            if (bare != distinct).any():
                notes.append(info(f"The ties' times are in {scale.unit}s, which are turned into the model's unit."))
            times = calendar.of_bare(bare, read_at[-1])
            notes.extend(notes_on_bare(calendar, "the network", bare, times))
        return calendar.snapped(times, read_at)[places]

    return replace(recipe, base=network.retimed(convert)), notes

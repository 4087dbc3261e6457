"""What a table's series would go on to show, if they were kept up."""

from typing import TYPE_CHECKING

import numpy as np

from peerflow.inference.likelihoods.evidence import Reading
from peerflow.inference.posteriors.recorded_posterior import RecordedPosterior
from peerflow.model.arrays import Floats
from peerflow.model.setup import Setup
from peerflow.model.time.calendar import without_rounding
from peerflow.numerics.intervals import middle_of, with_interval
from peerflow.results.datasets import parameters_in
from peerflow.runtime.output import Output

if TYPE_CHECKING:
    import xarray

_PREDICTED = ("predicted", "predicted_lower", "predicted_upper")
_MOST_EACH = 100
_LATELY = 3
"""So many gaps set a series' pace. One that is out of step does not."""
_ROUNDING = 1e-9


def future_readings(readings: list[Reading], first: float, last: float) -> list[Reading]:
    """Repeat each series' last reading between two times, at the pace that the series has lately had.

    A count keeps the length of its last period. If it is of what flowed since the row before, that is its pace too.
    """
    found = []
    for series in dict.fromkeys(reading.series for reading in readings):
        own = sorted((reading for reading in readings if reading.series == series), key=lambda reading: reading.until)
        model = own[-1]
        pace = _pace_of(own) or last - first
        length = model.until - model.since
        pace *= max(np.ceil((last - first) / pace / _MOST_EACH - _ROUNDING), 1) if pace else 1
        steps = np.arange(1, int((last - model.until) / pace + _ROUNDING) + 1 if pace else 0)
        for until in np.minimum(without_rounding(model.until + steps * pace), last).tolist():
            if until > first and until - length > first - _ROUNDING * pace:
                since = max(float(without_rounding(np.array(until - length), until)), first)
                time = until if model.time == model.until else since
                found.append(model._replace(time=time, since=since if length else until, until=until))
    return found


def notes_on_overlap(readings: list[Reading]) -> list[str]:
    """Return a note for each series whose next periods would begin before the last observation."""
    first = max(reading.until for reading in readings)
    notes = []
    for series in dict.fromkeys(reading.series for reading in readings):
        own = sorted((reading for reading in readings if reading.series == series), key=lambda reading: reading.until)
        if own[-1].time < own[-1].until and own[-1].since + _pace_of(own) * (1 + _ROUNDING) < first:
            notes.append(f'"{series}" is predicted only for periods that begin at the last observation, or after it.')
    return notes


def _pace_of(readings: list[Reading]) -> float:
    """Return the time from each of a series' readings to the next, as it has lately been; or 0."""
    last = readings[-1]
    if last.since < last.time:
        return last.until - last.since
    times = np.unique([reading.until for reading in readings])
    gaps = np.diff(times) if len(times) > 1 else times
    latest = np.sort(gaps[-_LATELY:])
    return float(latest[(len(latest) - 1) // 2])


def times_of(reading: Reading) -> tuple[float, float, float, float]:
    """Return those at which runs must be recorded, for a reading to be made of them."""
    return reading.time, reading.since, reading.until, reading.parameter_time


def with_future(
    recorded: RecordedPosterior, coming: list[Reading], output: Output, sets: Floats, rng: np.random.Generator
) -> "xarray.Dataset":
    """Return the posterior's variables over `observation`, and then those that are `coming`."""
    import xarray

    inquiry = recorded.surface.inquiry
    setup = inquiry.setting.setup
    observed = [reading.value for reading in inquiry.evidence.readings]
    past = np.full((len(observed), len(_PREDICTED)), np.nan)
    for column, name in enumerate(_PREDICTED):
        if name in recorded.result and recorded.result[name].size == len(observed):  # It may be cut down to its draws.
            past[:, column] = recorded.result[name]
    bands = np.reshape([middle_of(_observed(reading, setup, output, sets, rng)) for reading in coming], (-1, 3))
    variables = {"observed": ("observation", np.append(observed, np.full(len(coming), np.nan)))}
    variables |= with_interval("predicted", np.vstack([past, bands]).T, "observation")
    return xarray.Dataset(variables, inquiry.about_readings(coming))


def _observed(reading: Reading, setup: Setup, output: Output, sets: Floats, rng: np.random.Generator) -> Floats:
    """Return one for each run, or NaN for all if the distribution makes no sense in some."""
    measured = reading.measurement
    at, since, until, held = np.searchsorted(output.times, times_of(reading))
    counted = np.zeros((len(sets), 0))
    if len(measured.counts):
        counted = (output.flows[:, until] - output.flows[:, since]) @ measured.counts.T
    parameters = [own[:, 0] for own in parameters_in(setup.table, sets, output.values[:, held, None])]
    arguments = measured.arguments(
        setup, [*parameters, *reading.columns], 1.0 * output.states[:, at], counted, reading.parameter_time
    )
    if not all(argument.allows(own).all() for argument, own in zip(measured.law.arguments, arguments, strict=False)):
        return np.full(len(sets), np.nan)
    return measured.law.sample(rng, *arguments).astype(float)

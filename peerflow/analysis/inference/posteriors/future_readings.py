"""What a table's series would go on to show, if they were kept up."""

from typing import TYPE_CHECKING

import numpy as np

from peerflow.analysis.inference.likelihoods.evidence import Reading
from peerflow.analysis.inference.posteriors.recorded_posterior import RecordedPosterior
from peerflow.analysis.intervals import middle_of, with_interval
from peerflow.model.arrays import Floats
from peerflow.model.setup import Setup
from peerflow.runs.result import parameters_in
from peerflow.runtime.output import Output

if TYPE_CHECKING:
    import xarray

_MOST_EACH = 100


def future_readings(readings: list[Reading], first: float, last: float) -> list[Reading]:
    """Repeat each series' last reading between two times, at the series' usual pace."""
    found = []
    for series in dict.fromkeys(reading.series for reading in readings):
        own = sorted((reading for reading in readings if reading.series == series), key=lambda reading: reading.until)
        model = own[-1]
        gaps = np.diff(np.unique([0, *(reading.until for reading in own)]))
        pace = max(np.median(gaps) if len(gaps) else last - first, (last - first) / _MOST_EACH)
        length = model.until - model.since
        for step in range(1, int((last - first) / pace + 1e-9) + 1 if pace else 0):
            until = min(first + step * pace, last)
            if until - length > first - 1e-9 * pace:
                since = max(until - length, first)
                found.append(
                    model._replace(time=until if model.time == model.until else since, since=since, until=until)
                )
    return found


def with_future(
    recorded: RecordedPosterior, coming: list[Reading], output: Output, sets: Floats, rng: np.random.Generator
) -> "xarray.Dataset":
    """Return the posterior's variables over `observation`, and then those that are `coming`."""
    import xarray

    _, setting, evidence = recorded.surface.inquiry
    names = ["observed", "predicted", "predicted_lower", "predicted_upper"]
    past = recorded.result[names].drop_vars("observation").reset_coords()[[*names, "of_series", "at_time"]]
    bands = np.reshape([middle_of(_observed(reading, setting.setup, output, sets, rng)) for reading in coming], (-1, 3))
    variables = with_interval("predicted", bands.T, "observation") | {
        "observed": ("observation", np.full(len(coming), np.nan)),
        "of_series": ("observation", np.array([reading.series for reading in coming], str)),
        "at_time": ("observation", np.array([reading.until for reading in coming]) + evidence.origin),
    }
    both = xarray.concat([past, xarray.Dataset(variables)], "observation").set_coords(["of_series", "at_time"])
    return both.assign_coords(observation=np.arange(both.sizes["observation"])).drop_attrs()


def _observed(reading: Reading, setup: Setup, output: Output, sets: Floats, rng: np.random.Generator) -> Floats:
    """Return one for each run, or NaN for all if the distribution makes no sense in some."""
    measured = reading.measurement
    at, since, until = np.searchsorted(output.times, [reading.time, reading.since, reading.until])
    counted = np.zeros((len(sets), 0))
    if len(measured.counts):
        counted = (output.flows[:, until] - output.flows[:, since]) @ measured.counts.T
    parameters = [own[:, 0] for own in parameters_in(setup.table, sets, output.values[:, until, None])]
    arguments = measured.arguments(
        setup, [*parameters, *reading.columns], 1.0 * output.states[:, at], counted, reading.time
    )
    if not all(argument.allows(own).all() for argument, own in zip(measured.law.arguments, arguments, strict=False)):
        return np.full(len(sets), np.nan)
    return measured.law.sample(rng, *arguments).astype(float)

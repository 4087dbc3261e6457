"""What a table's series would go on to show, if they were kept up."""

from typing import TYPE_CHECKING

import numpy as np

from peerflow.inference.likelihoods.observed_data import Observation
from peerflow.inference.posteriors.recorded_posterior import RecordedPosterior
from peerflow.model.arrays import Floats
from peerflow.model.errors import info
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


def future_observations(observations: list[Observation], first: float, last: float) -> list[Observation]:
    """Repeat each series' last observation between two times, at the pace that the series has lately had.

    A count keeps the length of its last period. If it is of what flowed since the row before, that is its pace too.
    """
    found = []
    for series in dict.fromkeys(observation.series for observation in observations):
        own = sorted(
            (observation for observation in observations if observation.series == series),
            key=lambda observation: observation.until,
        )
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


def notes_on_overlap(observations: list[Observation]) -> list[str]:
    """Return a note for each series whose next periods would begin before the last observation."""
    first = max((observation.until for observation in observations), default=0.0)
    notes = []
    for series in dict.fromkeys(observation.series for observation in observations):
        own = sorted(
            (observation for observation in observations if observation.series == series),
            key=lambda observation: observation.until,
        )
        if own[-1].time < own[-1].until and own[-1].since + _pace_of(own) * (1 + _ROUNDING) < first:
            notes.append(
                info(f'"{series}" is predicted only for periods that begin at the last observation, or after it.')
            )
    return notes


def _pace_of(observations: list[Observation]) -> float:
    """Return the time from each of a series' observations to the next, as it has lately been; or 0."""
    last = observations[-1]
    if last.since < last.time:
        return last.until - last.since
    times = np.unique([observation.until for observation in observations])
    gaps = np.diff(times) if len(times) > 1 else times
    latest = np.sort(gaps[-_LATELY:])
    return float(latest[(len(latest) - 1) // 2])


def times_of(observation: Observation) -> tuple[float, float, float, float]:
    """Return those at which runs must be recorded, for an observation to be made of them."""
    return observation.time, observation.since, observation.until, observation.parameter_time


def with_future(
    recorded: RecordedPosterior, coming: list[Observation], output: Output, sets: Floats, rng: np.random.Generator
) -> "xarray.Dataset":
    """Return the posterior's variables over `observation`, and then those that are `coming`."""
    import xarray

    problem = recorded.problem
    setup = problem.setting.setup
    observed = [observation.value for observation in problem.observations.rows]
    past = np.full((len(observed), len(_PREDICTED)), np.nan)
    for column, name in enumerate(_PREDICTED):
        if name in recorded.result and recorded.result[name].size == len(observed):  # It may be cut down to its draws.
            past[:, column] = recorded.result[name]
    bands = np.reshape([middle_of(_observed(observation, setup, output, sets, rng)) for observation in coming], (-1, 3))
    variables = {"observed": ("observation", np.append(observed, np.full(len(coming), np.nan)))}
    variables |= with_interval("predicted", np.vstack([past, bands]).T, "observation")
    return xarray.Dataset(variables, problem.about_observations(coming))


def _observed(observation: Observation, setup: Setup, output: Output, sets: Floats, rng: np.random.Generator) -> Floats:
    """Return one for each run, or NaN where the distribution makes no sense."""
    formula = observation.formula
    at, since, until, held = np.searchsorted(output.times, times_of(observation))
    counted = np.zeros((len(sets), 0))
    if len(formula.counts):
        counted = (output.flows[:, until] - output.flows[:, since]) @ formula.counts.T
    parameters = [own[:, 0] for own in parameters_in(setup.table, sets, output.values[:, held, None])]
    arguments = formula.arguments(
        setup, [*parameters, *observation.columns], 1.0 * output.states[:, at], counted, observation.parameter_time
    )
    return formula.distribution.sample(rng, arguments)

"""A call's times, put on one calendar: those of its options, its model and its network.

They are converted here, once. Engines and analyses see only model time.
"""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from peerflow.formats.models.model_file import Model, ModelLike, load
from peerflow.formats.models.value_file import plain_starts
from peerflow.formats.series.origins import calendar_of, origin_in, time_in
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError, about, warn
from peerflow.model.setup import with_schedules
from peerflow.model.time.calendar import Calendar, moment_of_year, text_of, unit_for_dates
from peerflow.model.time.model_times import notes_on_bare, on_calendar, with_dates
from peerflow.simulation.arguments.output_times import END, MOST_POINTS, output_times

if TYPE_CHECKING:
    from peerflow.networks.recipes import Recipe

_LATELY = 50
"""In years."""


class Timed(NamedTuple):
    """A call with all its times in model time."""

    model: Model
    """With the schedules among the call's `parameters`, and with the origin in its unit of time."""
    options: dict[str, Any]
    """Without `origin`, and without those schedules."""
    calendar: Calendar
    recipe: "Recipe | None"
    notes: list[str]


class Context(NamedTuple):
    """What a study knows of its time, beside a call's own model and options."""

    calendar: Calendar | None = None
    """That of its data or its posterior, or that which it has settled on."""
    read_at: Floats | None = None
    """The model times at which the run is looked at, if the options do not give them."""
    dates: Sequence[datetime] = ()
    """Those of its other inputs."""


def in_model_time(
    model: ModelLike, options: Mapping[str, Any], recipe: "Recipe | None" = None, context: Context | None = None
) -> Timed:
    """The origin is that of the options, of the context or of the model's unit; or else the earliest date."""
    context = context or Context()
    options = dict(options)
    loaded = load(model)
    if "parameters" in options:
        loaded, options["parameters"] = with_schedules(loaded, options["parameters"])
    if "initial" in options:
        options["initial"] = plain_starts(options["initial"], loaded.groups)
    origin = origin_in(options.pop("origin", None))
    unit = loaded.units.get("t", "")
    calendar = calendar_of(unit, origin)
    if origin is None and context.calendar and (context.calendar.is_dated or not calendar.is_dated):
        calendar = context.calendar

    given: dict[str, Any] = {name: _times_in(name, options[name]) for name in ("end", "times", "at") if name in options}
    of_ties = []
    if recipe:
        from peerflow.networks.tie_calendar import dates_of_ties, ties_on_calendar

        of_ties = dates_of_ties(recipe, unit)
    listed = {name: own for name, own in given.items() if isinstance(own, list)}
    dates = {name: [time for time in own if isinstance(time, datetime)] for name, own in listed.items()}
    calendar, notes = with_dates(calendar, loaded, [*of_ties, *context.dates, *dates.get("times", ())])
    calendar = calendar.settled_by([*dates.get("end", ()), *dates.get("at", ())])

    converted, on_options = _options_on(calendar, given, has_origin=origin is not None)
    options |= converted
    if not (loaded.schedules or loaded.events or calendar.is_dated or recipe or "at" in options):
        return Timed(loaded, options, calendar, recipe, notes + on_options)
    read_at = _read_at(options) if context.read_at is None else context.read_at
    loaded, on_model = on_calendar(loaded, calendar, read_at, options.get("parameters"))
    notes += on_options + on_model
    if recipe:
        recipe, on_ties = ties_on_calendar(recipe, calendar, read_at)
        notes += on_ties
    return Timed(loaded, options, calendar, recipe, notes)


def model_times(calendar: Calendar, option: str, times: Sequence[float | datetime]) -> Floats:
    """Return numbers as they are, and dates as model times."""
    dates = [time for time in times if isinstance(time, datetime)]
    if not dates:
        return np.array(times, float)
    with about(option):
        of_dates = calendar.of_dates(dates)
        if of_dates.min() < 0:
            start = f", on {text_of(calendar.start)}" if calendar.start else ""
            raise ModelError(f"{text_of(min(dates))} is before the model starts{start}. Give an earlier origin.")
    converted = iter(of_dates)
    return np.array([next(converted) if isinstance(time, datetime) else time for time in times], float)


def in_table_time(calendar: Calendar, options: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """Return `end` and `times`, whose numbers are table times, with dates and years as such too; and any notes."""
    found = {}
    notes = []
    for name in (name for name in ("end", "times") if name in options):
        found[name] = options[name]
        given = _times_in(name, options[name])
        if not _are_times(given):
            continue
        is_date = np.array([isinstance(time, datetime) for time in given])
        numbers = times = model_times(calendar, name, given)
        if is_date.any():
            times = np.where(is_date, calendar.in_table(numbers), numbers)
        elif calendar.is_dated and not calendar.origin:  # Its table times are model times.
            times = calendar.of_bare(numbers, calendar.century)
            notes += notes_on_bare(calendar, f'"{name}"', numbers, times) or _notes_on_long_run(calendar, times[-1])
        found[name] = times if name == "times" else float(times[0])
    return found, notes


def _are_times(given: Any) -> bool:
    """Tell whether `_times_in` has found numbers and dates alone."""
    if isinstance(given, np.ndarray):
        return given.ndim == 1 and len(given) > 0
    return bool(given) and all(isinstance(time, float | datetime) for time in given)


def _times_in(option: str, value: Any) -> Any:
    """Return an option's numbers and dates, as a list."""
    if option != "times":
        return [date_or_itself(option, value)]
    if not values.is_list(value) or len(value) > MOST_POINTS:
        return []
    if getattr(getattr(value, "dtype", None), "kind", "") in ("f", "i") and not np.ma.is_masked(value):
        return np.asarray(value)
    return [date_or_itself(option, entry) for entry in value]


def date_or_itself(option: str, value: Any) -> Any:
    """Return a number as a float and a date as a `datetime`. Anything else is left for the option's own checks."""
    try:
        return time_in(value)
    except ModelError:
        if isinstance(value, datetime) or (isinstance(value, str) and value[:1].isdigit()):
            with about(option):
                raise
        return value


def _options_on(calendar: Calendar, given: Mapping[str, Any], has_origin: bool) -> tuple[dict[str, Any], list[str]]:
    """Return those of `end`, `times` and `at` that are not yet model times, as such; and any notes."""
    found: dict[str, Any] = {}
    notes = []
    century = calendar.century
    end = None
    for name, own in given.items():
        if not _are_times(own):
            continue
        numbers = times = own.astype(float) if isinstance(own, np.ndarray) else model_times(calendar, name, own)
        has_dates = not isinstance(own, np.ndarray) and any(isinstance(time, datetime) for time in own)
        # Without a run to lie outside of, a number is a year only beside an origin that the call itself gives.
        reach = end if name == "times" and end is not None else century if has_origin or name == "at" else None
        if reach is not None and not has_dates:
            times = calendar.of_bare(numbers, reach)
            notes += notes_on_bare(calendar, f'"{name}"', numbers, times)
        if name == "end":
            end = times[0]
        if has_dates or (times != numbers).any():
            found[name] = times if name == "times" else float(times[0])
        elif name == "at" and calendar.start and 0 < calendar.start.year - times[0] < _LATELY:
            warn(f"at is read as {times[0]:g} units of time. As a year, it would be before the model starts.")
        elif name == "end" or (name == "times" and end is None):
            notes += _notes_on_long_run(calendar, times[-1])
    return found, notes


def _notes_on_long_run(calendar: Calendar, end: float) -> list[str]:
    """Return a note if the length of a run could be taken for a year to come."""
    start = calendar.start
    if start is None or not 0 < end - start.year < 100:
        return []
    return [
        f"The run lasts {end:g} {unit_for_dates(calendar.unit)}s from {text_of(start)}. To end it in the year {end:g}, "
        f'write the date, "{text_of(moment_of_year(end))}".'
    ]


def _read_at(options: Mapping[str, Any]) -> Floats:
    if "at" in options:
        with about("at"):
            return np.array([values.amount(options["at"])])
    if options.keys() & {"end", "times", "points"}:
        return output_times(options.get("end"), options.get("points"), options.get("times"))
    return output_times(END, None, None)

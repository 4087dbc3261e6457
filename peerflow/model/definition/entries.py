"""The entries of a model that are tables themselves: a parameter's schedule, an event, and a compartment's stages."""

from collections.abc import Collection, Mapping
from datetime import datetime
from itertools import pairwise, zip_longest
from numbers import Real
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError
from peerflow.model.strata.group_values import is_by_group, is_long_table, per_group
from peerflow.model.strata.groups import as_groups
from peerflow.model.time import calendar
from peerflow.model.values import PerGroup

_MOST_STAGES = 100


class Schedule(NamedTuple):
    """A parameter's values at some times. Before the first and after the last, it keeps the nearest."""

    times: tuple[float, ...]
    values: tuple[PerGroup, ...]
    between: str
    """"held" or "linear"."""
    origin: str = ""
    """The date of its time 0, if it is dated."""

    def keys(self) -> dict[str, Any]:
        return {key: value for key, value in self._asdict().items() if value}

    def moments(self, unit: str) -> list[datetime]:
        """Return its times as dates, or none if it is not dated. `unit` is the model's."""
        if not self.origin:
            return []
        scale = calendar.TimeScale(calendar.unit_for_dates(unit), calendar.moment_in(self.origin))
        return calendar.moments_on(scale, self.times)

    def counted_from(self, start: datetime, unit: str) -> "Schedule":
        """Return a dated table with its time 0 at another date."""
        if not self.origin or calendar.moment_in(self.origin) == start:
            return self
        times = calendar.Calendar.starting(unit, start).of_dates(self.moments(unit))
        return self._replace(times=tuple(times.tolist()), origin=calendar.text_of(start))

    def by_group(self, groups: int) -> Floats:
        return np.array([np.broadcast_to(value, groups) for value in self.values])

    def at(self, time: Floats, groups: int) -> Floats:
        """`time` must broadcast to (..., groups)."""
        table = self.by_group(groups)
        last = len(self.times) - 1
        before = np.clip(np.searchsorted(self.times, time, side="right") - 1, 0, last)
        first, second = (table[index, np.arange(groups)] for index in (before, np.minimum(before + 1, last)))
        share = np.interp(time, self.times, range(last + 1)) - before if self.between == "linear" else 0
        return first + share * (second - first)


class Event(NamedTuple):
    at: tuple[float | str, ...]
    when: str
    set: Mapping[str, PerGroup | str]
    move: Mapping[str, float | str]
    at_start: bool
    dates: tuple[datetime | None, ...] = ()
    """For each time, the date as which it was given; or none at all."""

    @property
    def moments(self) -> list[datetime]:
        return [moment for moment in self.dates if moment]

    @property
    def as_given(self) -> tuple[float | str, ...]:
        """Its times, with the dates among them as text."""
        return tuple(calendar.text_of(moment) if moment else time for time, moment in zip_longest(self.at, self.dates))

    def with_dates_on(self, own: calendar.Calendar) -> "Event":
        """Return the event with the model times of its dates in `at`."""
        if not self.dates:
            return self
        times = iter(own.of_dates(self.moments).tolist())
        at = tuple(next(times) if moment else time for time, moment in zip(self.at, self.dates, strict=True))
        return self._replace(at=at)

    def keys(self) -> dict[str, Any]:
        at = self.as_given
        keys = {
            "at": at[0] if len(at) == 1 else at,
            "when": self.when,
            "set": dict(self.set),
            "move": dict(self.move),
        }
        given: dict[str, Any] = {key: value for key, value in keys.items() if value not in ("", (), {})}
        if not self.at_start:
            given["at_start"] = False
        return given


class Stages(NamedTuple):
    number: int
    exits: tuple[str, ...]
    """The transitions that end the stay, or none for all that leave the compartment."""

    def keys(self) -> int | dict[str, Any]:
        return {"count": self.number, "exits": self.exits} if self.exits else self.number


def is_schedule(value: Any, groups: Collection[str] = ()) -> bool:
    """Tell whether a parameter's value is a table: of keys, or of pandas or xarray, over times."""
    if is_long_table(value, as_groups(groups)):
        return any(values.is_time_axis(name, None) for name in value if name not in as_groups(groups).axes)
    if isinstance(value, Mapping):
        return "attribute" not in value and (bool(value.keys() & {"times", "file"}) or not is_by_group(value, groups))
    if hasattr(value, "dims"):
        return values.time_dimension(value) not in ("", *as_groups(groups).axes)
    if not hasattr(value, "iloc"):
        return False
    if set(value.index.names) <= as_groups(groups).axes.keys():
        return False
    in_columns = any(values.is_time_axis(name, None) for name in getattr(value, "columns", ()))
    if value.ndim == 2 and (not groups or _has_room_for_times(value, groups)):
        return True
    if are_dates(value.index) and not is_by_group(dict.fromkeys(value.index), groups):
        return True
    if value.ndim == 1 and value.index.dtype.kind in "fi":
        labels = value.index.tolist()
        are_times = all(map(calendar.is_year, labels)) if groups else labels != list(range(len(labels)))
        if are_times and not is_by_group(dict.fromkeys(labels), groups):
            return True
    return in_columns or values.is_time_axis(value.index.name, value.index.dtype)


def _has_room_for_times(frame: Any, groups: Collection[str]) -> bool:
    """Tell whether a DataFrame holds more than a value for each group: its columns are the groups, or else times."""
    if len(frame.columns) < 2:
        return False
    headings = [str(name).removesuffix("]").rpartition("[")[2] for name in frame.columns]
    if is_by_group(dict.fromkeys(headings), groups):
        return not is_by_group(dict.fromkeys(frame.index), groups)
    return are_dates(frame.columns) or any(
        are_dates(column) for _, column in frame.select_dtypes(exclude="number").items()
    )


def are_dates(labels: Collection[Any]) -> bool:
    """Tell whether there are labels, and each is a year or a date."""
    return len(labels) > 0 and all(
        calendar.is_year(float(label)) if isinstance(label, Real) else calendar.date_in(label) for label in labels
    )


def attribute_of(value: Any) -> str:
    """Return the name in a parameter's value such as `{"attribute": "risk"}`, or "" if it is no such thing."""
    if not (isinstance(value, Mapping) and "attribute" in value):
        return ""
    return values.text(_with_keys(value, ("attribute",))["attribute"])


def schedule(value: Any, groups: tuple[str, ...]) -> Schedule:
    keys = _with_keys(value, ("times", "values", "between", "origin"))
    if not all(values.is_list(keys.get(key)) and len(keys[key]) for key in ("times", "values")):
        raise ModelError(
            "a parameter's table needs lists of times and values, as in { times = [0, 5], values = [1, 2] }."
        )
    times = tuple(map(values.number, keys["times"]))
    amounts = tuple(per_group(row, groups) for row in keys["values"])
    if len(times) != len(amounts):
        raise ModelError(f"there are {len(times)} times and {len(amounts)} values.")
    for earlier, later in pairwise(times):
        if later <= earlier:
            raise ModelError(f"times must rise, but {later:g} follows {earlier:g}.")
    between = values.choice("choice for between", keys.get("between", "held"), ("held", "linear"))
    origin = calendar.text_of(calendar.moment_in(str(keys["origin"]))) if "origin" in keys else ""
    return Schedule(times, amounts, between, origin)


def event(value: object, groups: tuple[str, ...]) -> Event:
    """A date counts as time 0, until `with_dates_on` puts it on a calendar."""
    keys = _with_keys(value, ("at", "when", "set", "move", "at_start"))
    if ("at" in keys) == ("when" in keys):
        raise ModelError('an event needs either a time, as in at = 10, or a condition, as in when = "U > 0.3".')
    if ("set" in keys) == ("move" in keys) or not keys.get("set", keys.get("move")):
        raise ModelError('an event needs either set = { beta = 1 } or move = { from = "U", to = "T", share = 0.3 }.')
    at = keys.get("at", ())
    entries = list(at) if values.is_list(at) else [at]
    dates = tuple(map(calendar.date_in, entries))
    times = tuple(0.0 if moment else _time(entry) for entry, moment in zip(entries, dates, strict=True))
    if not (times or values.text(keys.get("when", "")).strip()):
        raise ModelError("an event's time or condition cannot be empty.")
    if keys.get("at_start", True) not in (True, False) or ("at_start" in keys and times):
        raise ModelError("at_start is true or false, and belongs to an event with a condition.")
    sets = {
        name: new if isinstance(new, str) else per_group(new, groups)
        for name, new in values.table(keys.get("set", {})).items()
    }
    move = dict(_with_keys(keys.get("move", {}), ("from", "to", "share")))
    if "move" in keys:
        if len(move) < 3:
            raise ModelError('move needs from, to and share, as in { from = "U", to = "T", share = 0.3 }.')
        move = {"from": values.text(move["from"]), "to": values.text(move["to"]), "share": _share(move["share"])}
    return Event(
        times,
        str(keys.get("when", "")),
        MappingProxyType(sets),
        MappingProxyType(move),
        bool(keys.get("at_start", True)),
        dates if any(dates) else (),
    )


def stages(value: object) -> Stages:
    keys = _with_keys(value, ("count", "exits")) if isinstance(value, Mapping) else {"count": value}
    number = values.whole("the count of stages", keys.get("count"), least=1)
    if number > _MOST_STAGES:
        raise ModelError(f"a compartment can have {_MOST_STAGES} stages at most.")
    return Stages(number, values.names(keys.get("exits", ())))


def _time(value: Any) -> float | str:
    """Return a number or an expression."""
    return value if isinstance(value, str) else values.amount(value)


def _share(value: object) -> float | str:
    if not isinstance(value, str) and not 0 <= values.number(value) <= 1:
        raise ModelError(f"a share lies between 0 and 1, and {value!r} does not.")
    return value if isinstance(value, str) else values.number(value)


def _with_keys(value: object, known: tuple[str, ...]) -> Mapping[str, Any]:
    return {values.choice("key", key, known): entry for key, entry in values.table(value).items()}

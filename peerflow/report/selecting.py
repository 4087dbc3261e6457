"""`select`: a part of a result, chosen by its labels."""

import sys
from datetime import datetime
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from peerflow.formats.series.origins import calendar_of
from peerflow.model import values
from peerflow.model.errors import ModelError, unknown
from peerflow.model.time.calendar import text_of
from peerflow.results.observed_strata import observed_axes
from peerflow.results.recorded import calendar_of_data, is_result
from peerflow.simulation.arguments.timing import date_or_itself

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

Labelled = TypeVar("Labelled", "Dataset", "DataArray")
Labels = str | float | slice | ArrayLike
_ROUNDING = 1e-9
"""As a share of a number."""


def select(result: Labelled, /, **labels: Labels) -> Labelled:
    """Return the part of a result, or of one of its variables, that has these labels.

    This is xarray's `sel`, made safe. `sel(method="ssa")` chooses nothing, since xarray keeps that word for itself,
    as it does `tolerance` and `drop`. Here every name is a dimension. A number may differ from its label by rounding,
    so `time=0.3` finds 0.30000000000000004. A time may be a date.

    Args:
        labels: For each dimension, a label, a list of labels or a slice. In a result with observations, `series` keeps
            those of one series or several, and an axis of the data those of some strata.
    """
    if not hasattr(result, "sel"):
        raise ModelError("select takes a result of peerflow, or one of its variables.")
    chosen: dict[str, Any] = {}
    for name in ("series", *observed_axes(result)):
        if name in labels and f"of_{name}" in result.coords and not isinstance(labels[name], slice):
            own = result[f"of_{name}"].values
            choices = np.unique(own)
            if name in result.dims and name != "series":
                choices = result[name].values
            names = [_label(name, label, choices) for label in np.asarray(labels[name], object).ravel()]
            result = result.isel(observation=np.isin(own, names))
            if name not in result.dims:
                del labels[name]
    for name, wanted in labels.items():
        values.choice("dimension", name, [str(dimension) for dimension in result.dims])
        known = result[name].values
        if name == "time":
            wanted = _without_dates(result, wanted)
        if isinstance(wanted, slice):
            chosen[name] = _slice(name, wanted, known)
        elif np.asarray(wanted, object).ndim:
            chosen[name] = [_label(name, label, known) for label in np.asarray(wanted, object)]
        else:
            chosen[name] = _label(name, np.asarray(wanted, object).item(), known)
    return result.sel(chosen)


def _without_dates(result: "Dataset | DataArray", wanted: Any) -> Any:
    """Return some times with any dates as they are on the result's axis."""
    if isinstance(wanted, slice):
        return slice(_without_dates(result, wanted.start), _without_dates(result, wanted.stop), wanted.step)
    if values.is_list(wanted):
        return [_without_dates(result, time) for time in wanted]
    moment = date_or_itself("time", wanted)
    if not isinstance(moment, datetime):
        return wanted
    if is_result(result) and "data" in result.attrs:
        calendar = calendar_of_data(result.attrs)
    else:
        calendar = calendar_of(result["time"].attrs.get("units", ""), None)._replace(origin=0.0)
    if not calendar.is_dated:
        raise ModelError(f"time: {text_of(moment)} is a date, and this does not say when its time 0 is. Give a number.")
    known = result["time"].values
    # A result does not record whether its months all had one length.
    calendars = (calendar, calendar._replace(monthly=True), calendar._replace(monthly=False))
    times = [_nearest(float(own.in_table(own.of_dates([moment]))[0]), known) for own in calendars]
    return next((time for time in times if time in known), times[0])


def _slice(name: str, wanted: slice, known: Any) -> slice:
    """Its ends need be labels only if those are words."""
    if wanted.step is not None and not (isinstance(wanted.step, int | np.integer) and wanted.step):
        raise ModelError(f"the step of a slice of {name} must be a whole number other than 0, not {wanted.step!r}.")
    for end in (wanted.start, wanted.stop):
        if end is None:
            continue
        if known.dtype.kind in "OUT":
            _label(name, end, known)
        elif known.dtype.kind in "fiu" and not _is_number(end):
            raise ModelError(f"a slice of {name} runs between numbers, not {end!r}.")
    return slice(_nearest(wanted.start, known), _nearest(wanted.stop, known), wanted.step)


def _is_number(value: object) -> bool:
    if isinstance(value, int):
        return not isinstance(value, bool) and abs(value) <= sys.float_info.max
    return isinstance(value, float | np.number) and not isinstance(value, np.timedelta64)


def _nearest(wanted: Any, known: Any) -> Any:
    """Return the label that is `wanted` but for rounding, or else `wanted`."""
    if known.dtype.kind != "f" or not _is_number(wanted) or not len(known):
        return wanted
    nearest = known[abs(known - wanted).argmin()]
    return nearest if abs(nearest - wanted) <= _ROUNDING * abs(nearest) else wanted


def _label(name: str, wanted: Any, known: Any) -> Any:
    label = _nearest(wanted, known)
    if isinstance(label, str | Real | np.generic) and label in known.tolist():
        return known[known.tolist().index(label)]
    if known.dtype.kind in "fi" and _is_number(wanted) and len(known):
        nearest = known[abs(known - float(wanted)).argmin()]
        raise ModelError(f"there is no {name} {wanted:g}. The nearest is {nearest:g}.")
    raise ModelError(unknown(name, wanted, [str(label) for label in known]))

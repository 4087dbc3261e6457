"""`rerun`: a result made again from its own `attrs`."""

import inspect
import os
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

import peerflow
from peerflow.formats.files import path_of
from peerflow.formats.result_files import FORMAT, read_netcdf
from peerflow.model import values
from peerflow.model.errors import ModelError, listed, warn
from peerflow.progress.bars import with_progress_bars
from peerflow.report.kind import kind_of
from peerflow.results.recorded import is_result

if TYPE_CHECKING:
    from xarray import Dataset

_SAME = 1e-9
"""As a share of a variable's largest value. Processors differ in their rounding."""


@with_progress_bars()
def rerun(result: "Dataset | str | os.PathLike[str]", *, threads: int | None = None) -> "Dataset":
    """Make a result again, from it or its .nc file alone. Warn if the numbers are not those that it holds."""
    if isinstance(result, str | os.PathLike):
        return call_for(str(result), opened(result), threads)()
    return call_for("the result", result, threads)()


def opened(path: str | os.PathLike[str]) -> "Dataset":
    return read_netcdf(path_of(path))


def call_for(name: str, result: "Dataset", threads: int | None) -> "Callable[[], Dataset]":
    """Check that a result can be made again, and return the call that does it. Messages know the result by `name`."""
    if not is_result(result):
        raise ModelError(f"{name} was not made by peerflow, or has lost its attrs.")
    try:
        values.check_format(result.attrs.get("format", 1), FORMAT)
        call = _recorded_call(result, threads)
    except ModelError as error:
        raise ModelError(f"{name} cannot be run again: {error}") from None
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise ModelError(f"{name} cannot be run again: its attrs are damaged ({error}).") from None
    return partial(_repeated, name, result, call)


def _repeated(name: str, result: "Dataset", call: "Callable[[], Dataset]") -> "Dataset":
    again = call()
    again.attrs |= {key: result.attrs[key] for key in ("options", "plan") if key in result.attrs}  # These name files.
    if changed := differences(result, again):
        version = result.attrs.get("version")
        cause = "Was it changed after it was made?"
        if version != peerflow.__version__:
            cause = f"It was made by peerflow {version}, and another version may take other steps or draws."
        warn(f"The numbers differ from those in {name}, in {listed(changed)}. {cause}")
    return again


def differences(old: "Dataset", new: "Dataset") -> list[str]:
    """Return the names of the variables of `old` that `new` lacks, or in which it differs."""

    def is_same(first: Any, second: Any) -> bool:
        if first.shape != second.shape or "f" not in (first.dtype.kind, second.dtype.kind):
            return np.array_equal(first, second)
        largest = np.abs(second[np.isfinite(second)]).max(initial=0)
        return np.allclose(first, second, rtol=0, atol=_SAME * largest, equal_nan=True)

    return [
        str(name)
        for name in old.variables
        if name not in new.variables or not is_same(old[name].values, new[name].values)
    ]


def _recorded_call(result: "Dataset", threads: int | None) -> "Callable[[], Dataset]":
    kind = kind_of(result)
    arguments = kind.arguments(result)
    if unrecorded := sorted(arguments.keys() & {"client", "checkpoint"}):
        # A file has no say in where work is done or kept.
        raise ModelError(f'its options have "{unrecorded[0]}", which no result records.')
    signature = inspect.signature(kind.function)
    if threads is not None and "threads" in signature.parameters:
        arguments["threads"] = threads
    signature.bind(**arguments)
    return partial(kind.function, **arguments)

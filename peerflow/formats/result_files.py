"""Results as CSV and NetCDF."""

import io
import re
import sys
import warnings
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

import numpy as np

from peerflow.formats.atomic_write import signals_held
from peerflow.formats.files import refuse_if_destination
from peerflow.model.errors import ModelError, warn
from peerflow.model.values import LARGEST_WHOLE_FLOAT

if TYPE_CHECKING:
    import xarray

FORMAT = 1
"""The version of a result's variables and `attrs`. A result that does not say has version 1."""
_CHUNK = 1 << 24


def write_netcdf(result: "xarray.Dataset", path: Path) -> None:
    """HDF5 crashes if a write fails, and swallows Ctrl-C. So it is told of neither, and both come once it has done."""
    with signals_held() as signals, _NeverFailing(path, signals) as file:
        try:
            with _without_dask_client():
                _fit_for_netcdf(result).to_netcdf(file, engine="h5netcdf")
        except Exception:
            if not (file.error or signals):
                raise
    if file.error or signals:
        raise file.error or InterruptedError("it was interrupted")


def _without_dask_client() -> AbstractContextManager[Any]:
    """xarray asks any open client for a lock that is named after the file, and an open file cannot be sent to it."""
    dask = sys.modules.get("dask")
    return dask.config.set(scheduler="threads") if dask else nullcontext()


class _NeverFailing(io.FileIO):
    """A file that keeps its first error to itself. After that, or after any of the `signals`, it writes nothing."""

    def __init__(self, path: Path, signals: list[int]) -> None:
        super().__init__(path, "w+")
        self.error: OSError | None = None
        self._signals = signals

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and not (self.error or self._signals):
                rest = rest[super().write(rest[:_CHUNK]) :]
        except OSError as error:
            self.error = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0


def _fit_for_netcdf(result: "xarray.Dataset") -> "xarray.Dataset":
    """Readers take "years since 2013" for dates, and fail; and HDF5 can hold no NUL, nor "/" in a name."""
    replaced = []

    def fit(value: Any) -> Any:
        if isinstance(value, str) and "\0" in value:
            replaced.append(value)
            return value.replace("\0", "\u2400")
        return value

    result = result.copy()
    for name, variable in list(result.variables.items()):
        if variable.dtype.kind in "OU" and any(fit(cell) is not cell for cell in set(variable.values.ravel().tolist())):
            result[name] = variable.dims, np.vectorize(fit, otypes=[object])(variable.values), variable.attrs
    owners: list[Any] = [result, *result.variables.values()]
    for owner in owners:
        owner.attrs = {key: _without_long_integers(fit(value)) for key, value in owner.attrs.items()}
        if "since" in str(owner.attrs.get("units", "")):
            owner.attrs["units"] = owner.attrs["units"].replace("since", "from")
    if replaced:
        warn(f"NetCDF cannot hold a NUL character, as in {replaced[0][:80]!r}, so \u2400 stands for it.")
    return result.rename({name: name.replace("/", "\u2215") for name in map(str, result.variables) if "/" in name})


def _without_long_integers(attribute: Any) -> Any:
    """R has no 64-bit integers, and its ncdf4 warns of each such attribute. No digit is lost here."""
    numbers = np.asarray(attribute)
    if numbers.dtype.kind not in "iu" or numbers.dtype.itemsize < 8:
        return attribute
    for dtype, largest in ((np.int32, np.iinfo(np.int32).max), (np.float64, LARGEST_WHOLE_FLOAT)):
        if all(abs(number) <= largest for number in numbers.ravel().tolist()):
            return numbers.astype(dtype)[()]
    return str(numbers.tolist())


def read_netcdf(path: Path) -> "xarray.Dataset":
    import xarray

    refuse_if_destination(path)
    try:
        with path.open("rb") as stream, warnings.catch_warnings(action="ignore"):
            return xarray.load_dataset(stream, engine="h5netcdf", decode_times=False, decode_timedelta=False)
    except Exception as error:  # HDF5 has many ways to fail.
        cause = getattr(error, "strerror", None) if not path.is_file() else None
        raise ModelError(
            f"cannot read {path}: {cause or 'it is not a whole .nc file, as peerflow saves them'}."
        ) from None


def frame_of(result: "xarray.Dataset") -> Any:
    """Return a DataFrame with the dimensions as its index. Each transition's flow has its own column, `flow[name]`."""
    if "transition" in result.dims and [name for name in result if "transition" in result[name].dims] == ["flow"]:
        flows = {
            f"flow[{name}]": result["flow"].sel(transition=name, drop=True) for name in result["transition"].values
        }
        result = result.drop_dims("transition").assign(flows)
    order = list(dict.fromkeys(name for variable in result.data_vars.values() for name in variable.dims))
    result = result.drop_dims([name for name in result.dims if name not in order])
    return result.to_dataframe(dim_order=order) if order else result.expand_dims("row").to_dataframe()


def write_csv(frame: Any, stream: TextIO) -> None:
    """Write a column for each level of a table's index, and for each of its own."""
    levels = list(frame.index.names)
    frame = frame.reset_index(allow_duplicates=True)
    for place, dtype in enumerate(frame.dtypes):
        if dtype.kind in "OUT":
            column = frame.iloc[:, place]
            unsafe = {cell: _as_text(cell) for cell in column.unique() if _as_text(cell) is not cell}
            frame.isetitem(place, column.replace(unsafe) if unsafe else column)
    frame.columns = [*levels, *map(_as_text, frame.columns[len(levels) :])]
    frame.to_csv(stream, index=False, lineterminator="\n")


def _as_text(cell: object) -> object:
    """Keep a spreadsheet from reading a name as a formula."""
    return f"'{cell}" if isinstance(cell, str) and re.match(r"[\t\r]|\s*[-=+@]", cell) else cell

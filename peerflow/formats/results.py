"""Results as CSV and NetCDF."""

import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

import numpy as np

from peerflow.model.errors import ModelError

if TYPE_CHECKING:
    import xarray

FORMAT = 1
"""The version of a result's variables and `attrs`. A result that does not say has version 1."""


def write_netcdf(result: "xarray.Dataset", path: Path) -> None:
    result.to_netcdf(path, engine="h5netcdf")


def read_netcdf(path: Path) -> "xarray.Dataset":
    import xarray

    try:
        with path.open("rb") as stream, warnings.catch_warnings(action="ignore"):
            return xarray.load_dataset(stream, engine="h5netcdf", decode_times=False, decode_timedelta=False)
    except Exception as error:  # HDF5 has many ways to fail.
        cause = getattr(error, "strerror", None) if not path.is_file() else None
        raise ModelError(
            f"cannot read {path}: {cause or 'it is not a whole .nc file, as peerflow saves them'}."
        ) from None


def write_csv(result: "xarray.Dataset", stream: TextIO) -> None:
    """Write a column for each dimension and each variable. Each transition's flow has its own, `flow[name]`."""
    if "transition" in result.dims:
        flows = {
            f"flow[{name}]": result["flow"].sel(transition=name, drop=True) for name in result["transition"].values
        }
        result = result.drop_dims("transition").assign(flows)
    order = dict.fromkeys(name for variable in result.data_vars.values() for name in variable.dims)
    if not order:
        result, order = result.expand_dims("row"), {"row": None}
    as_text = np.vectorize(_as_text, otypes=[object])
    result = result.assign(
        {name: (each.dims, as_text(each.values)) for name, each in result.variables.items() if each.dtype.kind in "OU"}
    )
    table = result.to_dataframe(dim_order=list(order))
    table.rename(columns=_as_text).to_csv(stream, lineterminator="\n")


def _as_text(cell: object) -> object:
    """Keep a spreadsheet from reading a name as a formula."""
    return f"'{cell}" if isinstance(cell, str) and re.match(r"[\t\r]|\s*[-=+@]", cell) else cell

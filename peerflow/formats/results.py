"""Results as CSV and NetCDF."""

from pathlib import Path
from typing import TYPE_CHECKING, TextIO

if TYPE_CHECKING:
    import xarray


def write_netcdf(result: "xarray.Dataset", path: Path) -> None:
    result.to_netcdf(path, engine="h5netcdf")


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
    texts = [name for name, each in result.items() if each.dtype.kind in "OU" and each.ndim == 1]
    result = result.assign({name: (result[name].dims, [*map(_as_text, result[name].values)]) for name in texts})
    labels = {
        name: [_as_text(label) for label in result[name].values] for name in order if result[name].dtype.kind in "OU"
    }
    result.assign_coords(labels).to_dataframe(dim_order=list(order)).to_csv(stream, lineterminator="\n")


def _as_text(label: str) -> str:
    """Keep a spreadsheet from reading a name as a formula."""
    return f"'{label}" if label.startswith(("=", "+", "-", "@", "\t", "\r")) else label

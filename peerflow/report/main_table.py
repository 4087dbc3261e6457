"""The part of a result that goes into a CSV file."""

from typing import TYPE_CHECKING

from peerflow.report.wording import kind_of

if TYPE_CHECKING:
    from xarray import Dataset

_MAIN_DIMENSION: dict[str, list[tuple[str, ...]]] = {
    "fit": [("name",)],
    "control": [("time",), ("time", "group")],
    "reproduce": [("claim",)],
    "histories": [("person",)],
}


def main_table(result: "Dataset") -> "Dataset":
    """A CSV file is one table, so a result with several shapes gives its main one, and its single numbers."""
    kind = kind_of(result)
    if kind == "compare":
        result = result[["mean", "sd", "lower", "upper", "noise_sd", "extinct", "distance", "sampling_error"]]
    elif kind == "experiment":
        result = result.isel(time=-1, drop=True)
        result = result[["rank", *(name for name in result if name != "rank")]]
    elif "entry" in result.dims and kind == "simulate":
        result = result[[name for name, each in result.items() if each.dims == ("entry",)]]
    elif kind == "scenarios":
        result = _scenario_rows(result)
    elif "extinction_time" in result:
        result = result[["extinction_time"]]
    elif kind in ("quasi_stationary", "next_generation"):
        result = result.drop_dims(["compartment", "group"], errors="ignore")
    elif kind in _MAIN_DIMENSION:
        result = result[[name for name, each in result.items() if each.dims in _MAIN_DIMENSION[kind]]]
    elif "level" in result.dims:
        result = result.drop_dims("level")
    return result


def _scenario_rows(result: "Dataset") -> "Dataset":
    """Return each measure at the end, over `scenario` and `measure`."""
    import xarray

    last = result.isel(time=-1, drop=True)
    parts = {name: (name, last) for name in ("prevalence", "extinct") if name in last}
    parts |= {str(name): ("mean", last.sel(compartment=name, drop=True)) for name in last["compartment"].values}
    parts |= {f"flow[{name}]": ("flow", last.sel(transition=name, drop=True)) for name in last["transition"].values}
    ends = [str(name).removeprefix("flow") for name in last if str(name).startswith("flow")]
    rows = [xarray.Dataset({end[1:] or "value": part[name + end] for end in ends}) for name, part in parts.values()]
    return xarray.concat(rows, "measure").assign_coords(measure=list(parts)).transpose("scenario", "measure")

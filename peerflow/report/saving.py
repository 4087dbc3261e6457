"""`save`: a result as a file, of the kind that its extension names."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

from peerflow.formats.files import replacing
from peerflow.formats.results import write_csv, write_netcdf
from peerflow.model.errors import ModelError
from peerflow.report.summary import kind_of, model_of, setting

if TYPE_CHECKING:
    from xarray import Dataset

EXTENSIONS = (".csv", ".nc", ".png", ".svg", ".html")


def save(result: "Dataset", out: str | os.PathLike[str]) -> None:
    """Write a result as .csv, .nc, .png, .svg or .html; or with "-", print it as CSV."""
    check_destination(out)
    if not {"model", "options"} <= getattr(result, "attrs", {}).keys():
        raise ModelError("save takes a result of peerflow, with its attrs.")
    if out == "-":
        _write_table(result, sys.stdout)
        return
    path = Path(out).expanduser()
    kind = path.suffix.lower()[1:]
    with replacing(path) as draft:
        if kind == "nc":
            write_netcdf(result, draft)
        elif kind == "csv":
            with draft.open("w", encoding="utf-8", newline="") as stream:
                _write_table(result, stream)
        else:
            draft.write_bytes(_picture(result, kind))


def check_destination(out: str | os.PathLike[str]) -> None:
    """Refuse a place to which a result could not be saved, before any work goes into it."""
    if out == "-":
        return
    path = Path(out).expanduser()
    if path.suffix.lower() not in EXTENSIONS:
        raise ModelError(f'cannot tell what to write to {path}. End its name in {", ".join(EXTENSIONS)}, or use "-".')
    if not os.path.isdir(path.parent):
        raise ModelError(f"cannot write {path}: there is no folder {path.parent}.")
    if os.path.isdir(path) or not os.access(path.parent, os.W_OK):
        raise ModelError(
            f"cannot write {path}: {'it is a folder' if os.path.isdir(path) else 'its folder is read-only'}."
        )


def _write_table(result: "Dataset", stream: TextIO) -> None:
    """A CSV file is one table, so a result with several shapes gives its main one, and its single numbers."""
    kind = kind_of(result)
    if kind == "compare":
        result = result[["mean", "sd", "lower", "upper", "noise_sd", "extinct", "distance", "sampling_error"]]
    elif "extinction_time" in result:
        result = result[["extinction_time"]]
    elif kind in ("quasi_stationary", "next_generation"):
        result = result.drop_dims(["compartment", "group"], errors="ignore")
    elif "level" in result.dims:
        result = result.drop_dims("level")
    write_csv(result, stream)


def _picture(result: "Dataset", kind: str) -> bytes:
    from peerflow.report.canvas import render
    from peerflow.report.page import page_of
    from peerflow.report.sections import sections_of

    if kind == "html":
        return page_of(result).encode()
    return render(sections_of(result), kind, f"{model_of(result).name}\n{setting(result)}".strip())

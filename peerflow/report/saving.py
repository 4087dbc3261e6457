"""`save`: a result, a model, a network or a figure as a file, of the kind that its extension names."""

import io
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from peerflow.formats import sbml
from peerflow.formats.atomic_write import refuse_if_open, replacing
from peerflow.formats.files import path_of
from peerflow.formats.models.model_file import Model
from peerflow.formats.result_files import frame_of, write_csv, write_netcdf
from peerflow.formats.text import fit_for_xml
from peerflow.model import values
from peerflow.model.errors import ModelError, warn
from peerflow.networks.network import Network
from peerflow.progress.bars import with_progress_bars
from peerflow.report.cut_results import has_one_shape, needing_variables
from peerflow.report.kind import Kind, kind_of, refuse_unless_result
from peerflow.results.group_axes import with_axis_columns

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import Dataset

PICTURES = (".png", ".svg", ".pdf")
FOR_MODELS = (*PICTURES, ".tex", ".toml", *sbml.EXTENSIONS)
FOR_NETWORKS = (*PICTURES, ".graphml")
STANDARD_OUTPUT = "-"
_FOR_RESULTS = (".csv", ".nc", *PICTURES, ".html", STANDARD_OUTPUT)
_LONGEST_NAME = 255
_LEAST_DPI = 10


@with_progress_bars()
def save(
    result: "Dataset | Model | Network | Figure", out: str | os.PathLike[str], *, dpi: float | None = None
) -> None:
    """Write a result, a model, a network or a figure, as the extension of `out` says. It is whole or not there at all.

    Args:
        result: A result can be .csv, .nc, .html, or its figures as .png, .svg or .pdf. A fit can also be a .toml model,
            and the first run of `histories` a .gif. A `Model` can be a flow diagram, its equations (.tex), a model
            file (.toml) or SBML (.xml). A network can be a drawing or .graphml. A figure can be any picture.
        out: A path; or "-", to print a result as CSV.
        dpi: The dots in an inch of a picture, 130 by default. In .svg and .pdf, only clouds of points have dots.
    """
    check_destination(out, _extensions_of(result))
    check_dpi(dpi, [out])
    if out == STANDARD_OUTPUT and not isinstance(result, Model | Network):
        write_csv(_for_csv(result), sys.stdout)
        return
    path = path_of(out)
    extension = path.suffix.lower()
    with replacing(path) as draft:
        if extension in PICTURES:
            draft.write_bytes(_picture(result, extension, dpi))
        elif isinstance(result, Network):
            draft.write_bytes(_graphml(result))
        elif isinstance(result, Model):
            draft.write_bytes(_model_file(result, extension))
        else:
            _write_result(result, extension, draft)


def extensions_for(kind: Kind) -> tuple[str, ...]:
    return (*kind.other_files, *_FOR_RESULTS)


def _extensions_of(saved: Any) -> tuple[str, ...]:
    if isinstance(saved, Network):
        return FOR_NETWORKS
    if isinstance(saved, Model):
        return FOR_MODELS
    if _is_figure(saved):
        return PICTURES
    refuse_unless_result(saved, "save takes a model, a network, a figure, or a result of peerflow with its attrs.")
    return extensions_for(kind_of(saved))


def _is_figure(saved: object) -> bool:
    return hasattr(saved, "savefig")


def is_picture(out: str | os.PathLike[str]) -> bool:
    return path_of(out).suffix.lower() in PICTURES


def check_dpi(dpi: float | None, destinations: Sequence[str | os.PathLike[str]]) -> None:
    if dpi is None:
        return
    if values.positive("dpi", dpi) < _LEAST_DPI:
        raise ModelError(f"dpi must be {_LEAST_DPI} or more, not {dpi:g}.")
    if not any(map(is_picture, destinations)):
        raise ModelError("dpi is for a picture, whose name ends in .png, .svg or .pdf.")


def check_destination(out: str | os.PathLike[str], usable: Sequence[str]) -> None:
    """Refuse a place that cannot be written, or that has none of the usable extensions, before any work is done."""
    path = path_of(out)
    if out == STANDARD_OUTPUT and STANDARD_OUTPUT in usable:
        return
    if path.suffix.lower() not in usable:
        endings = ", ".join(usable).replace(", -", ', or use "-"')
        raise ModelError(f"cannot tell what to write to {path}. End its name in {endings}.")
    folder = os.path.dirname(os.path.realpath(path))
    if not os.path.isdir(folder):
        raise ModelError(f"cannot write {path}: there is no folder {folder if os.path.islink(path) else path.parent}.")
    if os.path.isdir(path):
        raise ModelError(f"cannot write {path}: it is a folder.")
    if os.path.exists(path) and not os.access(path, os.W_OK):
        raise ModelError(f"cannot write {path}: it is read-only.")
    if (os.path.isfile(path) or not os.path.exists(path)) and not os.access(folder, os.W_OK):
        raise ModelError(f"cannot write {path}: its folder is read-only.")
    if len(os.fsencode(path.name)) > _LONGEST_NAME:
        raise ModelError(f"cannot write {path}: its name is too long.")
    refuse_if_open(path)


def _write_result(result: Any, extension: str, path: Path) -> None:
    kind = kind_of(result)
    if extension == ".nc":
        write_netcdf(result, path)
    elif extension == ".csv":
        with path.open("w", encoding="utf-8", newline="") as stream:
            write_csv(_for_csv(result), stream)
    else:
        from peerflow.report.page import page_of

        with needing_variables(f"{extension} file"):
            path.write_bytes(kind.other_files.get(extension, page_of)(kind.restored(result)))


def _for_csv(result: Any) -> Any:
    kind = kind_of(result)
    if has_one_shape(result):
        return frame_of(result)
    with needing_variables("table"):
        restored = kind.restored(result)
        return with_axis_columns(frame_of(kind.csv(restored)), restored)


def _picture(drawn: Any, extension: str, dpi: float | None) -> bytes:
    from peerflow.report.figures.layout.canvas import picture_of
    from peerflow.report.plotting import figure_of

    return picture_of(drawn if _is_figure(drawn) else figure_of(drawn), extension.removeprefix("."), dpi)


def _graphml(network: Network) -> bytes:
    import networkx

    if network.timeline:
        warn("GraphML gets each tie's mean weight, without its layers or the times at which it holds.")
    graph = network.to_networkx()
    for data in graph.nodes.values():
        data.update({name: str(value) for name, value in data.items() if not isinstance(value, int | float)})
    file = io.BytesIO()
    networkx.write_graphml_xml(graph, file, infer_numeric_types=True)
    return fit_for_xml(file.getvalue().decode()).encode()


def _model_file(model: Model, extension: str) -> bytes:
    if extension in sbml.EXTENSIONS:
        from peerflow.formats.sbml.writing import sbml_of

        return sbml_of(model).encode()
    return (model.to_latex() if extension == ".tex" else model.to_toml()).encode()

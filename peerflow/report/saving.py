"""`save`: a result or a model as a file, of the kind that its extension names."""

import io
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from peerflow.formats import sbml
from peerflow.formats.atomic_write import replacing
from peerflow.formats.files import path_of
from peerflow.formats.model_file import Model
from peerflow.formats.result_files import write_csv, write_netcdf
from peerflow.formats.text import fit_for_xml
from peerflow.model.errors import ModelError, warn
from peerflow.networks.network import Network
from peerflow.report.figures.section import Section
from peerflow.report.kind import Kind, kind_of
from peerflow.runs.recorded import is_result, title_of

if TYPE_CHECKING:
    from xarray import Dataset

FOR_MODELS = (".png", ".svg", ".tex", ".toml", *sbml.EXTENSIONS)
FOR_NETWORKS = (".png", ".svg", ".graphml")
STANDARD_OUTPUT = "-"
_FOR_RESULTS = (".csv", ".nc", ".png", ".svg", ".html", STANDARD_OUTPUT)
_LONGEST_NAME = 255


def save(result: "Dataset | Model | Network", out: str | os.PathLike[str]) -> None:
    """Write a result as .csv, .nc, .png, .svg or .html; or with "-", print it as CSV. A fit can also be a .toml model.

    Write a `Model` as a flow diagram (.png or .svg), its equations (.tex), a model file (.toml) or SBML (.xml).
    Write a network as a drawing (.png or .svg) or .graphml, and the first run of `histories` as an animation (.gif).
    """
    check_destination(out, _extensions_of(result))
    if out == STANDARD_OUTPUT and not isinstance(result, Model | Network):
        write_csv(kind_of(result).csv(result), sys.stdout)
        return
    path = path_of(out)
    extension = path.suffix.lower()
    with replacing(path) as draft:
        if isinstance(result, Network):
            draft.write_bytes(_network_file(result, extension))
        elif isinstance(result, Model):
            draft.write_bytes(_model_file(result, extension))
        else:
            _write_result(result, extension, draft)


def extensions_for(kind: Kind) -> tuple[str, ...]:
    return (*kind.other_files, *_FOR_RESULTS)


def _extensions_of(saved: "Dataset | Model | Network") -> tuple[str, ...]:
    if isinstance(saved, Network):
        return FOR_NETWORKS
    if isinstance(saved, Model):
        return FOR_MODELS
    if not is_result(saved):
        raise ModelError("save takes a model, a network, or a result of peerflow with its attrs.")
    return extensions_for(kind_of(saved))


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


def _write_result(result: "Dataset", extension: str, path: Path) -> None:
    kind = kind_of(result)
    if extension in kind.other_files:
        path.write_bytes(kind.other_files[extension](result))
    elif extension == ".nc":
        write_netcdf(result, path)
    elif extension == ".csv":
        with path.open("w", encoding="utf-8", newline="") as stream:
            write_csv(kind.csv(result), stream)
    elif extension == ".html":
        from peerflow.report.page import page_of

        path.write_bytes(page_of(result).encode())
    else:
        title = f"{title_of(result)}\n{kind.caption(result)}".strip()
        path.write_bytes(_picture(kind.sections(result), extension, title))


def _picture(sections: Sequence[Section], extension: str, title: str = "") -> bytes:
    from peerflow.report.figures.canvas import render

    return render(sections, extension.removeprefix("."), title)


def _network_file(network: Network, extension: str) -> bytes:
    if extension != ".graphml":
        from peerflow.report.figures.network_drawing import network_section

        return _picture([network_section(network)], extension)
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
    if extension == ".tex":
        return model.to_latex().encode()
    if extension == ".toml":
        return model.to_toml().encode()
    from peerflow.report.figures.flow_diagram import diagram_section

    return _picture([diagram_section(model, "")], extension, model.name)

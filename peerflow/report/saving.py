"""`save`: a result or a model as a file, of the kind that its extension names."""

import io
import os
import sys
from typing import TYPE_CHECKING

from peerflow.formats import sbml
from peerflow.formats.atomic_write import replacing
from peerflow.formats.files import path_of
from peerflow.formats.model_file import Model, load
from peerflow.formats.result_files import write_csv, write_netcdf
from peerflow.formats.text import fit_for_xml
from peerflow.model.errors import ModelError
from peerflow.networks.network import Network
from peerflow.report.main_table import main_table
from peerflow.report.wording import caption, kind_of, title_of

if TYPE_CHECKING:
    from xarray import Dataset

_FOR_RESULTS = (".csv", ".nc", ".png", ".svg", ".html", "-")
_LONGEST_NAME = 255
_EXTENSIONS = {
    "model": (".png", ".svg", ".tex", ".toml", *sbml.EXTENSIONS),
    "network": (".png", ".svg", ".graphml"),
    "fit": (".toml", *_FOR_RESULTS),
    "histories": (".gif", *_FOR_RESULTS),
}


def save(result: "Dataset | Model | Network", out: str | os.PathLike[str]) -> None:
    """Write a result as .csv, .nc, .png, .svg or .html; or with "-", print it as CSV. A fit can also be a .toml model.

    Write a `Model` as a flow diagram (.png or .svg), its equations (.tex), a model file (.toml) or SBML (.xml).
    Write a network as a drawing (.png or .svg) or .graphml, and the first run of `histories` as an animation (.gif).
    """
    if isinstance(result, Network):
        check_destination(out, "network")
        with replacing(path := path_of(out)) as draft:
            draft.write_bytes(_network_file(result, path.suffix.lower()[1:]))
        return
    if not isinstance(result, Model) and not {"model", "options"} <= getattr(result, "attrs", {}).keys():
        raise ModelError("save takes a model, a network, or a result of peerflow with its attrs.")
    check_destination(out, "model" if isinstance(result, Model) else kind_of(result))
    if out == "-" and not isinstance(result, Model):
        write_csv(main_table(result), sys.stdout)
        return
    path = path_of(out)
    kind = path.suffix.lower()[1:]
    with replacing(path) as draft:
        if isinstance(result, Model) or kind == "toml":
            draft.write_bytes(_model_file(load(result), kind))
        elif kind == "nc":
            write_netcdf(result, draft)
        elif kind == "csv":
            with draft.open("w", encoding="utf-8", newline="") as stream:
                write_csv(main_table(result), stream)
        elif kind == "gif":
            from peerflow.report.figures.animation import animation_of

            draft.write_bytes(animation_of(result))
        else:
            draft.write_bytes(_picture(result, kind))


def check_destination(out: str | os.PathLike[str], kind: str) -> None:
    """Refuse a place to which a "model", or this function's result, could not be saved, before any work is done."""
    path, usable = path_of(out), _EXTENSIONS.get(kind, _FOR_RESULTS)
    if out == "-" and "-" in usable:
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


def _picture(result: "Dataset", kind: str) -> bytes:
    from peerflow.report.figures.canvas import render
    from peerflow.report.page import page_of
    from peerflow.report.sections import sections_of

    if kind == "html":
        return page_of(result).encode()
    return render(sections_of(result), kind, f"{title_of(result)}\n{caption(result)}".strip())


def _network_file(network: Network, kind: str) -> bytes:
    from peerflow.report.figures.canvas import render
    from peerflow.report.figures.network_drawing import network_section

    if kind != "graphml":
        return render([network_section(network)], kind)
    import networkx

    graph, file = network.to_networkx(), io.BytesIO()
    for data in graph.nodes.values():
        data.update({name: str(each) for name, each in data.items() if not isinstance(each, int | float)})
    networkx.write_graphml_xml(graph, file, infer_numeric_types=True)
    return fit_for_xml(file.getvalue().decode()).encode()


def _model_file(model: Model, kind: str) -> bytes:
    if f".{kind}" in sbml.EXTENSIONS:
        from peerflow.formats.sbml.writing import sbml_of

        return sbml_of(model).encode()
    if kind in ("tex", "toml"):
        return (model.to_latex() if kind == "tex" else model.to_toml()).encode()
    from peerflow.report.figures.canvas import render
    from peerflow.report.figures.flow_diagram import diagram_section

    return render([diagram_section(model, "")], kind, model.name)

"""Network files, as networkx graphs. The graph attribute "_notes" says what was made of the file."""

import io
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from peerflow.formats.files import LARGEST_TABLE, suffix_of
from peerflow.formats.networks.gexf import read_gexf
from peerflow.formats.networks.lists import read_braced, read_list
from peerflow.formats.networks.matrix_market import read_matrix_market
from peerflow.formats.networks.node_labels import label_of
from peerflow.formats.networks.pajek import read_pajek
from peerflow.formats.networks.tie_weights import settle_weights
from peerflow.formats.networks.ucinet import read_ucinet
from peerflow.formats.tables.table import open_table
from peerflow.formats.text import first_characters, read_text, read_xml
from peerflow.model import values
from peerflow.model.errors import ModelError

FILE_KEYS = ("format", "header", "sheet")
TABLE_FORMATS = ("edges", "matrix", "nominations")
_NAMES = {
    "graphml": "GraphML",
    "gml": "GML",
    "gexf": "GEXF",
    "pajek": "Pajek",
    "ucinet": "UCINET DL",
    "matrix-market": "Matrix Market",
}
_READERS = {"pajek": read_pajek, "ucinet": read_ucinet, "matrix-market": read_matrix_market}
_BRACED = re.compile(r"(?m)^[^#%\n].*[ \t,;]\{('\w+':|\}$)")


def read_graph(path: Path, keys: Mapping[str, Any], times: Sequence[str]) -> Any:
    """The columns or attributes that `times` names say when the ties hold."""
    kind = values.choice("format", keys["format"], (*TABLE_FORMATS, *_NAMES)) if "format" in keys else kind_of(path)
    if kind in _NAMES:
        if unusable := keys.keys() & {"header", "sheet"}:
            raise ModelError(f"{min(unusable)} is for a list of ties or a matrix, and {path} is {_NAMES[kind]}.")
        graph = _read_format(path, kind)
    elif kind in ("", "edges") and "sheet" not in keys and _BRACED.search(first_characters(path)):
        graph = read_braced(path)
    else:
        graph = read_list(open_table(path, "the network", sheet=keys.get("sheet")), keys, times)
    if not len(graph):
        raise ModelError(f"{path} has no people in it.")
    settle_weights(graph, keys, path)
    return graph


def _read_format(path: Path, kind: str) -> Any:
    graph = _READERS[kind](path) if kind in _READERS else _read_with_networkx(path, kind)
    own = graph.graph if kind in (*_READERS, "gexf") else {}
    graph.graph = {"_notes": [f"Read as {_NAMES[kind]}.", *own.get("_notes", ())]}
    if "_time_scale" in own:
        graph.graph["_time_scale"] = own["_time_scale"]
    if kind in ("ucinet", "matrix-market") and graph.is_directed():
        graph.graph["_shape"] = "list" if own.get("_listed") else "matrix"
    return graph


def kind_of(path: Path) -> str:
    if (extension := suffix_of(path)[1:]) in _NAMES:
        return extension
    if re.match(r"(?i)\s*%+\s*MatrixMarket", first_characters(path)) or extension == "mtx":
        return "matrix-market"
    if re.match(r"(?is)\s*dl[\s,]+(n|nr|nc|nm|format)\b", first_characters(path)) or extension == "dl":
        return "ucinet"
    start = "\n".join(line for line in first_characters(path).lower().split("\n") if not line.startswith("%")).lstrip()
    if re.match(r"<(\?xml|!|graphml|gexf)", start):
        return "gexf" if "<gexf" in start else "graphml"
    if re.match(r"(creator\s.*\s+)?graph\s*\[", start):
        return "gml"
    return "pajek" if re.match(r"\*\s*(network|vertices|arcs|edges|matrix|partition|vector)", start) else ""


def _read_with_networkx(path: Path, kind: str) -> Any:
    import networkx

    try:
        if kind == "gml":
            graph = networkx.parse_gml(read_text(path, LARGEST_TABLE), label=None)
            labels = dict(graph.nodes(data="label"))
            if None in labels.values() or len(set(labels.values())) < len(graph):
                return graph
            graph = networkx.relabel_nodes(graph, labels)
            for data in graph.nodes.values():
                del data["label"]
        elif kind == "gexf":
            graph = read_gexf(path, read_xml(path, LARGEST_TABLE))
        else:
            graph = networkx.read_graphml(io.BytesIO(read_xml(path, LARGEST_TABLE).encode()))
    except ModelError:
        raise
    except RecursionError:
        raise ModelError(f"{path} is nested too deeply to be {_NAMES[kind]}.") from None
    except (networkx.NetworkXException, SyntaxError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise ModelError(f"{path} is not valid {_NAMES[kind]}: {str(error).rstrip('.')}.") from None
    for name, value in graph.graph.get("node_default", {}).items():
        for data in graph.nodes.values():
            data.setdefault(name, value)
    for name, value in graph.graph.get("edge_default", {}).items():
        for *_, data in graph.edges(data=True):
            data.setdefault(name, value)
    return networkx.relabel_nodes(graph, lambda node: label_of(str(node)))

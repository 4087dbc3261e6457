"""Network files, as networkx graphs. The graph attribute "_notes" says what was made of the file."""

import io
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from peerflow.formats.files import LARGEST_TABLE, suffix_of
from peerflow.formats.networks.gexf import read_gexf
from peerflow.formats.networks.lists import guess_direction, label_of, read_list
from peerflow.formats.networks.matrix_market import read_matrix_market
from peerflow.formats.networks.pajek import read_pajek
from peerflow.formats.networks.ucinet import read_ucinet
from peerflow.formats.tables.numbers import number_in
from peerflow.formats.text import first_characters, read_text, read_xml
from peerflow.model import values
from peerflow.model.errors import ModelError

FILE_KEYS = ("format", "header", "tie_codes")
_NAMES = {
    "graphml": "GraphML",
    "gml": "GML",
    "gexf": "GEXF",
    "pajek": "Pajek",
    "ucinet": "UCINET DL",
    "matrix-market": "Matrix Market",
}
_READERS = {"pajek": read_pajek, "ucinet": read_ucinet, "matrix-market": read_matrix_market}
_SIENA_CODES = {9, 10, 11}


def read_graph(path: Path, keys: Mapping[str, Any]) -> Any:
    kind = (
        values.choice("format", keys["format"], ("edges", "matrix", "nominations", *_NAMES)) if "format" in keys else ""
    )
    kind = kind or kind_of(path)
    directed = direction_in(keys)
    if kind in _NAMES:
        if "header" in keys:
            raise ModelError(f"header is for a list of ties or a matrix, and {path} is {_NAMES[kind]}.")
        graph = _READERS[kind](path) if kind in _READERS else _read_with_networkx(path, kind)
        own = graph.graph if kind in _READERS else {}
        timing = {"_time_scale": graph.graph["_time_scale"]} if kind == "gexf" and "_time_scale" in graph.graph else {}
        graph.graph = {"_notes": [f"Read as {_NAMES[kind]}.", *own.get("_notes", ())], **timing}
        if kind in ("ucinet", "matrix-market") and graph.is_directed() and directed is None:
            guess_direction(graph, is_matrix=not own.get("_listed"))
    else:
        graph = read_list(path, kind, keys.get("header"), directed)
    if not len(graph):
        raise ModelError(f"{path} has no people in it.")
    _recode(graph, keys)
    return graph


def direction_in(keys: Mapping[str, Any]) -> bool | None:
    """Return whether the ties have a direction, or None if the keys leave that open."""
    return keys.get("directed", keys.get("reverse") or None)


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


def _recode(graph: Any, keys: Mapping[str, Any]) -> None:
    if not isinstance(given := keys.get("tie_codes", {}), Mapping):
        raise ModelError(f"tie_codes must be a table of codes and weights, not {given!r}.")
    codes = {number_in("tie_codes", str(code)): values.amount(value) for code, value in given.items()}
    name = keys.get("weight", "weight")
    seen = set()
    for *_, data in graph.edges(data=True):
        if isinstance(weight := data.get(name), int | float):
            data[name] = codes.get(weight, weight)
            seen.add(data[name])
    graph.graph["_notes"] += notes_on_codes(seen)


def notes_on_codes(weights: set[float]) -> list[str]:
    if 1 in weights and weights & _SIENA_CODES and weights <= {0, 1, *_SIENA_CODES}:
        return [
            "Weights of 9, 10 or 11 may be Siena's codes for missing, barred and forced ties. If so, give tie_codes "
            "9=0, 10=0 and 11=1."
        ]
    return []

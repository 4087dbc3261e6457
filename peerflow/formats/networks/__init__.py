"""Network files, as networkx graphs. The graph attribute "_notes" says what was made of the file."""

import io
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from peerflow.formats.files import LARGEST_TABLE
from peerflow.formats.networks.lists import label_of, read_list
from peerflow.formats.networks.pajek import read_pajek
from peerflow.formats.tables.numbers import number_in
from peerflow.formats.text import read_text, read_xml, start_of
from peerflow.model import values
from peerflow.model.errors import ModelError

FILE_KEYS = ("format", "header", "tie_codes")
_NAMES = {"graphml": "GraphML", "gml": "GML", "gexf": "GEXF", "pajek": "Pajek"}
_SIENA_CODES = {9, 10, 11}


def read_graph(path: Path, keys: Mapping[str, Any]) -> Any:
    kind = (
        values.choice("format", keys["format"], ("edges", "matrix", "nominations", *_NAMES)) if "format" in keys else ""
    )
    kind = kind or _kind_of(path)
    if kind in _NAMES:
        if "header" in keys:
            raise ModelError(f"header is for a list of ties or a matrix, and {path} is {_NAMES[kind]}.")
        graph = read_pajek(path) if kind == "pajek" else _read_with_networkx(path, kind)
        graph.graph = {"_notes": [f"Read as {_NAMES[kind]}."]}
    else:
        graph = read_list(path, kind, keys.get("header"), "directed" in keys or keys.get("reverse", False))
    if not len(graph):
        raise ModelError(f"{path} has no people in it.")
    _recode(graph, keys)
    return graph


def _kind_of(path: Path) -> str:
    if (extension := path.suffix.lower()[1:]) in _NAMES:
        return extension
    start = "\n".join(line for line in start_of(path).lower().split("\n") if not line.startswith("%")).lstrip()
    if re.match(r"<(\?xml|!|graphml|gexf)", start):
        return "gexf" if "<gexf" in start else "graphml"
    return "pajek" if start.startswith("*") else ""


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
        else:
            file = io.BytesIO(read_xml(path, LARGEST_TABLE).encode())
            graph = networkx.read_graphml(file) if kind == "graphml" else networkx.read_gexf(file)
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
    codes = {number_in("tie_codes", str(code)): values.amount(each) for code, each in given.items()}
    name, seen = keys.get("weight", "weight"), set()
    for *_, data in graph.edges(data=True):
        if isinstance(weight := data.get(name), int | float):
            data[name] = codes.get(weight, weight)
            seen.add(data[name])
    if 1 in seen and seen & _SIENA_CODES and seen <= {0, 1, *_SIENA_CODES}:
        graph.graph["_notes"].append(
            "Weights of 9, 10 or 11 may be Siena's codes for missing, barred and forced ties. If so, give tie_codes "
            "9=0, 10=0 and 11=1."
        )

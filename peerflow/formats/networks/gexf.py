"""GEXF, in which ties, their weights and people may each hold for spells of time."""

import io
import math
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from peerflow.formats.series.time_column import read_times
from peerflow.model.errors import ModelError, listed, warn

_STARTS = ("start", "startopen", "timestamp")
_ENDS = ("end", "endopen")
_ENDLESS = ("", "inf", "infinity")


class _TieSpell(NamedTuple):
    start: float
    end: float
    weight: float | None = None


def read_gexf(path: Path, text: str) -> Any:
    """A dynamic graph has a tie for each spell, with a "start" and an "end" on the graph's "_time_scale".

    networkx refuses open spells and most forms of date, so it is given the file without its times.
    """
    import networkx

    root = ElementTree.fromstring(text)
    _spell_out_stamps(root)
    cells = {
        element.attrib[key].strip() for element in _timed(root) for key in (*_STARTS, *_ENDS) if key in element.attrib
    }
    read = read_times("time", {cell: str(path) for cell in sorted(cells) if cell.lower().lstrip("+-") not in _ENDLESS})
    spells = _spells_of_edges(path, root, read.of_cell) if cells else {}
    _keep_first_values(path, root, read.of_cell)
    _remove_times(root)
    graph = networkx.read_gexf(io.BytesIO(ElementTree.tostring(root)))
    if all(math.isinf(spell.start) and math.isinf(spell.end) for own in spells.values() for spell in own):
        return graph
    timed = networkx.MultiDiGraph() if graph.is_directed() else networkx.MultiGraph()
    timed.graph = graph.graph | {"_time_scale": read.scale}
    timed.add_nodes_from(graph.nodes(data=True))
    for source, target, data in graph.edges(data=True):
        for spell in spells[data["id"]]:
            known = {name: value for name, value in spell._asdict().items() if value is not None}
            timed.add_edges_from([(source, target, data | known)])
    return timed


def _timed(root: Element) -> Iterator[Element]:
    for tag in ("node", "edge", "spell", "slice", "attvalue"):
        yield from root.iterfind(f".//{{*}}{tag}")


def _spell_out_stamps(root: Element) -> None:
    """Turn GEXF 1.3's `timestamps="<[1, 2]>"` and `intervals="<[1, 2]; [3, 4]>"` into spells."""
    for element in [*_timed(root)]:
        stamps = element.attrib.pop("timestamps", "").strip("<[]> ").split(",")
        intervals = element.attrib.pop("intervals", "").strip("<> ").split(";")
        written = [{"timestamp": stamp} for stamp in stamps if stamp]
        written += [dict(zip(("start", "end"), own.strip("[]() ").split(","), strict=True)) for own in intervals if own]
        if written:
            ElementTree.SubElement(element, "spells").extend(Element("spell", times) for times in written)


def _spells_of_edges(path: Path, root: Element, times: dict[str, float]) -> dict[str, list[_TieSpell]]:
    """Number the edges, and return the spells of each. A tie holds only while both its people are there."""
    stamps = sorted({times[stamp.strip()] for element in _timed(root) if (stamp := element.get("timestamp"))})
    next_stamp = dict(zip(stamps, [*stamps[1:], math.inf], strict=False))

    def spell_of(element: Element) -> _TieSpell:
        start = _time_of(element, _STARTS, times, -math.inf)
        end = next_stamp[start] if element.get("timestamp") else _time_of(element, _ENDS, times, math.inf)
        if end < start:
            raise ModelError(f"{path} has a spell that ends at {element.get('end')}, before it starts.")
        return _TieSpell(start, end)

    def spells_of(element: Element) -> list[_TieSpell]:
        parts = [*element.iterfind("{*}spells/{*}spell"), *element.iterfind("{*}slices/{*}slice")]
        return _merged([*map(spell_of, parts or [element])])

    declared = root.iterfind(".//{*}attributes[@class='edge']/{*}attribute")
    weight_ids = {"weight", *(own.get("id") for own in declared if own.get("title", "").lower() == "weight")}
    people = {node.get("id"): spells_of(node) for node in root.iterfind(".//{*}node")}
    always = [_TieSpell(-math.inf, math.inf)]
    found = {}
    for number, edge in enumerate(root.iterfind(".//{*}edge")):
        edge.set("id", str(number))
        weights = []
        for holder in edge.iterfind("{*}attvalues"):
            for value in [own for own in holder if own.get("for") in weight_ids and spell_of(own) != always[0]]:
                weights.append(spell_of(value)._replace(weight=float(value.attrib["value"])))
                holder.remove(value)
        ends = [people.get(edge.get(end), always) for end in ("source", "target")]
        shared = map(_shared_by, product(weights or always, spells_of(edge), *ends))
        found[str(number)] = [spell for spell in shared if spell]
    return found


def _merged(spells: list[_TieSpell]) -> list[_TieSpell]:
    """Join spells that overlap, since a tie or a person is either there or not."""
    merged: list[_TieSpell] = []
    for spell in sorted(spells):
        if merged and spell.start < merged[-1].end:
            merged[-1] = merged[-1]._replace(end=max(spell.end, merged[-1].end))
        else:
            merged.append(spell)
    return merged


def _shared_by(parts: tuple[_TieSpell, ...]) -> _TieSpell | None:
    """Spells that only touch share nothing. One that was written without a length is kept, to be warned of."""
    start = max(own.start for own in parts)
    end = min(own.end for own in parts)
    if start < end or (start == end and any(own.start == own.end for own in parts)):
        return _TieSpell(start, end, parts[0].weight)
    return None


def _time_of(element: Element, keys: tuple[str, ...], times: dict[str, float], default: float) -> float:
    return next((times[cell] for key in keys if (cell := element.get(key, "").strip()) in times), default)


def _keep_first_values(path: Path, root: Element, times: dict[str, float]) -> None:
    titles = {own.get("id"): own.get("title") for own in root.iterfind(".//{*}attribute")}
    changing = set()
    for holder in root.iterfind(".//{*}attvalues"):
        first: dict[str | None, Element] = {}
        for value in sorted(holder, key=lambda own: _time_of(own, _STARTS, times, -math.inf)):
            if first.setdefault(value.get("for"), value).get("value") != value.get("value"):
                changing.add(str(titles.get(value.get("for"))))
        holder[:] = first.values()
    if changing:
        warn(f"{path}: {listed(sorted(changing))} changes with time. Only its first value is used.")


def _remove_times(root: Element) -> None:
    for element in root.iter():
        for key in (*_STARTS, *_ENDS, "timeformat"):
            element.attrib.pop(key, None)
        if element.get("mode") == "dynamic":
            element.set("mode", "static")
        element[:] = [child for child in element if not child.tag.endswith(("spells", "slices"))]

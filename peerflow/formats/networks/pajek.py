"""Pajek's .net files, and its projects of one network. networkx needs labels, which many files lack."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from peerflow.formats.files import LARGEST_TABLE
from peerflow.formats.networks.node_labels import label_of
from peerflow.formats.tables.numbers import is_number, number_in
from peerflow.formats.text import read_text
from peerflow.model.errors import ModelError, listed, warn

_TIES = ("*arcs", "*edges", "*arcslist", "*edgeslist", "*matrix")
_BESIDE = ("*partition", "*vector", "*permutation", "*cluster")
MOST_VERTICES = 10_000_000


def read_pajek(path: Path) -> Any:
    import networkx

    people = 0
    section = ""
    names: dict[int, str] = {}
    cells: list[float] = []
    arcs: list[tuple[int, int, float]] = []
    edges: list[tuple[int, int, float]] = []
    lines, attributes, notes = _project(path)
    for place, words in lines:
        if words[0].startswith("*"):
            section = words[0].lower()
            if section == "*vertices" and not people:
                people = vertex_in(place, "".join(words[1:2]), MOST_VERTICES)
            elif section != "*network" and not (people and section in _TIES):
                raise ModelError(f'{place}: expected one "*Vertices" and then its ties, but found "{words[0]}".')
        elif section == "*vertices":
            vertex = vertex_in(place, words[0], people)
            names[vertex] = words[1] if words[1:] else str(vertex)
        elif section == "*matrix":
            cells += [number_in(place, word) for word in words]
        elif section.endswith("list"):
            source, *targets = (vertex_in(place, word, people) for word in words)
            (arcs if section == "*arcslist" else edges).extend((source, target, 1.0) for target in targets)
        elif section in _TIES and len(words) > 1:
            weight = number_in(place, words[2]) if words[2:] and (is_number(words[2]) or not words[3:]) else 1.0
            tie = vertex_in(place, words[0], people), vertex_in(place, words[1], people), weight
            (arcs if section == "*arcs" else edges).append(tie)
        else:
            raise ModelError(f"{place}: expected {'two vertices' if people else 'a line such as *Vertices 50'}.")
    if len(cells) not in (0, people**2):
        raise ModelError(f"{path}: a matrix for {people} vertices has {people**2} entries, not {len(cells)}.")
    arcs += [(index // people + 1, index % people + 1, cell) for index, cell in enumerate(cells) if cell]

    graph = networkx.MultiDiGraph() if arcs else networkx.MultiGraph()
    graph.add_nodes_from(range(1, people + 1))
    graph.add_weighted_edges_from([*arcs, *edges, *((b, a, weight) for a, b, weight in edges if arcs)])
    graph.graph["_notes"] = notes
    return _with_people(path, graph, names, attributes)


def _with_people(path: Path, graph: Any, names: dict[int, str], attributes: dict[str, list[float]]) -> Any:
    """Give the vertices their attributes, and their names as labels if no two are alike."""
    import networkx

    people = len(graph)
    for name, column in attributes.items():
        if len(column) != people:
            raise ModelError(f'{path}: "{name}" has {len(column):,} values for {people:,} vertices.')
        networkx.set_node_attributes(graph, dict(enumerate(column, start=1)), name)
    labels = {vertex: label_of(names.get(vertex, str(vertex))) for vertex in graph}
    if len(set(labels.values())) == people:
        return networkx.relabel_nodes(graph, labels)
    networkx.set_node_attributes(graph, names, "label")
    return graph


def _project(path: Path) -> tuple[list[tuple[str, list[str]]], dict[str, list[float]], list[str]]:
    """Return the lines of the network; each partition and vector, as a value for each vertex; and notes."""
    lines = []
    attributes: dict[str, list[float]] = {}
    networks = []
    relations = set()
    column: list[float] | None = None
    for place, words in lines_in(path):
        section = words[0].lower()
        name = " ".join(words[1:])
        if section == "*network":
            networks.append(name)
            column = None
        elif section in _BESIDE:
            column = []
            if section in ("*partition", "*vector"):
                stem = re.sub(r"\.(clu|vec)$", "", name) or section[1:]
                attributes[stem + "_" * sum(attribute.rstrip("_") == stem for attribute in attributes)] = column
        elif column is None:
            lines.append((place, words))
            if section in _TIES and name.startswith(":"):
                relations.add(" ".join(words[2:]) or name)
        elif section != "*vertices":
            numbers = [number_in(place, word) for word in words]
            column += [int(number) if number.is_integer() else number for number in numbers]
    if len(networks) > 1:
        raise ModelError(f"{path} is a Pajek project with the networks {listed(networks)}. Save one alone, as .net.")
    notes = [f"Its partitions and vectors are the attributes {listed(attributes)}."] if attributes else []
    if len(relations) > 1:
        notes.append(f"Its relations are added up: {listed(sorted(relations))}.")
        warn(f"{path}: {notes[-1]}")
    return lines, attributes, notes


def lines_in(path: Path) -> Iterator[tuple[str, list[str]]]:
    for number, line in enumerate(read_text(path, LARGEST_TABLE).split("\n"), start=1):
        words = [quoted or plain for quoted, plain in re.findall(r'"([^"]*)"|(\S+)', line)]
        if words and not line.lstrip().startswith("%"):
            yield f"{path}, line {number}", words


def vertex_in(place: str, word: str, most: int) -> int:
    if not (re.fullmatch(r"[0-9]{1,18}", word) and 1 <= int(word) <= most):
        raise ModelError(f'{place}: expected a number from 1 to {most:,}, but found "{word}".')
    return int(word)

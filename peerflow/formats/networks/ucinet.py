"""UCINET's DL files, for one relation among one set of people."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from peerflow.formats.files import LARGEST_TABLE
from peerflow.formats.networks.node_labels import label_of
from peerflow.formats.networks.pajek import MOST_VERTICES, vertex_in
from peerflow.formats.tables.numbers import number_in
from peerflow.formats.text import read_text
from peerflow.model.errors import ModelError, listed

_FORMATS = {
    **dict.fromkeys(("fullmatrix", "fm", "full"), "fullmatrix"),
    **dict.fromkeys(("upperhalf", "uh"), "upperhalf"),
    **dict.fromkeys(("lowerhalf", "lh"), "lowerhalf"),
    **dict.fromkeys(("edgelist1", "edgelist", "el1"), "edgelist"),
    **dict.fromkeys(("nodelist1", "nodelist", "nl1"), "nodelist"),
}
_SECTION = re.compile(r"(?im)\b((?:row |col |column |level |matrix )?labels(?: embedded)?|data)\s*:")


def read_ucinet(path: Path) -> Any:
    import networkx

    text = read_text(path, LARGEST_TABLE)
    head, *parts = _SECTION.split(text)
    sections = {name.lower(): body for name, body in zip(parts[::2], parts[1::2], strict=True)}
    if "data" not in sections:
        raise ModelError(f'{path} has no line "data:", as a UCINET DL file does.')
    above = text[: len(text) - len(sections["data"])]
    keys = dict(re.findall(r"\b(n|nr|nc|nm|format|diagonal)\b[\s=,]*(\w+)", head.lower()))
    people, layout = _size_and_layout(path, keys, sections)
    named = _words(sections.get("labels", sections.get("row labels", "")))
    if named and len(named) != people:
        raise ModelError(f"{path} has {len(named):,} labels for {people:,} people.")
    is_embedded = bool(re.search(r"(?i)labels[\s=]+embedded", above))
    numbered = enumerate(sections["data"].split("\n"), start=above.count("\n") + 1)
    lines = [(f"{path}, line {number}", words) for number, line in numbered if (words := _words(line))]
    numbers = {label.casefold(): number for number, label in enumerate(named, start=1)}

    def person(place: str, word: str) -> int:
        if not is_embedded:
            return vertex_in(place, word, people)
        if word.casefold() not in numbers:
            if len(named) == people:
                raise ModelError(f'{place}: "{word}" is one more than the {people:,} people.')
            named.append(word)
            numbers[word.casefold()] = len(named)
        return numbers[word.casefold()]

    graph = networkx.MultiGraph() if layout.endswith("half") else networkx.MultiDiGraph()
    graph.add_nodes_from(range(1, people + 1))
    if layout.endswith("list"):
        for place, (first, *rest) in lines:
            if layout == "edgelist" and len(rest) > 2:
                raise ModelError(f"{place}: expected two people and perhaps a weight.")
            weight = number_in(place, rest.pop()) if layout == "edgelist" and len(rest) == 2 else 1.0
            source = person(place, first)
            graph.add_weighted_edges_from([(source, person(place, word), weight) for word in rest])
    else:
        cells = ((place, word) for place, words in lines for word in words)
        has_diagonal = keys.get("diagonal") != "absent"
        graph.add_weighted_edges_from(_entries(path, cells, people, layout, has_diagonal, is_embedded and person))
    labels = {number: label_of(label) for number, label in enumerate(named, start=1)}
    if len({labels.get(number, number) for number in graph}) < people:
        raise ModelError(f"{path} gives two people the same label.")
    graph.graph["_listed"] = layout == "edgelist"
    return networkx.relabel_nodes(graph, labels)


def _size_and_layout(path: Path, keys: dict[str, str], sections: dict[str, str]) -> tuple[int, str]:
    if keys.get("nm", "1") != "1":
        names = listed(_words(sections.get("level labels", sections.get("matrix labels", ""))))
        raise ModelError(f"{path} is a UCINET file of {keys['nm']} relations{names and ': '}{names}. Save one alone.")
    layout = keys.get("format", "fullmatrix")
    if layout not in _FORMATS or keys.get("nr") != keys.get("nc"):
        kind = f'the format "{layout}"' if layout not in _FORMATS else "two modes"
        raise ModelError(f"{path} is a UCINET file with {kind}, which peerflow does not read.")
    return vertex_in(f"{path}, n", keys.get("n", keys.get("nr", "")), MOST_VERTICES), _FORMATS[layout]


def _entries(
    path: Path, words: Iterator[tuple[str, str]], people: int, layout: str, has_diagonal: bool, person: Any
) -> list[tuple[int, int, float]]:
    """Return the ties of a matrix, or of half of one. If its labels are embedded, `person` gives their numbers."""

    def take() -> tuple[str, str]:
        if (found := next(words, None)) is None:
            raise ModelError(f"{path} ends before its matrix for {people:,} people does.")
        return found

    columns = [person(*take()) for _ in range(people)] if person else range(1, people + 1)
    ties = []
    for row in range(people):
        source = person(*take()) if person else row + 1
        first = row if layout == "upperhalf" else 0
        end = row + 1 if layout == "lowerhalf" else people
        for column in range(first, end):
            if (has_diagonal or column != row) and (weight := number_in(*take())):
                ties.append((source, columns[column], weight))
    if (more := next(words, None)) is not None:
        raise ModelError(f"{more[0]}: the matrix for {people:,} people has ended before this.")
    return ties


def _words(text: str) -> list[str]:
    return [quoted or plain for quoted, plain in re.findall(r'"([^"]*)"|([^\s,]+)', text)]

"""Edge lists that are read as whole columns, against the reader that goes row by row."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import peerflow as pf
from peerflow.formats.networks.regular_edges import read_regular_edges
from peerflow.networks import sources

LABELS = ["{}", "{}", "p{}", "node{}", "Zo\u00eb_{}", "17000000{:02}", "{}", "\u00e0_long_name_{}_in_words"]
WEIGHTS = {
    "none": None,
    "whole": lambda chance, size: chance.integers(4, size=size),
    "decimal": lambda chance, size: [f"{weight:.3f}" for weight in 3 * chance.random(size)],
    "long": lambda chance, size: chance.random(size) ** 9,
    "codes": lambda chance, size: chance.choice([1, 9], size),
    "rising": lambda chance, size: np.arange(size),
    "seconds": lambda chance, size: chance.integers(10**9, 2 * 10**9, size),
}
HEADERS = ["", "", "", "source target", "To From", "node1 node2", "ego friend", "a b", "id id", "time i"]
TOPS = ["", "", "# A comment\n\n", "% sym\n", "\ufeff", "#id\n", "A title\n"]
FLAWS = [
    "Total 3",
    "NA p1",
    "p1 nan",
    "P1 p2",
    "007 8",
    "3.0 4",
    "5",
    "",
    "source target",
    "1 2 -1",
    "1 2 1e999",
    "# x",
]
KEYS = [{}, {}, {"directed": True}, {"directed": False}, {"reverse": True}, {"weight": None}, {"format": "edges"}]
KEYS += [{"header": True}, {"header": False}, {"people": pd.DataFrame({"id": ["p3", 3, 99], "age": [14, 15, 16]})}]


@st.composite
def edge_lists(draw):
    chance = np.random.default_rng(draw(st.integers(0, 99)))
    pairs = chance.integers(40, size=(110, 2))
    shape = draw(st.sampled_from(["any", "one way", "both ways", "sorted", "apart"]))
    pairs = np.sort(pairs) if shape == "one way" else pairs
    pairs = pairs[np.argsort(pairs[:, 0])] + [50 * (shape == "apart"), 0] if shape in ("sorted", "apart") else pairs
    label = draw(st.sampled_from(LABELS))
    rows = [[label.format(end) for end in pair] for pair in pairs]
    header = draw(st.sampled_from(HEADERS)).split()
    separator = draw(st.sampled_from([" ", " ", ",", ", ", "\t"]))
    braced = separator == " " and not header and draw(st.booleans())
    if weigh := WEIGHTS[draw(st.sampled_from(list(WEIGHTS)))]:
        form = "{{'weight': {}}}" if braced else "{}"
        rows = [[*row, form.format(weight)] for row, weight in zip(rows, weigh(chance, len(rows)), strict=True)]
        header += [draw(st.sampled_from(["weight", "Weight", "time"]))] if header else []
    elif braced:
        rows = [[*row, "{}"] for row in rows]
    if shape == "both ways":
        rows += [[second, first, *rest] for first, second, *rest in rows]
    if draw(st.integers(0, 3)) == 3:
        rows.insert(draw(st.sampled_from([0, 1, 60, len(rows)])), draw(st.sampled_from(FLAWS)).split())
    ending = draw(st.sampled_from(["\n", "\r\n"]))
    return draw(st.sampled_from(TOPS)) + ending.join(map(separator.join, [header] * bool(header) + rows))


def outcome(path, keys):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            network = pf.network(path, **keys)
        except pf.ModelError as error:
            return str(error)
    ties, weights = network.ties()
    rounded = [f"{weight:.12g}" for weight in weights]
    return network.record["network"], ties.tolist(), rounded, network.notes, [str(told.message) for told in caught]


@pytest.mark.slow
@settings(max_examples=200)
@given(edge_lists(), st.sampled_from(KEYS))
def test_both_readers_make_the_same_of_a_file(tmp_path_factory, text, keys):
    path = tmp_path_factory.getbasetemp() / "ties.txt"
    path.write_bytes(text.encode())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sources, "read_regular_edges", lambda *_: None)
        by_rows = outcome(path, keys)
    assert outcome(path, keys) == by_rows


@pytest.mark.parametrize(
    ("top", "line"),
    [
        ("", "{} {}"),
        ("# Nodes: 200\n", "{}\t{}"),
        ("source,target,weight\n", "p{},p{},0.5"),
        ("id1, id2\n", "{}, {}"),
        ("", "{} {} 2"),
        ("", "{} {} {{}}"),
        ("", "a{} a{} {{'weight': 1e-05}}"),
    ],
)
def test_the_usual_forms_are_read_as_columns(tmp_path, top, line):
    path = tmp_path / "ties.txt"
    path.write_text(top + "".join(line.format(node, node + 1) + "\n" for node in range(200)))
    assert read_regular_edges(path, {}).pairs.tolist() == [[node, node + 1] for node in range(200)]

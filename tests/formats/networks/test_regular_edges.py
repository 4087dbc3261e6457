"""Edge lists that are read as whole columns, against the reader that goes row by row."""

import warnings
from contextlib import suppress
from datetime import datetime, timedelta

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
HEADERS = [
    "",
    "",
    "",
    "source target",
    "To From",
    "node1 node2",
    "ego friend",
    "a b",
    "id id",
    "nominee nominator",
    "time i",
]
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


def dates(form):
    return lambda seconds: f"{datetime(2024, 3, 9) + timedelta(seconds=3_001.25 * seconds):{form}}"


TIMES = [
    str,
    str,
    lambda seconds: f"{seconds / 7 - 3:.3f}",
    lambda seconds: str(1_700_000_000 + 20 * seconds),
    lambda seconds: str(1_700_000_000 + seconds / 3),
    lambda seconds: str(45_000 + seconds / 8),
    lambda seconds: f"week {seconds}",
    *map(dates, ["%Y-%m-%d", "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.%fZ", "%Y-%m-%dT%H:%M+00:00", "%Y%m%d"]),
    *map(dates, ["%d/%m/%Y %H:%M", "%m/%d/%Y", "%d.%m.%Y", "%Y-%m-%d %H:%M+01:00"]),
]
MOMENTS = ["t", "time", "date", "Time (days)", "week", "Week ending"]
SPELLS = [("start", "end"), ("start_date", "end_date"), ("start_day", "end_week")]
PEOPLE = [("i", "j"), ("source", "target"), ("To", "From"), ("ego", "alter"), ("badge", "seen")]
EXTRAS = {
    "weight": ["1", "2.5", "0"],
    "Weight": ["1", "9"],
    "layer": ["home", "school", "club"],
    "Layer": ["y", "n"],
    "class": ["1A", "2B"],
    "room": ["0", "1"],
    "signal": ["-70", "-81.5"],
    "met": ["yes", "no"],
    "type": ["undirected"],
    "count": ["1", "2", ""],
}
BAD_CELLS = ["", "NA", "Inf", "-inf", "x", "t", "source", "Total", "1e999", "-1", "1.234", "1,5", "007", '"', "3 4"]
BAD_CELLS += ["2024-02-30", "2024-03-09 24:00", "2024-03-09", "1.234.567", "Jan 2024"]
TIMED_KEYS = [{}, {}, *KEYS, {"weight": "count"}, {"weight": "signal"}]


@st.composite
def timed_lists(draw):
    """Return a file's text, its separator, and the keys that name its times."""
    chance = np.random.default_rng(draw(st.integers(0, 99)))
    pairs = chance.integers(draw(st.sampled_from([6, 40, 4_000])), size=(110, 2))
    pairs = np.sort(pairs) + np.array([0, 1]) if draw(st.booleans()) else pairs
    starts = 100 + chance.integers(300, size=110)
    starts = np.sort(starts) if draw(st.booleans()) else starts
    spell_time = draw(st.sampled_from(TIMES))
    label = draw(st.sampled_from([*LABELS, "Ann O'Lee {}"]))
    people = {name: [*map(label.format, own)] for name, own in zip(draw(st.sampled_from(PEOPLE)), pairs.T, strict=True)}
    if draw(st.booleans()):
        name = draw(st.sampled_from(MOMENTS))
        keys = draw(st.sampled_from([{"time": name, "duration": 20}, {"time": name.upper(), "duration": 0.5}, {}]))
        times = {name: [*map(spell_time, starts.tolist())]}
    else:
        keys = {"during": draw(st.sampled_from(SPELLS))}
        ends = starts + chance.integers(draw(st.sampled_from([0, 30])), 60, size=110)
        times = {
            name: [*map(spell_time, own.tolist())] for name, own in zip(keys["during"], (starts, ends), strict=True)
        }
        times[keys["during"][1]][::9] = draw(st.sampled_from([times[keys["during"][1]][::9], [""] * 13, ["Inf"] * 13]))
    columns = times | people if draw(st.booleans()) else people | times
    for name in draw(st.lists(st.sampled_from(list(EXTRAS)), max_size=2)):
        columns[name] = chance.choice(EXTRAS[name], 110).tolist()
    if draw(st.integers(0, 5)) == 5:
        columns = {"": [*map(str, range(110))]} | columns
    rows = [[*row] for row in zip(*columns.values(), strict=True)]
    if draw(st.integers(0, 3)) == 3:
        row = rows[draw(st.sampled_from([0, 1, 60, -1]))]
        row[draw(st.integers(0, len(row) - 1))] = draw(st.sampled_from(BAD_CELLS))
    rows = [[*columns], *rows] if draw(st.integers(0, 2)) < 2 else rows
    if draw(st.integers(0, 5)) == 5:
        rows = [[cell if cell.isdigit() else f'"{cell}"' for cell in row] for row in rows]
    separator = draw(st.sampled_from(",,\t ;"))
    return "\n".join(map(separator.join, rows)), separator, keys


def outcome(path, keys):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            network = pf.network(path, **keys)
        except pf.ModelError as error:
            return str(error)
    ties, weights = network.ties()
    rounded = [f"{weight:.12g}" for weight in weights]
    changes = network.timeline and network.timeline.changes.tolist()
    told = [str(warning.message) for warning in caught]
    return network.record["network"], ties.tolist(), rounded, changes, network.has_order, network.notes, told


def assert_readers_agree(source, keys):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sources, "read_regular_edges", lambda *_: None)
        by_rows = outcome(source, keys)
    assert outcome(source, keys) == by_rows


@pytest.mark.slow
@settings(max_examples=200)
@given(edge_lists(), st.sampled_from(KEYS))
def test_both_readers_make_the_same_of_a_file(tmp_path_factory, text, keys):
    path = tmp_path_factory.getbasetemp() / "ties.txt"
    path.write_bytes(text.encode())
    assert_readers_agree(path, keys)


@pytest.mark.slow
@settings(max_examples=400)
@given(timed_lists(), st.sampled_from(TIMED_KEYS), st.booleans())
def test_both_readers_make_the_same_of_timed_ties(tmp_path_factory, drawn, keys, as_frame):
    text, separator, time_keys = drawn
    source = tmp_path_factory.getbasetemp() / "contacts.txt"
    source.write_bytes(text.encode())
    if as_frame:
        with suppress(pd.errors.ParserError):
            source = pd.read_csv(source, sep=separator)
    assert_readers_agree(source, time_keys | keys)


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
    assert read_regular_edges(path, {}, ()).pairs.tolist() == [[node, node + 1] for node in range(200)]


@pytest.mark.parametrize(
    ("top", "line", "names"),
    [
        ("", "{t} {i} {j}", ["t"]),
        ("", "17000{t}\t{i}\t{j}\t3A\tTeachers", ["t"]),
        ("", "a{i} a{j} 17000{t}.5", ["t"]),
        ("source,target,time,layer\n", "Ann {i},Ann {j},{t},home", ["time"]),
        (",date,i,j\n", "{t},2024-03-09 10:{i:02}:00,{i},{j}", ["date"]),
        ('"from";"to";"start";"end"\n', '"a{i}";"a{j}";"13/03/2024 9:{i:02}";"14/03/2024"', ["start", "end"]),
        ("", "{i},{j},{t},{open_end}", ["start", "end"]),
    ],
)
def test_the_usual_forms_of_timed_ties_are_read_as_columns(tmp_path, top, line, names):
    path = tmp_path / "contacts.txt"
    rows = [
        {"t": 10_000 + row, "i": row % 9, "j": row % 9 + 1, "open_end": "" if row % 2 else 2e4} for row in range(200)
    ]
    path.write_text(top + "".join(line.format_map(row) + "\n" for row in rows))
    keys = {"time": names[0], "duration": 20} if len(names) == 1 else {"during": names}
    assert read_regular_edges(path, keys, names).pairs.tolist() == [[row["i"], row["j"]] for row in rows]
    assert_readers_agree(path, keys)


def test_a_dataframe_of_contacts_is_read_as_columns():
    moments = pd.date_range("2024-03-09", periods=200, freq="7min")
    frame = pd.DataFrame({"t": moments, "i": ["Ann", "Bo"] * 100, "j": "Cy", "weight": np.linspace(0, 1, 200)})
    keys = {"time": "t", "duration": 0.01}
    assert read_regular_edges(frame, keys, ["t"]).labels == ["Ann", "Cy", "Bo"]
    assert_readers_agree(frame, keys)


def test_a_bad_row_in_a_long_list_of_contacts_is_named(tmp_path):
    path = tmp_path / "contacts.csv"
    rows = [f"{'' if row == 150 else row},{row % 9},{row % 9 + 1}" for row in range(200)]
    path.write_text("\n".join(["t,i,j", *rows]))
    with pytest.raises(pf.ModelError, match='line 152: this contact has no "t"'):
        pf.network(path, time="t", duration=20)

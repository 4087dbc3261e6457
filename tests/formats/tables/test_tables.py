"""Files as people really save them. Each gives what the clean file gives, or a message that names the cause."""

import datetime
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest

import peerflow as pf
from peerflow.formats.series.observations import observations_in
from peerflow.formats.series.series_table import read_table
from tests.support import model_of, sis

GROUPS = ["teen", "adult", "old"]


def in_groups(**keys):
    return model_of({"S": 1, "U": 1}, "S -> U: S * contacts(U)", groups={"names": GROUPS, **keys})


def observed(path, unit="", origin=None):
    found = observations_in(read_table(path).named(["U", "S"]), None, unit, origin)
    return sorted(zip(found.series.tolist(), (found.times - found.origin).tolist(), found.values.tolist(), strict=True))


def ties(source, **keys):
    graph = pf.network(source, **keys).to_networkx()
    return sorted(graph.edges(data="weight")), sorted((node, *data.values()) for node, data in graph.nodes.items())


def scheduled(path):
    return pf.Model(extends=sis(), parameters={"beta": {"file": path}}).schedules["beta"][:2]


# For each kind of table: its rows, how it is read, and what it holds.
TABLES = {
    "data": (
        [["time", "U", "S"], [0, 0.25, 7], [1.5, 0.5, 6], [3, -0.125, 5]],
        observed,
        [("S", 0, 7), ("S", 1.5, 6), ("S", 3, 5), ("U", 0, 0.25), ("U", 1.5, 0.5), ("U", 3, -0.125)],
    ),
    "schedule": ([["time", "beta"], [0, 2.5], [1.5, 0.25], [4, 1]], scheduled, ((0, 1.5, 4), (2.5, 0.25, 1))),
    "matrix": (
        [["group", "old", "teen", "adult"], ["adult", 6, 4.5, 5], ["old", 9, 7, 8.25], ["teen", 3, 1, 2]],
        lambda path: in_groups(influence=path).influence,
        ((1, 2, 3), (4.5, 5, 6), (7, 8.25, 9)),
    ),
    "pyramid": (
        [["age", "people"], ["0-4", 10.5], ["5-9", 20], ["10+", 30.25]],
        lambda path: pf.contact_matrix(np.eye(3), path, ["0-4", "5-9", "10+"])["people"].values.tolist(),
        [10.5, 20, 30.25],
    ),
    "edges": (
        [["source", "target", "weight"], [1, 2, 0.5], [2, 3, 1.25], [3, 4, 2], [1, 4, 1]],
        lambda path: ties(path)[0],
        [(1, 2, 0.5), (1, 4, 1), (2, 3, 1.25), (3, 4, 2)],
    ),
    "people": (
        [["id", "state", "risk"], [3, "U", 0.5], [1, "S", 1.25], [2, "S", 2.5]],
        lambda path: ties("random", people=path, mean_degree=2)[1],
        [(1, "S", 1.25), (2, "S", 2.5), (3, "U", 0.5)],
    ),
}


def text_of(rows, between=",", point=".", minus="-", end="\n"):
    def cell(value):
        written = value if isinstance(value, str) else str(value).replace(".", point).replace("-", minus)
        return f'"{written}"' if between in written else written

    return "".join(between.join(map(cell, row)) + end for row in rows)


def workbook(path, *sheets):
    book = openpyxl.Workbook()
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet() if number else book.active
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


TITLE = "Table 2. Users in the district, 2010 to 2020"
WAYS = {
    "clean": lambda rows: text_of(rows).encode(),
    "marked UTF-8": lambda rows: text_of(rows, end="\r\n").encode("utf-8-sig"),
    "UTF-16": lambda rows: text_of(rows, "\t", end="\r\n").encode("utf-16"),
    "unmarked UTF-16": lambda rows: text_of(rows).encode("utf-16-be"),
    "Windows": lambda rows: f"Users of the district \u2013 a survey\n{text_of(rows)}".encode("cp1252"),
    "old Macintosh lines": lambda rows: text_of(rows, end="\r").encode(),
    "semicolons": lambda rows: text_of(rows, ";").encode(),
    "Excel's first line": lambda rows: f"sep=;\n{text_of(rows, ';')}".encode(),
    "spaces": lambda rows: text_of(rows, "   ").encode(),
    **{
        f"decimal commas and {name}": lambda rows, between=between: text_of(rows, between, ",").encode()
        for name, between in {"semicolons": ";", "tabs": "\t", "spaces": " ", "quotes": ","}.items()
    },
    "a typographic minus": lambda rows: text_of(rows, minus="\u2212").encode(),
    "a title": lambda rows: f"{TITLE}\n\n{text_of(rows, ';')}".encode(),
    "a padded title": lambda rows: text_of([[TITLE] + [""] * (len(rows[0]) - 1), *rows]).encode(),
    "a note": lambda rows: f"{text_of(rows)}\nSource: the district's survey\n".encode(),
    "empty rows": lambda rows: text_of([[], rows[0], [""] * len(rows[0]), *rows[1:], [], []]).encode(),
    "empty columns": lambda rows: text_of([["", *row, ""] for row in rows]).encode(),
    "stray spaces": lambda rows: text_of([[f" {each}\xa0" for each in rows[0]], *rows[1:]], " , ").encode(),
    "letter case": lambda rows: text_of([[each.swapcase() for each in rows[0]], *rows[1:]]).encode(),
}


@pytest.mark.parametrize("kind", TABLES)
def test_every_table_is_read_in_every_way(kind, tmp_path):
    rows, read, expected = TABLES[kind]
    for way, written in WAYS.items():
        (path := tmp_path / "table.csv").write_bytes(written(rows))
        assert read(path) == expected, way
    assert read(workbook(tmp_path / "plain.xlsx", rows)) == expected
    assert (
        read(workbook(tmp_path / "dressed.xlsx", [["Read me"]], [[TITLE], [], *([None, *r] for r in rows)])) == expected
    )


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("time;U\n0;1.234,5\n1;2.000\n", [1234.5, 2000]),
        ('time,U\n0,"1,234.5"\n1,"2,000"\n', [1234.5, 2000]),
        ("time;U\n0;1 234\n1;0,125\n", [1234, 0.125]),
        ("time,U\n0,1.234\n1,2.000\n", [1.234, 2]),
    ],
)
def test_the_rest_of_a_table_shows_what_marks_thousands(text, values, tmp_path):
    (path := tmp_path / "data.csv").write_text(text)
    assert [each[2] for each in observed(path)] == values


@pytest.mark.parametrize(
    ("times", "unit", "expected"),
    [
        (["2010", "2012", "2015"], "", [0, 2, 5]),
        (["2020-01-30", "2020-02-02", "2020-03-01"], "days", [0, 3, 31]),
        (["30/01/2020", "06/02/2020", "05/03/2020"], "weeks", [0, 1, 5]),
        (["01/30/2020", "02/06/2020", "03/05/2020"], "weeks", [0, 1, 5]),
        (["Nov 2019", "Jan 2020", "March 2021"], "months", [0, 2, 16]),
        (["2019Q4", "2020Q1", "2020Q3"], "years", [0, 0.25, 0.75]),
    ],
)
def test_years_and_dates_are_times(times, unit, expected, tmp_path):
    (path := tmp_path / "data.csv").write_text(text_of([["Date", "U"], *([each, 1] for each in times)]))
    assert [each[1] for each in observed(path, unit)] == pytest.approx(expected)


def test_dates_come_from_workbooks_and_frames_too(tmp_path):
    days = [datetime.datetime(2020, 2, 27), datetime.datetime(2020, 3, 1)]
    path = workbook(tmp_path / "data.xlsx", [["date", "U"], *([each, 1] for each in days)])
    for source in (path, pd.DataFrame({"date": days, "U": 1})):
        assert [each[1] for each in observed(source, "days", "2020-02-25")] == [2, 5]
    assert "read as years" in observations_in(read_table(path), None, "", None).cautions[0]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"time;U\n0;1,234\n1;2,000\n", "line 2.*decimals, or a mark between thousands"),
        (b"time;U\n0;1.234\n1;2.000\n", "decimals, or a mark between thousands"),
        (b"time,U\n0,0,5\n1,0,25\n", "line 2: expected 2 cells"),
        (b"time,U\n0,1\n#REF!,2\n", 'line 3.*"#REF!" is not a number'),
        (b"time,U\n0,5%\n", "without the %"),
        (b"time,U\n01/02/2020,1\n01/03/2020,2\n", "the day or the month first"),
        (b"time,U\n2010-11,1\n2011-12,2\n", "a month, or two years"),
        (b"time,U\n2020-02-30,1\n", "not a date"),
        (b'time,U\n0,"1\n1,2\n', "line 2: a quotation mark"),
        (b"month,week,U\n2,1,1\n", "could both be the time"),
        (b"\n\n", "is empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "UTF-8"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "old or a locked Excel file"),
        (b"PK\x03\x04 cut short", "not a valid xlsx"),
    ],
)
def test_what_is_in_doubt_is_refused_with_its_cause(content, cause, tmp_path):
    (path := tmp_path / "data.csv").write_bytes(content)
    with pytest.raises(pf.ModelError, match=cause):
        observed(path, "days")


def test_a_workbook_tells_of_other_sheets_and_of_formulas_without_values(tmp_path):
    rows, read, expected = TABLES["data"]
    path = workbook(tmp_path / "two.xlsx", rows, rows[:3])
    assert read(path) == expected
    assert '"Sheet" is read, and not "Sheet1"' in read_table(path).cautions[0]
    model = pf.Model(compartments={"U": 9}, parameters={"k": 1}, transitions={"stop": "U -> : k * U"})
    users = [["time", "U"], [0, 9], [1, 3]]
    with pytest.warns(UserWarning, match='"Sheet" is read, and not "Sheet1"'):
        pf.fit(model, workbook(tmp_path / "users.xlsx", users, users), ["k"], starts=2, intervals="none", seed=1)
    assert len(read_table(path, sheet="sheet1").rows) == len(read_table({"file": path, "sheet": 1}).rows) == 2
    with pytest.raises(pf.ModelError, match="cell B5: this formula has no value"):
        read(workbook(tmp_path / "formula.xlsx", [*rows, [4, "=B4*2", 1]]))


@pytest.mark.parametrize(
    ("page", "names"),
    [("cp1252", ["Zoë", "Jürgen", "Inès"]), ("cp1251", ["Наталья", "Владимир", "Екатерина"])],
)
def test_the_code_page_that_is_guessed_is_reported(page, names, tmp_path):
    (path := tmp_path / "ties.csv").write_text(text_of([["from", "to"], names[:2], names[1:]]), page)
    with pytest.warns(UserWarning, match=f'{page}, where line 2 has "{names[0]}"'):
        assert list(pf.network(path).labels) == names


def test_labelled_values_from_python_are_matched_by_label():
    rows, _, expected = TABLES["matrix"]
    frame = pd.DataFrame(rows[1:], columns=rows[0]).set_index("group")
    assert in_groups(influence=frame).influence == in_groups(contact_matrix=frame).contact_matrix == expected
    assert pf.Model(extends=in_groups(), parameters={"b": frame["old"]}).parameters["b"] == (3, 6, 9)
    with pytest.raises(pf.ModelError, match='"elder"'):
        in_groups(influence=frame.rename(index={"old": "elder"}, columns={"old": "elder"}))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_model_pasted_from_a_paper_is_the_clean_one(encoding, tmp_path):
    arrow, minus = ("->", "\u2013") if encoding == "cp1252" else ("\u2192", "\u2212")
    text = f"""
        [compartments]
        S = 0.9
        U = 0.1
        [parameters]
        \xb5 = {minus}2
        [transitions]
        start = \u201cS {arrow} U: {minus}\xb5 \xd7 S\xa0\xb7 contacts(U)\u201d
        stop = "U {arrow} S: (3 {minus} 1) \xf7 2 \xd7 U"
    """
    (path := tmp_path / "pasted.toml").write_text(text, encoding)
    with warnings.catch_warnings(action="ignore"):  # Of the code page.
        model = pf.load(path)
    assert pf.simulate(model, end=3).equals(pf.simulate(sis(), end=3))


def test_a_pyramid_may_have_its_ages_second(tmp_path):
    (path := tmp_path / "ages.csv").write_text("people,age\n10.5,0\n20,5\n30.25,10\n")
    assert TABLES["pyramid"][1](path) == TABLES["pyramid"][2]


def test_a_labelled_matrix_may_have_totals_and_no_other_row_more(tmp_path):
    (path := tmp_path / "matrix.csv").write_text(text_of([*TABLES["matrix"][0], ["Total", 18, 12.5, 15.25]]))
    assert in_groups(influence=path).influence == TABLES["matrix"][2]
    path.write_text(path.read_text().replace("Total", "other"))
    with pytest.raises(pf.ModelError, match="not a square matrix"):
        in_groups(influence=path)


def test_names_that_are_nearly_the_same_are_reported(tmp_path):
    (path := tmp_path / "ties.csv").write_text("from,to\nAnn,Bea\nBea,Cy\nANN,Cy\n")
    with pytest.warns(UserWarning, match='"Ann" and "ANN" are read as two people'):
        assert len(pf.network(path)) == 4

"""A user's text stays text, wherever it goes."""

import base64
import csv
import re
import zipfile
from xml.etree import ElementTree

import networkx as nx
import openpyxl
import pytest

import peerflow as pf
from tests.support import model_of, sis

NAMES = ["=1+1 <b>$x^$ --> & {{ 7 }}", "_hidden \\input{x}", "@a\x01b\tc", "+" + "long " * 80 + "name"]
_FORMULA = re.compile(r"\s*[=@]|\s*[-+](?![\d.]|inf)")


def awkward():
    texts = dict.fromkeys(["name", "description", "source"], NAMES[2] + NAMES[0] + NAMES[3])
    notes = {key: {"U": NAMES[0], "S": NAMES[2], "t": NAMES[3], "beta": NAMES[1]} for key in ("labels", "units")}
    return pf.Model(extends=sis(), groups={"names": NAMES}, **texts, **notes)


def friends():
    return nx.relabel_nodes(nx.cycle_graph(40), dict(enumerate(NAMES)) | {n: f"p{n}" for n in range(4, 40)})


RESULTS = {
    "simulate": lambda: pf.simulate(awkward(), end=1),
    "log": lambda: pf.simulate(awkward(), "abm", network=friends(), log=True, end=5, seed=1),
    "r0": lambda: pf.next_generation(awkward()),
    "histories": lambda: pf.histories(awkward(), network=friends(), end=1, points=3, runs=2, seed=1),
    "scenarios": lambda: pf.scenarios(sis(), {name: {"parameters": {"beta": 1}} for name in NAMES}, "ode", end=1),
    "fit": lambda: pf.fit(
        sis(),
        {"time": [1, 2, 3], NAMES[0]: [0.2, 0.3, 0.4]},
        observe={NAMES[0]: "U"},
        free=["beta"],
        starts=1,
        seed=1,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", RESULTS)
def test_no_name_becomes_a_formula_a_tag_or_a_broken_figure(kind, tmp_path):
    result = RESULTS[kind]()
    for name in ("a.csv", "a.html", "a.nc"):
        pf.save(result, tmp_path / name)
    with (tmp_path / "a.csv").open(encoding="utf-8", newline="") as stream:
        assert [cell for row in csv.reader(stream) for cell in row if _FORMULA.match(cell)] == []
    page = (tmp_path / "a.html").read_text("utf-8")
    assert "<b>$" not in page
    pictures = [base64.b64decode(each).decode() for each in re.findall(r"base64,([^\"]*)", page)]
    assert {ElementTree.fromstring(each).tag.rpartition("}")[2] for each in pictures} == {"svg"}
    if kind in ("simulate", "scenarios"):
        assert "_hidden" in "".join(pictures)


def test_a_letter_that_no_font_has_is_one_warning(tmp_path):
    model = model_of({"U": 1}, "U -> : U", labels={"U": "\U0010fff0 and \U0010fff1"})
    with pytest.warns(UserWarning, match="No font here") as caught:
        pf.save(pf.simulate(model), tmp_path / "a.png")
    assert len(caught) == 1


def test_a_notebook_shows_the_equations():
    shown = model_of({"U": 1}, "U[$] -> : U", groups={"names": ["$"]})._repr_latex_()
    assert shown.startswith("$$\\begin{aligned}\n\\frac{dU}{dt} &= - U")
    assert re.findall(r"(?<!\\)\$", shown) == ["$"] * 4


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize(("name", "read"), [("a.xml", pf.load), ("a.graphml", pf.network), ("a.gexf", pf.network)])
def test_xml_cannot_pull_in_another_file(name, read, encoding, tmp_path):
    (tmp_path / "other.txt").write_text("private")
    entity = f'<!DOCTYPE a [<!ENTITY x SYSTEM "{(tmp_path / "other.txt").as_uri()}">]>'
    (tmp_path / name).write_text(f'<?xml version="1.0"?>{entity}<a>&x;</a>', encoding)
    with pytest.raises(pf.ModelError, match="DOCTYPE"):
        read(tmp_path / name)


def test_a_workbook_cannot_hold_an_entity(tmp_path):
    book = openpyxl.Workbook()
    book.active.append([1, 2])
    book.save(tmp_path / "clean.xlsx")
    with zipfile.ZipFile(tmp_path / "clean.xlsx") as clean, zipfile.ZipFile(tmp_path / "a.xlsx", "w") as changed:
        for name in clean.namelist():
            entity = b'<!DOCTYPE a [<!ENTITY x "2">]><worksheet'
            changed.writestr(name, clean.read(name).replace(b"<worksheet", entity).replace(b">2</v>", b">&x;</v>"))
    assert len(pf.network(tmp_path / "clean.xlsx")) == 2
    with pytest.raises(pf.ModelError, match="xlsx"):
        pf.network(tmp_path / "a.xlsx")


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.toml", '[compartments]\nU = 1\n[transitions]\na = "U -> : {}"'),
        ("a.edges", "1 2 {{'weight': {}}}"),
        ("a.gml", 'graph [ node [ id 1 label "{}" ] node [ id 2 label "b" ] edge [ source 1 target 2 weight "x" ] ]'),
    ],
)
def test_code_in_a_file_is_not_run(name, text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / name).write_text(text.format("open('ran','w').write('1')"))
    with pytest.raises(pf.ModelError):
        (pf.load if name == "a.toml" else pf.network)(name)
    assert not (tmp_path / "ran").exists()


def test_sbml_and_graphml_can_be_read_back_whatever_the_names(tmp_path):
    pf.save(awkward(), tmp_path / "a.xml")
    assert pf.load(tmp_path / "a.xml").description == awkward().description.replace("\x01", " ").replace("\t", " ")
    pf.save(pf.network(friends()), tmp_path / "a.graphml")
    assert pf.network(tmp_path / "a.graphml").labels[:2] == NAMES[:2]

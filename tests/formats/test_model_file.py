import re

import pytest

import peerflow as pf

YOUTH = """\
name = "youth"
description = "Zwei Altersgruppen, β für jede."
using = ["U"]

[groups]
names = ["teen", "adult"]
influence = [[2.0, 0.5], [0.1, 1.0]]

[compartments]
S = [0.25, 0.70]
U = [0.04, 0.01]

[parameters]
beta = [1.5, 0.6]
quit = 0.3

[transitions]
start = "S -> U: beta * S * contacts(U)"
stop = "U -> S: quit * U"
"""
MATRIX = ((2.0, 0.5), (0.1, 1.0))


@pytest.fixture
def write(tmp_path):
    def write(name, text, encoding="utf-8"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return write


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r")])
def test_a_file_is_the_same_model_as_its_keys(write, encoding, newline):
    assert pf.load(write("a.toml", YOUTH.replace("\n", newline), encoding)) == pf.Model(
        name="youth",
        description="Zwei Altersgruppen, β für jede.",
        using=["U"],
        groups={"names": ["teen", "adult"], "influence": MATRIX},
        compartments={"S": [0.25, 0.70], "U": [0.04, 0.01]},
        parameters={"beta": [1.5, 0.6], "quit": 0.3},
        transitions={"start": "S -> U: beta * S * contacts(U)", "stop": "U -> S: quit * U"},
    )


def test_extends_replaces_adds_and_drops_by_name(write):
    write("base/youth.toml", YOUTH)
    child = """
        extends = "base/youth.toml"
        parameters = { beta = 9, quit = false }
        transitions = { stop = false, die = "U -> : U" }
    """
    model = pf.load(write("child.toml", child))
    assert (model.name, model.using, model.influence) == ("child", ("U",), MATRIX)
    assert model.parameters == {"beta": 9}
    assert list(model.transitions) == ["start", "die"]


def test_a_contact_matrix_replaces_an_inherited_influence(write):
    model = pf.Model(extends=write("youth.toml", YOUTH), groups={"contact_matrix": MATRIX})
    assert (model.influence, model.contact_matrix) == (None, MATRIX)


def test_a_fault_in_an_inherited_entry_names_the_file_that_it_came_from(write):
    write("youth.toml", YOUTH)
    with pytest.raises(pf.ModelError, match=r'youth\.toml, line 19, transition "stop": unknown name "quit"'):
        pf.load(write("child.toml", 'extends = "youth.toml"\nparameters = {quit = false}'))


@pytest.mark.parametrize(
    ("name", "text", "encoding", "message"),
    [
        ("a.toml", 'extends = "a.toml"', "utf-8", "in a circle"),
        ("a.toml", 'extends = "suar-share"', "utf-8", 'Did you mean "suar-shares"?'),
        ("a.toml", "", "utf-8", "needs a [compartments] table"),
        ("a.toml", YOUTH.replace("0.3", ".3"), "utf-8", "line 15: not valid TOML"),
        ("a.toml", YOUTH + 'stop = "U -> S: U"\n', "utf-8", "This name is set twice"),
        (
            "a.toml",
            YOUTH + "[events]\ndrive = { at = 1 }",
            "utf-8",
            'line 21, event "drive": an event needs either set',
        ),
        ("a.toml", "format = 6\n" + YOUTH, "utf-8", "line 1, format: this is in format 6"),
        ("a.xml", "<sbml/>", "utf-8", "not valid SBML"),
    ],
    ids=range(8),
)
def test_a_bad_file(write, name, text, encoding, message):
    with pytest.raises(pf.ModelError, match=re.escape(message)):
        pf.load(write(name, text, encoding))


def with_matrix(write, text):
    write("study/mixing.csv", text)
    return pf.load(write("study/youth.toml", YOUTH.replace("[[2.0, 0.5], [0.1, 1.0]]", '"mixing.csv"')))


@pytest.mark.parametrize(
    "text",
    [
        "2,0.5\n0.1,1",
        "\ufeff2; 0.5\r\n\r\n1e-1; 1\r\n",
        "teen\tadult\n2\t0.5\n0.1\t1\n",
        "adult,teen\n1,0.1\n0.5,2\n",
        ",teen,adult\nadult,0.1,1\nteen,2,0.5\n",
        '"adult","teen"\n"teen",0.5,2\n"adult",1,0.1\n',
    ],
)
def test_a_matrix_file_lies_beside_its_model_and_is_matched_by_label(write, text):
    assert with_matrix(write, text).influence == MATRIX


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2,0.5\n", "has 1 rows"),
        ("2,0.5\n0.1\n", "line 2: expected 2 cells, but found 1"),
        ("2;1,500\n1;1\n", "a mark between thousands"),
        ("2,\n0.1,1\n", '"" is not a number'),
        ("2,nan\n0.1,1\n", "finite"),
        ("young,old\n2,0.5\n0.1,1\n", 'has the labels "young", "old"'),
    ],
)
def test_a_bad_matrix_file(write, text, message):
    with pytest.raises(pf.ModelError, match=f"line 7, groups.influence: .*{re.escape(message)}"):
        with_matrix(write, text)

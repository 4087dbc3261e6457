import re

import pytest

import peerflow as pf
from tests.support import model_of, sis

GROUPED = {"groups": {"names": ["teen", "adult"]}}


def test_an_error_quotes_the_line_and_suggests_the_spelling(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "youth.toml").write_text(
        '[compartments]\nS = 9\nU = 1\n[parameters]\nbeta = 1\n[transitions]\nstart = "S -> U: betta * S"\n'
    )
    with pytest.raises(pf.ModelError) as caught:
        pf.load("youth.toml")
    assert isinstance(caught.value, ValueError)
    assert str(caught.value).splitlines() == [
        'youth.toml, line 7, transition "start": unknown name "betta". Did you mean "beta"?',
        '    start = "S -> U: betta * S"',
        "                     ^^^^^",
    ]


@pytest.mark.parametrize(
    ("transition", "message"),
    [
        ("S -> U", 'A transition reads "from -> to: rate"'),
        ("S => U: 1", 'unexpected "="'),
        ("-> : 1", "both sides of the arrow are empty"),
        ("S -> V: 1", 'unknown compartment "V"'),
        ("0.5 S -> U: 1", "a whole number of people"),
        ("S -> U:", "but the text ends"),
        ("S -> U: 2 S", 'To multiply, write "*"'),
        ("S -> U: (S", 'expected ")"'),
        ("S -> U: sqr(S)", 'Did you mean "sqrt"?'),
        ("S -> U: where(S, 1)", "where takes 3 arguments, not 2"),
        ("S -> U: 1e999", "too large"),
        ("S -> U: S[teen]", "this model has no [groups]"),
        ("S -> U: contacts(S * U)", "weighted sum of compartments"),
        ("S -> U: contacts(U + 1)", "weighted sum of compartments"),
        ("S -> U: __import__('os')", 'unexpected "\'"'),
        ("S -> U: S.real", 'unexpected "."'),
        pytest.param("S -> U: " + "(" * 999 + "S" + ")" * 999, "operations deep", id="brackets"),
        pytest.param("S -> U: " + "S + " * 999 + "S", "operations deep", id="sum"),
    ],
)
def test_a_bad_transition(transition, message):
    with pytest.raises(pf.ModelError, match=f'transition "t0": .*{re.escape(message)}'):
        model_of({"S": 1, "U": 1}, transition)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"events": {"drive": {"at": 1}}}, "an event needs either set"),
        ({"parameter": {}}, 'Did you mean "parameters"?'),
        ({"transitions": {"t0": False, "t1": False}}, "needs a [transitions] table"),
        ({"transitions": {"t9": False}}, "no such entry to drop"),
        ({"compartments": {"S": -1}}, 'compartment "S": expected 0 or more'),
        ({"compartments": {"S": [1, 2]}}, "this model has no groups"),
        ({"parameters": {"beta": "2"}}, "without quotes"),
        ({"parameters": {"beta": True}}, "expected a number"),
        ({"parameters": {"beta": float("inf")}}, "finite"),
        ({"parameters": {"S": 1}}, "also in [compartments]"),
        ({"parameters": {"t": 1}}, "its own meaning"),
        ({"parameters": {"a b": 1}}, "only letters"),
        ({"definitions": {"a": "b", "b": "a"}}, "in a circle"),
        ({"using": "U"}, "expected a list"),
        ({"using": ["u"]}, 'Did you mean "U"?'),
        ({"removed": ["U"]}, "both using and removed"),
        ({"labels": {"betta": "Starting"}}, 'Did you mean "beta"?'),
        ({"groups": {"names": ["a", "a"]}}, '"a" is listed twice'),
        ({"groups": {"names": ["next"]}}, "cannot name a group"),
        ({"groups": {"names": ["a", "b"], "influence": [[1, 2]]}}, "2 rows of 2 numbers"),
        ({"groups": {"names": ["a"], "influence": [[-1]]}}, "0 or more"),
        ({"groups": {"names": ["a"], "influence": [[1]], "contact_matrix": [[1]]}}, "not both"),
        (GROUPED | {"parameters": {"beta": [1, 2, 3]}}, "each of the 2 groups, not 3"),
        (GROUPED | {"transitions": {"x": "-> S[ten]: 1"}}, 'Did you mean "teen"?'),
        (GROUPED | {"transitions": {"x": "S[next] -> S: 1"}}, "only be where people go"),
        (GROUPED | {"transitions": {"x": "-> S[teen]: S"}}, "Write total(X) for everyone"),
    ],
)
def test_a_bad_entry(keys, message):
    with pytest.raises(pf.ModelError, match=re.escape(message)):
        pf.Model(extends=sis(), **keys)

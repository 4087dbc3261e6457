import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import peerflow as pf
from peerflow.model.equations import terms_of, write, write_term
from peerflow.model.expressions.syntax import parse_expression
from peerflow.model.model import table_of
from peerflow.model.setup import set_up
from tests.support import model_of

GROUPS = {"names": ["a", "b"], "influence": [[1, 2], [3, 4]]}


def value_of(text, **keys):
    model = model_of({"x": [2, 5] if "groups" in keys else 2, "y": 3}, "x -> y: 1", definitions={"v": text}, **keys)
    setup = set_up(model)
    return (
        table_of(model)
        .definitions.evaluate(setup.start, setup.parameters, table_of(model).coupling)[0]
        .squeeze()
        .tolist()
    )


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 + x * y", 7),
        ("12 / x / y", 2),
        ("1 - x - y", -4),
        ("-x^2", -4),
        ("x^y^x", 512),
        ("x ** -1", 0.5),
        ("1.5e1 + .5 + 2.", 17.5),
        ("1 < x < y", 1),
        ("y > x > 2", 0),
        ("not x > y and y", 1),
        ("1 or 1 and 0", 1),
        ("where(x > y, 1, 7)", 7),
        ("max(x, 9, y)", 9),
        ("contacts(x + 2 * y)", 8),
        ("total(x)", 2),
    ],
)
def test_operators_bind_as_in_python(text, value):
    assert value_of(text) == value


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("total(x)", [7, 7]),
        ("x[b]", [5, 5]),
        ("x[next]", [5, 0]),
        ("contacts(x)", [12, 26]),
        ("contacts((x + y) / 2 - y / 2)", [6, 13]),
    ],
)
def test_groups(text, values):
    assert value_of(text, groups=GROUPS) == values


def test_contacts_by_each_kind_of_matrix():
    assert value_of("contacts(x)", groups={"names": ["a", "b"]}) == [7, 7]
    survey = {"names": ["a", "b"], "contact_matrix": GROUPS["influence"]}
    assert value_of("contacts(x)", groups=survey) == pytest.approx([2 / 5 + 2 * 5 / 8, 3 * 2 / 5 + 4 * 5 / 8])
    assert value_of("contacts(x + y)", groups=survey, removed=["y"]) == [3, 7]


arithmetic = st.recursive(
    st.sampled_from(["x", "y", "0.5", "7"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from([" + ", " - ", " * ", " / ", "**"]), inner).map("".join),
        inner.map("({})".format),
        inner.map("-{}".format),
    ),
    max_leaves=8,
)


@given(arithmetic)
def test_arithmetic_agrees_with_python_and_survives_printing(text):
    numbers = {"x": np.float64(2), "y": np.float64(3), "half": np.float64(0.5), "seven": np.float64(7)}
    with np.errstate(all="ignore"):
        expected = eval(text.replace("0.5", "half").replace("7", "seven"), numbers)
    np.testing.assert_allclose([value_of(text), value_of(write(parse_expression(text)))], expected, rtol=1e-9)


pieces = [*"xy12.e+-*/^<=()[],: ", "->", "next", "a", "contacts(", "total(", "where(", "not ", " and ", "β", "'", "\n"]


@settings(max_examples=500)
@given(st.sampled_from(["", "x -> y: ", "-> x[a]: "]), st.lists(st.sampled_from(pieces), max_size=9).map("".join))
def test_any_text_is_a_model_or_a_model_error(start, text):
    with contextlib.suppress(pf.ModelError):
        assert model_of({"x": 1, "y": 1}, start + text, groups=GROUPS).transitions == {"t0": start + text}


def test_the_equations_follow_from_the_transitions():
    model = model_of({"S": 1, "U": 1, "Z": 0}, "S + U -> 2 U: S * U", "2 U -> S: U - 1", "-> S: 3")
    equations = {name: [*map(write_term, terms)] for name, terms in terms_of(model, table_of(model)).items()}
    assert equations == {"S": ["- S * U", "+ (U - 1)", "+ 3"], "U": ["+ S * U", "- 2 * (U - 1)"], "Z": []}

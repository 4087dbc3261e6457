"""What holds for every model, tried on random ones."""

import contextlib
import math
import tomllib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import peerflow as pf
from tests.support import METHODS, RANDOM, run, states_of

NAMES = ["S", "U", "lambda", "β", "N"]
CONSTANTS = st.integers(1, 30).map(lambda number: number / 10)
FORMS = {
    "({} + {})": lambda a, b: a + b,
    "({} * {})": lambda a, b: a * b,
    "({} / (1 + {}))": lambda a, b: a / (1 + b),
    "abs({} - {})": lambda a, b: abs(a - b),
    "min({}, {})": min,
    "max({}, {})": max,
    "sqrt(1 + {} + {}^2)": lambda a, b: math.sqrt(1 + a + b**2),
    "(exp(-{}) + log(1 + {}))": lambda a, b: math.exp(-a) + math.log(1 + b),
    "(2 + sin({}) * cos({}))": lambda a, b: 2 + math.sin(a) * math.cos(b),
}


def factors(names):
    """Expressions that are never negative: their text, and a plain function of the shares and the parameter k."""

    def joined(form, first, second):
        return form.format(first[0], second[0]), lambda values: FORMS[form](first[1](values), second[1](values))

    leaves = st.one_of(
        CONSTANTS.map(lambda number: (str(number), lambda _: number)),
        st.sampled_from([*names, "k"]).map(lambda name: (name, lambda values: values[name])),
    )
    return st.recursive(leaves, lambda two: st.builds(joined, st.sampled_from([*FORMS]), two, two), max_leaves=4)


@st.composite
def closed_models(draw):
    """A model in which nobody comes or goes, and whose flows stop when their source is empty."""
    names = NAMES[: draw(st.integers(2, 5))]
    groups = draw(st.sampled_from([[], ["a"], ["a", "b", "c"]]))

    def each_group(strategy):
        return st.lists(strategy, min_size=len(groups), max_size=len(groups)) if groups else strategy

    transitions = {}
    for number in range(draw(st.integers(1, 5))):
        source, target = draw(st.permutations(names))[:2]
        others = draw(st.sampled_from(["", f" * contacts({target})", f" * total({target})", " * (1 + sin(t))"]))
        target += draw(st.sampled_from(["", *(f"[{group}]" for group in groups)]))
        transitions[f"move{number}"] = f"{source} -> {target}: {source} * {draw(factors(names))[0]}{others}"
    starts = {name: draw(each_group(st.integers(int(name == "S"), 4))) for name in names}
    size = np.sum([*starts.values()])
    keys = {"groups": {"names": groups, "influence": draw(each_group(each_group(CONSTANTS)))}} if groups else {}
    return pf.Model(
        compartments={name: np.divide(each, size).tolist() for name, each in starts.items()},
        parameters={"k": draw(each_group(CONSTANTS))},
        transitions=transitions,
        name=draw(st.text(max_size=8)),
        description=draw(st.text()),
        labels={"U": draw(st.text(max_size=8))},
        using=["U"],
        **keys,
    )


@pytest.mark.parametrize("method", METHODS)
@given(model=closed_models(), people=st.sampled_from([40, 3000]), network=st.sampled_from(["complete", "random"]))
@settings(max_examples=20)
def test_people_are_conserved_and_counts_are_never_negative(method, model, people, network):
    options = {"network": network} if method == "abm" else {}
    states = states_of(run(model, method, runs=3, population=people, end=2, points=5, **options), model)
    if method in RANDOM:
        assert (states.sum(axis=-1) == people).all()
        assert (states >= 0).all()
        assert (states == states.round()).all()
    else:
        assert np.allclose(states.sum(axis=-1), people, rtol=1e-10)
        assert (states >= -1e-10 * people).all()


@given(factors(["x", "y"]), st.lists(st.floats(0, 5), min_size=3, max_size=3))
@settings(max_examples=60)
def test_a_compiled_rate_equals_plain_arithmetic(factor, numbers):
    text, function = factor
    values = dict(zip("xyk", numbers, strict=True))
    model = pf.Model(
        compartments={"x": values["x"], "y": values["y"], "sum": 0, "rest": 1},
        parameters={"k": values["k"]},
        transitions={"add": f"-> sum: {text}"},
    )
    # The rate is constant, so its integral over one unit of time is the rate.
    assert pf.simulate(model, "dp5", times=[1], step=1)["sum"].item() == pytest.approx(function(values), rel=1e-12)


@given(closed_models())
@settings(max_examples=40)
def test_a_model_survives_saving_and_loading(tmp_path_factory, model):
    pf.save(model, path := tmp_path_factory.mktemp("models") / "model.toml")
    assert pf.load(path).to_toml() == model.to_toml()
    assert pf.load(path) == model


@given(st.one_of(st.text(), st.text("SUk0123456789.e+-*/^()[],<>=!: \n−×→")), st.sampled_from(["", "S -> U: "]))  # noqa: RUF001
@settings(max_examples=300)
def test_any_text_is_a_transition_or_a_model_error(text, start):
    with contextlib.suppress(pf.ModelError):
        model = pf.Model(compartments={"S": 1, "U": 1}, parameters={"k": 1}, transitions={"a": start + text})
        assert pf.Model(**tomllib.loads(model.to_toml())) == model


@given(st.sampled_from(["suar-age", "heroin"]), st.integers(0, 10**4), st.integers(0, 9), st.binary(max_size=6))
@settings(max_examples=200)
@pytest.mark.filterwarnings("ignore:.*code page")
def test_any_damage_to_a_file_leaves_a_model_or_a_model_error(tmp_path_factory, name, place, lost, added):
    whole = pf.load(name).to_toml().encode()
    place %= len(whole)
    (path := tmp_path_factory.getbasetemp() / "damaged.toml").write_bytes(whole[:place] + added + whole[place + lost :])
    with contextlib.suppress(pf.ModelError):
        assert pf.Model(**tomllib.loads(pf.load(path).to_toml())) == pf.load(path)


KEYS = "format name using removed groups compartments parameters definitions transitions events stages labels extends"
INNER = "S U k names influence at when set count exits times values between attribute S->U:k"
WORDS = st.sampled_from(INNER.split())
VALUES = st.recursive(
    st.one_of(WORDS, st.booleans(), st.integers(), st.floats(), st.dates()),
    lambda inner: st.one_of(st.lists(inner, max_size=3), st.dictionaries(WORDS, inner, max_size=3)),
    max_leaves=6,
)


@given(st.sampled_from(KEYS.split()), VALUES)
@settings(max_examples=400)
def test_any_value_of_any_key_is_a_model_or_a_model_error(key, value):
    keys = {"compartments": {"S": 1, "U": 1}, "parameters": {"k": 1}, "transitions": {"a": "U -> S: U"}}
    with contextlib.suppress(pf.ModelError):
        model = pf.Model(**keys | {key: value})
        assert pf.Model(**tomllib.loads(model.to_toml())) == model

"""What holds for every model, tried on random ones."""

import contextlib
import math
import tempfile
import tomllib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import peerflow as pf
from tests.support import METHODS, RANDOM, run, slow, states_of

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


def for_all(*strategies, examples):
    """Make a test of a property. The quick run tries a quarter of the examples, and the slow run all."""

    def as_test(check):
        @pytest.mark.parametrize("count", [examples // 4, slow(examples)])
        def test(count):
            settings(max_examples=count)(given(*strategies)(check))()

        return test

    return as_test


def loaded_from(content):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.toml"
        if isinstance(content, bytes):
            path.write_bytes(content)
        else:
            pf.save(content, path)
        return pf.load(path)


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


@for_all(closed_models(), st.sampled_from([40, 3000]), st.sampled_from(["complete", "random"]), examples=24)
def test_people_are_conserved_and_counts_are_never_negative(model, people, network):
    for method in METHODS:
        options = {"network": network} if method == "abm" else {}
        states = states_of(run(model, method, runs=3, population=people, end=2, points=5, **options), model)
        if method in RANDOM:
            assert (states.sum(axis=-1) == people).all(), method
            assert (states >= 0).all(), method
            assert (states == states.round()).all(), method
        else:
            assert np.allclose(states.sum(axis=-1), people, rtol=1e-10), method
            assert (states >= -1e-10 * people).all(), method


@for_all(closed_models(), st.sampled_from(["share", "count", "per-tie"]), examples=24)
def test_pairs_conserve_people_and_without_contacts_follow_the_ode(model, exposure):
    options = {"population": 40, "end": 2, "points": 5}
    pairs = pf.simulate(model, "pair", network="random", mean_degree=3, exposure=exposure, seed=1, **options)
    states = states_of(pairs, model)
    assert np.allclose(states.sum(axis=-1), 40, rtol=1e-8)
    assert (states >= 0).all()
    assert np.allclose(pairs["risk"].sum("person"), pairs["U"].values.reshape(5, -1).sum(axis=1), atol=1e-6)
    if "contacts" not in "".join(model.transitions.values()):
        start = {name: pairs[name].values[0].round().tolist() for name in model.compartments}
        assert np.allclose(states, states_of(pf.simulate(model, initial=start, **options), model), atol=1e-5)


@st.composite
def contagions(draw):
    """A model whose users pass through up to three compartments, and its R0 from matrices that are written by hand."""
    users = ["U", "A", "B"][: draw(st.integers(1, 3))]
    text, function = draw(factors(["S"]))
    k = draw(CONSTANTS)
    transitions = {}
    gains, losses = np.zeros((2, len(users), len(users)))
    for index, name in enumerate(users):
        beta, stopping, moving = (draw(CONSTANTS) for _ in range(3))
        transitions[f"start{name}"] = f"S -> U: {beta} * S * contacts({name}) * (1 + {text})"
        transitions[f"stop{name}"] = f"{name} -> S: {stopping} * {name} * (1 + U)"
        gains[0, index] = beta * (1 + function({"S": 1, "k": k}))
        losses[index, index] = stopping
        if (target := draw(st.integers(0, len(users) - 1))) != index:
            transitions[f"move{name}"] = f"{name} -> {users[target]}: {moving} * {name}"
            losses[[index, target], index] += [moving, -moving]
    compartments = {"S": 1 - 0.1 * len(users)} | dict.fromkeys(users, 0.1)
    order = draw(st.permutations(list(compartments.items())))
    model = pf.Model(compartments=dict(order), parameters={"k": k}, transitions=transitions, using=users)
    return model, max(abs(np.linalg.eigvals(gains @ np.linalg.inv(losses))))


@for_all(contagions(), examples=40)
def test_r0_is_the_spectral_radius_of_the_next_generation_matrix(contagion):
    model, exact = contagion
    assert pf.r0(model) == pytest.approx(exact, rel=1e-9)


@for_all(factors(["x", "y"]), st.lists(st.floats(0, 5), min_size=3, max_size=3), examples=60)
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


@for_all(closed_models(), examples=40)
def test_a_model_survives_saving_and_loading(model):
    loaded = loaded_from(model)
    assert loaded.to_toml() == model.to_toml()
    assert loaded == model


TEXTS = st.one_of(st.text(), st.text("SUk0123456789.e+-*/^()[],<>=!: \n−×→"))  # noqa: RUF001


@for_all(TEXTS, st.sampled_from(["", "S -> U: "]), examples=300)
def test_any_text_is_a_transition_or_a_model_error(text, start):
    with contextlib.suppress(pf.ModelError):
        model = pf.Model(compartments={"S": 1, "U": 1}, parameters={"k": 1}, transitions={"a": start + text})
        assert pf.Model(**tomllib.loads(model.to_toml())) == model


FILES = st.sampled_from(["suar-age", "heroin"])


@pytest.mark.filterwarnings("ignore:.*code page")
@for_all(FILES, st.integers(0, 10**4), st.integers(0, 9), st.binary(max_size=6), examples=200)
def test_any_damage_to_a_file_leaves_a_model_or_a_model_error(name, place, lost, added):
    whole = pf.load(name).to_toml().encode()
    place %= len(whole)
    with contextlib.suppress(pf.ModelError):
        model = loaded_from(whole[:place] + added + whole[place + lost :])
        assert pf.Model(**tomllib.loads(model.to_toml())) == model


KEYS = "format name using removed groups compartments parameters definitions transitions events stages labels extends"
INNER = "S U k names influence at when set count exits times values between attribute S->U:k"
WORDS = st.sampled_from(INNER.split())
VALUES = st.recursive(
    st.one_of(WORDS, st.booleans(), st.integers(), st.floats(), st.dates()),
    lambda inner: st.one_of(st.lists(inner, max_size=3), st.dictionaries(WORDS, inner, max_size=3)),
    max_leaves=6,
)


@for_all(st.sampled_from(KEYS.split()), VALUES, examples=400)
def test_any_value_of_any_key_is_a_model_or_a_model_error(key, value):
    keys = {"compartments": {"S": 1, "U": 1}, "parameters": {"k": 1}, "transitions": {"a": "U -> S: U"}}
    with contextlib.suppress(pf.ModelError):
        model = pf.Model(**keys | {key: value})
        assert pf.Model(**tomllib.loads(model.to_toml())) == model

"""Small models and statistical checks that many tests share.

Every random test fixes its seed. Tolerances come from the standard error, and are set so that a right simulator
would fail a check on about one seed in 100,000.
"""

import os
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import peerflow as pf

RANDOM = ["ssa", "tau", "abm"]
METHODS = ["ode", "dp5", *RANDOM]
DATA = Path(os.environ.get("PEERFLOW_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
Z = 4.5
CHANCE = 1e-5


def slow(*values):
    """Return one case of a parametrised test, which the quick run leaves out."""
    return pytest.param(*values, marks=pytest.mark.slow)


def model_of(compartments, *transitions, **keys):
    """Return a model whose transitions are named t0, t1 and so on."""
    return pf.Model(
        compartments=compartments, transitions={f"t{n}": text for n, text in enumerate(transitions)}, **keys
    )


def run(model, method, runs=1, seed=1, **options):
    """Simulate by any method, leaving out the options that the ODE would refuse."""
    return pf.simulate(model, method, **options, **({"runs": runs, "seed": seed} if method in RANDOM else {}))


def sis():
    return model_of(
        {"S": 0.9, "U": 0.1},
        "S -> U: beta * S * contacts(U)",
        "U -> S: quit * U",
        parameters={"beta": 2, "quit": 1},
        using=["U"],
    )


def slowed(model, name=None):
    """Return the model with the rate of one transition, by default its first, 5% too low."""
    name = name or next(iter(model.transitions))
    arrow, rate = model.transitions[name].split(":")
    return pf.Model(extends=model, transitions={name: f"{arrow}: 0.95 * ({rate})"})


def states_of(result, model):
    """Return an array of shape ([runs,] times, slots)."""
    array = np.stack([result[name].values for name in model.compartments], axis=-2 if model.groups else -1)
    return array.reshape(*array.shape[:-2], -1) if model.groups else array


def refuse_nan(*arrays):
    """Any comparison with NaN is false, so a check that is meant to fail would pass."""
    for each in arrays:
        assert not np.isnan(np.asarray(each, float)).any(), "a statistical check was given NaN"


def has_mean(samples, exact):
    samples = np.asarray(samples, float)
    refuse_nan(samples, exact, samples.std(ddof=1))
    return abs(samples.mean() - exact) <= Z * samples.std(ddof=1) / np.sqrt(samples.size)


def is_near(result, name, exact):
    """Tell whether an estimate is within Z standard errors, which its 95% interval gives, of the exact value."""
    estimate, lower, upper = (result[name + end].values for end in ("", "_lower", "_upper"))
    refuse_nan(estimate, lower, upper, exact)
    return bool(np.all(abs(estimate - exact) <= Z * (upper - lower) / (2 * 1.96)))


def has_variance(samples, exact):
    samples = np.asarray(samples, float)
    return has_mean((samples - samples.mean()) ** 2 * samples.size / (samples.size - 1), exact)


def has_distribution(observed, chances):
    """Pearson's test of counts against exact chances. Rare outcomes are pooled."""
    observed = np.asarray(observed)
    chances = np.asarray(chances)
    refuse_nan(observed, chances)
    if observed[chances <= 0].any():
        return False
    order = np.argsort(chances)
    observed, expected = observed[order], chances[order] * observed.sum() / chances.sum()
    rare = max(np.searchsorted(expected, 20), np.searchsorted(np.cumsum(expected), 20) + 1)
    pooled = [np.append(each[:rare].sum(), each[rare:]) for each in (observed, expected)]
    refuse_nan(chance := stats.chisquare(*pooled).pvalue)
    return chance > CHANCE


def are_alike(first, second):
    """Test that two ensembles, of shape (runs, ...), have the same distribution in every entry."""
    first = first.reshape(len(first), -1)
    second = second.reshape(len(second), -1)
    refuse_nan(first, second)
    chances = []
    for pair in zip(first.T, second.T, strict=True):
        edges = np.unique(np.quantile(np.concatenate(pair), np.linspace(0.01, 0.99, 15), method="lower"))
        table = np.array([np.bincount(np.searchsorted(edges, each), minlength=len(edges) + 1) for each in pair])
        chances.append(stats.chi2_contingency(table[:, table.sum(axis=0) >= 40]).pvalue)
    refuse_nan(chances)
    return min(chances) > CHANCE / len(chances)


def link_or_skip(link, target):
    """Make a symbolic link. Windows needs a privilege for that, and wine only pretends."""
    with suppress(OSError):
        link.symlink_to(target)
    if not link.is_symlink():
        pytest.skip("symbolic links cannot be made here")


def shared_file(name):
    """Return the path of one of other people's files, or skip the test."""
    if not (path := DATA / name).exists():
        pytest.skip(f"{name} is not under PEERFLOW_TEST_DATA")
    return path

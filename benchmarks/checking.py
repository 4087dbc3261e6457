"""How often a posterior warns that its model does not fit: when the model is true, and when it is wrong.

Each data set is simulated with values from the priors. The chains are short, since the checks use few draws.
"""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

import peerflow as pf
from benchmarks.timing import line
from peerflow.results.notes import misfits_in

_SIS = pf.Model(
    using=["U"],
    compartments={"S": 0.9, "U": 0.1},
    parameters={"beta": 0.8, "quit": 0.4},
    transitions={"start": "S -> U: beta * S * contacts(U)", "stop": "U -> S: quit * U"},
)
_SCHOOL = pf.Model(
    using=["U"],
    compartments={"S": 0.8, "U": 0.2},
    parameters={"alone": 0.05, "friend": 0.25, "quit": 0.3},
    transitions={"start": "S -> U: S * (alone + friend * contacts(U))", "stop": "U -> S: quit * U"},
)
_SEEN = {"seen": "poisson(0.4 * U)"}
_SEEN_AND_NEW = {**_SEEN, "new": "poisson(0.4 * flow(start))"}
_YEARS = np.arange(1, 13)
_PUPILS = 100
_SHORT = {"chains": 1, "samples": 100, "threads": 1}


def _changing(model: pf.Model, time: float, name: str, factor: float) -> pf.Model:
    return pf.Model(extends=model, events={"change": {"at": time, "set": {name: f"{factor} * {name}"}}})


def _priors(model: pf.Model) -> dict[str, str]:
    return {name: f"log_normal({np.log(value):.3f}, 0.2)" for name, value in model.parameters.items()}


def _drawn(model: pf.Model, seed: int) -> dict[str, float]:
    rng = np.random.default_rng([1, seed])
    return {name: rng.lognormal(np.log(value), 0.2) for name, value in model.parameters.items()}


def _of_counts(
    method: str, people: int, observe: Mapping[str, str], truth: pf.Model = _SIS, by: str = "", size: int = 0
) -> Callable[[int], Any]:
    """The data are simulated `by` a method. With a `size`, their noise is negative binomial."""
    noise = {name: f"negative_binomial({text.removeprefix('poisson(')[:-1]}, {size})" for name, text in observe.items()}

    def posterior(seed: int) -> Any:
        options = {"population": people, "times": _YEARS, "parameters": _drawn(_SIS, seed), "seed": seed}
        data = pf.simulate(truth, by or method, observe=noise if size else observe, **options)["observed"]
        data = data.isel(run=0, drop=True, missing_dims="ignore")
        return pf.posterior(
            _SIS, data, _priors(_SIS), method, observe=observe, population=people, seed=seed + 1, **_SHORT
        )

    return posterior


def _of_waves(truth: pf.Model = _SCHOOL, has_influence: bool = True) -> Callable[[int], Any]:
    priors = _priors(_SCHOOL) if has_influence else {"alone": "log_normal(-2, 1)", "quit": "log_normal(-1, 1)"}
    fixed = {} if has_influence else {"friend": 0}

    def posterior(seed: int) -> Any:
        network = pf.network("small-world", population=_PUPILS, mean_degree=4, seed=seed)
        options = {"network": network, "exposure": "per-tie"}
        run = pf.histories(truth, parameters=_drawn(_SCHOOL, seed), times=[0, 1, 2], runs=1, seed=seed, **options)
        states = np.array(["S", "U"], object)[run["state"].values[0]]
        states[1:][np.random.default_rng([2, seed]).random((2, _PUPILS)) < 0.1] = None
        waves = dict(enumerate(states.tolist()))
        return pf.posterior(_SCHOOL, waves, priors, parameters=fixed, seed=seed + 1, **options, **_SHORT)

    return posterior


class _Study(NamedTuple):
    label: str
    data_sets: int
    posterior: Callable[[int], Any]
    is_true: bool = False


_HALVED = _changing(_SIS, 6, "beta", 0.5)
_STUDIES = (
    _Study("ode, true", 200, _of_counts("ode", 1_000, _SEEN_AND_NEW), is_true=True),
    _Study("ode, beta halves", 30, _of_counts("ode", 1_000, _SEEN_AND_NEW, _HALVED)),
    _Study("ode, overdispersed", 30, _of_counts("ode", 1_000, _SEEN_AND_NEW, size=50)),
    _Study("ode, stochastic truth", 30, _of_counts("ode", 1_000, _SEEN_AND_NEW, by="ssa")),
    _Study("exact, true", 100, _of_counts("exact", 100, _SEEN, by="ssa"), is_true=True),
    _Study("exact, beta halves", 30, _of_counts("exact", 100, _SEEN, _HALVED, by="ssa")),
    _Study("exact, overdispersed", 30, _of_counts("exact", 100, _SEEN, by="ssa", size=3)),
    _Study("waves, true", 100, _of_waves(), is_true=True),
    _Study("waves, influence left out", 30, _of_waves(has_influence=False)),
    _Study("waves, stopping quadruples", 30, _of_waves(_changing(_SCHOOL, 1, "quit", 4))),
)


def main() -> bool:
    print("\nChecks: the data sets in which a posterior warns that its model does not fit", flush=True)
    is_right = True
    for study in _STUDIES:
        with warnings.catch_warnings(action="ignore"):
            flagged = sum(bool(misfits_in(study.posterior(2 * seed).attrs)) for seed in range(study.data_sets))
        line(study.label, f"{flagged} of {study.data_sets}")
        is_right &= not study.is_true or flagged < 0.05 * study.data_sets
    return is_right

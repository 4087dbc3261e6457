"""What works with what, read off the methods' declarations. Run this module to write the manual's table."""

import inspect
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import peerflow as pf
from peerflow.analysis.control import optimal_control
from peerflow.analysis.experiments import scenarios
from peerflow.analysis.extinction import extinction, outbreak, persistence, quasi_stationary
from peerflow.analysis.sensitivity import sensitivity
from peerflow.analysis.sweeps import sweep
from peerflow.bridges import linear_noise
from peerflow.inference.likelihoods.likelihood_methods import LIKELIHOOD_METHODS
from peerflow.inference.waves import survey
from peerflow.master_equation import EXACT_LACKS
from peerflow.model.features import Lacks
from peerflow.runtime.held_rules import LACKS_UNLESS_HELD
from peerflow.simulation.arguments.options import OPTIONS_OF, RANDOM_METHODS
from peerflow.simulation.methods import METHODS

PAGE = Path(__file__).resolve().parents[1] / "compatibility.md"
_HEADER = "| Function | Methods | Takes | Does not support |\n|---|---|---|---|\n"
_OPTIONS = ("network", "draws", "client", "checkpoint")


class Support(NamedTuple):
    """Of one function, by one method."""

    function: str
    method: str | None
    lacks: Lacks
    options: tuple[str, ...]
    of_waves: bool = False


def declarations() -> list[Support]:
    engines = {name: engine.lacks for name, engine in METHODS.items()}
    with_exact = {**engines, "exact": EXACT_LACKS}
    likelihoods = {name: {**engines[method.engine], **method.lacks} for name, method in LIKELIHOOD_METHODS.items()}
    of_likelihoods = {name: method.options for name, method in LIKELIHOOD_METHODS.items()}
    found = [
        *_by_methods("simulate", engines, OPTIONS_OF),
        *_by_methods("sweep", with_exact, sweep.METHOD_OPTIONS),
        *_by_methods("scenarios", with_exact, scenarios.METHOD_OPTIONS),
        *_by_methods("sensitivity", {name: {} for name in sensitivity.METHOD_OPTIONS}, sensitivity.METHOD_OPTIONS),
    ]
    for name, methods in (("extinction", extinction.METHODS), ("quasi_stationary", quasi_stationary.METHODS)):
        lacks = {method: own.lacks for method, own in methods.items()}
        found += _by_methods(name, lacks, {method: own.options for method, own in methods.items()})
    found += _by_methods("outbreak", dict.fromkeys(RANDOM_METHODS, outbreak.LACKS), OPTIONS_OF)
    for name in ("likelihood", "fit", "posterior"):
        found += _by_methods(name, likelihoods, of_likelihoods)
        if name != "fit":
            found.append(Support(name, None, survey.LACKS, _options_of(name), of_waves=True))
    found += [Support("forecast", name, lacks, _options_of("forecast")) for name, lacks in likelihoods.items()]
    without_methods: dict[str, Lacks] = {
        "check": {},
        "compare_models": {},
        "compare": {},
        "converge": {},
        "experiment": {},
        "histories": {},
        "persistence": persistence.LACKS,
        "linear_noise": linear_noise.LACKS,
        "control": optimal_control.LACKS,
        **dict.fromkeys(("r0", "next_generation", "equilibria", "bifurcation"), LACKS_UNLESS_HELD),
    }
    return found + [Support(name, None, lacks, _options_of(name)) for name, lacks in without_methods.items()]


def _options_of(function: str) -> tuple[str, ...]:
    taken = inspect.signature(getattr(pf, function)).parameters
    return tuple(option for option in _OPTIONS if option in taken)


def _by_methods(function: str, lacks: Mapping[str, Lacks], usable: Mapping[str, Sequence[str]]) -> list[Support]:
    """An option that is `usable` by some methods is refused by the others."""
    restricted = {option for options in usable.values() for option in options}
    return [
        Support(
            function,
            method,
            own,
            tuple(option for option in _options_of(function) if option in usable[method] or option not in restricted),
        )
        for method, own in lacks.items()
    ]


def _as_code(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def table() -> str:
    rows = []
    for function, supports in groupby(declarations(), lambda support: support.function):
        alike: dict[tuple[str, str], list[str]] = {}
        for support in supports:
            methods = alike.setdefault((_as_code(support.options), "; ".join(support.lacks).capitalize()), [])
            methods += [f'`"{support.method}"`'] if support.method else ["From waves"] * support.of_waves
        for index, ((options, lacks), methods) in enumerate(alike.items()):
            rows.append(f"| {'' if index else _as_code([function])} | {', '.join(methods)} | {options} | {lacks} |\n")
    return _HEADER + "".join(rows)


def page() -> str:
    """Return the page as it should be."""
    before, _, rest = PAGE.read_text("utf-8").partition(_HEADER)
    return before + table() + rest[rest.index("\n## ") :]


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")

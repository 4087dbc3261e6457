"""A community's data collector. Mesa would turn some reporters into local functions, which cannot be pickled."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import mesa

from peerflow.model.errors import ModelError


def new_collector(
    community: mesa.Model,
    compartments: Iterable[str],
    model_reporters: object,
    agent_reporters: object,
) -> mesa.DataCollector:
    """Return one that has the time and the people in each compartment, as well as the user's own reporters."""
    counts = {name: partial(_count, state=name) for name in compartments}
    reporters = {"time": "clock", **counts, **_checked("model_reporters", model_reporters)}
    of_model = {name: _without_partial(reporter, community) for name, reporter in reporters.items()}
    given = _checked("agent_reporters", agent_reporters)
    of_agents = {name: _as_function(reporter) for name, reporter in given.items()}
    return mesa.DataCollector(of_model, of_agents or None)


def _checked(option: str, reporters: object) -> Mapping[str, Any]:
    if reporters is None:
        return {}
    if not isinstance(reporters, Mapping):
        raise ModelError(f"{option} must be a mapping from names to reporters, not {reporters!r}.")
    for name, reporter in reporters.items():
        has_arguments = isinstance(reporter, list) and len(reporter) == 2 and callable(reporter[0])
        if not (isinstance(reporter, str) or callable(reporter) or has_arguments):
            raise ModelError(
                f'{option}, "{name}": expected the name of an attribute, a function, or a list of a function and its '
                f"arguments, not {reporter!r}."
            )
    return reporters


def _without_partial(reporter: Any, community: mesa.Model) -> Any:
    """Mesa 3.4.1 and 3.4.2 call a `partial` with no argument. Every version takes a function with its arguments."""
    return [reporter, [community]] if isinstance(reporter, partial) else reporter


def _count(community: mesa.Model, state: str) -> int:
    return community._residents.count(state)


def _as_function(reporter: Any) -> Any:
    if isinstance(reporter, str):
        return partial(_attribute, reporter)
    if isinstance(reporter, list):
        return partial(_called, reporter[0], reporter[1])
    return reporter


def _attribute(name: str, agent: mesa.Agent) -> Any:
    return getattr(agent, name, None)


def _called(function: Callable[..., Any], arguments: Iterable[Any], agent: mesa.Agent) -> Any:
    return function(agent, *arguments)

"""Public functions that take `**options: Unpack[Group]`, made to behave as if each option were spelled out."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from inspect import Parameter
from typing import Any, TypeVar, cast, get_args, get_type_hints

from peerflow.model.errors import ModelError, listed, unknown
from peerflow.model.values import with_seed_drawn
from peerflow.progress.bars import with_progress_bars
from peerflow.results.group_axes import unstacked
from peerflow.simulation.arguments.declarations import Default, Flag, declarations_in, flags_in, mark_of
from peerflow.simulation.arguments.options import RUN_OPTIONS

Function = TypeVar("Function", bound=Callable[..., Any])


class UnknownOption(ModelError, TypeError):
    """A keyword that a function does not take. It is a `TypeError` too, as it is for any Python function."""


def takes_options(
    defaults: Mapping[str, object] | None = None, why_not: Mapping[str, str] | None = None
) -> Callable[[Function], Function]:
    """Have `help` and the command line list a function's options, and refuse any others. Show its progress.

    The function receives only those that were given or have `defaults`, in the order of their declaration. `why_not`
    has a sentence for each option of runs whose absence needs explaining. Its result gets a dimension for each axis.
    """

    def decorate(function: Function) -> Function:
        *own, rest = inspect.signature(function).parameters.values()
        (group,) = get_args(rest.annotation)
        declared = declarations_in(group)
        usual = {name: _default_of(annotation) for name, annotation in declared.items()}
        known = [*(parameter.name for parameter in own if parameter.kind is Parameter.KEYWORD_ONLY), *declared]
        own_names = {parameter.name for parameter in own}

        @wraps(function)
        def checked(*arguments: Any, **keywords: Any) -> Any:
            passed = {name: value for name, value in keywords.items() if name in own_names}
            options = {name: value for name, value in keywords.items() if name not in own_names}
            options = {name: value for name, value in options.items() if not _is_left_out(name, value, usual)}
            stranger = next((name for name in options if name not in declared), None)
            if stranger is not None:
                raise UnknownOption(_refusal(function.__name__, stranger, known, why_not or {}))
            options = with_seed_drawn({**(defaults or {}), **options})
            in_order = {name: options[name] for name in declared if name in options}
            with with_progress_bars():
                return unstacked(function(*arguments, **passed, **in_order))

        shown = usual | dict(defaults or {})
        spelled_out = [
            Parameter(name, Parameter.KEYWORD_ONLY, default=shown[name], annotation=annotation)
            for name, annotation in get_type_hints(group).items()
        ]
        vars(checked).update(__signature__=inspect.signature(function).replace(parameters=[*own, *spelled_out]))
        vars(checked).update(_declarations=declared)
        return cast(Function, checked)

    return decorate


def flags_of(function: Callable[..., Any]) -> dict[str, Flag]:
    """Return the flags that a function's options were declared with."""
    return flags_in(getattr(function, "_declarations", {}))


def _default_of(annotation: Any) -> object:
    default = mark_of(annotation, Default)
    return default.value if default else None


def _is_left_out(name: str, value: object, usual: Mapping[str, object]) -> bool:
    """None leaves an option out. But where the default is a word, as for `weight`, None has a meaning."""
    default = _default_of(RUN_OPTIONS[name]) if name in RUN_OPTIONS else usual.get(name)
    if isinstance(default, str):
        return isinstance(value, str) and value == default
    return value is None and (name in RUN_OPTIONS or name in usual)


def _refusal(function: str, name: str, known: Sequence[str], why_not: Mapping[str, str]) -> str:
    if name not in RUN_OPTIONS:
        return unknown("option", name, known)
    reason = why_not.get(name, f"It takes {listed(known)}.")
    return f"{function} cannot use {name}. {reason}"

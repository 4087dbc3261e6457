"""How an option is declared: with its flag, the methods that can use it, and its default."""

from collections.abc import Collection, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, TypeVar, get_args, get_type_hints

Reader = Literal[
    "switch",  # A flag without a value.
    "texts",  # Repeated.
    "numbers",  # 1,2,3
    "time",  # A number or a date.
    "times",  # Several, with commas between.
    "named_texts",  # NAME=TEXT, repeated.
    "named_numbers",  # NAME=1,2, repeated.
    "starts",  # The same, or NAME=FILE.
    "text_pairs",  # A=TEXT,B=TEXT
    "number_pairs",  # A=1,B=2
    "ranges",  # NAME=LOW:HIGH, repeated.
    "grid",
    "parameters",
    "selection",
    "draws",  # A file, or NAME=PRIOR repeated.
    "attribute",  # A name, or "none".
]
"""The ways in which a flag's text becomes a value, other than as a plain `str`, `int`, `float` or `bool`."""

Mark = TypeVar("Mark")


@dataclass(frozen=True)
class Flag:
    """An argument as the command line shows it."""

    help: str
    reads: type | Reader = str
    _: KW_ONLY
    metavar: str | None = None
    shown_default: str | None = None
    panel: str | None = None
    spellings: tuple[str, ...] = ()
    """By default, the argument's name with dashes for underscores."""
    positional: bool = False
    limits: tuple[int, int] | None = None


@dataclass(frozen=True)
class UsedBy:
    """The only methods that can use an option. The others refuse it."""

    methods: Collection[str]


@dataclass(frozen=True)
class Default:
    """That of an option whose default is not None."""

    value: object


def declarations_in(group: type) -> dict[str, Any]:
    """Return the annotation of each option in a `TypedDict`, with its marks."""
    return get_type_hints(group, include_extras=True)


def mark_of(annotation: Any, kind: type[Mark]) -> Mark | None:
    """Return an option's `Flag`, `UsedBy` or `Default`, if it has one."""
    return next((mark for mark in get_args(annotation) if isinstance(mark, kind)), None)


def flags_in(declarations: Mapping[str, Any]) -> dict[str, Flag]:
    return {name: flag for name, annotation in declarations.items() if (flag := mark_of(annotation, Flag))}

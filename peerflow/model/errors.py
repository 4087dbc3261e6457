"""Errors that say where a fault is, and how to mend it."""

import difflib
import re
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

Span = tuple[int, int]
Entry = tuple[str, str]
"""A section of a model and a name in it. Top-level keys have the section ""."""

_NOUNS = {
    "compartments": "compartment",
    "definitions": "definition",
    "events": "event",
    "initial_assignments": "initial assignment",
    "labels": "label",
    "parameters": "parameter",
    "transitions": "transition",
    "units": "unit",
}
_MOST_LISTED = 60
_WIDEST = 300
_held: ContextVar[list[tuple[str, type[Warning]]] | None] = ContextVar("held", default=None)


class ModelError(ValueError):
    """An error in a model, or in the input to a run."""

    __module__ = "peerflow"


class Caveat(UserWarning):
    """A warning that the result's notes repeat."""


class Info(str):
    """A note that casts no doubt on a number: it tells how input was read, or why something is left out.

    Any other note is a warning.
    """

    __slots__ = ()


def info(text: str) -> str:
    return Info(text)


class TextError(ModelError):
    """A fault at a known place in an expression. `Origins.blame` adds the file, line and entry."""

    def __init__(self, message: str, span: Span | None = None) -> None:
        super().__init__(message)
        self.span = span


@dataclass(frozen=True)
class SourceFile:
    """A model file, kept so that errors can quote it."""

    name: str
    text: str

    def find(self, section: str, name: str) -> tuple[int, str] | None:
        """Return the number and text of the line that sets an entry."""
        key = rf"""["']?{re.escape(name)}["']?\s*"""
        alone = re.compile(rf"\s*{key}[=.]")
        inline = re.compile(rf"\s*{re.escape(section)}\s*(\.|=\s*\{{(.*,)?)\s*{key}=")
        current = ""
        for number, line in enumerate(self.text.split("\n"), start=1):
            if header := re.fullmatch(r"\s*\[\s*([A-Za-z_]\w*)[^\],]*\]\s*(#.*)?", line):
                current = header[1]
                if not section and current == name:
                    return number, line.strip()
            elif (current == section and alone.match(line)) or (section and not current and inline.match(line)):
                return number, line.strip()
        return None


@dataclass(frozen=True)
class Origins:
    """The file that each entry of a model came from. With `extends` they differ."""

    main: SourceFile | None = None
    inherited: Mapping[Entry, SourceFile | None] = field(default_factory=dict)

    def of(self, section: str, name: str) -> SourceFile | None:
        return self.inherited.get((section, name), self.main)

    def error(self, section: str, name: str, message: str, text: str = "", span: Span | None = None) -> ModelError:
        """Return an error about one entry that quotes its line and underlines `span` of its `text`."""
        file = self.of(section, name)
        found = file.find(section, name) if file else None
        place = [file.name] if file else []
        if found:
            place.append(f"line {found[0]}")
        place.append(f'{_NOUNS[section]} "{name}"' if section in _NOUNS else f"{section}.{name}".lstrip("."))
        lines = [f"{', '.join(place)}: {message}"]

        quoted = found[1] if found else ""
        if text and not any(mark + text + mark in quoted for mark in "\"'"):
            text = re.sub(r"\s", " ", text)
            quoted = f'"{text}"' if section == "events" else f'{name} = "{text}"'
        marks = ""
        if text and span:
            offset = max(quoted.find(mark + text + mark) for mark in "\"'") + 1
            marks = " " * (offset + span[0]) + "^" * max(span[1] - span[0], 1)
        start = max(marks.find("^") - _WIDEST // 2, 0) if len(quoted) > _WIDEST else 0
        lines += [f"    {line[start : start + _WIDEST]}" for line in (quoted, marks) if line]
        return ModelError("\n".join(lines))

    @contextmanager
    def blame(self, section: str, name: str, text: str = "") -> Iterator[None]:
        """Attribute any `ModelError` raised inside to one entry."""
        try:
            yield
        except ModelError as fault:
            raise self.error(section, name, str(fault), text, getattr(fault, "span", None)) from None


@contextmanager
def about(place: str) -> Iterator[None]:
    """Begin any `ModelError` raised inside with the option or entry that it is about."""
    try:
        yield
    except ModelError as error:
        raise ModelError(f"{place}: {error}") from None


def listed(names: Iterable[object]) -> str:
    quoted = [f'"{name}"' for name in names]
    shown = ", ".join(quoted[:_MOST_LISTED])
    rest = len(quoted) - _MOST_LISTED
    return f"{shown} and {rest:,} more" if rest > 0 else shown


def suggestion(name: object, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest of `known`, with a space before it, or "" if none is near."""
    folded = {choice.casefold(): choice for choice in known}
    nearest = difflib.get_close_matches(str(name)[:_WIDEST].casefold(), folded, n=1)
    return f' Did you mean "{folded[nearest[0]]}"?' if nearest else ""


def unknown(noun: str, name: object, known: Iterable[str]) -> str:
    """Return the message for a name that is not among `known`."""
    choices = list(known)
    rest = f"The choices are {listed(choices)}." if choices else "There are none."
    return f'unknown {noun} "{name}".{suggestion(name, choices)} {rest}'


@contextmanager
def held_warnings() -> Iterator[list[tuple[str, type[Warning]]]]:
    """Collect this thread's warnings, to be given in another process."""
    held: list[tuple[str, type[Warning]]] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the first caller outside this package."""
    if (held := _held.get()) is not None:
        held.append((message, category))
        return
    package = str(Path(__file__).parents[1])
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)

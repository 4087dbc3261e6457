"""A digest of all that is compiled into a kernel, wherever in the package it is written.

numba builds the functions that a kernel calls into it, and freezes the constants that they read.
"""

import hashlib
import inspect
import sys
from collections.abc import Callable, Iterator
from functools import cache
from numbers import Number
from pathlib import Path
from types import CodeType
from typing import Any, get_args

import numpy as np


@cache
def fingerprint(kernel: Callable[..., Any]) -> str:
    """It changes with the file of each function or record that the kernel reaches, and with each constant's value."""
    parts = set[bytes]()
    seen = set()
    waiting: list[tuple[str, Any]] = [("", kernel)]
    while waiting:
        name, found = waiting.pop()
        value = getattr(found, "py_func", found)
        if isinstance(value, np.ndarray | np.dtype | Number | str):
            parts.add(f"{name} = {value.tolist() if isinstance(value, np.ndarray) else value!r}".encode())
        elif isinstance(value, tuple):
            waiting += [(f"{name}[{index}]", part) for index, part in enumerate(value)]
        elif _is_own(value) and value not in seen:
            seen.add(value)
            parts.add(_digest_of(value.__module__))
            waiting += _used_by(value)
        else:
            waiting += [(name, part) for part in get_args(value) if _is_own(part)]
    return hashlib.sha256(b"\n".join(sorted(parts))).hexdigest()


def _is_own(value: Any) -> bool:
    return (inspect.isfunction(value) or inspect.isclass(value)) and value.__module__.startswith("peerflow.")


def _used_by(value: Any) -> Iterator[tuple[str, Any]]:
    """Yield the name and value of what a function or a record refers to."""
    for name, annotation in inspect.get_annotations(value).items():
        yield name, annotation
    if not inspect.isfunction(value):
        return
    yield value.__name__, value.__defaults__
    for name, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
        yield name, cell.cell_contents
    names = set(_names_in(value.__code__))
    for name in names & value.__globals__.keys():
        used = value.__globals__[name]
        yield f"{value.__module__}.{name}", used
        if inspect.ismodule(used) and used.__name__.startswith("peerflow."):
            yield from ((f"{used.__name__}.{inner}", vars(used)[inner]) for inner in names & vars(used).keys())


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


@cache
def _digest_of(module: str) -> bytes:
    return hashlib.sha256(Path(inspect.getfile(sys.modules[module])).read_bytes()).digest()

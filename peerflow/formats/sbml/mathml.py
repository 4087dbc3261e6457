"""SBML's mathematics as peerflow's expressions."""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

from peerflow.formats.sbml import library
from peerflow.model.errors import ModelError

_LONGEST = 1_000_000
_DEEPEST = 400
_MOST_NODES = 200_000
_JOINED = {"PLUS": ("+", "0"), "TIMES": ("*", "1"), "LOGICAL_AND": ("and", "1"), "LOGICAL_OR": ("or", "0")}
_TESTS = {"EQ": "==", "NEQ": "!=", "LT": "<", "LEQ": "<=", "GT": ">", "GEQ": ">="}
_FORMS = {
    ("MINUS", 1): "(-{0})",
    ("MINUS", 2): "({0} - {1})",
    ("DIVIDE", 2): "({0} / {1})",
    ("POWER", 2): "({0}^{1})",
    ("LOGICAL_NOT", 1): "(not {0})",
    ("LOGICAL_XOR", 2): "((not {0}) != (not {1}))",
    ("NAME_TIME", 0): "t",
    ("NAME_AVOGADRO", 0): "6.02214179e23",
    ("CONSTANT_PI", 0): repr(math.pi),
    ("CONSTANT_E", 0): repr(math.e),
    ("CONSTANT_TRUE", 0): "1",
    ("CONSTANT_FALSE", 0): "0",
    **{(f"FUNCTION_{name.upper()}", 1): f"{name}({{0}})" for name in ("abs", "exp", "sin", "cos", "floor")},
    ("FUNCTION_CEILING", 1): "ceil({0})",
    ("FUNCTION_LN", 1): "log({0})",
    ("FUNCTION_LOG", 2): "(log({1}) / log({0}))",
    ("FUNCTION_POWER", 2): "({0}^{1})",
    ("FUNCTION_ROOT", 2): "({1}^(1 / {0}))",
    ("FUNCTION_TAN", 1): "(sin({0}) / cos({0}))",
    ("FUNCTION_TANH", 1): "(1 - 2 / (exp(2 * {0}) + 1))",
}


class Translator:
    def __init__(self, model: Any) -> None:
        self._model = model
        sbml = library()
        self._nodes = 0
        self._kinds = {
            getattr(sbml, name): name[4:] for name in dir(sbml) if name.startswith("AST_") and name.isupper()
        }

    def text(self, node: Any, names: Mapping[str, str], depth: int = 0) -> str:
        """Return an expression that needs no brackets round it. `names` has the text for each symbol."""
        if node is None:
            raise ModelError("its mathematics is missing.")
        if depth > _DEEPEST:
            raise ModelError("its mathematics is nested too deeply, or a function calls itself.")
        self._nodes = self._nodes + 1 if depth else 0
        kind = self._kinds.get(node.getType(), "")
        parts = [self.text(node.getChild(index), names, depth + 1) for index in range(node.getNumChildren())]
        if sum(map(len, parts)) > _LONGEST or self._nodes > _MOST_NODES:
            raise ModelError("its mathematics is too long, once functions are written out.")
        if node.isNumber():
            if not math.isfinite(value := float(node.getValue())):
                raise ModelError(f"the number {value} is not supported.")
            return f"({value!r})" if value < 0 else repr(value).removesuffix(".0")
        if kind == "NAME":
            if node.getName() not in names:
                raise ModelError(f'"{node.getName()}" has no value, or is a kind of symbol that is not supported.')
            return names[node.getName()]
        if kind == "FUNCTION" and (function := self._model.getFunctionDefinition(node.getName())):
            arguments = [function.getArgument(index).getName() for index in range(function.getNumArguments())]
            if len(arguments) != len(parts):
                raise ModelError(f'the function "{node.getName()}" takes {len(arguments)} arguments, not {len(parts)}.')
            return self.text(function.getBody(), dict(zip(arguments, parts, strict=True)), depth + 1)
        if (text := _operation(kind, parts)) is None:
            name = {"FUNCTION_DELAY": "delay", "FUNCTION_RATE_OF": "rateOf"}.get(kind, node.getName() or kind.lower())
            raise ModelError(f'the function "{name}" is not supported.')
        return text


def _operation(kind: str, parts: list[str]) -> str | None:
    if (kind, len(parts)) in _FORMS:
        return _FORMS[kind, len(parts)].format(*parts)
    if kind in _JOINED:
        sign, neutral = _JOINED[kind]
        parts = [part for part in parts if part != neutral] or [neutral]
        return parts[0] if len(parts) == 1 else f"({f' {sign} '.join(parts)})"
    if (test := _TESTS.get(kind.removeprefix("RELATIONAL_"))) and len(parts) > 1:
        return f"({' and '.join(f'{left} {test} {right}' for left, right in pairwise(parts))})"
    if kind in ("FUNCTION_MIN", "FUNCTION_MAX") and parts:
        return parts[0] if len(parts) == 1 else f"{kind[-3:].lower()}({', '.join(parts)})"
    if kind == "FUNCTION_PIECEWISE":
        text = parts.pop() if len(parts) % 2 else "(0 / 0)"  # SBML leaves it undefined where no piece applies.
        while parts:
            test = parts.pop()
            value = parts.pop()
            text = f"where({test}, {value}, {text})"
        return text
    return None

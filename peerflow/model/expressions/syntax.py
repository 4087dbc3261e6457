"""Text into trees. Nothing that a user writes is ever run as code."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from peerflow.model.errors import Span, TextError, suggestion

NAME = r"[^\W\d]\w*"
KEYWORDS = ("and", "or", "not")
MAX_DEPTH = 200
MAX_SIZE = 100_000
"""The most characters in an expression, and the most operations once it is spelled out."""
_MOST_MOVED = 10_000

# For each function, the fewest and the most arguments.
FUNCTIONS = {
    **dict.fromkeys(("abs", "exp", "log", "sqrt", "sin", "cos", "floor", "ceil"), (1, 1)),
    "total": (1, 2),
    "contacts": (1, 2),
    "min": (2, math.inf),
    "max": (2, math.inf),
    "where": (3, 3),
}
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
BINDING = {"or": 1, "and": 2, **dict.fromkeys(COMPARISONS, 4), "+": 5, "-": 5, "*": 6, "/": 6, "^": 8}
PREFIX_BINDING = {"not": 3, "negate": 7}

_TYPOGRAPHIC = {
    **dict.fromkeys("\u2212\u2013\u2010\u2011", "-"),
    **dict.fromkeys("\xd7\xb7\u22c5\u2217\u2219", "*"),
    **dict.fromkeys("\u2192\u27f6", "->"),
    **{"\xf7": "/", "\u2264": "<=", "\u2265": ">=", "\u2260": "!="},
}
"""The signs of text that is pasted from a paper."""
_STRAY = {"=": ' To compare, write "==".', "[": ' It has no closing "]".', "\u207b": " Write a power as in 10^-3."}
_TOKEN = re.compile(
    rf"""(?P<number>([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+\u2212]?[0-9]+)?) | (?P<name>{NAME}) | (?P<group>\[[^\[\]]*\])
       | (?P<symbol>[-\u2212\u2013]>|\*\*|[<>=!]=|[-+*/^<>(),:{"".join(_TYPOGRAPHIC)}])
       | (?P<space>[\s\u200b\u2060\ufeff]+) | (?P<stray>.)""",
    re.VERBOSE,
)
_FORM = 'A transition reads "from -> to: rate".'


@dataclass(frozen=True)
class Number:
    value: float
    span: Span


@dataclass(frozen=True)
class Name:
    name: str
    group: str | None
    span: Span


@dataclass(frozen=True)
class Apply:
    """An operator or function, with its operands."""

    operator: str
    operands: tuple["Expression", ...]
    span: Span
    depth: int
    size: int = 1


Expression = Number | Name | Apply


class Party(NamedTuple):
    """One term beside the arrow, such as `2 U[teen]`."""

    amount: int
    who: Name


class Arrow(NamedTuple):
    sources: tuple[Party, ...]
    targets: tuple[Party, ...]
    rate: Expression


class _Token(NamedTuple):
    kind: str
    text: str
    span: Span


def parse_expression(text: str, also: Iterable[str] = ()) -> Expression:
    """`also` names more functions of one argument."""
    return _Parser(text, also).rest()


def parse_with(text: str, functions: Mapping[str, tuple[int, int]]) -> Expression:
    """Read an expression that may use more functions, each with its fewest and most arguments."""
    parser = _Parser(text)
    parser.functions |= functions
    return parser.rest()


def parse_transition(text: str) -> Arrow:
    parser = _Parser(text)
    sources = parser.side(until="->")
    targets = parser.side(until=":")
    if not sources and not targets:
        raise TextError(f"both sides of the arrow are empty. {_FORM}")
    return Arrow(sources, targets, parser.rest())


def split_group(text: str) -> tuple[str, str | None]:
    """Return the name in a key such as "beta[teen]", and its group if it has one."""
    parts = re.fullmatch(r"\s*(.*?)\s*\[\s*(.*?)\s*\]\s*", text)
    return (parts[1], parts[2]) if parts else (text, None)


def with_group(name: str, group: str | None) -> str:
    return name if group is None else f"{name}[{group}]"


def names_in(expression: Expression) -> list[Name]:
    if isinstance(expression, Apply):
        return [name for operand in expression.operands for name in names_in(operand)]
    return [expression] if isinstance(expression, Name) else []


def _tokens(text: str) -> list[_Token]:
    if len(text) > MAX_SIZE:
        raise TextError(f"this is more than {MAX_SIZE:,} characters long. Split it into definitions.")
    tokens = []
    for match in _TOKEN.finditer(text):
        kind = str(match.lastgroup)
        word = match[0]
        if kind == "stray":
            raise TextError(f'unexpected "{word}".{_STRAY.get(word, "")}', match.span())
        if kind in ("symbol", "number"):
            word = "".join(_TYPOGRAPHIC.get(mark, mark) for mark in word)
        if kind == "symbol" or word in KEYWORDS:
            kind = "^" if word == "**" else word
        if kind != "space":
            tokens.append(_Token(kind, word, match.span()))
    return [*tokens, _Token("end", "", (len(text), len(text) + 1))]


class _Parser:
    """A precedence-climbing parser. Operators bind as they do in Python."""

    def __init__(self, text: str, also: Iterable[str] = ()) -> None:
        self.functions = FUNCTIONS | dict.fromkeys(also, (1, 1))
        self.tokens = _tokens(text)
        self.position = 0
        self.nesting = 0

    @property
    def ahead(self) -> _Token:
        return self.tokens[self.position]

    def take(self, kind: str) -> _Token | None:
        if self.ahead.kind != kind:
            return None
        self.position += 1
        return self.tokens[self.position - 1]

    def expect(self, kind: str, wanted: str, hint: str = "") -> _Token:
        if token := self.take(kind):
            return token
        found = "the text ends" if self.ahead.kind == "end" else f'found "{self.ahead.text}"'
        raise TextError(f"expected {wanted}, but {found}. {hint}".strip(), self.ahead.span)

    def side(self, until: str) -> tuple[Party, ...]:
        parties: list[Party] = []
        people = 0.0
        while not self.take(until):
            if parties:
                self.expect("+", f'"+" or "{until}"', _FORM)
            amount = 1.0
            if number := self.take("number"):
                amount = float(number.text)
                if not (amount.is_integer() and amount >= 1):
                    raise TextError("a transition moves a whole number of people, 1 or more.", number.span)
            parties.append(Party(int(amount), self.name(self.expect("name", "a compartment", _FORM))))
            people += amount
            if people > _MOST_MOVED:
                raise TextError(f"a transition moves {_MOST_MOVED:,} people at most.", parties[-1].who.span)
        return tuple(parties)

    def rest(self) -> Expression:
        expression = self.expression(0)
        hints = dict.fromkeys(("name", "number", "("), 'To multiply, write "*".') | {",": "Decimals have a point."}
        self.expect("end", "an operator", hints.get(self.ahead.kind, ""))
        return expression

    def expression(self, floor: int) -> Expression:
        self.nesting += 1
        _check_depth(self.nesting, self.ahead.span)
        left = self.operand()
        compared: Expression | None = None
        while BINDING.get(operator := self.ahead.kind, 0) > floor:
            self.position += 1
            right = self.expression(BINDING[operator] - (operator == "^"))
            if compared and operator in COMPARISONS:  # a < b < c means a < b and b < c.
                left = apply("and", left, apply(operator, compared, right))
            else:
                left = apply(operator, left, right)
            compared = right if operator in COMPARISONS else None
        self.nesting -= 1
        return left

    def operand(self) -> Expression:
        if token := self.take("number"):
            if math.isinf(float(token.text)):
                raise TextError("this number is too large.", token.span)
            return Number(float(token.text), token.span)
        if token := self.take("name"):
            return self.call(token) if self.take("(") else self.name(token)
        if self.take("+"):
            return self.expression(PREFIX_BINDING["negate"])
        if token := self.take("-") or self.take("not"):
            operator = "not" if token.kind == "not" else "negate"
            operand = self.expression(PREFIX_BINDING[operator])
            return apply(operator, operand, span=(token.span[0], operand.span[1]))
        self.expect("(", 'a number, a name or "("')
        inner = self.expression(0)
        self.expect(")", '")"')
        return inner

    def name(self, token: _Token) -> Name:
        if group := self.take("group"):
            return Name(token.text, group.text[1:-1].strip(), (token.span[0], group.span[1]))
        return Name(token.text, None, token.span)

    def call(self, function: _Token) -> Apply:
        if function.text not in self.functions:
            hint = suggestion(function.text, self.functions) or ' To multiply, write "*".'
            raise TextError(f'unknown function "{function.text}".{hint}', function.span)
        arguments = [self.expression(0)]
        while self.take(","):
            arguments.append(self.expression(0))
        span = (function.span[0], self.expect(")", '"," or ")"').span[1])
        fewest, most = self.functions[function.text]
        if not fewest <= len(arguments) <= most:
            count = f"{fewest}" if most == fewest else f"{fewest} or {most if most == fewest + 1 else 'more'}"
            wanted = "1 argument" if most == 1 else f"{count} arguments"
            raise TextError(f"{function.text} takes {wanted}, not {len(arguments)}.", span)
        return apply(function.text, *arguments, span=span)


def apply(operator: str, *operands: Expression, span: Span | None = None) -> Apply:
    """Refuse a tree that is too deep or too large."""
    span = span or (operands[0].span[0], operands[-1].span[1])
    depth = 1 + max(operand.depth if isinstance(operand, Apply) else 0 for operand in operands)
    _check_depth(depth, span)
    size = 1 + sum(operand.size for operand in operands if isinstance(operand, Apply))
    if size > MAX_SIZE:  # The middle of a < b < c counts twice.
        raise TextError(f"this comes to more than {MAX_SIZE:,} operations. Split it into definitions.", span)
    return Apply(operator, operands, span, depth, size)


def _check_depth(depth: int, span: Span) -> None:
    if depth > MAX_DEPTH:
        raise TextError(f"this is more than {MAX_DEPTH} operations deep. Split it into definitions.", span)

"""The ODEs of a model, written out for people: as text and as LaTeX.

The LaTeX needs amsmath, and a user's text can never become a command.
"""

import re
import unicodedata
from collections import Counter
from typing import NamedTuple

from peerflow.model.definition.description import Description
from peerflow.model.definition.entries import Event
from peerflow.model.expressions import syntax
from peerflow.model.expressions.syntax import (
    BINDING,
    COMPARISONS,
    FUNCTIONS,
    PREFIX_BINDING,
    Apply,
    Expression,
    Name,
    Number,
)
from peerflow.model.strata.groups import NEXT, OWN, Groups, Selection
from peerflow.model.transition_table import TransitionTable

AS_FIRST_FACTOR = BINDING["*"]
AS_FACTOR = AS_FIRST_FACTOR + 1
"""Floors for `write`, where its text is to stand at the start of a product, or anywhere in one."""

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi psi "
    "omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_ESCAPES = {mark: f"\\{mark}" for mark in "#$%&_{}"} | {
    **{"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"},
}
_SIGNS = {"<=": r"\le", ">=": r"\ge", "==": "=", "!=": r"\ne", "and": r"\land", "or": r"\lor"}
_FENCES = {"abs": ("|", "|"), "floor": (r"\lfloor", r"\rfloor"), "ceil": (r"\lceil", r"\rceil")}
_TESTS = (*COMPARISONS, "and", "or", "not")
_TIGHTEST = 99
"""The binding of what never needs brackets."""
_LINE = 64
"""About how many letters fit on one."""


class _LatexWriter:
    def __init__(self, model: Description) -> None:
        names = {
            name: _symbol(name)
            for name in ("t", *model.compartments, *model.parameters, *model.schedules, *model.definitions)
        }
        names |= {name: rf"\text{{{_escaped(name)}}}" for name in (*model.layers, *model.axes) if name not in names}
        uses = Counter(names.values())  # `k1` and `k_1` must not come to look the same.
        self.names = {
            name: rf"\text{{{_escaped(name)}}}" if uses[symbol] > 1 else symbol for name, symbol in names.items()
        }

    def write(self, tree: Expression, floor: int = 0) -> str:
        """Return an expression as a number, in brackets if it binds less tightly than `floor`."""
        if isinstance(tree, Name):
            return self.names[tree.name] + (rf"[\text{{{_escaped(tree.group)}}}]" if tree.group else "")
        if isinstance(tree, Number):
            digits, _, power = repr(tree.value).removesuffix(".0").partition("e")
            text = rf"{digits} \times 10^{{{int(power)}}}" if power else digits
            binding = BINDING["*"] if power else _TIGHTEST
        elif tree.operator in _TESTS:
            text = rf"\mathbf{{1}}\left[{self._test(tree)}\right]"
            binding = _TIGHTEST
        else:
            text, binding = self._operation(tree)
        return rf"\left({text}\right)" if binding < floor else text

    def _operation(self, tree: Apply) -> tuple[str, int]:
        operator = tree.operator
        first = tree.operands[0]
        last = tree.operands[-1]
        if operator == "negate":
            return f"-{self.write(first, BINDING['*'])}", BINDING["-"]
        if operator == "/":
            return rf"\frac{{{self.write(first)}}}{{{self.write(last)}}}", PREFIX_BINDING["negate"]
        if operator == "^":
            return f"{{{self.write(first, BINDING['^'] + 1)}}}^{{{self.write(last)}}}", BINDING["^"]
        if operator in BINDING:
            left = self.write(first, BINDING[operator])
            right = self.write(last, BINDING["*"])
            times = r"\cdot" if re.match(r"\{*[0-9]|\\frac", right) else r"\,"
            sign = times if operator == "*" else operator
            return f"{left} {sign} {right}", BINDING[operator]
        if operator == "where":
            cases = rf"{self.write(tree.operands[1])} & \text{{if }} {self._test(first)} \\ "
            cases += rf"{self.write(last)} & \text{{otherwise}}"
            return rf"\begin{{cases}} {cases} \end{{cases}}", 0
        inner = ", ".join(self.write(operand) for operand in tree.operands)
        if operator in _FENCES:
            return rf"\left{_FENCES[operator][0]} {inner} \right{_FENCES[operator][1]}", _TIGHTEST
        return (
            rf"\sqrt{{{inner}}}" if operator == "sqrt" else rf"\operatorname{{{operator}}}\left({inner}\right)",
            _TIGHTEST,
        )

    def _test(self, tree: Expression, floor: int = 0) -> str:
        if not (isinstance(tree, Apply) and tree.operator in _TESTS):
            text = rf"{self.write(tree)} \ne 0"
            binding = BINDING["!="]
        elif tree.operator == "not":
            text = rf"\lnot {self._test(tree.operands[0], _TIGHTEST)}"
            binding = _TIGHTEST
        else:
            binding = BINDING[tree.operator]
            side = self.write if tree.operator in COMPARISONS else self._test
            text = f" {_SIGNS.get(tree.operator, tree.operator)} ".join(
                side(operand, binding) for operand in tree.operands
            )
        return rf"\left({text}\right)" if binding < floor else text


class Term(NamedTuple):
    amount: int
    rate: Expression
    note: str
    """With groups, an equation holds in each. This says where a term applies, if not everywhere."""
    axis: str = ""
    """For movement, its axis. The term is then a sum over the other labels j, for the group's own label i."""


def terms_of(model: Description, table: TransitionTable) -> dict[str, list[Term]]:
    """Return for each compartment the terms of its derivative."""
    compartments = list(model.compartments)
    terms: dict[str, list[Term]] = {name: [] for name in compartments}
    for text, transition in zip(model.transitions.values(), table.transitions, strict=True):
        rate = syntax.parse_transition(text).rate
        net = Counter(transition.targets)
        net.subtract(transition.sources)
        for place, amount in net.items():
            if amount:
                note = _note(model.groups, place.labels, transition.home)
                terms[compartments[place.compartment]].append(Term(amount, rate, note))
    for index, compartment in dict.fromkeys((movement.axis, movement.compartment) for movement in table.movements):
        axis = model._axes[index]
        name = compartments[compartment]
        people: Expression = Name(name, None, (0, 0))
        if (factor := write(syntax.parse_expression(axis.factor_of(name)), AS_FIRST_FACTOR)) != "1":
            people = syntax.parse_expression(f"{factor} * {name}")
        terms[name] += [Term(amount, people, "", axis.name) for amount in (1, -1)]
    return terms


def write_term(term: Term) -> str:
    """Return a term with its sign, such as "- gamma * U", and any note in braces."""
    if term.axis and term.amount > 0:
        return f"+ sum over j of M_{term.axis}[j, i] * {write(term.rate, _TIGHTEST)}[j]  {{moving in}}"
    if term.axis:
        return f"- sum over j of M_{term.axis}[i, j] * {write(term.rate)}  {{moving out}}"
    factor = f"{abs(term.amount)} * " if abs(term.amount) > 1 else ""
    note = f"  {{{term.note}}}" if term.note else ""
    return f"{'+' if term.amount > 0 else '-'} {factor}{write(term.rate, BINDING['*'])}{note}"


def write_event(event: Event) -> str:
    times = ", ".join(map(_without_rounding_error, event.as_given))
    trigger = f"when {event.when}" if event.when else f"at {times}"
    if move := event.move:
        return f"{trigger}: a share {_without_rounding_error(move['share'])} of {move['from']} moves to {move['to']}"
    effects = "; ".join(f"{name} = {value}" for name, value in event.set.items())
    return f"{trigger}: {effects}"


def _without_rounding_error(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:.10g}"


def _note(groups: Groups, labels: Selection, home: Selection) -> str:
    parts = zip(groups.axes.items(), labels, home, strict=True)
    return "; ".join(_note_on_axis(axis, names, label, own) for (axis, names), label, own in parts if label != OWN)


def _note_on_axis(axis: str, names: tuple[str, ...], label: int, home: int) -> str:
    if home == OWN:
        every = "groups" if axis == "group" else f"every {axis}"
        return f"from the {axis} before" if label == NEXT else f"in {names[label]} only, summed over {every}"
    if label == home:
        return f"in {names[home]} only"
    receiver = f"the {axis} after {names[home]}" if label == NEXT else names[label]
    return f"in {receiver} only, with the values of {names[home]}"


def write(tree: Expression, floor: int = 0) -> str:
    """Return an expression as text, in brackets if it binds less tightly than `floor`."""
    if isinstance(tree, Number):
        return repr(tree.value).removesuffix(".0")
    if isinstance(tree, Name):
        return tree.name if tree.group is None else f"{tree.name}[{tree.group}]"
    operator = tree.operator
    operands = tree.operands
    if operator in FUNCTIONS:
        return f"{operator}({', '.join([write(operand) for operand in operands])})"
    if operator in PREFIX_BINDING:
        binding = PREFIX_BINDING[operator]
        text = ("-" if operator == "negate" else "not ") + write(operands[0], binding)
    else:
        binding = BINDING[operator]
        left = write(operands[0], binding + (operator in ("^", *COMPARISONS)))
        right = write(operands[1], binding + (operator != "^"))
        text = f"{left}^{right}" if operator == "^" else f"{left} {operator} {right}"
    return f"({text})" if binding < floor else text


def latex_of(model: Description, table: TransitionTable) -> str:
    writer = _LatexWriter(model)
    lines = []
    for name, terms in terms_of(model, table).items():
        rows = _rows_of(terms, writer) if terms else [" 0"]
        lines.append(rf"\frac{{d{writer.names[name]}}}{{dt}} &=" + " \\\\\n  &".join(rows))
    for name, text in model.definitions.items():
        lines.append(f"{writer.names[name]} &= {writer.write(syntax.parse_expression(text))}")
    return "\\begin{align*}\n" + " \\\\\n".join(re.sub(r"(?<=\S) +", " ", line) for line in lines) + "\n\\end{align*}\n"


def _rows_of(terms: list[Term], writer: "_LatexWriter") -> list[str]:
    """Return a sum, broken into rows that fit the page."""
    rows = [""]
    room = _LINE
    for amount, rate, note, axis in terms:
        text = writer.write(rate, BINDING["*"])
        if axis:
            matrix = rf"\sum_j M^{{\text{{{_escaped(axis)}}}}}"
            text = rf"{matrix}_{{ji}} \left({text}\right)_j" if amount > 0 else rf"{text} {matrix}_{{ij}}"
        if abs(amount) > 1:
            text = rf"{abs(amount)} \cdot {text}"
        if note:
            text += rf" \quad \text{{({_escaped(note)})}}"
        size = len(re.sub(r"\\(left|right|operatorname|mathit|text|,)|[ {}_^]", "", text)) + 1
        if rows[-1] and size > room:
            rows.append(r"\quad {}")
            room = _LINE
        plus = "+" if rows[-1] else ""
        rows[-1] += f" {'-' if amount < 0 else plus} {text}"
        room = 0 if note else room - size
    return rows


def _symbol(name: str) -> str:
    """What follows an underscore, or the digits at the end, becomes a subscript."""
    parts = re.fullmatch(r"([^_]+?)(?:_(.+)|([0-9]+))", name)
    return f"{_word(parts[1])}_{{{_word(parts[2] or parts[3])}}}" if parts else _word(name)


def _word(word: str) -> str:
    if len(word) == 1 and (letter := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(word, ""))):
        spelled = letter[2].replace("LAMDA", "LAMBDA").lower()
        if letter[1] == "CAPITAL":
            spelled = spelled.title()
        if spelled in _GREEK.split():
            word = spelled
    if word in _GREEK.split():
        return f"\\{word}"
    if not word.isascii():
        return rf"\textit{{{_escaped(word)}}}"
    return word if word.isdigit() or (len(word) == 1 and word.isalpha()) else rf"\mathit{{{_escaped(word)}}}"


def _escaped(text: str) -> str:
    return "".join(_ESCAPES.get(mark, mark if mark.isprintable() else " ") for mark in text)

"""The ODEs of a model, written out for people."""

from collections import Counter
from typing import NamedTuple

from peerflow.model.description import Description
from peerflow.model.entries import Event
from peerflow.model.events import assignments
from peerflow.model.expressions import syntax
from peerflow.model.expressions.lowering import NEXT
from peerflow.model.expressions.syntax import BINDING, COMPARISONS, FUNCTIONS, PREFIX_BINDING, Expression, Name, Number
from peerflow.model.transition_table import OWN, TransitionTable

AS_FIRST_FACTOR = BINDING["*"]
AS_FACTOR = AS_FIRST_FACTOR + 1
"""Floors for `write`, where its text is to stand at the start of a product, or anywhere in one."""


class Term(NamedTuple):
    amount: int
    rate: Expression
    note: str
    """With groups, an equation holds in each. This says where a term applies, if not everywhere."""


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
                note = _note(model.groups, place.group, transition.home)
                terms[compartments[place.compartment]].append(Term(amount, rate, note))
    return terms


def write_term(term: Term) -> str:
    """Return a term with its sign, such as "- gamma * U", and any note in braces."""
    factor = f"{abs(term.amount)} * " if abs(term.amount) > 1 else ""
    note = f"  {{{term.note}}}" if term.note else ""
    return f"{'+' if term.amount > 0 else '-'} {factor}{write(term.rate, BINDING['*'])}{note}"


def write_event(event: Event) -> str:
    times = ", ".join(str(time).removesuffix(".0") for time in event.as_given)
    trigger = f"when {event.when}" if event.when else f"at {times}"
    effects = "; ".join(f"{name} = {value}" for name, value in assignments(event))
    return f"{trigger}: {effects}"


def _note(groups: tuple[str, ...], group: int, home: int | None) -> str:
    if group == OWN:
        return ""
    if home is None:
        return "from the group before" if group == NEXT else f"in {groups[group]} only, summed over groups"
    if group == home:
        return f"in {groups[home]} only"
    receiver = f"the group after {groups[home]}" if group == NEXT else groups[group]
    return f"in {receiver} only, with the values of {groups[home]}"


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

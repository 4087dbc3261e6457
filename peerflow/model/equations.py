"""The ODEs of a model, written out for people."""

from collections import Counter

from peerflow.model import syntax
from peerflow.model.model import Model
from peerflow.model.syntax import BINDING, COMPARISONS, FUNCTIONS, PREFIX_BINDING, Expression, Name, Number
from peerflow.model.table import NEXT, OWN


def equations(model: Model) -> dict[str, list[str]]:
    """Return for each compartment the signed terms of its derivative, such as "- gamma * U".

    With groups, the equation holds in each group, and a term that does not is followed by a note in braces.
    """
    compartments = list(model.compartments)
    terms: dict[str, list[str]] = {name: [] for name in compartments}
    for text, transition in zip(model.transitions.values(), model._table.transitions, strict=True):
        rate = write(syntax.parse_transition(text).rate, BINDING["*"])
        net = Counter(transition.targets)
        net.subtract(transition.sources)
        for place, amount in net.items():
            if amount:
                factor = f"{abs(amount)} * " if abs(amount) > 1 else ""
                note = _note(model.groups, place.group, transition.home)
                terms[compartments[place.compartment]].append(f"{'+' if amount > 0 else '-'} {factor}{rate}{note}")
    return terms


def _note(groups: tuple[str, ...], group: int, home: int | None) -> str:
    if group == OWN:
        return ""
    if home is None:
        return "  {from the group before}" if group == NEXT else f"  {{in {groups[group]} only, summed over groups}}"
    if group == home:
        return f"  {{in {groups[home]} only}}"
    receiver = f"the group after {groups[home]}" if group == NEXT else groups[group]
    return f"  {{in {receiver} only, with the values of {groups[home]}}}"


def write(tree: Expression, floor: int = 0) -> str:
    """Return an expression as text, in brackets if it binds less tightly than `floor`."""
    if isinstance(tree, Number):
        return repr(tree.value).removesuffix(".0")
    if isinstance(tree, Name):
        return tree.name if tree.group is None else f"{tree.name}[{tree.group}]"
    operator, operands = tree.operator, tree.operands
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

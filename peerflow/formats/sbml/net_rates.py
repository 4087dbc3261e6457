"""Kinetic laws that give a reaction's net rate, which is negative when it runs the other way."""

from peerflow.formats.sbml.event_order import names_read
from peerflow.model.equations import write
from peerflow.model.expressions import syntax
from peerflow.model.expressions.syntax import Apply, Expression, Name

_DEEPEST_RULE = 4


def simplified(text: str) -> str:
    return write(syntax.parse_expression(text))


def can_be_negative(
    tree: Expression, definitions: dict[str, str], values: dict[str, float], varying: set[str], depth: int = 0
) -> bool:
    """A difference of parameters counts as positive, as in `(1 - u) * beta`."""
    if isinstance(tree, Name) and tree.name in definitions and depth < _DEEPEST_RULE:
        return can_be_negative(syntax.parse_expression(definitions[tree.name]), definitions, values, varying, depth + 1)
    if not isinstance(tree, Apply):
        return isinstance(tree, Name) and tree.name not in varying and values.get(tree.name, 0) < 0
    if tree.operator in ("-", "log", "sin", "cos"):
        return bool(names_read(write(tree), definitions) & varying)
    operands = {"where": tree.operands[1:], "^": tree.operands[:1]}.get(tree.operator, tree.operands)
    signs = (can_be_negative(operand, definitions, values, varying, depth) for operand in operands)
    if tree.operator == "max":
        return all(signs)
    return tree.operator == "negate" or (tree.operator in ("+", "*", "/", "^", "min", "where") and any(signs))


def both_ways(rate: Expression) -> tuple[str, str] | None:
    """Return the two terms of a difference, each with any factors that stand around it."""
    if not isinstance(rate, Apply):
        return None
    first = rate.operands[0]
    last = rate.operands[-1]
    if rate.operator == "-":
        return write(first), write(last)
    if rate.operator == "*" and (both := both_ways(last)):
        return simplified(f"({write(first)}) * ({both[0]})"), simplified(f"({write(first)}) * ({both[1]})")
    if rate.operator in ("*", "/") and (both := both_ways(first)):
        return simplified(f"({both[0]}) {rate.operator} ({write(last)})"), simplified(
            f"({both[1]}) {rate.operator} ({write(last)})"
        )
    return None

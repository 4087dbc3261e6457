"""Rules by which ties are dropped, swapped and made: as they are written, and as an engine takes them."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from peerflow.model import values
from peerflow.model.errors import ModelError, TextError
from peerflow.model.expressions import syntax
from peerflow.model.expressions.syntax import Apply, Expression, Name

_KEYS = ("drop", "person", "add", "rate", "layer")


class TieRule(NamedTuple):
    """Each of `drop`, `person` and `add` is a sum of compartments, or empty."""

    drop: tuple[str, ...]
    person: str
    add: str
    rate: str | float
    layer: str

    def keys(self) -> dict[str, Any]:
        return {key: value for key, value in self._asdict().items() if value not in ("", ())}

    def rewritten(self, rewrite: Callable[[str], str]) -> "TieRule":
        """Return the rule with other sums of compartments."""
        person, add = (text and rewrite(text) for text in (self.person, self.add))
        return self._replace(drop=tuple(map(rewrite, self.drop)), person=person, add=add)


def tie_rule(value: object) -> TieRule:
    keys: Mapping[str, Any] = {values.choice("key", key, _KEYS): own for key, own in values.table(value).items()}
    if ("drop" in keys) == ("person" in keys):
        raise ModelError('a rule needs either a tie, as in drop = ["S", "U"], or a person, as in person = "S".')
    if "person" in keys and "add" not in keys:
        raise ModelError('say to whom the person gains a tie, as in add = "S + U".')
    if "drop" in keys and not (values.is_list(keys["drop"]) and len(keys["drop"]) == 2):
        raise ModelError(f'drop names the two ends of a tie, as in drop = ["S", "U"], not {keys["drop"]!r}.')
    if "rate" not in keys:
        raise ModelError('a rule needs a rate, as in rate = "w" or rate = 0.5.')
    drop = tuple(map(values.text, keys.get("drop", ())))
    person, add, layer = (values.text(keys.get(key, "")) for key in ("person", "add", "layer"))
    if not all(text.strip() for text in (*drop, *(keys[key] for key in ("person", "add", "layer") if key in keys))):
        raise ModelError("a compartment's or a layer's name cannot be empty.")
    return TieRule(
        drop, person, add, keys["rate"] if isinstance(keys["rate"], str) else values.amount(keys["rate"]), layer
    )


def summed_names(text: str) -> list[Name]:
    """Return the terms of a sum such as "S + U[teen]"."""

    def terms(tree: Expression) -> list[Name]:
        if isinstance(tree, Name):
            return [tree]
        if isinstance(tree, Apply) and tree.operator == "+":
            return [name for operand in tree.operands for name in terms(operand)]
        raise TextError('expected a sum of compartments, such as "S + U".', tree.span)

    return terms(syntax.parse_expression(text))

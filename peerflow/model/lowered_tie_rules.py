"""Rules for ties, with their compartments as slots and their rates as steps."""

from typing import NamedTuple

import numpy as np

from peerflow.model import values
from peerflow.model.arrays import Flags
from peerflow.model.errors import ModelError, Origins, TextError, unknown
from peerflow.model.expressions import syntax
from peerflow.model.expressions.lowering import NEXT, Lowering
from peerflow.model.sentinels import ANY_LAYER
from peerflow.model.tie_rules import TieRule, summed_names


class LoweredRule(NamedTuple):
    """Each array tells for each slot whether its people can play that part. In a rule without the part, none can."""

    first: Flags
    """Those who drop or gain a tie."""
    second: Flags
    """Those at the other end of a tie that is dropped."""
    added: Flags
    """Those to whom a new tie goes."""
    layer: int
    rate: int


def lower_tie_rules(lowering: Lowering, origins: Origins) -> tuple[LoweredRule, ...]:
    return tuple(_lowered(lowering, origins, name, rule) for name, rule in lowering.model.ties.items())


def _lowered(lowering: Lowering, origins: Origins, name: str, rule: TieRule) -> LoweredRule:
    model = lowering.model
    parts = []
    for text in (*(rule.drop or (rule.person, "")), rule.add):
        with origins.blame("ties", name, text):
            parts.append(_members(lowering, text))
    with origins.blame("ties", name):
        if rule.layer and not model.layers:
            raise ModelError(f'the model has no layers. List them, as in layers = ["{rule.layer}"].')
        layer = model.layers.index(values.choice("layer", rule.layer, model.layers)) if rule.layer else ANY_LAYER
    with origins.blame("ties", name, str(rule.rate)):
        rate = lowering.lower(syntax.parse_expression(str(rule.rate)))
        if lowering.builder.program([rate]).reads("contacts"):
            raise ModelError("the rate of a rule for ties cannot use contacts.")
        if lowering.builder.program([rate]).reads("time"):
            raise ModelError("the rate of a rule for ties cannot follow t or a table. Let an event set it.")
    first, second, added = parts
    return LoweredRule(first, second, added, layer, rate)


def _members(lowering: Lowering, text: str) -> Flags:
    members = np.zeros((len(lowering.compartments), lowering.builder.groups), bool)
    for name in summed_names(text) if text else ():
        if name.name not in lowering.compartments:
            raise TextError(unknown("compartment", name.name, lowering.compartments), name.span)
        if name.name in lowering.model.removed:
            raise TextError("removed people have no ties.", name.span)
        group = None if name.group is None else lowering.group_index(name)
        if group == NEXT:
            raise TextError("[next] can only be where a transition takes people.", name.span)
        members[lowering.compartments[name.name], slice(None) if group is None else group] = True
    return members.ravel()

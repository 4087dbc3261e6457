"""Rules for choosing people."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from peerflow.abm.people.population import own_value
from peerflow.formats.networks.node_labels import plain_label
from peerflow.model import values
from peerflow.model.arrays import Flags, Floats, Ints
from peerflow.model.errors import ModelError, about, listed, unknown
from peerflow.model.model import Model
from peerflow.model.stages import staging_of
from peerflow.networks.centrality import betweenness, degrees, nominations
from peerflow.networks.network import Network

CHOICE_KEYS = ("choose", "count", "share", "among", "group", "people", "where")
_SCORES = {"degree": degrees, "betweenness": betweenness, "friends": nominations}
_SIGNS = {"highest": 1, "lowest": -1}
_KNOWN = WeakKeyDictionary[Network, dict[str, Floats]]()


@dataclass(frozen=True, eq=False)
class Choice:
    rule: str
    count: int | None
    share: float | None
    """Of those who may be chosen. With neither, they all are."""
    eligible: Flags
    """For each slot, with stages spelled out, and last for a vacant node."""
    people: tuple[str, ...] | None
    """The labels of the only nodes that may be chosen."""
    where: Mapping[str, Any]
    """For some attributes, the values or the range that a node must have."""
    ranked_by: str | None
    """For the rules "highest" and "lowest", the attribute."""

    @property
    def attributes(self) -> list[str]:
        return [*self.where, *filter(None, [self.ranked_by])]


def choice_of(model: Model, keys: Mapping[str, Any], among: Sequence[str]) -> Choice:
    """`among` gives the compartments from which to choose, unless the keys do."""
    rule, ranked_by = _way_to_choose(keys.get("choose", "random"))
    if "count" in keys and "share" in keys:
        raise ModelError("give count or share, not both.")
    if not 0 <= values.number(keys.get("share", 0)) <= 1:
        raise ModelError(f"a share lies between 0 and 1, and {keys['share']!r} does not.")
    living = [name for name in model.compartments if name not in model.removed]
    states = [values.choice("compartment", name, living) for name in listed_in(keys.get("among", among))]
    eligible = np.outer(np.isin(list(model.compartments), states), _in_groups(model, keys.get("group")))
    if "people" in keys and not values.is_list(keys["people"]):
        raise ModelError(f"people must be a list of the nodes' labels, not {keys['people']!r}.")
    return Choice(
        rule=rule,
        count=values.whole("count", keys["count"], least=0) if "count" in keys else None,
        share=keys.get("share"),
        eligible=np.append(eligible.ravel()[staging_of(model).slots], False).astype(bool),
        people=tuple(str(plain_label(label)) for label in keys["people"]) if "people" in keys else None,
        where=values.table(keys.get("where", {})),
        ranked_by=ranked_by,
    )


def _in_groups(model: Model, chosen: Any) -> Flags:
    """Tell for each group whether it is among some, each of which may name only some axes, as "town=north" does."""
    groups = model.groups
    flags = np.full(len(groups) or 1, chosen is None)
    for text in () if chosen is None else listed_in(chosen):
        flags[groups.indices(groups.selection(text, loosely=False))] = True
    return flags


def _way_to_choose(way: Any) -> tuple[str, str | None]:
    if not isinstance(way, Mapping):
        return values.choice("way to choose", way, ("random", *_SCORES)), None
    if len(way) != 1:
        raise ModelError('to choose by an attribute, write choose = { highest = "age" }, or lowest.')
    ((rule, attribute),) = way.items()
    return values.choice("key", rule, _SIGNS), values.text(attribute)


def listed_in(value: Any) -> tuple[str, ...]:
    return (value,) if isinstance(value, str) else values.names(value)


class Chooser:
    """Applies one rule to the people of one network, whatever their ties."""

    def __init__(self, choice: Choice, network: Network | None, nodes: int) -> None:
        self._choice = choice
        self._listed: Ints | None = None
        if choice.people is not None:
            numbers = {str(label): number for number, label in enumerate(network.labels if network else range(nodes))}
            if strangers := [label for label in choice.people if label not in numbers]:
                raise ModelError(f'the network has no node "{strangers[0]}".')
            self._listed = np.unique([numbers[label] for label in choice.people]).astype(int)
        self._fits = np.ones(nodes, bool)
        for name, wanted in choice.where.items():
            with about(f'where, "{name}"'):
                self._fits &= _matching(_attribute(network, name), wanted)
        if choice.ranked_by:
            own = _numbers(_attribute(network, choice.ranked_by))
            self._fits &= ~np.isnan(own)
            self._ranks = _SIGNS[choice.rule] * np.nan_to_num(own)

    def choose(self, network: Network | None, slots: Ints, rng: np.random.Generator, usual: int | None = None) -> Ints:
        """Return the nodes chosen: the `usual` number unless the rule has its own, or else all who may be."""
        choice = self._choice
        scores = self._ranks if choice.ranked_by else _scores_in(choice.rule, network)
        # Each node's luck is the same in every arm, so arms that could choose the same people do.
        rounding = rng.random()
        luck = rng.standard_exponential(len(slots))
        nodes = np.arange(len(slots)) if self._listed is None else self._listed
        nodes = nodes[choice.eligible[slots[nodes]]]
        if choice.attributes:  # A new node has none.
            nodes = nodes[np.pad(self._fits, (0, len(slots) - len(self._fits)))[nodes]]
        count = choice.count if choice.share is None else int(choice.share * len(nodes) + rounding)
        scores = np.append(scores, np.zeros(len(slots) - len(scores)))[nodes]
        # The best of scores over exponential luck are a draw in proportion to them (Efraimidis and Spirakis 2006).
        order = np.lexsort((luck[nodes], -scores / (luck[nodes] if choice.rule == "friends" else 1)))
        return nodes[order[: usual if count is None and self._listed is None else count]]


def _scores_in(rule: str, network: Network | None) -> Floats:
    if network is None or rule not in _SCORES:
        return np.zeros(0)
    if rule not in (known := _KNOWN.setdefault(network, {})):
        known[rule] = _SCORES[rule](network)
    return known[rule]


def _attribute(network: Network | None, name: str) -> list[Any]:
    known = network.attributes if network else {}
    if name not in known:
        raise ModelError(unknown("node attribute", name, known))
    return known[name].tolist()


def _numbers(own: list[Any]) -> Floats:
    return np.array([own_value(value) for value in own])


def _matching(own: list[Any], wanted: Any) -> Flags:
    """`wanted` is a value, a list of them, or a table of `least` and `most`."""
    if isinstance(wanted, Mapping):
        limits = {values.choice("key", key, ("least", "most")): values.number(limit) for key, limit in wanted.items()}
        numbers = _numbers(own)
        return (limits.get("least", -np.inf) <= numbers) & (numbers <= limits.get("most", np.inf))
    choices = list(wanted) if values.is_list(wanted) else [wanted]
    if absent := [choice for choice in choices if choice not in own]:
        raise ModelError(f"nobody has {absent[0]!r}. They have {listed(dict.fromkeys(map(str, own)))}.")
    return np.array([value in choices for value in own])

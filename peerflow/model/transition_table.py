"""The flat transition table, which is all that an engine knows of a model.

A *slot* is one compartment in one group, and a *row* is one transition in one group. Both count groups fastest:
`slot = compartment * groups + group`. A model without groups has one.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from peerflow.model import values
from peerflow.model.arrays import Flags, Floats, Ints
from peerflow.model.definition.description import Description
from peerflow.model.definition.entries import Schedule
from peerflow.model.definition.tie_rules import TieRule, summed_names
from peerflow.model.errors import ModelError, Origins, TextError, unknown
from peerflow.model.expressions import syntax
from peerflow.model.expressions.lowering import NEXT, Lowering
from peerflow.model.expressions.program import ACROSS_GROUPS, Builder, Program, Step
from peerflow.model.expressions.rounding import forgiving
from peerflow.model.sentinels import ANY_LAYER, NOWHERE
from peerflow.model.time.events import Events, lower_events, set_by

OWN = -2
_MOST_DENSE = 200_000_000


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


class Place(NamedTuple):
    """A compartment beside an arrow."""

    compartment: int
    group: int
    """A group's index, `OWN` or `NEXT`."""


class Transition(NamedTuple):
    sources: Counter[Place]
    targets: Counter[Place]
    home: int | None
    """The only group in which it runs, or None if it runs in each."""
    rate: int
    """The step that gives its flow, in the model's units."""


class Changes(NamedTuple):
    """What each row does: it adds `amounts[row, i]` to `slots[row, i]`.

    Short rows are padded with amounts of 0, and one extra row at the end does nothing.
    """

    slots: Ints
    amounts: Floats


@dataclass(frozen=True, eq=False)
class TransitionTable:
    steps: tuple[Step, ...]
    transitions: tuple[Transition, ...]
    groups: int
    living: Flags
    """For each compartment, whether it is not removed."""
    mixing: Floats
    """The influence or contact matrix."""
    mixing_per_head: bool
    """Whether `mixing` is a contact matrix, which acts on shares of each group."""
    definitions: Program
    initial_assignments: Program
    contact_weights: Program
    """For each distinct `contacts(X)`, the weight in X of each compartment."""
    schedules: tuple[Schedule, ...]
    scheduled: Program
    """The value of each."""
    events: Events
    term_layers: tuple[int, ...]
    """The layer of each distinct `contacts`."""
    tie_rules: tuple[LoweredRule, ...]

    @property
    def slots(self) -> int:
        return len(self.living) * self.groups

    @property
    def rows(self) -> int:
        return len(self.transitions) * self.groups

    @property
    def changing(self) -> bool:
        """Whether the rules change during a run."""
        return bool(self.timed or len(self.events.owners))

    def evaluate(
        self,
        program: Program,
        state: Floats,
        parameters: Floats | Sequence[Floats],
        scale: float | Floats = 1.0,
        time: float | Floats = 0.0,
    ) -> Floats:
        """Run one of the model's programs with NumPy, as `Program.evaluate` does."""
        return forgiving(program).evaluate(state, parameters, self.mixing, scale, time, self.schedules)

    def builder(self) -> Builder:
        """Return a builder that starts with the model's steps, from which to derive other programs."""
        return Builder(self.groups, self.steps)

    def slots_of(self, places: Counter[Place], group: int) -> list[int]:
        """Return a slot for each person at `places` when a transition runs in `group`. Past the last, `NOWHERE`."""
        return [self._slot(place, group) for place in places.elements()]

    def _slot(self, place: Place, group: int) -> int:
        target = {OWN: group, NEXT: group + 1}.get(place.group, place.group)
        return place.compartment * self.groups + target if target < self.groups else NOWHERE

    @cached_property
    def changes(self) -> Changes:
        rows = []
        for transition in self.transitions:
            for group in range(self.groups):
                net = Counter[int]()
                for sign, places in ((1, transition.targets), (-1, transition.sources)):
                    for place, amount in places.items():
                        net[self._slot(place, group)] += sign * amount
                rows.append([(slot, amount) for slot, amount in net.items() if amount and slot != NOWHERE])
        shape = (self.rows + 1, max(2, *map(len, rows)))
        changes = Changes(np.zeros(shape, dtype=np.uint32), np.zeros(shape))
        for row, entries in enumerate(rows):
            for index, (slot, amount) in enumerate(entries):
                changes.slots[row, index] = slot
                changes.amounts[row, index] = amount
        return changes

    @cached_property
    def stoichiometry(self) -> Floats:
        """What each row adds to each slot, of shape (slots, rows)."""
        if self.slots * self.rows > _MOST_DENSE:
            raise ModelError(
                f"this needs a matrix of {self.slots:,} compartments by {self.rows:,} transitions, counting "
                f"each group, and can hold {_MOST_DENSE:,} entries at most. Use fewer groups, or simulate."
            )
        matrix = np.zeros((self.slots, self.rows + 1))
        np.add.at(matrix, (self.changes.slots, np.arange(self.rows + 1)[:, None]), self.changes.amounts)
        return matrix[:, :-1].copy()

    @cached_property
    def read(self) -> Flags:
        """For each slot, whether any rate depends on its compartment. The others only keep a tally."""
        return np.isin(np.arange(self.slots) // self.groups, list(self.guarded_flows.reads("state", "count")))

    @cached_property
    def timed(self) -> list[int]:
        """The transitions whose rates depend on the time."""
        timed = Program(self.steps, (), self.groups).resting_on("time")
        return [index for index, transition in enumerate(self.transitions) if transition.rate in timed]

    @cached_property
    def flows(self) -> Program:
        """The flow of each transition in the ODE, in the model's units."""
        builder = self.builder()
        return builder.program([at_home(builder, transition, transition.rate) for transition in self.transitions])

    @cached_property
    def guarded_flows(self) -> Program:
        """The same, but 0 where a transition would overdraw its source."""
        builder = self.builder()
        return builder.program([guarded(builder, transition, transition.rate) for transition in self.transitions])

    @cached_property
    def propensities(self) -> Program:
        """How often each transition fires in a random run."""
        builder = self.builder()
        return builder.program([propensity(builder, transition, transition.rate) for transition in self.transitions])


def at_home(builder: Builder, transition: Transition, rate: int) -> int:
    """Return `rate` in the groups where the transition runs, and 0 in the others."""
    if transition.home is None:
        return rate
    return builder.only_if(builder.add("==", builder.add("group"), builder.number(transition.home)), rate)


def read(builder: Builder, transition: Transition, kind: str, place: Place) -> int:
    """Return the step for the `state` or `count` at one of a transition's sources."""
    step = builder.add(kind, value=place.compartment)
    return step if place.group in (OWN, transition.home) else builder.add("pick", step, value=place.group)


def without_overdraft(builder: Builder, transition: Transition, rate: int) -> int:
    """Return `rate` while the transition's sources hold enough people, and otherwise 0."""
    for place, amount in transition.sources.items():
        wanted = builder.number(amount)
        if place.group != OWN and (own := transition.sources[Place(place.compartment, OWN)]):
            # In one group, `S + S[teen]` draws twice on the same slot.
            same = builder.add("==", builder.add("group"), builder.number(place.group))
            wanted = builder.add("where", same, builder.number(amount + own), wanted)
        rate = builder.only_if(builder.add(">=", read(builder, transition, "count", place), wanted), rate)
    return rate


def guarded(builder: Builder, transition: Transition, rate: int) -> int:
    sources = list(transition.sources.elements())
    if not (len(sources) == 1 and _vanishes_with(builder, rate, read(builder, transition, "state", sources[0]))):
        rate = without_overdraft(builder, transition, rate)
    return at_home(builder, transition, rate)


def propensity(builder: Builder, transition: Transition, rate: int) -> int:
    return builder.add("*", builder.add("scale"), guarded(builder, transition, rate))


def _vanishes_with(builder: Builder, rate: int, source: int) -> bool:
    """Tell whether `source` is a factor of `rate`, and the other factors are sure to be finite."""
    multiples = {source}
    for position in builder.needed([rate]):
        kind, inputs, _ = builder.steps[position]
        if kind in ("/", "^", "exp", "log", "sqrt"):
            return False
        if kind == "*" and multiples.intersection(inputs):
            multiples.add(position)
    return rate in multiples


def tabulate(model: Description, origins: Origins) -> TransitionTable:
    """Parse and check every expression of a model."""
    lowering = Lowering(model, origins, set_by(list(model.events.values())))
    builder = lowering.builder
    transitions = []
    for name, text in model.transitions.items():
        with origins.blame("transitions", name, text):
            transitions.append(_transition(lowering, syntax.parse_transition(text)))
    assignments = []
    for name, text in model.initial_assignments.items():
        with origins.blame("initial_assignments", name, text):
            assignments.append(lowering.lower(syntax.parse_expression(text)))
    events = lower_events(lowering, origins)
    tie_rules = _lower_tie_rules(lowering, origins)
    zero = builder.number(0)
    weights = [term.get(index, zero) for term, _ in lowering.contact_terms for index in range(len(model.compartments))]
    matrix = model.influence or model.contact_matrix
    return TransitionTable(
        steps=tuple(builder.steps),
        transitions=tuple(transitions),
        groups=builder.groups,
        living=np.array([name not in model.removed for name in model.compartments]),
        mixing=np.array(matrix) if matrix else np.ones((builder.groups, builder.groups)),
        mixing_per_head=model.contact_matrix is not None,
        definitions=builder.program([lowering.named[name] for name in model.definitions]),
        initial_assignments=builder.program(assignments),
        contact_weights=builder.program(weights),
        schedules=tuple(model.schedules.values()),
        scheduled=builder.program([lowering.named[name] for name in model.schedules]),
        events=events,
        term_layers=tuple(layer for _, layer in lowering.contact_terms),
        tie_rules=tie_rules,
    )


def _transition(lowering: Lowering, arrow: syntax.Arrow) -> Transition:
    sources = _places(lowering, arrow.sources)
    targets = _places(lowering, arrow.targets)
    for party in arrow.sources:
        if party.who.group == "next":
            raise TextError("[next] can only be where people go, not where they come from.", party.who.span)
    groups = [place.group for place in (*sources, *targets)]
    named = [group for group in groups if group >= 0]
    home = named[0] if named and OWN not in groups else None
    if home is not None and lowering.builder.groups > 1 and len({place.group for place in sources}) != 1:
        _refuse_bare_compartments(lowering, arrow.rate)
    return Transition(sources, targets, home, lowering.lower(arrow.rate, home))


def _places(lowering: Lowering, parties: tuple[syntax.Party, ...]) -> Counter[Place]:
    compartments = lowering.compartments
    places: Counter[Place] = Counter()
    for amount, who in parties:
        if who.name not in compartments:
            raise TextError(unknown("compartment", who.name, compartments), who.span)
        places[Place(compartments[who.name], OWN if who.group is None else lowering.group_index(who))] += amount
    return places


def _refuse_bare_compartments(lowering: Lowering, rate: syntax.Expression) -> None:
    """`-> S[child]: b * S` could mean the children or everyone, so neither is assumed."""
    builder = lowering.builder
    if any(builder.steps[step].kind == "state" for step in builder.needed([lowering.lower(rate)], ACROSS_GROUPS)):
        raise TextError(
            "this transition runs once and has no single source group, so its rate must say whose compartments it "
            f"means. Write total(X) for everyone, or X[{lowering.model.groups[0]}] for one group.",
            rate.span,
        )


def _lower_tie_rules(lowering: Lowering, origins: Origins) -> tuple[LoweredRule, ...]:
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

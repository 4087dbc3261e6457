"""The flat transition table, which is all that an engine knows of a model.

A *slot* is one compartment in one group, and a *row* is one transition in one group. Both count groups fastest:
`slot = compartment * groups + group`. A model without groups has one. The rows of movement between
groups come after those of the model's own transitions.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from peerflow.model import values
from peerflow.model.arrays import Flags, Floats, Ints
from peerflow.model.definition.description import Description
from peerflow.model.definition.entries import Schedule
from peerflow.model.definition.tie_rules import TieRule, summed_names
from peerflow.model.errors import ModelError, Origins, TextError, unknown
from peerflow.model.expressions import syntax
from peerflow.model.expressions.lowering import Lowering, picked
from peerflow.model.expressions.program import Builder, Program, Step
from peerflow.model.expressions.rounding import forgiving
from peerflow.model.sentinels import ANY_LAYER, NOWHERE
from peerflow.model.strata.coupling import Coupling
from peerflow.model.strata.groups import NEXT, OWN, Groups, Selection
from peerflow.model.strata.movement import Movement, lower_movement
from peerflow.model.time.events import Events, lower_events, set_by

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
    labels: Selection


class Transition(NamedTuple):
    sources: Counter[Place]
    targets: Counter[Place]
    home: Selection
    """The groups in which it runs."""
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
    """The model's own."""
    movements: tuple[Movement, ...]
    strata: Groups
    groups: int
    living: Flags
    """For each compartment, whether it is not removed."""
    coupling: Coupling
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
    has_changing_weights: bool
    """Whether a weight in any of those can change during a run, which a network cannot follow."""
    tie_rules: tuple[LoweredRule, ...]

    @property
    def slots(self) -> int:
        return len(self.living) * self.groups

    @property
    def rows(self) -> int:
        return (len(self.transitions) + len(self.movements)) * self.groups

    @property
    def own_rows(self) -> int:
        """Those of the model's own transitions."""
        return len(self.transitions) * self.groups

    @property
    def rates(self) -> list[int]:
        """The step that gives the flow of each transition, and then of each movement."""
        return [*(transition.rate for transition in self.transitions), *(movement.rate for movement in self.movements)]

    @property
    def mixing(self) -> Floats:
        """The influence of each group on every other, for the engines that follow people."""
        return self.coupling.in_full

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
        return forgiving(program).evaluate(state, parameters, self.coupling, scale, time, self.schedules)

    def builder(self) -> Builder:
        """Return a builder that starts with the model's steps, from which to derive other programs."""
        return Builder(self.groups, self.steps)

    def runs_in(self, transition: Transition) -> Flags:
        """Tell for each group whether a transition runs there."""
        runs = np.zeros(self.groups, bool)
        runs[self.strata.indices(transition.home)] = True
        return runs

    def slots_of(self, places: Counter[Place], group: int) -> list[int]:
        """Return a slot for each person at `places` when a transition runs in `group`. Past the last, `NOWHERE`."""
        return [int(self.slots_at(place, np.array(group))) for place in places.elements()]

    def slots_at(self, place: Place, groups: Ints) -> Ints:
        """Return the slot at a place, when a transition runs in each of some groups."""
        slots = place.compartment * self.groups + groups
        is_past = np.zeros(np.shape(groups), bool)
        for axis, label in enumerate(place.labels):
            size, stride, _ = self.strata.along(axis)
            own = groups // stride % size
            wanted = {OWN: own, NEXT: own + 1}.get(label, label)
            slots = slots + (wanted - own) * stride
            is_past |= wanted == size
        return np.where(is_past, NOWHERE, slots)

    def ends_of(self, movement: Movement) -> Ints:
        """Return for each of a movement's rows the slot that is left and the one that is entered, or `NOWHERE`."""
        groups = np.column_stack([movement.sources, movement.targets])
        return np.where(groups == NOWHERE, NOWHERE, movement.compartment * self.groups + groups)

    @cached_property
    def changes(self) -> Changes:
        parts = [self._changes_by(transition) for transition in self.transitions]
        for movement in self.movements:
            ends = self.ends_of(movement)[:, ::-1]
            parts.append((ends, np.where(ends == NOWHERE, 0.0, [1.0, -1.0])))
        width = max(2, *(np.count_nonzero(amounts, axis=1).max() for _, amounts in parts))
        changes = Changes(np.zeros((self.rows + 1, width), np.uint32), np.zeros((self.rows + 1, width)))
        for index, (slots, amounts) in enumerate(parts):
            groups, entries = np.nonzero(amounts)
            places = index * self.groups + groups, np.cumsum(amounts != 0, axis=1)[groups, entries] - 1
            changes.slots[places] = slots[groups, entries]
            changes.amounts[places] = amounts[groups, entries]
        return changes

    def _changes_by(self, transition: Transition) -> tuple[Ints, Floats]:
        """Return slots and amounts, with a row for each group. Of places that share a slot, the first has the sum."""
        net = Counter(transition.targets)
        net.subtract(transition.sources)
        slots = np.column_stack([self.slots_at(place, np.arange(self.groups)) for place in net])
        amounts = np.where(slots == NOWHERE, 0.0, list(net.values()))
        compartments = [place.compartment for place in net]
        for first, later in combinations(range(len(net)), 2) if len(set(compartments)) < len(net) else ():
            is_same = slots[:, first] == slots[:, later]
            amounts[is_same, first] += amounts[is_same, later]
            amounts[is_same, later] = 0
        return slots, amounts

    def gains_in(self, weights: Floats | Flags) -> Floats:
        """Return what each row adds to a weighted sum of the slots."""
        return np.asarray((self.changes.amounts * weights[self.changes.slots]).sum(axis=1)[:-1])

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
        """The transitions and movements whose rates depend on the time."""
        timed = Program(self.steps, (), self.groups).resting_on("time")
        return [index for index, rate in enumerate(self.rates) if rate in timed]

    @cached_property
    def flows(self) -> Program:
        """The flow of each transition and movement in the ODE, in the model's units."""
        builder = self.builder()
        own = [self.at_home(builder, transition, transition.rate) for transition in self.transitions]
        return builder.program([*own, *(movement.rate for movement in self.movements)])

    @cached_property
    def guarded_flows(self) -> Program:
        """The same, but 0 where a transition would overdraw its source."""
        builder = self.builder()
        own = [self._guarded(builder, transition) for transition in self.transitions]
        return builder.program([*own, *(movement.rate for movement in self.movements)])

    @cached_property
    def propensities(self) -> Program:
        """How often each fires in a random run."""
        builder = self.builder()
        own = [self.propensity(builder, transition) for transition in self.transitions]
        for movement in self.movements:
            kind, (leaving,), matrix = self.steps[movement.rate]
            own.append(builder.add(kind, builder.add("*", builder.add("scale"), leaving), value=matrix))
        return builder.program(own)

    def at_home(self, builder: Builder, transition: Transition, rate: int) -> int:
        """Return `rate` in the groups where the transition runs, and 0 in the others."""
        for axis, label in enumerate(transition.home):
            if label != OWN:
                rate = builder.only_if(builder.has_label(self.strata.along(axis)._replace(label=label)), rate)
        return rate

    def at_source(self, builder: Builder, transition: Transition, kind: str, place: Place) -> int:
        """Return the step for the `state` or `count` at one of a transition's sources."""
        return picked(builder, self.strata, builder.add(kind, value=place.compartment), place.labels, transition.home)

    def without_overdraft(self, builder: Builder, transition: Transition, rate: int) -> int:
        """Return `rate` while the transition's sources hold enough people, and otherwise 0."""
        for place, amount in transition.sources.items():
            wanted = builder.number(amount)
            for other, more in transition.sources.items():
                if other != place and other.compartment == place.compartment:
                    wanted = builder.add("+", wanted, self._if_same(builder, place, other, builder.number(more)))
            held = self.at_source(builder, transition, "count", place)
            rate = builder.only_if(builder.add(">=", held, wanted), rate)
        return rate

    def _if_same(self, builder: Builder, place: Place, other: Place, amount: int) -> int:
        """Return `amount` in the groups where two places are one slot, as those of `S + S[teen]` are for teens."""
        for axis, labels in enumerate(zip(place.labels, other.labels, strict=True)):
            if labels[0] != labels[1] and OWN not in labels:
                return builder.number(0)
            if labels[0] != labels[1]:
                amount = builder.only_if(builder.has_label(self.strata.along(axis)._replace(label=max(labels))), amount)
        return amount

    def propensity(self, builder: Builder, transition: Transition) -> int:
        return builder.add("*", builder.add("scale"), self._guarded(builder, transition))

    def _guarded(self, builder: Builder, transition: Transition) -> int:
        rate = transition.rate
        sources = list(transition.sources.elements())
        if len(sources) != 1 or not _vanishes_with(
            builder, rate, self.at_source(builder, transition, "state", *sources)
        ):
            rate = self.without_overdraft(builder, transition, rate)
        return self.at_home(builder, transition, rate)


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
    movements = lower_movement(lowering, origins)
    assignments = []
    for name, text in model.initial_assignments.items():
        with origins.blame("initial_assignments", name, text):
            assignments.append(lowering.lower(syntax.parse_expression(text)))
    events = lower_events(lowering, origins)
    tie_rules = _lower_tie_rules(lowering, origins)
    zero = builder.number(0)
    weights = [term.get(index, zero) for term, _ in lowering.contact_terms for index in range(len(model.compartments))]
    return TransitionTable(
        steps=tuple(builder.steps),
        transitions=tuple(transitions),
        movements=movements,
        strata=model.groups,
        groups=builder.groups,
        living=np.array([name not in model.removed for name in model.compartments]),
        coupling=Coupling(model._axes, tuple(lowering.sparse)),
        definitions=builder.program([lowering.named[name] for name in model.definitions]),
        initial_assignments=builder.program(assignments),
        contact_weights=builder.program(weights),
        schedules=tuple(model.schedules.values()),
        scheduled=builder.program([lowering.named[name] for name in model.schedules]),
        events=events,
        term_layers=tuple(layer for _, layer in lowering.contact_terms),
        has_changing_weights=lowering.has_changing_weights,
        tie_rules=tie_rules,
    )


def _transition(lowering: Lowering, arrow: syntax.Arrow) -> Transition:
    sources = _places(lowering, arrow.sources)
    targets = _places(lowering, arrow.targets)
    for party in arrow.sources:
        if NEXT in lowering.selection(party.who):
            raise TextError("[next] can only be where people go, not where they come from.", party.who.span)
    home = []
    for axis, labels in enumerate(zip(*(place.labels for place in (*sources, *targets)), strict=True)):
        named = [label for label in labels if label >= 0]
        home.append(named[0] if named and OWN not in labels else OWN)
        if home[axis] != OWN and len({place.labels[axis] for place in sources}) != 1:
            _refuse_bare_compartments(lowering, arrow.rate, axis)
    return Transition(sources, targets, tuple(home), lowering.lower(arrow.rate, tuple(home)))


def _places(lowering: Lowering, parties: tuple[syntax.Party, ...]) -> Counter[Place]:
    compartments = lowering.compartments
    places: Counter[Place] = Counter()
    for amount, who in parties:
        if who.name not in compartments:
            raise TextError(unknown("compartment", who.name, compartments), who.span)
        places[Place(compartments[who.name], lowering.selection(who))] += amount
    return places


def _refuse_bare_compartments(lowering: Lowering, rate: syntax.Expression, axis: int) -> None:
    """`-> S[child]: b * S` could mean the children or everyone, so neither is assumed."""
    model = lowering.model
    if axis not in lowering.varying_axes(lowering.lower(rate), lowering.steps_of(model.compartments), False):
        return
    name, labels = list(model.axes.items())[axis]
    if len(model.axes) > 1:
        raise TextError(
            f"this transition has no single source {name}, so its rate must say whose compartments it means. Write "
            f"total(X, {name}) for all, or X[{labels[0]}] for one.",
            rate.span,
        )
    raise TextError(
        "this transition runs once and has no single source group, so its rate must say whose compartments it "
        f"means. Write total(X) for everyone, or X[{labels[0]}] for one group.",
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
        selection = lowering.selection(name)
        if NEXT in selection:
            raise TextError("[next] can only be where a transition takes people.", name.span)
        members[lowering.compartments[name.name], lowering.model.groups.indices(selection)] = True
    return members.ravel()

"""The transition table as it applies to one person.

Each row has a *focal* slot, whose people feel its hazard. A *link* is one `contacts` term in one row. Where a hazard is
`base + sum(coefficient * contacts)`, an engine can draw its events without looking at everybody's ties.
"""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import zip_longest

import numpy as np

from peerflow.model.arrays import Ints, Records
from peerflow.model.errors import ModelError
from peerflow.model.expressions.interval_arithmetic import ranges_of
from peerflow.model.expressions.program import ACROSS_GROUPS, Builder, Program
from peerflow.model.model import Model, transition_error
from peerflow.model.sentinels import NOWHERE
from peerflow.model.transition_table import Place, Transition, TransitionTable

_DIVIDED_OPERANDS = {"*": [{0}, {1}], "/": [{0}], "+": [{0, 1}], "-": [{0, 1}], "negate": [{0}], "where": [{1, 2}]}
"""The ways to divide a step's value. Each is a set of operands, all of which must be divided."""
ROW = np.dtype(
    [
        ("focal", np.int32),  # Or NOWHERE if the row has no living source, and so runs well mixed.
        ("first_move", np.int32),
        ("end_move", np.int32),
        ("curved", np.bool_),  # Not linear in its contacts.
        ("communal", np.bool_),  # Its hazard depends on counts in the whole community.
    ],
    align=True,
)
LINK = np.dtype([("row", np.int32), ("term", np.int32), ("group", np.int32)])
_BASE = -1
"""Among a hazard's parts, which are numbered by their links."""


@dataclass(frozen=True, eq=False)
class Hazards:
    rows: Records
    links: Records
    moves: Ints
    """Pairs of slots, from and to, or `NOWHERE`. If a row's focal person moves, that comes first."""
    most_births: int
    """In one event."""
    hazards: Program
    """For each row, the hazard given an `exposure` for each link; without a focal slot, the whole rate."""
    coefficients: Program
    """The base of each row, and then the coefficient of each link. Those of a curved row are 0."""

    @cached_property
    def highest(self) -> tuple[Program, Program]:
        """The same two programs, for their highest values over a span of time, and over people.

        Thinning link by link needs every part of a hazard to be positive. So a part that may not be is given as -1.
        """
        hazard_builder, hazard_ranges = ranges_of(self.hazards)
        builder, parts = ranges_of(self.coefficients)
        transitions = len(self.hazards.outputs)
        linked = {*(self.links["row"] // self.hazards.groups).tolist(), *range(transitions, len(parts))}
        outputs = []
        for index, (low, high) in enumerate(parts):
            if index in linked:
                is_positive = builder.add(">=", low, builder.number(0))
                high = builder.add("where", is_positive, high, builder.number(-1))
            outputs.append(high)
        return hazard_builder.program([bounds.high for bounds in hazard_ranges]), builder.program(outputs)


@lru_cache(maxsize=64)
def hazards_of(
    table: TransitionTable, personal: tuple[int, ...] = (), whole_people: bool = True, with_rules: bool = False
) -> Hazards:
    """People have their own values of the `personal` parameters. Those are read after the links' exposures.

    Among `whole_people`, a transition waits until its sources hold enough of them. `with_rules`, the coefficients
    end with the rate of each rule for ties.
    """
    builder = table.builder()
    groups = table.groups
    zero = builder.number(0)
    rows = []
    links = []
    hazards = []
    bases = []
    moves: list[tuple[int, int]] = []
    coefficients: list[int] = []
    for index, transition in enumerate(table.transitions):
        place = _focal_place(table, transition)
        exposures: dict[int, int] = {}
        if place is not None:
            rate = _own(builder, transition.rate, exposures, len(coefficients), personal)
            hazard = _divided(builder, rate, table.at_source(builder, transition, "state", place))
            if whole_people and transition.sources.total() > 1:
                hazard = table.without_overdraft(builder, transition, hazard)
            hazard = table.at_home(builder, transition, hazard)
        elif whole_people:
            hazard = table.propensity(builder, transition)
        else:
            hazard = builder.add("*", builder.add("scale"), table.at_home(builder, transition, transition.rate))
        parts = _linear_parts(builder, hazard)
        hazards.append(hazard)
        bases.append((parts or {}).get(_BASE, zero))
        for term, link in exposures.items():
            coefficients.append((parts or {}).get(link, zero))
            links += [(index * groups + group, term, group) for group in range(groups)]
        communal = bool(builder.program([hazard]).reads("state", "count"))
        for group, runs in enumerate(table.runs_in(transition)):
            focal = NOWHERE
            if place and runs:
                focal = table.slots_of(Counter([place]), group)[0]
            own = _moves(table, transition, group, focal)
            rows.append((focal, len(moves), len(moves) + len(own), parts is None, communal))
            moves += own
    for movement in table.movements:
        hazards.append(movement.hazard)
        bases.append(movement.hazard)
        for source, target in table.ends_of(movement).tolist():
            own = [] if source == NOWHERE else [(source, target)]
            rows.append((source, len(moves), len(moves) + len(own), False, False))
            moves += own
    of_rules = [_own(builder, rule.rate, {}, 0, personal) for rule in table.tie_rules] if with_rules else []
    pairs = np.array(moves, np.int32).reshape(-1, 2)
    records = np.array(rows, ROW)
    return Hazards(
        rows=records,
        links=np.array(links, LINK),
        moves=pairs,
        most_births=_most_births(table, records, pairs),
        hazards=_after_links(builder.program(hazards), len(coefficients)),
        coefficients=_after_links(builder.program(bases + coefficients + of_rules), len(coefficients)),
    )


def _most_births(table: TransitionTable, rows: Records, moves: Ints) -> int:
    living = np.append(np.repeat(table.living, table.groups), False)
    is_birth = ~living[moves[:, 0]] & living[moves[:, 1]]
    most = max(int(is_birth[row["first_move"] : row["end_move"]].sum()) for row in rows)
    return max(most, 1) if len(table.events.compartments) else most


def refuse_contacts_of_others(model: Model) -> None:
    """Refuse a hazard such as `total(contacts(U))`, for which ties give a person no value of their own."""
    table = model._table
    if table.has_changing_weights:
        raise ModelError("on a network with so many groups, a weight inside contacts cannot change. Move it outside.")
    for index, transition in enumerate(table.transitions):
        builder = table.builder()
        own = builder.needed([transition.rate], stop_at=("contacts", *ACROSS_GROUPS))
        crossing = [step for step in own if builder.steps[step].kind in ACROSS_GROUPS]
        if _focal_place(table, transition) and builder.program(crossing).reads("contacts"):
            message = (
                "on a network, contacts is a person's own. It cannot be inside total, or taken from another group."
            )
            raise transition_error(model, index, message)


def refuse_shared_uses(model: Model, personal: tuple[int, ...]) -> None:
    """Refuse a parameter that differs between people, where it is no one person's."""
    table = model._table
    names = list(model.parameters)
    if inside := table.contact_weights.reads("parameter").intersection(personal):
        raise ModelError(
            f'"{names[min(inside)]}" is inside contacts, so it cannot differ between people. To make some people more '
            "influential, weight their ties."
        )
    hazards = hazards_of(table, personal).hazards
    for index, output in enumerate(hazards.outputs):
        hazard = Builder(table.groups, hazards.steps).program([output])
        if shared := hazard.reads("parameter").intersection(personal):
            message = (
                f'"{names[min(shared)]}" differs between people, but here it is no one person\'s: it is inside total, '
                "of another group, or in a rate with no living source. Use another parameter here."
            )
            raise transition_error(model, index, message)


def _after_links(program: Program, links: int) -> Program:
    steps = (step._replace(value=step.value + links) if step.kind == "own" else step for step in program.steps)
    return program._replace(steps=tuple(steps))


def _focal_place(table: TransitionTable, transition: Transition) -> Place | None:
    """Return the first living source that the transition uses up, or failing that the first living source."""
    places = (*(transition.sources - transition.targets), *transition.sources)
    return next((place for place in places if table.living[place.compartment]), None)


def _moves(table: TransitionTable, transition: Transition, group: int, focal: int) -> list[tuple[int, int]]:
    """Pair those who leave a slot with those who enter one, in the order written. The rest die or are born."""
    sources, targets = (Counter(table.slots_of(side, group)) for side in (transition.sources, transition.targets))
    pairs = zip_longest((sources - targets).elements(), (targets - sources).elements(), fillvalue=NOWHERE)
    return sorted(pairs, key=lambda pair: pair[0] != focal or focal == NOWHERE)


def _own(builder: Builder, rate: int, exposures: dict[int, int], first: int, personal: tuple[int, ...]) -> int:
    """Return a rate with one person's values. Fill `exposures` with the number, from `first` on, of each term."""
    own: dict[int, int] = {}
    for position in builder.needed([rate], stop_at=("contacts", *ACROSS_GROUPS)):
        kind, inputs, value = builder.steps[position]
        if kind == "contacts":
            own[position] = builder.add("exposure", value=exposures.setdefault(int(value), first + len(exposures)))
        elif kind == "parameter" and value in personal:
            own[position] = builder.add("own", value=2 * personal.index(int(value)))
        elif kind in ACROSS_GROUPS:
            own[position] = position
        else:
            own[position] = builder.add(kind, *(own[operand] for operand in inputs), value=value)
    return own[rate]


def _divided(builder: Builder, rate: int, source: int) -> int:
    """Return `rate / source`. Cancelling the source, where that can be done, shows that it has no bearing."""
    done = {source: builder.number(1), builder.number(0): builder.number(0)}
    for position in builder.needed([rate]):
        kind, inputs, _ = builder.steps[position]
        for chosen in _DIVIDED_OPERANDS.get(kind, []):
            if position not in done and all(inputs[index] in done for index in chosen):
                operands = (done[step] if index in chosen else step for index, step in enumerate(inputs))
                done[position] = builder.add(kind, *operands)
    return done[rate] if rate in done else builder.add("/", rate, source)


def _linear_parts(builder: Builder, hazard: int) -> dict[int, int] | None:
    """Return the steps for the base and for each exposure's coefficient, or None if the hazard is not linear."""
    zero = builder.number(0)
    linear: dict[int, dict[int, int]] = {}  # Steps that are missing from this do not depend on any exposure.
    for position in builder.needed([hazard]):
        kind, inputs, value = builder.steps[position]
        varying = [index for index, step in enumerate(inputs) if step in linear]
        if kind == "exposure":
            linear[position] = {int(value): builder.number(1)}
        elif varying:
            summed = _linear_operands(kind, len(inputs), varying)
            if summed is None:
                return None
            parts = {index: linear.get(inputs[index], {_BASE: inputs[index]}) for index in summed}
            linear[position] = {}
            for key in sorted(set().union(*parts.values())):
                operands = [
                    parts[index].get(key, zero) if index in parts else step for index, step in enumerate(inputs)
                ]
                linear[position][key] = builder.add(kind, *operands)
    return linear.get(hazard, {_BASE: hazard})


def _linear_operands(kind: str, operands: int, varying: list[int]) -> list[int] | None:
    """Return the operands in which a step is linear, or None if it is not in those that vary."""
    if kind in ("+", "-", "negate"):
        return list(range(operands))
    if kind == "where" and 0 not in varying:
        return [1, 2]
    if (kind == "*" and len(varying) == 1) or (kind == "/" and varying == [0]):
        return varying
    return None

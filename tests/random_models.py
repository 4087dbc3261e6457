"""Small random models from the whole language, and what they should do by the manual's definitions.

A `Spec` is plain data. `model_of` writes it as text for peerflow, and the oracles read it without peerflow.
"""

import math
from typing import NamedTuple

import numpy as np
from hypothesis import strategies as st
from scipy import sparse, special
from scipy.integrate import solve_ivp

import peerflow as pf

END = 2.0
INFLUENCE = np.array([[1.0, 0.5], [0.25, 2.0]])
TABLE = (0.0, 0.6, 1.3), (0.5, 2.0, 1.0)
EVENT_TIME = 0.9
ROOM = 5.5
"""Births stop above this many people."""
STEADY = ("plain", "contacts", "threshold")


class Move(NamedTuple):
    source: int | None
    target: int | None
    rates: tuple[float, float]
    factor: str
    of: int
    """The compartment that the factor reads."""
    level: float
    ages: bool
    """Whether the target is in the next group."""


class Spec(NamedTuple):
    start: tuple[tuple[int, ...], ...]
    """By compartment and group. Compartment 1 uses."""
    moves: tuple[Move, ...]
    staged: int | None
    between: str
    drive: tuple[int, int, bool] | None
    """At `EVENT_TIME`, everyone goes from one compartment to another, or from its first group to its second."""
    alarm: tuple[int, float] | None
    """Once a compartment's total passes a level, the first move is three times as fast."""

    @property
    def groups(self):
        return len(self.start[0])


@st.composite
def specs(draw, changing=True, births=True):
    groups = draw(st.integers(1, 2))
    compartments = st.integers(0, 2)
    start = np.zeros((3, groups), int)
    for compartment in [1, 0, *draw(st.lists(compartments, min_size=1, max_size=2))]:
        start[compartment, draw(st.integers(0, groups - 1))] += 1
    rates = st.tuples(*[st.sampled_from([0.3, 0.7, 1.1, 1.9])] * 2)
    levels = st.sampled_from([0.6, 1.3, 2.4])
    factors = st.sampled_from(STEADY + (("table", "season") if changing else ()))
    moves = [
        Move(0, 1, draw(rates), "contacts", 1, 0, False),
        Move(1, draw(st.sampled_from([0, 2])), draw(rates), "plain", 0, 0, False),
    ]
    for _ in range(draw(st.integers(1, 3))):
        source, target, other = draw(st.permutations([0, 1, 2]))
        kind = draw(st.sampled_from(["move", "move", *(["birth", "death"] * births), *(["age"] * (groups - 1))]))
        ends = {"birth": (None, target), "death": (source, None), "age": (source, source)}.get(kind, (source, target))
        factor = "room" if kind == "birth" else draw(factors)
        moves.append(
            Move(*ends, draw(rates), factor, draw(st.sampled_from([target, other])), draw(levels), kind == "age")
        )
    drive = st.tuples(st.permutations([0, 1, 2]), st.booleans()).map(
        lambda each: (*each[0][:2], each[1] and groups > 1)
    )
    return Spec(
        start=tuple(map(tuple, start.tolist())),
        moves=tuple(moves),
        staged=draw(st.sampled_from([None, 1])),
        between=draw(st.sampled_from(["held", "linear"])),
        drive=draw(st.none() | drive) if changing else None,
        alarm=draw(st.none() | st.tuples(compartments, levels)) if changing else None,
    )


class Wording(NamedTuple):
    """Ways of writing a model down that change nothing."""

    names: tuple[str, ...] = ("S", "U", "R")
    order: tuple[int, ...] = (0, 1, 2)
    backwards: bool = False
    """Whether the transitions, and the groups if nobody ages, are listed in reverse."""
    pace: float = 1.0
    """How much faster everything goes."""
    unit: float = 1.0
    """What one person counts for."""


def model_of(spec, wording=Wording()):  # noqa: B008
    names = wording.names
    pace = wording.pace
    unit = wording.unit
    with_free_values = wording.backwards and not any(move.ages for move in spec.moves)
    order = list(range(spec.groups))[:: -1 if with_free_values else 1]

    def each_group(values):
        return [values[group] for group in order] if spec.groups > 1 else values[0]

    def rate(number, move):
        factor = {
            "plain": "1",
            "contacts": f"contacts({names[move.of]}) / {unit}",
            "threshold": f"where(total({names[move.of]}) > {move.level * unit}, 0.25, 2)",
            "table": "table",
            "season": f"(1 + 0.8 * sin({5 * pace} * t))",
            "room": f"{unit} * (total({' + '.join(names)}) < {ROOM * unit})",
        }[move.factor]
        return (
            f"k{number} * {factor}"
            + (f" * {names[move.source]}" if move.source is not None else "")
            + " * boost" * (number == 0)
        )

    def arrow(move):
        source, target = ("" if each is None else names[each] for each in move[:2])
        return f"{source}[a] -> {target}[b]" if move.ages else f"{source} -> {target}"

    transitions = [(f"move{number}", f"{arrow(move)}: {rate(number, move)}") for number, move in enumerate(spec.moves)]
    parameters = {
        f"k{number}": each_group([pace * each for each in move.rates]) for number, move in enumerate(spec.moves)
    }
    if any(move.factor == "table" for move in spec.moves):
        parameters["table"] = {"times": [time / pace for time in TABLE[0]], "values": TABLE[1], "between": spec.between}
    events = {}
    if spec.drive:
        source, target = (names[each] for each in spec.drive[:2])
        ends = (f"{source}[a]", f"{source}[b]") if spec.drive[2] else (source, target)
        events["drive"] = {"at": EVENT_TIME / pace, "move": {"from": ends[0], "to": ends[1], "share": 1}}
    if spec.alarm:
        events["alarm"] = {"when": f"total({names[spec.alarm[0]]}) > {spec.alarm[1] * unit}", "set": {"boost": 3}}
    groups = (
        {"names": ["ab"[each] for each in order], "influence": INFLUENCE[order][:, order].tolist()}
        if spec.groups > 1
        else {}
    )
    return pf.Model(
        using=[names[1]],
        groups=groups,
        compartments={names[each]: each_group([unit * count for count in spec.start[each]]) for each in wording.order},
        parameters=parameters | {"boost": 1},
        transitions=dict(transitions[:: -1 if wording.backwards else 1]),
        events=events,
        stages={} if spec.staged is None else {names[spec.staged]: 2},
    )


def _steps(spec):
    """Yield each way to move: the move's number, its group, from and to (compartment, stage, group), a speed."""
    for number, move in enumerate(spec.moves):
        for group in range(1 if move.ages else spec.groups):
            source = None if move.source is None else (move.source, 0, group)
            target = None if move.target is None else (move.target, 0, group + move.ages)
            if move.source is None or move.source != spec.staged:
                yield number, group, source, target, 1
            elif move.ages:
                yield from ((number, group, (move.source, stage, 0), (move.source, stage, 1), 1) for stage in range(2))
            else:
                yield number, group, source, (move.source, 1, group), 2
                yield number, group, (move.source, 1, group), target, 2


def _in_time(spec, factor, time):
    if factor == "table":
        held = TABLE[1][np.searchsorted(TABLE[0], time, side="right") - 1]
        return held if spec.between == "held" else np.interp(time, *TABLE)
    return 1 + 0.8 * math.sin(5 * time) if factor == "season" else 1.0


def _rate(spec, step, counts, alarmed, above):
    """Return a step's rate, without what time does to it. `above` tells how far a value counts as above a level."""
    number, group, source, _, speed = step
    move = spec.moves[number]
    totals = counts.sum(axis=1)
    factor = 1.0
    if move.factor == "contacts":
        factor = INFLUENCE[group, : spec.groups] @ totals[move.of]
    elif move.factor == "threshold":
        factor = 2 - 1.75 * above(totals[move.of].sum(), move.level)
    elif move.factor == "room":
        factor = 1 - above(totals.sum(), ROOM)
    return (
        speed * move.rates[group] * factor * (3 if alarmed and number == 0 else 1) * (counts[source] if source else 1)
    )


def _start(spec):
    counts = np.zeros((3, 2, spec.groups))
    counts[:, 0] = spec.start
    return counts


def _driven(spec, counts):
    source, target, ages = spec.drive
    counts = counts.copy()
    if ages:
        counts[source, :, 1] += counts[source, :, 0]
        counts[source, :, 0] = 0
    else:
        counts[target, 0] += counts[source].sum(axis=0)
        counts[source] = 0
    return counts


def _rings(spec, counts):
    return bool(spec.alarm and counts[spec.alarm[0]].sum() > spec.alarm[1])


_PIECES = list(zip([0, 0.6, EVENT_TIME, 1.3], [0.6, EVENT_TIME, 1.3, END], strict=True))


def ode_at_end(spec):
    """Return each compartment in each group. A jump is a very steep slope here, along which a stiff solver slides."""
    steps = list(_steps(spec))
    counts = _start(spec)
    alarmed = _rings(spec, counts)

    def slope(time, flat):
        state = flat.reshape(counts.shape)
        change = np.zeros(counts.shape)
        for step in steps:
            flow = _rate(spec, step, state, alarmed, lambda value, level: special.expit((value - level) * 1e7))
            flow *= _in_time(spec, spec.moves[step[0]].factor, min(time, last - 1e-12))
            for place, sign in ((step[2], -1), (step[3], 1)):
                if place:
                    change[place] += sign * flow
        return change.ravel()

    def alarm(_, flat):
        return -1 if alarmed or not spec.alarm else flat.reshape(counts.shape)[spec.alarm[0]].sum() - spec.alarm[1]

    alarm.terminal = True
    for first, last in _PIECES:
        if first == EVENT_TIME and spec.drive:
            counts = _driven(spec, counts)
            alarmed |= _rings(spec, counts)
        while first < last:
            solved = solve_ivp(
                slope, (first, last), counts.ravel(), "LSODA", events=alarm, rtol=1e-10, atol=1e-11, max_step=0.02
            )
            assert solved.success
            first = solved.t[-1]
            counts = solved.y[:, -1].reshape(counts.shape)
            alarmed |= solved.status == 1
    return counts.sum(axis=1)


def moments_at_end(spec):
    """Return the mean and the variance of each compartment in each group, from the master equation."""
    steps = list(_steps(spec))
    shape = _start(spec).shape
    numbers = {}
    states = []

    def number_of(counts, alarmed):
        key = counts.tobytes(), alarmed or _rings(spec, counts)
        if key not in numbers:
            numbers[key] = len(states)
            states.append((counts, key[1]))
        return numbers[key]

    number_of(_start(spec), False)
    entries = {}
    driven = []
    for origin, (counts, alarmed) in enumerate(states):  # The list grows on the way.
        driven.append(number_of(_driven(spec, counts), alarmed) if spec.drive else origin)
        for step in steps:
            if rate := _rate(spec, step, counts, alarmed, lambda value, level: value > level):
                moved = counts.copy()
                for place, sign in ((step[2], -1), (step[3], 1)):
                    if place:
                        moved[place] += sign
                own = entries.setdefault(spec.moves[step[0]].factor, [])
                own += [(rate, number_of(moved, alarmed), origin), (-rate, origin, origin)]
    size = len(states)
    parts = {
        factor: sparse.csr_array((rates, places), (size, size))
        for factor, own in entries.items()
        for rates, *places in [zip(*own, strict=True)]
    }
    chances = np.eye(1, size)[0]
    for first, last in _PIECES:
        if first == EVENT_TIME:
            chances = np.bincount(driven, chances, size)

        def slope(time, now, last=last):
            return sum(_in_time(spec, factor, min(time, last - 1e-12)) * (part @ now) for factor, part in parts.items())

        chances = solve_ivp(slope, (first, last), chances, rtol=1e-7, atol=1e-10).y[:, -1]
    totals = np.array([counts.reshape(shape).sum(axis=1) for counts, _ in states])
    mean = np.tensordot(chances, totals, 1)
    return mean, np.tensordot(chances, (totals - mean) ** 2, 1)

"""Notes for a question whose answer could mislead."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from peerflow.model.arrays import Flags, Floats
from peerflow.model.errors import info, listed
from peerflow.model.expressions.program import Program
from peerflow.model.expressions.thresholds import straddling
from peerflow.model.model import Model, table_of
from peerflow.model.setup import Setup
from peerflow.model.structure.users import notes_on_restarting
from peerflow.simulation.well_mixed import per_tie_factors_in_words

if TYPE_CHECKING:
    from peerflow.abm.people.population import AgentPopulation

_LARGE_NETWORK = 500
_FEW_LOOPS = 0.05
_DEAD = re.compile(r"(?i)dead|deaths?|died|deceased")


def notes_on_setting(setup: Setup, agents: "AgentPopulation | None") -> list[str]:
    """Return the notes that hold for any question about these people."""
    model = setup.model
    notes = list(agents.notes) if agents else []
    notes += agents.network.cautions if agents and agents.network else ()
    on_network = agents is not None and agents.network is not None
    if on_network and not (setup.table.flows.reads("contacts") or model.ties):
        notes.append(
            "No rate uses contacts, so the ties have no effect, and this is the well-mixed model. For influence to "
            "pass along ties, write contacts(U) in place of U."
        )
    if (model.using or table_of(model).coupling.per_head or on_network) and (names := _tallies_among_the_living(model)):
        notes.append(
            f"{listed(names)} seems to be a cumulative count, but is treated as living people: in the population, in "
            "prevalence, and on a network. If it is such a count, list it under removed."
        )
    return notes


def notes_on_observed_ties(agents: "AgentPopulation | None", end: float) -> list[str]:
    """Return a note if a run is not covered by the times at which ties were seen to change."""
    timeline = agents and agents.network and agents.network.timeline
    if not timeline or not len(moments := timeline.moments):
        return []
    notes = []
    if moments[0] > 0 and not len(timeline.at(0)):
        notes.append(f"The network has no ties until time {moments[0]:g}. Its times are in the model's unit, from 0.")
    if moments[0] > end and len(timeline.at(0)):
        notes.append(
            f"The ties first change at time {moments[0]:g}, after the run ends at {end:g}. If their times are years, "
            "write them as dates, or give an origin among them."
        )
    elif moments[0] <= end < moments[-1]:
        notes.append(
            info(f"The ties were seen until time {moments[-1]:g}. Changes after the end, at {end:g}, are not used.")
        )
    if moments[0] < 0:
        notes.append(
            info(f"The ties change from time {moments[0]:g}, before the run. It starts with those that hold at 0.")
        )
    if end > moments[-1] > 0:
        left = len(timeline.at(np.inf))
        fate = f"the {left:,} that hold then stay" if left else "there are none"
        notes.append(f"The last change to the ties was seen at time {moments[-1]:g}. From then on, {fate}.")
    return notes


def notes_on_extinct(setup: Setup, sets: Floats | None = None) -> list[str]:
    """Return a note if `extinct`, the probability that use has ended by some time, does not mean that it is over."""
    if sets is not None:  # A value that differs between the sets is not known.
        setup = replace(setup, parameters=np.where(np.ptp(sets, axis=0) == 0, sets[0], np.nan))
    meaning = "So extinct is the probability of a first passage to no users, after which use can come back."
    return notes_on_restarting(setup, meaning) if setup.model.using else []


def notes_on_pairs(agents: "AgentPopulation") -> list[str]:
    """Return a note on how far the pair approximation can be trusted on this network."""
    from peerflow.networks.shape import shape_of_network

    if agents.network is None:
        return []
    shape = shape_of_network(agents.network)
    doubts = [f"is small, with {shape.people:,} people"] if shape.people < _LARGE_NETWORK else []
    if shape.clustering > _FEW_LOOPS:
        doubts.append(f"has many triangles, with a clustering of {shape.clustering:.2f}")
    elif shape.squares > _FEW_LOOPS:
        doubts.append("has many loops of four ties")
    if doubts:
        return [
            f"The pair approximation may be poor here, and is usually too high: the network {', and '.join(doubts)}. "
            'It ignores short loops, and stochastic extinction. Check against "abm".'
        ]
    return [
        info(
            f"The pair approximation should be good here: the network is large, with {shape.people:,} people, and has "
            f"few short loops, with a clustering of {shape.clustering:.2g}. It ignores stochastic extinction, which "
            "matters near the threshold or with few users."
        )
    ]


def notes_on_per_tie(agents: "AgentPopulation | None") -> list[str]:
    """Return a note if a network's runs are set beside well-mixed ones that read the same rates otherwise."""
    if agents is None or agents.exposure != "per-tie" or not agents.setup.table.flows.reads("contacts"):
        return []
    return [
        'Under "per-tie", a rate is per tie in "abm", and per person in the other methods. So these are different '
        f"models: on the network, contacts is {per_tie_factors_in_words(agents)}. To "
        'compare like with like, use the exposure "count".'
    ]


def meets_a_jump(
    setup: Setup,
    programs: Sequence[Program],
    lows: Floats,
    highs: Floats,
    sets: Floats,
    times: Floats,
    bends: bool = False,
) -> Flags:
    """Tell for each box of states, in people, whether a value of the programs may jump with the state inside it.

    Each box has its parameters in `sets`, and its time in `times`. With `bends`, a corner counts too.
    """
    compartments = len(setup.start)
    program = straddling(*programs, compartments=compartments, bends=bends)
    boxes = np.hstack([lows, highs]).reshape(len(lows), 2 * compartments, setup.table.groups)
    parameters = np.broadcast_to(sets, (len(lows), *setup.parameters.shape)).swapaxes(0, 1)
    met = setup.table.evaluate(program, boxes, parameters, setup.scale, times[: len(lows), None])
    return np.asarray(met.any(axis=(1, 2)))


def _tallies_among_the_living(model: Model) -> list[str]:
    """A tally is read by no rate and left by nobody, and gains only when no other compartment loses as much."""
    table = table_of(model)
    amounts = table.changes.amounts
    compartments = table.changes.slots // table.groups
    adds_people = (amounts.sum(axis=1, keepdims=True) > 0) & (amounts > 0)
    counted = set(compartments[adds_people].tolist()) - set(compartments[(amounts != 0) & ~adds_people].tolist())
    found = []
    for index, name in enumerate(model.compartments):
        is_tally = index in counted or _DEAD.fullmatch(name)
        if is_tally and not (table.read[index * table.groups] or name in (*model.using, *model.removed)):
            found.append(name)
    return found

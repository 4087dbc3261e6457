"""What the transitions say about the people who use drugs."""

import numpy as np

from peerflow.model.arrays import Flags
from peerflow.model.errors import ModelError, listed
from peerflow.model.model import Model, slots_in_use
from peerflow.model.setup import Setup
from peerflow.model.transition_table import Transition
from peerflow.model.zero_rates import rows_with_zero_rate, sure_zeros


def using_slots(model: Model) -> Flags:
    if not model.using:
        raise ModelError(
            f'the model "{model.name}" does not say who uses drugs. Name those compartments, as in using = ["U"].'
        )
    return slots_in_use(model)


def recruiting(model: Model) -> Flags:
    """Tell for each transition whether it takes a living person into use."""
    table = model._table
    using = using_slots(model)[:: model._table.groups]

    def gain(transition: Transition, counted: Flags) -> int:
        entering = sum(counted[place.compartment] for place in transition.targets.elements())
        return int(entering - sum(counted[place.compartment] for place in transition.sources.elements()))

    return np.array(
        [gain(transition, using) > 0 > gain(transition, table.living & ~using) for transition in table.transitions]
    )


def transitions_at(model: Model, rows: Flags) -> str:
    """Return the names of the transitions that have any of these rows, for a message."""
    return listed(np.array(list(model.transitions))[rows.reshape(len(model.transitions), -1).any(axis=1)])


def restarting(setup: Setup) -> str:
    """Return the transitions and events that can make a user when there is none, or "" if that state is final."""
    using = using_slots(setup.model)
    table = setup.table
    recruits = (table.changes.amounts * using[table.changes.slots]).sum(axis=1)[:-1] > 0
    assignments = table.events.assignments[table.events.assignments["in_state"]]
    adding = (
        using[assignments["target"]]
        & ~sure_zeros(table.events.effects, setup, using[:: table.groups])[assignments["effect"]]
    )
    events = np.array(list(setup.model.events))[np.unique(assignments["event"][adding])]
    transitions = transitions_at(setup.model, recruits & ~rows_with_zero_rate(setup, using[:: table.groups]))
    return ", ".join(filter(None, [transitions, listed(events)]))


def notes_on_restarting(setup: Setup, meaning: str) -> list[str]:
    names = restarting(setup)
    return [f"The drug-free state is not final: {names} can start use again. {meaning}"] if names else []


def refuse_start_without_users(setup: Setup) -> None:
    if not setup.start.ravel()[using_slots(setup.model)].any():
        raise ModelError("nobody uses drugs at the start. Raise population, or give some users with initial.")

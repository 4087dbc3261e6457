"""What the transitions say about the people who use drugs."""

import numpy as np

from peerflow.model.arrays import Flags, Floats
from peerflow.model.errors import ModelError, listed
from peerflow.model.model import Model, slots_in_use, transition_names
from peerflow.model.setup import Setup
from peerflow.model.structure.zero_rates import rows_with_zero_rate, sure_zeros
from peerflow.model.transition_table import Transition


def using_slots(model: Model) -> Flags:
    if not model.using:
        raise ModelError(
            f'the model "{model.name}" does not say who uses drugs. Name those compartments, as in using = ["U"].'
        )
    return slots_in_use(model)


def prevalence_of(model: Model, states: Floats) -> Floats:
    """Return the users as a share of the living, from states of shape (..., slots). Among nobody it is 0."""
    living = states @ np.repeat(model._table.living, model._table.groups)
    return states @ using_slots(model) / np.where(living > 0, living, 1)


def living_by_group(model: Model, states: Floats) -> Floats:
    """Return the size of each group, from states of shape (..., slots)."""
    return _sum_by_group(states, model._table.living)


def prevalence_by_group(model: Model, states: Floats) -> Floats:
    """Return each group's users as a share of its own living, from states of shape (..., slots)."""
    living = living_by_group(model, states)
    users = _sum_by_group(states, using_slots(model)[:: model._table.groups])
    return users / np.where(living > 0, living, 1)


def _sum_by_group(states: Floats, compartments: Flags) -> Floats:
    return states.reshape(*states.shape[:-1], len(compartments), -1)[..., compartments, :].sum(axis=-2)


def notes_on_empty_groups(model: Model, is_ever_empty: Flags) -> list[str]:
    empty = [group for group, is_empty in zip(model.groups, is_ever_empty, strict=True) if is_empty]
    if not empty:
        return []
    return [f"At times nobody is in {listed(empty)}. A group's prevalence then counts as 0, which lowers its mean."]


def ever_empty(model: Model, states: Floats) -> Flags:
    """Tell for each group whether it has nobody in any of the states, of shape (..., slots)."""
    return np.asarray((living_by_group(model, states) <= 0).reshape(-1, model._table.groups).any(axis=0))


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
    is_among = rows.reshape(-1, model._table.groups).any(axis=1)
    return listed(dict.fromkeys(np.array(transition_names(model))[is_among]))


def restarting(setup: Setup) -> str:
    """Return the transitions and events that can make a user when there is none, or "" if that state is final."""
    using = using_slots(setup.model)
    table = setup.table
    recruits = table.gains_in(using) > 0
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

"""The features of a model that not every method supports, and the refusal of one that a method lacks.

A method declares what it `Lacks`. The manual's table of what works with what is generated from those declarations.
"""

from collections import Counter
from collections.abc import Callable, Mapping
from typing import Literal

from peerflow.model.errors import Entry, ModelError
from peerflow.model.expressions.switches import drifting_in
from peerflow.model.model import Model, entry_of_transition, table_of
from peerflow.model.parameters.random_walks import drifting_key
from peerflow.model.strata.axes import entry_of
from peerflow.model.structure.hazards import hazards_of

Feature = Literal[
    "groups",
    "several axes",
    "movement",
    "stages",
    "births",
    "deaths",
    "transitions that move several people",
    "time-dependent rates",
    "rates that change continuously",
    "events",
    "events that move people",
    "state-dependent events",
    "rates that are nonlinear in contacts",
    "rules for ties",
]
Lacks = Mapping[Feature, str]
"""For each feature that a method does not support, a sentence that gives the reason or the remedy."""


def lacking_changes(remedy: str) -> Lacks:
    """Return what a method lacks if it needs the same rules at all times."""
    return {"time-dependent rates": remedy, "events": remedy}


def features_of(model: Model) -> frozenset[Feature]:
    return frozenset(feature for feature in _FINDERS if entry_with(model, feature))


def entry_with(model: Model, feature: Feature) -> Entry | None:
    """Return the first entry of a model that has a feature."""
    return next(iter(_FINDERS[feature](model)), None)


def refuse_unsupported(model: Model, who: str, lacks: Lacks) -> None:
    """Refuse a model with a feature that is lacking. The error quotes the entry that has it."""
    for feature, remedy in lacks.items():
        if entry := entry_with(model, feature):
            section, name = entry
            if section == "events" and (drifting := drifting_key(name)):
                raise ModelError(f'"{drifting}" drifts, and {who} cannot take that. {remedy}'.strip())
            text = model.transitions[name] if section == "transitions" else ""
            raise model._origins.error(section, name, f"{who} cannot take {feature}. {remedy}".strip(), text)


def _transitions(model: Model, indices: list[int]) -> list[Entry]:
    return [entry_of_transition(model, index) for index in dict.fromkeys(indices)]


def _events(model: Model, indices: list[int]) -> list[Entry]:
    names = list(model.events)
    return [("events", names[index]) for index in sorted(set(indices))]


def _gains_in_people(model: Model) -> list[int]:
    """Return what each transition adds to the number of the living."""
    table = table_of(model)
    return [
        sum(count for place, count in transition.targets.items() if table.living[place.compartment])
        - sum(count for place, count in transition.sources.items() if table.living[place.compartment])
        for transition in table.transitions
    ]


def _births(model: Model) -> list[Entry]:
    return _transitions(model, [index for index, gain in enumerate(_gains_in_people(model)) if gain > 0])


def _deaths(model: Model) -> list[Entry]:
    return _transitions(model, [index for index, gain in enumerate(_gains_in_people(model)) if gain < 0])


def _moving_several(model: Model) -> list[Entry]:
    """Somebody who is on both sides of the arrow only influences."""
    table = table_of(model)
    leaving = [Counter(transition.sources) - Counter(transition.targets) for transition in table.transitions]
    moved = [sum(count for place, count in own.items() if table.living[place.compartment]) for own in leaving]
    return _transitions(model, [index for index, people in enumerate(moved) if people > 1])


def _drifting(model: Model) -> list[Entry]:
    table = table_of(model)
    drifting = drifting_in(table.propensities, table.schedules)
    return _transitions(model, [index for index, output in enumerate(table.propensities.outputs) if output in drifting])


def _moving_events(model: Model) -> list[Entry]:
    assignments = table_of(model).events.assignments
    return _events(model, assignments["event"][assignments["in_state"]].tolist())


def _state_dependent_events(model: Model) -> list[Entry]:
    """Return those that the state sets off, or that set a parameter by it."""
    table = table_of(model)
    events = table.events
    reading = events.triggers.resting_on("state")
    found = [owner for owner, output in zip(events.owners, events.triggers.outputs, strict=True) if output in reading]
    reading = events.effects.resting_on("state")
    for assignment in events.assignments[~events.assignments["in_state"]]:
        if events.effects.outputs[assignment["effect"] // table.groups] in reading:
            found.append(assignment["event"])
    return _events(model, found)


def _nonlinear_in_contacts(model: Model) -> list[Entry]:
    table = table_of(model)
    rows = hazards_of(table, whole_people=False).rows["curved"].nonzero()[0]
    return _transitions(model, (rows // table.groups).tolist())


_FINDERS: Mapping[Feature, Callable[[Model], list[Entry]]] = {
    "groups": lambda model: [entry_of(model._axes, axis, "names") for axis in model._axes],
    "several axes": lambda model: [entry_of(model._axes, axis, "names") for axis in model._axes[1:]],
    "movement": lambda model: [entry_of(model._axes, axis, "movement") for axis in model._axes if axis.movement],
    "stages": lambda model: [("stages", name) for name in model.stages],
    "births": _births,
    "deaths": _deaths,
    "transitions that move several people": _moving_several,
    "time-dependent rates": lambda model: _transitions(model, table_of(model).timed),
    "rates that change continuously": _drifting,
    "events": lambda model: [("events", name) for name in model.events],
    "events that move people": _moving_events,
    "state-dependent events": _state_dependent_events,
    "rates that are nonlinear in contacts": _nonlinear_in_contacts,
    "rules for ties": lambda model: [("ties", name) for name in model.ties],
}
"""For each, a function that gives the entries of a model that have it."""

"""SBML's events as peerflow's, which happen one after another, and each see what the last did.

In SBML, an event may use the values from the moment of its trigger, or happen although its trigger has turned false.
Where another event could make that matter, it becomes two: the first notes that it is due, and the second acts.
"""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from peerflow.formats.sbml import unused


class SbmlEvent(NamedTuple):
    name: str
    when: str
    sets: dict[str, str]
    at_start: bool
    persistent: bool
    uses_trigger_values: bool


def event_keys(
    events: list[SbmlEvent], definitions: Mapping[str, str], taken: set[str]
) -> tuple[dict[str, dict[str, Any]], dict[str, float]]:
    """Return the model's events, given SBML's in order of priority; and the parameters that they need."""
    noting: dict[str, dict[str, Any]] = {}
    acting: dict[str, dict[str, Any]] = {}
    parameters: dict[str, float] = {}
    exposed = [_is_exposed(event, events, definitions) for event in events]
    for event, is_exposed in zip(events, exposed, strict=True):
        trigger = {"when": _closed(event.when) if any(exposed) else event.when, "at_start": event.at_start}
        if not is_exposed:
            acting[event.name] = trigger | {"set": event.sets}
            continue
        due = unused(f"{event.name}_due", taken)
        held = {name: unused(f"{event.name}_{name}", taken) for name in event.sets if event.uses_trigger_values}
        parameters |= dict.fromkeys([due, *held.values()], 0.0)
        kept = {holder: event.sets[name] for name, holder in held.items()}
        noting[unused(f"{event.name}_triggered", taken)] = trigger | {"set": {due: "1", **kept}}
        if not event.persistent:
            lapse = {"when": f"{due} > 0 and not ({trigger['when']})", "set": {due: "0"}}
            noting[unused(f"{event.name}_lapsed", taken)] = lapse
        acting[event.name] = {"when": f"{due} > 0", "set": {**event.sets, **held, due: "0"}}
    return noting | acting, parameters


def names_read(text: str, definitions: Mapping[str, str]) -> set[str]:
    """Return the names in an expression, and in the definitions that it uses."""
    found: set[str] = set()
    waiting = [text]
    while waiting:
        new = {*re.findall(r"\w+", waiting.pop())} - found
        found |= new
        waiting += [definitions[name] for name in new if name in definitions]
    return found


def _is_exposed(event: SbmlEvent, events: list[SbmlEvent], definitions: Mapping[str, str]) -> bool:
    """Tell whether another event sets something that this one is meant to have read already."""
    texts = [*(event.sets.values() if event.uses_trigger_values else ()), *([event.when] if event.persistent else [])]
    read = names_read(" ".join(texts), definitions)
    return any(read & other.sets.keys() for other in events if other is not event)


def _closed(when: str) -> str:
    """To SBML, `t > 1` turns true at the same moment as `t >= 1`."""
    if found := re.fullmatch(r"t > ([\w.]+)|([\w.]+) < t", when):
        time = found[1] or found[2]
        return f"t >= {time} and t > 0"
    return when

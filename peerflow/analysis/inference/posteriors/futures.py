"""The arms of a forecast: the model and its variants, each of which takes a community on from the last observation."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from peerflow.analysis.experiments.variants import BASELINE, Variant, read_variants
from peerflow.formats.model_file import Model
from peerflow.jit.codegen import FIRST_PARAMETER
from peerflow.model.arrays import Flags, Floats, Ints
from peerflow.model.entries import attribute_of
from peerflow.model.errors import ModelError, about, listed
from peerflow.model.model import slot_names, start_date, starting_on
from peerflow.runs.job import Job, Setting, new_job
from peerflow.runs.options import NetworkOptions, StartOptions, given, picked
from peerflow.runs.swarm import Handover

_OWN = -1


class Future(NamedTuple):
    setting: Setting
    rows: Ints
    """For each of its parameters, the baseline's whose value it takes; or `_OWN`."""
    slots: Ints
    """For each of the baseline's staged slots, its own."""
    heeded: Flags
    changed: list[str]
    """The baseline's parameters that it replaces."""

    def parameters(self, baseline: Floats) -> Floats:
        """Both may have leading axes."""
        own = self.setting.setup.parameters
        return np.where((self.rows == _OWN)[:, None], own, baseline[..., self.rows, :]) if baseline.size else own

    def taking_over(self, handover: Handover, slots: int) -> Handover:
        """Return the baseline's communities as it sees them. It has so many staged `slots`."""
        groups = self.setting.setup.table.groups
        counts = np.zeros((len(handover.counts), slots))
        counts[:, self.slots] = handover.counts
        rows, group = np.divmod(handover.places, groups)
        columns, own = np.nonzero(rows[:, None] - FIRST_PARAMETER == self.rows)
        places = (FIRST_PARAMETER + own) * groups + group[columns]
        return handover._replace(counts=counts, places=places, values=handover.values[:, columns], heeded=self.heeded)


def futures_of(job: Job, setting: Setting, variants: Any, span: tuple[float, float]) -> dict[str, Future]:
    """Return the baseline, and then any variants. The `span` is in the model's time."""
    futures = {BASELINE: _future(setting, setting, [])}
    if variants is None:
        return futures
    parameters = job.options.get("parameters", {})
    shared = {name: value for name, value in parameters.items() if not attribute_of(value)}
    base = Model(extends=job.model, parameters=shared)
    for name, variant in read_variants(base, variants, shared).items():
        with about(f'scenario "{name}"'):
            changed = variant.changes_from(base)
            personal = {key: value for key, value in parameters.items() if key not in (*shared, *changed)}
            options = {
                **picked(job.options, StartOptions),
                **picked(job.options, NetworkOptions),
                "parameters": personal,
            }
            own = new_job(starting_on(variant.model, start_date(base)), job.method, options | given(seed=job.seed))
            _refuse_other_starts(variant, base, on_network=job.method == "abm")
            _refuse_idle_events(variant.model.events, base.events, span)
            futures[name] = _future(setting, own.setting(), changed)
    return futures


def _future(baseline: Setting, setting: Setting, changed: list[str]) -> Future:
    old, new = (own.spelled_out().setup.model for own in (baseline, setting))
    kept = {name: row for row, name in enumerate(old.parameters) if name not in changed}
    places = {name: slot for slot, name in enumerate(slot_names(new))}
    if lacking := [name for name in slot_names(old) if name not in places]:
        raise ModelError(f"it has no place for the people in {listed(lacking)}. Keep the compartments.")
    events = baseline.setup.model.events
    is_old = np.array([events.get(name) == event for name, event in setting.setup.model.events.items()], bool)
    return Future(
        setting=setting,
        rows=np.array([kept.get(name, _OWN) for name in new.parameters], np.int64),
        slots=np.array([places[name] for name in slot_names(old)]),
        heeded=is_old[new._table.events.owners],
        changed=changed,
    )


def _refuse_other_starts(variant: Variant, base: Model, on_network: bool) -> None:
    model = variant.model
    starts = {name: start for name, start in model.compartments.items() if name in base.compartments or np.any(start)}
    if variant.initial or starts != dict(base.compartments) or model.groups != base.groups:
        raise ModelError("a forecast goes on from the last observation, so a variant cannot have another start.")
    if any(model.stages.get(name) != base.stages.get(name) for name in base.compartments):
        raise ModelError("people are part of the way through their stages, so a variant cannot have other stages.")
    moves_people = [bool(own._table.events.compartments) for own in (model, base)]
    shapes = [(list(own.compartments), dict(own.transitions), dict(own.stages)) for own in (model, base)]
    if on_network and (shapes[0] != shapes[1] or moves_people[0] != moves_people[1]):
        raise ModelError("on a network, a variant of a forecast can change only parameters, at once or by events.")


def _refuse_idle_events(events: Mapping[str, Any], old: Mapping[str, Any], span: tuple[float, float]) -> None:
    for name, event in events.items():
        times = [time for time in event.at if not isinstance(time, str)]
        if times and old.get(name) != event and not span[0] <= min(times) <= span[1]:
            raise ModelError(
                f'the event "{name}" is at {min(times):g}, and the forecast runs from {span[0]:g} to {span[1]:g}. Both '
                "count from the model's start."
            )

"""The scenarios of a forecast: the model and its variants, which go on from the last observation."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from peerflow.formats.models.model_file import Model
from peerflow.inference.posteriors.recorded_posterior import RecordedPosterior
from peerflow.jit.codegen import FIRST_PARAMETER
from peerflow.model.arrays import Flags, Floats, Ints
from peerflow.model.definition.entries import attribute_of
from peerflow.model.definition.labels import names_among
from peerflow.model.errors import Caveat, ModelError, about, listed, warn
from peerflow.model.model import slot_names, table_of
from peerflow.model.parameters.free_values import models_at
from peerflow.model.parameters.initial_assignments import cells_of
from peerflow.model.time.model_times import with_dates
from peerflow.results.draws import Draws
from peerflow.simulation.arguments.options import NetworkOptions, StartOptions, given, picked
from peerflow.simulation.arguments.timing import Context
from peerflow.simulation.ensemble import EnsembleState
from peerflow.simulation.job import Job, new_job
from peerflow.simulation.setting import Setting
from peerflow.simulation.variants import BASELINE, Variant, dates_of, read_variants

_OWN = -1


class ForecastScenario(NamedTuple):
    setting: Setting
    rows: Ints
    """For each of its parameters, the baseline's of that name; or `_OWN`."""
    slots: Ints
    """For each of the baseline's staged slots, its own."""
    heeded: Flags
    own: Flags
    """Of shape (parameters, groups): the baseline's parameters that it replaces."""
    sets: Floats
    """Its parameters for each of the posterior's draws."""
    record: dict[str, Any]
    """What `rerun` needs of a variant."""
    notes: list[str]

    def taking_over(self, state: EnsembleState, slots: int) -> EnsembleState:
        """Return the baseline's communities as it sees them. It has so many staged `slots`."""
        groups = self.setting.setup.table.groups
        counts = np.zeros((len(state.counts), slots))
        counts[:, self.slots] = state.counts
        rows, group = np.divmod(state.places, groups)
        columns, own = np.nonzero(rows[:, None] - FIRST_PARAMETER == self.rows)
        is_kept = ~self.own[self.rows[own], group[columns]]
        columns, own = columns[is_kept], own[is_kept]
        places = (FIRST_PARAMETER + own) * groups + group[columns]
        return state._replace(counts=counts, places=places, values=state.values[:, columns], heeded=self.heeded)


def scenarios_of(job: Job, recorded: RecordedPosterior, variants: Any, times: Floats) -> dict[str, ForecastScenario]:
    """Return the baseline, and then any variants. The `times` of their runs begin with the last observation."""
    setting = recorded.problem.setting
    whole_people = recorded.problem.job.in_whole_people
    sets, _ = models_at(setting.setup, recorded.free_values, recorded.draws, whole_people)
    scenarios = {BASELINE: _scenario(setting, setting, [], sets, {}, job.notes_on_times(setting, times[-1]))}
    if variants is None:
        return scenarios
    parameters = job.options.get("parameters", {})
    shared = {name: value for name, value in parameters.items() if not attribute_of(value)}
    base = Model(extends=job.model, parameters=shared)
    names = [free_value.name for free_value in recorded.free_values]
    draws = Draws(dict(zip(names, recorded.draws.T, strict=True)), "", [], keeps_start=True)
    found = read_variants(base, job.model, variants, shared)
    calendar, on_start = with_dates(job.calendar, base, dates_of(found) if not job.calendar.is_dated else [])
    if on_start:
        warn(f"The posterior's data have no dates, and a variant has. {on_start[0]}", Caveat)
    for name, variant in found.items():
        with about(f'scenario "{name}"'):
            variant.refuse_partial(base, draws, parameters.keys() - shared.keys())
            keys = variant.own_keys(base)
            personal = {key: value for key, value in parameters.items() if key not in (*shared, *names_among(keys))}
            options = {**picked(job.options, StartOptions), **picked(job.options, NetworkOptions)}
            options |= given(parameters=personal, seed=job.seed)
            own = new_job(variant.model, job.method, options, Context(calendar, times), job.recipe)
            _refuse_other_starts(variant, base, job.on_network)
            _refuse_idle_events(own.model.events, base.events, (times[0], times[-1]))
            own_setting = own.setting()
            sets, _ = draws.without(keys, base.groups).models(own_setting.setup, range(len(sets)), whole_people)
            notes = [*on_start, *variant.notes, *own.notes_on_times(own_setting, times[-1])]
            if replaced := draws.overridden_by(keys, base.groups):
                notes.append(f"its own {listed(replaced)} takes the place of the draws. To scale them, use an event.")
            scenarios[name] = _scenario(setting, own_setting, keys, sets, variant.record(own.model), notes)
    return scenarios


def _scenario(
    baseline: Setting, setting: Setting, keys: list[str], sets: Floats, record: dict[str, Any], notes: list[str]
) -> ForecastScenario:
    old, new = (own.spelled_out().setup.model for own in (baseline, setting))
    kept = {name: row for row, name in enumerate(old.parameters)}
    places = {name: slot for slot, name in enumerate(slot_names(new))}
    if lacking := [name for name in slot_names(old) if name not in places]:
        raise ModelError(f"it has no place for the people in {listed(lacking)}. Keep the compartments.")
    events = baseline.setup.model.events
    is_old = np.array([events.get(name) == event for name, event in setting.setup.model.events.items()], bool)
    return ForecastScenario(
        setting=setting,
        rows=np.array([kept.get(name, _OWN) for name in new.parameters], np.int64),
        slots=np.array([places[name] for name in slot_names(old)]),
        heeded=is_old[table_of(new).events.owners],
        own=cells_of(old, keys)[0],
        sets=sets,
        record=record,
        notes=notes,
    )


def _refuse_other_starts(variant: Variant, base: Model, on_network: bool) -> None:
    model = variant.model
    assigned = names_among(model.initial_assignments) & names_among(base.initial_assignments)
    starts = {name: start for name, start in model.compartments.items() if name in base.compartments or np.any(start)}
    starts |= {name: start for name, start in base.compartments.items() if name in assigned}
    if variant.initial or starts != dict(base.compartments) or model.groups != base.groups:
        raise ModelError("a forecast goes on from the last observation, so a variant cannot have another start.")
    if any(model.stages.get(name) != base.stages.get(name) for name in base.compartments):
        raise ModelError("people are part of the way through their stages, so a variant cannot have other stages.")
    moves_people = [bool(table_of(own).events.compartments) for own in (model, base)]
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

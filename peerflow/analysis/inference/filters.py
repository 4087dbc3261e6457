"""Each method's filter, run over a table; which one "auto" takes; and what a reader must be told of it."""

from typing import NamedTuple

import numpy as np

from peerflow.analysis.inference.evidence import Reading
from peerflow.analysis.inference.forward_algorithm import MOST, QUICK, filter_exactly
from peerflow.analysis.inference.kalman_filter import filter_linear_noise
from peerflow.analysis.inference.particle_filter import filter_ode, filter_particles, solution_at
from peerflow.analysis.inference.stops import Stop, stops_of
from peerflow.analysis.inference.updating import Update
from peerflow.master_equation.projection import drifting_rows
from peerflow.master_equation.states import TooLarge
from peerflow.model.errors import ModelError
from peerflow.model.expressions.thresholds import straddling
from peerflow.model.stages import Staging, staging_of
from peerflow.runs.job import Job, Setting
from peerflow.runtime.progress import report_progress
from peerflow.runtime.spells import event_by_chance

_MOST_FOR_EXACT = 2_000
_FEWEST_FOR_LEAPS = 100_000
"""Both are in people, for "auto"."""
_LARGE_COUNT = 500
_LARGE_OBSERVATION = 50
_SMALL_COUNT = 20
_FEW_PARTICLES = 10
_SHAKY = -20.0
"""Below this logarithm, a chance that an ODE solver has found loses digits."""


class Filtered(NamedTuple):
    method: str
    stops: list[Stop]
    runs: list[list[Update]]
    """One for each swarm, or just one. A run that misses an observation ends there."""
    notes: list[str]
    cautions: list[str]


def filtered_by(method: str, job: Job, setting: Setting, readings: list[Reading], particles: int) -> Filtered:
    setup = setting.setup
    staging = staging_of(setup.model)
    if method == "ode":
        staging = Staging(setup.model, np.arange(setup.table.slots), np.arange(setup.table.rows))
    stops = stops_of(readings, staging)
    if method == "auto":
        return _by_what_suits(job, setting, stops, particles)
    if method in ("exact", "linear-noise") and (name := event_by_chance(setup.model)):
        message = f'"{method}" cannot take an event that reads the state or moves people. Use "ssa" or "tau".'
        raise setup.model._origins.error("events", name, message)
    if method == "exact":
        try:
            return _exact(setting, stops, quick=False)
        except TooLarge:
            raise ModelError(
                f'"exact" follows up to {MOST.states:,} states, with those of any flows, and this needs more states or '
                'too many steps. Use "ssa", or for large counts "linear-noise".'
            ) from None
    if method == "linear-noise":
        return _linear_noise(setting, stops)
    if method == "ode":
        return _ode(job, setting, stops)
    return _particles(job, setting, stops, particles)


def _by_what_suits(job: Job, setting: Setting, stops: list[Stop], particles: int) -> Filtered:
    setup = setting.setup
    people = setup.start.sum()
    is_plain = job.method != "abm" and not event_by_chance(setup.model)
    if is_plain and people <= _MOST_FOR_EXACT:
        try:
            return _chosen(_exact(setting, stops, quick=True), "it is quick here")
        except TooLarge:
            pass
    if is_plain and not _has_thresholds(setting) and _are_large(job, setting, stops):
        return _chosen(_linear_noise(setting, stops), "every count is large")
    if job.method == "abm":
        return _chosen(_particles(job, setting, stops, particles), "there is a network")
    found = _particles(job.by("tau") if people >= _FEWEST_FOR_LEAPS else job, setting, stops, particles)
    return _chosen(found, "neither the exact method nor the linear noise suits this")


def _chosen(found: Filtered, reason: str) -> Filtered:
    return found._replace(notes=[f'The method is "{found.method}", since {reason}.', *found.notes])


def _are_large(job: Job, setting: Setting, stops: list[Stop]) -> bool:
    readings = [due.reading for stop in stops for due in stop.due]
    if any(reading.measurement.law.counts and reading.value < _LARGE_OBSERVATION for reading in readings):
        return False
    later = solution_at(job, setting, stops).states[0, [stop.time > 0 for stop in stops]]
    return bool((later[:, setting.setup.table.read] >= _LARGE_COUNT).all())


def _has_thresholds(setting: Setting) -> bool:
    return bool(straddling(setting.setup.table.flows, compartments=len(setting.setup.start)).outputs)


def _exact(setting: Setting, stops: list[Stop], quick: bool) -> Filtered:
    updates = []
    for update in filter_exactly(setting.setup, stops, QUICK if quick else MOST):
        updates.append(update)
        report_progress("likelihood", len(updates) / len(stops))
    cautions = _on_a_miss(updates, "cannot happen in this model, given what came before")
    if drifting_rows(setting.setup).any() and any(-np.inf < update.log_likelihood < _SHAKY for update in updates):
        cautions.append("Some observations are so unlikely that, with rates that drift, their chance loses digits.")
    return Filtered("exact", stops, [updates], [], cautions)


def _linear_noise(setting: Setting, stops: list[Stop]) -> Filtered:
    updates = list(filter_linear_noise(setting.setup, stops))
    cautions = _on_a_miss(updates, "is not what the linear noise takes to be certain")
    counts = [
        update.filtered[setting.setup.table.read] for update, stop in zip(updates, stops, strict=False) if stop.time
    ]
    for update, stop in zip(updates, stops, strict=False):
        counts.append(update.expected[[due.reading.measurement.law.counts for due in stop.due]])
    if (least := np.fmin.reduce(np.concatenate(counts), initial=np.inf)) < _SMALL_COUNT:
        cautions.append(f'A count is as low as {least:.3g}, where the linear noise is rough. Use "exact" or "ssa".')
    if _has_thresholds(setting):
        cautions.append('A rate has a threshold, which the linear noise does not see. Near it, use "ssa" or "tau".')
    return Filtered("linear-noise", stops, [updates], [], cautions)


def _ode(job: Job, setting: Setting, stops: list[Stop]) -> Filtered:
    for due in (due for stop in stops for due in stop.due):
        if due.reading.measurement.kind == "exactly":
            raise ModelError(f'observe, "{due.reading.series}": the ODE has no chance in it, so it needs some in this.')
    updates = list(filter_ode(job, setting, stops))
    notes = ["The ODE leaves out chance in the community itself, so it takes the data to say more than they do."]
    return Filtered("ode", stops, [updates], notes, _on_a_miss(updates, "cannot happen on the ODE's path"))


def _on_a_miss(updates: list[Update], what: str) -> list[str]:
    missed = updates[-1].missed
    if missed is None:
        return []
    return [f"{missed.label} {what}. So the likelihood is 0, and filtered and expected are NaN from then on."]


def _particles(job: Job, setting: Setting, stops: list[Stop], particles: int) -> Filtered:
    runs: list[list[Update]] = []
    for run in range(job.runs):
        runs.append([])
        for update in filter_particles(job, setting, stops, particles, run):
            runs[-1].append(update)
            report_progress("likelihood", (run + len(runs[-1]) / len(stops)) / job.runs)
    whole = [updates for updates in runs if not updates[-1].missed]
    mend = "Try more particles, values that are nearer to the data, a wider distribution, or another method."
    if not whole:
        furthest = max(runs, key=len)[-1]
        assert furthest.missed is not None
        raise ModelError(f"all {particles:,} particles miss {furthest.missed.label}. {mend}")
    cautions = []
    effective = np.mean([[update.effective for update in updates] for updates in whole], axis=0)
    if missed := [updates[-1].missed for updates in runs if updates[-1].missed]:
        cautions.append(
            f"In {len(missed)} of {len(runs)} runs, all particles miss an observation, such as {missed[0].label}. "
            f"Those count as a likelihood of 0, and the estimate is rough. {mend}"
        )
    elif effective.min() < _FEW_PARTICLES:
        label = stops[effective.argmin()].due[0].reading.label
        cautions.append(f"Only about {effective.min():.1f} particles fit {label}, so the estimate is rough. {mend}")
    return Filtered(job.method, stops, runs, [], cautions)

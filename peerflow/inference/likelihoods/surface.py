"""The log-likelihood as a function of some free values, for a search or a sampler."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from peerflow.inference.likelihoods.filters import TOO_LARGE, filtered_by, stops_for, what_suits
from peerflow.inference.likelihoods.forward_algorithm import MOST
from peerflow.inference.likelihoods.gauges import NONE_SET, gauges_for
from peerflow.inference.likelihoods.inquiry import Inquiry
from peerflow.inference.likelihoods.kalman_filter import KalmanFilter
from peerflow.inference.likelihoods.particle_filter import OdeFilter, ParticleFilter
from peerflow.inference.likelihoods.planned_filter import PlannedFilter, Plans
from peerflow.inference.likelihoods.stops import Stop
from peerflow.inference.likelihoods.updating import Filter, Turn
from peerflow.master_equation.projection import Budget
from peerflow.master_equation.states import TooLarge
from peerflow.model.arrays import Floats
from peerflow.model.definition.entries import attribute_of
from peerflow.model.errors import ModelError
from peerflow.model.parameters.free_values import FreeValue, checked_starts, models_at
from peerflow.simulation.arguments.options import RANDOM_METHODS
from peerflow.simulation.setting import Setting

_QUICK_STATES = 40_000
_QUICK_STATES_FOR_EACH_START = 3_000
"""Where a starting value is free, since the states are then laid out again for each."""
_QUICK_WORK = 2e7
"""For one likelihood, of which thousands are needed."""
_MOST = Budget(MOST.states, MOST.work / 10)


class Height(NamedTuple):
    """What is found at one point."""

    log_likelihood: float
    so_far: float = 0.0
    passed: int = 0
    """If the likelihood is 0, these are of the stops before that."""
    fault: str = ""
    """Why the model cannot be run there."""


@dataclass
class Surface:
    """Any number of threads may share one."""

    inquiry: Inquiry
    free_values: Sequence[FreeValue]
    method: str
    stops: list[Stop]
    plans: Plans | None = None
    _idle: dict[int, list[Filter]] = field(default_factory=lambda: defaultdict(list))
    """By their number of particles."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Surface, (self.inquiry, self.free_values, self.method, self.stops, self.plans)

    @property
    def is_noisy(self) -> bool:
        return self.method in RANDOM_METHODS

    def setting_at(self, values: Floats) -> Setting:
        return setting_at(self.inquiry, self.free_values, values)

    def height(self, values: Floats, particles: int = 0, number: int = 0) -> Height:
        """A swarm's `number` fixes its random numbers."""
        so_far = 0.0
        try:
            with self.turns(values, particles, number) as turns:
                for passed, turn in enumerate(turns):
                    if turn.log_likelihood == -np.inf:
                        return Height(-np.inf, so_far, passed)
                    so_far += turn.log_likelihood
        except ModelError as error:
            return Height(-np.inf, fault=str(error))
        return Height(so_far)

    @contextmanager
    def turns(self, values: Floats, particles: int, number: int) -> Iterator[Iterator[Turn]]:
        idle = self._idle[particles]
        try:
            borrowed = idle.pop()
        except IndexError:
            borrowed = self._new_filter(particles)
        try:
            yield iter(borrowed.turns(self.setting_at(values), number))
        except TooLarge:
            raise ModelError(TOO_LARGE) from None
        finally:
            idle.append(borrowed)

    def why_not(self, height: Height, particles: int) -> ModelError:
        """Return the error for a search whose best point has a likelihood of 0."""
        if height.fault:
            return ModelError(f"no values were found at which the model can be run: {height.fault}")
        label = self.stops[height.passed].due[0].reading.label
        if self.is_noisy:
            mend = "Try a wider distribution, more particles, or another method."
            return ModelError(f"at all the values that were tried, all {particles:,} particles miss {label}. {mend}")
        return ModelError(
            f"{label} cannot happen in this model, given what came before, at any values that were tried."
        )

    def _new_filter(self, particles: int) -> Filter:
        job, setting, _ = self.inquiry
        if self.plans:
            return PlannedFilter(self.plans)
        if self.method == "linear-noise":
            return KalmanFilter(setting, self.stops)
        if self.method == "ode":
            return OdeFilter(job, setting, self.stops, for_speed=True)
        return ParticleFilter(job, setting, self.stops, particles, for_speed=True)


def new_surface(
    inquiry: Inquiry, free_values: Sequence[FreeValue], method: str, usual: Floats
) -> tuple[Surface, list[str]]:
    """Return any note on the method too. "auto" chooses at the `usual` values."""
    shared = inquiry.job.options.get("parameters", {})
    for name in (free_value.name.partition("[")[0] for free_value in free_values):
        if attribute_of(shared.get(name)):
            raise ModelError(
                f'"{name}" comes from an attribute, so it cannot be free. Multiply it by a parameter that is.'
            )
    inquiry = inquiry._replace(job=replace(inquiry.job, threads=1, client=None, checkpoint=None))
    stops = stops_for(method, inquiry.setting, inquiry.evidence.readings)
    try:
        anchor = setting_at(inquiry, free_values, usual)
    except ModelError:
        anchor = inquiry.setting
    notes = []
    if method == "auto":
        has_free_start = any(free_value.in_start for free_value in free_values)
        states = _QUICK_STATES_FOR_EACH_START if has_free_start else _QUICK_STATES
        quick = Plans(anchor.setup, stops, Budget(states, _QUICK_WORK / len(stops)))
        method, note = what_suits(inquiry.job, anchor, stops, lambda: PlannedFilter(quick).check_quick(anchor))
        inquiry = inquiry.by(method)
        notes.append(note)
    plans = Plans(anchor.setup, stops, _MOST) if method == "exact" else None
    return Surface(inquiry, free_values, method, stops, plans), notes


def setting_at(inquiry: Inquiry, free_values: Sequence[FreeValue], values: Floats) -> Setting:
    setup = inquiry.setting.setup
    sets, starts = models_at(setup, free_values, values[None], inquiry.job.random)
    if (starts == setup.start).all():
        return inquiry.setting.at(sets[0], setup.start)
    return inquiry.setting.at(sets[0], checked_starts(starts[0], inquiry.job.random))


def fault_in_values(inquiry: Inquiry, free_values: Sequence[FreeValue], values: Floats) -> str | None:
    """Say if they overdraw the start, or give an observation's distribution what it cannot have."""
    setup = inquiry.setting.setup
    sets, starts = models_at(setup, free_values, values[None])
    if (starts < 0).any():
        return "the starting values add up to more people than there are"
    start = inquiry.setting.spelled_out().setup.start.ravel()
    readings = {reading.series: reading for reading in inquiry.evidence.readings}
    stops = stops_for("ssa", inquiry.setting, list(readings.values()))
    for stop, gauges in zip(stops, gauges_for(setup, stops, are_whole=False), strict=True):
        for gauge in gauges:
            point = np.ones((1, len(stop.changes)))  # It is the start, with one of each flow.
            point[0, : len(start)] = start
            found = gauge.read(sets[0], point, NONE_SET, checked=0)[:, 0]
            measured = gauge.due.reading.measurement
            for argument, value in zip(measured.law.arguments, found, strict=False):
                if np.isfinite(value) and not argument.allows(value):
                    return f"{argument.name} in {measured.text} is not {argument.wanted}"
    return None


def cautions_on(surface: Surface, values: Floats) -> tuple[list[str], list[str]]:
    """Return the cautions and the notes that `likelihood` has on an approximate method, at some values."""
    if surface.method not in ("linear-noise", "ode"):
        return [], []
    job, _, evidence = surface.inquiry
    found = filtered_by(surface.method, job, surface.setting_at(values), evidence.readings, particles=0)
    return found.cautions, found.notes

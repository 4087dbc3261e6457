"""The logarithm of the mean time to extinction at any size of community, by whichever method suits that size."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from peerflow.analysis.extinction.exact_times import exact_mean_time
from peerflow.analysis.extinction.multilevel_splitting import splitting_extinction
from peerflow.analysis.extinction.truncation import caps
from peerflow.analysis.extinction.wkb import ExtinctionPath, extinction_path
from peerflow.master_equation.states import counted_slots, most_states
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError, held_warnings
from peerflow.model.model import table_of
from peerflow.model.setup import Setup
from peerflow.model.stages import staging_of
from peerflow.model.structure.users import using_slots
from peerflow.numerics.intervals import around
from peerflow.progress.reporting import without_progress
from peerflow.runtime.stopping_rule import new_stopping_rule
from peerflow.simulation.execution import make_runs
from peerflow.simulation.job import Job
from peerflow.simulation.setting import Setting

EXACT, SPLITTING, ACTION, NOTHING = "exact", "splitting", "wkb", "none"
_MOST_STATES = {1: 200_000, 2: 150_000, 3: 60_000}
_MOST_STATES_OTHERWISE = 12_000
"""For "exact" to take about a second, by how many slots vary freely."""
_LONGEST_EXACT = 500.0
"""Of the natural logarithm of a time."""
_MOST_EVENTS = {"ssa": 4e8, "tau": 4e10, "abm": 1e8}
_FEWEST_FOR_LEAPS = 20_000
_TRIAL_RUNS = 16
_REPLICATES = 12
_PARTICLES = 250
_SETTLING = 12.0
"""In the community's own slowest times."""
_MOST_FOR_SPLITTING = 5_000
_MOST_SLOTS_FOR_ACTION = 36
"""With 32 it takes about two minutes, and with 72 more than ten."""
_ASYMPTOTIC = 7.0
"""From this product of action and population on, the factor beside the exponential changes little."""
_LOG_10 = math.log(10)


class MeanTime(NamedTuple):
    logs: Floats
    """To base 10: the estimate, and its limits."""
    found_by: str
    note: str = ""


def _unknown(reason: str) -> MeanTime:
    return MeanTime(np.full(3, np.nan), NOTHING, reason)


class Factor(NamedTuple):
    """The natural logarithm of the time is action * N + power * ln(N) + constant + correction / N."""

    power: float
    constant: float
    correction: float
    error: float
    """Of the constant."""
    sizes: list[int]
    """Those to which it is matched."""


class MeanTimes:
    def __init__(self, job: Job, largest: int) -> None:
        self._job = job
        self._largest = largest
        self.found: dict[int, MeanTime] = {}
        self._direct: dict[int, MeanTime] = {}

    @cached_property
    def escape(self) -> ExtinctionPath | None:
        """That of the well-mixed community, where it has an action above 0."""
        if self._job.on_network or self.is_too_large_for_action:
            return None
        with without_progress():
            escape = extinction_path(self._job.by("ode").setting(self._largest).setup)
        return escape if escape.action > 0 and not escape.is_later else None

    @property
    def is_too_large_for_action(self) -> bool:
        return table_of(staging_of(self._job.model).model).slots > _MOST_SLOTS_FOR_ACTION

    def at(self, people: int) -> MeanTime:
        if people not in self.found:
            with without_progress():
                self.found[people] = self._by_what_suits(people)
        return self.found[people]

    def has_users(self, people: int) -> bool:
        with held_warnings():
            setup = self._job.by("ssa").setting(people).setup
        return bool(setup.start.ravel()[using_slots(setup.model)].any())

    def _by_what_suits(self, people: int) -> MeanTime:
        if not self.has_users(people):
            return _unknown("nobody uses at the start")
        escape = None if self._suits_exact(people) else self.escape
        if escape and escape.action * people > _ASYMPTOTIC and self.factor and people > self.factor.sizes[-1]:
            return self._by_action(escape, self.factor, people)
        return self._directly(people)

    def _directly(self, people: int) -> MeanTime:
        if people not in self._direct:
            setting = self.setting(people)
            found = self._exactly(setting) if self._suits_exact(people) else None
            self._direct[people] = found or self._simulated(setting) or self._by_splitting(setting, people)
        return self._direct[people]

    def setting(self, people: int) -> Setting:
        with held_warnings():  # Of rounding, which small communities cannot escape.
            return self._job.setting(people)

    def _suits_exact(self, people: int) -> bool:
        if self._job.on_network:
            return False
        setup = self.setting(people).spelled_out().setup
        counted = counted_slots(setup, using_slots(setup.model))
        most = _MOST_STATES.get(int(np.linalg.matrix_rank(setup.table.stoichiometry[counted])), _MOST_STATES_OTHERWISE)
        if people > most or most_states(setup, counted, caps(self._job, setup, None)[1]) > most:
            return False
        return people < _LONGEST_EXACT / 5 or not self.escape or self.escape.action * people < _LONGEST_EXACT

    def _exactly(self, setting: Setting) -> MeanTime | None:
        mean = exact_mean_time(self._job, setting.spelled_out().setup)
        note = "use can last for ever" if mean == math.inf else ""
        return None if math.isnan(mean) else MeanTime(np.full(3, math.log10(mean)), EXACT, note)

    def _simulated(self, setting: Setting) -> MeanTime | None:
        """Return None unless every run ends, within the work that is allowed."""
        setup = setting.setup
        job = self._job
        if job.method == "ssa" and setup.start.sum() >= _FEWEST_FOR_LEAPS:
            job = job.by("tau")
        longest_mean = _MOST_EVENTS[job.method] / job.runs / _pace_of(setup)
        for runs, patience in ((_TRIAL_RUNS, 6), (job.runs, 40)):
            stopping_rule = new_stopping_rule(using_slots(job.model), runs)
            make_runs(replace(job, runs=runs).until(patience * longest_mean), [setting], stopping_rule=stopping_rule)
            times = stopping_rule.passages["first"]
            if not times.mean() < 2 * longest_mean:
                return None
        return MeanTime(around(math.log(times.mean()), times / times.mean()) / _LOG_10, job.method)

    def _by_splitting(self, setting: Setting, people: int) -> MeanTime:
        if people > _MOST_FOR_SPLITTING:
            return _unknown(
                "runs last too long to simulate, the community is too large for splitting, and the WKB approximation "
                "does not apply"
            )
        # Without an action, a person's usual wait between moves is the only guide to how long settling takes.
        settling = _SETTLING / self.escape.pace if self.escape else 2 * _SETTLING * people / _pace_of(setting.setup)
        try:
            found = splitting_extinction(
                replace(self._job, runs=_REPLICATES).until(settling), setting.spelled_out(), _PARTICLES
            )
        except ModelError as error:
            return _unknown(str(error).split(". ")[0])
        times = np.array([found.variables[f"mean_time{end}"][1] for end in ("", "_lower", "_upper")])
        note = " ".join(note.split(". ")[0].removesuffix(".") for note in found.notes[:1])
        note = note[:1].lower() + note[1:]
        return MeanTime(np.log10(times), SPLITTING, note) if np.isfinite(times).all() else _unknown(note)

    @cached_property
    def factor(self) -> Factor | None:
        """It is matched to the largest sizes that can be found directly."""
        escape = self.escape
        if escape is None:
            return None
        top = exact = self._largest_exact()
        if top * escape.action < _ASYMPTOTIC:
            top = math.ceil(3 * _ASYMPTOTIC / escape.action)
        if top > max(_MOST_FOR_SPLITTING, exact):
            return None
        chosen = {round(top * share) for share in (0.5, 0.7, 1)}
        sizes = sorted(chosen | {exact} if exact * escape.action > _ASYMPTOTIC * 0.7 else chosen)
        logs = np.array([self._directly(size).logs for size in sizes]) * _LOG_10
        if len(sizes) < 3 or not np.isfinite(logs).all():
            return None
        power = -0.5 if escape.saddle is None else 0.0  # Assaf and Meerson (2010).
        rests = logs[:, 0] - escape.action * np.array(sizes) - power * np.log(sizes)
        return _matched(power, sizes, rests, logs[:, 2] - logs[:, 0])

    def _largest_exact(self) -> int:
        low, high = 1, max(_MOST_STATES.values())
        while high > 1.02 * low + 1:
            middle = max(round(math.sqrt(low * high)), low + 1)
            low, high = (middle, high) if self._suits_exact(middle) else (low, middle)
        return low

    def _by_action(self, escape: ExtinctionPath, factor: Factor, people: int) -> MeanTime:
        log = escape.action * people + factor.power * math.log(people) + factor.constant + factor.correction / people
        reach = factor.error + escape.error * people
        return MeanTime(np.array([log, log - reach, log + reach]) / _LOG_10, ACTION)


def _matched(power: float, sizes: list[int], rests: Floats, reaches: Floats) -> Factor:
    """Fit a line in 1 / N. The error is that of the points, and half of the way that the line is carried past them."""
    weights = 1 / np.maximum(reaches, 0.02)
    solver = np.linalg.pinv(np.column_stack([weights, weights / sizes])) * weights
    constant, correction = solver @ rests
    error = math.hypot(np.linalg.norm(solver[0] * reaches), correction / sizes[-1] / 2)
    return Factor(power, constant, correction, error, sizes)


def _pace_of(setup: Setup) -> float:
    """Return about how many events there are in a unit of time."""
    table = setup.table
    return float(table.evaluate(table.propensities, setup.start, setup.parameters, setup.scale).sum()) or 1.0

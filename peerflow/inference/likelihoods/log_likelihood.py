"""The log-likelihood as a function of some free values, for a search or a sampler."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from peerflow.inference.gradients.compiled_likelihood import CompiledDensity, check_against, compiled_likelihood
from peerflow.inference.gradients.scalar_graphs import NoGradient
from peerflow.inference.likelihoods.filtering import Filter, FilterStep
from peerflow.inference.likelihoods.forward_algorithm import CachedExactFilter, StateSpaces
from peerflow.inference.likelihoods.likelihood_methods import (
    LIKELIHOOD_METHODS,
    TOO_LARGE,
    FilterInputs,
    FilterRuns,
    LikelihoodMethod,
    run_filter,
    what_suits,
)
from peerflow.inference.likelihoods.observation_models import (
    NONE_SET,
    ObservationTime,
    observation_models_for,
    observation_times_of,
)
from peerflow.inference.likelihoods.problem import InferenceProblem
from peerflow.master_equation.projection import MOST, Budget
from peerflow.master_equation.states import TooLarge
from peerflow.model.arrays import Floats
from peerflow.model.definition.entries import attribute_of
from peerflow.model.errors import ModelError
from peerflow.model.parameters.free_values import FreeValue, checked_starts, models_at, told_apart
from peerflow.model.stages import staging_of
from peerflow.simulation.setting import Setting

_QUICK_STATES = 40_000
_QUICK_STATES_FOR_EACH_START = 3_000
"""Where a starting value is free, since the states are then laid out again for each."""
_QUICK_WORK = 2e7
"""For one likelihood, of which thousands are needed."""
_MOST = Budget(MOST.states, MOST.work / 10)


class Evaluation(NamedTuple):
    """What is found at one point."""

    log_likelihood: float
    so_far: float = 0.0
    passed: int = 0
    """If the likelihood is 0, these are of the observation times before that."""
    fault: str = ""
    """Why the model cannot be run there."""


@dataclass
class LogLikelihood:
    """Any number of threads may share one."""

    problem: InferenceProblem
    free_values: Sequence[FreeValue]
    method: LikelihoodMethod
    observation_times: list[ObservationTime]
    spaces: StateSpaces
    usual: Floats
    """Some values at which the model can most likely be run."""
    _idle: dict[int, list[Filter]] = field(default_factory=lambda: defaultdict(list))
    """By their number of particles."""

    def __reduce__(self) -> tuple[Any, ...]:
        fields = self.problem, self.free_values, self.method, self.observation_times, self.spaces, self.usual
        return LogLikelihood, fields

    def compiled(self) -> CompiledDensity:
        """Return the same in compiled code, with its gradient; or raise `NoGradient`."""
        if isinstance(self._compiled, str):
            raise NoGradient(self._compiled)
        return self._compiled

    @cached_property
    def _compiled(self) -> CompiledDensity | str:
        """Or why there is none."""
        if "gradients" not in self.method.supports:
            return f'the method "{self.method.name}" has none'
        problem = self.problem
        anchor = _anchor(problem, self.free_values, self.usual).setup
        has_noise = "process noise" in self.method.supports
        try:
            found = compiled_likelihood(
                problem.setting.setup, anchor, self.free_values, problem.observations.rows, has_noise
            )
            check_against(found, self.by_filter, self.usual)
        except NoGradient as reason:
            return str(reason)
        except ModelError:  # The filter will say what is wrong, if that is so at all values.
            return "the model cannot be run at its own values"
        return found

    @property
    def is_noisy(self) -> bool:
        return self.method.has_particles

    def setting_at(self, values: Floats) -> Setting:
        return setting_at(self.problem, self.free_values, values)

    def evaluate(self, values: Floats, particles: int = 0, seed: int = 0) -> Evaluation:
        """A particle filter's `seed` fixes its random numbers."""
        if not isinstance(self._compiled, str) and (found := self._compiled.at(values[None]).logs[0]) > -np.inf:
            return Evaluation(float(found))
        return self._filtered(values, particles, seed)

    def by_filter(self, values: Floats) -> float:
        """Return the log-likelihood that the method's own filter gives."""
        return self._filtered(values, 0, 0).log_likelihood

    def _filtered(self, values: Floats, particles: int, seed: int) -> Evaluation:
        so_far = 0.0
        try:
            with self.steps(values, particles, seed) as steps:
                for passed, step in enumerate(steps):
                    if step.log_likelihood == -np.inf:
                        return Evaluation(-np.inf, so_far, passed)
                    so_far += step.log_likelihood
        except ModelError as error:
            return Evaluation(-np.inf, fault=str(error))
        return Evaluation(so_far)

    @contextmanager
    def steps(self, values: Floats, particles: int, seed: int) -> Iterator[Iterator[FilterStep]]:
        idle = self._idle[particles]
        try:
            borrowed = idle.pop()
        except IndexError:
            inputs = FilterInputs(self.problem.job, self.problem.setting, self.observation_times, particles)
            borrowed = self.method.new_filter(inputs, self.spaces)
        try:
            yield iter(borrowed.steps(self.setting_at(values), seed))
        except TooLarge:
            raise ModelError(TOO_LARGE) from None
        finally:
            idle.append(borrowed)

    def why_not(self, evaluation: Evaluation, particles: int) -> ModelError:
        """Return the error for a search whose best point has a likelihood of 0."""
        if evaluation.fault:
            return ModelError(f"no values were found at which the model can be run: {evaluation.fault}")
        label = self.observation_times[evaluation.passed].operators[0].observation.label
        if self.is_noisy:
            mend = "Try a wider distribution, more particles, or another method."
            return ModelError(f"at all the values that were tried, all {particles:,} particles miss {label}. {mend}")
        return ModelError(
            f"{label} cannot happen in this model, given what came before, at any values that were tried."
        )

    def findings_at(self, values: Floats, particles: int = 0, runs: int = 1) -> FilterRuns:
        """Return all that `likelihood` would find at some values."""
        job = replace(self.problem.job, runs=runs)
        return run_filter(self.method, FilterInputs(job, self.setting_at(values), self.observation_times, particles))[1]


def new_log_likelihood(
    problem: InferenceProblem, free_values: Sequence[FreeValue], method: str, usual: Floats
) -> tuple[LogLikelihood, list[str]]:
    """Return any note on the method too. "auto" chooses at the `usual` values."""
    shared = problem.job.options.get("parameters", {})
    for name in (free_value.name.partition("[")[0] for free_value in free_values):
        if attribute_of(shared.get(name)):
            raise ModelError(
                f'"{name}" comes from an attribute, so it cannot be free. Multiply it by a parameter that is.'
            )
    problem.observations.refuse_unlike(problem.job.model, told_apart(problem.setting.setup, free_values))
    problem = problem._replace(job=replace(problem.job, threads=1, client=None, checkpoint=None))
    observation_times = problem.observation_times(with_blanks=True)  # A posterior has smoothed states there too.
    anchor = _anchor(problem, free_values, usual)
    notes = []
    chosen = LIKELIHOOD_METHODS.get(method)
    if chosen is None:
        has_free_start = any(free_value.in_start for free_value in free_values)
        states = _QUICK_STATES_FOR_EACH_START if has_free_start else _QUICK_STATES
        quick = StateSpaces(anchor.setup, observation_times, Budget(states, _QUICK_WORK / len(observation_times)))
        inputs = FilterInputs(problem.job, anchor, observation_times)
        chosen, note = what_suits(inputs, lambda: CachedExactFilter(quick).check_quick(anchor))
        problem = problem.by(chosen)
        notes.append(note)
    spaces = StateSpaces(anchor.setup, observation_times, _MOST)
    return LogLikelihood(problem, free_values, chosen, observation_times, spaces, usual), notes


def _anchor(problem: InferenceProblem, free_values: Sequence[FreeValue], usual: Floats) -> Setting:
    try:
        return setting_at(problem, free_values, usual)
    except ModelError:
        return problem.setting


def setting_at(problem: InferenceProblem, free_values: Sequence[FreeValue], values: Floats) -> Setting:
    setup = problem.setting.setup
    sets, starts = models_at(setup, free_values, values[None], problem.job.in_whole_people)
    if (starts == setup.start).all():
        return problem.setting.at(sets[0], setup.start)
    return problem.setting.at(sets[0], checked_starts(starts[0], problem.job.in_whole_people))


def fault_in_values(problem: InferenceProblem, free_values: Sequence[FreeValue], values: Floats) -> str | None:
    """Say if they overdraw the start, or give an observation's distribution what it cannot have."""
    setup = problem.setting.setup
    sets, starts = models_at(setup, free_values, values[None])
    if (starts < 0).any():
        return "the starting values add up to more people than there are"
    start = problem.setting.spelled_out().setup.start.ravel()
    observations = {(observation.series, observation.stratum): observation for observation in problem.observations.rows}
    observation_times = observation_times_of(list(observations.values()), staging_of(setup.model))
    for at, observation_models in zip(
        observation_times, observation_models_for(setup, observation_times, are_whole=False), strict=True
    ):
        for observation_model in observation_models:
            state = np.ones((1, at.changes.shape[0]))  # It is the start, with one of each flow.
            state[0, : len(start)] = start
            found = observation_model.read(sets[0], state, NONE_SET, checked=0)[:, 0]
            formula = observation_model.operator.observation.formula
            for argument, value in zip(formula.distribution.arguments, found, strict=False):
                if np.isfinite(value) and not argument.allows(value):
                    return f"{argument.name} in {formula.text} is not {argument.wanted}"
    return None

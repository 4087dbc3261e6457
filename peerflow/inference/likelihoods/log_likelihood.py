"""The log-likelihood as a function of some free values, for a search or a sampler."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from peerflow.inference.communities.separation import Subproblem, as_one, notes_on_rounding, shared_out, subproblems_of
from peerflow.inference.gradients.compiled_likelihood import CompiledDensity, check_against, compiled_likelihood
from peerflow.inference.gradients.scalar_graphs import NoGradient
from peerflow.inference.likelihoods.filtering import GAVE_UP, CompiledFilter, Filter, FilterStep
from peerflow.inference.likelihoods.findings import (
    FilteredCommunity,
    FilterFindings,
    combined,
    notes_and_cautions,
    notes_on_methods,
)
from peerflow.inference.likelihoods.forward_algorithm import CachedExactFilter, StateSpaces
from peerflow.inference.likelihoods.likelihood_methods import (
    LIKELIHOOD_METHODS,
    TOO_LARGE,
    FilterInputs,
    LikelihoodMethod,
    is_filtered_apart,
    method_of_all,
    notes_on_blocks,
)
from peerflow.inference.likelihoods.method_choice import MethodChoice, what_suits
from peerflow.inference.likelihoods.observation_models import (
    NONE_SET,
    ObservationTime,
    observation_models_for,
    observation_times_of,
)
from peerflow.inference.likelihoods.observed_data import by_track
from peerflow.inference.likelihoods.problem import InferenceProblem
from peerflow.master_equation.projection import MOST, Budget
from peerflow.master_equation.states import TooLarge
from peerflow.model.arrays import Floats, Ints
from peerflow.model.definition.entries import attribute_of
from peerflow.model.errors import ModelError
from peerflow.model.parameters.free_values import FreeValue, checked_starts, models_at, told_apart
from peerflow.model.parameters.uncertain_values import UncertainValues, read_priors
from peerflow.model.stages import staging_of
from peerflow.simulation.setting import Setting

_QUICK_STATES = 40_000
_QUICK_STATES_FOR_EACH_START = 3_000
"""Where a starting value is free, since the states are then laid out again for each."""
_QUICK_WORK = 2e7
"""For one likelihood, of which thousands are needed."""
_AFFORDABLE = 2e6
"""The transitions of all particles, in one such likelihood."""
_LEAST_SHARE = 0.05
"""Independent communities share those two budgets, but each has at least this much of them."""
_FOR_A_FAILURE = 1e6
"""Of two points at which some communities fail, a search is to prefer the one at which fewer do."""
FILTERS = "filters"
"""In a result's `attrs`: the method of each community, if they were filtered apart."""
_MOST = Budget(MOST.states, MOST.work / 10)


class Evaluation(NamedTuple):
    """What is found at one point."""

    log_likelihood: float
    so_far: float = 0.0
    passed: int = 0
    """If the likelihood is 0, these are of the observation times before that."""
    fault: str = ""
    """Why the model cannot be run there."""
    missed: str = ""
    """The label of an observation at the time that was not passed."""


class CommunityLikelihood(NamedTuple):
    """That of one independent community, whose own free values are some `columns` of all."""

    subproblem: Subproblem
    likelihood: "LogLikelihood"
    columns: Ints

    def evaluate(self, values: Floats, particles: int, seed: int) -> Evaluation:
        if not len(self.subproblem.rows):
            return Evaluation(0.0)
        return self.likelihood.evaluate(values[self.columns], particles, seed)

    @np.errstate(over="ignore", invalid="ignore")  # A variance that is too large for a float is infinite.
    def filtered(self, values: Floats, particles: int, runs: int) -> FilteredCommunity:
        own = self.likelihood
        job = replace(own.problem.job, runs=runs)
        inputs = FilterInputs(job, own.setting_at(values[self.columns]), own.observation_times, particles, True)
        return FilteredCommunity(self.subproblem, own.method, own.observation_times, own.method.run(inputs))


@dataclass
class LogLikelihood:
    """Any number of threads may share one.

    Where the communities are filtered apart, it has no `steps` of its own. So take those of each of its `communities`.
    """

    problem: InferenceProblem
    free_values: Sequence[FreeValue]
    method: LikelihoodMethod
    observation_times: list[ObservationTime]
    spaces: StateSpaces
    usual: Floats
    """Some values at which the model can most likely be run."""
    apart: list[CommunityLikelihood] = field(default_factory=list)
    _idle: dict[int, list[Filter]] = field(default_factory=lambda: defaultdict(list))
    """By their number of particles."""

    def __reduce__(self) -> tuple[Any, ...]:
        fields = self.problem, self.free_values, self.method, self.observation_times, self.spaces, self.usual
        return LogLikelihood, (*fields, self.apart)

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
    def communities(self) -> list[CommunityLikelihood]:
        """Those that are filtered one by one; or just one, which is the whole problem."""
        return self.apart or [CommunityLikelihood(as_one(self.problem), self, np.arange(len(self.free_values)))]

    @property
    def record(self) -> dict[str, str]:
        """What a result's `attrs` must hold, for its filters to be made again."""
        return {FILTERS: " ".join(own.likelihood.method.name for own in self.apart)} if self.apart else {}

    @property
    def is_noisy(self) -> bool:
        return self.method.has_particles

    def setting_at(self, values: Floats) -> Setting:
        return setting_at(self.problem, self.free_values, values)

    def evaluate(self, values: Floats, particles: int = 0, seed: int = 0) -> Evaluation:
        """A particle filter's `seed` fixes its random numbers."""
        if not isinstance(self._compiled, str) and (found := self._compiled.at(values[None]).logs[0]) > -np.inf:
            return Evaluation(float(found))
        if self.apart:
            return _together([own.evaluate(values, particles, seed) for own in self.apart])
        return self._filtered(values, particles, seed)

    def by_filter(self, values: Floats) -> float:
        """Return the log-likelihood that the method's own filter gives."""
        observed = [own for own in self.communities if len(own.subproblem.rows)]
        return sum(own._filtered(values[columns], 0, 0).log_likelihood for _, own, columns in observed)

    def _filtered(self, values: Floats, particles: int, seed: int) -> Evaluation:
        try:
            with self._borrowed(particles) as own:
                setting = self.setting_at(values)
                so_far, passed = own.total(setting, seed) if isinstance(own, CompiledFilter) else (0.0, GAVE_UP)
                if passed == GAVE_UP:
                    logs = [step.log_likelihood for step in own.steps(setting, seed)]
                    passed = len(logs) - (logs[-1] == -np.inf)
                    so_far = sum(logs[:passed])
        except ModelError as error:
            return Evaluation(-np.inf, fault=str(error))
        if passed < len(self.observation_times):
            return Evaluation(-np.inf, so_far, int(passed), missed=self._label_at(passed))
        return Evaluation(so_far)

    def _label_at(self, index: int) -> str:
        return self.observation_times[index].operators[0].observation.label

    @contextmanager
    def steps(self, values: Floats, particles: int, seed: int) -> Iterator[Iterator[FilterStep]]:
        with self._borrowed(particles) as own:
            yield iter(own.steps(self.setting_at(values), seed))

    @contextmanager
    def _borrowed(self, particles: int) -> Iterator[Filter]:
        assert not self.apart
        idle = self._idle[particles]
        try:
            borrowed = idle.pop()
        except IndexError:
            inputs = FilterInputs(self.problem.job, self.problem.setting, self.observation_times, particles)
            borrowed = self.method.new_filter(inputs, self.spaces)
        try:
            yield borrowed
        except TooLarge:
            raise ModelError(TOO_LARGE) from None
        finally:
            idle.append(borrowed)

    def why_not(self, evaluation: Evaluation, particles: int) -> ModelError:
        """Return the error for a search whose best point has a likelihood of 0."""
        if evaluation.fault:
            return ModelError(f"no values were found at which the model can be run: {evaluation.fault}")
        label = evaluation.missed
        if self.is_noisy:
            mend = "Try a wider distribution, more particles, or another method."
            return ModelError(f"at all the values that were tried, all {particles:,} particles miss {label}. {mend}")
        return ModelError(
            f"{label} cannot happen in this model, given what came before, at any values that were tried."
        )

    def findings_at(self, values: Floats, particles: int = 0, runs: int = 1) -> FilterFindings:
        """Return all that `likelihood` would find at some values, with what bears on estimates."""
        filtered = [own.filtered(values, particles, runs) for own in self.communities]
        return combined(self.problem, self.observation_times, filtered)

    def on_approximation(self, values: Floats) -> tuple[list[str], list[str]]:
        """Return the notes and the cautions of any approximate method, for estimates that are near some values."""
        approximate = [own for own in self.communities if own.likelihood.method.is_approximate]
        if any(own.likelihood.is_noisy for own in approximate):
            return notes_on_blocks(self.problem.setting, self.observation_times), []
        return notes_and_cautions([own.filtered(values, 0, 1) for own in approximate])


def _together(evaluations: Sequence[Evaluation]) -> Evaluation:
    """If some communities fail, the one that fails first stands for all."""
    failed = [own for own in evaluations if own.log_likelihood == -np.inf]
    if not failed:
        return Evaluation(sum(own.log_likelihood for own in evaluations))
    so_far = sum(own.log_likelihood for own in evaluations if own.log_likelihood > -np.inf)
    so_far += sum(own.so_far - _FOR_A_FAILURE for own in failed)
    return min(failed, key=lambda own: (not own.fault, own.passed))._replace(so_far=so_far)


def new_log_likelihood(
    problem: InferenceProblem,
    free_values: Sequence[FreeValue],
    method: str,
    usual: Floats,
    filters: Sequence[str] | None = None,
) -> tuple[LogLikelihood, list[str]]:
    """Return any note on the method too. "auto" chooses at the `usual` values.

    A result that is read back has the `filters` that it records, and with none its communities are filtered together.
    """
    shared = problem.job.options.get("parameters", {})
    for name in (free_value.name.partition("[")[0] for free_value in free_values):
        if attribute_of(shared.get(name)):
            raise ModelError(
                f'"{name}" comes from an attribute, so it cannot be free. Multiply it by a parameter that is.'
            )
    problem.observations.refuse_unlike(problem.job.model, told_apart(problem.setting.setup, free_values))
    problem = problem._replace(job=replace(problem.job, threads=1, client=None, checkpoint=None))
    subproblems = subproblems_of(problem) if is_filtered_apart(method) and (filters is None or filters) else []
    if filters and len(filters) != len(subproblems):
        raise ModelError("this posterior's communities are not those of its model. Make it again with rerun.")
    if not subproblems:
        choice = _choice_for(problem, free_values, method, usual, 1.0)
        problem = problem if method in LIKELIHOOD_METHODS else problem.by(choice.method)
        return _by(choice.method, problem, free_values, usual), notes_on_methods([""], [choice])
    shares = shared_out(free_values, subproblems)
    part = max(1 / len(subproblems), _LEAST_SHARE)
    choices = [
        _choice_for(own.problem, own_values, name, usual[columns], part)
        for own, (own_values, columns), name in zip(subproblems, shares, filters or repeat(method), strict=False)
    ]
    chosen = method_of_all([choice.method for choice in choices])
    if chosen.name in LIKELIHOOD_METHODS and chosen.engine != problem.job.method:
        problem = problem.by(chosen)
        subproblems = subproblems_of(problem)
    whole = _by(chosen, problem, free_values, usual)
    for own, (own_values, columns), choice in zip(subproblems, shares, choices, strict=True):
        own_problem = own.problem._replace(job=own.problem.job.by(choice.method.engine))
        whole.apart.append(
            CommunityLikelihood(own, _by(choice.method, own_problem, own_values, usual[columns]), columns)
        )
    return whole, notes_on_methods([own.name for own in subproblems], choices) + notes_on_rounding(problem, subproblems)


def _by(
    method: LikelihoodMethod, problem: InferenceProblem, free_values: Sequence[FreeValue], usual: Floats
) -> LogLikelihood:
    observation_times = problem.observation_times(with_blanks=True)  # A posterior has smoothed states there too.
    spaces = StateSpaces(_anchor(problem, free_values, usual).setup, observation_times, _MOST)
    return LogLikelihood(problem, free_values, method, observation_times, spaces, usual)


def _choice_for(
    problem: InferenceProblem, free_values: Sequence[FreeValue], method: str, usual: Floats, share: float
) -> MethodChoice:
    """It has a `share` of the work that one likelihood may take."""
    if method in LIKELIHOOD_METHODS:
        return MethodChoice(LIKELIHOOD_METHODS[method], "")
    observation_times = problem.observation_times(with_blanks=True)
    anchor = _anchor(problem, free_values, usual)
    states = _QUICK_STATES_FOR_EACH_START if any(own.in_start for own in free_values) else _QUICK_STATES
    quick = StateSpaces(anchor.setup, observation_times, Budget(states, share * _QUICK_WORK / len(observation_times)))
    inputs = FilterInputs(problem.job, anchor, observation_times, for_estimates=True)
    return what_suits(inputs, lambda: CachedExactFilter(quick).check_quick(anchor), share * _AFFORDABLE)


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


def priors_for(problem: InferenceProblem, priors: object) -> UncertainValues:
    uncertain = read_priors(problem.setting.setup, "priors", priors)
    return uncertain.held_to("priors", fault_finder(problem, uncertain.free_values))


def fault_finder(problem: InferenceProblem, free_values: Sequence[FreeValue]) -> Callable[[Floats], str | None]:
    """Return what says if some values overdraw the start, or give an observation's distribution what it cannot have."""
    setup = problem.setting.setup
    start = problem.setting.spelled_out().setup.start.ravel()
    observations = [track[-1] for track in by_track(problem.observations.rows)]
    observation_times = observation_times_of(observations, staging_of(setup.model))
    observation_models = observation_models_for(setup, observation_times, are_whole=False)

    def fault_in(values: Floats) -> str | None:
        sets, starts = models_at(setup, free_values, values[None])
        if (starts < 0).any():
            return "the starting values add up to more people than there are"
        for at, own in zip(observation_times, observation_models, strict=True):
            state = np.ones((1, at.changes.shape[0]))  # It is the start, with one of each flow.
            state[0, : len(start)] = start
            for observation_model in own:
                found = observation_model.read(sets[0], state, NONE_SET, checked=0)[:, 0]
                formula = observation_model.operator.observation.formula
                for argument, value in zip(formula.distribution.arguments, found, strict=False):
                    if np.isfinite(value) and not argument.allows(value):
                        return f"{argument.name} in {formula.text} is not {argument.wanted}"
        return None

    return fault_in

"""The bootstrap particle filter (Gordon, Salmond and Smith 1993), and its case of one deterministic particle."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from peerflow.inference.likelihoods.compiled_particles import CompiledParticles, compiled_particles
from peerflow.inference.likelihoods.filtering import (
    GAVE_UP,
    CompiledFilter,
    FilterStep,
    WeightedStates,
    reweigh,
    systematic_resample,
    weighed,
)
from peerflow.inference.likelihoods.observation_models import ObservationTime, log_densities, observation_models_for
from peerflow.jit.xoshiro import key_of
from peerflow.model.arrays import Floats
from peerflow.ode.trials import Trials
from peerflow.runtime.output import Output
from peerflow.simulation.job import Job, refuse_too_many
from peerflow.simulation.setting import Setting

_WORTH_THREADS = 200_000
"""In particles times people. With fewer, a step takes about as long as starting a thread does."""
_BRIEF = 20_000_000
"""In the same units. A longer step runs in another thread, so that Ctrl-C can stop it."""


class ParticleFilter(CompiledFilter):
    """The product of the steps' likelihoods is unbiased, however few the particles."""

    def __init__(
        self,
        job: Job,
        setting: Setting,
        observation_times: list[ObservationTime],
        particles: int,
        for_speed: bool,
        is_direct: bool = False,
    ) -> None:
        """If the job's engine `is_direct`, as that of "ssa" is, the filter may be compiled whole."""
        refuse_too_many(particles, "particles", job.model)
        self._observation_times = observation_times
        self._observation_models = observation_models_for(setting.setup, observation_times)
        self._entropy = job.seed or 0
        is_brief = particles * setting.setup.start.sum() <= (_BRIEF if job.threads == 1 else _WORTH_THREADS)
        self._ensemble = job.start(setting.spelled_out(), particles, in_this_thread=for_speed or is_brief)
        self._is_direct = is_direct
        self._even = np.full(particles, 1 / particles)
        self._for_speed = for_speed

    @cached_property
    def _compiled(self) -> CompiledParticles | None:
        if not self._is_direct:
            return None
        return compiled_particles(self._ensemble, self._observation_times, self._observation_models)

    def total(self, setting: Setting, seed: int) -> tuple[float, int]:
        if self._compiled is None or setting.setup.parameters.min(initial=0) < 0:
            return 0.0, GAVE_UP
        self._ensemble.restart(setting.spelled_out())
        so_far, passed = self._compiled.run(self._generator(seed))
        if passed == GAVE_UP:
            del self._compiled
        return so_far, passed

    def _generator(self, seed: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self._entropy, spawn_key=(seed, 0)))

    def steps(self, setting: Setting, seed: int) -> Iterator[FilterStep]:
        parameters = setting.setup.parameters
        ensemble = self._ensemble
        staged = setting.spelled_out()
        ensemble.restart(staged)
        rng = self._generator(seed)
        slots = staged.setup.table.slots
        chosen = np.arange(len(self._even))
        states = np.empty((len(chosen), slots))
        for at, observation_models in zip(self._observation_times, self._observation_models, strict=True):
            output = ensemble.advance(
                float(at.time), rng.bit_generator.random_raw(4), flows=at.changes.shape[0] > slots
            )
            move(states, at, output.states[:, 0], output.flows[:, 0])
            predicted = WeightedStates(states, self._even, output.values[:, 0], ensemble.microstates)
            if self._for_speed:
                weights = self._even.copy()
                log_likelihood = reweigh(
                    weights, log_densities(observation_models, parameters, states, predicted.values)
                )
                step = FilterStep(log_likelihood, predicted, WeightedStates(states, weights, *predicted[2:]))
            else:
                step = weighed(at, observation_models, parameters, predicted)
            yield step._replace(parents=chosen)
            if step.log_likelihood == -np.inf:
                return
            assert isinstance(step.filtered, WeightedStates)
            systematic_resample(step.filtered.weights, rng.random(), chosen)
            ensemble.take(chosen)
            if at.onward.shape != (slots, slots):
                states = states.take(chosen, axis=0) @ at.onward


class DeterministicFilter:
    """The state is the solution of the job's equations, whatever is observed.

    For speed, `trials` of the staged ODE may stand in for its engine. The steps then have no summaries.
    """

    def __init__(
        self, job: Job, setting: Setting, observation_times: list[ObservationTime], trials: Trials | None = None
    ) -> None:
        self._observation_times = observation_times
        self._observation_models = observation_models_for(setting.setup, observation_times, are_whole=False)
        self._solver = trials or job.start(setting.spelled_out(), 1)

    def steps(self, setting: Setting, seed: int) -> Iterator[FilterStep]:
        parameters = setting.setup.parameters
        output = self._solution(setting.spelled_out())
        flows = np.diff(output.flows[0], axis=0, prepend=0)
        state = np.zeros((1, output.states.shape[2]))
        for index, at in enumerate(self._observation_times):
            observation_models = self._observation_models[index]
            move(state, at, np.maximum(output.states[:, index], 0), np.maximum(flows[None, index], 0))
            certain = WeightedStates(state, np.ones(1), output.values[:, index])
            if isinstance(self._solver, Trials):
                log_likelihood = log_densities(observation_models, parameters, state, certain.values)[0]
                step = FilterStep(log_likelihood, certain, certain)
            else:
                step = weighed(at, observation_models, parameters, certain)
            yield step
            if step.log_likelihood == -np.inf:
                return
            state = state @ at.onward

    def _solution(self, staged: Setting) -> Output:
        solver = self._solver
        if not isinstance(solver, Trials):
            solver.restart(staged)
            return solver.advance(times_in(self._observation_times), key_of(0), flows=True)
        solver.fault = None
        output = solver.solve(staged.setup.parameters[None], staged.setup.start[None])
        if solver.fault:
            raise solver.fault
        return output


def times_in(observation_times: list[ObservationTime]) -> Floats:
    return np.array([at.time for at in observation_times])


def move(states: Floats, at: ObservationTime, counts: Floats, flows: Floats) -> None:
    """Bring states from the last observation time to this one, given where runs ended and what flowed on the way."""
    slots = counts.shape[1]
    states[:, :slots] = counts
    if states.shape[1] > slots:
        states[:, slots:] += flows @ at.changes[slots:].T

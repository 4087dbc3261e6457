"""The kernel for likelihoods that have gradients: the No-U-Turn Sampler, with its start and its adaptation.

The chains start around the posterior's mode. In the warm-up they pool their draws to choose the centring of pooled
values, a dense mass matrix and the step size. The first two minimise the Fisher divergence from a standard normal, as
in nutpie, which needs far fewer draws than a covariance alone.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from peerflow.inference.gradients.adjoint import NOT_ALLOWED
from peerflow.inference.gradients.compiled_likelihood import CompiledDensity, check_against
from peerflow.inference.gradients.prior_graph import Parametrisation, non_centred
from peerflow.inference.gradients.scalar_graphs import NoGradient
from peerflow.inference.likelihoods.log_likelihood import LogLikelihood
from peerflow.inference.posteriors.mcmc import Rounds
from peerflow.inference.posteriors.metropolis import as_arrays
from peerflow.inference.posteriors.modes import PosteriorMode, distinct_modes, jumped, mode_from, nearest_modes
from peerflow.inference.posteriors.nuts_trajectories import STATISTICS, Transitions, make_transitions, new_trajectory
from peerflow.jit.references import by_reference
from peerflow.jit.xoshiro import key_of
from peerflow.model.arrays import Floats, Ints
from peerflow.model.parameters.uncertain_values import UncertainValues
from peerflow.progress.reporting import report_progress
from peerflow.runtime.threads import in_threads, raise_if_abandoned
from peerflow.simulation.checkpoint import Arrays

_STREAM = 2**31 + 6
_MOST_VALUES = 2_000
_CANDIDATES = 200
_SEARCHES = 12
_FROM_ANYWHERE = 8
"""So many searches start at the model's own values or at random ones, and the rest at the best of the candidates."""
_RTOLS = 10.0 ** -np.arange(4, 10)
_MOST_ERROR = 0.003
"""Of a log-likelihood, where the warm-up has been."""
_WARM_UP = (20, 40, 80, 120, 60)
"""The lengths of its rounds, for four chains. The last tunes the step size alone."""
_ACCEPTANCES = (0.9, 0.96, 0.99)
"""The next is aimed at while transitions diverge."""
_CENTRINGS = np.linspace(0, 1, 11)
_MOST_DRAWS = 2_000
"""On which a mass matrix rests."""
_PRIOR_DRAWS = 3.0
"""The old mass matrix counts as this many."""


class NoUTurnSampler(NamedTuple):
    """A state holds the `position`, and what the chains share: the `centring`, the `root` of the inverse mass matrix,
    the `step_size`, the solver's `rtol`, the `caution` that picks an acceptance rate, and whether it `is_adapting`."""

    likelihood: LogLikelihood
    compiled: CompiledDensity
    parametrisation: Parametrisation
    non_centred: CompiledDensity
    """The posterior over its positions, where the modes are."""
    modes: list[PosteriorMode]

    @property
    def uncertain(self) -> UncertainValues:
        return self.parametrisation.uncertain

    def init(self, chain: int, rng: np.random.Generator) -> Arrays:
        """Start from a draw of a mode's normal distribution, or nearer to the mode where that fits badly."""
        mode = self.modes[chain % len(self.modes)]
        size = len(mode.position)
        state = as_arrays(centring=np.zeros(size), root=mode.root, rtol=self.compiled.rtol, caution=0)
        shrinking = np.append(1.5 * 0.8 ** np.arange(40), 0)[:, None]
        points = mode.position + shrinking * rng.standard_normal((len(shrinking), size)) @ mode.root.T
        is_near = self.non_centred.at(points, gradients=True).logs > mode.log_density - 5 - 2 * size
        return state | as_arrays(position=points[is_near.argmax()], step_size=0.5 / size**0.25)

    def step(self, state: Arrays, count: int, rng: np.random.Generator) -> tuple[Arrays, Arrays]:
        density = self._density(state)
        target = density.new_target()
        size = len(state["position"])
        trajectory = by_reference(new_trajectory(state["root"], rng.bit_generator.random_raw(4)))
        acceptance = _ACCEPTANCES[state["caution"]] if state["is_adapting"] else 0.0
        positions = np.repeat(state["position"][None], count + 1, axis=0)
        statistics = np.zeros(count, STATISTICS)
        momenta = rng.standard_normal((count, size))
        transitions = by_reference(Transitions(momenta, positions, statistics, float(state["step_size"]), acceptance))
        has_modes = len(self.modes) > 1
        made = 0
        while made < count:
            raise_if_abandoned()
            made = make_transitions(target, trajectory, transitions, made, made + 1 if has_modes else count)
            if has_modes:
                positions[made] = self._after_jump(state, positions[made], rng)
        trace = {name: statistics[name] for name in ("accepted", "step_size", "energy", "leapfrogs", "diverging")}
        trace["unconstrained"] = self._parametrisation(state).unconstrained(positions[1:])
        are_faults = statistics["ending"] == NOT_ALLOWED
        fault = self._fault_at(state, trajectory.failed) if are_faults.any() else ""
        if not fault:  # Then it was the solver's error that made a count negative.
            trace["diverging"] = trace["diverging"] | are_faults
        trace |= as_arrays(faults=[are_faults.sum() if fault else 0], fault=[fault])
        if not state["is_adapting"]:
            logs = self._log_likelihoods(self.uncertain.values(trace["unconstrained"]))
            kept = _latest_possible(logs)
            trace |= {"unconstrained": trace["unconstrained"][kept], "log_likelihood": logs[kept]}
        return state | {"position": positions[-1]}, trace

    def _log_likelihoods(self, values: Floats) -> Floats:
        """Return them in full precision. That may take more steps than the compiled solver has room for."""
        found = self.compiled.at(values).logs
        for row in np.flatnonzero(found == -np.inf):
            found[row] = self.likelihood.by_filter(values[row])
        return found

    def _after_jump(self, state: Arrays, position: Floats, rng: np.random.Generator) -> Floats:
        """The modes were found without any centring."""
        centred = self._parametrisation(state)
        found = jumped(
            self.non_centred, self.modes, self.parametrisation.positions(centred.unconstrained(position)), rng
        )
        return position if found is None else centred.positions(self.parametrisation.unconstrained(found))

    def warm_up_lengths(self, chains: int, samples: int) -> list[int]:
        size = len(self.uncertain.priors)
        factor = math.sqrt(4 / min(chains, 4)) * np.clip(math.sqrt(size / 15), 0.7, 2)
        return [math.ceil(length * factor) for length in _WARM_UP]

    def adapt(self, states: list[Arrays], warm_up: list[Arrays], rounds: Rounds) -> list[Arrays]:
        if not warm_up:
            rtol = self._rtol_for(self.parametrisation.unconstrained(np.array([own["position"] for own in states])))
            return [state | as_arrays(rtol=rtol, is_adapting=True) for state in states]
        trace = warm_up[-1]
        step_sizes = trace["step_size"][:, trace["step_size"].shape[1] // 2 :]
        shared = as_arrays(step_size=np.exp(np.median(np.log(step_sizes).mean(axis=1))))
        if len(warm_up) == len(_WARM_UP):
            return [state | shared | as_arrays(is_adapting=False) for state in states]
        latest = warm_up[-2:] if len(warm_up) > 2 else warm_up[-1:]
        draws = np.vstack([chain for own in latest for chain in own["unconstrained"]])
        return self._fitted_to([state | shared for state in states], draws)

    def is_sound(self, state: Arrays, trace: Arrays) -> bool:
        return not trace["diverging"].any() or state["caution"] + 1 == len(_ACCEPTANCES)

    def readapt(self, states: list[Arrays], draws: Floats, trace: Arrays, rounds: Rounds) -> list[Arrays] | None:
        """Only divergences call for that. The warm-up has had enough draws for all else."""
        if self.is_sound(states[0], trace):
            return None
        caution = states[0]["caution"] + 1
        states = self._fitted_to([state | as_arrays(caution=caution, is_adapting=True) for state in states], draws)
        length = self.warm_up_lengths(len(states), 0)[-1] * 2
        found = rounds.run("adapting", partial(self._tuned, length), states)
        shared = as_arrays(step_size=np.median([state["step_size"] for state in found]), is_adapting=False)
        return [state | shared for state in found]

    def _tuned(self, length: int, state: Arrays, rng: np.random.Generator) -> Arrays:
        state, trace = self.step(state, length, rng)
        return state | as_arrays(step_size=np.exp(np.log(trace["step_size"][length // 2 :]).mean()))

    def _fitted_to(self, states: list[Arrays], draws: Floats) -> list[Arrays]:
        """Return the states with the centring, the mass matrix and the tolerance that suit some unconstrained draws."""
        draws = draws[:: math.ceil(len(draws) / _MOST_DRAWS)]
        state = states[0] | as_arrays(rtol=self._rtol_for(draws[:: math.ceil(len(draws) / 16)]))
        old = self._parametrisation(state)
        new = old
        root = state["root"]
        gradients = self._density(state).at(old.positions(draws), gradients=True).gradients
        if old.can_be_centred.any():
            new, stretches = _recentred(old, draws, gradients)
            root = stretches[:, None] * root
            state |= as_arrays(centring=new.centring)
            gradients = self._density(state).at(new.positions(draws), gradients=True).gradients
        shared = {name: state[name] for name in ("rtol", "centring")}
        positions = new.positions(draws)
        nearest = nearest_modes(self.modes, self.parametrisation.positions(draws))
        for number in np.unique(nearest):
            positions[nearest == number] -= positions[nearest == number].mean(axis=0)
        shared["root"] = _fisher_root(positions, gradients, root)
        return [own | shared | {"position": new.positions(old.unconstrained(own["position"]))} for own in states]

    def _rtol_for(self, draws: Floats) -> float:
        """Return the loosest that gives the log-likelihood well enough, at some unconstrained draws."""
        compiled = self.compiled
        values = self.uncertain.values(draws)
        wanted = compiled.at(values).logs
        for rtol in _RTOLS:
            found = CompiledDensity(compiled.prior, compiled.likelihood, rtol).at(values).logs
            if np.allclose(found, wanted, rtol=0, atol=_MOST_ERROR):
                return float(rtol)
        return compiled.rtol

    def _parametrisation(self, state: Arrays) -> Parametrisation:
        return self.parametrisation._replace(centring=state["centring"])

    def _density(self, state: Arrays) -> CompiledDensity:
        return CompiledDensity(self._parametrisation(state).recording(), self.compiled.likelihood, float(state["rtol"]))

    def _fault_at(self, state: Arrays, position: Floats) -> str:
        with np.errstate(all="ignore"):
            values = self.uncertain.values(self._parametrisation(state).unconstrained(position))
        return self.uncertain.fault_in(values) or self.likelihood.evaluate(values).fault


def new_nuts(likelihood: LogLikelihood, uncertain: UncertainValues, seed: int, threads: int) -> NoUTurnSampler:
    """Find the modes, or raise `NoGradient` if adaptive Metropolis has to serve."""
    size = len(uncertain.priors)
    if size > _MOST_VALUES:
        raise NoGradient(f"there are more than {_MOST_VALUES:,} free values")
    compiled = likelihood.compiled()
    parametrisation = non_centred(uncertain)
    density = CompiledDensity(parametrisation.recording(), compiled.likelihood, compiled.rtol * 100)
    rng = np.random.default_rng(key_of(seed, _STREAM))
    candidates = np.vstack([uncertain.own_unconstrained, uncertain.search_points(_CANDIDATES, rng)])
    with np.errstate(all="ignore"):
        candidates = parametrisation.positions(candidates)
    logs = density.at(candidates, gradients=True).logs
    possible = np.flatnonzero(logs > -np.inf)
    if not len(possible):
        raise NoGradient("the likelihood is 0 at nearly all values")
    best = possible[np.argsort(-logs[possible])]
    chosen = list(dict.fromkeys([*possible[:_FROM_ANYWHERE], *best]))[:_SEARCHES]

    def heartbeat(done: int) -> None:
        report_progress("finding the mode", done / len(chosen))

    modes = distinct_modes(
        density, in_threads(partial(mode_from, density), list(candidates[chosen]), threads, heartbeat)
    )
    check_against(compiled, likelihood.by_filter, uncertain.values(parametrisation.unconstrained(modes[0].position)))
    return NoUTurnSampler(likelihood, compiled, parametrisation, density, modes)


def _latest_possible(logs: Floats) -> Ints:
    """Return each draw's own row; or, if it is just past an edge that the looser tolerance hid, the one before."""
    is_possible = logs > -np.inf
    return np.maximum.accumulate(np.where(is_possible, np.arange(len(logs)), is_possible.argmax()))


def _recentred(old: Parametrisation, draws: Floats, gradients: Floats) -> tuple[Parametrisation, Floats]:
    """Return the best centring for each value, and by how much that stretches each position.

    The variance of a position times that of its gradient is least, at 1, for an independent normal value.
    """
    columns = old.can_be_centred
    means, sds = old.scales(draws)
    by_score = gradients[:, columns] * sds ** old.centring[columns]
    scores = draws[:, columns]
    variances = np.array([(centring * means + sds**centring * scores).var(axis=0) for centring in _CENTRINGS])
    best = np.argmin(variances * [np.mean((by_score / sds**own) ** 2, axis=0) for own in _CENTRINGS], axis=0)
    centring = np.zeros(len(columns))
    centring[columns] = _CENTRINGS[best]
    stretches = np.ones(len(columns))
    stretches[columns] = np.median(sds, axis=0) ** (centring - old.centring)[columns]
    return old._replace(centring=centring), stretches


def _fisher_root(deviations: Floats, gradients: Floats, old: Floats) -> Floats:
    """Return the root of the geometric mean of the draws' covariance, and the inverse of their gradients'."""
    whitened = np.linalg.solve(old, deviations.T).T, (gradients - gradients.mean(axis=0)) @ old
    of_draws, of_gradients = (own.T @ own + _PRIOR_DRAWS * np.eye(len(old)) for own in whitened)
    factor = np.linalg.cholesky(of_gradients)
    spreads, directions = np.linalg.eigh(factor.T @ of_draws @ factor)
    return old @ np.linalg.solve(factor.T, directions * np.maximum(spreads, _PRIOR_DRAWS**2) ** 0.25)

"""`posterior`, for the waves of a survey: Metropolis within Gibbs draws what was not seen, and then each rate."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from peerflow.inference.checks.predictive_checks import cautions_on_fit, unchecked
from peerflow.inference.checks.wave_statistics import wave_statistics
from peerflow.inference.likelihoods.likelihood_methods import particle_method_for
from peerflow.inference.posteriors.diagnostics import Chains, cautions_on_draws, draw_variables, refuse_own_names
from peerflow.inference.posteriors.mcmc import Rounds, sample
from peerflow.inference.predictive.after_sampling import with_derived, with_smoothed
from peerflow.inference.waves.exposures import Paths, new_paths
from peerflow.inference.waves.panel import OPEN, Panel, impossible_change, last_slots, set_parameters
from peerflow.inference.waves.paths import NO_ROOM, log_density, new_grid, sweep
from peerflow.inference.waves.survey import WaveSurvey, wave_method
from peerflow.inference.waves.wave_likelihood import JointChain
from peerflow.jit.references import by_reference
from peerflow.model.arrays import Floats, Ints
from peerflow.model.errors import Caveat, ModelError, info, warn
from peerflow.model.expressions.switches import regimes_of
from peerflow.model.parameters.free_values import FreeValue, models_at
from peerflow.model.parameters.uncertain_values import UncertainValues, read_priors
from peerflow.model.stages import staging_of
from peerflow.numerics.intervals import middle_of
from peerflow.results.datasets import annotated
from peerflow.results.posterior_draws import SAMPLED
from peerflow.runtime.threads import raise_if_abandoned
from peerflow.simulation.checkpoint import Arrays

if TYPE_CHECKING:
    import xarray

_FIRST_ROOM = 16
_MOST_ROOM = 4_096
_VIRTUAL = 1.5
"""The least number of virtual jumps between two waves, on average."""
_ANNEALINGS = (30, 200, 1_000)
"""In sweeps, of which each has less softening than the last."""
_ACCEPTANCE = 0.44
_WARM_UP = (200, 500)
"""The fewest and the most sweeps."""

_CONFOUNDED = (
    "Friends can change together without influence, through shared circumstances (confounding) or because similar "
    "people become friends (selection). The model attributes that to influence, unless its rates allow for it."
)


class WaveTarget(ABC):
    """The likelihood of some free values, perhaps given what one chain has drawn of people's paths."""

    def __init__(
        self, survey: WaveSurvey, free_values: list[FreeValue], state: Arrays, rng: np.random.Generator
    ) -> None:
        self.panel = by_reference(survey.panel())
        self._survey = survey
        self._free_values = free_values
        self._rng = rng
        self._weighs_again = bool(survey.staged.table.contact_weights.reads("parameter"))
        self._load(state)

    @abstractmethod
    def _load(self, state: Arrays) -> None:
        """Take up what `dump` gave, if the state has it."""

    @abstractmethod
    def log_density(self, values: Floats) -> float:
        """It is NaN at a bad rate."""

    @abstractmethod
    def redraw(self, values: Floats) -> float:
        """Draw what was not seen, and return the new log density."""

    @abstractmethod
    def last_states(self, nodes: Ints) -> Ints:
        """Return theirs at the last wave, as they were drawn."""

    def wave_states(self) -> Ints | None:
        """Return each node's state at each wave, if it draws those."""
        return None

    def start(self, values: Floats) -> None:
        """Find what can have happened between the waves, if that is needed."""
        self._set(values)

    def dump(self) -> Arrays:
        return {}

    def _set(self, values: Floats) -> None:
        parameters = models_at(self._survey.agents.setup, self._free_values, values[None])[0][0]
        set_parameters(self.panel, self._survey.staged, self._survey.spells, parameters, self._weighs_again)


class MarginalTarget(WaveTarget):
    """The exact likelihood, which sums over all paths."""

    def _load(self, state: Arrays) -> None:
        self._joint = JointChain(self.panel)

    def log_density(self, values: Floats) -> float:
        self._set(values)
        return float(self._joint.filtered()[0].sum())

    def redraw(self, values: Floats) -> float:
        self._set(values)
        logs, chances = self._joint.filtered()
        self._drawn = np.searchsorted(np.cumsum(chances[-1])[:-1], self._rng.random(), side="right")
        return float(logs.sum())

    def last_states(self, nodes: Ints) -> Ints:
        return self._joint.states[self._drawn, nodes]


class AugmentedTarget(WaveTarget):
    """The density of everybody's paths, which are drawn in turn."""

    def _load(self, state: Arrays) -> None:
        self._stream = self._rng.integers(1, 2**64, 4, np.uint64)
        self._gap = float(np.diff(self._survey.answers.times).mean())
        self._lay_out(state["jumps"].shape[1] if state else _FIRST_ROOM)
        for name, array in self.dump().items() if state else ():
            array[:] = state[name]

    def _lay_out(self, room: int, old: Paths | None = None) -> None:
        self._paths = by_reference(new_paths(self.panel, room, old))
        self._grid = by_reference(new_grid(self.panel, room))

    def dump(self) -> Arrays:
        return {"firsts": self._paths.firsts, "jumps": self._paths.jumps, "lengths": self._paths.lengths}

    def log_density(self, values: Floats) -> float:
        self._set(values)
        return log_density(self.panel, self._paths)

    def redraw(self, values: Floats) -> float:
        self._set(values)
        self._sweep(_VIRTUAL, 0.0)
        return log_density(self.panel, self._paths)

    def last_states(self, nodes: Ints) -> Ints:
        lengths = self._paths.lengths[nodes]
        return np.where(lengths, self._paths.jumps["state"][nodes, lengths - 1], self._paths.firsts[nodes])

    def wave_states(self) -> Ints:
        paths = self._paths
        jumps = paths.jumps[:, : paths.lengths.max()]
        times = np.where(np.arange(jumps.shape[1]) < paths.lengths[:, None], jumps["time"], np.inf)
        made = (times[..., None] <= self._survey.answers.times).sum(axis=1)
        return np.take_along_axis(np.column_stack([paths.firsts, jumps["state"]]), made, axis=1)

    def start(self, values: Floats) -> None:
        """At first any move that a transition makes has some rate. Taking that away slowly leaves possible paths."""
        panel = self.panel
        self._set(values)
        for sweeps in _ANNEALINGS:
            while self._sweep(4 * len(panel.slots), added_hazard=1 / self._gap):
                raise_if_abandoned()
            for added_hazard in np.geomspace(1, 1e-8, sweeps):
                self._sweep(4 * _VIRTUAL, added_hazard / self._gap)
            if (current := log_density(panel, self._paths)) > -np.inf:
                return
            if np.isnan(current):
                raise ModelError("somebody's hazard is negative, or not finite. Check the parameters and their priors.")
        node, time = self._paths.fault
        answers = self._survey.answers
        reason = (
            "and the sampler found no path on which their hazard is above 0. There may be none, or only one through "
            "many unseen changes. If people can start with no friend who uses, say so in the model."
        )
        raise impossible_change(
            self._survey.agents, answers, int(node), int(np.searchsorted(answers.times, time)), reason
        )

    def _sweep(self, virtual: float, added_hazard: float) -> int:
        while (
            found := sweep(self.panel, self._paths, self._grid, self._stream, virtual / self._gap, added_hazard)
        ) == NO_ROOM:
            room = 2 * self._paths.jumps.shape[1]
            if room > _MOST_ROOM:
                raise ModelError("people would change state thousands of times between waves. Give narrower priors.")
            self._lay_out(room, self._paths)
        return found


class MetropolisWithinGibbs(NamedTuple):
    """A state holds the `unconstrained` values, their `step_sizes`, whether it `is_adapting`, and its target's paths.

    The trace has the `last_state` of each person whose answers leave it open, as a slot of the staged model. Unless
    the answers settle them, it also has the `wave_counts` in each of the model's own slots.
    """

    survey: WaveSurvey
    uncertain: UncertainValues
    target: type[WaveTarget]

    def init(self, chain: int, rng: np.random.Generator) -> Arrays:
        size = len(self.uncertain.priors)
        unconstrained = np.clip(self.uncertain.own_unconstrained, -2, 2) + rng.normal(0, 0.5, size)
        target = self.target(self.survey, self.uncertain.free_values, {}, rng)
        target.start(self.uncertain.values(unconstrained))
        return {"unconstrained": unconstrained, "step_sizes": np.full(size, 0.5), **target.dump()}

    def step(self, state: Arrays, count: int, rng: np.random.Generator) -> tuple[Arrays, Arrays]:
        """While it adapts, each step size is tuned so that a good share of proposals is accepted."""
        target = self.target(self.survey, self.uncertain.free_values, state, rng)
        unconstrained = state["unconstrained"].copy()
        step_sizes = state["step_sizes"].copy()
        values = self.uncertain.values(unconstrained)
        current = target.log_density(values)
        open_nodes = np.flatnonzero(last_slots(target.panel) == OPEN)
        path = np.empty((count, len(values)))
        accepted = np.zeros(path.shape, bool)
        last_states = np.empty((count, len(open_nodes)), np.min_scalar_type(-self.survey.staged.table.slots))
        is_pooled = any(self.uncertain.parents)
        faults = 0
        own_slots = _own_slots(self.survey, target.panel)
        are_settled = _settled_slots(self.survey, target.panel) is not None
        wave_counts = []
        for number in range(count):
            raise_if_abandoned()
            proposed = unconstrained + step_sizes * rng.standard_normal(len(values))
            thresholds = (proposed**2 - unconstrained**2) / 2 - rng.standard_exponential(len(values))
            for index, candidate in enumerate(self.uncertain.values(proposed)):
                trial = values.copy()
                trial[index] = candidate
                if is_pooled:  # A hyperparameter takes its values with it.
                    trial = self.uncertain.values(np.where(np.arange(len(values)) == index, proposed, unconstrained))
                found = target.log_density(trial)
                faults += math.isnan(found)
                if found > current + thresholds[index]:
                    unconstrained[index] = proposed[index]
                    values = trial
                    current = found
                    accepted[number, index] = True
            if state["is_adapting"]:
                step_sizes *= np.exp((accepted[number] - _ACCEPTANCE) / math.sqrt(1 + number / 4))
            current = target.redraw(values)
            path[number] = unconstrained
            if len(open_nodes):
                last_states[number] = target.panel.slots[target.last_states(open_nodes)]
            if not are_settled and (states := target.wave_states()) is not None:
                wave_counts.append(_counts_in(self.survey, own_slots[states]))
        if state["is_adapting"] and not current > -np.inf:
            raise ModelError("no values were found at which the model can produce these waves.")
        trace: Arrays = {"unconstrained": path, "accepted": accepted, "last_state": last_states}
        if wave_counts:
            trace["wave_counts"] = np.array(wave_counts)
        trace |= {"faults": np.array([faults]), "fault": np.array(["a hazard is negative, or not finite."])}
        return state | {"unconstrained": unconstrained, "step_sizes": step_sizes} | target.dump(), trace

    def warm_up_lengths(self, chains: int, samples: int) -> list[int]:
        return [int(np.clip(samples, *_WARM_UP))]

    def adapt(self, states: list[Arrays], warm_up: list[Arrays], rounds: Rounds) -> list[Arrays]:
        return [state | {"is_adapting": np.array(not warm_up)} for state in states]

    def is_sound(self, state: Arrays, trace: Arrays) -> bool:
        return True

    def readapt(self, states: list[Arrays], draws: Floats, trace: Arrays, rounds: Rounds) -> None:
        """The paths are what mixes slowly, and no tuning helps that."""


def wave_posterior(survey: WaveSurvey, priors: object, method: str, chains: int, samples: int) -> "xarray.Dataset":
    import xarray

    chosen = wave_method(method, particle_method_for(survey.setting))
    uncertain = read_priors(survey.agents.setup, "priors", priors)
    refuse_own_names(
        uncertain, survey.job.model, also=("time", "compartment", "answers", "missing", "person", "last_state")
    )
    _refuse_unless_free(survey, uncertain.free_values)
    is_open = last_slots(survey.panel()) == OPEN
    own = {"priors": uncertain.record, "chains": chains, "samples": samples}
    attrs = survey.provenance("posterior", chosen.name, own, seeded=True)
    portable = survey._replace(job=replace(survey.job, client=None, checkpoint=None))
    kernel = MetropolisWithinGibbs(portable, uncertain, AugmentedTarget if chosen.has_particles else MarginalTarget)
    found = sample(kernel, survey.job, chains, samples, attrs)
    variables, coordinates = draw_variables(uncertain, uncertain.values(found.unconstrained), found, survey.calendar)
    if is_open.any():
        coordinates["person"] = survey.labels[is_open]
        coordinates["last_state"] = ((*SAMPLED, "person"), found.kept("last_state"))
    of_answers, over = survey.about_answers()
    result = xarray.Dataset(variables | of_answers, coordinates | over, attrs)
    draws = uncertain.values(found.unconstrained).reshape(chains * samples, -1)
    result, left_out = _with_smoothed(result, survey, found)
    result, on_names = with_derived(result, survey.agents.setup, uncertain.free_values, draws, survey.agents.personal)
    cautions = cautions_on_draws(result, uncertain, found)
    try:
        cautions += cautions_on_fit(wave_statistics(survey, uncertain.free_values, draws, survey.job.seed or 0))
    except ModelError as error:
        cautions.append(unchecked(error))
    for caution in cautions:
        warn(caution, Caveat)
    confounded = [_CONFOUNDED] if survey.staged.table.flows.reads("contacts") else []
    return annotated(result, [*cautions, *survey.notes, *uncertain.notes, *confounded, *left_out, *on_names])


def _with_smoothed(result: "xarray.Dataset", survey: WaveSurvey, found: Chains) -> tuple["xarray.Dataset", list[str]]:
    if (slots := _settled_slots(survey, survey.panel())) is not None:
        counts = _counts_in(survey, slots)[None]
    elif "wave_counts" in found.trace:
        counts = np.concatenate(found.kept("wave_counts"))
    else:
        return result, [info('The smoothed states are left out, since only "abm" samples the missing answers.')]
    model = survey.job.model
    return with_smoothed(
        result, model, middle_of(counts.astype(float)), {"group": list(model.groups)} if model.groups else {}
    )


def _own_slots(survey: WaveSurvey, panel: Panel) -> Ints:
    """Return for each state its slot in the model without stages."""
    return staging_of(survey.job.model).slots[panel.slots]


def _settled_slots(survey: WaveSurvey, panel: Panel) -> Ints | None:
    """Return each node's own slot at each wave, or None if the answers leave any open."""
    own_slots = _own_slots(survey, panel)
    allowed = (panel.allowed > 0) & panel.possible[:, None]
    slots = own_slots[allowed.argmax(axis=2)]
    return None if (allowed & (own_slots != slots[..., None])).any() else slots


def _counts_in(survey: WaveSurvey, slots: Ints) -> Ints:
    """Return the people in each slot at each wave. The removed are not on the network, and stay as they start."""
    setup = survey.agents.setup
    counts = np.array([np.bincount(own, minlength=setup.table.slots) for own in slots.T])
    return np.where(np.repeat(setup.table.living, setup.table.groups), counts, setup.start.ravel()).astype(np.int32)


def _refuse_unless_free(survey: WaveSurvey, free_values: list[FreeValue]) -> None:
    table = survey.staged.table
    parameters = list(survey.job.model.parameters)
    timing = regimes_of(table.flows, table.events.triggers).reads("parameter")
    for free_value in (free_value for free_value in free_values if free_value.in_model):
        name = free_value.name.partition("[")[0]
        if free_value.in_start:
            raise ModelError(f'priors, "{name}": the first wave is the start, so no starting value can be free.')
        if parameters.index(name) in survey.agents.personal:
            raise ModelError(f'priors, "{name}": this differs between people. Multiply it by a parameter that is free.')
        if parameters.index(name) in timing:
            raise ModelError(f'priors, "{name}": with waves, the time at which a rate changes cannot be free.')

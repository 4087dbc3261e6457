"""A posterior, read back from its result: its draws, and the community's last state that goes with each."""

import json
import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from peerflow.abm.people.placement import Placement
from peerflow.formats.files import path_of
from peerflow.formats.result_files import FORMAT, read_netcdf
from peerflow.formats.tables.value_table import DERIVED
from peerflow.inference.data_options import DataSource
from peerflow.inference.likelihoods.filtering import values_set_in
from peerflow.inference.likelihoods.likelihood_methods import particle_method_for
from peerflow.inference.likelihoods.log_likelihood import (
    FILTERS,
    LogLikelihood,
    new_log_likelihood,
    priors_for,
    setting_at,
)
from peerflow.inference.likelihoods.observed_data import Observations
from peerflow.inference.likelihoods.problem import InferenceProblem, new_problem
from peerflow.inference.predictive.filtered_draws import FilteredDraws
from peerflow.inference.waves.panel import OPEN, last_slots
from peerflow.inference.waves.survey import WaveSurvey, new_survey
from peerflow.jit.codegen import FIRST_PARAMETER
from peerflow.model import values
from peerflow.model.arrays import Floats, Ints
from peerflow.model.errors import ModelError, held_warnings
from peerflow.model.parameters.free_values import FreeValue
from peerflow.model.parameters.uncertain_values import UncertainValues, read_priors, step_lengths
from peerflow.model.setup import Setup, apportion
from peerflow.results.notes import NOTE_ATTRS
from peerflow.results.posterior_draws import in_order, recorded_draws, with_walks_continued
from peerflow.results.recorded import is_result, model_with_start, options_of, recorded_arguments
from peerflow.runtime.spells import spells_of
from peerflow.simulation.arguments.options import NetworkOptions, StartOptions, picked
from peerflow.simulation.ensemble import EnsembleState, state_at
from peerflow.simulation.setting import Setting

if TYPE_CHECKING:
    from xarray import Dataset

_OWN_ATTRS = ("analysis", "method", "options", "seed", *NOTE_ATTRS)
"""Those in which a forecast differs from its posterior."""


class RecordedPosterior(NamedTuple):
    result: "Dataset"
    problem: InferenceProblem
    """For waves, it has no observations."""
    uncertain: UncertainValues
    """Its priors are not cut, and one of the user's own cannot be evaluated."""
    draws: Floats
    """A row for each, chain after chain. It has NaN for a step of a random walk that begins after the data."""
    latent: Ints
    """For each draw, what else was drawn with it: the seed of its filter, or the states that answers left open."""
    last_time: float
    last_states: Callable[[Floats, Ints, int, np.random.Generator], EnsembleState]
    """Given a draw and what is latent in it, so many communities as they may stand at the last time."""
    likelihood: LogLikelihood | None = None
    survey: WaveSurvey | None = None
    """It has the first of these for counts, and the second for waves."""

    @property
    def filtered(self) -> FilteredDraws:
        assert self.likelihood is not None
        particles = int(self.result["particles"]) if self.likelihood.is_noisy else 0
        return FilteredDraws(self.likelihood, self.draws, self.latent, particles)

    @property
    def free_values(self) -> list[FreeValue]:
        return self.uncertain.free_values

    def priors(self) -> UncertainValues:
        """Return the free values with their priors as the sampler had them: cut, where the model makes no sense."""
        written = options_of(self.result)["priors"]
        if self.survey:
            return read_priors(self.survey.agents.setup, "priors", written)
        return priors_for(self.problem, written)

    def continued(self, rows: Ints, rng: np.random.Generator) -> tuple["RecordedPosterior", Ints]:
        """Return it with a draw for each of some rows, in which the random walks go on; and where each now is."""
        if not np.isnan(self.draws).any():
            return self, rows
        order = np.argsort(rows, kind="stable")
        draws = with_walks_continued(self.uncertain, self.draws[rows[order]], rng)
        return self._replace(draws=draws, latent=self.latent[rows[order]]), np.argsort(order)

    @property
    def has_later_times(self) -> bool:
        """Whether it may have times past the last observation, whose meaning depends on how far runs go on."""
        job = self.problem.job
        network = job.recipe.base if job.recipe else None
        has_times = job.model.events or job.model.schedules or self.uncertain.walks
        return bool(has_times or (network and network.changes_in_time))

    def record(self) -> str:
        """Return what `posterior_in` needs, beside the `attrs` of a forecast or a check."""
        kept = self.result.drop_vars([name for name in ("log_likelihood", "r_hat") if name in self.result.variables])
        kept = without_implied(kept)
        attrs = {name: str(value) for name, value in kept.attrs.items() if name in (*_OWN_ATTRS, "version")}
        return json.dumps(kept.to_dict() | {"attrs": attrs})


def without_implied(result: "Dataset") -> "Dataset":
    """Return a posterior without its smoothed states and its derived values, which follow from its draws."""
    implied = [name for name, own in result.items() if DERIVED in own.attrs or {"time", "compartment"} <= {*own.dims}]
    kept = result.drop_vars([name for name in implied if name != "answers"])
    used = {dimension for name, own in kept.variables.items() if name not in kept.dims for dimension in own.dims}
    return kept.drop_dims({*kept.dims} - used)


def read_posterior(given: Any, later: Floats | None = None, taker: str = "forecast") -> RecordedPosterior:
    """Runs may go on from it, and be read at some `later` model times. Errors name the function that is its `taker`."""
    result = read_netcdf(path_of(given)) if isinstance(given, str | os.PathLike) else given
    if not is_result(result) or result.attrs.get("analysis") != "posterior":
        raise ModelError(f"{taker} takes a result of posterior, with its attrs, or the .nc file of one.")
    values.check_format(result.attrs.get("format", 1), FORMAT)
    try:
        return _read(result, later)
    except (KeyError, TypeError) as error:
        raise ModelError(f"this posterior is incomplete: it lacks {error}.") from None


def _read(result: "Dataset", later: Floats | None) -> RecordedPosterior:
    call = recorded_arguments(result)
    options = {**picked(call, StartOptions), **picked(call, NetworkOptions), "seed": call["seed"]}
    model = model_with_start(result.attrs)
    source = DataSource(call["data"], origin=call.get("origin"))
    walks = step_lengths("priors", call["priors"])
    with held_warnings():  # They were given when it was made.
        if "observe" not in call:
            return _of_waves(result, new_survey(model, source, None, None, options, later, walks))
        problem = new_problem(model, source, call["method"], call["observe"], options, later, walks)
    if str(result.attrs.get("version")).startswith("0.3"):  # There, what was given did not override a free value.
        setup = replace(problem.setting.setup, given=frozenset())
        problem = problem._replace(setting=problem.setting._replace(setup=setup))
    uncertain, draws = recorded_draws(result, problem.setting.setup)
    usual = np.median(np.nan_to_num(draws, nan=1), axis=0)
    filters = str(result.attrs.get(FILTERS, "")).split()
    likelihood, _ = new_log_likelihood(problem, uncertain.free_values, call["method"], usual, filters)
    seeds = in_order(result, "swarm") if likelihood.is_noisy else np.zeros((len(draws), 1), np.int64)
    last_states = partial(_after_counts, likelihood, int(result["particles"]) if likelihood.is_noisy else 0)
    last_time = problem.observations.times[-1]
    return RecordedPosterior(result, likelihood.problem, uncertain, draws, seeds, last_time, last_states, likelihood)


def _of_waves(result: "Dataset", survey: WaveSurvey) -> RecordedPosterior:
    uncertain, draws = recorded_draws(result, survey.setting.setup)
    known = last_slots(survey.panel())
    drawn = np.zeros((len(draws), 0), np.int64)
    if (is_open := known == OPEN).any():
        if "last_state" not in result.variables:
            raise ModelError(
                'some people\'s states are unknown at the last wave, and this posterior has no "last_state" for them. '
                "Give the whole of it, or make it again with rerun."
            )
        drawn = in_order(result.sel(person=survey.labels[is_open]), "last_state")
    job = replace(survey.job, threads=1)
    problem = InferenceProblem(job, survey.setting, Observations([], survey.calendar, job.model, "", [], []))
    last_time = float(survey.answers.times[-1])
    last_states = partial(_after_waves, problem, uncertain.free_values, last_time, known)
    return RecordedPosterior(result, problem, uncertain, draws, drawn, last_time, last_states, survey=survey)


def _after_counts(
    likelihood: LogLikelihood, particles: int, values: Floats, filter_seed: Ints, count: int, rng: np.random.Generator
) -> EnsembleState:
    """The filter has the seed with which the draw was accepted, so values and states have their joint posterior.

    Equations on a network do not say who is where, so there the communities are simulated from the start.
    """
    job = likelihood.problem.job
    if likelihood.apart:
        return _side_by_side(likelihood, particles, values, filter_seed, count, rng)
    if job.on_network and not job.random:
        setting = likelihood.setting_at(values)
        ensemble = job.by(particle_method_for(setting).engine).start(setting.spelled_out(), count)
        ensemble.advance(likelihood.observation_times[-1].time, rng.bit_generator.random_raw(4))
        return ensemble.dump()
    with likelihood.steps(values, particles, int(filter_seed[0])) as steps:
        *_, last = steps
        if last.log_likelihood == -np.inf:
            raise ModelError(
                "the data cannot happen with one of the posterior's draws. Was it changed after it was made?"
            )
        sample = last.filtered.sample(count, rng)
    staged = likelihood.problem.setting.spelled_out()
    counts = sample.states[:, : staged.setup.table.slots]
    if not job.random:
        counts = _in_whole_people(staged.setup, counts)
    return state_at(staged, likelihood.observation_times[-1].time, counts, sample.values, sample.microstates)


def _side_by_side(
    likelihood: LogLikelihood, particles: int, values: Floats, seeds: Ints, count: int, rng: np.random.Generator
) -> EnsembleState:
    """Return the states of independent communities, each drawn from its own filter."""
    staged = likelihood.setting_at(values).spelled_out()
    table = staged.setup.table
    counts = np.empty((count, table.slots))
    parameters = np.tile(staged.setup.parameters.ravel(), (count, 1))
    for (subproblem, own, columns), seed in zip(likelihood.apart, np.resize(seeds, len(likelihood.apart)), strict=True):
        state = _after_counts(own, particles * own.is_noisy, values[columns], np.array([seed]), count, rng)
        counts[:, subproblem.places_among(table.slots, table.groups)] = state.counts
        rows, groups = np.divmod(state.places, len(subproblem.groups))
        parameters[:, (rows - FIRST_PARAMETER) * table.groups + subproblem.groups[groups]] = state.values
    set_by_events = parameters.reshape(count, -1, table.groups)[:, table.events.parameters].reshape(count, -1)
    return state_at(staged, likelihood.observation_times[-1].time, counts, set_by_events)


def _in_whole_people(setup: Setup, counts: Floats) -> Floats:
    is_closed = not setup.table.gains_in(np.ones(setup.table.slots)).any() and not setup.table.events.compartments
    return np.array([apportion(round(setup.start.sum() if is_closed else own.sum()), own) for own in counts])


def _after_waves(
    problem: InferenceProblem,
    free_values: list[FreeValue],
    time: float,
    known: Ints,
    values: Floats,
    drawn: Ints,
    count: int,
    rng: np.random.Generator,
) -> EnsembleState:
    """Each person is in the slot that is `known` from their answers, or else in the one that was `drawn`."""
    slots = known.astype(np.int32)
    slots[known == OPEN] = drawn
    setup, agents = setting_at(problem, free_values, values).spelled_out()
    assert agents is not None
    living = np.repeat(setup.table.living, setup.table.groups)
    counts = np.where(living, np.bincount(slots, minlength=len(living)), setup.start.ravel())
    set_by_events = values_set_in(spells_of(setup, time)[-1].setup)
    placement = Placement(np.arange(len(slots), dtype=np.int32), slots, np.arange(1, len(slots) + 1))
    placed = Setting(setup, replace(agents, placement=placement))
    ensemble = problem.job.start(placed, state_at(placed, time, counts[None], set_by_events))
    ensemble.advance(time, rng.bit_generator.random_raw(4))  # No time passes, but people and ties take their places.
    return ensemble.dump().take(np.zeros(count, np.int64))


def posterior_in(forecast: "Dataset") -> "Dataset":
    """Return the one that a forecast or a check was made from."""
    import xarray

    result = xarray.Dataset.from_dict(json.loads(forecast.attrs["posterior"]))
    shared = {
        name: value for name, value in forecast.attrs.items() if name not in (*_OWN_ATTRS, "posterior", "variants")
    }
    return result.assign_attrs({**shared, **result.attrs})

"""Predictions one step ahead: what each observation might have been, given those at earlier times."""

from functools import partial
from typing import Any

import numpy as np

from peerflow.inference.likelihoods.filtering import WeightedStates
from peerflow.inference.likelihoods.log_likelihood import LogLikelihood
from peerflow.inference.likelihoods.observation_models import ObservationModel, ObservationTime, observation_models_for
from peerflow.inference.likelihoods.particle_filter import move
from peerflow.inference.predictive.filtered_draws import FilteredDraws
from peerflow.jit.xoshiro import key_of
from peerflow.model.arrays import Floats, Ints
from peerflow.simulation.cluster import share_with_progress
from peerflow.simulation.ensemble import state_at
from peerflow.simulation.setting import Setting

_DRAWS = 120
_PREDICTIONS = 3_840
_TASKS = 8
_STREAM = 2**31 + 2


def predictions_of(draws: FilteredDraws, threads: int, client: Any) -> Floats:
    """Return a row for each prediction."""
    chosen = draws.rows_to_filter(_DRAWS)
    each = _PREDICTIONS // len(chosen)
    parts = np.array_split(chosen, min(_TASKS, len(chosen)))
    found = np.empty((len(chosen) * each, len(draws.likelihood.problem.observations.rows)))
    for subproblem, own in draws.communities():
        if len(subproblem.rows):
            predictions = share_with_progress("predicting", partial(_predict, own, each), parts, threads, client)
            found[:, subproblem.rows] = np.vstack(predictions)
    return found


def _predict(draws: FilteredDraws, count: int, rows: Ints) -> Floats:
    job, setting, _ = draws.likelihood.problem
    observation_models = observation_models_for(setting.setup, draws.likelihood.observation_times, are_whole=False)
    rng = np.random.default_rng(key_of(job.seed or 0, _STREAM, int(rows[0])))
    return np.vstack([_predictions(draws, observation_models, row, count, rng) for row in rows.tolist()])


def _predictions(
    draws: FilteredDraws,
    observation_models: list[list[ObservationModel]],
    row: int,
    count: int,
    rng: np.random.Generator,
) -> Floats:
    """Return what each observation might have been, given those at earlier times, with a row for each of `count`."""
    likelihood = draws.likelihood
    setting = likelihood.setting_at(draws.values[row])
    found = np.full((count, len(likelihood.problem.observations.rows)), np.nan)
    filtered = None
    time = 0.0
    with draws.steps(row) as steps:
        for at, own, step in zip(likelihood.observation_times, observation_models, steps, strict=False):
            predicted = (
                step.predicted.sample(count, rng)
                if step.predicted
                else _run_to(at, likelihood, setting, time, filtered, count, rng)
            )
            for observation_model in own:
                number, observation, *_ = observation_model.operator
                read = observation_model.read(setting.setup.parameters, predicted.states, predicted.values, checked=0)
                found[:, number] = observation.formula.distribution.sample(rng, read[:-1])
            if not step.predicted:
                filtered = step.filtered.sample(count, rng)
                filtered = filtered._replace(states=filtered.states @ at.onward)
            time = at.time
    return found


def _run_to(
    at: ObservationTime,
    likelihood: LogLikelihood,
    setting: Setting,
    time: float,
    filtered: WeightedStates | None,
    count: int,
    rng: np.random.Generator,
) -> WeightedStates:
    """Simulate the way to an observation time, from what was `filtered` at the last one, or from the start."""
    staged = setting.spelled_out()
    slots = staged.setup.table.slots
    runs = state_at(staged, time, filtered.states[:, :slots], filtered.values) if filtered else count
    ensemble = likelihood.problem.job.start(staged, runs)
    states = (filtered.states if filtered else ensemble.counts).copy()
    output = ensemble.advance(at.time, rng.bit_generator.random_raw(4), flows=True)
    move(states, at, output.states[:, 0], output.flows[:, 0])
    return WeightedStates(states, np.ones(count), output.values[:, 0])

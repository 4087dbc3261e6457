"""A posterior, read back from its result: the likelihood under which it was drawn, and its draws."""

import json
import os
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from peerflow.formats.files import path_of
from peerflow.formats.result_files import FORMAT, read_netcdf
from peerflow.inference.data_options import DataSource
from peerflow.inference.likelihoods.log_likelihood import LogLikelihood, new_log_likelihood
from peerflow.inference.likelihoods.problem import new_problem
from peerflow.model import values
from peerflow.model.arrays import Floats, Ints
from peerflow.model.errors import ModelError, held_warnings
from peerflow.model.parameters.free_values import free_values_named
from peerflow.results.notes import NOTE_ATTRS
from peerflow.results.recorded import is_result, model_with_start, options_of, recorded_arguments
from peerflow.simulation.arguments.options import NetworkOptions, StartOptions, picked

if TYPE_CHECKING:
    from xarray import Dataset

_OWN_ATTRS = ("analysis", "method", "options", "seed", *NOTE_ATTRS)
"""Those in which a forecast differs from its posterior."""


class RecordedPosterior(NamedTuple):
    result: "Dataset"
    likelihood: LogLikelihood
    draws: Floats
    """A row for each, chain after chain."""
    filter_seeds: Ints
    particles: int

    @property
    def has_later_times(self) -> bool:
        """Whether it may have times past the last observation, whose meaning depends on how far runs go on."""
        job = self.likelihood.problem.job
        network = job.recipe.base if job.recipe else None
        return bool(job.model.events or job.model.schedules or (network and network.changes_in_time))

    def record(self) -> str:
        """Return what `posterior_in` needs, beside a forecast's own `attrs`."""
        kept = self.result.drop_vars([name for name in ("log_likelihood", "r_hat") if name in self.result.variables])
        attrs = {name: str(value) for name, value in kept.attrs.items() if name in (*_OWN_ATTRS, "version")}
        return json.dumps(kept.to_dict() | {"attrs": attrs})


def read_posterior(given: Any, later: Floats | None = None) -> RecordedPosterior:
    """Runs are to go on from it, and be read at some `later` model times."""
    result = read_netcdf(path_of(given)) if isinstance(given, str | os.PathLike) else given
    if not is_result(result) or result.attrs.get("analysis") != "posterior":
        raise ModelError("forecast takes a result of posterior, with its attrs, or the .nc file of one.")
    if "observe" not in options_of(result):
        raise ModelError("a posterior from waves cannot be forecast. Give it as draws, on a network with states.")
    values.check_format(result.attrs.get("format", 1), FORMAT)
    try:
        return _read(result, later)
    except (KeyError, TypeError) as error:
        raise ModelError(f"this posterior is not whole: it lacks {error}.") from None


def _read(result: "Dataset", later: Floats | None) -> RecordedPosterior:
    call = recorded_arguments(result)
    options = {**picked(call, StartOptions), **picked(call, NetworkOptions), "seed": call["seed"]}
    with held_warnings():  # They were given when it was made.
        source = DataSource(call["data"], origin=call["origin"])
        problem = new_problem(model_with_start(result.attrs), source, call["method"], call["observe"], options, later)
    if str(result.attrs.get("version")).startswith("0.3"):  # There, what was given did not override a free value.
        setup = replace(problem.setting.setup, given=frozenset())
        problem = problem._replace(setting=problem.setting._replace(setup=setup))
    named = free_values_named(problem.setting.setup, "priors", call["priors"], starts=True)
    free_values = [free_value for found in named.values() for free_value in found]
    draws = np.column_stack([_in_order(result, free_value.name) for free_value in free_values])
    if not (draws.size and np.isfinite(draws).all()):
        raise ModelError("this posterior has no draws, or some that are not numbers.")
    likelihood, _ = new_log_likelihood(problem, free_values, call["method"], np.median(draws, axis=0))
    if not likelihood.is_noisy:
        return RecordedPosterior(result, likelihood, draws, np.zeros(len(draws), np.int64), 0)
    return RecordedPosterior(result, likelihood, draws, _in_order(result, "swarm"), int(result["particles"]))


def _in_order(result: "Dataset", name: str) -> Any:
    stored = name if name in result.variables else name.replace("/", "\u2215")  # As a NetCDF file spells it.
    if stored not in result.variables:
        raise KeyError(name)
    return result[stored].transpose("chain", "draw", missing_dims="ignore").values.ravel()


def posterior_in(forecast: "Dataset") -> "Dataset":
    """Return the one that a forecast was made from."""
    import xarray

    result = xarray.Dataset.from_dict(json.loads(forecast.attrs["posterior"]))
    shared = {
        name: value for name, value in forecast.attrs.items() if name not in (*_OWN_ATTRS, "posterior", "variants")
    }
    return result.assign_attrs({**shared, **result.attrs})

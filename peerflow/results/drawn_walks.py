"""Pooled and drifting values in `draws=`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.formats.tables.value_table import draws_in
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError
from peerflow.model.expressions.syntax import split_group
from peerflow.model.model import Model, SomeModel
from peerflow.model.parameters.random_walks import factor_key, steps_in, with_walks
from peerflow.results.posterior_draws import SAMPLED, in_order, refuse_cut_steps, steps_of
from peerflow.results.posterior_setting import setting_of
from peerflow.results.recorded import model_of, options_of

if TYPE_CHECKING:
    from xarray import Dataset


def step_lengths_in(draws: Any) -> dict[str, float]:
    """Return that of each parameter that drifts in a posterior, or in some priors."""
    posterior = setting_of(draws)
    priors = posterior.options.get("priors") if posterior else draws
    if not isinstance(priors, Mapping) or not any(isinstance(prior, str) for prior in priors.values()):
        return {}
    from peerflow.model.parameters.uncertain_values import step_lengths

    return step_lengths("draws", priors)


def with_drawn_walks(model: SomeModel, draws: Any, end: float | None) -> SomeModel:
    """Return the model with the steps of whatever drifts, up to the `end` of its runs."""
    lengths = step_lengths_in(draws)
    if not lengths:
        return model
    if end is None:
        raise ModelError(
            f'draws: "{min(lengths)}" drifts, and its random walk must be drawn up to some time. Use a call that has '
            "end, and give that."
        )
    return with_walks(model, lengths, end, read_at_end=lengths)


def table_of_posterior(posterior: "Dataset", model: Model, rng: np.random.Generator) -> Any:
    """Return its draws as a table, without the hyperparameters that neither its model nor this one has.

    A random walk has a column for its first value and for the factor of each step in the `model`. Each draw goes on
    past the data in its own way.
    """
    refuse_cut_steps(posterior)
    own = model_of(posterior)
    known = {*own.parameters, *own.compartments, *model.parameters, *model.compartments}
    priors = options_of(posterior).get("priors", {})
    outside = [name for name in priors if split_group(name)[0] not in known]
    walks = [str(name) for name, variable in posterior.items() if steps_of(variable)]
    if not walks:
        return posterior.drop_vars(outside, errors="ignore")
    has_plain = any(variable.dims and {*variable.dims} <= {*SAMPLED} for variable in posterior.values())
    plain = draws_in(posterior) if has_plain else {}
    table = {name: column for name, column in plain.items() if name not in outside}
    for name in walks:
        levels = in_order(posterior, name)
        table[name] = levels[:, 0]
        for step in range(1, steps_in(model, split_group(name)[0])):
            if step < levels.shape[1]:
                table[factor_key(name, step)] = levels[:, step] / levels[:, step - 1]
            else:
                table[factor_key(name, step)] = np.exp(_sd_of(name, priors, plain) * rng.standard_normal(len(levels)))
    return table


def _sd_of(name: str, priors: Mapping[str, Any], columns: Mapping[str, Floats]) -> Floats | float:
    """Return that of a walk's steps, in each draw."""
    from peerflow.model.parameters.priors import read_walk

    base, group = split_group(name)
    labels = {*(group or "").split(", ")}

    def covers(key: str, wanted: str) -> bool:
        own, where = split_group(key)
        return key == wanted or (own == wanted and labels.issuperset(where.split(", ") if where else ()))

    walk = next((read_walk(prior) for key, prior in priors.items() if covers(key, base)), None)
    if walk is None:
        raise ModelError(f'"{name}" is over steps, but its prior is not a random walk.')
    sd = walk.factor.arguments[1]
    if not isinstance(sd, str):
        return sd
    found = [column for key, column in columns.items() if covers(key, sd)]
    if len(found) != 1:
        raise ModelError(f'the random walk of "{name}" cannot go on without the draws of "{sd}". Keep them.')
    return found[0]

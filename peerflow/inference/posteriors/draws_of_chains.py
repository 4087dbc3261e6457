"""A posterior's draws as variables, and the cautions on them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.inference.posteriors.diagnostics import effective_sample_size, r_hat
from peerflow.inference.posteriors.sampler import LEAST_SAMPLE_SIZE, MOST_R_HAT, Chains
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError, listed
from peerflow.model.parameters.priors import Prior
from peerflow.model.parameters.uncertain_values import UncertainValues
from peerflow.numerics.intervals import middle_of, with_interval

if TYPE_CHECKING:
    import xarray

SAMPLED = ("chain", "draw")
_OWN_NAMES = (
    *("chain", "draw", "name", "observation", "of_series", "at_time", "observed", "log_likelihood", "swarm"),
    *("r_hat", "effective_size", "acceptance", "thinning", "particles"),
    *(name + end for name in ("estimate", "predicted") for end in ("", "_lower", "_upper")),
)
_UNMOVED = 0.25
_UNNARROWED = 0.85
"""A prior is unchanged if the unconstrained mean moves by less than the first, and the sd stays above the second."""
_AT_ODDS = 3.0
"""Beyond this unconstrained value, a posterior lies in its prior's tail."""


def refuse_own_names(names: Sequence[str], also: Sequence[str] = ()) -> None:
    if taken := [name for name in names if name in (*_OWN_NAMES, *also)]:
        raise ModelError(f'priors, "{taken[0]}": the result needs this name for itself. Rename it in the model.')


def draw_variables(names: list[str], draws: Floats, found: Chains) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return them with their coordinates."""
    unconstrained = np.moveaxis(found.unconstrained, -1, 0)
    variables: dict[str, Any] = {
        name: (SAMPLED, own, {"long_name": name}) for name, own in zip(names, np.moveaxis(draws, -1, 0), strict=True)
    }
    variables |= with_interval("estimate", middle_of(draws.reshape(-1, len(names))), "name")
    variables |= {
        "r_hat": ("name", [r_hat(own) for own in unconstrained]),
        "effective_size": ("name", [effective_sample_size(own) for own in unconstrained]),
        "acceptance": found.acceptance,
        "thinning": found.thinning,
    }
    coordinates: dict[str, Any] = {name: np.arange(size) for name, size in zip(SAMPLED, draws.shape, strict=False)}
    return variables, coordinates | {"name": names}


def cautions_on_draws(result: "xarray.Dataset", uncertain: UncertainValues, found: Chains) -> list[str]:
    return [*_on_chains(result, found), *_on_priors(uncertain, found)]


def _on_chains(result: "xarray.Dataset", found: Chains) -> list[str]:
    names = result["name"].values
    mend = "Ask for more samples" + (" or particles" if found.particles else "") + ", or free fewer values."
    cautions = []
    if (apart := (result["r_hat"] > MOST_R_HAT).values).any():
        worst = float(result["r_hat"].max())
        cautions.append(
            f"The chains disagree on {listed(names[apart])}: r_hat is up to {worst:.3f}, and should be below "
            f"{MOST_R_HAT}. {mend}"
        )
    if (few := (result["effective_size"] < LEAST_SAMPLE_SIZE).values).any():
        least = float(result["effective_size"].min())
        cautions.append(
            f"The draws of {listed(names[few])} are strongly autocorrelated: the effective sample size is as low as "
            f"{least:.0f}, and should be {LEAST_SAMPLE_SIZE} or more. {mend}"
        )
    if found.faults:
        cautions.append(
            f"The model could not be run at {found.faults:,} proposals, so the posterior leaves such values out. "
            f"At the first: {' '.join(found.fault.split())}"
        )
    return cautions


def _on_priors(uncertain: UncertainValues, found: Chains) -> list[str]:
    names = np.array(uncertain.names)
    shifts = abs(found.unconstrained.mean(axis=(0, 1)))
    cautions = []
    if (unchanged := (shifts < _UNMOVED) & (found.unconstrained.std(axis=(0, 1)) > _UNNARROWED)).any():
        cautions.append(
            f"The data leave the prior of {listed(names[unchanged])} nearly unchanged. So what is said of it comes "
            "from the prior."
        )
    if (at_odds := np.array([*map(_is_at_odds, uncertain.priors, np.moveaxis(found.unconstrained, -1, 0))])).any():
        cautions.append(
            f"The posterior of {listed(names[at_odds])} lies at the edge of its prior. The data may point beyond it."
        )
    return cautions


def _is_at_odds(prior: Prior, unconstrained: Floats) -> bool:
    """Near the end of a wide, flat prior, unconstrained values are extreme. That matters only if draws reach it."""
    if abs(unconstrained.mean()) <= _AT_ODDS:
        return False
    near, far, end = prior.values(np.sign(unconstrained.mean()) * np.array([_AT_ODDS, 7, 14]))
    has_end = abs(end - far) < 1e-6 * abs(far - near)
    draws = prior.values(unconstrained)
    return not has_end or bool(abs(draws.mean() - end) < 2 * draws.std())

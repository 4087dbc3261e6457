"""A posterior's chains: their convergence diagnostics (Vehtari et al. 2021), their variables, and cautions on them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError, listed
from peerflow.model.model import Model
from peerflow.model.parameters.priors import Prior
from peerflow.model.parameters.uncertain_values import UncertainValues
from peerflow.model.time.calendar import Calendar
from peerflow.numerics.intervals import middle_of, with_interval
from peerflow.results.posterior_draws import SAMPLED, labelled_draws
from peerflow.simulation.checkpoint import Arrays

if TYPE_CHECKING:
    import xarray

_LEAST_SAMPLE_SIZE = 400
_MOST_R_HAT = 1.01
"""Vehtari et al.'s (2021) limits on the effective size, and on R-hat."""
_SAMPLE_SIZE_SHARE = 0.2
"""The effective size that is aimed at, as a share of the draws."""

_OWN_NAMES = (
    *("chain", "draw", "name", "observation", "of_series", "at_time", "observed", "log_likelihood", "swarm"),
    *("r_hat", "effective_size", "acceptance", "thinning", "particles"),
    *(name + end for name in ("estimate", "predicted") for end in ("", "_lower", "_upper")),
)
_OF_NUTS = {"divergences", "diverging", "energy"}
"""These give way to a free value of the same name."""
_UNMOVED = 0.25
_UNNARROWED = 0.85
"""A prior is unchanged if the unconstrained mean moves by less than the first, and the sd stays above the second."""
_AT_ODDS = 3.0
"""Beyond this unconstrained value, a posterior lies in its prior's tail."""


class Chains(NamedTuple):
    trace: Arrays
    """Over chain and step: the `unconstrained` values, which proposals were `accepted`, and whatever else the kernel
    keeps. Over chain and round: at how many proposals the model had `faults`, and the first `fault`, if any."""
    thinning: int
    state: Arrays
    """The last of one chain."""

    def kept(self, name: str) -> Any:
        """Return one of the trace's arrays, over chain and draw."""
        return self.trace[name][:, self.thinning - 1 :: self.thinning]

    @property
    def unconstrained(self) -> Floats:
        return self.kept("unconstrained")

    @property
    def particles(self) -> int:
        return int(self.state.get("particles", 0))


def are_enough(unconstrained: Floats) -> bool:
    """Draws are held to the limits of which a user is warned, unless they are too few to meet them."""
    count = unconstrained[..., 0].size
    each = np.moveaxis(unconstrained, -1, 0)
    sample_size = min(map(effective_sample_size, each))
    if count < 2 * _LEAST_SAMPLE_SIZE:
        return sample_size >= _SAMPLE_SIZE_SHARE * count
    return sample_size >= max(_SAMPLE_SIZE_SHARE * count, _LEAST_SAMPLE_SIZE) and max(map(r_hat, each)) <= _MOST_R_HAT


def r_hat(draws: Floats) -> float:
    """Return the larger of the split R-hats of the ranks, and of the ranks of the distance from the median.

    As for `effective_sample_size`, the draws have the shape (chains, draws).
    """
    halves = _halves(draws)
    return float(np.fmax(_r_hat(_rank_normalised(halves)), _r_hat(_rank_normalised(abs(halves - np.median(halves))))))


def effective_sample_size(draws: Floats) -> float:
    """Return the bulk effective sample size."""
    normalised = _rank_normalised(_halves(draws))
    length = normalised.shape[1]
    centred = normalised - normalised.mean(axis=1, keepdims=True)
    spectrum = abs(np.fft.rfft(centred, 2 * length)) ** 2
    covariances = np.fft.irfft(spectrum)[:, :length].mean(axis=0) / length
    within = covariances[0] * length / (length - 1)
    pooled = covariances[0] + normalised.mean(axis=1).var(ddof=1)
    if not pooled > 1e-12:
        return 1.0
    correlations = 1 - (within - covariances) / pooled
    correlations[0] = 1
    pairs = correlations[: (length - 1) // 2 * 2].reshape(-1, 2).sum(axis=1)
    count = np.argmax(np.append(pairs[:-1], 0) <= 0)  # Geyer's (1992) initial monotone sequence.
    time = 2 * np.minimum.accumulate(pairs[:count]).sum() - 1 + max(correlations[2 * count], 0)
    return float(normalised.size / max(time, 1 / np.log10(normalised.size)))


def _halves(draws: Floats) -> Floats:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _rank_normalised(draws: Floats) -> Floats:
    """Replace each draw by the normal score of its rank. Ties share one."""
    _, places, counts = np.unique(draws, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return ndtri((ranks[places].reshape(draws.shape) - 3 / 8) / (draws.size + 1 / 4))


def _r_hat(draws: Floats) -> float:
    length = draws.shape[1]
    within = draws.var(axis=1, ddof=1).mean()
    between = draws.mean(axis=1).var(ddof=1)
    return float(np.sqrt((length - 1) / length + between / within)) if within > 1e-12 else np.inf


def refuse_own_names(uncertain: UncertainValues, model: Model, also: Sequence[str] = ()) -> None:
    names = uncertain.names
    outside = {free_value.name for free_value in uncertain.free_values if not free_value.in_model}
    if wanted := outside & {*_OF_NUTS, "smoothed", "time", "compartment", "step", *model.axes}:
        raise ModelError(f'priors, "{min(wanted)}": the result needs this name for itself. Choose another.')
    if taken := [name for name in names if name in (*_OWN_NAMES, *also)]:
        raise ModelError(f'priors, "{taken[0]}": the result needs this name for itself. Rename it in the model.')


def refuse_if_stuck(found: Chains) -> None:
    """Chains that never moved, because the model cannot be run anywhere else, are no posterior."""
    accepted = found.trace["accepted"]
    if not accepted.any() and found.trace["faults"].sum() >= len(accepted) * accepted.shape[1] / 2:
        raise ModelError(f"the model could be run only where the chains began. Elsewhere, {_first_fault(found)}")


def _first_fault(found: Chains) -> str:
    return " ".join(next(filter(None, found.trace["fault"].T.flat)).split())


def draw_variables(
    uncertain: UncertainValues, draws: Floats, found: Chains, calendar: Calendar
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return them with their coordinates."""
    draws = uncertain.reported(draws)
    monitored = np.moveaxis(uncertain.monitored(found.unconstrained), -1, 0)
    variables, steps, names = labelled_draws(uncertain.names, uncertain.walks, draws, calendar)
    variables |= with_interval("estimate", middle_of(draws.reshape(-1, len(names))), "name")
    variables |= {
        "r_hat": ("name", [r_hat(own) for own in monitored]),
        "effective_size": ("name", [effective_sample_size(own) for own in monitored]),
        "acceptance": float(found.trace["accepted"].mean()),
        "thinning": found.thinning,
    }
    coordinates: dict[str, Any] = {name: np.arange(size) for name, size in zip(SAMPLED, draws.shape, strict=False)}
    if "diverging" in found.trace and not _OF_NUTS.intersection(names):
        variables["divergences"] = int(found.trace["diverging"].sum())
        since_last = found.trace["diverging"].reshape(*draws.shape[:2], found.thinning).any(axis=2)
        coordinates |= {
            "diverging": (SAMPLED, since_last, {"long_name": "Whether a transition to this draw diverged"}),
            "energy": (SAMPLED, found.kept("energy"), {"long_name": "Hamiltonian"}),
        }
    return variables, coordinates | steps | {"name": names}


def cautions_on_draws(result: "xarray.Dataset", uncertain: UncertainValues, found: Chains) -> list[str]:
    return [*_on_chains(result, found), *_on_priors(uncertain, found)]


def _on_chains(result: "xarray.Dataset", found: Chains) -> list[str]:
    names = result["name"].values
    mend = "Ask for more samples" + (" or particles" if found.particles else "") + ", or free fewer values."
    cautions = []
    if (apart := (result["r_hat"] > _MOST_R_HAT).values).any():
        worst = float(result["r_hat"].max())
        cautions.append(
            f"The MCMC chains have not converged for {listed(names[apart])}: r_hat is up to {worst:.3f}, and should "
            f"be below {_MOST_R_HAT}. {mend}"
        )
    if (few := (result["effective_size"] < _LEAST_SAMPLE_SIZE).values).any():
        least = float(result["effective_size"].min())
        cautions.append(
            f"The draws of {listed(names[few])} are strongly autocorrelated: the effective sample size is as low as "
            f"{least:.0f}, and should be {_LEAST_SAMPLE_SIZE} or more. {mend}"
        )
    if divergences := int(np.sum(found.trace.get("diverging", 0))):
        cautions.append(
            f"{divergences:,} of {found.trace['diverging'].size:,} transitions of NUTS diverged, even with short "
            "steps. So the chains may have missed a narrow part of the posterior. Try narrower priors, or free fewer "
            "values."
        )
    if faults := found.trace["faults"].sum():
        cautions.append(
            f"The model could not be run at {faults:,} proposals, so the posterior leaves such values out. "
            f"At the first: {_first_fault(found)}"
        )
    return cautions


def _on_priors(uncertain: UncertainValues, found: Chains) -> list[str]:
    """Only a prior of its own is looked at. A pooled value, or a step, may rightly owe much to its neighbours."""
    plain = np.flatnonzero(uncertain.are_plain)
    names = np.array(uncertain.names)[plain]
    priors = [uncertain.priors[index] for index in plain]
    unconstrained = found.unconstrained[..., plain]
    shifts = abs(unconstrained.mean(axis=(0, 1)))
    cautions = []
    if (unchanged := (shifts < _UNMOVED) & (unconstrained.std(axis=(0, 1)) > _UNNARROWED)).any():
        cautions.append(
            f"The posterior of {listed(names[unchanged])} is nearly the same as its prior, so the data say little "
            "about it."
        )
    if (at_odds := np.array([*map(_is_at_odds, priors, np.moveaxis(unconstrained, -1, 0))])).any():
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

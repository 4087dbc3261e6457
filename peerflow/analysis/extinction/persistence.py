"""`persistence`: how long use lasts at each size of community, and how large one must be to hold it."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from peerflow.analysis.extinction.mean_times import ACTION, NOTHING, MeanTimes
from peerflow.formats.models.model_file import ModelLike
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError, info
from peerflow.model.features import lacking_changes, refuse_unsupported
from peerflow.model.structure.users import notes_on_restarting
from peerflow.numerics.intervals import with_interval
from peerflow.progress.reporting import report_progress
from peerflow.results.datasets import annotated
from peerflow.results.provenance import provenance
from peerflow.simulation.arguments.options import ON_NETWORK, EnsembleOptions, NetworkOptions, ValueOptions, given
from peerflow.simulation.arguments.signatures import takes_options
from peerflow.simulation.cautions import notes_on_setting
from peerflow.simulation.job import new_job

if TYPE_CHECKING:
    import xarray

_WELL_MIXED = (10, 20, 50, 100, 200, 500, 1_000, 10_000, 100_000, 1_000_000)
_ON_NETWORK = (20, 50, 100, 200)
_LARGEST = 10**9
_MOST_TRIES = 40
LACKS = lacking_changes("Use extinction at each size.")


class PersistenceOptions(ValueOptions, EnsembleOptions, NetworkOptions, total=False):
    pass


@takes_options(defaults={"runs": 1_000}, why_not={"population": "Give the sizes in populations."})
def persistence(
    model: ModelLike,
    populations: Sequence[int] | None = None,
    *,
    horizon: float | None = None,
    **options: Unpack[PersistenceOptions],
) -> "xarray.Dataset":
    """Find the mean time to extinction from the start, at each size of community.

    Args:
        populations: The sizes; by default from 10 to a million, or on a network from 20 to 200.
        horizon: A time. The result then has `critical_population`, the smallest whose mean time exceeds it.
        network: One that is generated at each size, such as "random".
        runs: At each size that is simulated.

    The other options are those of `simulate`.

    Over `population`, the result has `log10_mean_time` with its interval, and how it was `found_by`: "exact", "ssa",
    "tau", "abm", "splitting", "wkb" for the action with a matched factor, or "none".
    """
    import xarray

    job = new_job(model, "abm" if options.keys() & ON_NETWORK else "ssa", options)
    values.whole("runs", job.runs, least=20)
    refuse_unsupported(job.model, "persistence", LACKS)
    sizes = _sizes(populations, _ON_NETWORK if job.on_network else _WELL_MIXED)
    horizon = None if horizon is None else values.positive("horizon", horizon)
    times = MeanTimes(job, sizes[-1])
    if not times.has_users(sizes[-1]):
        raise ModelError("nobody uses drugs at the start. Give larger populations, or some users with initial.")
    for number, size in enumerate(sizes):
        report_progress("persistence", number / len(sizes))
        times.at(size)
    variables: dict[str, Any] = with_interval(
        "log10_mean_time", np.transpose([times.at(size).logs for size in sizes]), "population"
    )
    variables["found_by"] = ("population", [times.at(size).found_by for size in sizes])
    notes = [*job.notes, *notes_on_setting(*times.setting(sizes[0])), *_notes(times, sizes)]
    if horizon:
        critical, on_critical = _critical(times, math.log10(horizon))
        variables |= with_interval("critical_population", critical)
        notes += on_critical
    if ACTION in variables["found_by"][1] and times.escape:
        variables["action"] = times.escape.action
    own = {"populations": sizes} | given(horizon=horizon)
    recorded = job.without_options("end", "points").with_options(own).options
    attrs = {"analysis": "persistence"} | provenance(job.model, recorded, job.seed)
    notes += notes_on_restarting(
        job.by("ode").setting(sizes[-1]).setup, "The times are first-passage times to that state."
    )
    result = annotated(xarray.Dataset(variables, {"population": sizes}, attrs), notes)
    if ACTION in result["found_by"]:
        for name in ("log10_mean_time_lower", "log10_mean_time_upper"):
            result[name].attrs["comment"] = f'Where found_by is "{ACTION}", this is only a rough bound.'
    return result


def _sizes(populations: Any, usual: Sequence[int]) -> list[int]:
    if populations is None:
        return list(usual)
    if not values.is_list(populations) or not np.array(populations, object).size:
        raise ModelError(f"populations must be a list of sizes, as in [50, 100], not {populations!r}.")
    return sorted({values.whole("populations", size, least=1) for size in np.array(populations, object).ravel()})


def _notes(times: MeanTimes, sizes: list[int]) -> list[str]:
    told = defaultdict(list)
    for size in sizes:
        if note := times.at(size).note:
            told[note].append(f"{size:,}")
    notes = [f"For log10_mean_time with {', '.join(where)} people: {note}." for note, where in told.items()]
    if times.is_too_large_for_action and any(times.at(size).found_by == NOTHING for size in sizes):
        notes.append(
            info(
                "The WKB action is left out, because the model has many compartments and groups. To compute it, call "
                'extinction with "wkb".'
            )
        )
    if any(times.at(size).found_by == ACTION for size in sizes) and times.factor:
        matched = ", ".join(f"{size:,}" for size in times.factor.sizes)
        notes.append(
            f'The points by "{ACTION}" are exp(action * population), times a factor that is matched to {matched} '
            "people. Their limits are a rough bound on that match and on the action, not a confidence interval."
        )
    return notes


def _critical(times: MeanTimes, wanted: float) -> tuple[Floats, list[str]]:
    """Return the size with its limits, and notes. The time is taken to grow with the size."""
    slope = math.nan
    for _ in range(_MOST_TRIES):
        known = {size: found.logs[0] for size, found in times.found.items() if not np.isnan(found.logs[0])}
        high = min((size for size, log in known.items() if log > wanted), default=None)
        if high is None:
            trial = 4 * max(known, default=_LARGEST)
        else:
            low = max(
                (size for size in times.found if size < high and (size in known or not times.has_users(size))),
                default=0,
            )
            if low in known and known[high] < math.inf:
                ends = np.array([times.at(size).logs for size in (low, high)])
                share = (wanted - known[low]) / (known[high] - known[low])
                noise = np.ptp(ends, axis=1).max() / 2
                slope = (
                    slope
                    if known[high] - known[low] < 4 * noise and slope > 0
                    else (known[high] - known[low]) / (high - low)
                )
                if high == low + 1 or known[high] - known[low] < 4 * noise:
                    size = max(math.ceil(low + share * (high - low)), low + 1)
                    return np.maximum(size + np.array([0, -1, 1]) * math.ceil(noise / slope), 1), []
                trial = int(np.clip(round(low + np.clip(share, 0.1, 0.9) * (high - low)), low + 1, high - 1))
            elif high == low + 1:
                return np.full(3, high), []
            else:
                trial = (low + high) // 2
        if trial > _LARGEST or trial in times.found or (np.isnan(times.at(trial).logs[0]) and times.has_users(trial)):
            break
    reason = (
        f"use outlasts the horizon at no size up to {max(known, default=0):,}"
        if high is None
        else "a size near it cannot be found"
    )
    return np.full(3, np.nan), [f"The critical population size (critical_population) is left out: {reason}."]

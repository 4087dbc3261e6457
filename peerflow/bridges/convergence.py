"""`converge`: how quickly random runs near the ODE as the population grows."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from peerflow.formats.models.model_file import ModelLike
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError
from peerflow.networks.recipes import GENERATORS, Recipe
from peerflow.results.datasets import annotated
from peerflow.simulation.arguments.options import (
    RANDOM_METHODS,
    EnsembleOptions,
    ExposureOptions,
    TieOptions,
    TimeOptions,
    ValueOptions,
)
from peerflow.simulation.arguments.signatures import takes_options
from peerflow.simulation.cautions import notes_on_per_tie
from peerflow.simulation.execution import make_runs
from peerflow.simulation.job import new_job

if TYPE_CHECKING:
    import xarray

POPULATIONS = (300, 1_000, 3_000, 10_000, 30_000)
_LARGEST_LOG = 700.0
_LEAST_FALL = -0.35
"""A last slope that is flatter than this does not justify carrying the line on at -1/2."""


class ConvergeOptions(TimeOptions, ValueOptions, EnsembleOptions, TieOptions, ExposureOptions, total=False):
    pass


@takes_options(defaults={"runs": 30})
def converge(
    model: ModelLike,
    *,
    populations: Sequence[float] | Floats = POPULATIONS,
    tolerance: float = 0.01,
    **options: Unpack[ConvergeOptions],
) -> "xarray.Dataset":
    """Measure how far single runs of "ssa", "tau" and "abm" are from the ODE, in each of several populations.

    `network` is "complete" or a generator's name. The other options are those of `simulate`. The result has:

    - `error` over `method` and `population`: the root-mean-square gap between one run and the ODE, over times and
      compartments, as a share of the population; and its `standard_error`;
    - `slope`, of log error against log population, which theory puts at -1/2; and its `slope_error`;
    - `people_needed` for the error to fall to `tolerance`, or NaN if it has stopped falling.
    """
    import xarray

    job = new_job(model, "abm", options)
    tolerance = values.positive("tolerance", tolerance)
    values.whole("runs", options["runs"], least=2)
    sizes = _sizes_in(populations)
    _require_any_size(options.get("network"))
    settings = [job.setting(size) for size in sizes]
    ode = job.by("ode")
    paths = make_runs(ode, [ode.setting(size) for size in sizes]).states

    rows = []
    for method in RANDOM_METHODS:
        states = make_runs(job.by(method), settings).states
        gaps = states.reshape(len(sizes), job.runs, *paths.shape[1:]) - paths[:, None]
        squares = (gaps**2).mean(axis=(2, 3)) / sizes[:, None] ** 2
        if not squares.any(axis=1).all():
            raise ModelError("the runs do not differ from the ODE, because nothing happens by the end.")
        rows.append(_fit(sizes, squares, tolerance))
    variables = {
        name: (("method", "population")[: 1 + np.ndim(rows[0][name])], [row[name] for row in rows]) for name in rows[0]
    }
    job = job.with_options({"populations": sizes, "tolerance": tolerance})
    coordinates = {"method": list(RANDOM_METHODS), "population": sizes}
    result = xarray.Dataset(variables, coordinates, job.provenance(settings, analysis="converge"))
    return annotated(result, _notes_on_levelling(rows) + notes_on_per_tie(settings[-1].agents))


def _sizes_in(populations: Any) -> Floats:
    listed = [values.whole("each population", size, 2) for size in populations] if values.is_list(populations) else []
    sizes = np.unique(listed)
    if len(sizes) < 2:
        raise ModelError(f"populations must be a list of two or more different sizes, not {populations!r}.")
    return sizes


def _require_any_size(network: Any) -> None:
    source = network.get("source") if isinstance(network, Mapping) else network
    if isinstance(source, Recipe):
        source = source.name
    if network is not None and not (isinstance(source, str) and source in ("complete", *GENERATORS)):
        raise ModelError('converge needs a network of each size, so give "complete" or the name of a generator.')


def _notes_on_levelling(rows: list[dict[str, Any]]) -> list[str]:
    level = [method for method, row in zip(RANDOM_METHODS, rows, strict=True) if np.isnan(row["people_needed"])]
    if not level:
        return []
    return [
        f"The error of {', '.join(level)} is not yet falling as N^-1/2 in the largest populations. On a sparse network "
        "it levels off; elsewhere, try larger populations."
    ]


def _fit(sizes: Floats, squares: Floats, tolerance: float) -> dict[str, Any]:
    """`squares` has each run's mean squared gap, in an array of shape (populations, runs)."""
    logs = np.log(sizes)
    mean = squares.mean(axis=1)
    root_runs = np.sqrt(squares.shape[1])
    # Each run's part in each log error.
    errors = np.log(mean) / 2
    influence = squares / mean[:, None] / 2
    weights = (logs - logs.mean()) / logs.var() / len(logs)
    above = np.flatnonzero(errors > np.log(tolerance))
    if len(above) and above[-1] < len(sizes) - 1:
        pair = [above[-1] + 1, above[-1]]
        needed = float(np.interp(np.log(tolerance), errors[pair], logs[pair]))
    else:
        nearest = -1 if len(above) else 0
        falling = nearest == 0 or np.polyfit(logs[-3:], errors[-3:], 1)[0] < _LEAST_FALL
        needed = logs[nearest] + 2 * (errors[nearest] - np.log(tolerance)) if falling else np.nan
    return {
        "error": np.exp(errors),
        "standard_error": np.exp(errors) * influence.std(axis=1, ddof=1) / root_runs,
        "slope": weights @ errors,
        "slope_error": (weights @ influence).std(ddof=1) / root_runs,
        "people_needed": np.inf if needed > _LARGEST_LOG else np.ceil(np.exp(needed)),
    }

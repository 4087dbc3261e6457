"""A fit by least squares: the values with which a model's ODE comes closest to a table of observations."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from peerflow.formats.models.model_file import ModelLike, load
from peerflow.inference.data_options import DataSource
from peerflow.inference.fits.estimates import (
    MOST_PROFILES,
    Estimates,
    at_bound,
    estimate_variables,
    ranges_of,
    search_box,
)
from peerflow.inference.fits.fitted_curves import findings_of, fitted_model
from peerflow.inference.fits.least_squares import LeastSquares, Optimum
from peerflow.inference.fits.prediction import Predictor, SearchBox
from peerflow.inference.fits.targets import notes_on_small_counts, observed_table, targets
from peerflow.inference.fits.uncertainty import bootstrap, curvature, profile
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.errors import Caveat, ModelError, warn
from peerflow.model.parameters.free_values import Ranges
from peerflow.model.setup import set_up, with_schedules
from peerflow.model.time.model_times import notes_on_idle_times
from peerflow.model.values import checked_seed
from peerflow.results.datasets import annotated
from peerflow.results.provenance import provenance
from peerflow.simulation.arguments.options import given, thread_count
from peerflow.simulation.arguments.timing import Context, in_model_time
from peerflow.simulation.cluster import connected

if TYPE_CHECKING:
    import xarray

_RESAMPLES = 200
_NONE_SPARE = 0.5
"""In degrees of freedom."""
_SAME = 1e-3
"""Two losses are the same if they differ by less than this share."""


def fit_least_squares(
    model: ModelLike,
    source: DataSource,
    free: Ranges,
    options: Mapping[str, Any],
    *,
    observe: Mapping[str, str] | None,
    loss: str,
    weights: Mapping[str, float] | None,
    starts: int,
    intervals: str | None,
    resamples: int | None,
) -> "xarray.Dataset":
    import xarray

    as_given, parameters = with_schedules(load(model), options.get("parameters"))
    initial = options.get("initial")
    population = options.get("population")
    table = observed_table(as_given, source, observe)
    read_at = np.unique(table.calendar.of_table(np.array([table.times, np.fmax(table.times, table.ends)])))
    model, _, _, _, on_times = in_model_time(
        as_given, given(parameters=parameters), context=Context(table.calendar, read_at)
    )
    setup = set_up(model, population, parameters, initial)
    on_times += notes_on_idle_times(model, read_at[-1], setup.parameters[None])
    relative = values.choice("loss", loss, ("squares", "relative")) == "relative"
    interval_method, resamples = _interval_method(relative, intervals, resamples)
    seed = checked_seed(options.get("seed"))
    box = search_box(setup, free)
    fitted_to = targets(setup, list(box.free_values), table, observe)
    new_predictor = partial(Predictor, box, fitted_to.data, fitted_to.quantities)
    search = LeastSquares(new_predictor, fitted_to.loss(relative, weights), thread_count(options.get("threads")))

    with connected(options.get("client")) as cluster:
        shared_search = search._replace(client=cluster)
        optima = shared_search.from_many(starts, seed)
        estimates = _settle(shared_search, box, optima, interval_method, resamples, seed)
    best = estimates.best
    variables, caveats, notes = estimate_variables(
        box, estimates, at_bound(best.point, partial(_is_as_good, search, best))
    )
    caveats = [*fitted_to.cautions, *caveats]
    for caveat in caveats:
        warn(caveat, Caveat)
    if interval_method != "none":
        notes += notes_on_small_counts(setup, table)

    variables["start_loss"] = ("start", [optimum.loss for optimum in optima])
    recorded = {
        "free": ranges_of(box),
        **given(
            observe=fitted_to.expressions, loss=loss, origin=table.origin, starts=starts, intervals=interval_method
        ),
        **given(weights=weights, parameters=parameters, initial=initial, resamples=resamples),
        **given(population=population),
    }
    fitted = fitted_model(box, best.point, fitted_to.expressions, table.origin, as_given)
    attrs = {"analysis": "fit", "fitted_model": fitted.to_toml(), "data": fitted_to.data.record}
    result = xarray.Dataset(variables, attrs=attrs | provenance(model, recorded, seed))
    return annotated(
        result.merge(findings_of(search, box, fitted_to, best)), [*caveats, *notes, *fitted_to.notes, *on_times]
    )


def _is_as_good(search: LeastSquares, best: Optimum, point: Floats) -> bool:
    return search.loss(search.new_predictor()(point[None])[0]) <= (1 + _SAME) * best.loss + search.loss.negligible


def _interval_method(relative: bool, intervals: str | None, resamples: int | None) -> tuple[str, int | None]:
    default = "bootstrap" if relative else "profile"
    method = default if intervals is None else values.choice("interval", intervals, ("profile", "bootstrap", "none"))
    if relative and method == "profile":
        raise ModelError('a profile needs a likelihood, which the "relative" loss is not. Use "bootstrap" intervals.')
    if method == "bootstrap":
        return method, values.whole("resamples", _RESAMPLES if resamples is None else resamples, least=40)
    if resamples is not None:
        raise ModelError('resamples is an option of "bootstrap" intervals.')
    return method, None


def _settle(
    search: LeastSquares, box: SearchBox, found: list[Optimum], intervals: str, resamples: int | None, seed: int
) -> Estimates:
    """Return the best fit, its limits, which of its values are identifiable, and notes on the search."""
    best = min(found, key=lambda optimum: optimum.loss)
    notes = []

    def beats(one: Optimum, other: Optimum) -> bool:
        return one.loss < (1 - _SAME) * other.loss - search.loss.negligible

    own = np.array([free_value.value for free_value in box.free_values])
    if ((box.ends[0] <= own) & (own <= box.ends[1])).all():
        point = box.points(own)
        if beats(Optimum(search.loss(search.new_predictor()(point[None])[0]), point), best):
            best = search.polish(point)
    limits = np.full((2, len(own)), np.nan)
    for _ in range(MOST_PROFILES):
        near = curvature(search, best.point)
        if intervals != "profile" or near.spare < _NONE_SPARE:
            break
        limits, least = profile(search, best, near)
        if not beats(least, best):
            break
        best = search.polish(least.point)
    if near.spare < _NONE_SPARE:
        notes.append("There are no more observations than the fit can match, so there are no intervals.")
    elif resamples:
        limits = bootstrap(search, best, near, resamples, seed)
    if (reached := sum(not beats(best, optimum) for optimum in found)) < min(2, len(found)):
        notes.append(
            f"{'Only one' if reached else 'No'} random start reached this fit. More starts may find a better one."
        )
    return Estimates(best, limits, near.identifiable & ~((limits[0] == 0) & (limits[1] == 1)), notes)

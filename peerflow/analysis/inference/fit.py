"""`fit`: the values with which a model's ODE comes closest to a table of observations."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Unpack

import numpy as np
from numpy.typing import NDArray

from peerflow.analysis.inference.fitted_curves import findings_of, fitted_model
from peerflow.analysis.inference.least_squares import LeastSquares, Optimum
from peerflow.analysis.inference.prediction import Predictor, SearchBox
from peerflow.analysis.inference.targets import observed_table, targets
from peerflow.analysis.inference.uncertainty import bootstrap, curvature, profile
from peerflow.analysis.intervals import with_interval
from peerflow.formats.model_file import ModelLike, load
from peerflow.model import values
from peerflow.model.arrays import Flags, Floats
from peerflow.model.errors import Caveat, ModelError, listed, warn
from peerflow.model.free_values import FreeValue, Ranges, read_free_values
from peerflow.model.model import starting_on
from peerflow.model.setup import Setup, set_up, with_schedules
from peerflow.model.values import checked_seed
from peerflow.runs.cluster import connected
from peerflow.runs.options import ClusterOptions, SeedOptions, ValueOptions, given, thread_count
from peerflow.runs.provenance import provenance
from peerflow.runs.result import annotated
from peerflow.runs.signatures import takes_options

if TYPE_CHECKING:
    import xarray

_RESAMPLES = 200
_MOST_PROFILES = 3
"""A profile may come upon a better fit, and then begins again from there."""
_NONE_SPARE = 0.5
"""In degrees of freedom."""
_NEAR_BOUND = 1e-3
_ON_BOUND = 1e-8
"""As shares of the range."""
_SAME = 1e-3
"""Two losses are the same if they differ by less than this share."""


class FitOptions(ValueOptions, SeedOptions, ClusterOptions, total=False):
    pass


class _Estimates(NamedTuple):
    best: Optimum
    limits: Floats
    """In the unit cube, of shape (2, values)."""
    identifiable: Flags
    notes: list[str]
    """On the search."""


@takes_options()
def fit(
    model: ModelLike,
    data: Any,
    free: Ranges,
    *,
    observe: Mapping[str, str] | None = None,
    loss: Literal["squares", "relative"] = "squares",
    weights: Mapping[str, float] | None = None,
    select: Mapping[str, Any] | str | None = None,
    origin: float | str | None = None,
    period: float | None = None,
    starts: int = 32,
    intervals: Literal["profile", "bootstrap", "none"] | None = None,
    resamples: int | None = None,
    **options: Unpack[FitOptions],
) -> "xarray.Dataset":
    """Fit parameters and starting values by bounded least squares. `load(result)` gives the fitted model.

    Args:
        data: A CSV or xlsx file, a DataFrame, a mapping of columns, "tennessee" or "sacendu". It has a column "time"
            and one for each series, or the columns "series" and "value". It may add "t_end", "population", "weight" or
            "sd".
        free: The parameters and compartments to fit, each with its bounds; by default, a factor of 10 either side.
        observe: The expression for each series to fit, such as "U + A", "flow(overdose)" or "A + inflow(A)". By
            default every series is fitted, and its name is its expression.
        loss: "squares", or "relative" for the sum over series of norm(model - data) / norm(data).
        weights: A factor on each series' part of the loss.
        select: For a table of several places, the one to fit, as in `{"Entity": "North"}`. A list pools them.
        origin: The table's time or date at which the model starts; 0 by default, or the first of years or dates.
        period: The length of time over which flows were counted, if the table has no "t_end".
        parameters: Values that replace the model's own. `initial` does the same for starting values.
        starts: How many random points to search from.
        intervals: "profile" (the default for "squares"), "bootstrap" (the default for "relative") or "none".
        resamples: For "bootstrap"; 200 by default.
        seed: Of the starts and the resamples. By default a fresh one, kept in `attrs`.
        client: A Dask client, or a scheduler's address, among whose workers to share the starts and the intervals.

    The result has `estimate` with its 95% interval, `at_bound` and `identifiable` over `name`; `observed` and `fitted`
    over `observation`; `rmse` over `series`; `start_loss` over `start`; and `loss` and `aic`. `baseline`
    and `baseline_loss` are for the model's own values.
    """
    import xarray

    model, parameters = with_schedules(load(model), options.get("parameters"))
    initial = options.get("initial")
    table = observed_table(model, data, observe, select, origin)
    model = starting_on(model, table.start)
    setup = set_up(model, None, parameters, initial)
    relative = values.choice("loss", loss, ("squares", "relative")) == "relative"
    interval_method, resamples = _interval_method(relative, intervals, resamples)
    starts = values.whole("starts", starts, least=1)
    seed = checked_seed(options.get("seed"))
    box = SearchBox(setup, _free_values(setup, free))
    aim = targets(setup, list(box.free_values), table, observe, period)
    new_predictor = partial(Predictor, box, aim.data, aim.quantities)
    search = LeastSquares(new_predictor, aim.loss(relative, weights), thread_count(options.get("threads")))

    with connected(options.get("client")) as cluster:
        shared_search = search._replace(client=cluster)
        optima = shared_search.from_many(starts, seed)
        estimates = _settle(shared_search, box, optima, interval_method, resamples, seed)
    best = estimates.best
    at_bound = _at_bound(search, best)
    names = np.array([value.name for value in box.free_values])
    caveats = [*aim.cautions, *_caveats(names, at_bound, estimates.identifiable)]
    for caveat in caveats:
        warn(caveat, Caveat)

    variables = {
        **with_interval("estimate", [box.values(best.point), *box.values(estimates.limits)], "name"),
        "lowest": ("name", box.ends[0]),
        "highest": ("name", box.ends[1]),
        "at_bound": ("name", at_bound),
        "identifiable": ("name", estimates.identifiable),
        "start_loss": ("start", [optimum.loss for optimum in optima]),
    }
    recorded = {
        "free": {value.name: (value.low, value.high) for value in box.free_values},
        **given(observe=aim.expressions, loss=loss, origin=aim.origin, starts=starts, intervals=interval_method),
        **given(weights=weights, period=period, parameters=parameters, initial=initial, resamples=resamples),
    }
    attrs = {"analysis": "fit", "fitted_model": fitted_model(box, aim, best).to_toml(), "data": aim.data.record}
    result = xarray.Dataset(variables, {"name": names}, attrs | provenance(model, recorded, seed))
    notes = [*caveats, *estimates.notes, *_notes_on_cut_intervals(names, at_bound, estimates), *aim.notes]
    return annotated(result.merge(findings_of(search, box, aim, best)), notes)


def _caveats(names: NDArray[np.str_], at_bound: Flags, identifiable: Flags) -> list[str]:
    caveats = []
    if at_bound.any():
        caveats.append(f"At a bound: {listed(names[at_bound])}. The best fit may lie beyond it.")
    if not identifiable.all():
        caveats.append(
            f"Not identifiable: {listed(names[~identifiable])}. These data do not narrow them down within their "
            "bounds, so other values fit about as well."
        )
    return caveats


def _notes_on_cut_intervals(names: NDArray[np.str_], at_bound: Flags, estimates: _Estimates) -> list[str]:
    lower, upper = estimates.limits
    cut = estimates.identifiable & ~at_bound & ((lower < _ON_BOUND) | (upper > 1 - _ON_BOUND))
    if not cut.any():
        return []
    return [f"The interval of {listed(names[cut])} ends at a bound, and not where the data would end it."]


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


def _free_values(setup: Setup, free: object) -> list[FreeValue]:
    chosen = read_free_values(setup, "free", free, (0.1, 10), starts=True)
    for free_value in chosen:
        if free_value.low == free_value.high:
            raise ModelError(f'free, "{free_value.name}": its value is 0, so give its lowest and highest value.')
    return chosen


def _at_bound(search: LeastSquares, best: Optimum) -> Flags:
    """A value that is only near a bound counts if it fits as well there. In a wide range, a good value can be near."""
    distance = np.minimum(best.point, 1 - best.point)
    moved = np.where(np.eye(len(distance)), best.point.round(), best.point)
    losses = np.array([search.loss(predicted) for predicted in search.new_predictor()(moved)])
    as_good = losses <= (1 + _SAME) * best.loss + search.loss.negligible
    return (distance < _ON_BOUND) | ((distance < _NEAR_BOUND) & as_good)


def _settle(
    search: LeastSquares, box: SearchBox, found: list[Optimum], intervals: str, resamples: int | None, seed: int
) -> _Estimates:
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
    for _ in range(_MOST_PROFILES):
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
    return _Estimates(best, limits, near.identifiable & ~((limits[0] == 0) & (limits[1] == 1)), notes)

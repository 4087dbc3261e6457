"""A fit by least squares: the values with which a model's ODE comes closest to a table of observations."""

import re
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from peerflow.formats.models.model_file import ModelLike, load
from peerflow.formats.series.observations import ObservationTable
from peerflow.inference.data_options import (
    DataSource,
    notes_on_changing_values,
    refuse_before_origin,
    table_time_labels,
    with_strata,
)
from peerflow.inference.fits.estimates import (
    MOST_PROFILES,
    Estimates,
    at_bound,
    estimate_variables,
    fitted_model,
    ranges_of,
    search_box,
)
from peerflow.inference.fits.least_squares import LeastSquares, Loss, Optimum
from peerflow.inference.fits.prediction import Predictor, SearchBox
from peerflow.inference.fits.uncertainty import bootstrap, curvature, profile
from peerflow.model import values
from peerflow.model.arrays import Flags, Floats
from peerflow.model.errors import Caveat, ModelError, about, info, listed, warn
from peerflow.model.model import Model
from peerflow.model.parameters.free_values import FreeValue, Ranges, told_apart
from peerflow.model.setup import Setup, set_up, with_schedules
from peerflow.model.strata.stratum import Stratum
from peerflow.model.structure.quantities import Quantity, counting_for, quantity, quantity_form
from peerflow.model.time.model_times import notes_on_idle_times
from peerflow.model.values import checked_seed
from peerflow.results.datasets import annotated
from peerflow.results.observed_strata import stratum_coordinates
from peerflow.results.provenance import provenance
from peerflow.simulation.arguments.options import given, thread_count
from peerflow.simulation.arguments.timing import Context, in_model_time
from peerflow.simulation.cluster import connected

if TYPE_CHECKING:
    import xarray

_UNIT = re.compile(
    r"(?i)(?P<rate>%|per ?cent(age)?|pct\b|(?<![a-z])per[ _]*(\d[\d,]*k?|cap|thousand|million|day|week|month|year)\w*|"
    r"(?<![a-z])(rate|share|proportion)(?![a-z]))|thousands|millions|'?000s"
)
"""In a heading. A rate is not a count."""
_LARGE_COUNT = 1_000

_RESAMPLES = 200
_NONE_SPARE = 0.5
"""In degrees of freedom."""
_SAME = 1e-3
"""Two losses are the same if they differ by less than this share."""

_POINTS = 201


class Targets(NamedTuple):
    data: ObservationTable
    """With times from the model's start, and values in its units."""
    expressions: dict[str, str]
    quantities: dict[tuple[str, Stratum], Quantity]
    """That of each series in each stratum."""
    notes: list[str]
    cautions: list[str]
    """Notes that are warnings too."""

    def loss(self, relative: bool, weights: object) -> Loss:
        data = self.data
        names = list(self.expressions)
        with about("weights"):
            given = values.table({} if weights is None else weights)
            shares = {
                values.choice("series", name, names): values.positive(name, value) for name, value in given.items()
            }
        series = np.array([names.index(name) for name in data.series])
        factors = np.array([shares.get(name, 1.0) for name in names])
        scales = np.sqrt(data.weights)
        if not relative:
            return Loss(data.values, scales * np.sqrt(factors)[series], series, relative)
        norms = np.sqrt(np.bincount(series, (scales * data.values) ** 2))
        if (norms == 0).any():
            name = names[int(np.argmax(norms == 0))]
            raise ModelError(f'the "relative" loss divides by the size of each series, and "{name}" is all 0.')
        return Loss(data.values, scales * (factors / norms)[series], series, relative)


def _observed_table(model: Model, source: DataSource, observe: object) -> ObservationTable:
    with about("observe"):
        expressions = None if observe is None else dict(values.table(observe))
    table = source.table([*model.compartments, *model.definitions] if expressions is None else expressions)
    texts = expressions or {name: name for name in table.series}
    table = with_strata(
        table, model, list(expressions or ()), lambda: [quantity(model, "observe", *own) for own in texts.items()]
    )
    return source.observations(table, model, expressions)


def _quantities(
    setup: Setup, free: list[FreeValue], data: ObservationTable, expressions: Mapping[str, str]
) -> dict[tuple[str, Stratum], Quantity]:
    model = setup.model
    by_group = {free_value.name.partition("[")[0] for free_value in free if "[" in free_value.name}
    parameters = told_apart(setup, free) if data.axes else None
    tracks = data.tracks
    forms = {
        (name, axes): quantity_form(
            counting_for(model, axes if data.axes else None), "observe", name, expressions[name], by_group, parameters
        )
        for name, axes in dict.fromkeys((name, stratum.axes) for name, stratum in tracks)
    }
    return {(name, stratum): forms[name, stratum.axes].in_stratum(stratum) for name, stratum in tracks}


def _targets(setup: Setup, free: list[FreeValue], data: ObservationTable, observe: object) -> Targets:
    model = setup.model
    expressions = dict(values.table({} if observe is None else observe))
    notes = [info(f"Parts of the table that are not used: {listed(data.unused)}.")] if data.unused else []
    data = data.only(data.weights > 0)
    if not len(data.times):
        raise ModelError("every observation has a weight of 0.")
    expressions = {str(name): expressions.get(name, str(name)) for name in dict.fromkeys(data.series)}
    try:
        quantities = _quantities(setup, free, data, expressions)
    except ModelError as error:
        if observe is not None:
            raise
        hint = 'Say what each series of the table measures, as in observe={"users": "U + A"}.'
        raise ModelError(f"{error}\n{hint}") from None

    refuse_before_origin(data.times.min(), data.calendar)
    of_series = {name: own for (name, _), own in quantities.items()}
    counting = np.array([len(of_series[name].counts) > 0 for name in data.series])
    _check_periods(data, counting)
    living = setup.start[setup.table.living].sum(axis=0)
    sizes = np.array([living[model.groups.indices(own.selection_in(model.groups))].sum() for own in data.strata])
    units = {name: found for name in expressions if name != expressions[name] and (found := _UNIT.search(name))}
    counts = ~np.isnan(data.populations) & ~np.isin(data.series, [name for name, unit in units.items() if unit["rate"]])
    shares = np.where(counts, sizes[data.stratum_numbers] / data.populations, 1.0)
    if counts.any():
        size = "of each stratum" if data.axes else f"of {sizes[0]:g}"
        notes.append(
            info(f'Values are read as counts out of "population", and are scaled to the model\'s size {size}.')
        )
    cautions = [note for name, unit in units.items() for note in _on_unit(model, name, unit[0], expressions[name])]
    weights = data.weights / shares**2 if data.by_sd else data.weights
    times, ends = data.calendar.of_table(np.array([data.times, data.ends]))
    for name in dict.fromkeys(data.series[counting].tolist()):
        own = data.series == name
        notes += notes_on_changing_values(setup, name, of_series[name].program, times[own], ends[own])
    data = data._replace(times=times, ends=ends, values=data.values * shares, weights=weights)
    return Targets(data, expressions, quantities, notes + data.notes, data.cautions + cautions)


def _notes_on_small_counts(setup: Setup, data: ObservationTable) -> list[str]:
    """Chance in a community moves its counts by about their square root, and each move lasts."""
    own = [data.values[rows] for rows in data.tracks.values()]
    typical = [
        np.median(counts) for counts in own if (counts % 1 == 0).all() and counts.min() >= 0 and counts.max() > 1
    ]
    sizes = [*data.populations[~np.isnan(data.populations)], setup.population or np.inf]
    if min(typical, default=np.inf) >= _LARGE_COUNT and min(sizes) >= _LARGE_COUNT:
        return []
    return [
        "These counts are small enough for demographic stochasticity to matter. Least squares ignores it, so its "
        'confidence intervals are too narrow. Give observe a distribution, such as "binomial(U, 0.4)", to fit by '
        "maximum likelihood; or use posterior."
    ]


def _on_unit(model: Model, heading: str, unit: str, expression: str) -> list[str]:
    """Question a unit, unless the expression has a factor in it, or the model gives it that unit too."""
    if re.search(r"(?<![\w.])\d", expression) or unit in model.units.get(expression, ""):
        return []
    return [
        f'The heading "{heading}" has the unit "{unit}", and {expression} is taken to have it too. If it has not, put '
        "the factor in observe."
    ]


def _check_periods(data: ObservationTable, counting: Flags) -> None:
    """Each observation that is `counting` a flow must have a period, and no other may."""
    wrong = np.flatnonzero(counting == np.isnan(data.ends))
    if not len(wrong):
        return
    place = f'"{data.series[wrong[0]]}" at {data.times[wrong[0]]:g}'
    if counting[wrong[0]]:
        raise ModelError(f'{place} counts a flow, and so needs a period. Add a column "t_end", or give period.')
    raise ModelError(
        f"{place} has a period, but its expression counts no flow. For all who were in X at any time, observe "
        '"X + inflow(X)". For a value at one time, leave "t_end" empty.'
    )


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
    table = _observed_table(as_given, source, observe)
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
    fitted_to = _targets(setup, list(box.free_values), table, observe)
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
        notes += _notes_on_small_counts(setup, table)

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
        result.merge(_findings_of(search, box, fitted_to, best)), [*caveats, *notes, *fitted_to.notes, *on_times]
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
        notes.append("There are no residual degrees of freedom, so there are no confidence intervals.")
    elif resamples:
        limits = bootstrap(search, best, near, resamples, seed)
    if (reached := sum(not beats(best, optimum) for optimum in found)) < min(2, len(found)):
        notes.append(
            f"{'Only one' if reached else 'No'} random start reached this fit. More starts may find a better one."
        )
    return Estimates(best, limits, near.identifiable & ~((limits[0] == 0) & (limits[1] == 1)), notes)


def _findings_of(search: LeastSquares, box: SearchBox, fitted_to: Targets, best: Optimum) -> "xarray.Dataset":
    import xarray

    data = fitted_to.data
    loss = search.loss
    names = list(fitted_to.expressions)
    fitted = search.new_predictor()(best.point[None])[0]
    baseline = search.new_predictor().of_models(box.setup.parameters[None], box.setup.start[None])[0]
    count = len(fitted)
    squares = np.sum(loss.errors(fitted) ** 2)
    # For normal errors whose variances are one unknown number over the weights.
    deviance = count * (1 + np.log(2 * np.pi * max(squares, 1e-300) / count)) - 2 * np.log(loss.scales).sum()
    times = np.linspace(0, np.nanmax([data.times, data.ends]), _POINTS)
    curves = _curves(box, fitted_to, best.point, times)
    variables = {
        "loss": best.loss,
        "baseline_loss": loss(baseline),
        "aic": deviance + 2 * (len(best.point) + 1),
        "rmse": ("series", np.sqrt(np.bincount(loss.series, (fitted - data.values) ** 2) / np.bincount(loss.series))),
        "curve": (("series", "stratum", "time"), curves) if data.axes else (("series", "time"), curves[:, 0]),
        "observed": ("observation", data.values),
        "fitted": ("observation", fitted),
        "baseline": ("observation", baseline),
        "weight": ("observation", data.weights),
    }
    calendar = data.calendar
    where = {"of_series": data.series, "t_start": calendar.in_table(data.times), "t_end": calendar.in_table(data.ends)}
    time = {"time": ("time", calendar.in_table(times), table_time_labels(box.setup.model, calendar))}
    coordinates: dict[str, Any] = {"series": names, **time}
    coordinates |= {name: ("observation", column) for name, column in where.items()}
    if data.axes:
        coordinates |= stratum_coordinates(data.axes, data.of_strata)
        coordinates["stratum"] = ("stratum", [own.text for own in data.strata], {"long_name": "Stratum of the data"})
    return xarray.Dataset(variables, coordinates)


def _curves(box: SearchBox, fitted_to: Targets, point: Floats, times: Floats) -> Floats:
    """Return each series in each stratum over the times. It is NaN for a flow, or if the table lacks it there."""
    data = fitted_to.data
    names = list(fitted_to.expressions)
    curves = np.full((len(names), len(data.strata), len(times)), np.nan)
    stocks = {track: own for track, own in fitted_to.quantities.items() if not len(own.counts)}
    if stocks:
        of_series, of_strata = np.transpose([(names.index(name), data.strata.index(own)) for name, own in stocks])
        every = np.tile(times, len(stocks))
        series, numbers = (np.repeat(own, len(times)) for own in (np.array(names)[of_series], of_strata))
        grid = data._replace(series=series, stratum_numbers=numbers, times=every, ends=every)
        curves[of_series, of_strata] = Predictor(box, grid, stocks)(point[None]).reshape(len(stocks), -1)
    return curves

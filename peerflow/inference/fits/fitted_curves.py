"""What follows from a fit's best point: the fitted model, its curves, and how well they match."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from peerflow.formats.models.model_file import Model
from peerflow.inference.data_options import table_time_labels
from peerflow.inference.fits.least_squares import LeastSquares, Optimum
from peerflow.inference.fits.prediction import Predictor, SearchBox
from peerflow.inference.fits.targets import Targets
from peerflow.model.arrays import Floats
from peerflow.model.errors import listed
from peerflow.model.parameters.free_values import as_entries
from peerflow.model.time.calendar import start_in

if TYPE_CHECKING:
    import xarray

_POINTS = 201


def fitted_model(box: SearchBox, point: Floats, series: Iterable[str], origin: float, given: Model) -> Model:
    """`given` is the model before it was put on a calendar. Its dates stay dates, if time 0 has one."""
    setup = box.setup
    sets, starts = box.models(point[None])
    fitted = f"peerflow fitted {', '.join(free_value.name for free_value in box.free_values)} to {listed(series)}"
    if origin:
        fitted += f", with time 0 at {origin:g}"
    unit = setup.model.units.get("t", "")
    return Model(
        extends=given if start_in(unit) else setup.model,
        units={"t": unit} if unit else {},
        name=f"{setup.model.name.removesuffix('-fitted')}-fitted",
        source=f"{setup.model.source} Then {fitted}." if setup.model.source else f"{fitted}.",
        parameters=as_entries(setup, sets[0]),
        compartments=as_entries(setup, starts[0] / setup.scale, in_start=True),
    )


def findings_of(search: LeastSquares, box: SearchBox, fitted_to: Targets, best: Optimum) -> "xarray.Dataset":
    import xarray

    data = fitted_to.data
    loss = search.loss
    names = list(fitted_to.quantities)
    fitted = search.new_predictor()(best.point[None])[0]
    baseline = search.new_predictor().of_models(box.setup.parameters[None], box.setup.start[None])[0]
    count = len(fitted)
    squares = np.sum(loss.errors(fitted) ** 2)
    # For normal errors whose variances are one unknown number over the weights.
    deviance = count * (1 + np.log(2 * np.pi * max(squares, 1e-300) / count)) - 2 * np.log(loss.scales).sum()
    times = np.linspace(0, np.nanmax([data.times, data.ends]), _POINTS)
    curves = np.full((len(names), _POINTS), np.nan)
    for curve, (name, quantity) in zip(curves, fitted_to.quantities.items(), strict=True):
        if not len(quantity.counts):
            grid = data._replace(series=np.full(_POINTS, name), times=times, ends=times)
            curve[:] = Predictor(box, grid, {name: quantity})(best.point[None])[0]
    variables = {
        "loss": best.loss,
        "baseline_loss": loss(baseline),
        "aic": deviance + 2 * (len(best.point) + 1),
        "rmse": ("series", np.sqrt(np.bincount(loss.series, (fitted - data.values) ** 2) / np.bincount(loss.series))),
        "curve": (("series", "time"), curves),
        "observed": ("observation", data.values),
        "fitted": ("observation", fitted),
        "baseline": ("observation", baseline),
        "weight": ("observation", data.weights),
    }
    calendar = data.calendar
    where = {"of_series": data.series, "t_start": calendar.in_table(data.times), "t_end": calendar.in_table(data.ends)}
    time = {"time": ("time", calendar.in_table(times), table_time_labels(box.setup.model, calendar))}
    coordinates = {"series": names} | time | {name: ("observation", column) for name, column in where.items()}
    return xarray.Dataset(variables, coordinates)

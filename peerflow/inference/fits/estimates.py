"""A fit's estimates, by any loss: as variables of a result, as a fitted model, and what must be told of them."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerflow.formats.models.model_file import Model
from peerflow.inference.fits.least_squares import Optimum
from peerflow.inference.fits.prediction import SearchBox
from peerflow.model.arrays import Flags, Floats
from peerflow.model.errors import ModelError, listed
from peerflow.model.parameters.free_values import as_entries, read_free_values
from peerflow.model.setup import Setup
from peerflow.model.time.calendar import start_in
from peerflow.numerics.intervals import with_interval

MOST_PROFILES = 3
"""A profile may come upon a better fit, and then begins again from there."""
_NEAR_BOUND = 1e-3
_ON_BOUND = 1e-8
"""As shares of the range."""


class Estimates(NamedTuple):
    best: Optimum
    limits: Floats
    """In the unit cube, of shape (2, values)."""
    identifiable: Flags
    notes: list[str]
    """On the search."""


def search_box(setup: Setup, free: object) -> SearchBox:
    chosen = read_free_values(setup, "free", free, (0.1, 10), starts=True)
    for free_value in chosen:
        if free_value.low == free_value.high:
            raise ModelError(f'free, "{free_value.name}": its value is 0, so give its lowest and highest value.')
    return SearchBox(setup, chosen)


def ranges_of(box: SearchBox) -> dict[str, tuple[float, float]]:
    return {free_value.name: (free_value.low, free_value.high) for free_value in box.free_values}


def at_bound(point: Floats, is_as_good: Callable[[Floats], bool]) -> Flags:
    """A value that is only near a bound counts if it fits as well there. In a wide range, a good value can be near."""
    distance = np.minimum(point, 1 - point)
    moved = np.where(np.eye(len(point)), point.round(), point)
    return np.array(
        [gap < _ON_BOUND or (gap < _NEAR_BOUND and is_as_good(own)) for gap, own in zip(distance, moved, strict=True)]
    )


def estimate_variables(
    box: SearchBox, estimates: Estimates, bounded: Flags
) -> tuple[dict[str, Any], list[str], list[str]]:
    """Return the variables over `name`, the caveats and the notes."""
    names = np.array([free_value.name for free_value in box.free_values])
    variables = {
        **with_interval("estimate", [box.values(estimates.best.point), *box.values(estimates.limits)], "name"),
        "lowest": ("name", box.ends[0]),
        "highest": ("name", box.ends[1]),
        "at_bound": ("name", bounded),
        "identifiable": ("name", estimates.identifiable),
        "name": ("name", names),
    }
    notes = [*estimates.notes, *_notes_on_cut_intervals(names, bounded, estimates)]
    return variables, _caveats(names, bounded, estimates.identifiable), notes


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


def _caveats(names: NDArray[np.str_], bounded: Flags, identifiable: Flags) -> list[str]:
    caveats = []
    if bounded.any():
        caveats.append(f"At a bound: {listed(names[bounded])}. The best fit may lie beyond it.")
    if not identifiable.all():
        caveats.append(
            f"Not identifiable: {listed(names[~identifiable])}. These data do not constrain them within their bounds, "
            "so other values fit about as well."
        )
    return caveats


def _notes_on_cut_intervals(names: NDArray[np.str_], bounded: Flags, estimates: Estimates) -> list[str]:
    lower, upper = estimates.limits
    cut = estimates.identifiable & ~bounded & ((lower < _ON_BOUND) | (upper > 1 - _ON_BOUND))
    if not cut.any():
        return []
    return [
        f"The confidence interval of {listed(names[cut])} ends at a bound, so the data alone would give a wider one."
    ]

"""ObservationTable made ready for a model: its time, its units, and an expression for each series."""

import re
from typing import NamedTuple

import numpy as np

from peerflow.formats.series.observations import ObservationTable
from peerflow.inference.data_options import DataSource, notes_on_changing_values, refuse_before_origin
from peerflow.inference.fits.least_squares import Loss
from peerflow.model import values
from peerflow.model.arrays import Flags
from peerflow.model.errors import ModelError, about, info, listed
from peerflow.model.model import Model
from peerflow.model.parameters.free_values import FreeValue
from peerflow.model.setup import Setup
from peerflow.model.structure.quantities import Quantity, quantity

_UNIT = re.compile(
    r"(?i)(?P<rate>%|per ?cent(age)?|pct\b|(?<![a-z])per[ _]*(\d[\d,]*k?|cap|thousand|million|day|week|month|year)\w*|"
    r"(?<![a-z])(rate|share|proportion)(?![a-z]))|thousands|millions|'?000s"
)
"""In a heading. A rate is not a count."""
_LARGE_COUNT = 1_000


class Targets(NamedTuple):
    data: ObservationTable
    """With times from the model's start, and values in its units."""
    expressions: dict[str, str]
    quantities: dict[str, Quantity]
    notes: list[str]
    cautions: list[str]
    """Notes that are warnings too."""

    def loss(self, relative: bool, weights: object) -> Loss:
        data = self.data
        names = list(self.quantities)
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


def observed_table(model: Model, source: DataSource, observe: object) -> ObservationTable:
    with about("observe"):
        expressions = None if observe is None else dict(values.table(observe))
    table = source.table([*model.compartments, *model.definitions] if expressions is None else expressions)
    return source.observations(table, model, expressions)


def targets(setup: Setup, free: list[FreeValue], data: ObservationTable, observe: object) -> Targets:
    model = setup.model
    expressions = dict(values.table({} if observe is None else observe))
    notes = [info(f"Parts of the table that are not used: {listed(data.unused)}.")] if data.unused else []
    data = data.only(data.weights > 0)
    if not len(data.times):
        raise ModelError("every observation has a weight of 0.")
    expressions = {str(name): expressions.get(name, str(name)) for name in dict.fromkeys(data.series)}
    by_group = {free_value.name.partition("[")[0] for free_value in free if "[" in free_value.name}
    try:
        quantities = {
            name: quantity(setup.model, "observe", name, text, by_group) for name, text in expressions.items()
        }
    except ModelError as error:
        if observe is not None:
            raise
        hint = 'Say what each series of the table measures, as in observe={"users": "U + A"}.'
        raise ModelError(f"{error}\n{hint}") from None

    refuse_before_origin(data.times.min(), data.calendar)
    counting = np.array([len(quantities[name].counts) > 0 for name in data.series])
    _check_periods(data, counting)
    size = setup.start[setup.table.living].sum()
    units = {name: found for name in expressions if name != expressions[name] and (found := _UNIT.search(name))}
    counts = ~np.isnan(data.populations) & ~np.isin(data.series, [name for name, unit in units.items() if unit["rate"]])
    shares = np.where(counts, size / data.populations, 1.0)
    if counts.any():
        notes.append(
            info(f'Values are read as counts out of "population", and are scaled to the model\'s size of {size:g}.')
        )
    cautions = [note for name, unit in units.items() for note in _on_unit(model, name, unit[0], expressions[name])]
    weights = data.weights / shares**2 if data.by_sd else data.weights
    times, ends = data.calendar.of_table(np.array([data.times, data.ends]))
    for name in dict.fromkeys(data.series[counting].tolist()):
        own = data.series == name
        notes += notes_on_changing_values(setup, name, quantities[name].program, times[own], ends[own])
    data = data._replace(times=times, ends=ends, values=data.values * shares, weights=weights)
    return Targets(data, expressions, quantities, notes + data.notes, data.cautions + cautions)


def notes_on_small_counts(setup: Setup, data: ObservationTable) -> list[str]:
    """Chance in a community moves its counts by about their square root, and each move lasts."""
    own = [data.values[data.series == name] for name in dict.fromkeys(data.series)]
    typical = [
        np.median(counts) for counts in own if (counts % 1 == 0).all() and counts.min() >= 0 and counts.max() > 1
    ]
    sizes = [*data.populations[~np.isnan(data.populations)], setup.population or np.inf]
    if min(typical, default=np.inf) >= _LARGE_COUNT and min(sizes) >= _LARGE_COUNT:
        return []
    return [
        "These counts are small enough for chance in the community to matter. Least squares leaves that out, so its "
        'intervals are too narrow. Give observe a distribution, such as "binomial(U, 0.4)", to fit by maximum '
        "likelihood; or use posterior."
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

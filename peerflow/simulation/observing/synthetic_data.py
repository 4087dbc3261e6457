"""Synthetic data: observations of plain runs, with the noise that their distributions give them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from peerflow.jit.xoshiro import key_of
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError, about, info
from peerflow.model.model import Model, table_of
from peerflow.model.setup import Setup
from peerflow.model.strata.stratum import EVERYBODY, Stratum
from peerflow.runtime.output import Output
from peerflow.simulation.job import Job
from peerflow.simulation.observing.formulas import ObservationFormula, formula_reader, notes_on_formula, refuse_unlike
from peerflow.simulation.observing.run_readings import ReadingTimes, arguments_in_runs

OBSERVED_NAMES = ("observed", "series")
"""Those that a result needs for synthetic data."""
_STREAM = 2**31 + 9


class ObservedSeries(NamedTuple):
    formulas: dict[str, list[ObservationFormula]]
    """For each series, its one formula, or one for each group."""
    strata: list[Stratum]
    notes: list[str]

    @property
    def is_by_group(self) -> bool:
        return bool(self.strata[0].axes)

    @property
    def _reads_flows(self) -> bool:
        return any(len(own[0].counts) for own in self.formulas.values())

    def recording(self, job: Job) -> Job:
        """Return the job whose runs record all that these read."""
        if not self._reads_flows:
            return job
        times = np.union1d(job.times, [0.0])
        set_by_events = table_of(job.model).events.parameters
        read = [own[0].program.reads("parameter") for own in self.formulas.values() if len(own[0].counts)]
        if any(not own.isdisjoint(set_by_events) for own in read):
            times = np.union1d(times, np.nextafter(job.times, 0))
        return replace(job, times=times, flows=True)

    def sampled(self, job: Job, setup: Setup, output: Output, sets: Floats) -> Floats:
        """Return values of shape (runs, times, strata, series). Those of run k depend on the seed and k alone."""
        if setup.population is None and any(own[0].distribution.counts for own in self.formulas.values()):
            with about("observe"):
                setup.in_whole_people()  # The model's numbers then have to be people, as for a likelihood.
        if np.ptp(sets, axis=2).any():
            for series, own in self.formulas.items():
                with about(f'observe, "{series}"'):
                    refuse_unlike(job.model, own[0].text, (), self.strata[0].axes or None, sets[0])
        arguments = [
            np.stack([_arguments_of(series, formula, job, setup, output, sets) for formula in own], axis=-1)
            for series, own in self.formulas.items()
        ]
        found = np.empty((len(output.states), len(job.times) * len(self.strata), len(arguments)))
        for run, row in enumerate(found):
            rng = np.random.default_rng(key_of(job.seed or 0, _STREAM, run))
            for column, (own, of_series) in enumerate(zip(self.formulas.values(), arguments, strict=True)):
                row[:, column] = own[0].distribution.sample(rng, of_series[:, run].reshape(len(of_series), -1))
        return found.reshape(len(found), len(job.times), len(self.strata), -1)


def read_series(model: Model, observe: object) -> ObservedSeries:
    """If any series has a value in each group, each group is observed by itself, as in a table with their columns."""
    with about("observe"):
        texts: Mapping[str, Any] = values.table(observe)
        if not texts:
            raise ModelError('name one or more series, as in {"seen": "binomial(U, 0.4)"}.')
        for series, text in texts.items():
            with about(f'"{series}"'):
                values.text(text)
    try:
        return _in_strata(model, texts, [EVERYBODY])
    except ModelError:
        if not model.groups:
            raise
    axes = model.groups.axes
    labels = (zip(axes.values(), place, strict=True) for place in np.ndindex(*model.groups.shape))
    found = _in_strata(model, texts, [Stratum(tuple(axes), tuple(own[at] for own, at in each)) for each in labels])
    note = info("A series of observe has a value in each group. So every series is of each group by itself.")
    return found._replace(notes=[note, *found.notes])


def _in_strata(model: Model, texts: Mapping[str, str], strata: list[Stratum]) -> ObservedSeries:
    read = formula_reader(model, (), bool(strata[0].axes))
    formulas = {series: [read(series, text, stratum) for stratum in strata] for series, text in texts.items()}
    notes = [note for series, own in formulas.items() for note in notes_on_formula(model, series, own[0], strata[0])]
    return ObservedSeries(formulas, strata, notes)


def _arguments_of(
    series: str, formula: ObservationFormula, job: Job, setup: Setup, output: Output, sets: Floats
) -> Floats:
    """Return them with the shape (arguments, runs, times). Refuse any for which a likelihood would have no density."""
    found = []
    for since, time in zip([0.0, *job.times[:-1]], job.times, strict=True):
        times = ReadingTimes(time, time, time, time)
        if len(formula.counts):  # A change at the end of a period belongs to the next.
            times = ReadingTimes(time, since, time, np.nextafter(time, 0))
        arguments = arguments_in_runs(formula, times, (), setup, output, sets)
        is_sound = formula.distribution.are_sound(arguments, job.random)
        if not is_sound.all():
            fault = formula.distribution.fault_in(arguments[:, is_sound.argmin()], job.random)
            raise ModelError(f'observe, for "{series}" at {time:g}: in {formula.text}, {fault}')
        if formula.distribution.takes_everybody and (arguments[1] > arguments[2] + 0.5).any():
            raise ModelError(
                f'observe, for "{series}" at {time:g}: {formula.text} asks more people than there are, as few as '
                f"{arguments[2].min():g}. Ask fewer, or hold their number down with min."
            )
        found.append(arguments)
    return np.stack(found, axis=-1)

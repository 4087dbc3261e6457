"""Particles that all go on to the same times, by any random method, whatever changes on the way.

Any stages must have been spelled out.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from peerflow.jit.xoshiro import key_of
from peerflow.model.arrays import Flags, Floats, Ints
from peerflow.results.datasets import new_output
from peerflow.runtime.batch import Batch, new_batch
from peerflow.runtime.event_schedule import places_set_by_events
from peerflow.runtime.output import Output
from peerflow.runtime.progress import without_progress
from peerflow.runtime.stopping_rule import StoppingRule
from peerflow.simulation.job import Job, Setting
from peerflow.simulation.methods import Work

if TYPE_CHECKING:
    from peerflow.abm.resuming import Resumer


class Whereabouts(NamedTuple):
    """Who is where, in each of some particles on a network."""

    rows: Ints
    resumer: "Resumer"


class Handover(NamedTuple):
    """Communities at one moment, from which runs can go on. Each array has a row for each, but `places`."""

    time: float
    counts: Floats
    places: Ints
    """Among a run's constants, those that events have set."""
    values: Floats
    heeded: Flags
    """For each trigger, whether it was in force before."""
    whereabouts: Whereabouts | None = None


def run_on(
    job: Job, setting: Setting, handover: Handover, key: Ints, stopping_rule: StoppingRule | None = None
) -> Output:
    """Return a run from each community, at the job's times."""
    runs = len(handover.counts)
    output = new_output(setting.setup.model, job.times, runs, random=True, flows=job.flows)
    batch = _resumed(new_batch([setting.setup], runs, key, stopping_rule=stopping_rule), handover)
    with without_progress():
        if setting.agents and handover.whereabouts:
            resumer = handover.whereabouts.resumer.with_rules_of(setting.agents, batch)
            resumer.advance(handover.whereabouts.rows, batch, output, job.threads)
        else:
            _fill(job, batch, output)
    return output


def _resumed(batch: Batch, handover: Handover) -> Batch:
    data = batch.data._replace(
        starts=np.ascontiguousarray(handover.counts, float),
        begins=float(handover.time),
        heeded=handover.heeded,
        set_places=handover.places,
        set_values=np.ascontiguousarray(handover.values, float),
    )
    return batch._replace(data=data)


def _fill(job: Job, batch: Batch, output: Output) -> None:
    job.record.engine(Work(batch, job.threads, job.options), output)


class Swarm:
    """One set of arrays serves every leg, since laying them out would take longer than a small swarm's leg does.

    Attributes:
        rng: For the choices between legs.
        whereabouts: On a network, where the last leg ended.
    """

    def __init__(self, job: Job, setting: Setting, size: int, in_this_thread: bool) -> None:
        """A caller who runs legs `in_this_thread` must not be the main one, which has to hear Ctrl-C."""
        setup = setting.setup
        table = setup.table
        self._job = job
        self._kernel = job.record.kernel if in_this_thread else None
        self._output = new_output(setup.model, np.zeros(1), size, random=True, flows=True)
        self._counts = np.zeros((size, table.slots))
        self._values = np.zeros_like(self._output.values[:, 0])
        batch = new_batch([setup], size, key_of(0), setup.parameters[None].copy())
        self._batch = batch._replace(data=batch.data._replace(starts=self._counts))
        self._legs: dict[tuple[float | None, float, bool], tuple[Output, Callable[[], None]]] = {}
        self._resumer: Resumer | None = None
        self.begin(setting, 0)

    def begin(self, setting: Setting, number: int) -> None:
        """Go back to the start, with the values of this setting. Swarms with another `number` are independent."""
        self._batch.data.parameters[0] = setting.setup.parameters.ravel()
        self._counts[:] = setting.setup.start.ravel()
        self._time: float | None = None
        self.rng = np.random.default_rng(np.random.SeedSequence(self._job.seed or 0, spawn_key=(number, 0)))
        self.whereabouts: Whereabouts | None = None
        if setting.agents:
            from peerflow.abm.resuming import Resumer

            make = self._resumer.with_rules_of if self._resumer else Resumer  # It knows how much room births need.
            self._resumer = make(setting.agents, self._batch)

    def advance(self, until: float, with_flows: bool) -> Output:
        """Return the counts at that time, and perhaps the flows since the last. Call `keep` before the next leg."""
        leg = (self._time, until, with_flows)
        if leg not in self._legs:
            self._legs[leg] = self._new_leg(until, with_flows)
        output, fill = self._legs[leg]
        self._batch.data.key[:] = self.rng.bit_generator.random_raw(4)
        fill()
        self._time = until
        return output

    def keep(self, chosen: Ints) -> None:
        """Let these particles take the places of all."""
        self._counts[:] = self._output.states[:, 0].take(chosen, axis=0)
        if self._values.size:
            self._values[:] = self._output.values[chosen, 0]
        if self.whereabouts:
            self.whereabouts = self.whereabouts._replace(rows=self.whereabouts.rows.take(chosen, axis=0))

    def _new_leg(self, until: float, with_flows: bool) -> tuple[Output, Callable[[], None]]:
        output = self._output._replace(times=np.array([float(until)]))
        if not with_flows:
            output = output._replace(flows=np.zeros((len(output.flows), 1, 0), np.int64))
        batch = self._batch
        if self._time is not None:
            table = batch.setups[0].table
            heeded = np.ones_like(table.events.primed)
            batch = _resumed(
                batch, Handover(self._time, self._counts, places_set_by_events(table), self._values, heeded)
            )
        inline = self._kernel and self._kernel(batch, output)
        return output, inline or partial(self._fill_in_threads, batch, output)

    def _fill_in_threads(self, batch: Batch, output: Output) -> None:
        with without_progress():
            if self._resumer:
                before = self.whereabouts.rows if self.whereabouts else None
                after = self._resumer.advance(before, batch, output, self._job.threads)
                self.whereabouts = Whereabouts(after, self._resumer)
            else:
                _fill(self._job, batch, output)

"""An `Ensemble`: the runs that an `Engine` starts, which can be advanced and resampled.

An engine is one function, `Engine.run`, which fills an output with runs from any state. A simulation calls it once.
Particle filters, splitting, Fleming-Viot and forecasts call it again and again, through an `Ensemble`.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from peerflow.jit.xoshiro import key_of
from peerflow.model.arrays import Flags, Floats, Ints
from peerflow.progress.reporting import without_progress
from peerflow.results.datasets import new_output
from peerflow.runtime.batch import Batch, Microstates, new_batch
from peerflow.runtime.event_schedule import places_set_by_events
from peerflow.runtime.output import Output
from peerflow.runtime.stopping_rule import StoppingRule
from peerflow.simulation.setting import Setting

if TYPE_CHECKING:
    from peerflow.abm.many_runs import Script
    from peerflow.abm.people.population import AgentPopulation

_AT_THE_START = Microstates(np.zeros((0, 0)), None)


class Work(NamedTuple):
    """What an engine is given. Any stages have been spelled out."""

    batch: Batch
    threads: int
    options: Mapping[str, float]
    """Among them, those of its solver."""
    agents: "Sequence[AgentPopulation]" = ()
    """On a network, those of each of the batch's setups."""
    script: "Script | None" = None
    microstates: Microstates | None = None
    """Those from which runs on a network go on. If it is given any, the engine returns those in which they end."""


class EnsembleState(NamedTuple):
    """Runs at one moment, with all that they need in order to go on."""

    time: float
    counts: Floats
    """Of shape (runs, slots)."""
    places: Ints
    """Among a run's constants, those that events have set."""
    values: Floats
    """Of those, with a row for each run."""
    heeded: Flags
    """For each trigger, whether its event has happened already if it holds now."""
    microstates: Microstates | None = None

    def take(self, indices: Ints) -> "EnsembleState":
        microstates = self.microstates and self.microstates.take(indices)
        return self._replace(counts=self.counts[indices], values=self.values[indices], microstates=microstates)


def state_at(
    setting: Setting, time: float, counts: Floats, values: Floats, microstates: Microstates | None = None
) -> EnsembleState:
    """Return the state of runs whose events have happened up to a time, and have set these `values`."""
    table = setting.setup.table
    heeded = np.ones_like(table.events.primed)
    return EnsembleState(time, counts, places_set_by_events(table), values, heeded, microstates)


def _state_at_start(setting: Setting, runs: int) -> EnsembleState:
    setup = setting.setup
    counts = np.broadcast_to(setup.start.ravel(), (runs, setup.table.slots))
    heeded = np.zeros_like(setup.table.events.primed)
    return EnsembleState(0.0, counts, np.zeros(0, np.int64), np.zeros((runs, 0)), heeded)


class Ensemble:
    """Runs in one setting that go on to the same times.

    It holds no generator: each `advance` is given a key. Its arrays serve every step, since laying them out would take
    longer than a step of a small ensemble does.

    Attributes:
        counts: Of shape (runs, slots).
        microstates: On a network, who is where.
    """

    def __init__(
        self,
        run: Callable[[Work, Output], Microstates | None],
        kernel: Callable[[Batch, Output], Callable[[], None]] | None,
        is_stochastic: bool,
        setting: Setting,
        runs: int | EnsembleState,
        options: Mapping[str, float],
        threads: int,
    ) -> None:
        self._engine = run
        self._kernel = kernel
        self._is_stochastic = is_stochastic
        self._options = options
        self._threads = threads
        self._setting = setting
        self._load(_state_at_start(setting, runs) if isinstance(runs, int) else runs)

    def _load(self, state: EnsembleState) -> None:
        """The places that this model's events set come first, and then any that only another model's did."""
        setup = self._setting.setup
        runs = len(state.counts)
        self.time = float(state.time)
        self.counts = np.array(state.counts, float, order="C")
        self.microstates = state.microstates
        own = places_set_by_events(setup.table).tolist()
        places = list(dict.fromkeys([*own, *state.places.tolist()]))
        self._set_by_events = len(own)
        values = np.empty((runs, len(places)))
        values[:, : len(own)] = self._values_before_events()
        values[:, [places.index(place) for place in state.places]] = state.values
        batch = new_batch([setup], runs, key_of(0), setup.parameters[None].copy())
        data = batch.data._replace(
            starts=self.counts, heeded=state.heeded.copy(), set_places=np.array(places, np.int64), set_values=values
        )
        self._batch = batch._replace(data=data)
        self._steps: dict[tuple[float, float, bool], tuple[Output, Callable[[], None]]] = {}
        self._outputs: dict[bool, Output] = {}

    def restart(self, setting: Setting) -> None:
        """Go back to time 0, with the values and the start of another setting of the same model."""
        self._setting = setting
        self.time = 0.0
        self.counts[:] = setting.setup.start.ravel()
        self.microstates = self.microstates and self.microstates.take(np.zeros(0, int))
        data = self._batch.data
        data.parameters[0] = setting.setup.parameters.ravel()
        if data.heeded.size:
            data.heeded[:] = False
            data.set_values[:, : self._set_by_events] = self._values_before_events()

    def advance(
        self, until: float | Floats, key: Ints, stop: StoppingRule | None = None, flows: bool = False
    ) -> Output:
        """Go on to a time, or through several. Return the counts there, and perhaps the flows since now.

        The next call may write over what is returned.
        """
        if stop is None and isinstance(until, float):
            step = (self.time, until, flows)
            if step not in self._steps:
                self._steps[step] = self._new_step(self._reusable_output(until, flows), None)
            output, fill = self._steps[step]
        else:
            output, fill = self._new_step(self._new_output(np.array(until, float, ndmin=1), flows), stop)
        data = self._batch.data
        data.key[:] = key
        fill()
        self.time = float(output.times[-1])
        self.counts[:] = output.states[:, -1]
        if data.heeded.size:
            data.heeded[:] = True
            data.set_values[:, : self._set_by_events] = output.values[:, -1]
        return output

    def leg(self, begins: float, until: float, flows: bool) -> tuple[Batch, Output]:
        """Return the work of going from one time to another, for a caller that runs an engine's kernel itself."""
        return self._batch._replace(data=self._batch.data._replace(begins=begins)), self._reusable_output(until, flows)

    def take(self, indices: Ints) -> None:
        """Let these runs, of which any may be named several times, take the places of all."""
        if len(indices) != len(self.counts):
            self._load(self.dump().take(indices))
            return
        self.counts[:] = self.counts.take(indices, axis=0)
        values = self._batch.data.set_values
        if values.size:
            values[:] = values[indices]
        self.microstates = self.microstates and self.microstates.take(indices)

    def dump(self) -> EnsembleState:
        data = self._batch.data
        values = data.set_values.copy()
        return EnsembleState(
            self.time, self.counts.copy(), data.set_places, values, data.heeded.copy(), self.microstates
        )

    def _values_before_events(self) -> Floats:
        setup = self._setting.setup
        return setup.parameters[setup.table.events.parameters].ravel()

    def _new_output(self, times: Floats, flows: bool) -> Output:
        return new_output(self._setting.setup.model, times, len(self.counts), self._is_stochastic, flows)

    def _reusable_output(self, until: float, flows: bool) -> Output:
        times = np.array([until])
        if flows not in self._outputs:
            self._outputs[flows] = self._new_output(times, flows)
        return self._outputs[flows]._replace(times=times)

    def _new_step(self, output: Output, stop: StoppingRule | None) -> tuple[Output, Callable[[], None]]:
        data = self._batch.data._replace(begins=self.time, stopping_rule=stop or self._batch.data.stopping_rule)
        batch = self._batch._replace(data=data)
        return output, self._kernel(batch, output) if self._kernel else partial(self._run, batch, output)

    def _run(self, batch: Batch, output: Output) -> None:
        setup, agents = self._setting
        work = Work(batch._replace(setups=[setup]), self._threads, self._options)
        if agents:
            work = work._replace(agents=[agents], microstates=self.microstates or _AT_THE_START)
        with without_progress():
            self.microstates = self._engine(work, output)

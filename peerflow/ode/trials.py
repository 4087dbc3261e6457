"""The ODE for one small batch of trial values after another, as a search needs it."""

import numpy as np

from peerflow.jit.xoshiro import key_of
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError
from peerflow.model.setup import Setup
from peerflow.model.stages import staging_of
from peerflow.ode.adaptive_step import Solver
from peerflow.ode.step_control import tolerance_of
from peerflow.runtime.batch import new_batch
from peerflow.runtime.output import Output
from peerflow.runtime.workers import Queue


class Trials:
    """Solves in the calling thread, and lets a trial fail. Each thread needs its own."""

    def __init__(self, setup: Setup, times: Floats, flows: bool) -> None:
        self._staging = staging_of(setup.model)
        self._times = times
        setup = self._staging.setup(setup)
        table = setup.table
        self._sizes = table.slots, table.rows * flows, len(table.events.parameters) * table.groups
        self._batch = new_batch([setup], 1, key_of(0))
        self._solver = Solver(setup, self._output(1), tolerance_of(setup))
        self.fault: ModelError | None = None
        """Why the last trial to fail did so."""

    def solve(self, sets: Floats, starts: Floats) -> Output:
        """Return the path for each set of parameters and its start. It is all NaN where the model cannot be run."""
        runs = len(sets)
        padded = np.zeros((len(sets), self._sizes[0]))
        padded[:, : starts[0].size] = starts.reshape(runs, -1)
        batch_data = self._batch.data._replace(parameters=sets.reshape(runs, -1), starts=padded)
        batch = self._batch._replace(data=batch_data)
        output = self._output(runs)
        queue = Queue(runs, *np.zeros((3, 1), np.int64))
        while queue.taken[0] < runs:
            try:
                list(self._solver.solve(batch, output, queue))
            except ModelError as error:
                self.fault = error
                output.states[queue.taken[0] - 1] = output.flows[queue.taken[0] - 1] = np.nan
        return output._replace(
            states=self._staging.fold(output.states), flows=self._staging.fold(output.flows, rows=True)
        )

    def _output(self, runs: int) -> Output:
        states, flows, values = (np.zeros((runs, len(self._times), size)) for size in self._sizes)
        return Output(self._times, states, flows, values)

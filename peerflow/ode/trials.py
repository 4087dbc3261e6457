"""The ODE for one small batch of trial values after another, as a search needs it."""

import numpy as np

from peerflow.jit.references import by_reference
from peerflow.jit.xoshiro import key_of
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError
from peerflow.model.setup import Setup
from peerflow.model.stages import staging_of
from peerflow.ode.adaptive_step import Solver
from peerflow.ode.step_control import tolerance_of
from peerflow.runtime.batch import Batch, new_batch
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
        self._rooms: dict[int, tuple[Batch, Output, Queue]] = {}
        """By the number of trials. Laying these out anew would take as long as solving."""
        self.fault: ModelError | None = None
        """Why the last trial to fail did so."""

    def solve(self, sets: Floats, starts: Floats) -> Output:
        """Return the path for each set of parameters and its start. It is all NaN where the model cannot be run."""
        runs = len(sets)
        if runs not in self._rooms:
            self._rooms[runs] = self._new_room(runs)
        batch, output, queue = self._rooms[runs]
        batch.data.parameters[:] = sets.reshape(runs, -1)
        batch.data.starts[:, : starts[0].size] = starts.reshape(runs, -1)
        queue.taken[0] = 0
        while queue.taken[0] < runs:
            try:
                list(self._solver.solve(batch, output, queue))
            except ModelError as error:
                self.fault = error
                output.states[queue.taken[0] - 1] = output.flows[queue.taken[0] - 1] = np.nan
        states = self._staging.fold(output.states.copy())
        flows = self._staging.fold(output.flows.copy(), rows=True)
        return Output(self._times, states, flows, output.values.copy())

    def _new_room(self, runs: int) -> tuple[Batch, Output, Queue]:
        parameters = np.zeros((runs, self._batch.data.parameters.shape[1]))
        data = self._batch.data._replace(parameters=parameters, starts=np.zeros((runs, self._sizes[0])))
        queue = Queue(runs, *np.zeros((3, 1), np.int64))
        return self._batch._replace(data=by_reference(data)), by_reference(self._output(runs)), by_reference(queue)

    def _output(self, runs: int) -> Output:
        states, flows, values = (np.zeros((runs, len(self._times), size)) for size in self._sizes)
        return Output(self._times, states, flows, values)

"""The ODE for one small batch of trial values after another, as a search needs it."""

import numpy as np

from peerflow.kernels.batch import new_batch
from peerflow.kernels.streams import key_of
from peerflow.kernels.workers import Output, Queue
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError
from peerflow.model.setup import Setup
from peerflow.ode.adaptive import noise_at, solve_queue
from peerflow.ode.clock import new_clock
from peerflow.ode.dormand_prince import new_stages
from peerflow.ode.system import new_system, switches_of


class Trials:
    """Solves in the calling thread, and lets a trial fail. Each thread needs its own."""

    def __init__(
        self, setup: Setup, times: Floats, flows: bool, rtol: float, atol: float, switches: Floats | None
    ) -> None:
        """`switches` are the rates' switching times, if they are the same in every trial."""
        self._times, self._tolerances, self._switches = times, (rtol, atol), switches
        self._sizes = setup.table.slots, setup.table.rows * flows
        self._batch = new_batch([setup], 1, key_of(0))
        self._system = new_system(
            setup, noise_at(rtol), np.full((1, 1), np.inf) if switches is None else switches, times[-1]
        )
        self._stages = new_stages(self._output(1))
        self.fault: ModelError | None = None
        """Why the last trial to fail did so."""

    def solve(self, sets: Floats, starts: Floats) -> Output:
        """Return the path for each set of parameters and its start. It is all NaN where the model cannot be run."""
        runs, system = len(sets), self._system
        plan = self._batch.plan._replace(parameters=sets.reshape(runs, -1), starts=starts.reshape(runs, -1))
        batch, output = self._batch._replace(plan=plan), self._output(runs)
        if self._switches is None:
            system = system._replace(clock=new_clock(switches_of(batch, self._times[-1]), self._times[-1]))
        queue = Queue(runs, *np.zeros((3, 1), np.int64))
        while queue.taken[0] < runs:
            try:
                solve_queue(system, self._stages, batch, output, queue, *self._tolerances)
            except ModelError as error:
                self.fault = error
                output.states[queue.taken[0] - 1] = output.flows[queue.taken[0] - 1] = np.nan
        return output

    def _output(self, runs: int) -> Output:
        return Output(self._times, *(np.zeros((runs, len(self._times), size)) for size in self._sizes))

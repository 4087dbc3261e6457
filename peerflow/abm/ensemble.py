"""Many runs on a network, shared among threads."""

from collections.abc import Callable, Sequence

from peerflow.abm.engine import NEEDS_ROOM, start_of, work_in_room
from peerflow.abm.population import AgentPopulation
from peerflow.abm.run_state import grown, new_run_state
from peerflow.abm.snapshots import NONE, Snapshots, parts_of
from peerflow.abm.stepping import SteppedRun
from peerflow.abm.time_dependence import new_timing
from peerflow.jit.compiler import kernel
from peerflow.runtime.batch import Batch
from peerflow.runtime.workers import Output, Queue, share_runs, take_run

Script = Callable[[SteppedRun, int, Output], object]
"""Is handed a run that has just begun, and its number. It may take the run some of the way, and change it."""


def simulate_agents(
    agents_by_setup: Sequence[AgentPopulation], batch: Batch, output: Output, threads: int, script: Script | None = None
) -> None:
    """Fill `output` with runs. There is a society for each of the batch's setups."""
    if script or any(each.redraw for each in agents_by_setup):
        _one_by_one(agents_by_setup, batch, output, threads, script)
        return
    starts = [start_of(agents, batch, index) for index, agents in enumerate(agents_by_setup)]

    def work(queue: Queue) -> None:
        waiting = -1
        for agents, start in zip(agents_by_setup, starts, strict=True):
            world = new_run_state(agents, start.ties)
            world.progress["run"], timing = waiting, new_timing(agents, world)
            unused = Snapshots(parts_of(world, start.ties), NONE, NONE)
            while work_in_room(world, timing, start, batch, unused, output, queue) == NEEDS_ROOM:
                world = grown(world)
            if (waiting := world.progress["run"][0]) < 0:
                break

    share_runs("abm", work, output, threads)


def _one_by_one(
    agents_by_setup: Sequence[AgentPopulation], batch: Batch, output: Output, threads: int, script: Script | None
) -> None:
    each = batch.data.repeats * len(batch.data.parameters)

    def work(queue: Queue) -> None:
        index, run = -1, None
        while (number := _take(queue)) >= 0:
            if run is None or number // each != index:
                index = number // each
                run = SteppedRun(agents_by_setup[index], batch, index, queue)
            run.begin(number)
            if script:
                script(run, number, output)
            run.fill(output)

    share_runs("abm", work, output, threads)


@kernel
def _take(queue: Queue) -> int:
    return take_run(queue)

"""Many runs on a network, shared among threads."""

from collections.abc import Callable, Sequence

from peerflow.abm.engine import NEEDS_ROOM, start_of, work_in_room
from peerflow.abm.people.population import AgentPopulation
from peerflow.abm.run_state import grown, new_run_state
from peerflow.abm.stepping import SteppedRun
from peerflow.model.sentinels import NO_RUN, NOT_FOUND
from peerflow.runtime.batch import Batch
from peerflow.runtime.output import Output
from peerflow.runtime.workers import Queue, next_run, share_runs

Script = Callable[[SteppedRun, int, Output], object]
"""Is handed a run that has just begun, and its number. It may take the run some of the way, and change it."""


def simulate_agents(
    agents_by_setup: Sequence[AgentPopulation], batch: Batch, output: Output, threads: int, script: Script | None = None
) -> None:
    """Fill `output` with runs. There are agents for each of the batch's setups."""
    if script or any(agents.redraw for agents in agents_by_setup):
        _one_by_one(agents_by_setup, batch, output, threads, script)
        return
    starts = [start_of(agents, batch, index) for index, agents in enumerate(agents_by_setup)]

    def work(queue: Queue) -> None:
        waiting = NO_RUN  # One that was taken from the queue, but belongs to a later setup.
        for agents, start in zip(agents_by_setup, starts, strict=True):
            run = new_run_state(agents, start.ties)
            run.progress["number"] = waiting
            while work_in_room(run, start, batch, output, queue) == NEEDS_ROOM:
                run = grown(run)
            waiting = run.progress["number"][0]
            if waiting == NO_RUN:
                break

    share_runs("abm", work, output, threads)


def _one_by_one(
    agents_by_setup: Sequence[AgentPopulation], batch: Batch, output: Output, threads: int, script: Script | None
) -> None:
    runs_per_setup = batch.data.repeats * len(batch.data.parameters)

    def work(queue: Queue) -> None:
        index = NOT_FOUND
        while (number := next_run(queue)) != NO_RUN:
            if number // runs_per_setup != index:
                index = number // runs_per_setup
                run = SteppedRun(agents_by_setup[index], batch, index, queue)
            run.begin(number)
            if script:
                script(run, number, output)
            run.fill(output)

    share_runs("abm", work, output, threads)

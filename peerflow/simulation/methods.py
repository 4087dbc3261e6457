"""The methods of simulation. Each is one record, which names its engine and declares what it supports.

Everything else asks a record what it supports, and not for its name. An engine is imported when it is first used.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, NamedTuple

from peerflow.model.errors import ModelError, listed

if TYPE_CHECKING:
    from peerflow.abm.ensemble import Script
    from peerflow.abm.people.population import AgentPopulation
    from peerflow.runtime.batch import Batch
    from peerflow.runtime.output import Output

Capability = Literal[
    "chance",  # Runs differ, and count whole people.
    "network",
    "changing ties",
    "log",
    "risk",  # It gives each person's chance of using.
]
_STEPS = 10_000
"""Of "dp5", by default."""


class Work(NamedTuple):
    """What an engine is given. Any stages have been spelled out."""

    batch: "Batch"
    threads: int
    options: Mapping[str, float]
    """Among them, those of its solver."""
    agents: "Sequence[AgentPopulation]" = ()
    """On a network, those of each of the batch's setups."""
    script: "Script | None" = None


@dataclass(frozen=True)
class MethodRecord:
    name: str
    title: str
    """As tables and figures show it."""
    engine: "Callable[[Work, Output], None]"
    """Makes the runs, and writes them into the output."""
    supports: frozenset[Capability] = frozenset()
    solver: Mapping[str, Callable[[float], float] | None] = field(default_factory=dict)
    """The options of its solver. Each that has a default has a function that gives it, from the end of the run."""
    lanes: int = 1
    """The fewest runs that keep its vector kernels busy."""
    kernel: "Callable[[Batch, Output], Callable[[], None] | None] | None" = None
    """If it has one, this gives a call that makes the same runs in the caller's thread, as often as it is called."""

    def require(self, capability: Capability, what: str) -> None:
        """Refuse to do something that needs a capability which it lacks."""
        if capability not in self.supports:
            able = listed(methods_with(capability))
            raise ModelError(f'the method "{self.name}" cannot {what}. That is an option of {able}.')


def _adaptive_steps(work: Work, output: "Output") -> None:
    from peerflow.ode.adaptive_step import solve_adaptive
    from peerflow.ode.step_control import tolerance_of

    tolerance = tolerance_of(work.batch.setups[0], work.options["rtol"], work.options.get("atol"))
    solve_adaptive(work.batch, output, work.threads, tolerance)


def _usual_rtol(end: float) -> float:
    from peerflow.ode.step_control import RTOL

    return RTOL


def _fixed_steps(work: Work, output: "Output") -> None:
    from peerflow.ode.fixed_step import solve_fixed

    solve_fixed(work.batch, output, work.threads, work.options["step"])


def _direct_method(work: Work, output: "Output") -> None:
    from peerflow.gillespie.direct import simulate_direct
    from peerflow.gillespie.direct_vectorised import simulate_direct_vectorised
    from peerflow.gillespie.lane_events import events_suit_lanes

    engine = simulate_direct_vectorised if events_suit_lanes(work.batch.setups[0].table) else simulate_direct
    engine(work.batch, output, work.threads)


def _direct_kernel(batch: "Batch", output: "Output") -> Callable[[], None] | None:
    from peerflow.gillespie.direct_vectorised import repeatable_direct
    from peerflow.gillespie.lane_events import events_suit_lanes

    return repeatable_direct(batch, output) if events_suit_lanes(batch.setups[0].table) else None


def _tau_leaping(work: Work, output: "Output") -> None:
    from peerflow.gillespie.tau_vectorised import simulate_tau_leaping

    simulate_tau_leaping(work.batch, output, work.threads)


def _agents(work: Work, output: "Output") -> None:
    from peerflow.abm.ensemble import simulate_agents

    simulate_agents(work.agents, work.batch, output, work.threads, work.script)


def _pair_approximation(work: Work, output: "Output") -> None:
    from peerflow.ode.pairs.pair_solutions import solve_pairs
    from peerflow.simulation.pair_runs import tied_people

    solve_pairs([tied_people(agents) for agents in work.agents], work.batch, output, work.threads, work.options["rtol"])


_RECORDS = (
    MethodRecord("ode", "ODE", _adaptive_steps, solver={"rtol": _usual_rtol, "atol": None}, lanes=16),
    MethodRecord("dp5", "ODE, fixed step", _fixed_steps, solver={"step": lambda end: (end or 1.0) / _STEPS}),
    MethodRecord(
        "ssa", "Gillespie (ssa)", _direct_method, frozenset({"chance", "log"}), lanes=64, kernel=_direct_kernel
    ),
    MethodRecord("tau", "Leaping (tau)", _tau_leaping, frozenset({"chance"}), lanes=64),
    MethodRecord("abm", "Network (abm)", _agents, frozenset({"chance", "network", "changing ties", "log"})),
    MethodRecord(
        "pair", "Pair approximation", _pair_approximation, frozenset({"network", "risk"}), {"rtol": lambda end: 1e-8}
    ),
)
METHODS: Mapping[str, MethodRecord] = {record.name: record for record in _RECORDS}


def methods_with(*capabilities: Capability) -> tuple[str, ...]:
    """Return the names of those that support any of some capabilities."""
    return tuple(name for name, record in METHODS.items() if record.supports.intersection(capabilities))


def methods_taking(option: str) -> tuple[str, ...]:
    """Return the names of those whose solver has an option."""
    return tuple(name for name, record in METHODS.items() if option in record.solver)

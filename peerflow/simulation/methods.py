"""The methods of simulation. Each is one `Engine`, which names its function and declares what it supports.

Everything else asks an engine what it supports, and not for its name. Its code is imported when it is first used.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Literal

from peerflow.model.errors import ModelError, listed

if TYPE_CHECKING:
    from peerflow.model.features import Lacks
    from peerflow.runtime.batch import Batch, Microstates
    from peerflow.runtime.output import Output
    from peerflow.simulation.ensemble import Ensemble, EnsembleState, Work
    from peerflow.simulation.setting import Setting

_STEPS = 10_000
"""Of "dp5", by default."""

Capability = Literal[
    "stochastic",  # Runs differ, and count whole people.
    "network",
    "changing ties",
    "log",
    "risk",  # It gives each person's chance of using.
]


@dataclass(frozen=True)
class Engine:
    """A method of simulation."""

    name: str
    title: str
    """As tables and figures show it."""
    run: Callable[[Work, Output], Microstates | None]
    """Makes the batch's runs, from the time at which it `begins`, and writes them into the output."""
    supports: frozenset[Capability] = frozenset()
    solver: Mapping[str, Callable[[float], float] | None] = field(default_factory=dict)
    """The options of its solver. Each that has a default has a function that gives it, from the end of the run."""
    lanes: int = 1
    """The fewest runs that keep its vector kernels busy."""
    kernel: Callable[[Batch, Output], Callable[[], None]] | None = None
    """If it has one, this gives a call that makes the same runs in the caller's thread, as often as it is called."""
    lacks: Lacks = field(default_factory=dict)
    """The features of a model that it refuses."""

    def start(
        self,
        setting: Setting,
        runs: int | EnsembleState,
        options: Mapping[str, float],
        threads: int,
        in_this_thread: bool = False,
    ) -> Ensemble:
        """Return so many runs at time 0, or runs that go on from a state. The setting's stages are spelled out.

        A caller who advances them `in_this_thread` must not be the main one, which has to hear Ctrl-C.
        """
        from peerflow.simulation.ensemble import Ensemble

        kernel = self.kernel if in_this_thread else None
        return Ensemble(self.run, kernel, "stochastic" in self.supports, setting, runs, options, threads)


def _adaptive_steps(work: Work, output: Output) -> None:
    from peerflow.ode.adaptive_step import solve_adaptive
    from peerflow.ode.step_control import tolerance_of

    tolerance = tolerance_of(work.batch.setups[0], work.options["rtol"], work.options.get("atol"))
    solve_adaptive(work.batch, output, work.threads, tolerance)


def _usual_rtol(end: float) -> float:
    from peerflow.ode.step_control import RTOL

    return RTOL


def _fixed_steps(work: Work, output: Output) -> None:
    from peerflow.ode.fixed_step import solve_fixed

    solve_fixed(work.batch, output, work.threads, work.options["step"])


def _gillespie(work: Work, output: Output, leaping: bool) -> None:
    from peerflow.gillespie.driver import simulate_gillespie

    simulate_gillespie(work.batch, output, work.threads, leaping)


def _gillespie_kernel(batch: Batch, output: Output, leaping: bool) -> Callable[[], None]:
    from peerflow.gillespie.driver import repeatable_gillespie

    return repeatable_gillespie(batch, output, leaping)


def _agents(work: Work, output: Output) -> Microstates | None:
    from peerflow.abm.many_runs import resume_agents, simulate_agents

    if work.microstates:
        return resume_agents(work.agents[0], work.microstates, work.batch, output, work.threads)
    simulate_agents(work.agents, work.batch, output, work.threads, work.script)
    return None


def _pair_approximation(work: Work, output: Output) -> Microstates | None:
    from peerflow.simulation.pair_runs import run_pairs

    return run_pairs(work, output)


_ENGINES = (
    Engine("ode", "ODE", _adaptive_steps, solver={"rtol": _usual_rtol, "atol": None}, lanes=16),
    Engine("dp5", "ODE, fixed step", _fixed_steps, solver={"step": lambda end: (end or 1.0) / _STEPS}),
    Engine(
        "ssa",
        "Gillespie (ssa)",
        partial(_gillespie, leaping=False),
        frozenset({"stochastic", "log"}),
        lanes=64,
        kernel=partial(_gillespie_kernel, leaping=False),
    ),
    Engine(
        "tau",
        "Tau-leaping (tau)",
        partial(_gillespie, leaping=True),
        frozenset({"stochastic"}),
        lanes=64,
        kernel=partial(_gillespie_kernel, leaping=True),
    ),
    Engine("abm", "Network (abm)", _agents, frozenset({"stochastic", "network", "changing ties", "log"})),
    Engine(
        "pair",
        "Pair approximation",
        _pair_approximation,
        frozenset({"network", "risk"}),
        {"rtol": lambda end: 1e-8},
        lacks={
            "rates that are nonlinear in contacts": 'Such a rate depends on several ties at once. Use "abm".',
            "rules for ties": 'It follows one fixed set of ties. Use "abm".',
        },
    ),
)
METHODS: Mapping[str, Engine] = {engine.name: engine for engine in _ENGINES}


def methods_with(*capabilities: Capability) -> tuple[str, ...]:
    """Return the names of those that support any of some capabilities."""
    return tuple(name for name, engine in METHODS.items() if engine.supports.intersection(capabilities))


def require(method: str, capability: Capability, what: str) -> None:
    """Refuse to do something that needs a capability which a method lacks."""
    if capability not in METHODS[method].supports:
        raise ModelError(
            f'the method "{method}" cannot {what}. That is an option of {listed(methods_with(capability))}.'
        )


def methods_taking(option: str) -> tuple[str, ...]:
    """Return the names of those whose solver has an option."""
    return tuple(name for name, engine in METHODS.items() if option in engine.solver)

"""The options of `simulate`, checked, and the backend that they call for."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from peerflow.formats.model_file import ModelLike, load
from peerflow.jit.xoshiro import key_of
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError, listed
from peerflow.model.setup import Setup, assigned_in, set_up, with_schedules
from peerflow.model.stages import staging_of
from peerflow.model.values import checked_seed
from peerflow.runs.cautions import notes_on_setting
from peerflow.runs.checkpoint import Checkpoint
from peerflow.runs.log import LOG_NAMES, with_log
from peerflow.runs.options import ON_NETWORK, OPTIONS_OF, check_usable, given, output_times, thread_count
from peerflow.runs.parts import gathered
from peerflow.runs.provenance import network_record, provenance
from peerflow.runs.result import new_output
from peerflow.runtime.batch import Batch, new_batch
from peerflow.runtime.stopping_rule import StoppingRule
from peerflow.runtime.workers import Output

if TYPE_CHECKING:
    from peerflow.abm.ensemble import Script
    from peerflow.abm.population import AgentPopulation

STEPS = 10_000
_SHARED = ("end", "points", "times", "population", "parameters", "initial", "flows", "log", "threads", "client")
_LOGGING = ("ssa", "abm")
_OPTIONS = (*_SHARED, *dict.fromkeys(name for names in OPTIONS_OF.values() for name in names))


class Setting(NamedTuple):
    """Where runs take place."""

    setup: Setup
    agents: "AgentPopulation | None"

    def spelled_out(self) -> "Setting":
        """Return the same with a compartment for each stage."""
        setup = staging_of(self.setup.model).setup(self.setup)
        return Setting(setup, self.agents and replace(self.agents, setup=setup))


class Job:
    def __init__(self, model: ModelLike, method: str, **options: Any) -> None:
        self.model, self.method = load(model), method
        options = given(**{values.choice("option", name, _OPTIONS): value for name, value in options.items()})
        check_usable(method, {name: value for name, value in options.items() if name not in _SHARED})
        if "parameters" in options:
            self.model, options["parameters"] = with_schedules(self.model, options["parameters"])
        if hasattr(options.get("initial"), "iloc"):
            options["initial"] = values.table(options["initial"])
        for name in ("flows", "log"):
            if options.get(name, False) not in (True, False):
                raise ModelError(f"{name} must be True or False, not {options[name]!r}.")
        self.log = bool(options.pop("log", False))
        if self.log and method not in _LOGGING:
            raise ModelError(f'the method "{method}" cannot keep a log. That is an option of {listed(_LOGGING)}.')
        self.flows, self.threads = bool(options.get("flows")), thread_count(options.pop("threads", None))
        self.client = options.pop("client", None)
        self.checkpoint: Checkpoint | None = None
        evenly = "times" not in options
        self.times = output_times(*(options.pop(name, None) for name in ("end", "points", "times")))
        self.options: dict[str, Any] = {"times": self.times}
        """All that decides the result, but for the seed."""
        if evenly:
            self.options = {"end": self.times[-1], "points": len(self.times)}
        self.seed = checked_seed(options.pop("seed", None)) if "seed" in OPTIONS_OF[method] else None
        self.runs = values.whole("runs", options.get("runs", 1), least=1)
        self.options |= options | self._solver_options(options) | ({} if self.seed is None else {"runs": self.runs})
        self.options |= {"log": True} if self.log else {}

    @property
    def random(self) -> bool:
        return "seed" in OPTIONS_OF[self.method]

    @property
    def dimensions(self) -> list[str]:
        """The names that a result of `simulate` needs for itself."""
        taken = {"run": self.seed is not None, "group": self.model.groups, "flow": self.flows, "transition": self.flows}
        return ["time", *(name for name, used in taken.items() if used), *(LOG_NAMES if self.log else ())]

    def by(self, method: str) -> Self:
        """Return the same job for another method, with which it can run the same settings."""
        job = copy.copy(self)
        job.method, job.runs = method, self.runs if "runs" in OPTIONS_OF[method] else 1
        job.options = self.options | job._solver_options(self.options)
        return job

    def until(self, end: float) -> Self:
        """Return the same job with one output time."""
        job = copy.copy(self)
        job.times = np.array([float(end)])
        job.options = {name: value for name, value in self.options.items() if name not in ("points", "times")}
        job.options["end"] = end
        return job

    def setting(self, **changes: Any) -> Setting:
        """Return the people and their network. `changes` can replace `population` and `initial`."""
        options = self.options | changes
        start: dict[str, Any] = {name: options.get(name) for name in ("population", "parameters", "initial")}
        if self.method != "abm":
            setup = set_up(self.model, **start)
            return Setting(setup.in_whole_people() if self.random else setup, None)
        from peerflow.abm.population import populate

        assert self.seed is not None
        agents = populate(self.model, self.seed, **start, **{key: options[key] for key in ON_NETWORK if key in options})
        return Setting(agents.setup, agents)

    def run(
        self,
        settings: Sequence[Setting],
        sets: Floats | None = None,
        stopping_rule: StoppingRule | None = None,
        script: "Script | None" = None,
    ) -> Output:
        """Make the runs in each setting, with each of the `sets` of parameter values. A `script` is for "abm"."""
        if self.client is None and self.checkpoint is None:
            return self.run_here(settings, sets, stopping_rule, script)
        if self.log or script:
            raise ModelError("runs that keep a log, or histories, cannot use a cluster or a checkpoint.")
        return gathered(self, settings, settings[0].setup.parameters[None] if sets is None else sets, stopping_rule)

    def run_here(
        self,
        settings: Sequence[Setting],
        sets: Floats | None,
        stopping_rule: StoppingRule | None,
        script: "Script | None" = None,
        repeats: range | None = None,
    ) -> Output:
        """Make the runs in this process: all of them, or in each case only some `repeats`."""
        repeats = range(self.runs) if repeats is None else repeats
        unstaged = settings[0].setup
        staging, settings = staging_of(self.model), [each.spelled_out() for each in settings]
        setups, agents_by_setup = [each.setup for each in settings], [each.agents for each in settings if each.agents]
        batch = new_batch(
            setups,
            len(repeats),
            key_of(self.seed or 0),
            sets,
            stopping_rule and stopping_rule.over(staging.slots),
            repeats.start,
        )
        batch = self._with_assigned_starts(batch, unstaged, sets)
        runs = len(settings) * len(batch.data.parameters) * len(repeats)
        output = new_output(staging.model, self.times, runs, self.random, self.flows)
        if self.log:
            output = with_log(output, partial(self._fill, batch, agents_by_setup, script), staging.rows)
        else:
            self._fill(batch, agents_by_setup, script, output)
        return output._replace(states=staging.fold(output.states), flows=staging.fold(output.flows, rows=True))

    def _with_assigned_starts(self, batch: Batch, setup: Setup, sets: Floats | None) -> Batch:
        """Give each run its own start, if an initial assignment makes that depend on the set of parameters."""
        if sets is None or not setup.model.initial_assignments:
            return batch
        starts = assigned_in(setup, sets)[1].reshape(len(sets), -1)
        if np.allclose(starts, setup.start.ravel(), rtol=1e-12, atol=0):
            return batch
        is_whole = np.allclose(starts, np.rint(starts), rtol=1e-13, atol=1e-9)
        if self.method == "abm" or len(batch.setups) > 1 or (self.random and not is_whole) or not (starts >= 0).all():
            raise ModelError(
                "an initial assignment makes the start depend on what is varied. That needs starts of 0 or more, in "
                'whole people for a random method, and cannot be done by "abm".'
            )
        starts = np.pad(
            np.rint(starts) if self.random else starts, ((0, 0), (0, batch.data.starts.shape[1] - starts.shape[1]))
        )
        return batch._replace(data=batch.data._replace(starts=np.repeat(starts, batch.data.repeats, axis=0)))

    def _fill(
        self, batch: Batch, agents_by_setup: "Sequence[AgentPopulation]", script: "Script | None", output: Output
    ) -> None:
        # Each backend is imported when it is first used.
        if self.method == "ode":
            from peerflow.ode.adaptive_step import solve_adaptive
            from peerflow.ode.step_control import tolerance_of

            tolerance = tolerance_of(batch.setups[0], self.options["rtol"], self.options.get("atol"))
            solve_adaptive(batch, output, self.threads, tolerance)
        elif self.method == "dp5":
            from peerflow.ode.fixed_step import solve_fixed

            solve_fixed(batch, output, self.threads, self.options["step"])
        elif self.method == "abm":
            from peerflow.abm.ensemble import simulate_agents

            simulate_agents(agents_by_setup, batch, output, self.threads, script)
        elif self.method == "tau":
            from peerflow.gillespie.tau_leaping import simulate_tau_leaping

            simulate_tau_leaping(batch, output, self.threads)
        elif self.log or self.model._table.changing:
            from peerflow.gillespie.direct import simulate_direct

            simulate_direct(batch, output, self.threads)
        else:
            from peerflow.gillespie.direct_vectorised import simulate_direct_vectorised

            simulate_direct_vectorised(batch, output, self.threads)

    def provenance(self, settings: Sequence[Setting], **labels: Any) -> dict[str, Any]:
        """Return the result's `attrs`. Without `labels`, it is labelled with the method."""
        attrs, options = labels or {"method": self.method}, self.options
        if agents := settings[0].agents:
            # Several settings have generated networks, which the seed gives again.
            attrs |= network_record(agents, with_ties=len(settings) == 1)
            if "network" in attrs and not isinstance(options["network"], str | Mapping):
                options = {name: value for name, value in options.items() if name not in ("network", "weight")}
        if notes := notes_on_setting(*settings[0]):
            attrs["notes"] = "\n".join(notes)
        return attrs | provenance(self.model, options, self.seed)

    def _solver_options(self, options: Mapping[str, Any]) -> dict[str, float]:
        if self.method == "dp5":
            return {"step": values.positive("step", options.get("step", (self.times[-1] or 1.0) / STEPS))}
        if self.method != "ode":
            return {}
        from peerflow.ode.step_control import RTOL

        rtol = values.positive("rtol", options.get("rtol", RTOL))
        if not 1e-14 <= rtol < 1:
            raise ModelError(f"rtol must be at least 1e-14 and below 1, not {rtol:g}.")
        return {"rtol": rtol} | ({"atol": values.positive("atol", options["atol"])} if "atol" in options else {})

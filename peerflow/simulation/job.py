"""A job: a model, a method and their options, checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from peerflow.formats.models.model_file import Model, ModelLike, load
from peerflow.jit.host import memory_size
from peerflow.model import values
from peerflow.model.arrays import Floats
from peerflow.model.errors import ModelError, info, listed
from peerflow.model.features import refuse_unsupported
from peerflow.model.model import table_of
from peerflow.model.setup import Setup, set_up
from peerflow.model.time.calendar import Calendar
from peerflow.model.time.model_times import notes_on_idle_times
from peerflow.model.values import checked_seed
from peerflow.results.drawn_walks import step_lengths_in, with_drawn_walks
from peerflow.results.draws import Draws, read_draws
from peerflow.results.notes import with_notes
from peerflow.results.posterior_setting import opened_draws, setting_of
from peerflow.results.provenance import in_json, provenance
from peerflow.simulation.arguments.options import (
    NetworkOptions,
    StartOptions,
    TimeOptions,
    check_usable,
    given,
    picked,
    thread_count,
)
from peerflow.simulation.arguments.output_times import output_times
from peerflow.simulation.arguments.timing import Context, Timed, in_model_time
from peerflow.simulation.cautions import notes_on_observed_ties, notes_on_pairs, notes_on_setting
from peerflow.simulation.checkpoint import Checkpoint
from peerflow.simulation.ensemble import Ensemble, EnsembleState
from peerflow.simulation.log import LOG_NAMES
from peerflow.simulation.methods import METHODS, Capability, Engine, require
from peerflow.simulation.setting import Setting

if TYPE_CHECKING:
    import xarray

    from peerflow.abm.people.population import AgentPopulation
    from peerflow.networks.recipes import Recipe

_RUNS_WITH_DRAWS = 1_000
_BYTES_FOR_A_RUN = 100
_BYTES_FOR_A_SLOT = 8
_LEAST_RTOL = 1e-14
_UNRECORDED = ("threads", "client", "checkpoint", "seed", "log", "summary", "draws", *TimeOptions.__annotations__)
"""Those that have no bearing on a result, or that it records in another form."""


@dataclass(frozen=True, eq=False)
class Job:
    model: Model
    method: str
    options: Mapping[str, Any]
    """All that decides the result, but for the seed. The result records these."""
    times: Floats
    runs: int
    seed: int | None
    flows: bool
    log: bool
    summary: bool
    threads: int
    client: Any
    checkpoint: Checkpoint | None
    draws: Draws | None = None
    risk: bool = False
    """Whether "pair" is to keep each person's."""
    measures_ties: bool = False
    """Whether "abm" is to keep all of `TIE_MEASURES`."""
    calendar: Calendar = field(default_factory=Calendar)
    recipe: "Recipe | None" = None
    """The network that its options name, read and in model time."""
    notes: tuple[str, ...] = ()
    """On how its times were read, and on what it took from a posterior."""

    @property
    def engine(self) -> Engine:
        return METHODS[self.method]

    def supports(self, capability: Capability) -> bool:
        return capability in self.engine.supports

    @property
    def on_network(self) -> bool:
        return self.supports("network")

    @property
    def random(self) -> bool:
        return self.supports("stochastic")

    @property
    def in_whole_people(self) -> bool:
        """Whether it starts with them."""
        return self.random or self.on_network

    @property
    def dimensions(self) -> list[str]:
        """The names that a result of `simulate` needs for itself."""
        taken = {
            "run": self.random or self.draws,
            "group": self.model.groups,
            "flow": self.flows,
            "transition": self.flows,
        }
        taken |= dict.fromkeys(("risk", "person"), self.supports("risk") and bool(self.model.using))
        return ["time", *(name for name, used in taken.items() if used), *(LOG_NAMES if self.log else ())]

    def with_options(self, more: Mapping[str, Any]) -> Self:
        return replace(self, options={**self.options, **more})

    def without_options(self, *names: str) -> Self:
        return replace(self, options={name: value for name, value in self.options.items() if name not in names})

    def by(self, method: str) -> Self:
        """Return the same job for another method, with which it can run the same settings."""
        job = replace(self, method=method)
        job = replace(job, runs=self.runs if job.random or self.draws else 1)
        return job.with_options(_solver_options(job.engine, self.options, self.times[-1]))

    def until(self, end: float) -> Self:
        """Return the same job with one output time."""
        job = replace(self, times=np.array([float(end)]))
        return job.without_options("points", "times").with_options({"end": end})

    def setting(self, population: float | None = None) -> Setting:
        """Return the people and their network. A `population` replaces the job's own."""
        start = picked({**self.options, **given(population=population)}, StartOptions)
        if not self.on_network:
            setup = set_up(self.model, **start)
            return Setting(setup.in_whole_people() if self.random else setup, None)
        from peerflow.abm.people.population import populate

        assert self.seed is not None
        network = picked({**self.options, **given(network=self.recipe)}, NetworkOptions)
        agents = populate(self.model, self.seed, **start, **network)
        return Setting(agents.setup, agents)

    def start(self, setting: Setting, runs: int | EnsembleState, in_this_thread: bool = False) -> Ensemble:
        """Return runs by its method that can be advanced, as `Engine.start` does."""
        return self.engine.start(setting, runs, self.options, self.threads, in_this_thread)

    def for_a_part(self) -> Self:
        """Return the job of whoever makes one part of its runs."""
        return replace(self, client=None, checkpoint=None, threads=1 if self.client else self.threads)

    def claim_checkpoint(self, attrs: Mapping[str, Any]) -> None:
        """If it has a checkpoint, begin or resume there the work that a result's `attrs` describe."""
        if self.checkpoint:
            self.checkpoint.claim(self.seed, {**attrs, **given(draws=self.draws and self.draws.record)})

    def drawn_models(self, setting: Setting, runs: range, sets: Floats | None = None) -> tuple[Floats, Floats]:
        """Return the parameters and the start of each of some runs, as `Draws.models` does."""
        assert self.draws is not None
        draws = self.draws.for_people(setting.setup, bool(setting.agents and setting.agents.have_given_states))
        return draws.models(setting.setup, runs, self.in_whole_people, sets)

    def with_drawn_unknown(self, setup: Setup) -> Setup:
        """Return a setup with NaN for each parameter that differs from run to run."""
        return self.draws.with_drawn_unknown(setup) if self.draws else setup

    def without_drawn_starts(self, reason: str) -> Self:
        if self.draws is None:
            return self
        names = self.draws.named_in(self.model.compartments)
        notes = [info(f"The drawn starting values of {listed(names)} are not used, since {reason}.")] if names else []
        return replace(
            self, draws=self.draws.without(names, self.model.groups)._replace(notes=self.draws.notes + notes)
        )

    def with_draws(self, result: "xarray.Dataset", kept: int | None = None) -> "xarray.Dataset":
        """Return a result with each run's own values, if it has any. It may have `kept` only its first runs."""
        return self.draws.added_to(result, kept) if self.draws else result

    def notes_on_times(self, setting: Setting, end: float | None = None) -> list[str]:
        """Return its own notes, and those on what lies outside its runs. These may have another `end` than its own."""
        if end is None and self.options.keys() & {"end", "times"}:
            end = self.times[-1]
        if end is None or "at" in self.options:
            return list(self.notes)
        idle = notes_on_idle_times(self.model, end, setting.setup.parameters[None])
        return [*self.notes, *idle, *notes_on_observed_ties(setting.agents, end)]

    def provenance(
        self,
        settings: Sequence[Setting],
        analysis: str | None = None,
        method: str | None = None,
        end: float | None = None,
    ) -> dict[str, Any]:
        """Return the `attrs` of a result of some `analysis`, or with None of `simulate`."""
        attrs = given(analysis=analysis, method=method) if analysis else {"method": self.method}
        options = self.options
        if agents := settings[0].agents:
            # Several settings have generated networks, which the seed gives again.
            attrs |= network_record(agents, with_ties=len(settings) == 1)
            if "network" in attrs and not isinstance(options["network"], str | Mapping):
                options = self.without_options("network", "weight").options
        notes = notes_on_setting(*settings[0]) + self.notes_on_times(settings[0], end)
        seed = self.seed
        if agents and not self.random:
            notes += notes_on_pairs(agents)
            seed = seed if agents.drawn or self.draws else None
        return with_notes(attrs, notes) | provenance(self.model, options, seed)


def new_job(
    model: ModelLike,
    method: str,
    options: Mapping[str, Any],
    context: Context | None = None,
    recipe: "Recipe | None" = None,
) -> Job:
    """Check some of the `RunOptions`, and perhaps `at`, of which none may be a None that stands for its default.

    `recipe` is the network of the options, if it has been read already.
    """
    options = dict(options)
    summary = _switch("summary", options)
    checkpoint = Checkpoint(options["checkpoint"]) if "checkpoint" in options else None
    loaded = load(model)
    is_drawn = "draws" in options
    check_usable(method, [name for name in options if not (is_drawn and name in ("runs", "seed"))])
    engine = METHODS[method]
    recipe = recipe or recipe_in(options)
    if is_drawn:
        options["draws"] = opened_draws(options["draws"])
    loaded, options, calendar, recipe, notes = _in_one_setting(loaded, engine, options, context or Context(), recipe)
    times = output_times(options.get("end"), options.get("points"), options.get("times"))
    if is_drawn:
        loaded = with_drawn_walks(loaded, options["draws"], options.get("at", _end_in(options, times)))
    refuse_unsupported(loaded, f'the method "{method}"', engine.lacks)
    if hasattr(options.get("initial"), "iloc"):
        options["initial"] = values.table(options["initial"])
    flows = _switch("flows", options)
    log = _switch("log", options)
    if log:
        require(method, "log", "keep a log")
    threads = thread_count(options.get("threads"))
    seed = None
    has_runs = "stochastic" in engine.supports or is_drawn
    if has_runs or "network" in engine.supports:  # A network may be drawn.
        seed = checked_seed(options.get("seed", checkpoint.seed if checkpoint else None))
    runs = values.whole("runs", options.get("runs", _RUNS_WITH_DRAWS if is_drawn else 1), least=1)
    if not summary:
        mend = "Ask for fewer, or have simulate or sweep keep only summaries, with summary=True or --summary"
        refuse_too_many(runs, "runs", loaded, mend)
    draws = None
    if is_drawn:
        people = len(recipe.base) if recipe and recipe.base else options.get("population")
        whole_people = bool(engine.supports & {"stochastic", "network"})
        draws = read_draws(loaded, options, seed or 0, runs, whole_people, people)

    recorded: dict[str, Any] = {"times": times} if "times" in options else {"end": times[-1], "points": len(times)}
    recorded |= {name: value for name, value in options.items() if name not in _UNRECORDED}
    recorded |= _solver_options(engine, options, times[-1])
    recorded |= given(runs=runs if has_runs else None, log=log or None, summary=summary or None)
    client = options.get("client")
    job = Job(loaded, method, recorded, times, runs, seed, flows, log, summary, threads, client, checkpoint, draws)
    return replace(job, calendar=calendar, recipe=recipe, notes=tuple(notes))


def _end_in(options: Mapping[str, Any], times: Floats) -> float | None:
    """Without one, some analyses go on for as long as they need."""
    return float(times[-1]) if options.keys() & {"end", "times"} else None


def network_record(agents: "AgentPopulation", with_ties: bool = True) -> dict[str, Any]:
    """Return what a result records of its network."""
    attrs = {"network_recipe": in_json(agents.drawn)} if agents.drawn else {}
    return attrs | (agents.recorded.record if agents.recorded and with_ties else {})


def recipe_in(options: Mapping[str, Any]) -> "Recipe | None":
    """Read the network that some options name, if they name any."""
    if "network" not in options:
        return None
    from peerflow.networks.recipes import recipe_for

    return recipe_for(options["network"], options.get("mean_degree"), options.get("weight", "weight"))


def _in_one_setting(
    model: Model, engine: Engine, options: Mapping[str, Any], context: Context, recipe: "Recipe | None"
) -> Timed:
    """Fill in what a posterior among the options carries, and put all times on one calendar."""
    posterior = setting_of(options.get("draws"))
    if posterior is None:
        return in_model_time(model, options, recipe, context)
    options, notes = posterior.carried_into(options, model, "network" in engine.supports, recipe)
    calendar = context.calendar or posterior.calendar(model.units.get("t", ""))
    timed = in_model_time(model, options, recipe, context._replace(calendar=calendar))
    on_origin = posterior.notes_on(timed.calendar)
    if on_origin and (drifting := step_lengths_in(options["draws"])):
        raise ModelError(f'{on_origin[0]} But "{min(drifting)}" drifts from that time on, so they must keep it.')
    return timed._replace(notes=[*timed.notes, *on_origin, *notes])


def refuse_too_many(count: int, noun: str, model: Model, mend: str = "Ask for fewer") -> None:
    """Refuse more runs or particles than there is memory to keep even one state of each, and to work on it."""
    needed = count * (_BYTES_FOR_A_RUN + _BYTES_FOR_A_SLOT * table_of(model).slots)
    if needed > 1e8 and needed > memory_size():
        raise ModelError(
            f"{count:,} {noun} do not fit in memory: they need at least {needed / 1e9:,.1f} GB, and there are "
            f"{memory_size() / 1e9:,.1f}. {mend}."
        )


def _switch(name: str, options: Mapping[str, Any]) -> bool:
    value = options.get(name, False)
    if value not in (True, False):
        raise ModelError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def _solver_options(engine: Engine, options: Mapping[str, Any], end: float) -> dict[str, float]:
    solver = {}
    for name, default in engine.solver.items():
        if name in options:
            solver[name] = values.positive(name, options[name])
        elif default:
            solver[name] = values.positive(name, default(end))
    if not _LEAST_RTOL <= solver.get("rtol", _LEAST_RTOL) < 1:
        raise ModelError(f"rtol must be at least {_LEAST_RTOL:g} and below 1, not {solver['rtol']:g}.")
    return solver

"""A community, as a Mesa model, with its parameters and its data collector.

Mesa would turn some reporters into local functions, which cannot be pickled. So the collector has its own.
"""

import copy
import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from datetime import date
from fractions import Fraction
from functools import partial
from numbers import Real
from typing import Any, Self

import mesa
import numpy as np

from peerflow.abm.mesa.clock import OnOwnClock, SignatureForBatches, tidy
from peerflow.abm.mesa.person import Change, Person
from peerflow.abm.mesa.residents import Residents
from peerflow.abm.mesa.space import NetworkSpace
from peerflow.abm.people.population import AgentPopulation, bound_attributes, populate
from peerflow.abm.stepping import SteppedRun
from peerflow.formats.models.model_file import Model, ModelLike, load
from peerflow.formats.series.origins import calendar_of, origin_in
from peerflow.jit.xoshiro import key_of
from peerflow.model import values
from peerflow.model.arrays import Records
from peerflow.model.definition.description import Description
from peerflow.model.definition.labels import with_groups_merged
from peerflow.model.errors import ModelError, about, warn
from peerflow.model.expressions.syntax import split_group
from peerflow.model.sentinels import NOBODY
from peerflow.model.setup import with_schedules
from peerflow.model.stages import staging_of
from peerflow.model.strata.group_values import per_group
from peerflow.model.strata.groups import PLAIN_AXIS
from peerflow.model.time.calendar import Calendar
from peerflow.model.time.model_times import on_calendar, with_dates
from peerflow.model.values import PerGroup, Seed, checked_seed
from peerflow.networks.network_keys import Exposure, NetworkLike
from peerflow.networks.recipes import Recipe, recipe_for
from peerflow.networks.tie_calendar import dates_of_ties, ties_on_calendar
from peerflow.progress.bars import with_progress_bars
from peerflow.results.drawn_walks import step_lengths_in
from peerflow.results.draws import Draws, read_draws
from peerflow.results.posterior_setting import opened_draws, setting_of
from peerflow.runtime.batch import new_batch

_HEARD = ["time", "what", "node", "source", "target", "by"]
"""The fields of the log that a `Change` is made from."""


class SharedParameters(Mapping[str, PerGroup]):
    def __init__(self, model: Description, run: SteppedRun) -> None:
        self._model = model
        self._run = run
        self._rows = {name: row for row, name in enumerate(model.parameters)}

    def __getitem__(self, name: str) -> PerGroup:
        name, group = split_group(name)
        own = self._run.parameters[self._rows[name]]
        if group is not None:
            own = own[self._model.groups.members(group)]
        return tuple(own.tolist()) if np.ptp(own) else float(own[0])

    def __setitem__(self, name: str, value: object) -> None:
        ((name, value),) = with_groups_merged({name: value}, self, self._model.groups).items()
        row = self._rows[values.choice("parameter", name, self._rows)]
        with about(f'parameter "{name}"'):
            self._run.set_shared(row, np.array(per_group(value, self._model.groups)))

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        return repr(dict(self))


class Community(OnOwnClock):
    """A model's people on a network, as a Mesa model. Left alone, it follows run 0 of `simulate` with the same seed.

    Args:
        model: A `Model`, a catalog name or a path.
        draws: As in `simulate`. The community has the values of run 0, so each seed gives another draw.
        step_length: How much of the model's time passes in a `step`, inside which time is continuous. By default the
            class attribute, which is 1.
        rng: The seed, a whole number or a NumPy generator, under Mesa's name for it. `seed` means the same.
        person_class: A subclass of `Person`. A subclass of `Community` can also set this as a class attribute.
        model_reporters: More of them for `datacollector`, as in Mesa.
        agent_reporters: The same.
        kwargs: Parameters one by one, as Mesa's `batch_run` gives them.

    The other arguments are those of `simulate` for the method "abm". A community can be copied and pickled, and the
    copy goes on with the same numbers.

    Attributes:
        model: The peerflow model.
        parameters: The values that people share. They can be set.
        notes: How the people were placed. With `draws`, what was taken from a posterior, and what differs from it.
        grid: Mesa's network space, whose `G` is the graph.
        datacollector: Holds the time and the people in each compartment, at the start and after each step.
    """

    person_class: type[Person] = Person
    step_length = 1.0
    __signature__ = SignatureForBatches()

    @with_progress_bars()
    def __init__(
        self,
        model: ModelLike,
        network: NetworkLike = "complete",
        *,
        population: float | None = None,
        parameters: Mapping[str, Any] | None = None,
        initial: Mapping[str, Any] | None = None,
        mean_degree: float | None = None,
        exposure: Exposure | None = None,
        weight: str | None = "weight",
        origin: float | str | date | None = None,
        draws: Any = None,
        step_length: float | None = None,
        rng: Seed | None = None,
        seed: Seed | None = None,
        person_class: type[Person] | None = None,
        model_reporters: Mapping[str, Any] | None = None,
        agent_reporters: Mapping[str, Any] | None = None,
        **kwargs: object,
    ) -> None:
        if rng is not None and seed is not None:
            raise ModelError("rng and seed mean the same. Give one of them.")
        seed = checked_seed(seed if rng is None else rng)
        super().__init__(rng=seed)
        self.model = load(model)
        self.person_class = self.person_class if person_class is None else person_class
        if not (isinstance(self.person_class, type) and issubclass(self.person_class, Person)):
            raise ModelError(f"person_class must be a subclass of Person, not {self.person_class!r}.")
        if taken := [axis for axis in self.model.axes.keys() - {PLAIN_AXIS} if _is_taken(axis, self.person_class)]:
            raise ModelError(f'a person has an attribute for each axis, and "{min(taken)}" is taken. Rename the axis.')
        self.step_length = values.positive("step_length", self.step_length if step_length is None else step_length)
        self._steps_taken = 0
        self._step_began = Fraction(0)
        self._stepping = False
        if origin is not None and "origin" in self.model.parameters:
            kwargs["origin"] = origin
            origin = None
        if draws is not None and "draws" in self.model.parameters and isinstance(draws, Real):
            kwargs["draws"] = draws
            draws = None
        self.model, parameters = with_schedules(self.model, _merged(parameters, kwargs))
        given = {"population": population, "parameters": parameters, "initial": initial, "exposure": exposure}
        options = {name: value for name, value in given.items() if value is not None}
        recipe = recipe_for(network, mean_degree, weight)
        draws = opened_draws(draws)
        posterior = setting_of(draws)
        self.notes: list[str] = []
        if posterior:
            options, self.notes = posterior.carried_into(options, self.model, True, recipe)
        unit = self.model.units.get("t", "")
        calendar = posterior.calendar(unit) if posterior and origin is None else calendar_of(unit, origin_in(origin))
        parameters = options.get("parameters")
        self.model, recipe = _in_model_time(self.model, recipe, calendar, parameters)
        agents = populate(self.model, seed, network=recipe, attributes_to_come=True, **options)
        if draws is not None:
            people = len(recipe.base) if recipe.base else options.get("population")
            if drifting := step_lengths_in(draws):
                raise ModelError(f'draws: "{min(drifting)}" drifts, which a Community cannot follow. Use simulate.')
            drawn = read_draws(self.model, {**options, "draws": draws}, seed, 1, True, people)
            self.notes += (posterior.notes_on(calendar) if posterior else []) + drawn.notes[1:]
            agents = _with_first_draw(agents, drawn)
        self.notes += agents.notes
        for note in agents.notes if agents.imputed else ():
            warn(note)
        self._begin(agents, seed, list(bound_attributes(self.model, parameters).values()))
        self.datacollector = _new_collector(self, self.model.compartments, model_reporters, agent_reporters)
        self.datacollector.collect(self)

    def _begin(self, agents: AgentPopulation, seed: int, attributes: list[str]) -> None:
        """Start the engine, and make the people."""
        self._setup = agents.setup
        self._ties_change = agents.ties_change
        staging = staging_of(agents.setup.model)
        staged = replace(agents, setup=staging.setup(agents.setup), redraw=None)
        self._run = SteppedRun(staged, new_batch([staged.setup], 1, key_of(seed)))
        self._run.begin(0)
        self._run.advance(0)
        self.parameters = SharedParameters(staged.setup.model, self._run)
        self.grid = NetworkSpace(staged, self.random)
        self._residents = Residents(self._run, self.grid, staging, self.model, attributes)
        self._catch_up()

    def __copy__(self) -> Self:
        """A shallow copy would share the people and the engine, and so each would step the other."""
        return copy.deepcopy(self)

    def __getstate__(self) -> dict[str, Any]:
        """Before 3.5, Mesa keeps each model's next `unique_id` outside the model."""
        state = dict(vars(self))
        if counters := getattr(mesa.Agent, "_ids", None):
            state["_next_id"] = next(counters[self])
            counters[self] = itertools.count(state["_next_id"])
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_next_id" in state:
            mesa.Agent._ids[self] = itertools.count(state.pop("_next_id"))
        self.__dict__.update(state)

    @property
    def clock(self) -> float:
        """The model's time. Mesa's own `time`, `run_for` and `run_until` count steps."""
        return self._run.time

    def count(self, state: str) -> int:
        """Return how many people are in a compartment, over all groups."""
        return self._residents.count(values.choice("state", state, self.model.compartments))

    def person_at(self, node: Any) -> Person | None:
        """Return whoever is at the node with this label, or None if it is vacant."""
        if not isinstance(node, Hashable) or node not in self.grid.numbers:
            raise ModelError(f"the network has no node {node!r}.")
        return self._residents.people.get(self.grid.numbers[node])

    def on_transition(self, person: Person, change: Change) -> None:
        """Override this to react to everybody's transitions. It calls the person's own `on_transition`."""
        person.on_transition(change)

    def step(self) -> None:
        """Let `step_length` pass, and collect the data."""
        self._reach(1)
        self._step_began += Fraction(self.step_length)
        self._steps_taken += 1
        self.datacollector.collect(self)

    def _reach(self, share: float) -> None:
        length = values.positive("step_length", self.step_length)
        if self._stepping:
            raise ModelError("step cannot be called from on_transition.")
        if not self._steps_taken:
            self._check_traits()
        if self._anybody_reacts():
            self._run.listen(self._react, at_once=True)
        elif self._ties_change:
            self._run.listen(self._residents.mirror_ties)
        self._residents.pass_on_ties()
        until = self._step_began + Fraction(share) * Fraction(length)
        self._stepping = True
        try:
            self._run.advance(max(tidy(float(until)), self.clock))
        finally:
            self._stepping = False
        self._catch_up()

    def _check_traits(self) -> None:
        people = self._residents.people.values()
        for name in self._residents.traits:
            if all(getattr(person, name) is None for person in people):
                raise ModelError(f'a parameter is to come from the attribute "{name}", but nobody has that.')

    def _anybody_reacts(self) -> bool:
        """Tell whether any `on_transition` has been overridden."""
        if getattr(self.on_transition, "__func__", None) is not Community.on_transition:
            return True
        classes = [self.person_class, *self.agent_types]
        usual = Person.on_transition
        return any(getattr(agent_class, "on_transition", usual) is not usual for agent_class in classes)

    def _react(self, entries: Records) -> None:
        """Pass on what one moment has brought: a transition, or some events, or both."""
        residents = self._residents
        living = residents.living
        if self._ties_change:
            residents.mirror_ties(entries)
        moves = entries[(entries["node"] != NOBODY) & (entries["tie"] == 0)]
        involved = [*moves["node"].tolist(), *moves["by"].tolist()]
        people = {node: residents.people.get(node) for node in involved}  # Some are about to be removed.
        if not (living[moves["source"]] & living[moves["target"]]).all():
            self._catch_up()
        for time, what, node, source, target, by in moves[_HEARD].tolist():
            if not living[source]:
                people[node] = residents.people.get(node)
            person = people[node]
            name = residents.name_of(what)
            if person is not None and name is not None:
                change = Change(
                    time, name, residents.compartment_of(source), residents.compartment_of(target), people[by]
                )
                self.on_transition(person, change)
        residents.pass_on_ties()

    def _catch_up(self) -> None:
        self._residents.catch_up(partial(self.person_class, self))


def _is_taken(name: str, person_class: type[Person]) -> bool:
    return hasattr(person_class, name) or name in ("model", "unique_id", "pos")


def _in_model_time(model: Model, recipe: Recipe, calendar: Calendar, parameters: Any) -> tuple[Model, Recipe]:
    """It warns where a bare number is read as a year."""
    unit = model.units.get("t", "")
    calendar, _ = with_dates(calendar, model, dates_of_ties(recipe, unit))
    read_at = np.array([calendar.century])
    model, on_model = on_calendar(model, calendar, read_at, parameters)
    recipe, on_ties = ties_on_calendar(recipe, calendar, read_at)
    for note in on_model + on_ties:
        warn(note)
    return model, recipe


def _with_first_draw(agents: AgentPopulation, draws: Draws) -> AgentPopulation:
    sets, starts = draws.for_people(agents.setup, agents.have_given_states).models(agents.setup, range(1), True)
    return replace(agents, setup=replace(agents.setup, parameters=sets[0])).for_run(starts[0])


def _merged(parameters: Mapping[str, Any] | None, one_by_one: Mapping[str, object]) -> dict[str, Any]:
    inside = {} if parameters is None else values.table(parameters)
    if twice := inside.keys() & one_by_one.keys():
        raise ModelError(f'"{min(twice)}" is given twice: inside parameters, and beside it.')
    return {**inside, **one_by_one}


def _new_collector(
    community: mesa.Model,
    compartments: Iterable[str],
    model_reporters: object,
    agent_reporters: object,
) -> mesa.DataCollector:
    """Return one that has the time and the people in each compartment, as well as the user's own reporters."""
    counts = {name: partial(_count, state=name) for name in compartments}
    reporters = {"time": "clock", **counts, **_checked("model_reporters", model_reporters)}
    of_model = {name: _without_partial(reporter, community) for name, reporter in reporters.items()}
    given = _checked("agent_reporters", agent_reporters)
    of_agents = {name: _as_function(reporter) for name, reporter in given.items()}
    return mesa.DataCollector(of_model, of_agents or None)


def _checked(option: str, reporters: object) -> Mapping[str, Any]:
    if reporters is None:
        return {}
    if not isinstance(reporters, Mapping):
        raise ModelError(f"{option} must be a mapping from names to reporters, not {reporters!r}.")
    for name, reporter in reporters.items():
        has_arguments = isinstance(reporter, list) and len(reporter) == 2 and callable(reporter[0])
        if not (isinstance(reporter, str) or callable(reporter) or has_arguments):
            raise ModelError(
                f'{option}, "{name}": expected the name of an attribute, a function, or a list of a function and its '
                f"arguments, not {reporter!r}."
            )
    return reporters


def _without_partial(reporter: Any, community: mesa.Model) -> Any:
    """Mesa 3.4.1 and 3.4.2 call a `partial` with no argument. Every version takes a function with its arguments."""
    return [reporter, [community]] if isinstance(reporter, partial) else reporter


def _count(community: mesa.Model, state: str) -> int:
    return community._residents.count(state)


def _as_function(reporter: Any) -> Any:
    if isinstance(reporter, str):
        return partial(_attribute, reporter)
    if isinstance(reporter, list):
        return partial(_called, reporter[0], reporter[1])
    return reporter


def _attribute(name: str, agent: mesa.Agent) -> Any:
    return getattr(agent, name, None)


def _called(function: Callable[..., Any], arguments: Iterable[Any], agent: mesa.Agent) -> Any:
    return function(agent, *arguments)

"""What an experiment does to a run: who uses at the start, and the interventions."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from peerflow.abm.people.population import AgentPopulation
from peerflow.abm.stepping import SteppedRun
from peerflow.analysis.experiments.targeting import CHOICE_KEYS, Choice, Chooser, choice_of, listed_in
from peerflow.formats.models.model_file import Model
from peerflow.jit.xoshiro import key_of
from peerflow.model import values
from peerflow.model.arrays import Ints
from peerflow.model.errors import ModelError
from peerflow.model.model import table_of
from peerflow.model.stages import staging_of
from peerflow.model.structure.users import recruiting, using_slots
from peerflow.runtime.output import Output

_OPTIONS_OF = {"treat": ("to",), "protect": ("efficacy", "transitions"), "cut": ()}


class StartingUsers(NamedTuple):
    choice: Choice | None
    """Those who use, while nobody else does. None leaves the people as they were placed."""
    state: int
    initial: Mapping[str, Any]


class Action(NamedTuple):
    time: float
    choice: Choice
    to: int | None
    """The compartment to which treatment takes people."""
    shielded: tuple[str, ...]
    """The transitions from which people are protected."""
    efficacy: float
    cuts: bool


def starting_users_of(model: Model, entry: Any) -> StartingUsers:
    keys = {
        values.choice("key", key, ("initial", "state", *CHOICE_KEYS)): value
        for key, value in values.table(entry).items()
    }
    initial = values.table(keys.pop("initial", {}))
    living = _living(model)
    state = list(model.compartments).index(
        values.choice("using compartment", keys.get("state", model.using[0]), model.using)
    )
    if keys and {*living} <= {*model.using}:
        raise ModelError("every compartment counts as using, so those who are not chosen have nowhere to start.")
    return StartingUsers(choice_of(model, keys, living) if keys else None, state, initial)


def actions_of(model: Model, entry: Any, end: float) -> list[Action]:
    """An intervention is a table, or a list of them."""
    parts = entry if values.is_list(entry) and len(entry) else [entry]
    return sorted(
        (action for part in parts for action in _actions(model, values.table(part), end)),
        key=lambda action: action.time,
    )


def _actions(model: Model, keys: Mapping[str, Any], end: float) -> list[Action]:
    if keys.get("action") is None or not listed_in(keys["action"]):
        raise ModelError('say what is done, with action = "treat", "protect" or "cut".')
    kinds = [values.choice("action", word, _OPTIONS_OF) for word in listed_in(keys["action"])]
    for key in keys:
        values.choice(
            "key", key, ("at", "action", *CHOICE_KEYS, *(name for kind in kinds for name in _OPTIONS_OF[kind]))
        )
    if not keys.keys() & {"count", "share", "people", "group", "where"}:
        raise ModelError("say how many people are chosen, with count or share; or who, with people, group or where.")
    if "treat" in kinds and "to" not in keys:
        raise ModelError('say to which compartment treatment takes people, as in to = "R".')
    names = list(model.compartments)
    living = _living(model)
    to = names.index(values.choice("compartment", keys["to"], names)) if "treat" in kinds else None
    shielded = tuple[str, ...]()
    efficacy = values.number(keys.get("efficacy", 1))
    if "protect" in kinds:
        usual = [name for name, starts in zip(model.transitions, recruiting(model), strict=True) if starts]
        shielded = tuple(
            values.choice("transition", name, model.transitions) for name in listed_in(keys.get("transitions", usual))
        )
        if not shielded:
            raise ModelError("no transition takes a person into use. Name those to protect from, with transitions.")
    if not 0 <= efficacy <= 1:
        raise ModelError(f"efficacy lies between 0 and 1, and {efficacy:g} does not.")
    among = model.using if "treat" in kinds else [name for name in living if not (shielded and name in model.using)]
    times = [values.amount(time) for time in (keys["at"] if values.is_list(keys.get("at")) else [keys.get("at", 0)])]
    if not times or max(times) > end:
        raise ModelError(f"at must be one or more times from 0 until the end, at {end:g}.")
    choice = choice_of(model, keys, among)
    return [Action(time, choice, to, shielded, efficacy, "cut" in kinds) for time in times]


def with_shields(model: Model, actions: Sequence[Action]) -> tuple[Model, dict[str, str]]:
    """Return the model with a factor of 1 in the rates from which people can be protected, and each one's factor.

    Transitions share a factor if the same actions protect from them.
    """
    taken = {*model.compartments, *model.parameters, *model.schedules, *model.definitions}
    stem = "unprotected_"
    while any(name.startswith(stem) for name in taken):
        stem += "_"
    factors: dict[tuple[bool, ...], str] = {}
    shields = {}
    texts = dict(model.transitions)
    for name, text in model.transitions.items():
        covered = tuple(name in action.shielded for action in actions)
        if any(covered):
            shields[name] = factors.setdefault(covered, f"{stem}{len(factors)}")
            arrow, rate = _at_colon(text)
            texts[name] = f"{arrow}: {shields[name]} * ({rate.strip()})"
    return Model(extends=model, transitions=texts, parameters=dict.fromkeys(shields.values(), 1)), shields


class ArmScript:
    """Carries out one arm's start and actions, in each run.

    Attributes:
        reached: How many different people the actions reached, in each run.
        attributes: Those of the nodes by which people are chosen.
        idle: Whether there is nothing to carry out.
    """

    def __init__(
        self,
        agents: AgentPopulation,
        start: StartingUsers,
        actions: Sequence[Action],
        traits: Mapping[str, int],
        seed: int,
        runs: int,
    ) -> None:
        """People are chosen in the network of the `agents`. `traits` has each transition's shield."""
        model = agents.setup.model
        nodes = len(agents.placement.nodes)
        if agents.network is None and any(action.cuts for action in actions):
            raise ModelError('the network "complete" has no ties to cut.')
        self._agents = agents
        self._start = start
        self._actions = actions
        self._traits = traits
        self._seed = seed
        choices = [start.choice, *(action.choice for action in actions)]
        self._choosers = {choice: Chooser(choice, agents.network, nodes) for choice in dict.fromkeys(choices) if choice}
        self._own_slots = staging_of(model).slots
        self._using = np.append(using_slots(model)[self._own_slots], False)
        self._groups = table_of(model).groups
        self._home = int(np.argmax(table_of(model).living & ~using_slots(model)[:: self._groups]))
        self.reached = np.zeros(runs)
        self.attributes = [name for choice in self._choosers for name in choice.attributes]
        self.idle = not (start.choice or actions)

    def __call__(self, run: SteppedRun, number: int, output: Output) -> None:
        network = run.network or self._agents.network
        redraw = self._agents.redraw
        if self._start.choice:
            # The well-mixed run has no network, and starts with the people whom the real one would choose.
            network = redraw(number) if redraw and run.network is None else network
            users = np.flatnonzero(self._using[run.slots])
            self._send(run, users, self._home)
            chosen = self._choosers[self._start.choice].choose(network, run.slots, self._rng(number, 0), len(users))
            self._send(run, chosen, self._start.state)
        reached_nodes = np.zeros(0, int)
        for index, action in enumerate(self._actions, start=1):
            run.fill(output, before=action.time)
            run.advance(action.time)
            if self._agents.ties_change and action.choice.rule not in ("random", "highest", "lowest"):
                network = run.ties_now()
            nodes = self._choosers[action.choice].choose(network, run.slots, self._rng(number, index))
            was_reached = np.isin(nodes, reached_nodes) & run.still_there(nodes)
            self.reached[number] += np.count_nonzero(~was_reached)
            reached_nodes = np.union1d(reached_nodes, nodes)
            if len(nodes):
                for trait in {self._traits[name] for name in action.shielded}:
                    run.lower_own(nodes, trait, 1 - action.efficacy)
            if action.cuts and len(nodes):
                run.cut(nodes)
            if action.to is not None:
                self._send(run, nodes, action.to)

    def _send(self, run: SteppedRun, nodes: Ints, compartment: int) -> None:
        """Anyone who is there already keeps their stage."""
        nodes = nodes[self._own_slots[run.slots[nodes]] // self._groups != compartment]
        run.move(nodes, compartment * self._groups + run.slots[nodes] % self._groups)

    def _rng(self, number: int, index: int) -> np.random.Generator:
        return np.random.default_rng(key_of(self._seed, 0, 2, number, index))


def _living(model: Model) -> list[str]:
    return [name for name in model.compartments if name not in model.removed]


def _at_colon(text: str) -> tuple[str, str]:
    """Split a transition's arrow from its rate. The name of a group may have a colon in it."""
    found = re.match(r"((?:\[[^\]]*\]|[^:])*):(.*)", text, re.DOTALL)
    assert found
    return found[1], found[2]

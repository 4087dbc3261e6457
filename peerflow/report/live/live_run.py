"""A run as the live view steps and shows it. Nothing here needs a browser."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from xarray import Dataset

from peerflow.abm.mesa.community import Community
from peerflow.formats.models.model_file import Model
from peerflow.model.arrays import Floats
from peerflow.model.definition.labels import with_groups_merged
from peerflow.model.errors import ModelError
from peerflow.model.setup import with_schedules
from peerflow.model.values import PerGroup
from peerflow.networks.graphs import prepare
from peerflow.networks.network import Network
from peerflow.networks.recipes import recipe_for
from peerflow.report.figures.networks.node_positions import MOST_DRAWN, positions_of, with_newcomers
from peerflow.report.live.sliders import slider_for
from peerflow.results.datasets import labelled
from peerflow.simulation.execution import make_runs
from peerflow.simulation.job import new_job
from peerflow.simulation.setting import Setting

STEPS = 100


class Scene:
    """What all the runs on a page share. `options` are those of `Community`, and a fault in them is raised here."""

    def __init__(self, model: Model, end: float, seed: int, options: Mapping[str, Any]) -> None:
        self.end = end
        self.seed = seed
        self._options = dict(options)
        self.model, given = with_schedules(model, self._options.pop("parameters", {}))
        self._given = with_groups_merged(given, self.model.parameters, self.model.groups)
        of_network = {name: self._options.pop(name) for name in ("mean_degree", "weight") if name in options}
        recipe = recipe_for(options.get("network", "complete"), **of_network)
        self._options["network"] = recipe

        first = self.community(0, {})
        _refuse_if_crowded(first)
        if recipe.name not in ("", "complete") or recipe.keys.get("rewired"):  # Another run would draw other ties.
            self._options["network"] = prepare(first.grid.G)
        is_timed = recipe.base is not None and recipe.base.changes_in_time
        self.points = positions_of(recipe.base if recipe.base and is_timed else prepare(first.grid.G))
        shared = (name for name in self.model.parameters if not isinstance(self._given.get(name), Mapping))
        self.sliders = {name: slider_for(name, first.parameters[name]) for name in shared}

    def community(self, run: int, changed: Mapping[str, PerGroup]) -> Community:
        parameters = {**self._given, **changed}
        step_length = self.end / STEPS
        return Community(
            self.model, **self._options, parameters=parameters, step_length=step_length, rng=self.seed + run
        )


class Snapshot(NamedTuple):
    """A community at one time. The page draws from this, since another thread may be stepping the community."""

    time: float
    network: Network
    """Of all nodes, with the ties between the living."""
    points: Floats
    states: list[str | None]
    """For each node; None where it is vacant."""
    times: list[float]
    counts: dict[str, list[int]]
    """For each compartment, at each of the `times` so far."""


class LiveRun:
    """A community that stops at the scene's end, or when the model refuses to go on.

    Attributes:
        changed: The values of the parameters whose sliders were moved.
        snapshot: The latest, or None if the run could not start.
        problem: Why the run could not start or go on, if so.
        ode: The ODE's solution, or None if it has none. `ode_problem` then says why.
    """

    def __init__(self, scene: Scene, run: int, positions: Mapping[str, float]) -> None:
        self.scene = scene
        self.run = run
        self.changed = {
            name: scene.sliders[name].value_at(position)
            for name, position in positions.items()
            if scene.sliders[name].is_moved(position)
        }
        self.steps = 0
        self.snapshot: Snapshot | None = None
        self.problem = ""
        self.ode: Dataset | None = None
        self.ode_problem = ""
        try:
            self._community = scene.community(run, self.changed)
        except ModelError as error:
            self.problem = f"The run cannot start: {error}"
            return
        self.snapshot = _snapshot_of(self._community, scene.points)
        try:
            self.ode = _ode_of(self._community, scene.end)
        except ModelError as error:
            self.ode_problem = f"The ODE is left out: {error}"

    @property
    def running(self) -> bool:
        return self.steps < STEPS and not self.problem

    @property
    def parameters(self) -> dict[str, PerGroup]:
        """The values with which the run starts."""
        return {name: slider.value for name, slider in self.scene.sliders.items()} | self.changed

    def step(self) -> None:
        """Mesa's view may ask for several steps before it looks at `running`."""
        if not (self.running and self.snapshot):
            return
        try:
            self._community.step()
            _refuse_if_crowded(self._community)
        except ModelError as error:
            self.problem = f"The run has stopped: {error}"
            return
        self.snapshot = _snapshot_of(self._community, self.snapshot.points)
        self.steps += 1


def _refuse_if_crowded(community: Community) -> None:
    if (nodes := len(community.grid.labels)) > MOST_DRAWN:
        raise ModelError(f"explore draws up to {MOST_DRAWN:,} people, and this community has {nodes:,}.")


def _ode_of(community: Community, end: float) -> Dataset:
    setup = community._setup
    job = new_job(community.model, "ode", {"end": end, "points": 2 * STEPS + 1})
    return labelled([setup], make_runs(job, [Setting(setup, None)]), False, {})


def _snapshot_of(community: Community, points: Floats) -> Snapshot:
    """`points` are those of the nodes that were there before."""
    grid = community.grid
    people = [community.person_at(label) for label in grid.labels]
    states = [person.state if person else None for person in people]
    pairs = np.array([[grid.numbers[first], grid.numbers[second]] for first, second in grid.G.edges], int)
    pairs = pairs.reshape(-1, 2)
    is_living = np.array([state is not None for state in states])
    network = Network.of_ties(list(grid.labels), grid.G.is_directed(), pairs[is_living[pairs].all(axis=1)], None, {})
    so_far = community.datacollector.model_vars
    counts = {name: list(so_far[name]) for name in community.model.compartments}
    return Snapshot(community.clock, network, with_newcomers(points, network), states, list(so_far["time"]), counts)

"""Mesa's Solara view of a model: the live network, its counts over the ODE, and a slider for each parameter."""

import math
from collections.abc import Callable, Mapping
from threading import Event
from typing import Any

import numpy as np
import solara
from matplotlib.figure import Figure
from mesa.visualization import Slider, SolaraViz

from peerflow.abm.mesa.community import Community
from peerflow.formats.models.model_file import Model
from peerflow.model.definition.entries import attribute_of
from peerflow.model.errors import ModelError
from peerflow.networks.graphs import prepare
from peerflow.report.figures.layout.canvas import picture_of, styled
from peerflow.report.figures.layout.legends import add_legend
from peerflow.report.figures.layout.lettering import make_legible
from peerflow.report.figures.layout.marks import DASHES, GREY, label_time, over_groups
from peerflow.report.figures.layout.section import line_key
from peerflow.report.figures.networks.network_drawing import draw_network
from peerflow.report.figures.networks.node_positions import MOST_DRAWN, positions_of
from peerflow.report.figures.networks.state_marks import VACANT, line_colours, state_keys, state_marks
from peerflow.results.datasets import labelled
from peerflow.simulation.execution import make_runs
from peerflow.simulation.job import new_job
from peerflow.simulation.setting import Setting

_STEPS = 100
_SIZE = (6, 5)
_DASHED: dict[str, Any] = {"linewidth": 1.2, "linestyle": DASHES}


class _Scene:
    """What all the runs on a page share: the model, the network and the sliders."""

    def __init__(self, model: Model, seed: int, options: Mapping[str, Any]) -> None:
        given = dict(options.get("parameters", {}))
        self.fixed = {name: value for name, value in given.items() if attribute_of(value)}
        tables = {name: value for name, value in given.items() if isinstance(value, Mapping) and name not in self.fixed}
        plain = {name: value for name, value in given.items() if name not in tables}
        self.model = Model(extends=model, parameters=tables) if tables else model
        self.usual = {
            name: given.get(name, value) for name, value in self.model.parameters.items() if name not in self.fixed
        }
        self.sliders = {name: _slider(name, value) for name, value in self.usual.items()}
        # Runs differ in their seed, and stay on one network.
        grid = Community(self.model, **{**options, "parameters": plain}, rng=seed).grid
        if len(grid.labels) > MOST_DRAWN:
            raise ModelError(f"explore draws up to {MOST_DRAWN:,} people, and this community has {len(grid.labels):,}.")
        self.network = prepare(grid.G)
        self.points = positions_of(self.network)
        self.options = {name: value for name, value in options.items() if name in ("population", "initial", "exposure")}
        self.options["network"] = "complete" if grid.complete else self.network

    def parameters_at(self, positions: Mapping[str, float]) -> dict[str, Any]:
        """The slider of a parameter with a value for each group gives a factor."""
        values = dict(self.fixed)
        for name, usual in self.usual.items():
            values[name] = np.multiply(usual, positions[name]) if np.ndim(usual) else positions[name]
        return values

    def describe(self, positions: Mapping[str, float]) -> str:
        moved = [
            f"{name} {'times' if np.ndim(self.usual[name]) else '='} {position:g}"
            for name, position in positions.items()
            if position != self.sliders[name].value
        ]
        return ", ".join(moved) or "No slider has been applied."


def page_for(model: Model, end: float, seed: int, options: Mapping[str, Any], closed: Event) -> Callable[[], Any]:
    """Return a Solara page. `options` are those of `Community`. Any fault in them shows here, not in the browser.

    A run that is playing has its own thread, which ends once `closed` is set.
    """
    scene = _Scene(model, seed, options)

    class Explored(Community):
        def __init__(self, run: int = 0, **kwargs: float) -> None:
            positions = {name: kwargs.get(_key_of(name), slider.value) for name, slider in scene.sliders.items()}
            parameters = scene.parameters_at(positions)
            super().__init__(
                scene.model, **scene.options, parameters=parameters, step_length=end / _STEPS, rng=seed + run
            )
            self.scene = scene
            self.positions = positions
            job = new_job(scene.model, "ode", {"end": end, "points": 2 * _STEPS + 1})
            self.ode = labelled([self._setup], make_runs(job, [Setting(self._setup, None)]), False, {})

        def step(self) -> None:
            super().step()
            self.running = self.steps < _STEPS and not closed.is_set()

    Explored()
    controls = {"run": Slider("Run", 0, 0, 50, 1)} | {_key_of(name): slider for name, slider in scene.sliders.items()}

    @solara.component
    def page() -> None:
        solara.Title(model.name)
        community = solara.use_memo(Explored, [])
        SolaraViz(
            community,
            components=[_people, _counts],
            model_params=controls,
            name=f"{model.name} (sliders apply on Reset)",
        )

    return page


def _key_of(parameter: str) -> str:
    """A slider's key must not be one of Community's own arguments."""
    return f"value of {parameter}"


def _people(community: Community) -> Any:
    scene: _Scene = community.scene
    marks = state_marks(scene.model)
    present = [community.person_at(label) for label in scene.network.labels]
    people = [marks[str(person.state)] if person else VACANT for person in present]
    counted = ", ".join(f"{name} {community.count(name):,}" for name in scene.model.compartments)
    with styled():
        figure = Figure(figsize=_SIZE, layout="constrained")
        axes = figure.add_subplot()
        draw_network(axes, scene.network, scene.points, people, labelled=False)
        axes.set_title("The people")
        add_legend(figure, state_keys(scene.model))
        return solara.Column([_shown(figure), solara.Text(f"At time {community.clock:.4g}: {counted}")])


def _counts(community: Community) -> Any:
    scene: _Scene = community.scene
    so_far = community.datacollector.model_vars
    times = community.ode["time"]
    with styled():
        figure = Figure(figsize=_SIZE, layout="constrained")
        axes = figure.add_subplot()
        for name, colour in line_colours(scene.model).items():
            axes.plot(times, over_groups(community.ode[name]), color=colour, **_DASHED)
            axes.plot(so_far["time"], so_far[name], color=colour, linewidth=1.6)
        label_time(axes, times, "The counts, over the ODE", "people")
        axes.set_ylim(bottom=0)
        add_legend(figure, [line_key("This run", color=GREY), line_key("ODE, well mixed", color=GREY, **_DASHED)])
        return solara.Column([_shown(figure), solara.Text(scene.describe(community.positions))])


def _slider(name: str, value: Any) -> Any:
    """Return a slider from 0 to four times the value, in round steps."""
    label = f"{name} (times 1)" if np.ndim(value) else f"{name} ({value:.3g})"
    value = 1.0 if np.ndim(value) else float(value)
    step = 10.0 ** (math.floor(math.log10(abs(value) or 0.25)) - 1)
    reach = float(f"{4 * abs(value) or 1:.2g}")
    return Slider(label, value, -reach if value < 0 else 0.0, reach, step, dtype=float)


def _shown(figure: Figure) -> Any:
    make_legible(figure)
    return solara.Image(picture_of(figure, "png", dpi=110), width="100%")

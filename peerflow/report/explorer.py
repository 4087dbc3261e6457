"""Mesa's Solara view of a model: the live network, its counts over the ODE, and a slider for each parameter."""

import io
import math
from collections.abc import Callable, Mapping
from threading import Event
from typing import Any

import numpy as np
import solara
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from mesa.visualization import Slider, SolaraViz

from peerflow.abm.mesa.community import Community
from peerflow.formats.model_file import Model
from peerflow.model.entries import attribute_of
from peerflow.model.errors import ModelError
from peerflow.networks.network import prepare
from peerflow.report.figures.canvas import styled
from peerflow.report.figures.lettering import legible
from peerflow.report.figures.marks import GREY, label_time
from peerflow.report.figures.network_drawing import VACANT, draw_network, keys_for, line_colour, state_colours
from peerflow.report.figures.node_positions import MOST_DRAWN, positions_of
from peerflow.report.wording import name_of
from peerflow.runs.execution import make_runs
from peerflow.runs.job import Setting, new_job
from peerflow.runs.result import labelled

_STEPS = 100
_DASHED: dict[str, Any] = {"linewidth": 1.2, "linestyle": (0, (4, 2))}


def page_for(model: Model, end: float, seed: int, options: Mapping[str, Any], closed: Event) -> Callable[[], Any]:
    """Return a Solara page. `options` are those of `Community`. Any fault in them shows here, not in the browser.

    A run that is playing has its own thread, which ends once `closed` is set.
    """
    given = dict(options.get("parameters", {}))
    tables = {name: each for name, each in given.items() if isinstance(each, Mapping) and not attribute_of(each)}
    model = Model(extends=model, parameters=tables) if tables else model
    fixed = {name: each for name, each in given.items() if attribute_of(each)}
    usual = {name: given.get(name, each) for name, each in model.parameters.items() if name not in fixed}
    # A slider's name must not be one of Community's own arguments, and a value for each group gets a factor.
    sliders = {f"value of {name}": _slider(name, each) for name, each in usual.items()}
    # Runs differ in their seed, and stay on one network.
    first = Community(
        model, **{**options, "parameters": {name: each for name, each in given.items() if name not in tables}}, rng=seed
    )
    if len(first.grid.labels) > MOST_DRAWN:
        raise ModelError(
            f"explore draws up to {MOST_DRAWN:,} people, and this community has {len(first.grid.labels):,}."
        )
    network = prepare(first.grid.G)
    kept = {name: each for name, each in options.items() if name in ("population", "initial", "exposure")}
    kept["network"], points = "complete" if first.grid.complete else network, positions_of(network)

    class Explored(Community):
        def __init__(self, run: int = 0, **kwargs: float) -> None:
            chosen = {name: kwargs.get(f"value of {name}", sliders[f"value of {name}"].value) for name in usual}
            values = {name: np.multiply(usual[name], x) if np.ndim(usual[name]) else x for name, x in chosen.items()}
            super().__init__(model, **kept, parameters=values | fixed, step_length=end / _STEPS, rng=seed + run)
            self.moved = {name: x for name, x in chosen.items() if x != sliders[f"value of {name}"].value}
            job = new_job(model, "ode", {"end": end, "points": 2 * _STEPS + 1})
            self.ode = labelled([self._setup], make_runs(job, [Setting(self._setup, None)]), False, {})

        def step(self) -> None:
            super().step()
            self.running = self.steps < _STEPS and not closed.is_set()

    def people(community: Explored) -> Any:
        with styled():
            axes, colours = (figure := Figure(figsize=(6, 5), layout="constrained")).add_subplot(), state_colours(model)
            present = (community.person_at(label) for label in network.labels)
            draw_network(
                axes, network, points, [colours[str(each.state)] if each else VACANT for each in present], False
            )
            axes.set_title("The people")
            labels, handles = zip(
                *keys_for({name_of(model, name): each for name, each in colours.items()}), strict=True
            )
            figure.legend(handles, labels, loc="outside lower center", ncols=min(len(labels), 4))
            counted = ", ".join(f"{name} {community.count(name):,}" for name in model.compartments)
            return solara.Column([_shown(figure), solara.Text(f"At time {community.clock:.4g}: {counted}")])

    def counts(community: Explored) -> Any:
        with styled():
            axes = (figure := Figure(figsize=(6, 5), layout="constrained")).add_subplot()
            so_far, ode = community.datacollector.model_vars, community.ode
            for name, colour in state_colours(model).items():
                axes.plot(
                    ode["time"],
                    ode[name].values.reshape(len(ode["time"]), -1).sum(axis=1),
                    color=line_colour(colour),
                    **_DASHED,
                )
                axes.plot(so_far["time"], so_far[name], color=line_colour(colour), linewidth=1.6)
            label_time(axes, ode["time"], "The counts, over the ODE", "people")
            axes.set_ylim(bottom=0)
            keys = Line2D([], [], color=GREY), Line2D([], [], color=GREY, **_DASHED)
            figure.legend(keys, ["This run", "ODE, well mixed"], loc="outside lower center", ncols=2)
            moved = (f"{name} {'times' if np.ndim(usual[name]) else '='} {x:g}" for name, x in community.moved.items())
            return solara.Column([_shown(figure), solara.Text(", ".join(moved) or "No slider has been applied.")])

    Explored()
    controls = {"run": Slider("Run", 0, 0, 50, 1), **sliders}

    @solara.component
    def page() -> None:
        solara.Title(model.name)
        community = solara.use_memo(Explored, [])
        SolaraViz(
            community, components=[people, counts], model_params=controls, name=f"{model.name} (sliders apply on Reset)"
        )

    return page


def _slider(name: str, value: Any) -> Any:
    """Return a slider from 0 to four times the value, in round steps."""
    label, value = (f"{name} (times 1)", 1.0) if np.ndim(value) else (f"{name} ({value:.3g})", float(value))
    step = 10.0 ** (math.floor(math.log10(abs(value) or 0.25)) - 1)
    reach = float(f"{4 * abs(value) or 1:.2g}")
    return Slider(label, value, -reach * (value < 0), reach, step, dtype=float)


def _shown(figure: Figure) -> Any:
    with legible(figure):
        figure.savefig(picture := io.BytesIO(), format="png", dpi=110)
    return solara.Image(picture.getvalue(), width="100%")

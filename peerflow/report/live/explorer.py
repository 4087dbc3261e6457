"""Mesa's Solara view of a model: the live network, its counts beside the ODE, and a slider for each parameter."""

from collections.abc import Callable, Mapping
from threading import Event, Lock
from typing import Any

import solara
from matplotlib.axes import Axes
from mesa.visualization import Slider, SolaraViz

from peerflow.formats.models.model_file import Model
from peerflow.report.figures.layout.canvas import picture_of, single_figure
from peerflow.report.figures.layout.marks import DASHES, GREY, over_groups, time_label
from peerflow.report.figures.layout.section import Key, Panel, Section, line_key
from peerflow.report.figures.networks.network_drawing import draw_network, size_in_words
from peerflow.report.figures.networks.state_marks import VACANT, keys_for, line_colours, state_keys, state_marks
from peerflow.report.live.live_run import STEPS, LiveRun, Scene, Snapshot
from peerflow.report.wording import brief, name_of

_LAST_RUN = 50
_SOLID: dict[str, Any] = {"linewidth": 1.6}
_DASHED: dict[str, Any] = {"linewidth": 1.2, "linestyle": DASHES}
_DRAWING = Lock()
"""matplotlib's settings and fonts are shared by all threads."""


def page_for(model: Model, end: float, seed: int, options: Mapping[str, Any], closed: Event) -> Callable[[], Any]:
    """Return a Solara page. `options` are those of `Community`. Any fault in them shows here, not in the browser.

    A run that is playing has its own thread, which ends once `closed` is set.
    """
    scene = Scene(model, end, seed, options)
    keys = {f"value of {name}": name for name in scene.sliders}  # A parameter may be called "run".

    class Explored(LiveRun):
        """On Reset, Mesa calls the class with the sliders' positions."""

        def __init__(self, run: int = 0, **kwargs: float) -> None:
            super().__init__(scene, run, {keys[key]: position for key, position in kwargs.items()})

        @property
        def running(self) -> bool:
            return super().running and not closed.is_set()

        @property
        def time(self) -> str:
            """Mesa 3.5 shows this, and earlier versions show `steps`."""
            return brief(self.snapshot.time if self.snapshot else 0)

    Explored()  # This compiles the methods before a browser waits for them.
    controls = {"run": Slider("Run", 0, 0, _LAST_RUN, 1)}
    for key, name in keys.items():
        own = scene.sliders[name]
        controls[key] = Slider(own.label, own.start, own.lowest, own.highest, own.step, dtype=float)

    @solara.component
    def page() -> None:
        solara.Title(model.name)
        SolaraViz(
            solara.use_memo(Explored, []),
            components=[_people, _counts],
            model_params=controls,
            name=f"{model.name} (sliders apply on Reset)",
        )

    return page


def _people(live: LiveRun) -> Any:
    problem = [_alert(f"{live.problem}\nMove a slider, and press Reset.")] if live.problem else []
    if (now := live.snapshot) is None:
        return solara.Column(problem)
    model = live.scene.model
    marks = state_marks(model)
    people = [marks[state] if state else VACANT for state in now.states]
    legend = state_keys(model) + (keys_for({"Vacant": VACANT}) if None in now.states else [])

    def panel(axes: Axes) -> None:
        draw_network(axes, now.network, now.points, people, labelled=False)
        axes.set_title("The network")

    counted = ", ".join(f"{name} {counts[-1]:,}" for name, counts in now.counts.items())
    size = size_in_words(now.network, people=len(people) - now.states.count(None))
    lines = [f"At time {brief(now.time)}: {counted}", size, *["The run has reached its end."] * (live.steps == STEPS)]
    return solara.Column([*problem, _picture(panel, legend), *map(solara.Text, lines)], gap="4px")


def _alert(message: str) -> Any:
    """A message may quote a line of the model file."""
    return solara.Error(children=[solara.Text(message, style="white-space: pre-wrap; overflow-wrap: anywhere")])


def _counts(live: LiveRun) -> Any:
    values = "; ".join(f"{name} = {brief(value)}" for name, value in live.parameters.items())
    lines = [f"Seed {live.scene.seed}, run {live.run}", f"Parameters: {values or 'none'}", live.ode_problem]
    texts = [solara.Text(line) for line in lines if line]
    if (now := live.snapshot) is None:
        return solara.Column(texts, gap="4px")
    model = live.scene.model
    legend = [line_key(name_of(model, name), color=colour, **_SOLID) for name, colour in line_colours(model).items()]
    if live.ode is not None:
        legend.append(line_key("Dashed: ODE, well mixed", color=GREY, **_DASHED))
    return solara.Column([_picture(lambda axes: _draw_counts(axes, live, now), legend), *texts], gap="4px")


def _draw_counts(axes: Axes, live: LiveRun, now: Snapshot) -> None:
    for name, colour in line_colours(live.scene.model).items():
        axes.plot(now.times, now.counts[name], color=colour, **_SOLID)
        if live.ode is not None:
            axes.plot(live.ode["time"], over_groups(live.ode[name]), color=colour, **_DASHED)
    label = "Time" if live.ode is None else time_label(live.ode["time"])
    axes.set(title="People in each compartment", xlabel=label, ylabel="People", xlim=(0, live.scene.end))


def _picture(panel: Panel, legend: list[Key]) -> Any:
    with _DRAWING:
        figure = single_figure(Section("", [panel], legend, height=4, width=5.6))
        return solara.Image(picture_of(figure, "png", dpi=110), width="100%")

"""One run on its network, as a GIF with a frame for each output time."""

import io
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image
from xarray import Dataset

from peerflow.model.errors import ModelError
from peerflow.networks.network import Network
from peerflow.report.figures.layout.canvas import styled
from peerflow.report.figures.layout.legends import add_legend
from peerflow.report.figures.layout.lettering import make_legible, without_font_warnings
from peerflow.report.figures.layout.marks import GREY, label_time
from peerflow.report.figures.networks.first_run import first_network, marks_of
from peerflow.report.figures.networks.network_drawing import draw_network, mark_people
from peerflow.report.figures.networks.node_positions import MOST_DRAWN, positions_of
from peerflow.report.figures.networks.state_marks import VACANT, line_colours, state_keys
from peerflow.report.wording import tidied
from peerflow.results.recorded import model_of

_MOST_FRAMES = 300
_MILLISECONDS = 120


def animation_of(result: Dataset) -> bytes:
    network = first_network(result)
    if network is None or not result.sizes["run"]:
        raise ModelError(f"an animation needs a kept run, on one network with ties and up to {MOST_DRAWN:,} people.")
    with styled():
        first, *rest = _frames(result, network)
    file = io.BytesIO()
    first.save(file, "gif", save_all=True, append_images=rest, duration=_MILLISECONDS, loop=0)
    return file.getvalue()


def _frames(result: Dataset, network: Network) -> list[Image.Image]:
    model = model_of(result)
    states = result["state"].values[0]
    times = result["time"].values
    figure = Figure(figsize=(10, 4.8), dpi=90, layout="constrained")
    canvas: Any = FigureCanvasAgg(figure)
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    people = draw_network(left, network, positions_of(network), [VACANT] * len(network), labelled=False)
    _draw_counts(right, result)
    add_legend(figure, state_keys(model))
    cursor = right.axvline(times[0], color=GREY, linewidth=1)
    title = left.set_title(model.name)
    moving = (people, cursor, title)
    for artist in moving:
        artist.set_animated(True)
    frames = []
    make_legible(figure)
    with without_font_warnings():
        canvas.draw()
        still = canvas.copy_from_bbox(figure.bbox)
        for point in np.unique(np.linspace(0, len(times) - 1, _MOST_FRAMES).round().astype(int)):
            canvas.restore_region(still)
            mark_people(people, marks_of(result, states[point, : len(network)]))
            cursor.set_xdata([times[point]] * 2)
            title.set_text(f"{tidied(model.name, 60)}, at time {times[point]:.4g}")
            for artist in moving:
                figure.draw_artist(artist)
            pixels = np.asarray(canvas.buffer_rgba())[..., :3].copy()
            frames.append(Image.fromarray(pixels).quantize(method=Image.Quantize.FASTOCTREE))
    return frames


def _draw_counts(axes: Axes, result: Dataset) -> None:
    model = model_of(result)
    colours = line_colours(model)
    for index, name in enumerate(model.compartments):
        if name in colours:
            counts = (result["state"].values[0] == index).sum(axis=1)
            axes.plot(result["time"].values, counts, color=colours[name], drawstyle="steps-post")
    label_time(axes, result["time"], "", "people")
    axes.set_ylim(bottom=0)

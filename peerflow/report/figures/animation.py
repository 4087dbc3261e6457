"""One run on its network, as a GIF with a frame for each output time."""

import io
from contextlib import ExitStack
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image
from xarray import Dataset

from peerflow.model.errors import ModelError
from peerflow.report.figures.canvas import styled
from peerflow.report.figures.lettering import legible, tidied
from peerflow.report.figures.marks import GREY, label_time
from peerflow.report.figures.network_drawing import draw_network, keys_for, line_colour, state_colours
from peerflow.report.figures.node_positions import MOST_DRAWN, positions_of
from peerflow.report.people import colours_of, drawable
from peerflow.report.wording import model_of, name_of

_MOST_FRAMES = 300
_MILLISECONDS = 120


def animation_of(result: Dataset) -> bytes:
    network, model = drawable(result), model_of(result)
    if network is None or not result.sizes["run"]:
        raise ModelError(f"an animation needs a kept run, on one network with ties and up to {MOST_DRAWN:,} people.")
    states, times, colours, frames = result["state"].values[0], result["time"].values, state_colours(model), []
    with styled(), ExitStack() as stack:
        canvas: Any = FigureCanvasAgg(figure := Figure(figsize=(10, 4.8), dpi=90, layout="constrained"))
        left, right = figure.subplots(1, 2, width_ratios=(3, 2))
        people = draw_network(left, network, positions_of(network), ["white"] * len(network), labelled=False)
        for index, name in enumerate(model.compartments):
            if name in colours:
                right.plot(
                    times, (states == index).sum(axis=1), color=line_colour(colours[name]), drawstyle="steps-post"
                )
        label_time(right, result["time"], "", "people")
        right.set_ylim(bottom=0)
        labels, handles = zip(*keys_for({name_of(model, name): each for name, each in colours.items()}), strict=True)
        figure.legend(handles, labels, loc="outside lower center", ncols=min(len(labels), 6))
        moving = people, right.axvline(times[0], color=GREY, linewidth=1), left.set_title(model.name)
        for artist in moving:
            artist.set_animated(True)
        stack.enter_context(legible(figure))
        canvas.draw()
        still = canvas.copy_from_bbox(figure.bbox)
        for point in np.unique(np.linspace(0, len(times) - 1, _MOST_FRAMES).round().astype(int)):
            canvas.restore_region(still)
            people.set_facecolor(colours_of(result, states[point, : len(network)]))
            moving[1].set_xdata([times[point]] * 2)
            moving[2].set_text(f"{tidied(model.name, 60)}, at time {times[point]:.4g}")
            for artist in moving:
                figure.draw_artist(artist)
            frames.append(
                Image.fromarray(np.asarray(canvas.buffer_rgba())[..., :3].copy()).quantize(
                    method=Image.Quantize.FASTOCTREE
                )
            )
    frames[0].save(file := io.BytesIO(), "gif", save_all=True, append_images=frames[1:], duration=_MILLISECONDS, loop=0)
    return file.getvalue()

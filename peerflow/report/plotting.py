"""`plot`: the figures of a result, a model or a network, as a matplotlib `Figure`."""

from typing import TYPE_CHECKING, Any

from peerflow.formats.models.model_file import Model
from peerflow.model import values
from peerflow.model.errors import ModelError
from peerflow.networks.network import Network
from peerflow.progress.bars import with_progress_bars
from peerflow.report.cut_results import needing_variables
from peerflow.report.figures.layout.section import Section
from peerflow.report.kind import kind_of, refuse_unless_result
from peerflow.report.result_sections import caption_of, sections_of
from peerflow.results.recorded import title_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from xarray import Dataset


@with_progress_bars()
def plot(result: "Dataset | Model | Network", kind: str | None = None, ax: "Axes | None" = None) -> "Figure":
    """Draw a result, which may have been cut down by `select` or `sel`; or a model's flow diagram, or a network.

    Args:
        kind: One of the result's figures, such as "survival" or "groups". A name that it lacks is answered with
            those that it has. By default all are drawn, one above the other, as `save` draws them.
        ax: Axes of your own to draw in, without the caption. A figure with several panels divides their room.
            Without `kind`, they get the first panel of the first figure.

    The figure is yours to restyle, and to `save`. With `kind`, its heading is the `suptitle` and its caption the
    `supxlabel`. A notebook shows it once, and so does `plt.show()`. Where pyplot is not imported, or has no screen, it
    does not hold the figure, which then need not be closed.
    """
    from peerflow.report.figures.showing import hand_to_pyplot, show_only_once

    figure = figure_of(result, kind, ax)
    if ax is None:
        hand_to_pyplot(figure)
    show_only_once(figure)
    return figure


def figure_of(result: "Dataset | Model | Network", kind: str | None = None, ax: "Axes | None" = None) -> "Figure":
    """Draw as `plot` does, for a file: nothing is shown."""
    from matplotlib.axes import Axes

    from peerflow.report.figures.layout import canvas

    if ax is not None and not isinstance(ax, Axes):
        raise ModelError("ax must be one of matplotlib's Axes. From a grid of them, choose one, as in axes[0].")
    with needing_variables("figure"):
        title, sections, caption = _contents(result)
        by_name = {section.name: section for section in sections}
        chosen = sections[0] if kind is None else by_name[values.choice("figure", kind, by_name)]
        if ax is not None:
            canvas.draw_into(ax, chosen._replace(panels=chosen.panels[:1], ratios=None) if kind is None else chosen)
            figure: Any = ax.figure.figure  # The whole, even if the axes are in a subfigure.
            return figure
        if kind is None and len(sections) > 1:
            return canvas.stacked_figure(sections, title, caption)
        if title and caption:
            caption = [f"{title}. {caption[0]}", *caption[1:]]
        return canvas.single_figure(chosen, chosen.title, caption or [title])


def _contents(drawn: "Dataset | Model | Network") -> tuple[str, list[Section], list[str]]:
    """Return a title, the figures and their caption."""
    if isinstance(drawn, Model):
        from peerflow.report.figures.flow_diagram import diagram_section

        return "", [diagram_section(drawn, drawn.name)], []
    if isinstance(drawn, Network):
        from peerflow.report.figures.networks.network_drawing import network_section

        return "", [network_section(drawn)], []
    refuse_unless_result(drawn, "plot takes a model, a network, or a result of peerflow with its attrs.")
    result = kind_of(drawn).restored(drawn)
    return title_of(result), sections_of(result), caption_of(result)

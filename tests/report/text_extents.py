"""Find the labels of a figure that overlap or are cut off."""

from itertools import combinations
from unittest.mock import patch

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text

SLACK = 1
"""In pixels. A text's box is a little larger than its letters."""


def drawn_texts(figure):
    """Return each text that is really drawn, with its box. A figure holds others, such as ticks out of view."""
    renderer = FigureCanvasAgg(figure).get_renderer()
    found = {}
    with patch.object(Text, "draw", lambda text, renderer: found.update({text: text.get_window_extent(renderer)})):
        figure.draw(renderer)
    return [(text, box) for text, box in found.items() if text.get_visible() and text.get_text().strip("▼ ")]


def faults_in(figure):
    texts = [(text.get_text(), box.padded(-SLACK)) for text, box in drawn_texts(figure)]
    whole = figure.bbox
    faults = [f"{words!r} is cut off" for words, box in texts if whole.count_contains(box.corners()) < 4]
    for (words, box), (other_words, other_box) in combinations(texts, 2):
        if box.overlaps(other_box):
            faults.append(f"{words!r} overlaps {other_words!r}")
    return faults

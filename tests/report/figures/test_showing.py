"""How `plot` meets pyplot outside a notebook. This module is also a backend, whose screen is the list `SHOWN`."""

import sys

import pytest
from matplotlib import pyplot
from matplotlib.backend_bases import FigureManagerBase
from matplotlib.backends.backend_agg import FigureCanvasAgg

import peerflow as pf
from tests.support import sis

SHOWN = []


class Manager(FigureManagerBase):
    @classmethod
    def pyplot_show(cls, *, block=None):
        SHOWN.append([pyplot.figure(number) for number in pyplot.get_fignums()])
        pyplot.close("all")


class FigureCanvas(FigureCanvasAgg):
    manager_class = Manager


@pytest.fixture
def result():
    return pf.simulate(sis(), end=1)


@pytest.fixture
def screen(monkeypatch):
    monkeypatch.setitem(sys.modules, "a_screen", sys.modules[__name__])
    pyplot.close("all")
    pyplot.switch_backend("module://a_screen")
    SHOWN.clear()
    yield SHOWN
    pyplot.close("all")
    pyplot.switch_backend("agg")


def test_a_loop_shows_each_figure_and_saving_shows_none(screen, result, tmp_path):
    drawn = []
    for _ in range(2):
        pf.save(result, tmp_path / "a.svg")
        drawn.append([pf.plot(result)])
        pyplot.show()
    assert screen == drawn


def test_the_users_own_figure_stays_the_current_one(screen, result):
    own = pyplot.figure()
    pf.plot(result)
    assert pyplot.gcf() is own
    assert len(pyplot.get_fignums()) == 2


def test_without_a_screen_no_figure_needs_closing(screen, result):
    pyplot.switch_backend("agg")
    pf.plot(result)
    assert pyplot.get_fignums() == []

"""What is shown while work goes on. tests/test_notebooks.py has the bars of a notebook."""

import io
import sys
import threading

import pytest

import peerflow as pf
from peerflow.progress import announcing, bars
from peerflow.progress.reporting import progress_listener, report_progress, without_progress
from tests.support import sis


class Stream(io.StringIO):
    def __init__(self, is_terminal, awaited="working"):
        super().__init__()
        self.isatty = lambda: is_terminal
        self.awaited = awaited
        self.has_come = threading.Event()

    def write(self, text):
        if self.awaited in text:
            self.has_come.set()
        return super().write(text)


@pytest.fixture(autouse=True)
def without_pauses(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.delenv("PEERFLOW_PROGRESS", raising=False)
    for pause in ("_QUIET_FOR", "_BETWEEN_UPDATES", "_BETWEEN_LINES", "_LONGEST_SILENCE"):
        monkeypatch.setattr(bars, pause, 0.001)


@pytest.mark.parametrize("is_terminal", [False, True])
def test_work_that_reports_nothing_shows_that_it_goes_on(is_terminal, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := Stream(is_terminal))
    with bars.showing_progress():
        assert stream.has_come.wait(60)


@pytest.mark.parametrize("is_terminal", [False, True])
def test_the_share_that_is_done_is_shown(is_terminal, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := Stream(is_terminal, "37%"))
    with bars.showing_progress():
        report_progress("counting", 0.37)
        assert stream.has_come.wait(60)
    assert "counting" in stream.getvalue()


@pytest.mark.parametrize("is_terminal", [False, True])
def test_a_call_from_python_shows_progress_in_a_terminal_and_not_in_a_log(is_terminal, monkeypatch):
    shares = []
    monkeypatch.setattr(sys, "stderr", Stream(is_terminal))
    monkeypatch.setattr(bars._Display, "report", lambda _, label, share: shares.append((label, share)))
    pf.extinction(sis(), "wkb")
    of_action = [share for label, share in shares if label == "wkb"]
    assert len(of_action) > 3 if is_terminal else not shares
    assert of_action == sorted(of_action)


def test_a_part_of_other_work_has_no_display_of_its_own(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Stream(True))
    with bars.with_progress_bars(), without_progress(), bars.with_progress_bars():
        assert progress_listener.get() is None


@pytest.mark.parametrize("showing", [bars.showing_progress, bars.with_progress_bars])
@pytest.mark.parametrize(("setting", "is_shown"), [("0", False), ("Off", False), ("1", True), ("", True)])
def test_one_switch_turns_off_the_bars_and_the_news_of_compiling(showing, setting, is_shown, monkeypatch):
    news = []
    monkeypatch.setenv("PEERFLOW_PROGRESS", setting)
    monkeypatch.setattr(sys, "stderr", Stream(True))
    monkeypatch.setattr(announcing, "_has_announced", False)
    with showing(), announcing.announcing_to(news.append):
        announcing.announce("a kernel")
        assert (progress_listener.get() is not None) == is_shown
    assert bool(news) == is_shown


def test_compiling_is_announced_once_and_detailed_in_the_debug_log(monkeypatch, caplog):
    monkeypatch.setenv("PEERFLOW_PROGRESS", "1")
    monkeypatch.setattr(announcing, "_has_announced", False)
    with caplog.at_level("DEBUG", logger="peerflow"):
        announcing.announce("a kernel")
        announcing.announce("another")
    assert [(record.levelname, record.message) for record in caplog.records] == [
        ("WARNING", announcing.NOTICE),
        ("DEBUG", "Compiling a kernel."),
        ("DEBUG", "Compiling another."),
    ]


def test_a_switch_that_means_nothing_is_refused(monkeypatch):
    monkeypatch.setenv("PEERFLOW_PROGRESS", "never")
    with pytest.raises(pf.ModelError, match='PEERFLOW_PROGRESS value "never"'):
        pf.simulate(sis())


QUICK = ("Model", "ModelError", "abm", "contact_matrix", "load", "models", "select", "split", "table")


@pytest.mark.parametrize("name", [name for name in (*pf.__all__, "Community") if name not in QUICK])
def test_every_function_that_can_take_long_has_bars(name, monkeypatch):
    class Asked(Exception):
        pass

    def bars_for_user():
        raise Asked

    monkeypatch.setattr(bars, "_bars_for_user", bars_for_user)
    function = pf.abm.Community if name == "Community" else getattr(pf, name)
    with pytest.raises(Asked):
        function(None)

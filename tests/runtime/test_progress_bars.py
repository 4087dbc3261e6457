"""What is shown while work goes on."""

import io
import sys
import threading

import pytest

import peerflow as pf
from peerflow.runtime import progress_bars
from peerflow.runtime.progress import progress_listener, without_progress
from tests.support import sis


class Stream(io.StringIO):
    def __init__(self, is_terminal):
        super().__init__()
        self.isatty = lambda: is_terminal
        self.has_shown_life = threading.Event()

    def write(self, text):
        if "working" in text:
            self.has_shown_life.set()
        return super().write(text)


@pytest.mark.parametrize("is_terminal", [False, True])
def test_work_that_reports_nothing_shows_that_it_goes_on(is_terminal, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", stream := Stream(is_terminal))
    monkeypatch.setattr(progress_bars, "_LONGEST_SILENCE", 0.01)
    with progress_bars.showing_progress():
        assert stream.has_shown_life.wait(60)


@pytest.mark.parametrize("is_terminal", [False, True])
def test_a_call_from_python_shows_progress_only_in_a_terminal(is_terminal, monkeypatch):
    shares = []
    monkeypatch.setattr(sys, "stderr", Stream(is_terminal))
    monkeypatch.setattr(progress_bars._Display, "report", lambda _, label, share: shares.append((label, share)))
    pf.extinction(sis(), "wkb")
    of_action = [share for label, share in shares if label == "wkb"]
    assert len(of_action) > 3 if is_terminal else not shares
    assert of_action == sorted(of_action)


def test_a_part_of_other_work_has_no_display_of_its_own(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Stream(True))
    with progress_bars.bars_in_a_terminal(), without_progress(), progress_bars.bars_in_a_terminal():
        assert progress_listener.get() is None

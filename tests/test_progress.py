import io
import sys
import threading

import pytest

from jaxmember import progress
from jaxmember.progress import announce, progress_bar, showing_progress


class Stream(io.StringIO):
    """Stands for standard error, and lets a test wait for some words."""

    def __init__(self, is_terminal):
        super().__init__()
        self.isatty, self.written = lambda: is_terminal, threading.Condition()

    def write(self, text):
        with self.written:
            self.written.notify_all()
            return super().write(text)

    def shows(self, words):
        with self.written:
            return self.written.wait_for(lambda: words in self.getvalue(), timeout=60)


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(progress, "_FIRST_PAUSE", 0.01)


def test_a_pipe_gets_plain_lines_while_the_work_stalls(monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := Stream(is_terminal=False))
    with showing_progress():
        announce("trying occlusion")
        assert stream.shows(" s] trying occlusion\n")
        with progress_bar(True, desc="tracking", total=5000, unit="scan") as bar:
            for _ in range(1200):
                bar.update()
            assert stream.shows(" s] tracking, scan 1,200 of 5,000\n")
    assert "\r" not in stream.getvalue()
    assert stream.getvalue().count("\n") < 30


def test_a_terminal_gets_the_stage_on_its_bar(monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream := Stream(is_terminal=True))
    with showing_progress(), progress_bar(True, desc="tuning", unit="step"):
        announce("trying occlusion")
        assert stream.shows("\rtrying occlusion: 0step")


def test_the_library_is_silent_in_a_pipe_unless_progress_is_being_shown(capsys):
    with showing_progress():
        pass
    announce("trying occlusion")
    with progress_bar(True, total=2) as bar:
        bar.update()
    assert capsys.readouterr().err == ""

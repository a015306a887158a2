"""Progress: bars in a terminal or a notebook, and plain lines for the command line."""

import contextlib
import io
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from typing import Any

from tqdm import TqdmWarning

with warnings.catch_warnings():
    # In a notebook without ipywidgets, tqdm rightly falls back on text, and warns of that.
    warnings.simplefilter("ignore", TqdmWarning)
    from tqdm.auto import tqdm as Bar

_FIRST_PAUSE = 2.0
"""In seconds. A mistake in the input is mostly found sooner, and its message then stands alone."""
_GROWTH = 1.5
"""Of each pause over the last, so that an hour takes 16 lines."""


class _Reporter(threading.Thread):
    """Says what is going on. It is a thread because the work stalls for long while it is compiled."""

    def __init__(self) -> None:
        super().__init__(daemon=True)
        self.stage, self.finished = "", threading.Event()
        self.bar: Bar | None = None

    def run(self) -> None:
        start, pause = time.monotonic(), _FIRST_PAUSE
        while not self.finished.wait(pause):
            self.say(time.monotonic() - start)
            pause *= _GROWTH

    def say(self, seconds: float) -> None:
        bar, count = self.bar, ""
        if bar is not None and not bar.disable:  # closing disables it
            if sys.stderr.isatty():
                bar.set_description_str(self.stage)
                return
            count = f", {bar.unit} {bar.n:,}{f' of {bar.total:,}' if bar.total else ''}" if bar.n else ""
        sys.stderr.write(f"[{seconds:.0f} s] {self.stage}{count}\n")


_reporters: list[_Reporter] = []


@contextlib.contextmanager
def showing_progress() -> Iterator[None]:
    """Within this, the latest stage goes to standard error now and then."""
    _reporters.append(reporter := _Reporter())
    try:
        yield
    finally:
        _reporters.remove(reporter)
        reporter.finished.set()
        if reporter.is_alive():
            reporter.join()


def announce(stage: str) -> None:
    """Name the stage that begins, such as "trying occlusion". It is cheap, and silent outside `showing_progress`."""
    for reporter in _reporters[-1:]:
        reporter.stage = stage
        if reporter.ident is None:
            reporter.start()


def progress_bar(wanted: bool, **options: Any) -> Bar:
    """Even if wanted, it stays out of a file or a pipe. There `showing_progress` gives its `desc` and its count."""
    if not (wanted and _reporters):
        return Bar(disable=None if wanted else True, **options)
    _reporters[-1].bar = bar = Bar(file=None if sys.stderr.isatty() else io.StringIO(), **options)
    announce(options.get("desc", "working"))
    return bar

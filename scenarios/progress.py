"""Shows on standard error what a study is doing, once it has taken two seconds.

A terminal or a notebook gets a line that is redrawn. Anywhere else a line is logged now and then. Activities may be
nested: the outermost one owns the display and the clock, and the innermost one is shown.
"""

import contextlib
import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass

from rich.console import Console, RenderableType
from rich.progress_bar import ProgressBar
from rich.table import Table

from common.terminal import drawing

log = logging.getLogger("etvbf")

QUIET_SECONDS = 2.0
REDRAW_SECONDS = 0.2
NOTEBOOK_SECONDS = 0.5
LINE_SECONDS = 10.0


@dataclass
class Activity:
    name: str
    total: int = 0  # 0 if the amount of work is not known
    unit: str = ""
    done: int = 0

    def __str__(self) -> str:
        return f"{self.name}: {self.done:,} of {self.total:,} {self.unit}" if self.total else self.name


class _ProgressDisplay:
    """Draws from a thread of its own, so that work which never reports back still shows that it is alive."""

    def __init__(self, activity: Activity) -> None:
        self.activity = activity
        self._started = time.perf_counter()
        self._is_finished = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._is_finished.set()
        self._thread.join()

    def _run(self) -> None:
        if self._is_finished.wait(QUIET_SECONDS):
            return
        console = Console(stderr=True)
        if console.is_jupyter:
            self._redraw_in_notebook()
        elif console.is_terminal:
            with drawing(self._bar) as redraw:
                while not self._is_finished.wait(REDRAW_SECONDS):
                    redraw()
        else:
            log.info("%s", self._line())
            while not self._is_finished.wait(LINE_SECONDS):
                log.info("%s", self._line())

    def _redraw_in_notebook(self) -> None:
        """A notebook shows no log by default. After a carriage return, it writes over the line."""
        width = 0
        while not self._is_finished.is_set():
            width = max(width, len(line := self._line()))
            print(f"\r{line:<{width}}", end="", file=sys.stderr, flush=True)
            self._is_finished.wait(NOTEBOOK_SECONDS)
        print(f"\r{'':<{width}}\r", end="", file=sys.stderr, flush=True)

    def _line(self) -> str:
        return f"{self.activity} ({time.perf_counter() - self._started:,.0f} s so far)"

    def _bar(self) -> RenderableType:
        row = Table.grid(padding=(0, 1))
        row.add_row(ProgressBar(self.activity.total or None, self.activity.done, width=20), self._line())
        return row


_display: ContextVar[_ProgressDisplay | None] = ContextVar("display", default=None)


@contextlib.contextmanager
def show_progress(name: str, total: int = 0, unit: str = "") -> Iterator[Activity]:
    """Shows an activity while the block, or the decorated function, runs. Add to its `done` as the work advances."""
    activity = Activity(name, total, unit)
    if display := _display.get():
        outer_activity = display.activity
        display.activity = activity
        try:
            yield activity
        finally:
            display.activity = outer_activity
    else:
        with contextlib.closing(_ProgressDisplay(activity)) as display:
            token = _display.set(display)
            try:
                yield activity
            finally:
                _display.reset(token)

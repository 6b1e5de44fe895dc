"""A node's status on standard error: redrawn on a terminal, and else a line now and then."""

import contextlib
import logging
import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.console import RenderableType

log = logging.getLogger("etvbf")

STRIP_STEPS = 72
REDRAW_SECONDS = 0.2
LINE_SECONDS = 60.0
PARENT_VARIABLE = "_ETVBF_HAS_PARENT"  # set by `run`, which shows its nodes' lines as they come
PARENT_LINE_SECONDS = 1.0
WORK_SHARE = 0.01  # The status of a large fleet takes long to gather, so it is gathered less often.


def is_watched() -> bool:
    """Whether standard error is a terminal that this process may draw on."""
    if not (sys.stderr and sys.stderr.isatty() and log.isEnabledFor(logging.INFO)) or os.environ.get("TERM") == "dumb":
        return False
    with contextlib.suppress(OSError):
        return os.tcgetpgrp(sys.stderr.fileno()) == os.getpgrp()  # A job in the background leaves it alone.
    return True


@contextlib.contextmanager
def showing(headline: Callable[[], str], picture: Callable[[], "RenderableType"]) -> Iterator[Callable[[], None]]:
    """Gives a function to call often."""
    if is_watched():
        with drawing(picture) as draw:
            yield draw
    else:
        seconds = PARENT_LINE_SECONDS if PARENT_VARIABLE in os.environ else LINE_SECONDS
        yield _every(seconds, lambda: log.info("%s", headline()), time.monotonic() + seconds)


@contextlib.contextmanager
def drawing(picture: Callable[[], "RenderableType"], *, stays: bool = False) -> Iterator[Callable[[], None]]:
    """Another thread writes to the terminal, so that a slow or paused one holds up no step."""
    from rich.console import Console
    from rich.live import Live

    latest = [picture()]

    def update() -> None:
        latest[0] = picture()

    view = Live(
        console=Console(stderr=True),
        get_renderable=lambda: latest[0],
        refresh_per_second=1 / REDRAW_SECONDS,
        transient=not stays,
        redirect_stdout=False,
    )
    plain = sys.stderr
    handlers = [each for each in log.handlers if isinstance(each, logging.StreamHandler) and each.stream is plain]
    view.start()
    for handler in handlers:
        handler.setStream(sys.stderr)  # which is now rich's, and prints above the view
    try:
        yield _every(REDRAW_SECONDS, update, 0.0)
        update()
    finally:
        with contextlib.suppress(OSError):  # The terminal may have gone.
            view.stop()
        for handler in handlers:
            handler.setStream(plain)


def lines(*texts: str) -> "RenderableType":
    """As they are, with no markup read in them, and the first in bold."""
    from rich.console import Group
    from rich.text import Text

    return Group(*(Text(text, style="" if i else "bold") for i, text in enumerate(texts)))


def strip_of(were_sent: Iterable[bool]) -> "RenderableType":
    """A mark for each of the latest steps."""
    from rich.console import Group
    from rich.text import Text

    marks = "".join("█" if was_sent else "·" for was_sent in were_sent)
    return Group(Text(marks, style="green"), Text("█ sent   · not sent", style="dim"))


def _every(seconds: float, act: Callable[[], None], due: float) -> Callable[[], None]:
    def act_if_due() -> None:
        nonlocal due
        if (now := time.monotonic()) >= due:
            began = time.thread_time()
            act()
            due = now + max(seconds, (time.thread_time() - began) / WORK_SHARE)

    return act_if_due

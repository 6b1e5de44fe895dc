"""The estimator's status view: the fleet in a line, and a row for each of some sensors."""

import contextlib
import fnmatch
import heapq
import logging
import time
from collections.abc import Callable, Iterator

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from estimator_node.estimator import Estimator
from estimator_node.served import ServedSensor

log = logging.getLogger("etvbf")

ROWS = 12
REDRAW_SECONDS = 1.0
LINE_SECONDS = 60.0  # where there is no terminal to redraw


@contextlib.contextmanager
def showing_status(estimator: Estimator, pattern: str) -> Iterator[Callable[[], None]]:
    """Gives a function to call often. It draws when it is time to."""
    console = Console(stderr=True)
    is_live = console.is_terminal and log.isEnabledFor(logging.INFO)
    due = 0.0 if is_live else time.monotonic() + LINE_SECONDS
    view = Live(console=console, auto_refresh=False, transient=True)

    def show() -> None:
        nonlocal due
        if (now := time.monotonic()) < due:
            return
        due = now + (REDRAW_SECONDS if is_live else LINE_SECONDS)
        if is_live:
            with contextlib.suppress(OSError):  # The terminal may have gone.
                view.update(status_view(estimator, pattern), refresh=True)
        else:
            log.info("%s", headline(estimator))

    with view if is_live else contextlib.nullcontext():
        yield show


def headline(estimator: Estimator) -> str:
    sensors = estimator.sensors.values()
    stale = sum(served.timeline.is_stale for served in sensors)
    return (
        f"serving {len(sensors):,} sensors, {stale:,} of them stale; {estimator.ended:,} ended; "
        f"{estimator.dropped.total():,} messages dropped"
    )


def status_view(estimator: Estimator, pattern: str) -> RenderableType:
    """Shows the sensors whose names match `pattern`, the stale ones first."""
    named = [s for name, s in estimator.sensors.items() if name == pattern or fnmatch.fnmatchcase(name, pattern)]
    table = Table(box=None)
    table.add_column("sensor")
    for title in ("state", "step", "received", "lost", "late", "wire up", "wire down", "baseline"):
        table.add_column(title, justify="right")
    for served in heapq.nsmallest(ROWS, named, key=lambda served: not served.timeline.is_stale):
        table.add_row(Text(served.session.name), *_cells(served))
    more = f"… and {len(named) - ROWS:,} more; choose with --watch" if len(named) > ROWS else ""
    return Group(Text(headline(estimator), style="bold"), table, more)


def _cells(served: ServedSensor) -> list[str]:
    account = served.account(served.ending or "")
    up, down, baseline_up, baseline_down, _ = served.baseline.bill(account)
    counts = (served.timeline.closed, account["received"], account["charged"], account["late"])
    wire = (up.wire_bytes, down.wire_bytes, baseline_up.wire_bytes + baseline_down.wire_bytes)
    return [served.ending or ("stale" if served.timeline.is_stale else "live"), *(f"{n:,}" for n in (*counts, *wire))]

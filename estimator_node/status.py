"""The estimator's status view: the fleet in a line, and a row for each of some sensors."""

import fnmatch
import heapq

from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from estimator_node.estimator import Estimator
from estimator_node.served import ServedSensor

ROWS = 12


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

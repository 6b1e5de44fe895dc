"""The estimator's status view on a terminal: one line for all sensors, and a row for each of a few."""

import fnmatch
import heapq
from collections import Counter

from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from common.words import counted
from estimator_node.sessions.admission import SessionTable
from estimator_node.sessions.handler import SessionHandler

ROWS = 12


def headline(sessions: SessionTable, dropped: Counter[str]) -> str:
    stale = sum(handler.reader.is_stale for handler in sessions.open.values())
    return (
        f"serving {counted(len(sessions.open), 'sensor')}, {stale:,} of them stale; {sessions.ended:,} ended; "
        f"{counted(dropped.total(), 'message')} dropped"
    )


def status_view(sessions: SessionTable, dropped: Counter[str], pattern: str) -> RenderableType:
    """Shows the sensors whose names match `pattern`, the stale ones first."""
    matching = [
        handler for name, handler in sessions.open.items() if name == pattern or fnmatch.fnmatchcase(name, pattern)
    ]
    table = Table(box=None)
    table.add_column("sensor")
    for title in ("state", "step", "received", "lost", "late", "wire up", "wire down", "baseline"):
        table.add_column(title, justify="right")
    for handler in heapq.nsmallest(ROWS, matching, key=lambda handler: not handler.reader.is_stale):
        table.add_row(Text(handler.session.name), *_cells(handler))
    more = f"… and {len(matching) - ROWS:,} more; choose with --watch" if len(matching) > ROWS else ""
    return Group(Text(headline(sessions, dropped), style="bold"), table, more)


def _cells(handler: SessionHandler) -> list[str]:
    spent = handler.report()
    counts = (handler.reader.last_closed_step, spent.received, spent.lost, spent.late)
    wire_bytes = (spent.uplink.wire_bytes, spent.downlink.wire_bytes, spent.baseline_wire_bytes)
    return [handler.condition, *(f"{count:,}" for count in (*counts, *wire_bytes))]

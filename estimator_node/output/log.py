"""Writes the estimator's tables and its journal, and passes each estimate to the publisher. See docs/results.md."""

import bisect
import functools
import math
import operator
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from common.logs.writing import LogFile, NodeLog, matrix_columns, microseconds, numbered_columns, text_cell
from common.process import RateLimitedWarning
from common.wire.backfill import KeptSample
from common.wire.baseline import TrafficReport
from common.wire.messages import Session, TargetDescription
from common.wire.sockets import STATUS_TOPIC
from common.wire.traffic import Traffic
from estimator_node.evidence.delivery import StepRange
from estimator_node.fusion.estimate import StepEstimate
from estimator_node.fusion.target import Target
from estimator_node.output.publishing import published_message, status_message
from estimator_node.output.recorder import Recorder
from estimator_node.sessions.handler import SessionHandler
from etvbf.filters.base import EVIDENCE_NAMES
from etvbf.geo import to_degrees

Publish = Callable[[str, dict[str, Any]], None]  # takes the topic and the message

STEPS_PER_BANDWIDTH_ROW = {"full": 1, "brief": 60, "none": 3600}
_KEY_COLUMNS = ("sensor", "session", "step")
# docs/results.md explains these counts, whose names are part of the log's format.
_COUNT_COLUMNS = ("samples", "received", "lost", "late", "served", "charged", "shared_bytes")
_BANDWIDTH_COLUMNS = (
    *_KEY_COLUMNS,
    *(f"{direction}_{level}" for direction in ("up", "down") for level in Traffic._fields),
    "baseline_up_wire_bytes",
    "baseline_down_wire_bytes",
    *_COUNT_COLUMNS,
)
_counts_of = operator.attrgetter(*_COUNT_COLUMNS)
_EVIDENCE_CELLS = [name.encode() for name in EVIDENCE_NAMES]


class _SensorTables(NamedTuple):
    key_cells: bytes  # the sensor and session columns
    stations: LogFile | None


@dataclass
class _TargetTables:
    key_cells: bytes
    estimates: LogFile | None
    has_accuracy: bool
    state_names: Sequence[str]
    sensors: dict[SessionHandler, _SensorTables] = field(default_factory=dict)
    closed: TrafficReport = field(default_factory=TrafficReport)  # of its stations that have left


class EstimatorLog(Recorder):
    """Adding `clock_offset` to the event loop's time gives Unix time."""

    def __init__(
        self,
        files: NodeLog,
        clock_offset: float,
        publish: Publish | None = None,
        state_names: Callable[[TargetDescription], Sequence[str]] = lambda description: (),
    ) -> None:
        self._state_names = state_names
        self.spent, self.counts = TrafficReport(), Counter[str]()  # of the closed sessions, for `closing_summary`
        self._files, self._clock_offset, self._publish = files, clock_offset, publish
        self._bandwidth = files.table("bandwidth", _BANDWIDTH_COLUMNS)
        self._is_full, self._steps_per_bandwidth_row = files.detail == "full", STEPS_PER_BANDWIDTH_ROW[files.detail]
        self._targets: dict[Target, _TargetTables] = {}
        self._warn = RateLimitedWarning()

    def on_open(self, handler: SessionHandler) -> None:
        session, target, transport = handler.session, handler.target, handler.baseline.transport
        facts = {"keys": transport.has_keys, "header_bytes": transport.header_bytes, "transport": transport.name}
        if target not in self._targets:
            self._targets[target] = self._tables_for(target)
            if session.station:
                self._files.begin(target, "target", session=target.description)
        stations = None
        if session.station:
            facts["target"] = target.description.id
            if self._is_full:
                stations = self._files.table(
                    "stations", [*_KEY_COLUMNS, "evidence", *matrix_columns("R", len(session.H))]
                )
        self._targets[target].sensors[handler] = _SensorTables(_key_cells(session), stations)
        self._files.begin(handler, "opened", session=session, revision=handler.baseline.revision, **facts)

    def on_estimate(self, target: Target, estimate: StepEstimate, now: float) -> None:
        tables, step = self._targets[target], estimate.step
        self._write_estimate(target.description, tables, estimate, now)
        for handler, own in tables.sensors.items():
            if not handler.session.first_step <= step <= handler.reader.last_step:
                continue
            if own.stations:
                station = estimate.stations[handler.reader.index]
                own.stations.row(b"%b,%d,%b" % (own.key_cells, step, _EVIDENCE_CELLS[station.evidence]), station.R)
            if step % self._steps_per_bandwidth_row == 0:
                totals = handler.totals()
                up, down = handler.baseline.after(totals.samples, says_bye=False, extra=totals.extra_bytes)
                row = [step, *totals.uplink, *totals.downlink, up.wire_bytes, down.wire_bytes, *_counts_of(totals)]
                self._bandwidth.row(own.key_cells, row)

    def on_backfill(self, handler: SessionHandler, samples: list[KeptSample]) -> None:
        """The samples are old, so they get a table of their own and are not published."""
        session = handler.session
        origin = session.origin if session.measures_position else None
        offset = np.dot(session.H, session.offset or np.zeros(len(session.F)))
        for step, local in samples:
            z = (offset + local).tolist()
            cells = dict(zip(numbered_columns("z", len(z)), z, strict=True))
            if origin:
                cells["latitude"], cells["longitude"] = to_degrees(origin, z[0], z[1])
            self._write_row("backfill", session, step=step, **cells)

    def on_late(self, handler: SessionHandler, step: int, now: float) -> None:
        self._write_row("late", handler.session, step=step, time=microseconds(now + self._clock_offset))

    def on_rejected(self, session: Session, step: int) -> None:
        self._write_row("rejected", session, step=step)

    def on_stale(self, handler: SessionHandler, cause: str) -> None:
        super().on_stale(handler, cause)
        if self._publish:
            handlers = list(self._targets[handler.target].sensors)
            self._publish(STATUS_TOPIC, status_message(handler.target.description, handlers))

    def on_unheard(self, handler: SessionHandler, steps: StepRange) -> None:
        self._write_row("unheard", handler.session, step=steps.first, last_step=steps.last)

    def on_close(self, handler: SessionHandler, how: str) -> None:
        session, target, totals = handler.session, handler.target, handler.totals(how)
        self._files.end(handler, "closed", sensor=session.name, session=session.id, **totals.to_event())
        spent, tables = handler.baseline.report_for(totals, handler.skipped_steps), self._targets[target]
        self.spent, tables.closed = self.spent.plus(spent), tables.closed.plus(spent)
        self.counts.update(
            sessions=1, steps=totals.steps, stations=int(bool(session.station)), modelled=totals.counted_by == "model"
        )
        self.counts["loops"] += bool(session.control)
        del tables.sensors[handler]
        # A restarted station joins its target just before its old session is closed.
        if not tables.sensors and all(reader is handler.reader for reader in target.readers.values()):
            if self._publish:
                status = status_message(target.description, [handler], tables.closed)
                self._publish(STATUS_TOPIC, status | {"is_closed": True})
            del self._targets[target]
            if session.station:
                self._files.end(target, "target closed", sensor=target.description.name, session=target.description.id)
        if not totals.ended_with_bye and how != "estimator stopped":
            self.on_trouble(session.name, how)

    def on_trouble(self, name: str, problem: str) -> None:
        self._warn(f"{name}: {problem}")

    def _write_row(self, table: str, session: Session, **cells: float) -> None:
        if self._files.detail != "none":
            self._files.table(table, ["sensor", "session", *cells]).row(_key_cells(session), list(cells.values()))

    def _tables_for(self, target: Target) -> _TargetTables:
        description = target.description
        n, m = len(description.F), len(description.H)
        columns = [*_KEY_COLUMNS, "evidence", "time"]
        if self._is_full:
            columns += [
                "lag",
                *numbered_columns("x", n),
                *matrix_columns("P", n),
                *matrix_columns("R", m),
                "iterations",
            ]
            columns += numbered_columns("weight", target.weight_count)
            columns += ["latitude", "longitude"] if description.origin else []
        else:
            columns += [*numbered_columns("x", n), *numbered_columns("sd", n)]
        columns += numbered_columns("command", description.input_count)
        columns += ["accuracy"] if description.has_accuracy else []
        table = None if self._files.detail == "none" else self._files.table("estimates", columns)
        return _TargetTables(_key_cells(description), table, description.has_accuracy, self._state_names(description))

    def _write_estimate(
        self, description: TargetDescription, tables: _TargetTables, estimate: StepEstimate, now: float
    ) -> None:
        """Logs and publishes in the user's own coordinates."""
        x = list(map(operator.add, estimate.x, description.offset)) if description.offset else estimate.x
        time = now + self._clock_offset
        needs_degrees = self._is_full or self._publish
        degrees = to_degrees(description.origin, x[0], x[1]) if description.origin and needs_degrees else ()
        if table := tables.estimates:
            cells = b"%b,%d,%b" % (tables.key_cells, estimate.step, _EVIDENCE_CELLS[estimate.evidence])
            if self._is_full:
                lag = microseconds(now - estimate.due) if now > estimate.due else 0.0
                iterations = int(estimate.iterations) if math.isfinite(estimate.iterations) else None
                row = [microseconds(time), lag, *x, *estimate.P, *estimate.R, iterations, *estimate.weights, *degrees]
                row += estimate.command
                table.row(cells, [*row, estimate.accuracy] if tables.has_accuracy else row)
            else:
                last = b",%.3g" % estimate.accuracy if tables.has_accuracy else b""
                if estimate.command:
                    last = b"".join(b",%.6g" % u for u in estimate.command).replace(b"nan", b"") + last
                variances = estimate.P[:: len(x) + 1]  # the diagonal of the flat P
                table.line(b"%b,%.3f,%b%b" % (cells, time, _brief_cells(x, variances), last))
        if self._publish:
            handlers = list(tables.sensors)
            message = published_message(description, handlers, tables.closed, estimate, x, microseconds(time), degrees)
            if tables.state_names:
                message["state_names"] = tables.state_names
            self._publish(description.name, message)


def _key_cells(description: TargetDescription) -> bytes:
    return f"{text_cell(description.name)},{description.id}".encode()


# Each time that a variance passes one of these, its standard deviation needs one decimal place fewer.
_VARIANCE_BOUNDS = [100.0**power for power in range(-150, 2)]
_magnitude_of = functools.partial(bisect.bisect_right, _VARIANCE_BOUNDS)


def _brief_cells(x: list[float], variances: list[float]) -> bytes:
    """Rounds each standard deviation to two significant digits, and its state to the same decimal place."""
    return _brief_format(*map(_magnitude_of, variances)) % (*x, *map(math.sqrt, map(abs, variances)))


@functools.lru_cache(maxsize=1024)
def _brief_format(*magnitudes: int) -> bytes:
    """Returns a format such as b"%.1f,%.2f,%.1f,%.2f", for the states and then for their standard deviations."""
    places = [len(_VARIANCE_BOUNDS) - magnitude if magnitude else 0 for magnitude in magnitudes]
    return b",".join(2 * [b"%%.%df" % count for count in places])

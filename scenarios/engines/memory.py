"""Keeps the logs of a run in virtual time in memory, because a study of many trials needs no files."""

import math
from array import array
from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np

from common.logs.reading import DECISIONS, ClosedSession, EstimateRows, InputRows, SampleRows, SessionLog, target_log
from common.logs.writing import varying_columns
from common.wire.backfill import KeptSample
from common.wire.messages import Session
from estimator_node.evidence.delivery import StepRange
from estimator_node.fusion.estimate import StepEstimate
from estimator_node.fusion.target import Target
from estimator_node.output.recorder import Recorder
from estimator_node.sessions.handler import SessionHandler
from sensor_node.sensor import StepRecord


class SensorMemory:
    """What both nodes log about one sensor, in the sensor's local frame."""

    def __init__(self, session: Session) -> None:
        self.session = session
        self.backfill: dict[int, Sequence[float]] = {}
        self.late: list[tuple[int, float]] = []
        self.unheard: list[StepRange] = []
        self.rejected: list[int] = []
        self.closed_sessions: list[ClosedSession] = []
        self.commands = array("d")
        self._samples, self._actuations = array("d"), array("d")
        self._no_z, self._no_truth = [math.nan] * len(session.H), [math.nan] * len(session.F)

    def record(self, step: StepRecord) -> None:
        z, truth = step.sample.z or self._no_z, step.sample.truth or self._no_truth
        self._samples.fromlist([step.step, step.time, DECISIONS[step.decision], *z, *truth, *step.sample.matrices])
        if step.actuation:
            self._actuations.fromlist([*step.actuation.u, step.actuation.is_fallback])

    def log(self, estimates: EstimateRows, closing_event: dict[str, Any] | None) -> SessionLog:
        n, m = len(self.session.F), len(self.session.H)
        width = 3 + m + n + len(varying_columns(self.session))
        backfill = [(step, *z) for step, z in sorted(self.backfill.items())]
        inputs = None
        if p := self.session.input_count:
            inputs = InputRows.of(np.reshape(self._actuations, (-1, p + 1)), np.reshape(self.commands, (-1, p)))
        return SessionLog(
            msgspec.structs.replace(self.session, offset=None),
            SampleRows.of(np.frombuffer(self._samples).reshape(-1, width), m, n),
            estimates,
            closing_event,
            self.closed_sessions,
            backfill=np.array(backfill).reshape(-1, 1 + m),
            late=np.array(self.late).reshape(-1, 2),
            unheard=np.array(self.unheard).reshape(-1, 2),
            rejected=np.unique(self.rejected),
            inputs=inputs,
        )


class MemoryRecorder(Recorder):
    """`targets` describes each thing that is estimated, and `sessions` each sensor."""

    def __init__(self, targets: Sequence[Session], sessions: Sequence[Session]) -> None:
        self.sensors = {(session.name, session.id): SensorMemory(session) for session in sessions}
        self._targets = targets
        self._estimates = {target.name: array("d") for target in targets}

    def on_estimate(self, target: Target, estimate: StepEstimate, now: float) -> None:
        e = estimate
        row = [e.step, now, e.evidence, e.accuracy, *e.x, *e.P, *e.R, e.iterations]
        self._estimates[target.description.name].fromlist(row)
        if e.command:
            self.sensors[target.description.name, target.description.id].commands.extend(e.command)

    def on_backfill(self, handler: SessionHandler, samples: list[KeptSample]) -> None:
        self._memory_of(handler).backfill.update(samples)

    def on_late(self, handler: SessionHandler, step: int, now: float) -> None:
        self._memory_of(handler).late.append((step, now))

    def on_rejected(self, session: Session, step: int) -> None:
        self.sensors[session.name, session.id].rejected.append(step)

    def on_unheard(self, handler: SessionHandler, steps: StepRange) -> None:
        self._memory_of(handler).unheard.append(steps)

    def on_close(self, handler: SessionHandler, how: str) -> None:
        self._memory_of(handler).closed_sessions.append(ClosedSession(handler.baseline, handler.totals(how)))

    def logs(self, closing_events: Sequence[dict[str, Any]]) -> list[SessionLog]:
        """One log for each target. `closing_events` are those of the sensors that ran to the end."""
        events = {(event["sensor"], event["session"]): event for event in closing_events}
        sensors_of: dict[str, list[tuple[str, int]]] = {target.name: [] for target in self._targets}
        for key, memory in self.sensors.items():
            sensors_of[memory.session.target].append(key)
        logs = []
        for target in self._targets:
            estimates, keys = _estimates_in(self._estimates[target.name], target), sensors_of[target.name]
            if self.sensors[keys[0]].session.station:
                stations = [self._station_log(key, events.get(key)) for key in keys]
                logs.append(target_log(target, estimates, stations))
            else:
                logs.append(self.sensors[keys[0]].log(estimates, events.get(keys[0])))
        return logs

    def _station_log(self, key: tuple[str, int], closing_event: dict[str, Any] | None) -> SessionLog:
        memory = self.sensors[key]
        return memory.log(_estimates_in(array("d"), memory.session), closing_event)

    def _memory_of(self, handler: SessionHandler) -> SensorMemory:
        return self.sensors[handler.session.name, handler.session.id]


def _estimates_in(numbers: "array[float]", session: Session) -> EstimateRows:
    n, m = len(session.F), len(session.H)
    return EstimateRows.of(np.frombuffer(numbers).reshape(-1, 5 + n + n * n + m * m), n, m)

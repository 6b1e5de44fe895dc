"""Runs the real sensor and estimator objects in virtual time, joined by the link model."""

import contextlib
import dataclasses
import functools
import heapq
import itertools
import math
from array import array
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from common.logs.reading import DECISIONS, Account, Estimates, Samples, SessionLog
from common.logs.writing import NodeLog
from common.settings.keys import Scenario
from common.wire.backfill import Kept
from common.wire.messages import Session
from common.wire.traffic import Meter, Traffic, Transport, transport_for
from estimator_node import log as estimator_log
from estimator_node.admission import Capacity
from estimator_node.estimator import Estimator, Recorder
from estimator_node.served import Peer, ServedSensor
from estimator_node.timeline import Published
from etvbf.errors import InputError, RunError
from etvbf.filters.running import RunningFilter
from scenarios.engines.link import Link, impairments
from sensor_node import log as sensor_log
from sensor_node.sensor import DONE, PAUSED, Row, Sensor
from sensor_node.session import describe
from sensor_node.sources import open_source

SESSION_ID = 2**31  # as long on the wire as a live one
MAX_STEPS = 10_000_000


class Trial:
    def __init__(self, scenario: Scenario, trial: int) -> None:
        if scenario.track.file == "-":
            raise InputError("--track -: only a live sensor reads standard input; give a file")
        self.scenario, self.number = scenario, trial
        self.source = open_source(scenario, trial)
        if scenario.track.file is None and (self.source.last_step or 0) > MAX_STEPS:
            raise InputError(f"steps: a simulation takes at most {MAX_STEPS:,}")
        self.session = describe(scenario, self.source, "sensor", 1.0, SESSION_ID)
        self.link = Link(scenario.link, scenario.seed, trial)

    def run(self, record: Callable[[Row], None], recorder: Recorder) -> dict[str, Any]:
        """Returns the sensor's closing facts."""
        return VirtualRun(self, record, recorder).finish()


class _Connection(Peer):
    """A peer at the estimator, with the sensor's own count of the same connection."""

    def __init__(self, transport: Transport) -> None:
        super().__init__(Meter(transport))
        self.at_sensor = Meter(transport, at_sensor=True)
        self.is_broken = False  # What is in flight on it is lost.
        self.in_flight = 0


class VirtualRun:
    """The event queue that stands for the sockets and the clock."""

    def __init__(self, trial: Trial, record: Callable[[Row], None], recorder: Recorder) -> None:
        self._trial, self._recorder, scenario = trial, recorder, trial.scenario
        patience = 600 + 20 * sum(direction.delay + direction.jitter for direction in impairments(scenario.link))
        self.now = 0.0
        self.sensor = Sensor(scenario, trial.source, trial.session, record, trial=trial.number, timeout=patience, now=0)
        self.estimator: Estimator | None = None
        self._connection: _Connection | None = None
        self._connections: list[_Connection] = []
        self._in_flight: list[tuple[float, int, _Connection, bool, bytes]] = []
        self._order = itertools.count()
        self.start_estimator()

    def start_estimator(self) -> None:
        scenario, noise = self._trial.scenario, self._trial.source.model.noise
        self.estimator = Estimator(
            lambda model: RunningFilter(dataclasses.replace(model, noise=noise), scenario.filter),
            scenario.estimator,
            self._recorder,
            Capacity(1, math.inf),
        )

    def stop_estimator(self) -> None:
        for connection in self._connections:
            connection.is_broken = True
        if self.estimator:
            self.estimator.stop(self.now)
        self.estimator = self._connection = None
        self.sensor.lose_estimator(self.now)

    def run_until(self, end: float) -> None:
        sensor, estimator, in_flight, now = self.sensor, self.estimator, self._in_flight, self.now
        sensor_due, estimator_due = sensor.deadline, estimator.deadline if estimator else math.inf
        while True:
            arrival = in_flight[0][0] if in_flight else math.inf
            if (due := min(arrival, sensor_due, estimator_due)) >= end:
                break
            now = due if due > now else now
            if due == arrival:
                _, _, connection, is_up, payload = heapq.heappop(in_flight)
                connection.in_flight -= 1
                if is_up and estimator and not connection.is_broken:
                    estimator.receive(connection, payload, now)
                elif not is_up and connection is self._connection:
                    connection.at_sensor.down.count(len(payload))
                    sensor.receive(payload, now)
                    sensor_due = self._sensor_acted(now)
                    if self._connection:
                        continue
                if connection is not self._connection:
                    self._close_if_drained(connection)
            elif due == sensor_due:
                sensor.tick(now)
                sensor_due = self._sensor_acted(now)
                if self._connection:
                    continue
            elif estimator:
                estimator.tick(now)
            if estimator:
                estimator_due = self._estimator_acted(estimator, now)
        self.now = end if end < math.inf else now

    def finish(self) -> dict[str, Any]:
        self.run_until(math.inf)
        sensor = self.sensor
        if sensor.failure and (not sensor.step or sensor.was_refused):
            raise RunError(f"trial {self._trial.number}: {sensor.failure}")
        uplink = functools.reduce(Traffic.plus, (c.at_sensor.modelled()[0] for c in self._connections), Traffic())
        return sensor_log.closing_facts(sensor, uplink)

    def _sensor_acted(self, now: float) -> float:
        sensor = self.sensor
        for payload in sensor.outbox if self.estimator else ():
            if (connection := self._connection) is None:
                self._connections.append(
                    connection := _Connection(transport_for(name=self._trial.scenario.link.transport))
                )
                self._connection = connection
            connection.at_sensor.up.count(len(payload))
            self._launch(connection, True, payload, self._trial.link.arrivals_up(payload, now))
        sensor.outbox.clear()
        if (sensor.phase is PAUSED or sensor.phase is DONE) and (connection := self._connection):
            self._connection = None
            self._close_if_drained(connection)
        return sensor.deadline

    def _estimator_acted(self, estimator: Estimator, now: float) -> float:
        for connection, payload in estimator.outbox:
            assert isinstance(connection, _Connection)
            self._launch(connection, False, payload, self._trial.link.arrivals_down(now))
        estimator.outbox.clear()
        return estimator.deadline

    def _launch(self, connection: _Connection, is_up: bool, payload: bytes, arrivals: list[float]) -> None:
        for arrival in arrivals:
            connection.in_flight += 1
            heapq.heappush(self._in_flight, (arrival, next(self._order), connection, is_up, payload))

    def _close_if_drained(self, connection: _Connection) -> None:
        """As the live relay does, a hang-up is passed on once the last messages have landed."""
        if self.estimator and not connection.in_flight:
            self.estimator.disconnect(connection)


def run_to_folder(scenario: Scenario, trial: Trial, folder: Path) -> None:
    """Writes the same logs as a live run."""
    with (
        contextlib.closing(NodeLog(folder, "sensor")) as sensor_files,
        contextlib.closing(NodeLog(folder, "estimator")) as estimator_files,
    ):
        estimator_files.note("started", address="virtual time", filter=scenario.filter, estimator=scenario.estimator)
        record = sensor_log.row_writer(sensor_files, trial.session, 0.0)
        sensor_files.note("closed", **trial.run(record, estimator_log.EstimatorLog(estimator_files, 0.0)))


def run_in_memory(scenario: Scenario, trial: int) -> SessionLog:
    run = Trial(scenario, trial)
    memory = Memory(run.session)
    return memory.session_log(run.run(memory.record, memory))


class Memory:
    """Keeps both nodes' rows as flat arrays, in the sensor's local frame."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._n, self._m = len(session.F), len(session.H)
        self._samples, self._estimates = array("d"), array("d")
        self._backfill: dict[int, Sequence[float]] = {}
        self._accounts: list[Account] = []

    def record(self, row: Row) -> None:
        z, truth = row.sample.z or [math.nan] * self._m, row.sample.truth or [math.nan] * self._n
        self._samples.fromlist([row.step, row.time, DECISIONS[row.decision], *z, *truth])

    def opened(self, served: ServedSensor) -> None:
        pass

    def published(self, served: ServedSensor, published: Published, now: float) -> None:
        self._estimates.fromlist([published.step, now, published.evidence, published.accuracy, *published.estimate])

    def backfilled(self, served: ServedSensor, samples: list[Kept]) -> None:
        self._backfill.update(samples)

    def closed(self, served: ServedSensor, how: str) -> None:
        self._accounts.append(Account(served.baseline, served.account(how)))

    def complain(self, peer: Peer, problem: str) -> None:
        pass

    def notice(self, served: ServedSensor, news: str) -> None:
        pass

    def session_log(self, sensor_facts: dict[str, Any]) -> SessionLog:
        n, m = self._n, self._m
        samples = np.frombuffer(self._samples).reshape(-1, 3 + m + n)
        estimates = np.frombuffer(self._estimates).reshape(-1, 5 + n + n * n + m * m)
        backfill = np.array([(step, *z) for step, z in sorted(self._backfill.items())]).reshape(-1, 1 + m)
        local = msgspec.structs.replace(self._session, offset=None)
        return SessionLog(
            local,
            Samples.of(samples, m),
            Estimates.of(estimates, n, m),
            sensor_facts,
            self._accounts,
            backfill=backfill,
        )

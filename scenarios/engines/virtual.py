"""Runs the real sensor and estimator objects in virtual time, joined by the link model."""

import contextlib
import dataclasses
import heapq
import itertools
import math
from array import array
from collections.abc import Callable
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from common.logs.reading import DECISIONS, Estimates, Samples, SessionLog
from common.logs.writing import NodeLog
from common.settings.keys import Scenario
from common.wire.messages import Session
from common.wire.traffic import Meter
from estimator_node import log as estimator_log
from estimator_node.admission import Capacity
from estimator_node.estimator import Estimator, Recorder
from estimator_node.served import Peer, ServedSensor
from estimator_node.timeline import Published
from etvbf.errors import InputError, RunError
from etvbf.filters.running import RunningFilter
from scenarios.engines.link import Link, impairments
from sensor_node import log as sensor_log
from sensor_node.sensor import Row, Sensor
from sensor_node.session import describe
from sensor_node.sources import open_source

SESSION_ID = 2**31  # as long on the wire as a live one
MAX_STEPS = 10_000_000


class Trial:
    def __init__(self, scenario: Scenario, trial: int) -> None:
        if scenario.track.file == "-":
            raise InputError("--track -: only a live sensor reads standard input; give a file")
        self._scenario, self._trial = scenario, trial
        self.source = open_source(scenario, trial)
        if (self.source.last_step or 0) > MAX_STEPS:
            raise InputError(f"steps: a simulation takes at most {MAX_STEPS:,}")
        self.session = describe(scenario, self.source, "sensor", 1.0, SESSION_ID)
        self.link = Link(scenario.link, scenario.seed, trial)

    def run(self, record: Callable[[Row], None], recorder: Recorder) -> dict[str, Any]:
        """Returns the sensor's closing facts."""
        scenario, link, noise = self._scenario, self.link, self.source.model.noise
        patience = 600 + 20 * sum(direction.delay + direction.jitter for direction in impairments(scenario.link))
        sensor = Sensor(scenario, self.source, self.session, record, trial=self._trial, timeout=patience, now=0.0)
        estimator = Estimator(
            lambda model: RunningFilter(dataclasses.replace(model, noise=noise), scenario.filter),
            scenario.estimator,
            recorder,
            Capacity(1, math.inf),
        )
        peer, sent = Peer(Meter()), Meter(at_sensor=True)
        in_flight: list[tuple[float, int, bool, bytes]] = []
        order = itertools.count()

        def sensor_acted(now: float) -> float:
            for payload in sensor.outbox:
                sent.up.count(len(payload))
                for arrival in link.arrivals_up(payload, now):
                    heapq.heappush(in_flight, (arrival, next(order), True, payload))
            sensor.outbox.clear()
            return sensor.deadline

        def estimator_acted(now: float) -> float:
            for _, payload in estimator.outbox:
                for arrival in link.arrivals_down(now):
                    heapq.heappush(in_flight, (arrival, next(order), False, payload))
            estimator.outbox.clear()
            return estimator.deadline

        now, sensor_due, estimator_due = 0.0, 0.0, math.inf
        while in_flight or sensor_due < math.inf:
            if in_flight and in_flight[0][0] <= sensor_due and in_flight[0][0] <= estimator_due:
                now, _, is_up, payload = heapq.heappop(in_flight)
                if is_up:
                    estimator.receive(peer, payload, now)
                    estimator_due = estimator_acted(now)
                else:
                    sent.down.count(len(payload))
                    sensor.receive(payload, now)
                    sensor_due = sensor_acted(now)
            elif sensor_due <= estimator_due:
                sensor.tick(now := sensor_due)
                sensor_due = sensor_acted(now)
            else:
                estimator.tick(now := max(estimator_due, now))
                estimator_due = estimator_acted(now)
        estimator.disconnect(peer)
        while (due := estimator.deadline) < math.inf:
            estimator.tick(now := max(due, now))
        if sensor.failure and (not sensor.step or sensor.was_refused):
            raise RunError(f"trial {self._trial}: {sensor.failure}")
        return sensor_log.closing_facts(sensor, sent.modelled()[0])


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
    memory = _Memory(run.session)
    return memory.session_log(run.run(memory.record, memory))


class _Memory:
    """Keeps both nodes' rows as flat arrays, in the sensor's local frame."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._n, self._m = len(session.F), len(session.H)
        self._samples, self._estimates = array("d"), array("d")
        self._accounts: list[dict[str, Any]] = []

    def record(self, row: Row) -> None:
        z, truth = row.sample.z or [math.nan] * self._m, row.sample.truth or [math.nan] * self._n
        self._samples.fromlist([row.step, row.time, DECISIONS[row.decision], *z, *truth])

    def opened(self, served: ServedSensor) -> None:
        pass

    def published(self, served: ServedSensor, published: Published, now: float) -> None:
        self._estimates.fromlist([published.step, now, published.evidence, *published.estimate])

    def closed(self, served: ServedSensor, how: str) -> None:
        self._accounts.append(estimator_log.closing_facts(served))

    def complain(self, peer: Peer, problem: str) -> None:
        pass

    def session_log(self, sensor_facts: dict[str, Any]) -> SessionLog:
        n, m = self._n, self._m
        samples = np.frombuffer(self._samples).reshape(-1, 3 + m + n)
        estimates = np.frombuffer(self._estimates).reshape(-1, 4 + n + n * n + m * m)
        local = msgspec.structs.replace(self._session, offset=None)
        return SessionLog(local, Samples.of(samples, m), Estimates.of(estimates, n, m), sensor_facts, self._accounts)

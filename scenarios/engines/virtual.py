"""Runs the real sensor and estimator objects in virtual time, joined by the channel."""

import contextlib
import functools
import heapq
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from common.logs.reading import SessionLog
from common.logs.writing import NodeLog
from common.settings.description import RunDescription
from common.settings.keys import Scenario
from common.settings.link import estimator_settings, impairments
from common.wire.traffic import Meter, Traffic, Transport, transport_for
from estimator_node.estimator import Estimator
from estimator_node.fusion.gathering import StationTargets
from estimator_node.fusion.targets import TargetFactory
from estimator_node.output.log import EstimatorLog
from estimator_node.output.recorder import Recorder
from estimator_node.sessions.admission import Capacity
from estimator_node.sessions.peer import Peer
from etvbf.errors import RunError
from etvbf.filters.running import RunningFilter
from etvbf.models.model import Model
from scenarios.engines.channel import Channel
from scenarios.engines.memory import MemoryRecorder
from scenarios.engines.trial import SensorSetup, Trial, new_filter
from scenarios.results.link_log import LinkLog
from scenarios.results.scoring import fleet_statistics, score
from scenarios.results.statistics import Statistics
from sensor_node import log as sensor_log
from sensor_node.sensor import Sensor, StepRecord
from sensor_node.start_times import start_delay
from sensor_node.states import DONE, GREETING, PAUSED, Ending

VIRTUAL_ADDRESS = "virtual time"  # in the log, in place of the estimator's address
FIRST_GREETING_SECONDS = 24_000  # 6,000 tries at the longest backoff, enough for a link that loses 95%

Record = Callable[[StepRecord], None]


def first_greeting_timeout(scenario: Scenario) -> float:
    longest_delays = sum(direction.delay + direction.jitter for direction in impairments(scenario.link))
    return FIRST_GREETING_SECONDS + 20 * longest_delays + scenario.estimator.gather


class VirtualConnection(Peer):
    """The estimator's peer, with the sensor's own byte counts for the same connection."""

    def __init__(self, transport: Transport, node: "SensorNode") -> None:
        super().__init__(Meter(transport))
        self.node, self.sensor_meter = node, Meter(transport, at_sensor=True)
        self.is_broken = False  # If so, its packets are lost.
        self.in_flight = 0


class SensorNode:
    """A sensor with its link and its connections, which stands for a sensor process."""

    def __init__(self, setup: SensorSetup, record: Record, index: int, now: float) -> None:
        scenario = setup.scenario
        timeout = first_greeting_timeout(scenario)
        start = now + (0.0 if setup.session.station else start_delay(scenario, setup.source.period, setup.number))
        self.sensor = Sensor(
            scenario, setup.source, setup.session, record, trial=setup.number, timeout=timeout, now=start
        )
        self.link, self.index = setup.link, index
        self.transport = transport_for(name=scenario.link.transport)
        self.connection: VirtualConnection | None = None
        self.all_connections: list[VirtualConnection] = []
        self.due = math.inf  # the sensor's deadline, as last scheduled


class VirtualRun:
    """An event loop that stands for the sockets and the clock. `records` holds each sensor's recording function.

    At equal times, packets arrive first, then sensors act in their order, and then the estimator.
    """

    def __init__(self, trial: Trial, records: Sequence[Record], recorder: Recorder) -> None:
        self.now = 0.0
        self.channel = Channel(trial.scenario.link)
        self.nodes: list[SensorNode] = []
        self.estimator: Estimator | None = None
        self._trial, self._recorder = trial, recorder
        self._timers: list[tuple[float, int, SensorNode]] = []  # A timer is void if it differs from its node's `due`.
        self._estimator_due = math.inf  # kept here, because to ask the estimator at every event would be slow
        self._nodes_started = 0
        self._ended_targets: set[str] = set()  # those of which a station has taken the last step
        for setup, record in zip(trial.sensors, records, strict=True):
            self.start_sensor(setup, record)
        self.start_estimator()

    def start_sensor(self, setup: SensorSetup, record: Record) -> None:
        node = SensorNode(setup, record, self._nodes_started, self.now)
        self._nodes_started += 1
        self.nodes.append(node)
        self.channel.attach(node.link)
        self._after_sensor(node, self.now)

    def kill_sensor(self, node: SensorNode) -> None:
        self.nodes.remove(node)
        node.due = math.inf
        self._hang_up(node)

    def start_estimator(self) -> None:
        scenario, noise = self._trial.scenario, self._trial.source.model.noise

        def make_filter(model: Model) -> RunningFilter:
            return new_filter(scenario, model, noise)

        stations = StationTargets(scenario, make_filter) if scenario.stations else None
        sensors, model, control = len(self._trial.sensors), self._trial.source.model, RunDescription(scenario).control
        targets = TargetFactory(make_filter, estimator_settings(scenario), sensors, stations, model, control)
        self.estimator = Estimator(targets, self._recorder, Capacity(sensors, math.inf))
        for node in self.nodes:
            if node.transport.is_stream and node.sensor.step:  # ZeroMQ reconnects by itself, and tells the sensor.
                node.sensor.on_connect(self.now)
                self._after_sensor(node, self.now)

    def stop_estimator(self) -> None:
        if self.estimator:
            self.estimator.stop(self.now)
        self.estimator, self._estimator_due = None, math.inf
        for node in self.nodes:
            for connection in node.all_connections:
                connection.is_broken = True
            node.connection = None
            node.sensor.on_disconnect(self.now)
            self._after_sensor(node, self.now)

    def run_until(self, until: float) -> None:
        channel, timers, now = self.channel, self._timers, self.now
        while True:
            while timers and timers[0][0] != timers[0][2].due:
                heapq.heappop(timers)
            sensor_due = timers[0][0] if timers else math.inf
            due = sensor_due if sensor_due < channel.deadline else channel.deadline  # quicker than `min`
            due = self._estimator_due if self._estimator_due < due else due
            if due >= until:
                break
            now = due if due > now else now
            if due == channel.deadline:
                self._handle_packet(now)
            elif due == sensor_due:
                node = heapq.heappop(timers)[2]
                node.due = math.inf
                node.sensor.tick(now)
                self._after_sensor(node, now)
            elif self.estimator:
                self.estimator.tick(now)
                self._after_estimator(now)
        self.now = until if until < math.inf else now

    def finish(self) -> list[dict[str, Any]]:
        """Runs to the end, and returns each sensor's `closed` event.

        A sensor's failure is raised only if that sensor was refused, or if no sensor started at all.
        """
        self.run_until(math.inf)
        has_any_started = any(node.sensor.step for node in self.nodes)
        events = []
        for node in self.nodes:
            outcome = node.sensor.outcome
            if outcome and outcome.failure and (outcome.ending is Ending.REFUSED or not has_any_started):
                raise RunError(f"trial {self._trial.number}: {outcome.failure}")
            uplinks = (connection.sensor_meter.modelled()[0] for connection in node.all_connections)
            events.append(sensor_log.closing_event(node.sensor, functools.reduce(Traffic.plus, uplinks, Traffic())))
        return events

    def link_log(self) -> LinkLog:
        return LinkLog(self._trial.scenario.link, None, counts=self.channel.counts(), usage=self.channel.usage())

    def _handle_packet(self, now: float) -> None:
        """Handles the channel's next event."""
        packet, has_arrived = self.channel.next_event()
        connection: VirtualConnection = packet.endpoint
        node = connection.node
        if has_arrived and packet.is_up:
            if self.estimator and not connection.is_broken:
                self.estimator.receive(connection, packet.payload, now)
        elif has_arrived and connection is node.connection:
            connection.sensor_meter.down.count(len(packet.payload))
            node.sensor.receive(packet.payload, now)
            self._after_sensor(node, now)
            return
        if connection is not node.connection:
            self._disconnect_if_drained(connection)
        self._after_estimator(now)

    def _after_estimator(self, now: float) -> None:
        """Sends what the estimator has to say, and schedules its next turn."""
        if estimator := self.estimator:
            for peer, payload in estimator.outbox:
                assert isinstance(peer, VirtualConnection)
                self.channel.send(peer.node.link, False, payload, peer, now)
            estimator.outbox.clear()
            self._estimator_due = estimator.deadline

    def _after_sensor(self, node: SensorNode, now: float) -> None:
        """Sends what the sensor has to say, and schedules its next turn."""
        sensor = node.sensor
        if sensor.session.station:
            self._stop_if_too_late(sensor, now)
        if sensor.outbox:
            if self.estimator:
                connection = node.connection or self._connect(node)
                for payload in sensor.outbox:
                    connection.sensor_meter.up.count(len(payload))
                    self.channel.send(node.link, True, payload, connection, now)
            sensor.outbox.clear()
        if (state := sensor.state) is PAUSED or state is DONE:
            self._hang_up(node)
        due = sensor.deadline
        if due != node.due:
            node.due = due
            if due < math.inf:
                heapq.heappush(self._timers, (due, node.index, node))

    def _stop_if_too_late(self, station: Sensor, now: float) -> None:
        """A station that has not joined when the others end would otherwise run the same steps again, alone."""
        if station.step == station.source.last_step:
            self._ended_targets.add(station.session.target)
        elif station.state is GREETING and not station.step and station.session.target in self._ended_targets:
            station.stop(now)

    def _connect(self, node: SensorNode) -> VirtualConnection:
        node.connection = VirtualConnection(node.transport, node)
        node.all_connections.append(node.connection)
        return node.connection

    def _hang_up(self, node: SensorNode) -> None:
        if connection := node.connection:
            node.connection = None
            self._disconnect_if_drained(connection)

    def _disconnect_if_drained(self, connection: VirtualConnection) -> None:
        """As with the live relay, the estimator learns of a disconnect only after the connection's last packet."""
        if self.estimator and not connection.in_flight:
            self.estimator.disconnect(connection)
            self._estimator_due = self.estimator.deadline


class _QuietLog(EstimatorLog):
    def on_trouble(self, name: str, problem: str) -> None:
        """A live estimator prints these for its operator. A simulation counts their effects in its summary."""


def run_to_folder(trial: Trial, folder: Path) -> None:
    """Writes the same logs as a live run."""
    scenario = trial.scenario
    with (
        contextlib.closing(NodeLog(folder, "sensor")) as sensor_files,
        contextlib.closing(NodeLog(folder, "estimator")) as estimator_files,
    ):
        settings = {"filter": scenario.filter, "estimator": estimator_settings(scenario)}
        estimator_files.note("started", address=VIRTUAL_ADDRESS, **settings)
        records = [sensor_log.row_writer(sensor_files, setup.session, 0.0) for setup in trial.sensors]
        run = VirtualRun(trial, records, _QuietLog(estimator_files, 0.0))
        for event in run.finish():
            sensor_files.note("closed", **event)
    run.link_log().append_to(folder)


def run_fleet_in_memory(scenario: Scenario, trial: int) -> tuple[list[SessionLog], LinkLog]:
    """Returns a log for each vehicle, and the channel's."""
    setup = Trial(scenario, trial)
    return run_recorded(setup, MemoryRecorder(setup.targets, [sensor.session for sensor in setup.sensors]))


def run_recorded(trial: Trial, memory: MemoryRecorder) -> tuple[list[SessionLog], LinkLog]:
    run = VirtualRun(trial, [sensor.record for sensor in memory.sensors.values()], memory)
    logs = memory.logs(run.finish())
    for log in logs:
        log.scenario = trial.scenario
    return logs, run.link_log()


def run_in_memory(scenario: Scenario, trial: int) -> SessionLog:
    """Returns the log of the first vehicle."""
    logs, _ = run_fleet_in_memory(scenario, trial)
    return logs[0]


def trial_statistics(scenario: Scenario, trial: int, by_step: bool = False) -> Statistics:
    logs, link_log = run_fleet_in_memory(scenario, trial)
    return fleet_statistics([score(log, by_step) for log in logs], logs[0].session.period, [link_log])

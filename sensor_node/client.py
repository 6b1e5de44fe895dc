"""Drives sensors over ZeroMQ: one DEALER each, any number of them in one loop."""

import heapq
import logging
import math
import selectors
import time
from typing import NamedTuple

import zmq
from zmq.utils.monitor import recv_monitor_message

from common.logs.writing import FLUSH_SECONDS, NodeLog
from common.process import Stop, Warner
from common.wire.connection import Connection
from common.wire.sockets import EVENTS, NOW, READABLE, WRITABLE, Socket, connect, new_context, new_socket, source_of
from common.wire.traffic import Meter, Traffic, transport_for
from etvbf.errors import RunError
from sensor_node.sensor import CUT_OFF, DONE, PAUSED, SERVED, Sensor

log = logging.getLogger("etvbf")

# A DEALER stops reconnecting for good after some faults, so one that stays down this long is replaced.
# That also cuts short TCP's ever longer waits between attempts to connect.
REPLACE_SECONDS = 6.0
WAITING_SECONDS = 3.0
UNWATCHED_SECONDS = 1.0
HANDSHAKE_FAILURES = {
    zmq.EVENT_HANDSHAKE_FAILED_AUTH: "the estimator does not allow this sensor's key",
    zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL: "only one end uses keys, or the peer is no estimator",
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL: "the peer hung up in the handshake; check that both ends use the right keys",
}


class Keys(NamedTuple):
    public: bytes
    secret: bytes
    estimator: bytes


class Client:
    """One sensor's socket and byte counts."""

    def __init__(self, sensor: Sensor) -> None:
        self.sensor = sensor
        self.socket: Socket | None = None
        self.connection: Connection | None = None
        self.meter: Meter | None = None
        self.earlier = Traffic()  # over connections that have closed
        self.down_since: float | None = None
        self.timer = math.inf
        self.cut_off: tuple[float, int] | None = None  # since when, and the samples unsent before that
        self.is_watched = False  # whether its messages wake the loop

    @property
    def uplink(self) -> Traffic:
        return self.earlier.plus(self.meter.read()[0]) if self.meter else self.earlier

    def end_connection(self) -> None:
        if self.connection:
            self.connection.release()
        self.earlier, self.connection, self.meter = self.uplink, None, None


class Fleet:
    def __init__(self, sensors: list[Sensor], address: str, keys: Keys | None, node_log: NodeLog, stop: Stop) -> None:
        self.clients = [Client(sensor) for sensor in sensors]
        self._address, self._keys, self._log, self._stop = address, keys, node_log, stop
        self._context = new_context(2 * len(sensors) + 16)
        self._selector = selectors.DefaultSelector()
        self._selector.register(stop, selectors.EVENT_READ)
        self._timers: list[tuple[float, int, Client]] = []
        self._running = set(self.clients)
        self._monitor: Socket | None = None
        self._trouble: str | None = None
        self._said: set[str] = set()
        self._warn_of_loss, self._tell_of_return = Warner(), Warner()

    def run(self) -> None:
        try:
            for client in self.clients:
                self._schedule(client)
            self._loop()
        finally:
            for client in self.clients:
                client.end_connection()
            self._context.destroy(linger=0)
            self._selector.close()

    def _loop(self) -> None:
        flush_due, stopping = 0.0, False
        while self._running:
            wait = min(self._timers[0][0] - time.monotonic() if self._timers else math.inf, FLUSH_SECONDS)
            for key, _ in self._selector.select(max(wait, 0.0)):
                if isinstance(key.data, Client):
                    self._serve(key.data)
                elif key.fileobj is self._stop:
                    self._stop.clear_wakeups()
                    self._serve(self.clients[0])  # A live receiver may have news.
                else:
                    self._watch_handshakes()
            now = time.monotonic()
            if self._stop.requested and not stopping:
                stopping = True
                for client in list(self._running):
                    client.sensor.stop(now)
                    self._serve(client)
            while self._timers and self._timers[0][0] <= now:
                due, _, client = heapq.heappop(self._timers)
                if due == client.timer:
                    client.timer = math.inf
                    self._serve(client)
            if now >= flush_due:
                self._log.flush()
                flush_due = now + FLUSH_SECONDS

    def _serve(self, client: Client) -> None:
        """Reads before it ticks, so that a reference that is already here is used."""
        sensor = client.sensor
        if client not in self._running:
            return
        is_writable = self._read(client) if client.socket else False
        now = time.monotonic()
        # Before the step, so that a sample that cannot leave is not logged as sent.
        if client.connection and not client.connection.is_open():
            client.end_connection()
            is_writable = False
        if not is_writable:
            sensor.lose_estimator(now)
        if now >= sensor.deadline:
            sensor.tick(now)
        while sensor.outbox:
            if client.socket is None:
                self._open(client)
            self._send(client, sensor.outbox.pop(0), now)
            self._watch(client)
            if client.is_watched:
                self._read(client)  # ZeroMQ's descriptor signals only changes, and a send can swallow one.
        if sensor.phase is PAUSED:
            self._close(client)
            client.down_since = None
        self._tell_of_outage(client, now)
        if sensor.excuse:
            self._say_once(f"{sensor.excuse}; trying again")
        if sensor.sends_everything:
            self._say_once("the estimator's filter has no trigger, so every sample is sent")
        if sensor.phase is DONE:
            self._finish(client)
        else:
            self._schedule(client)

    def _tell_of_outage(self, client: Client, now: float) -> None:
        sensor = client.sensor
        if sensor.phase is CUT_OFF and not client.cut_off:
            client.cut_off = now, sensor.counts["unsent"]
            self._warn_of_loss(f"{sensor.session.name}: lost the estimator at {self._address}; trying again")
        elif sensor.phase is SERVED and client.cut_off:
            (since, before), client.cut_off = client.cut_off, None
            unsent = f"{sensor.counts['unsent'] - before:,} samples could not be sent"
            self._tell_of_return(
                f"{sensor.session.name}: reached the estimator again after {now - since:.0f} s; {unsent}"
            )

    def _schedule(self, client: Client) -> None:
        if (due := client.sensor.deadline) < client.timer:
            client.timer = due
            heapq.heappush(self._timers, (due, id(client), client))

    def _read(self, client: Client) -> bool:
        """Says whether the socket can take a message."""
        socket = client.socket
        assert socket is not None
        for _ in range(256):
            events = socket.get(EVENTS)
            assert isinstance(events, int)
            if client.down_since is not None and events & WRITABLE:
                client.down_since = None
                client.sensor.retry_now(time.monotonic())
            if not events & READABLE:
                return bool(events & WRITABLE)
            frame = socket.recv(NOW, copy=False)
            meter = self._meter(client)
            if client.connection is None:
                meter.counters = client.connection = Connection(source_of(frame))
                client.connection.hold()
            meter.down.count(len(frame))
            client.sensor.receive(frame.bytes, time.monotonic())
        # A flood must not starve the steps; come back for the rest.
        client.timer = time.monotonic()
        heapq.heappush(self._timers, (client.timer, id(client), client))
        return True

    def _send(self, client: Client, payload: bytes, now: float) -> None:
        assert client.socket is not None
        try:
            client.socket.send(payload, NOW)
        except zmq.Again:
            if client.sensor.phase is SERVED:
                client.sensor.dropped["not connected"] += 1
            client.sensor.lose_estimator(now)
            client.down_since = client.down_since or now
            if now - client.down_since > WAITING_SECONDS and not client.sensor.step:
                self._say_once(f"waiting for an estimator at {self._address}")
            if now - client.down_since > REPLACE_SECONDS:
                self._close(client)
                self._open(client)
                client.down_since = now
        else:
            self._meter(client).up.count(len(payload))

    def _meter(self, client: Client) -> Meter:
        client.meter = client.meter or Meter(transport_for(bool(self._keys)), at_sensor=True)
        return client.meter

    def _open(self, client: Client) -> None:
        socket = client.socket = new_socket(self._context, zmq.DEALER)
        if self._keys:
            socket.curve_publickey, socket.curve_secretkey, socket.curve_serverkey = self._keys
        if client is self.clients[0]:  # They all share their keys, so one can tell what is wrong with them.
            self._monitor = socket.get_monitor_socket(sum(HANDSHAKE_FAILURES))
            self._selector.register(self._monitor.fileno(), selectors.EVENT_READ)
            self._watch_handshakes()
        connect(socket, self._address)
        self._watch(client)

    def _watch(self, client: Client) -> None:
        """Between short steps nothing needs a quick answer, so references wait to be read at the next step."""
        sensor, socket = client.sensor, client.socket
        assert socket is not None
        wanted = sensor.phase is not SERVED or sensor.session.step_seconds > UNWATCHED_SECONDS
        if wanted and not client.is_watched:
            self._selector.register(socket.fileno(), selectors.EVENT_READ, client)
        elif not wanted and client.is_watched:
            self._selector.unregister(socket.fileno())
        client.is_watched = wanted

    def _close(self, client: Client) -> None:
        if client.socket is None:
            return
        client.end_connection()
        if client is self.clients[0] and self._monitor:
            client.socket.disable_monitor()
            self._selector.unregister(self._monitor.fileno())
            self._monitor.close()
            self._monitor = None
        if client.is_watched:
            self._selector.unregister(client.socket.fileno())
        client.socket.close()
        client.socket, client.is_watched = None, False

    def _watch_handshakes(self) -> None:
        while self._monitor and self._monitor.poll(0):
            event = recv_monitor_message(self._monitor)["event"]
            self._trouble = HANDSHAKE_FAILURES[zmq.Event(event)]
            if event != zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL and not self.clients[0].sensor.step:
                raise RunError(f"cannot connect to {self._address}: {self._trouble}")

    def _finish(self, client: Client) -> None:
        sensor = client.sensor
        if sensor.failure and not (sensor.step or sensor.excuse or sensor.was_refused):
            sensor.failure += f" at {self._address}; {self._trouble or 'is it running?'}"
        self._running.discard(client)
        self._close(client)

    def _say_once(self, message: str) -> None:
        if message not in self._said and len(self._said) < 100:
            self._said.add(message)
            log.warning("%s", message)

"""`etvbf link`: a relay of whole messages that applies the link model between live nodes.

TCP hides packet loss from ZeroMQ, so this is where messages are lost and delayed.
"""

import heapq
import itertools
import logging
import math
import selectors
import time
from collections import Counter

import zmq

from common.process import Stop, raise_file_limit
from common.settings.keys import Scenario
from common.wire.connection import Connection
from common.wire.messages import Bye, Hello, PeerError, decode
from common.wire.sockets import NOW, Socket, bind, connect, has_message, new_context, new_socket, source_of
from etvbf.errors import RunError
from scenarios.engines.link import Link

log = logging.getLogger("etvbf")

SWEEP_SECONDS = 0.25
REMEMBERED_LINKS = 50_000
MAX_IN_FLIGHT = 1_000_000
# Messages wait this long for the relay's own connection to the estimator, so that it adds no loss of its own.
CONNECT_SECONDS = 0.2


class Circuit:
    """One sensor's way through the relay. It has its own connection to the estimator."""

    def __init__(self, route: bytes, connection: Connection, socket: Socket, link: Link, now: float) -> None:
        self.route, self.connection, self.socket, self.link = route, connection, socket, link
        self.opened_at = self.last_arrival = now
        self.session_id = 0


class Relay:
    def __init__(self, scenario: Scenario, front: str, back: str, speed: float) -> None:
        self._scenario, self._back, self._speed = scenario, back, speed
        self._context = new_context(min(raise_file_limit(), 20_100))
        self._front = new_socket(self._context, zmq.ROUTER)
        self.address = bind(self._front, front)
        log.info("listening on %s and relaying to %s", self.address, back)
        self._selector = selectors.DefaultSelector()
        self._circuits: dict[bytes, Circuit] = {}
        self._links: dict[tuple[str, int], Link] = {}
        self._paused: set[int] = set()  # sessions that will be back
        self._in_flight: list[tuple[float, int, Circuit, bool, bytes]] = []
        self._order, self._opened = itertools.count(), 0
        self.counts = {"uplink": Counter[str](), "downlink": Counter[str]()}

    def run(self, stop: Stop, once: bool, timeout: float | None) -> None:
        self._selector.register(stop, selectors.EVENT_READ)
        self._selector.register(self._front.fileno(), selectors.EVENT_READ)
        sweep_due, give_up = 0.0, time.monotonic() + (timeout or math.inf)
        try:
            while not stop.requested and not (once and self._opened and not self._circuits and not self._paused):
                due = min(self._in_flight[0][0] if self._in_flight else math.inf, sweep_due)
                wait = 0.0 if has_message(self._front) else max(due - time.monotonic(), 0.0)
                for key, _ in self._selector.select(wait):
                    if key.data:
                        self._read_back(key.data)
                self._read_front()
                self._deliver(now := time.monotonic())
                if now >= sweep_due:
                    self._sweep(now)
                    sweep_due = now + SWEEP_SECONDS
                if not self._opened and now > give_up:
                    raise RunError(f"no sensor came to {self.address} in {timeout:g} s")
        finally:
            for circuit in list(self._circuits.values()):
                self._close(circuit)
            self._context.destroy(linger=200)

    def _read_front(self) -> None:
        for _ in range(256):
            if not has_message(self._front):
                return
            route, *frames = self._front.recv_multipart(copy=False)
            circuit = self._circuits.get(route.bytes) or self._open(route.bytes, source_of(frames[0]))
            payload = frames[0].bytes
            self._follow(circuit, payload)
            self._launch(circuit, True, payload, circuit.link.arrivals_up(payload, time.monotonic()))

    def _follow(self, circuit: Circuit, payload: bytes) -> None:
        """A sensor that comes back on a new connection meets the link that it had, with its draws and its timing."""
        try:
            message = decode(payload)
        except PeerError:
            return
        if isinstance(message, Hello):
            circuit.session_id = message.session.id
            self._paused.discard(circuit.session_id)
            self._count(circuit.link)
            circuit.link = self._links.setdefault((message.session.name, circuit.session_id), circuit.link)
            if len(self._links) > REMEMBERED_LINKS:
                del self._links[next(iter(self._links))]
        elif isinstance(message, Bye):
            (self._paused.add if message.is_pause else self._paused.discard)(message.paused_id or circuit.session_id)

    def _count(self, link: Link) -> None:
        for way, direction in (("uplink", link.up), ("downlink", link.down)):
            self.counts[way] += direction.counts
            direction.counts.clear()

    def _read_back(self, circuit: Circuit) -> None:
        while has_message(circuit.socket):
            payload = circuit.socket.recv()
            self._launch(circuit, False, payload, circuit.link.arrivals_down(time.monotonic()))

    def _launch(self, circuit: Circuit, is_up: bool, payload: bytes, arrivals: list[float]) -> None:
        for arrival in arrivals:
            if len(self._in_flight) >= MAX_IN_FLIGHT:
                self._undelivered(is_up)
                continue
            circuit.last_arrival = max(circuit.last_arrival, arrival)
            heapq.heappush(self._in_flight, (arrival, next(self._order), circuit, is_up, payload))

    def _deliver(self, now: float) -> None:
        while self._in_flight and self._in_flight[0][0] <= now:
            _, _, circuit, is_up, payload = heapq.heappop(self._in_flight)
            try:
                if is_up:
                    circuit.socket.send(payload, NOW)
                    self._read_back(circuit)  # ZeroMQ's descriptor signals only changes, and a send can swallow one.
                else:
                    self._front.send_multipart([circuit.route, payload], NOW)
            except zmq.ZMQError:
                if is_up and now < circuit.opened_at + CONNECT_SECONDS:
                    self._launch(circuit, is_up, payload, [now + 0.001])
                else:
                    self._undelivered(is_up)

    def _undelivered(self, is_up: bool) -> None:
        self.counts["uplink" if is_up else "downlink"]["undelivered"] += 1

    def _open(self, route: bytes, descriptor: int) -> Circuit:
        socket = new_socket(self._context, zmq.DEALER)
        connect(socket, self._back)
        link = Link(self._scenario.link, self._scenario.seed, self._opened, self._speed)
        circuit = self._circuits[route] = Circuit(route, Connection(descriptor), socket, link, time.monotonic())
        self._selector.register(socket.fileno(), selectors.EVENT_READ, circuit)
        self._opened += 1
        return circuit

    def _sweep(self, now: float) -> None:
        """Passes a sensor's disconnect on, once its last messages have landed."""
        for circuit in list(self._circuits.values()):
            if now > circuit.last_arrival + SWEEP_SECONDS and not circuit.connection.is_open():
                self._close(circuit)

    def _close(self, circuit: Circuit) -> None:
        self._count(circuit.link)
        self._selector.unregister(circuit.socket.fileno())
        circuit.socket.close(linger=200)
        del self._circuits[circuit.route]

"""`etvbf link`: a relay of whole messages that puts the channel between live nodes.

TCP hides packet loss from ZeroMQ, so this is where messages are lost and delayed. The relay ends each sensor's
connection and opens another to the estimator, so that the channel affects messages and nothing else.
"""

import math
import selectors
import time
from collections import Counter
from collections.abc import Callable

import zmq
from msgspec.structs import replace

from common import layout
from common.process import RateLimitedWarning, StopSignal
from common.settings.keys import Scenario
from common.supervision import announce
from common.system import MAX_POLLED_SOCKETS, raise_file_limit
from common.wire.ends import ClientSocket, Connection
from common.wire.messages import Bye, Hello, PeerError, Session, decode
from common.wire.sockets import checked_address, new_context, transport_of, warn_if_exposed
from common.wire.transports import connect_to, listen
from common.words import counted, listed, number
from etvbf.errors import InputError, RunError
from scenarios.engines.channel import Channel, Packet
from scenarios.engines.link import Link
from scenarios.results.link_log import Usage

SWEEP_SECONDS = 0.25
REMEMBERED_LINKS = 50_000
MAX_IN_FLIGHT = 1_000_000
CONNECT_SECONDS = 0.2  # Messages wait this long for the relay's connection to the estimator, so that none is lost.
SLICE_SECONDS = 0.005
FAREWELL_SECONDS = 2.0  # A circuit stays at least this long after a bye, in case the bye is repeated.
SHORTEST_TIMEOUT_SECONDS = 10.0
LOSSES = ("lost", "collided", "overflowed", "replaced", "held")
COLUMNS = {"airtime": "Airtime (s)", "held": "No reply window"}


class Circuit:
    """One sensor's path through the relay: its connection to us, and ours to the estimator."""

    def __init__(self, connection: Connection, upstream: ClientSocket, link: Link, now: float) -> None:
        self.connection, self.upstream, self.link = connection, upstream, link
        self.opened_at = self.active_at = now
        self.in_flight = 0
        self.session: Session | None = None
        self.has_said_bye = self.is_disconnected = False

    def has_ended(self, now: float) -> bool:
        """UDP has no disconnect. So there a circuit ends after a bye, or once its sensor is silent for too long."""
        if self.in_flight:
            return False
        idle, session = now - self.active_at, self.session
        if self.is_disconnected or self.connection.meter.transport.is_stream:
            return self.is_disconnected and idle > SWEEP_SECONDS
        if session is None:
            return idle > SHORTEST_TIMEOUT_SECONDS
        if self.has_said_bye:
            return idle > max(FAREWELL_SECONDS, 3 * session.lookahead * min(session.step_seconds, 1.0))
        return idle > max(SHORTEST_TIMEOUT_SECONDS, (2 * session.max_silence + 2) * session.step_seconds)


class Relay:
    def __init__(self, scenario: Scenario, bind: str, connect: str, speed: float) -> None:
        if checked_address(bind) == checked_address(connect):
            raise InputError(f"--bind and --connect are both {bind}; a relay needs two addresses")
        if transport_of(bind) != transport_of(checked_address(connect, is_bind=False)):
            raise InputError("--bind and --connect: make both udp:// or neither, or the nodes would count unlike bytes")
        self._settings = replace(scenario.link, transport=transport_of(bind))
        self._seed, self._estimator_address, self._speed = scenario.seed, connect, speed
        Link(self._settings, self._seed, 0)  # This reads any trace, so that a bad one is found before the port opens.
        self._channel = Channel(self._settings)
        self._context = new_context(min(raise_file_limit(), 20_100))
        self._listener = listen(self._context, bind)
        self.address = self._listener.address
        warn_if_exposed(self.address, "a relay takes none, so keep it to a private network")
        announce("address", self.address, f"listening on {self.address} and relaying to {connect}")
        self._selector = selectors.DefaultSelector()
        self._circuits: set[Circuit] = set()
        self._circuits_opened = 0
        self._links: dict[tuple[str, int], Link] = {}  # by the session's name and id
        self._paused_sessions: set[int] = set()
        self._undelivered = Counter[str]()  # by direction
        self._dropped = Counter[str]()  # what the transport could not pass on, by reason
        self._warn = RateLimitedWarning()
        self._listener.serve(self, self._dropped)

    def run(self, stop: StopSignal, once: bool, timeout: float | None, housekeeping: Callable[[], None]) -> None:
        """`housekeeping` is called four times a second. With `once` it returns when its sensors have gone."""
        self._selector.register(stop, selectors.EVENT_READ)
        self._selector.register(self._listener, selectors.EVENT_READ)
        sweep_due, give_up = 0.0, time.perf_counter() + (timeout or math.inf)
        try:
            while not stop.requested and not (once and self._have_all_gone()):
                due = min(self._channel.deadline, sweep_due)
                wait = 0.0 if self._listener.has_message() else max(due - time.perf_counter(), 0.0)
                for key, _ in self._selector.select(wait):
                    if key.data:
                        self._read_upstream(key.data)
                self._listener.read(time.perf_counter() + SLICE_SECONDS)
                now = time.perf_counter()
                self._advance(now)
                if now >= sweep_due:
                    self._sweep(now)
                    housekeeping()
                    sweep_due = now + SWEEP_SECONDS
                if not self._circuits_opened and now > give_up:
                    raise RunError(f"no sensor came to {self.address} in {timeout:g} s")
        finally:
            for circuit in list(self._circuits):
                self._close(circuit)
            self._listener.close()
            self._selector.close()
            self._context.destroy(linger=200)

    def summary(self) -> dict[str, dict[str, float]]:
        return {way: counts | {"undelivered": self._undelivered[way]} for way, counts in self._channel.counts().items()}

    def usage(self) -> dict[str, Usage]:
        return self._channel.usage()

    def has_missed_start(self) -> bool:
        return any(link.has_missed_start for link in self._links.values())

    def in_words(self) -> list[str]:
        """The blocks of text for a terminal."""
        ways = self.summary()
        messages = sum(counts["messages"] for counts in ways.values())
        lost = sum(counts[key] for counts in ways.values() for key in LOSSES)
        shown = [key for key in ways["uplink"] if key in ("messages", "lost") or any(c[key] for c in ways.values())]
        columns = [COLUMNS.get(key, key.capitalize()) for key in shown]
        rows = [[way.capitalize(), *(number(counts[key]) for key in shown)] for way, counts in ways.items()]
        return [
            f"The link lost {number(lost)} of {counted(messages, 'message')}.",
            layout.table(["Direction", *columns], rows),
            layout.notes([f"Dropped by the transport: {listed(self._dropped)}."] if self._dropped else []),
        ]

    def status(self) -> list[str]:
        ways = [f"{way}: {listed(counts | {'airtime': 0}) or 'no message'}" for way, counts in self.summary().items()]
        sensors = counted(len(self._circuits), "sensor")
        return [f"relaying for {sensors}, with {len(self._channel):,} messages in flight", *ways]

    # What the listener calls.

    def on_message(self, connection: Connection, payload: bytes, now: float) -> None:
        if circuit := connection.user_data or self._open(connection, now):
            self._follow_session(circuit, payload)
            self._send(circuit, True, payload, now)

    def on_close(self, connection: Connection) -> None:
        if connection.user_data:
            connection.user_data.is_disconnected = True

    def should_probe(self, connection: Connection) -> bool:
        return True

    def is_in_use(self, connection: Connection) -> bool:
        return connection.user_data is not None

    # Packets.

    def _read_upstream(self, circuit: Circuit) -> None:
        while (payload := circuit.upstream.receive()) is not None:
            self._send(circuit, False, payload, time.perf_counter())

    def _send(self, circuit: Circuit, is_up: bool, payload: bytes, now: float) -> None:
        if is_up:
            circuit.active_at = now
        if len(self._channel) < MAX_IN_FLIGHT:
            self._channel.send(circuit.link, is_up, payload, circuit, now)
        else:
            self._count_undelivered(is_up)

    def _advance(self, now: float) -> None:
        while self._channel.deadline <= now:
            packet, has_arrived = self._channel.next_event()
            if has_arrived and not self._deliver(packet, now):
                self._count_undelivered(packet.is_up)

    def _deliver(self, packet: Packet, now: float) -> bool:
        """Returns False if the packet had to be dropped."""
        circuit: Circuit = packet.endpoint
        circuit.active_at = now
        if not packet.is_up:
            return self._listener.send(circuit.connection, packet.payload)
        descriptor = circuit.upstream.fileno()
        was_sent = circuit.upstream.send(packet.payload)
        if circuit.upstream.fileno() != descriptor:  # A UDP socket is replaced when the host's address changes.
            self._selector.unregister(descriptor)
            self._selector.register(circuit.upstream.fileno(), selectors.EVENT_READ, circuit)
        if was_sent:
            self._read_upstream(circuit)  # A send can swallow ZeroMQ's signal that a message has arrived.
        elif now < circuit.opened_at + CONNECT_SECONDS:
            self._channel.schedule(packet, now + 0.001)
            return True
        return was_sent

    def _count_undelivered(self, is_up: bool) -> None:
        self._undelivered["uplink" if is_up else "downlink"] += 1

    # Circuits.

    def _open(self, connection: Connection, now: float) -> Circuit | None:
        if len(self._circuits) >= MAX_POLLED_SOCKETS:
            self._warn(f"one link relays at most {MAX_POLLED_SOCKETS} sensors on this system, so another must wait")
            self._count_undelivered(is_up=True)
            return None
        try:
            upstream = connect_to(self._context, self._estimator_address, self._dropped)
        except (OSError, zmq.ZMQError):  # File descriptors have run out.
            self._count_undelivered(is_up=True)
            return None
        link = Link(self._settings, self._seed, self._circuits_opened, self._speed)
        self._channel.attach(link)
        circuit = connection.user_data = Circuit(connection, upstream, link, now)
        self._circuits.add(circuit)
        self._circuits_opened += 1
        self._selector.register(upstream.fileno(), selectors.EVENT_READ, circuit)
        return circuit

    def _follow_session(self, circuit: Circuit, payload: bytes) -> None:
        """Gives a sensor that comes back on a new connection its old link, with the same draws and outages."""
        try:
            message = decode(payload)
        except PeerError:
            return
        if isinstance(message, Hello):
            session = circuit.session = message.session
            circuit.has_said_bye = False
            self._paused_sessions.discard(session.id)
            circuit.link = self._links.setdefault((session.name, session.id), circuit.link)
            if len(self._links) > REMEMBERED_LINKS:
                del self._links[next(iter(self._links))]
        elif isinstance(message, Bye):
            circuit.has_said_bye = True
            session_id = message.paused_id or (circuit.session.id if circuit.session else 0)
            if message.is_pause:
                self._paused_sessions.add(session_id)
            else:
                self._paused_sessions.discard(session_id)

    def _have_all_gone(self) -> bool:
        return bool(self._circuits_opened) and not self._circuits and not self._paused_sessions

    def _sweep(self, now: float) -> None:
        """Passes a sensor's disconnect on to the estimator, once its last messages have been delivered."""
        self._listener.sweep()
        for circuit in list(self._circuits):
            circuit.upstream.has_broken()  # This frees a connection that the estimator has closed.
            if circuit.has_ended(now):
                self._close(circuit)

    def _close(self, circuit: Circuit) -> None:
        self._selector.unregister(circuit.upstream.fileno())
        circuit.upstream.close()
        circuit.connection.user_data = None
        self._circuits.remove(circuit)

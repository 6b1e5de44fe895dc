"""The two ends of a connection over plain UDP. docs/protocol.md describes the packets.

A connection is identified by a random token, which the listener issues and the sensor puts before each message. An
address that has not yet shown that it receives our packets gets only control packets, and never more bytes than it
sent. So the listener cannot be used to amplify traffic towards a forged address. keyed_datagrams.py adds keys.
"""

import contextlib
import errno
import math
import secrets
import socket
import time
from collections import Counter, OrderedDict
from typing import Any, NamedTuple

from common.system import claim_port_alone
from common.wire.ends import ClientSocket, Connection, ConnectionProblem, Listener
from common.wire.resolver import shared_resolver
from common.wire.sockets import cannot_listen, host_and_port
from common.wire.traffic import CONTROL_BYTES, TOKEN_BYTES, UDP, Meter, Traffic, Transport, is_ipv6

# A control packet is a two-byte kind and four random bytes. No message starts with 0xC1, which msgpack never uses.
CONTROL = b"\xc1"
OFFER = CONTROL + b"\0"  # a token, in answer to a request for one
RESET = CONTROL + b"\1"  # a new token, in answer to a token that the listener does not know
CHALLENGE = CONTROL + b"\2"  # The client must send this packet back, with its token in front.
NO_TOKEN = bytes(TOKEN_BYTES)
TOKEN_REQUEST = bytes(CONTROL_BYTES)

REQUEST_SECONDS = 0.25  # at least, between two requests for a token, and between two probes
ROUTE_CHECK_SECONDS = 0.5  # at least, between checks that the host still sends from the same address
IDLE_SECONDS = 10.0  # A connection with no session is kept this long.
OFFER_SECONDS = 7200.0  # A small sensor may read its socket only once a step, and a step can last an hour.
PROBE_SECONDS = 3.0
MAX_OFFERS = 16_384
MAX_CONNECTIONS = 65_536
LARGEST_DATAGRAM = 65_536
RECEIVE_BUFFER_BYTES = 2**23  # as far as the system allows
SWEEP_BATCH = 256


class _DatagramCounter:
    """Counts every datagram of a connection, control packets included."""

    def __init__(self, transport: Transport) -> None:
        self._header = transport.header_bytes
        self._bytes_in = self._packets_in = self._bytes_out = self._packets_out = 0

    def received(self, size: int) -> None:
        self._bytes_in += size
        self._packets_in += 1

    def sent(self, size: int) -> None:
        self._bytes_out += size
        self._packets_out += 1

    def read(self) -> tuple[int, int, int, int]:
        bytes_in, bytes_out, header = self._bytes_in, self._bytes_out, self._header
        return bytes_in, bytes_in + header * self._packets_in, bytes_out, bytes_out + header * self._packets_out


def _family(address: str) -> socket.AddressFamily:
    """As with ZeroMQ, only an address in brackets is IPv6."""
    return socket.AF_INET6 if "[" in address else socket.AF_INET


def _new_meter(transport: Transport, host: str, *, at_sensor: bool) -> tuple[Meter, _DatagramCounter]:
    meter = Meter(transport.over_ipv6() if is_ipv6(host) else transport, at_sensor=at_sensor)
    meter.counters = counter = _DatagramCounter(meter.transport)
    return meter, counter


def _new_socket(address: str) -> socket.socket:
    new = socket.socket(_family(address), socket.SOCK_DGRAM)
    new.setblocking(False)
    _enlarge_buffer(new, socket.SO_SNDBUF, LARGEST_DATAGRAM)  # macOS sends no datagram that exceeds its buffer.
    return new


def _enlarge_buffer(of: socket.socket, option: int, size: int) -> None:
    """Linux and Windows grant as much of `size` as they allow. macOS refuses too much, so less is then asked for."""
    while size > of.getsockopt(socket.SOL_SOCKET, option):
        with contextlib.suppress(OSError):
            of.setsockopt(socket.SOL_SOCKET, option, size)
            return
        size //= 2


def _connect(connecting: socket.socket, destination: Any) -> str:
    """Sends nothing. Returns the source address that the system chose."""
    connecting.connect(destination)
    return str(connecting.getsockname()[0])


class UdpClientSocket(ClientSocket):
    """A sensor's end. If the host's own address changes, `send` replaces the socket, and so changes `fileno`.

    The socket is connected, because only then does every system report that nothing listens at the far end. A connected
    socket keeps its first source address for life, and no portable call resets it.
    """

    transport = UDP
    datagrams_at_once = 16  # that hold no message. This keeps a flood of them from delaying a step.

    def __init__(self, address: str, dropped: Counter[str]) -> None:
        self._address, self._dropped = address, dropped
        self._socket = _new_socket(address)
        self._resolver = shared_resolver(address, _family(address))
        self._meter, self._counter = _new_meter(self.transport, host_and_port(address)[0], at_sensor=True)
        self._token = NO_TOKEN
        self._destination: Any = None
        self._source_host: str | None = None  # None until the socket is connected
        self._requested_at = self._route_checked_at = -math.inf
        self._has_broken = False
        self._problem: str | None = None  # An empty string withdraws the reason that was given earlier.

    def fileno(self) -> int:
        return self._socket.fileno()

    def receive(self) -> bytes | None:
        for _ in range(self.datagrams_at_once):
            try:
                datagram = self._socket.recv(LARGEST_DATAGRAM)
            except BlockingIOError:
                break
            except OSError:  # The far host has said that nothing listens there.
                self._set_token(NO_TOKEN)
                break
            self._counter.received(len(datagram))
            if (payload := self._unwrap(datagram)) is None:
                continue
            if payload.startswith(CONTROL):
                self._on_control_packet(payload)
            elif self.is_up:
                self._meter.down.count(len(payload))
                return payload
            else:
                self._dropped["not connected"] += 1
        return None

    def send(self, payload: bytes) -> bool:
        if not self.is_up:
            self._request_token()
            return False
        has_moved = time.perf_counter() >= self._route_checked_at + ROUTE_CHECK_SECONDS and self._follow_route()
        if was_sent := self._send_datagram(self._wrap(payload), may_move=not has_moved):
            self._meter.up.count(len(payload))
        return was_sent

    def has_broken(self) -> bool:
        has_broken, self._has_broken = self._has_broken, False
        return has_broken

    def next_problem(self) -> ConnectionProblem | None:
        reason, self._problem = self._problem, None
        return None if reason is None else ConnectionProblem(reason, is_permanent=False)

    def uplink(self) -> Traffic:
        return self._meter.read()[0]

    def close(self) -> None:
        self._socket.close()

    def _token_request(self) -> bytes:
        return TOKEN_REQUEST

    def _wrap(self, payload: bytes) -> bytes:
        return self._token + payload

    def _unwrap(self, datagram: bytes) -> bytes | None:
        """The message or control packet that a datagram holds, or None if there is no more to do with it."""
        return datagram

    def _on_control_packet(self, packet: bytes) -> None:
        kind, token = packet[:-TOKEN_BYTES], packet[-TOKEN_BYTES:]
        if kind not in (OFFER, RESET, CHALLENGE):
            self._dropped["malformed"] += 1
        elif kind == CHALLENGE and self.is_up:
            self._send_datagram(self._wrap(packet))
        elif kind == (RESET if self.is_up else OFFER) and token != self._token:
            self._set_token(token)

    def _set_token(self, token: bytes) -> None:
        self._has_broken |= self.is_up
        self._token, self.is_up = token, token != NO_TOKEN

    def _may_request(self) -> bool:
        return time.perf_counter() >= self._requested_at + REQUEST_SECONDS

    def _send_request(self) -> None:
        self._requested_at = time.perf_counter()
        self._send_datagram(self._token_request())

    def _request_token(self) -> None:
        if not self._may_request():
            return
        if (destination := self._resolver.socket_address()) is None:
            self._problem = "its host was not found" if self._resolver.has_failed else "no name server has answered"
            return
        self._destination, self._requested_at, self._problem = destination, time.perf_counter(), ""
        if self._source_host:
            self._follow_route()
        try:
            self._source_host = _connect(self._socket, destination)
        except OSError as error:
            self._problem = str(error.strerror).lower()
        else:
            self._route_checked_at = self._requested_at
            self._send_request()

    def _follow_route(self) -> bool:
        """Replaces the socket if a new one would send from another address, and says whether it did.

        The token stays, so the estimator takes the next message as part of the same connection.
        """
        self._route_checked_at = time.perf_counter()
        with contextlib.suppress(OSError), contextlib.ExitStack() as closing:
            candidate = closing.enter_context(_new_socket(self._address))
            if (source_host := _connect(candidate, self._destination)) != self._source_host:
                closing.pop_all()
                self._socket.close()
                self._socket, self._source_host = candidate, source_host
                return True
        return False

    def _send_datagram(self, datagram: bytes, may_move: bool = False) -> bool:
        try:
            self._socket.send(datagram)
        except BlockingIOError:
            return False
        except OSError:
            if may_move and self._follow_route():
                return self._send_datagram(datagram)
            self._set_token(NO_TOKEN)
            return False
        self._counter.sent(len(datagram))
        return True


class UdpConnection(Connection):
    """The client that holds one token, or has been offered it."""

    transport = UDP

    def __init__(self, port: socket.socket, token: bytes, address: Any) -> None:
        self._socket, self.token = port, token
        self.address = address  # None once another connection has taken the address
        self.last_received_at = -math.inf
        self.meter, self.counter = _new_meter(self.transport, address[0], at_sensor=False)
        self.migration: tuple[Any, bytes] | None = None  # a new, unconfirmed address, and the challenge sent there
        self.undelivered: bytes | None = None  # the last message that went to the old address meanwhile
        self._first_probe = self._last_probe = -math.inf

    def is_open(self) -> bool:
        """A sensor that dies sends no notice. So it is sent a challenge, and has a few seconds to answer."""
        if self.address is None:
            return False
        now = time.perf_counter()
        if self.last_received_at > self._first_probe or now > self._last_probe + PROBE_SECONDS:
            self._first_probe = now
        if now > self._last_probe + REQUEST_SECONDS:
            self._last_probe = now
            self.send_datagram(self.wrap(CHALLENGE + NO_TOKEN), self.address)
        return now < self._first_probe + PROBE_SECONDS

    def admit(self) -> None:
        pass

    def wrap(self, payload: bytes) -> bytes:
        return payload

    def send_datagram(self, datagram: bytes, address: Any) -> bool:
        try:
            self._socket.sendto(datagram, address)
        except OSError:
            return False
        self.counter.sent(len(datagram))
        return True


class Offer(NamedTuple):
    connection: UdpConnection  # not yet open
    made_at: float


class UdpListener(Listener):
    reserved_tokens: tuple[bytes, ...] = (NO_TOKEN,)

    def __init__(self, address: str) -> None:
        self._socket = _bind(address)
        name, number = self._socket.getsockname()[:2]
        self.address = f"udp://[{name}]:{number}" if ":" in name else f"udp://{name}:{number}"
        self._offers: OrderedDict[Any, Offer] = OrderedDict()  # by address, or with keys by token; the oldest first
        self._connections: dict[bytes, UdpConnection] = {}
        self._connection_at: dict[Any, UdpConnection] = {}
        self._unswept: list[UdpConnection] = []
        self._caught_up_time = -math.inf

    def fileno(self) -> int:
        return self._socket.fileno()

    def has_message(self) -> bool:
        return False  # Unlike ZeroMQ's, this descriptor stays readable while anything waits.

    def read(self, until: float) -> bool:
        read, accept, receive = self._socket.recvfrom, self._accept, self._handler.on_message
        while True:
            now = time.perf_counter()
            try:
                datagram, address = read(LARGEST_DATAGRAM)
            except BlockingIOError:
                self._caught_up_time = now
                return False
            except OSError as error:
                # Windows reports here that an earlier datagram to some client did not arrive. It does not say which.
                if error.errno not in (errno.ECONNRESET, errno.ENETRESET):
                    raise
                if now > until:
                    return True
                continue
            if len(datagram) < CONTROL_BYTES:
                self._dropped["malformed"] += 1
            elif accepted := accept(datagram, address, now):
                connection, payload = accepted
                connection.counter.received(len(datagram))
                connection.last_received_at = now
                if address != connection.address:
                    self._on_new_address(connection, address, payload)
                if payload.startswith(CHALLENGE):
                    self.control_packets += 1
                else:
                    receive(connection, payload, now)
            if now > until:
                return True

    def send(self, connection: UdpConnection, payload: bytes) -> bool:
        if connection.migration:
            connection.undelivered = payload
        if connection.address and connection.send_datagram(connection.wrap(payload), connection.address):
            return True
        self._dropped["peer out of reach"] += 1
        return False

    def sweep(self) -> None:
        # A connection is not idle if its messages are still unread.
        # But if a flood keeps the socket from ever being emptied, the connection still expires after twice as long.
        expiry_time = max(self._caught_up_time, time.perf_counter() - IDLE_SECONDS) - IDLE_SECONDS
        while self._offers and next(iter(self._offers.values())).made_at < time.perf_counter() - OFFER_SECONDS:
            self._offers.popitem(last=False)
        self._unswept = self._unswept or list(self._connections.values())
        batch, self._unswept = self._unswept[:SWEEP_BATCH], self._unswept[SWEEP_BATCH:]
        for connection in batch:
            if connection.last_received_at < expiry_time and not self._handler.is_in_use(connection):
                self._forget(connection)

    def close(self) -> None:
        self._socket.close()

    def _accept(self, datagram: bytes, address: Any, now: float) -> tuple[UdpConnection, bytes] | None:
        """The connection that a datagram belongs to, and what follows its token. None if there is no more to do."""
        connection = self._connections.get(datagram[:TOKEN_BYTES]) or self._on_unknown_token(datagram, address, now)
        return (connection, datagram[TOKEN_BYTES:]) if connection else None

    def _on_unknown_token(self, datagram: bytes, address: Any, now: float) -> UdpConnection | None:
        """Opens a connection if the token was offered to this address. Any other datagram is answered with an offer."""
        token, offer = datagram[:TOKEN_BYTES], self._offers.get(address)
        if offer and offer.connection.token == token:
            return self._open(address, address)
        if offer is None:
            self._add_offer(address, offer := Offer(UdpConnection(self._socket, self._new_token(), address), now))
        if token == NO_TOKEN:
            self.control_packets += 1
        else:
            self._dropped["unknown token"] += 1
        offer.connection.counter.received(len(datagram))
        offer.connection.send_datagram((OFFER if token == NO_TOKEN else RESET) + offer.connection.token, address)
        return None

    def _add_offer(self, index: Any, offer: Offer) -> None:
        self._offers[index] = offer
        if len(self._offers) > MAX_OFFERS:
            self._offers.popitem(last=False)

    def _open(self, index: Any, address: Any) -> UdpConnection | None:
        """Opens the connection of an offer, whose first message has come from this address."""
        if len(self._connections) >= MAX_CONNECTIONS:
            self._dropped["too many connections"] += 1
            return None
        connection = self._offers.pop(index).connection
        self._connections[connection.token] = connection
        if address == connection.address:
            self._assign_address(connection, address)
        else:  # The offer went elsewhere, so this address must answer a challenge first.
            connection.address = None
        return connection

    def _new_token(self) -> bytes:
        while True:
            token = secrets.token_bytes(TOKEN_BYTES)
            if not (token in self.reserved_tokens or token in self._connections or token in self._offers):
                return token

    def _on_new_address(self, connection: UdpConnection, address: Any, payload: bytes) -> None:
        """Messages are accepted from any address, but replies go to a new one only once it has answered a challenge."""
        if connection.migration == (address, payload):
            self._assign_address(connection, address)
            if undelivered := connection.undelivered:
                connection.undelivered = None
                self.send(connection, undelivered)
            return
        if connection.migration is None or connection.migration[0] != address:
            connection.migration = address, CHALLENGE + secrets.token_bytes(TOKEN_BYTES)
        connection.send_datagram(connection.wrap(connection.migration[1]), address)

    def _assign_address(self, connection: UdpConnection, address: Any) -> None:
        """An address has only one connection. Any earlier one there must have ended, or been moved by a NAT."""
        if earlier := self._connection_at.get(address):
            earlier.address = None
        self._connection_at.pop(connection.address, None)
        self._connection_at[address] = connection
        connection.address = address
        connection.migration = None

    def _forget(self, connection: UdpConnection) -> None:
        if self._connections.get(connection.token) is connection:
            del self._connections[connection.token]
            self._connection_at.pop(connection.address, None)
            self._handler.on_close(connection)


def _bind(address: str) -> socket.socket:
    host, port = host_and_port(address)
    try:
        bound = _new_socket(address)
        try:
            claim_port_alone(bound)
            bound.bind(("" if host == "*" else host, 0 if port == "*" else int(port)))
        except (OSError, TypeError):
            bound.close()
            raise
    except OSError as error:
        raise cannot_listen(address, error.errno, error.strerror) from None
    except TypeError:  # Python raises this for a name that it cannot encode
        raise cannot_listen(address, None, "not a host's name") from None
    _enlarge_buffer(bound, socket.SO_RCVBUF, RECEIVE_BUFFER_BYTES)
    return bound

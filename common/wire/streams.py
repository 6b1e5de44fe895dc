"""The ends of a ZeroMQ connection: a DEALER dials a ROUTER."""

import time
from typing import Any

import zmq
from zmq.utils.monitor import recv_monitor_message

from common.wire.connection import Connection
from common.wire.curve import Keys
from common.wire.ends import Caller, Line, Port
from common.wire.sockets import (
    EVENTS,
    MORE,
    NOW,
    READABLE,
    WRITABLE,
    Socket,
    connect,
    has_message,
    new_socket,
    source_of,
)
from common.wire.traffic import Meter, Traffic, transport_for

SWEEP_BATCH, SWEEPS_FOR_ALL = 16, 30
LAST_WORDS_SECONDS = 0.005
HANDSHAKE_FAILURES = {
    zmq.EVENT_HANDSHAKE_FAILED_AUTH: "the estimator does not allow this sensor's key",
    zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL: "only one end uses keys, or the peer is no estimator",
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL: "the peer hung up in the handshake; check that both ends use the right keys",
}
_send = zmq.backend.Socket.send  # without pyzmq's Python wrapper, which takes as long again


class DealerLine(Line):
    """With `is_monitored` it can tell why a handshake failed, at the price of two more sockets."""

    def __init__(self, context: "zmq.Context[Any]", address: str, keys: Keys | None, is_monitored: bool) -> None:
        self._socket = socket = new_socket(context, zmq.DEALER)
        self._transport = transport_for(bool(keys))
        self._connection: Connection | None = None
        self._meter: Meter | None = None
        self._earlier = Traffic()
        if keys:
            socket.curve_publickey, socket.curve_secretkey, socket.curve_serverkey = keys
        self._monitor = socket.get_monitor_socket(sum(HANDSHAKE_FAILURES)) if is_monitored else None
        connect(socket, address)

    def fileno(self) -> int:
        return self._socket.fileno()

    def receive(self) -> bytes | None:
        events = self._socket.get(EVENTS)
        assert isinstance(events, int)
        self.is_up = bool(events & WRITABLE)
        if not events & READABLE:
            return None
        frame, meter = self._socket.recv(NOW, copy=False), self._metered()
        if self._connection is None:
            meter.counters = self._connection = Connection(source_of(frame))
            self._connection.hold()
        meter.down.count(len(frame))
        return frame.bytes

    def send(self, payload: bytes) -> bool:
        try:
            self._socket.send(payload, NOW)
        except zmq.Again:
            return False
        self._metered().up.count(len(payload))
        return True

    def has_broken(self) -> bool:
        if self._connection is None or self._connection.is_open():
            return False
        self._end_connection()
        return True

    def trouble(self) -> tuple[str, bool] | None:
        if not (self._monitor and self._monitor.poll(0)):
            return None
        event = zmq.Event(recv_monitor_message(self._monitor)["event"])
        return HANDSHAKE_FAILURES[event], event != zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL

    def uplink(self) -> Traffic:
        return self._earlier.plus(self._meter.read()[0]) if self._meter else self._earlier

    def close(self) -> None:
        self._end_connection()
        if self._monitor:
            self._socket.disable_monitor()
            self._monitor.close(0)
        self._socket.close()

    def _metered(self) -> Meter:
        self._meter = self._meter or Meter(self._transport, at_sensor=True)
        return self._meter

    def _end_connection(self) -> None:
        if self._connection:
            self._connection.release()
        self._earlier, self._connection, self._meter = self.uplink(), None, None


class _Dealer(Caller):
    def __init__(self, route: bytes, descriptor: int, owner: str | None) -> None:
        self.route, self.connection, self.owner = route, Connection(descriptor), owner
        self.meter = Meter(transport_for(owner is not None, self.connection.header_bytes))
        self.meter.counters = self.connection

    def is_open(self) -> bool:
        return self.connection.is_open()

    def admit(self) -> None:
        self.connection.hold()
        self.connection.probe(False)


class RouterPort(Port):
    """`owners` gives the name for each allowed public key, or is None if there are no keys."""

    def __init__(self, socket: Socket, owners: dict[str, str] | None) -> None:
        self._socket, self._owners = socket, owners
        self.address = socket.getsockopt_string(zmq.LAST_ENDPOINT)
        self._callers: dict[bytes, _Dealer] = {}
        self._unswept: list[_Dealer] = []

    def fileno(self) -> int:
        return self._socket.fileno()

    def has_news(self) -> bool:
        return has_message(self._socket)

    def read(self, until: float) -> bool:
        socket, receive = self._socket, self._host.receive
        while True:
            try:
                route = socket.recv(NOW)
            except zmq.Again:
                return False
            frame = socket.recv(copy=False)
            now = time.monotonic()
            if frame.more:
                while socket.recv(copy=False).more:
                    pass
                self._dropped["several frames"] += 1
            else:
                receive(self._caller(route, frame), frame.bytes, now)
            if now > until:
                return True

    def send(self, caller: _Dealer, payload: bytes) -> bool:
        try:
            # Once a peer with a key has gone, its routing id may be another's.
            if caller.owner is not None and not caller.is_open():
                raise zmq.ZMQError(zmq.EHOSTUNREACH)
            _send(self._socket, caller.route, MORE | NOW)
            _send(self._socket, payload, NOW)
        except zmq.ZMQError as error:
            self._dropped["peer too slow" if error.errno == zmq.EAGAIN else "peer gone"] += 1
            return False
        return True

    def sweep(self) -> None:
        self._unswept = self._unswept or list(self._callers.values())
        size = max(SWEEP_BATCH, len(self._callers) // SWEEPS_FOR_ALL)
        batch, self._unswept = self._unswept[:size], self._unswept[size:]
        batch = [caller for caller in batch if self._callers.get(caller.route) is caller]
        for caller in batch:
            caller.connection.probe(self._host.doubts(caller))
        if gone := [caller for caller in batch if not caller.is_open()]:
            self.read(time.monotonic() + LAST_WORDS_SECONDS)
        for caller in gone:
            self._forget(caller)

    def close(self) -> None:
        for caller in self._callers.values():
            caller.connection.release()

    def _caller(self, route: bytes, frame: zmq.Frame) -> _Dealer:
        # A routing id proves nothing: a peer is the same only on the same connection, with the same key.
        descriptor = source_of(frame)
        owner = None if self._owners is None else self._owners[str(frame.get("User-Id"))]
        caller = self._callers.get(route)
        if caller and (caller.connection.descriptor != descriptor or caller.owner != owner):
            self._forget(caller)
            caller = None
        if caller is None:
            caller = self._callers[route] = _Dealer(route, descriptor, owner)
        return caller

    def _forget(self, caller: _Dealer) -> None:
        if self._callers.get(caller.route) is caller:
            del self._callers[caller.route]
            caller.connection.release()
            self._host.lose(caller)

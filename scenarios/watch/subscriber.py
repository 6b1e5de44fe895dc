"""Subscribes to an estimator's PUB socket, and keeps track of whether it is connected."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import zmq
from zmq.utils.monitor import parse_monitor_message

from common.wire.curve import ClientKeys
from common.wire.sockets import PROBE_SECONDS, STATUS_TOPIC, connect, has_message, new_socket

MAX_QUEUED_MESSAGES = 10_000
MESSAGES_PER_BATCH = 1_000  # After this many, the web server gets a turn.
RETRY_SECONDS = 2.0
EVENTS = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED
ABSENT = "No estimator answers at {} yet. Start one with --publish."
REFUSED = "{} refused the connection. Check that it is the estimator's --publish address, and check the keys."
CLOSED = "The connection to the estimator at {} has closed. The page resumes when it is back."


class Subscriber:
    """`problem` is a sentence for the page while there is no connection, and is empty otherwise."""

    def __init__(self, context: "zmq.Context[Any]", address: str, keys: ClientKeys | None) -> None:
        self._address = address
        self._retry_at = math.inf
        self.problem = ABSENT.format(address)
        socket = self._socket = new_socket(context, zmq.SUB)
        socket.rcvhwm = MAX_QUEUED_MESSAGES
        # A subscriber never sends, so only TCP keepalive can detect that the estimator's host has gone.
        socket.tcp_keepalive = 1
        socket.tcp_keepalive_idle = socket.tcp_keepalive_intvl = PROBE_SECONDS
        if keys:
            socket.curve_publickey, socket.curve_secretkey, socket.curve_serverkey = keys
        socket.subscribe(b"")
        socket.subscribe(STATUS_TOPIC)
        self._monitor = socket.get_monitor_socket(EVENTS)
        connect(socket, address)

    def messages(self, now: float) -> Iterator[list[bytes]]:
        """Yields the messages that are waiting, up to one batch. It never blocks."""
        self._update_connection_state(now)
        for _ in range(MESSAGES_PER_BATCH):
            if not self.has_more():
                return
            yield self._socket.recv_multipart()

    def has_more(self) -> bool:
        return has_message(self._socket)

    def _update_connection_state(self, now: float) -> None:
        while has_message(self._monitor):
            if parse_monitor_message(self._monitor.recv_multipart())["event"] == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self.problem = ""
            else:  # A disconnect with no handshake before it is a refusal.
                self.problem = (REFUSED if self.problem else CLOSED).format(self._address)
            self._retry_at = now + RETRY_SECONDS if self.problem else math.inf
        # After a refusal or an oversized message, ZeroMQ would never try again.
        if now > self._retry_at and not self.has_more():
            self._retry_at = math.inf
            with contextlib.suppress(zmq.ZMQError):
                self._socket.disconnect(self._address)
            connect(self._socket, self._address)

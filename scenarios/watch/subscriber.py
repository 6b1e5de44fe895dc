"""The SUB socket, and what can be said of its connection."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import zmq
from zmq.utils.monitor import parse_monitor_message

from common.wire.curve import Keys
from common.wire.sockets import PROBE_SECONDS, connect, has_message, new_socket

QUEUE = 10_000
BATCH = 1_000  # messages between two turns of the web server
RETRY_SECONDS = 2.0
EVENTS = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED
ABSENT = "No estimator answers at {} yet. Start one with --publish."
REFUSED = "{} refused the connection. Check that it is the estimator's --publish address, and check the keys."
CLOSED = "The connection to the estimator at {} has closed. The page goes on when it is back."


class Subscriber:
    def __init__(self, context: "zmq.Context[Any]", address: str, keys: Keys | None) -> None:
        self._address, self._retry_at = address, math.inf
        self.trouble = ABSENT.format(address)
        socket = self._socket = new_socket(context, zmq.SUB)
        socket.rcvhwm = QUEUE
        # It never sends, so only a probe can find that the estimator's host has gone.
        socket.tcp_keepalive, socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl = 1, PROBE_SECONDS, PROBE_SECONDS
        if keys:
            socket.curve_publickey, socket.curve_secretkey, socket.curve_serverkey = keys
        socket.subscribe(b"")
        self._monitor = socket.get_monitor_socket(EVENTS)
        connect(socket, address)

    def messages(self, now: float) -> Iterator[list[bytes]]:
        """Those that are waiting, up to a batch."""
        self._follow_connection(now)
        for _ in range(BATCH):
            if not self.has_more():
                return
            yield self._socket.recv_multipart()

    def has_more(self) -> bool:
        return has_message(self._socket)

    def _follow_connection(self, now: float) -> None:
        while has_message(self._monitor):
            if parse_monitor_message(self._monitor.recv_multipart())["event"] == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self.trouble = ""
            else:
                self.trouble = (REFUSED if self.trouble else CLOSED).format(self._address)
            self._retry_at = now + RETRY_SECONDS if self.trouble else math.inf
        # After a refusal or an oversized message, ZeroMQ would never try again.
        if now > self._retry_at and not self.has_more():
            self._retry_at = math.inf
            with contextlib.suppress(zmq.ZMQError):
                self._socket.disconnect(self._address)
            connect(self._socket, self._address)

"""ZeroMQ sockets with safe settings, and errors in words."""

import errno
import ipaddress
import logging
import re
from typing import Any, Literal, TypeAlias

import zmq

from common.limits import MAX_FRAME_BYTES
from common.system import has_tcp_timeout, prefer_batch_scheduling
from etvbf.errors import InputError, RunError

Socket: TypeAlias = zmq.Socket[bytes]
# Plain integers: pyzmq's enums cost more than the calls that take them.
NOW, MORE, READABLE = int(zmq.DONTWAIT), int(zmq.SNDMORE), int(zmq.POLLIN)
EVENTS, SOURCE = int(zmq.EVENTS), int(zmq.SRCFD)
WRITABLE = int(zmq.POLLOUT)

# By default TCP takes a quarter of an hour to give up on bytes that no one acknowledges.
UNANSWERED_SECONDS = 15
PROBE_SECONDS = 5
SUBSCRIBER_QUEUE = 10_000
STATUS_TOPIC = "\0status"  # on the socket of estimates. No sensor's name can start like this.


def new_context(most_sockets: int = 64) -> "zmq.Context[Any]":
    context: zmq.Context[Any] = zmq.Context()
    context.max_sockets = min(most_sockets, int(context.get(zmq.SOCKET_LIMIT)))
    prefer_batch_scheduling()
    return context


def new_socket(context: "zmq.Context[Any]", kind: int) -> Socket:
    socket: Socket = context.socket(kind)
    socket.linger = 0
    socket.maxmsgsize = MAX_FRAME_BYTES
    if has_tcp_timeout():
        socket.tcp_maxrt = 1000 * UNANSWERED_SECONDS
    if kind == zmq.DEALER:
        socket.reconnect_ivl_max = 500  # milliseconds
        socket.immediate = 1  # Otherwise it queues while disconnected, and delivers those messages stale.
    if kind in (zmq.ROUTER, zmq.XPUB):
        # A peer that lost power never closes its connection. `TcpSocket.probe` turns this off for live sensors.
        socket.tcp_keepalive = 1
        socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl = 2 * PROBE_SECONDS, PROBE_SECONDS
        socket.tcp_keepalive_cnt = UNANSWERED_SECONDS // PROBE_SECONDS
    if kind == zmq.XPUB:
        socket.xpub_manual = 1  # Its owner decides what each subscription gets.
        socket.sndhwm = SUBSCRIBER_QUEUE
    if kind == zmq.ROUTER:
        socket.router_mandatory = 1  # Otherwise it drops messages silently.
        socket.backlog = 4096
    return socket


def checked_address(address: str, *, is_bind: bool = True) -> str:
    match = re.fullmatch(r"(?:tcp|udp)://(\S+):([0-9]{1,5}|\*)", address)
    if not (address.startswith("ipc://") or (match and (match[2] == "*" or int(match[2]) < 65536))):
        raise InputError(f"{address}: expected an address such as tcp://127.0.0.1:5555 or udp://127.0.0.1:5555")
    if address.startswith("ipc://") and not zmq.has("ipc"):
        raise InputError(f"{address}: ZeroMQ has no ipc:// on this system; use an address such as tcp://127.0.0.1:5555")
    if match and not is_bind and ("*" in match.groups() or not int(match[2])):
        raise InputError(f"cannot connect to {address}: name its host and its port")
    return address


def transport_of(address: str) -> Literal["tcp", "udp"]:
    """The value of `link.transport` for an address. Every ZeroMQ address counts as tcp."""
    return "udp" if address.startswith("udp://") else "tcp"


def host_and_port(address: str) -> tuple[str, str]:
    host, _, port = address.rpartition("://")[2].rpartition(":")
    return host.strip("[]"), port


def bind(socket: Socket, address: str) -> str:
    """Returns the address that was bound, with its port if that was left open as `*`."""
    socket.ipv6 = "[" in zeromq_address(address)
    try:
        socket.bind(address.replace("://localhost:", "://127.0.0.1:"))
    except zmq.ZMQError as error:
        raise cannot_listen(address, error.errno, zmq.strerror(error.errno or 0)) from None
    return socket.getsockopt_string(zmq.LAST_ENDPOINT)


def listening_socket(context: "zmq.Context[Any]", kind: int, address: str, keys: tuple[bytes, bytes] | None) -> Socket:
    socket = new_socket(context, kind)
    if keys:
        socket.curve_publickey, socket.curve_secretkey = keys
        socket.curve_server = True
    try:
        bind(socket, address)
    except (InputError, RunError):
        socket.close()
        raise
    return socket


def cannot_listen(address: str, number: int | None, cause: str | None) -> Exception:
    if number in (errno.EADDRINUSE, zmq.EADDRINUSE):  # They differ on Windows.
        return RunError(f"cannot listen on {address}: the port is already in use")
    return InputError(f"cannot listen on {address}: {cause}")


def connect(socket: Socket, address: str) -> None:
    socket.ipv6 = "[" in zeromq_address(address)
    try:
        socket.connect(address)
    except zmq.ZMQError as error:
        raise InputError(f"cannot connect to {address}: {zmq.strerror(error.errno or 0)}") from None


def zeromq_address(address: str) -> str:
    """Returns the address, or raises InputError if ZeroMQ cannot use it."""
    if transport_of(checked_address(address)) == "udp":
        raise InputError(f"{address}: estimates are published over ZeroMQ, so use tcp:// or ipc://")
    return address


def is_local(bound: str) -> bool:
    return bound.startswith("ipc://") or ipaddress.ip_address(host_and_port(bound)[0]).is_loopback


def warn_if_exposed(bound: str, advice: str) -> None:
    """For an address that is served with no keys."""
    if not is_local(bound):
        logging.getLogger("etvbf").warning("warning: %s is open to the network with no keys; %s", bound, advice)


def source_of(frame: zmq.Frame) -> int:
    """The descriptor of the connection that a frame came over."""
    descriptor = frame.get(SOURCE)
    assert isinstance(descriptor, int)
    return descriptor


def has_message(socket: Socket) -> bool:
    return bool(socket.get(EVENTS) & READABLE)  # type: ignore[operator]

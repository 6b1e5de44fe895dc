"""Drives the estimator over a ZeroMQ ROUTER."""

import logging
import time
from collections.abc import Callable

import zmq

from common.logs.writing import FLUSH_SECONDS
from common.process import Stop, is_out_of_files
from common.wire.connection import Connection
from common.wire.sockets import MORE, NOW, Socket, milliseconds, source_of
from common.wire.traffic import Meter, transport_for
from estimator_node.backlog import Backlog
from estimator_node.estimator import Estimator
from estimator_node.served import Peer

log = logging.getLogger("etvbf")

SLICE_SECONDS = 0.005  # Reading and closing steps take turns of this length.
FLOOD_DROPS = 20  # in one turn
SWEEP_BATCH = 256


class SocketPeer(Peer):
    def __init__(self, route: bytes, descriptor: int, owner: str | None) -> None:
        self.route, self.connection = route, Connection(descriptor)
        super().__init__(Meter(transport_for(owner is not None, self.connection.header_bytes)), owner)
        self.meter.counters = self.connection

    def is_open(self) -> bool:
        return self.connection.is_open()

    def admitted(self) -> None:
        self.connection.hold()
        self.connection.probe(False)


class Server:
    """`owners` gives the name for each allowed public key, or is None if there are no keys."""

    def __init__(self, socket: Socket, estimator: Estimator, owners: dict[str, str] | None) -> None:
        self._socket, self._estimator, self._owners = socket, estimator, owners
        self._peers: dict[bytes, SocketPeer] = {}
        self._unswept: list[SocketPeer] = []
        self._short_of_files = False

    def run(self, stop: Stop, chores: Callable[[], bool]) -> None:
        """Serves until stopped, or until `chores`, which is called ten times a second, returns False."""
        estimator, poller = self._estimator, zmq.Poller()
        poller.register(self._socket, zmq.POLLIN)
        poller.register(stop.fileno(), zmq.POLLIN)
        chores_due, backlog, start = 0.0, Backlog(), time.monotonic()
        try:
            while not stop.requested:
                due = min(max(estimator.deadline, backlog.held_until), chores_due)
                wait = milliseconds(due - time.monotonic())
                backlog.expect_turn(start + wait / 1000)
                poller.poll(wait)
                start = time.monotonic()
                judged = backlog.judged_time(start, self._read_backlog(start + SLICE_SECONDS))
                until = (now := time.monotonic()) + SLICE_SECONDS
                while estimator.deadline <= judged and now < until:
                    estimator.tick(now)
                    self._send()
                    now = time.monotonic()
                if now >= chores_due:
                    self._sweep()
                    self._check_files()
                    if not chores():
                        break
                    chores_due = now + FLUSH_SECONDS
            self._read(time.monotonic() + SLICE_SECONDS)
        finally:
            estimator.stop(time.monotonic())
            for peer in self._peers.values():
                peer.connection.release()

    def _read_backlog(self, until: float) -> bool:
        """Reads, and says whether more is waiting. A flood is no backlog: it must not hold up the others' steps."""
        dropped = self._estimator.dropped.total()
        return self._read(until) and self._estimator.dropped.total() - dropped < FLOOD_DROPS

    def _read(self, until: float) -> bool:
        """Says whether the time ran out before the messages did."""
        socket, estimator = self._socket, self._estimator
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
                estimator.dropped["several frames"] += 1
            else:
                estimator.receive(self._peer(route, frame), frame.bytes, now)
                self._send()
            if now > until:
                return True

    def _peer(self, route: bytes, frame: zmq.Frame) -> SocketPeer:
        # A routing id proves nothing: a peer is the same only on the same connection, with the same key.
        descriptor = source_of(frame)
        owner = None if self._owners is None else self._owners[str(frame.get("User-Id"))]
        peer = self._peers.get(route)
        if peer and (peer.connection.descriptor != descriptor or peer.owner != owner):
            self._forget(peer)
            peer = None
        if peer is None:
            peer = self._peers[route] = SocketPeer(route, descriptor, owner)
        return peer

    def _send(self) -> None:
        outbox = self._estimator.outbox
        for peer, payload in outbox:
            assert isinstance(peer, SocketPeer)
            try:
                # Once a peer with a key has gone, its routing id may be another's.
                if peer.owner is not None and not peer.is_open():
                    raise zmq.ZMQError(zmq.EHOSTUNREACH)
                self._socket.send(peer.route, MORE | NOW)
                self._socket.send(payload, NOW)
            except zmq.ZMQError as error:
                self._estimator.dropped["peer too slow" if error.errno == zmq.EAGAIN else "peer gone"] += 1
        outbox.clear()

    def _sweep(self) -> None:
        """Forgets peers that have gone, a batch at a time, once their last messages have been read."""
        self._unswept = self._unswept or list(self._peers.values())
        batch, self._unswept = self._unswept[:SWEEP_BATCH], self._unswept[SWEEP_BATCH:]
        for peer in batch:
            peer.connection.probe(peer.served is None or peer.served.timeline.is_stale)
        gone = [peer for peer in batch if not peer.is_open()]
        if gone:
            self._read(time.monotonic() + SLICE_SECONDS)
        for peer in gone:
            self._forget(peer)

    def _check_files(self) -> None:
        """ZeroMQ says nothing when it cannot accept a connection."""
        is_short = is_out_of_files(spare=8 if self._short_of_files else 1)
        if is_short and not self._short_of_files:
            log.warning("out of file descriptors, so new sensors must wait until some are freed; raise `ulimit -n`")
        elif self._short_of_files and not is_short:
            log.warning("file descriptors are free again")
        self._short_of_files = is_short

    def _forget(self, peer: SocketPeer) -> None:
        if self._peers.get(peer.route) is peer:
            del self._peers[peer.route]
        peer.connection.release()
        self._estimator.disconnect(peer)

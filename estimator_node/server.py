"""Drives the estimator from a port, of either transport."""

import logging
import select
import time
from collections.abc import Callable

from common.logs.writing import FLUSH_SECONDS
from common.process import Stop, is_out_of_files
from common.wire.ends import Caller, Port
from common.wire.sockets import milliseconds
from estimator_node.backlog import Backlog
from estimator_node.estimator import Estimator
from estimator_node.served import Peer

log = logging.getLogger("etvbf")

SLICE_SECONDS = 0.005  # Reading and closing steps take turns of this length.
FLOOD_DROPS = 20  # in one turn


class CallingPeer(Peer):
    def __init__(self, caller: Caller) -> None:
        super().__init__(caller.meter, caller.owner)
        self.caller = caller

    def is_open(self) -> bool:
        return self.caller.is_open()

    def admitted(self) -> None:
        self.caller.admit()


class Server:
    def __init__(self, port: Port, estimator: Estimator) -> None:
        self._port, self._estimator = port, estimator
        self._short_of_files = False
        port.serve(self, estimator.dropped)

    def run(self, stop: Stop, chores: Callable[[], bool]) -> None:
        """Serves until stopped, or until `chores`, which is called ten times a second, returns False."""
        estimator, port, poller = self._estimator, self._port, select.poll()
        poller.register(port, select.POLLIN)
        poller.register(stop, select.POLLIN)
        chores_due, backlog, start, is_behind = 0.0, Backlog(), time.monotonic(), False
        try:
            while not stop.requested:
                due = min(max(estimator.deadline, backlog.held_until), chores_due)
                if (rest := estimator.rest_seconds) and not is_behind:
                    backlog.expect_turn(start + rest)
                    time.sleep(max(start + rest - time.monotonic(), 0.0))
                else:
                    wait = milliseconds(due - time.monotonic())
                    backlog.expect_turn(start + wait / 1000)
                    if wait and not port.has_news():
                        poller.poll(wait)
                start = time.monotonic()
                is_behind = self._read_backlog(start + SLICE_SECONDS)
                judged = backlog.judged_time(start, is_behind)
                until = (now := time.monotonic()) + SLICE_SECONDS
                while estimator.deadline <= judged and now < until:
                    estimator.tick(now)
                    self._send()
                    now = time.monotonic()
                is_behind |= now >= until
                if now >= chores_due:
                    port.sweep()
                    self._check_files()
                    if not chores():
                        break
                    chores_due = now + FLUSH_SECONDS
            port.read(time.monotonic() + SLICE_SECONDS)
        finally:
            estimator.stop(time.monotonic())

    def receive(self, caller: Caller, payload: bytes, now: float) -> None:
        if caller.party is None:
            caller.party = CallingPeer(caller)
        self._estimator.receive(caller.party, payload, now)
        self._send()

    def lose(self, caller: Caller) -> None:
        if peer := caller.party:
            caller.party = None  # The two would keep each other in memory.
            self._estimator.disconnect(peer)

    def doubts(self, caller: Caller) -> bool:
        return not self.keeps(caller) or caller.party.served.timeline.is_stale

    def keeps(self, caller: Caller) -> bool:
        return bool(caller.party and caller.party.served)

    def _read_backlog(self, until: float) -> bool:
        """Reads, and says whether more is waiting. A flood is no backlog: it must not hold up the others' steps."""
        port, dropped = self._port, self._estimator.dropped
        before = dropped.total() + port.signals
        return port.read(until) and dropped.total() + port.signals - before < FLOOD_DROPS

    def _send(self) -> None:
        outbox = self._estimator.outbox
        for peer, payload in outbox:
            assert isinstance(peer, CallingPeer)
            self._port.send(peer.caller, payload)
        outbox.clear()

    def _check_files(self) -> None:
        """ZeroMQ says nothing when it cannot accept a connection."""
        is_short = is_out_of_files(spare=8 if self._short_of_files else 1)
        if is_short and not self._short_of_files:
            log.warning("out of file descriptors, so new sensors must wait until some are freed; raise `ulimit -n`")
        elif self._short_of_files and not is_short:
            log.warning("file descriptors are free again")
        self._short_of_files = is_short

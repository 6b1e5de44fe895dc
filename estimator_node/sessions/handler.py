"""The estimator's side of one session: its state, its messages, its timeout and its totals.

A session starts CONNECTED, when its hello is accepted. It can outlive its connection, because the sensor may greet
again on another. After a bye it stays for a moment, to take late messages and to answer a repeated bye.
"""

import enum
import math
from collections import Counter

from common.wire import messages
from common.wire.backfill import KeptSample
from common.wire.baseline import Baseline, TrafficReport
from common.wire.messages import PeerError
from common.wire.totals import SessionTotals
from estimator_node.evidence.reader import EvidenceReader
from estimator_node.fusion.target import Target
from estimator_node.sessions.peer import Outbox, Peer
from estimator_node.sessions.timeouts import Timeouts
from estimator_node.sessions.traffic import SessionTraffic

RECONNECT_SECONDS = 30.0  # A session whose connection is gone waits at most this long for another.


class SessionState(enum.Enum):
    CONNECTED = "connected"
    DISCONNECTED = "disconnected"
    PAUSED = "paused"  # The sensor has said bye, and will greet again when it has a sample.
    FINISHED = "finished"  # The sensor has said bye for good.


class SessionEvent(enum.Enum):
    HELLO = enum.auto()
    DISCONNECT = enum.auto()
    PAUSE = enum.auto()
    BYE = enum.auto()


CONNECTED, DISCONNECTED, PAUSED, FINISHED = SessionState
HELLO, DISCONNECT, PAUSE, BYE = SessionEvent

# An event that is not listed leaves the state as it is.
TRANSITIONS = {
    CONNECTED: {DISCONNECT: DISCONNECTED, PAUSE: PAUSED, BYE: FINISHED},
    DISCONNECTED: {HELLO: CONNECTED},
    PAUSED: {BYE: FINISHED},
    FINISHED: {},
}


class SessionHandler:
    def __init__(
        self, reader: EvidenceReader, target: Target, baseline: Baseline, outbox: Outbox, drop_after: int, now: float
    ) -> None:
        """`drop_after` is the number of steps with no message after which the session times out."""
        self.reader, self.session, self.target, self.baseline = reader, reader.session, target, baseline
        self.state = CONNECTED
        self.peer: Peer | None = None
        self.last_received_at = now
        self.timer = math.inf  # when the estimator will next look at this session
        self.traffic = SessionTraffic()
        self.dropped: Counter[str] = Counter()  # messages, by reason
        self.unheard_steps = 0
        self.skipped_steps = 0  # of an outage just before its hello
        self._last_sequence: int | None = None
        self._outbox = outbox
        self._extra_bytes = 0  # in the measurements received, as `Baseline.extra_bytes_in` counts them
        self._timeouts = Timeouts.of(self.session, drop_after)

    @property
    def has_said_bye(self) -> bool:
        return self.state is FINISHED or self.state is PAUSED

    @property
    def expiry(self) -> float:
        """The time at which the session ends, unless another message arrives."""
        if self.reader.last_closed_step < self.reader.last_step:
            wait = self._timeouts.in_run
            return self.last_received_at + (min(wait, RECONNECT_SECONDS) if self.state is DISCONNECTED else wait)
        if self.peer is None:
            return self.last_received_at
        return self.last_received_at + (self._timeouts.after_bye if self.has_said_bye else self._timeouts.before_bye)

    def ending(self, without_bye: str) -> str:
        """Returns the log's word for how the session ends: "paused" or "finished" after a bye, else `without_bye`."""
        return self.state.value if self.has_said_bye else without_bye

    @property
    def condition(self) -> str:
        return self.ending("stale" if self.reader.is_stale else "live")

    # The connection.

    def connect(self, peer: Peer) -> None:
        self.disconnect()
        self.peer, peer.session_name, peer.last_session = peer, self.session.name, self.session
        self.traffic.switch_to(peer.meter)
        peer.rate_limit.allow_backlog(self.session.step_seconds)
        peer.on_admitted()
        self._transition(HELLO)

    def disconnect(self) -> None:
        if self.peer:
            self.traffic.switch_to(None)
            self.peer.session_name = None
            self.peer = None
            self._transition(DISCONNECT)

    def _transition(self, event: SessionEvent) -> None:
        self.state = TRANSITIONS[self.state].get(event, self.state)
        self.reader.is_connected = self.state is not DISCONNECTED  # Steps before a bye were real silences.

    # The messages. Each method may raise PeerError.

    def on_step_message(self, message: messages.Measurement | messages.NoFix, now: float) -> None:
        reader = self.reader
        if self.session.acknowledge and reader.is_copy(message):
            return
        reader.receive(message, now)
        if isinstance(message, messages.Measurement):
            self._extra_bytes += self.baseline.extra_bytes_in(message)
        if self.session.acknowledge:
            self._send(messages.Receipt(message.step))
        if reader.missing and (request := reader.missing.next_request(now)):
            self._send(request)

    def on_bye(self, bye: messages.Bye, now: float) -> None:
        self.reader.finish(bye, now)
        self._last_sequence = bye.sent
        self._transition(PAUSE if bye.is_pause else BYE)
        self._request_backfill_or_say_farewell(now)

    def on_backfill(self, backfill: messages.Backfill, now: float) -> list[KeptSample]:
        if self.reader.missing is None:
            raise PeerError("unexpected", "a backfill that was not asked for")
        samples = self.reader.missing.fill(backfill)
        self._request_backfill_or_say_farewell(now)
        return samples

    def send_feedback(self) -> None:
        feedback = self.reader.scheme.outbox
        if self.peer:
            for message in feedback:
                self._outbox.send(self.peer, message, self.session.compact is not None)
        feedback.clear()

    def _request_backfill_or_say_farewell(self, now: float) -> None:
        """The farewell waits until nothing is missing, because the sensor leaves when it gets one."""
        if missing := self.reader.missing:
            if request := missing.next_request(now, at_once=True):
                self._send(request)
        elif self.has_said_bye:
            self._send(messages.Farewell())

    def _send(self, message: messages.Message) -> None:
        if self.peer:
            self._outbox.send(self.peer, message)

    def report(self) -> TrafficReport:
        return self.baseline.report_for(self.totals(self.condition), self.skipped_steps)

    def totals(self, how: str = "running") -> SessionTotals:
        reader = self.reader
        counts, served = reader.counts, reader.delivery.served
        up, down = self.traffic.read()
        return SessionTotals(
            how=how,
            steps=reader.last_closed_step - self.session.first_step + 1,
            samples=served.samples,
            received=counts.received,
            lost=reader.delivery.sequences.lost,
            late=counts.late,
            served=served.steps,
            charged=served.lost,
            uplink=up,
            downlink=down,
            shared_bytes=self.traffic.coalesced_bytes(up, down),
            extra_bytes=self._extra_bytes / counts.received if self._extra_bytes else 0,
            stale=counts.stale,
            unheard=self.unheard_steps,
            copies=counts.copies,
            backfilled=0 if reader.missing is None else reader.missing.samples_received,
            dropped=dict(self.dropped),
            counted_by="kernel" if self.traffic.is_from_kernel else "model",
            noise=self.target.learned_noise(reader),
            last_sequence=self._last_sequence,
        )

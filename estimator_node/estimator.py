"""The estimator's side of the protocol, for any number of sensors, with no socket and no clock.

A driver makes a `Peer` for each connection, calls `receive` for each message and `tick` at `deadline`, and sends what
is in `outbox`. This class only hands messages and deadlines to the sessions, and their results to the recorder.
"""

import math
from collections import Counter

from common.limits import MAX_MESSAGES_PER_SECOND
from common.timers import TimerQueue
from common.wire import messages
from common.wire.baseline import Baseline
from common.wire.messages import Message, PeerError, Refusal, Session, decode
from common.words import counted
from estimator_node.fusion.target import Target
from estimator_node.fusion.targets import TargetFactory
from estimator_node.output.recorder import Recorder
from estimator_node.sessions.admission import Capacity, SessionTable
from estimator_node.sessions.checks import checked_model
from estimator_node.sessions.handler import PAUSED, SessionHandler
from estimator_node.sessions.peer import Outbox, Peer
from etvbf.errors import InputError

# Costs against a peer's rate limit, in messages.
COST_OF_A_STEP = 0.1  # for each step published, if one message leads to several
COST_OF_A_SLOW_MESSAGE = 50  # for a message that takes much work, such as a hello, whose model must be checked
# Any link may cause these, so they are counted without a warning.
LINK_FAULTS = ("duplicate", "repeated backfill", "too late", "unknown session", "stale hello")
LIMIT_FAULTS = ("rate limit", "oversized")
REFUSAL_SECONDS = 0.1  # at least, between two refusals to one peer
RESCHEDULE_SECONDS = 2.0  # After a step is published, a timer that would fire sooner than this is set anew.
SESSION_MESSAGES = (messages.Measurement, messages.NoFix, messages.Start, messages.Bye, messages.Backfill)


class Estimator:
    def __init__(self, targets: TargetFactory, recorder: Recorder, capacity: Capacity) -> None:
        self.outbox = Outbox()
        self.sessions = SessionTable(capacity)
        self.dropped: Counter[str] = Counter()  # messages, by reason
        self._targets, self._recorder = targets, recorder
        self._timers = TimerQueue[SessionHandler]()

    @property
    def deadline(self) -> float:
        return self._timers.next_time()

    def handler_of(self, peer: Peer) -> SessionHandler | None:
        return self.sessions.open.get(peer.session_name or "")

    def receive(self, peer: Peer, payload: bytes, now: float) -> None:
        peer.meter.up.count(len(payload))
        handler, replies_before = self.handler_of(peer), len(self.outbox)
        try:
            if not peer.rate_limit.spend(1, now):
                raise PeerError("rate limit", f"more than {MAX_MESSAGES_PER_SECOND} messages a second")
            message = decode(payload)
            if handler and isinstance(message, (messages.Measurement, messages.NoFix)):  # by far the most common
                self._on_step_message(handler, message, now)
            else:
                self._dispatch(peer, handler, message, now)
        except PeerError as error:
            self._reject(peer, error, now)
        if handler and handler.peer is peer:
            steps = self._update(handler.target, now)
            if steps > 1:
                peer.rate_limit.spend(steps * COST_OF_A_STEP, now)
        if len(self.outbox) > replies_before:
            peer.meter.answered += 1

    def tick(self, now: float) -> None:
        """Attends to the one session that is most overdue."""
        handler = self._timers.pop_due(now)
        if handler is None:
            return
        if handler.expiry <= now:
            self._close(handler, handler.ending("timed out"))
            return
        reader = handler.reader
        if reader.deadline <= now:
            times_stale = reader.counts.stale
            reader.close_next(reader.deadline)
            if reader.counts.stale > times_stale and handler.peer:
                self._recorder.on_stale(
                    handler, f"nothing heard for over {counted(handler.session.max_silence, 'step')}"
                )
        self._update(handler.target, now)

    def disconnect(self, peer: Peer) -> None:
        if handler := self.handler_of(peer):
            handler.disconnect()
            self._schedule(handler)
            if not handler.has_said_bye:
                self._recorder.on_stale(handler, "its connection is gone")

    def stop(self, now: float) -> None:
        """Ends all sessions. One that has said bye first gets the rest of its steps."""
        for handler in list(self.sessions.open.values()):
            reader = handler.reader
            while handler.has_said_bye and reader.last_closed_step < reader.last_step:
                reader.close_next(reader.deadline)
            if reader.session.name in self.sessions.open:
                self._update(handler.target, now)
            if reader.session.name in self.sessions.open:  # The update may have found that the filter diverged.
                self._close(handler, handler.ending("estimator stopped"))

    # Messages.

    def _on_step_message(
        self, handler: SessionHandler, message: messages.Measurement | messages.NoFix, now: float
    ) -> None:
        counts = handler.reader.counts
        late_before = counts.late
        try:
            handler.on_step_message(message, now)
            handler.last_received_at = now
        finally:  # A measurement that is too late to be used has still arrived.
            if counts.late > late_before:
                self._recorder.on_late(handler, message.step, now)

    def _dispatch(self, peer: Peer, handler: SessionHandler | None, message: Message, now: float) -> None:
        match message:
            case messages.Ping():
                self.outbox.send(peer, messages.Pong(message.token))
            case messages.Hello():
                peer.rate_limit.spend(COST_OF_A_SLOW_MESSAGE, now)
                self.outbox.send(peer, self._greet(peer, message, now))
            case messages.Bye(paused_id=int(session_id)):
                peer.rate_limit.spend(COST_OF_A_SLOW_MESSAGE, now)
                self.sessions.end_pause(session_id, peer.owner)
                self.outbox.send(peer, messages.Farewell())
            case _ if not isinstance(message, SESSION_MESSAGES):
                raise PeerError("unexpected", f"a {type(message).__name__.lower()} from a sensor")
            case _ if handler:
                self._dispatch_to_session(peer, handler, message, now)
            case _:
                if peer.last_session and isinstance(message, messages.Measurement):
                    self._recorder.on_rejected(peer.last_session, message.step)
                self.outbox.send(peer, messages.Unknown())
                raise PeerError("unknown session", "a message before any hello")

    def _dispatch_to_session(self, peer: Peer, handler: SessionHandler, message: Message, now: float) -> None:
        match message:
            case messages.Start():
                handler.reader.start(now + message.wait)
            case messages.Bye():
                handler.on_bye(message, now)
                self.sessions.set_paused(handler.session, handler.state is PAUSED)
            case messages.Backfill():
                peer.rate_limit.spend(COST_OF_A_SLOW_MESSAGE, now)
                self._recorder.on_backfill(handler, handler.on_backfill(message, now))
        handler.last_received_at = now

    def _reject(self, peer: Peer, error: PeerError, now: float) -> None:
        self.dropped[error.reason] += 1
        if handler := self.handler_of(peer):
            handler.dropped[error.reason] += 1
        if error.reason in LINK_FAULTS:
            return
        self._recorder.on_trouble(peer.session_name or peer.owner or "a peer", str(error))
        is_past_a_limit = error.reason in LIMIT_FAULTS
        if (is_past_a_limit or not handler) and now - peer.refused_at > REFUSAL_SECONDS:
            peer.refused_at = now
            self.outbox.send(peer, Refusal(str(error)))
        if is_past_a_limit and handler:
            self._close(handler, f"refused: {error}")

    # Opening and closing sessions.

    def _greet(self, peer: Peer, hello: messages.Hello, now: float) -> messages.Welcome | Refusal:
        session, revision = hello.session, min(hello.revision, messages.REVISION)
        self.sessions.check_key(session, peer.owner)
        if peer.session_name not in (None, session.name):
            raise PeerError("refused", "a second hello on one connection")
        if handler := self.sessions.resumable(session):
            handler.reader.resume(session.first_step)
        else:
            opened = self._open(peer, session.at_revision(revision), revision, now)
            if isinstance(opened, Refusal):
                if not session.station or session.name in self.sessions.open:  # Stations normally wait.
                    self._recorder.on_trouble(peer.session_name or peer.owner or "a peer", opened.reason)
                return opened
            handler = opened
        if handler.peer is not peer:
            handler.connect(peer)
        handler.last_received_at = now
        self._schedule(handler)
        target, agreed = handler.target, handler.session
        start = target.start_of(agreed, now) if session.first_step == 1 else None
        gain = target.gain.tolist() if target.gain is not None and agreed.feedback == "on-change" else None
        return messages.Welcome(session.id, agreed.lookahead, target.can_read_silences, revision, start, gain)

    def _open(self, peer: Peer, session: Session, revision: int, now: float) -> SessionHandler | Refusal:
        if refusal := self.sessions.check_name(session):
            return refusal
        try:
            model = checked_model(session)
            self.sessions.check_capacity(session)
            joined = self._targets.join(session, model, now)
        except InputError as error:
            states = counted(len(session.F), "state")
            size = "" if session.station else f", for a model of {states} and {len(session.H)} measured"
            raise PeerError("refused", f"{error}{size}") from None
        if isinstance(joined, Refusal):
            return joined
        for name in [session.name, *(reader.session.name for reader in self._targets.take_departed_stations())]:
            if replaced := self.sessions.open.get(name):
                self._close(replaced, replaced.ending("replaced"))
        target, reader = joined
        baseline = Baseline(reader.session, peer.meter.transport, revision)
        handler = SessionHandler(reader, target, baseline, self.outbox, self._targets.settings.drop_after, now)
        self.sessions.add(handler)
        self._recorder.on_open(handler)
        return handler

    def _close(self, handler: SessionHandler, how: str) -> None:
        handler.reader.delivery.end(handler.reader.last_closed_step)
        self._record_unheard(handler)
        self._recorder.on_close(handler, how)
        self.sessions.remove(handler)
        self._targets.leave(handler.target, handler.reader)
        handler.disconnect()
        handler.timer = math.inf

    # Results.

    def _update(self, target: Target, now: float) -> int:
        """Updates the target, sends any feedback and records the new estimates. Returns how many there were."""
        target.update(now)
        handlers = [self.sessions.open[reader.session.name] for reader in target.readers.values()]
        for handler in handlers:
            if handler.reader.scheme.outbox:
                handler.send_feedback()
            if handler.reader.delivery.unheard:
                self._record_unheard(handler)
        estimates, target.outbox = target.outbox, []
        for estimate in estimates:
            if not math.isfinite(sum(estimate.P) + sum(estimate.x)):  # One NaN or infinity spoils the sum.
                # Each sensor will be asked for a new hello, and so starts again from its latest sample.
                for handler in handlers:
                    self._close(handler, f"the filter diverged at step {estimate.step}")
                return 0
            self._recorder.on_estimate(target, estimate, now)
        for handler in handlers:
            if estimates and handler.timer < now + RESCHEDULE_SECONDS:
                handler.timer = math.inf  # Reschedule now, to avoid an idle wake-up later.
            self._schedule(handler)
        return len(estimates)

    def _record_unheard(self, handler: SessionHandler) -> None:
        for steps in handler.reader.delivery.unheard:
            handler.unheard_steps += steps.last - steps.first + 1
            self._recorder.on_unheard(handler, steps)
        handler.reader.delivery.unheard.clear()

    def _schedule(self, handler: SessionHandler) -> None:
        due, target_due, expiry = handler.reader.deadline, handler.target.deadline, handler.expiry
        due = target_due if target_due < due else due  # quicker than `min`
        self._timers.set_if_earlier(handler, expiry if expiry < due else due)

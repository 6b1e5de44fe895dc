"""The sensor's side of the protocol, with no socket and no clock.

A driver calls `tick` at `deadline` and `receive` for each message, then sends what is in `outbox`.
The sensor greets, steps through its source, and says bye. If it loses the estimator on the way it keeps
stepping, sends every sample, and greets again.
"""

import math
from collections import Counter
from collections.abc import Callable

from msgspec import Struct
from msgspec.structs import replace

from common.schemes.reference import Agreed
from common.settings.keys import Scenario
from common.settings.seeds import Stream, generator
from common.wire import messages
from common.wire.messages import Message, PeerError, Session, decode, encode, printable
from sensor_node.handshake import Handshake
from sensor_node.sender import Decision, Sender
from sensor_node.session import resumed
from sensor_node.sources.base import Sample, Source
from sensor_node.tracker import Tracker, tracker_gain

BYE_SECONDS = 3.0
LONGEST_PAUSE_SECONDS = 10.0
# Steps that are overdue, or in a long pause, are taken this fast. Both are within the estimator's rate limit.
CATCH_UP_SECONDS = 0.0005
FAST_FORWARD_SECONDS = 0.0002


class Row(Struct, frozen=True, gc=False):
    step: int
    time: float
    decision: Decision
    sample: Sample
    reference: Agreed | None


class Sensor:
    def __init__(
        self,
        scenario: Scenario,
        source: Source,
        session: Session,
        record: Callable[[Row], None],
        *,
        trial: int = 0,
        timeout: float,
        skip_pauses: bool = False,
        now: float,
    ) -> None:
        self.session, self.source = session, source
        self.outbox: list[bytes] = []
        self.counts: Counter[str] = Counter()  # steps by decision
        self.dropped: Counter[str] = Counter()  # messages by reason
        self.step = 0
        self.lookahead = 1
        self.is_done = self.is_confirmed = self.was_refused = False
        self.failure: str | None = None
        self.excuse: str | None = None  # why the estimator has put off its welcome
        self.sends_everything = False

        tracker = None
        if session.resolution:
            tracker = Tracker(source.model, tracker_gain(scenario, source.model, source.period))
        draws = generator(scenario.seed, trial, Stream.TRIGGER)
        self._sender = Sender(session, scenario.trigger.every, draws, tracker)
        self._record, self._skip_pauses = record, skip_pauses
        self._fixed_lookahead = scenario.feedback.lookahead
        self._handshake: Handshake | None = Handshake(self._offer, self.session.step_seconds, now)
        self._timeout, self._give_up = timeout, now + timeout
        self._retry_seconds = 0.0
        self._step_due = self._bye_due = math.inf
        self._earliest = now
        self._last_z: list[float] | None = None
        self._skip_to = 0

    @property
    def deadline(self) -> float:
        if self.is_done:
            return math.inf
        if self._handshake is None and self._bye_due == math.inf:
            return self._next_step_time()
        greeting = self._handshake.deadline if self._handshake else math.inf
        return min(greeting, self._next_step_time(), self._bye_due, self._give_up)

    @property
    def awaits_answer(self) -> bool:
        return self._handshake is not None or self._is_leaving

    @property
    def sent(self) -> int:
        return self._sender.sent

    def tick(self, now: float) -> None:
        if self.is_done:
            return
        if now >= self._give_up:
            waited = f"no answer from the estimator in {self._timeout:g} s"
            self._end(None if self._is_leaving else self.excuse or waited)
            return
        if self._handshake and now >= self._handshake.deadline:
            self._say(self._handshake.tick(now))
        if now >= self._next_step_time():
            self._take_steps(now)
        if now >= self._bye_due:
            self._say(messages.Bye(self.step, self.sent))
            self._bye_due = now + self._retry_seconds

    def receive(self, payload: bytes, now: float) -> None:
        try:
            if not self.is_done:
                self._handle(decode(payload), now)
        except PeerError as error:
            self.dropped[error.reason] += 1

    def lose_estimator(self, now: float) -> None:
        """The connection broke, or the estimator does not know this session."""
        if self._handshake is None and not self._is_leaving:
            self._sender.disagree()
            self._handshake = Handshake(self._offer, self.session.step_seconds, now)

    def retry_now(self, now: float) -> None:
        """A connection has come up, so a greeting need not wait for its timer."""
        if self._handshake:
            self._handshake.deadline = min(self._handshake.deadline, now)

    def stop(self, now: float) -> None:
        """Ends the run early, with a bye if there is anyone to say it to."""
        if self._handshake:
            self._end(None)
        elif not self._is_leaving:
            self._leave(now)

    @property
    def _is_leaving(self) -> bool:
        return self._bye_due < math.inf

    def _handle(self, message: Message, now: float) -> None:
        if isinstance(message, messages.Reference):
            self._sender.take(message)
        elif isinstance(message, messages.Pong):
            if self._handshake:
                self._handshake.pong(message, now)
        elif isinstance(message, messages.Welcome):
            self._welcomed(message, now)
        elif isinstance(message, messages.Refusal):
            reason = f"the estimator refused: {printable(message.reason)}"
            if not message.may_retry:
                self.was_refused = True
                self._end(reason)
            elif self._handshake:
                self.excuse, self._handshake.deadline = reason, now + 0.5
        elif isinstance(message, messages.Farewell | messages.Unknown) and self._is_leaving:
            self.is_confirmed = isinstance(message, messages.Farewell)
            self._end(None)
        elif isinstance(message, messages.Unknown):
            self.lose_estimator(now)
        else:
            raise PeerError("unexpected", f"a {type(message).__name__.lower()} from the estimator")

    def _offer(self, lookahead: int) -> Session:
        session = replace(self.session, lookahead=self._fixed_lookahead or lookahead)
        return resumed(session, self.step + 1, self.sent, self._last_z)

    def _welcomed(self, welcome: messages.Welcome, now: float) -> None:
        handshake = self._handshake
        if welcome.session_id != self.session.id:
            raise PeerError("unexpected", "a welcome for another session")
        if handshake is None or handshake.offered is None:
            return
        # The estimator's word on the lookahead stands: a track that it still holds keeps its own.
        self.lookahead = welcome.lookahead
        self.sends_everything = not welcome.reads_silences and self.session.Y is not None
        agreed = replace(self.session, lookahead=welcome.lookahead, first_step=self.step + 1)
        self._sender.agree(agreed, welcome.reads_silences)
        self._handshake, self._retry_seconds, self._give_up = None, handshake.retry_seconds, math.inf
        self.excuse = None
        if self.step == 0:
            # Long enough for the first references to come back.
            wait = 1.5 * max(handshake.round_trips) + 0.1
            self._say(messages.Start(wait))
            self._step_due = now + wait

    def _next_step_time(self) -> float:
        if self._step_due == math.inf:
            return math.inf
        due = self.source.due(self.step + 1, self._step_due)
        return due if due > self._earliest else self._earliest

    def _take_steps(self, now: float) -> None:
        """One step; or, in a long pause, all the steps up to the next message."""
        self._step_due = self.source.due(self.step + 1, self._step_due) + self.session.step_seconds
        self._earliest = now + CATCH_UP_SECONDS
        first = self.step
        pause = self.source.pause(first + 1) if self._skip_pauses else 0
        if pause > 10 and pause * self.session.step_seconds > LONGEST_PAUSE_SECONDS:
            self._skip_to = first + pause
        while not self._has_ended():
            if self._take_step(now) or self.step >= self._skip_to:
                break
        if self._has_ended():
            self._leave(now + min(self.session.step_seconds / 4, 0.25))
        elif self.step <= self._skip_to:
            self._step_due = now + max(10, self.step - first) * FAST_FORWARD_SECONDS

    def _take_step(self, now: float) -> bool:
        """Says whether a message left."""
        self.step += 1
        sample = self.source.sample(self.step)
        decision, message, reference = self._sender.decide(self.step, sample.z)
        self._last_z = sample.z or self._last_z
        self.counts[decision] += 1
        self._record(Row(self.step, now, decision, sample, reference))
        if message:
            self._say(message)
        return message is not None

    def _has_ended(self) -> bool:
        return self.source.last_step is not None and self.step >= self.source.last_step

    def _leave(self, when: float) -> None:
        if self._handshake:
            self._end(self.excuse or "the estimator was lost, and did not come back before the last step")
        self._step_due, self._bye_due = math.inf, when
        self._give_up = when + max(BYE_SECONDS, 20 * self._retry_seconds)

    def _end(self, failure: str | None) -> None:
        self.is_done, self.failure = True, failure

    def _say(self, message: Message) -> None:
        self.outbox.append(encode(message))

"""The sensor's side of the protocol, with no socket and no clock. states.py shows its states.

A driver calls `tick` at `deadline` and `receive` for each message, and then sends what is in `outbox`.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence

from msgspec import Struct
from msgspec.structs import replace

from common.limits import COPIES, COPY_AFTER_STEPS
from common.schemes.base import Reference
from common.schemes.control import Actuation
from common.settings.keys import Scenario
from common.wire import messages
from common.wire.messages import Message, PeerError, Session, decode, encode
from etvbf.text import printable
from sensor_node.backoff import RetryBudget
from sensor_node.goodbye import Goodbye, bye_wait
from sensor_node.handshake import Handshake, greeting_backoff
from sensor_node.schedule import StepSchedule
from sensor_node.sender import Decision, Sender
from sensor_node.session import resume_session, unsupported_settings, with_gain
from sensor_node.sources.base import Source, SourceSample
from sensor_node.states import (
    CONNECTED,
    DONE,
    GREETING,
    LEAVING,
    PAUSED,
    RECONNECTING,
    TRANSITIONS,
    Ending,
    Outcome,
    SensorState,
)

# The first sample after a pause waits for a welcome for HOLD_SECONDS, plus the time of HOLD_RETRIES retries.
HOLD_SECONDS, HOLD_RETRIES = 5.0, 5
# A gap this long is a pause. To leave and greet again then probably costs less than keeping the session alive.
PAUSE_STEPS, PAUSE_SECONDS = 120, 30.0


class StepRecord(Struct, frozen=True, gc=False):
    step: int
    time: float
    decision: Decision
    sample: SourceSample
    reference: Reference | None
    actuation: Actuation | None = None  # in a control loop, the input that acted since the step before


class Sensor:
    def __init__(
        self,
        scenario: Scenario,
        source: Source,
        session: Session,
        record: Callable[[StepRecord], None],
        *,
        trial: int = 0,
        timeout: float,
        skip_pauses: bool = False,
        now: float,
    ) -> None:
        """`timeout` limits the first greeting. With `skip_pauses`, a replay does not wait through a long gap."""
        self.session, self.source = session, source
        self.outbox: list[bytes] = []
        self.step = 0  # the newest that was taken
        self.outcome: Outcome | None = None  # set when the state is DONE
        self.deferral_reason: str | None = None  # why the estimator has put off its welcome, for the user
        self.unsupported_notice: str | None = None  # names the settings that an older estimator lacks, for the user
        self.must_send_all = False  # True if the estimator's filter cannot read silences
        self.decisions: Counter[str] = Counter()  # steps, by decision
        self.dropped: Counter[str] = Counter()  # messages, by reason
        self.inputs_missed = 0  # steps at which the actuator of a control loop fell back
        self.received = 0  # messages
        self.waiting_pings = 0  # sent before the estimator first answered

        self._state = GREETING
        self._sender = Sender(session, scenario, trial)
        self._schedule = StepSchedule(source, session.step_seconds, skip_pauses and not session.station)
        self._record, self._timeout, self._fixed_lookahead = record, timeout, scenario.feedback.lookahead
        self._revision = 0  # of the protocol, as agreed with the estimator
        self._may_resume = False  # True while the only sign of trouble is that receipts have stopped
        self._last_z: list[float] | None = None
        self._gap = 0  # steps in a row with no sample
        self._pause_gap = max(PAUSE_STEPS, PAUSE_SECONDS / session.period)
        self._next_sample: SourceSample | None = None  # set if it was read during a pause
        # These two messages are encoded only to find their sizes.
        hello = messages.Hello(version=0, session=session)
        smallest_sample = messages.Measurement(step=1, sequence=1, z=[0.5] * len(session.H))
        self._budget = RetryBudget(len(encode(hello)), len(encode(smallest_sample, is_compact=True)))
        self._handshake = self._new_handshake(now, give_up=now + timeout)
        self._goodbye = Goodbye(messages.Bye(last_step=0, sent=0), due=math.inf, retry_seconds=0.0)  # a placeholder

    @property
    def state(self) -> SensorState:
        return self._state

    @property
    def failure(self) -> str | None:
        return self.outcome.failure if self.outcome else None

    @property
    def lookahead(self) -> int:
        return self._sender.lookahead.steps

    @property
    def deadline(self) -> float:
        state = self._state
        if state is CONNECTED or state is PAUSED:
            return self._schedule.due(self.step + 1)
        if state is RECONNECTING:
            return min(self._retry_due(), self._schedule.due(self.step + 1))
        if state is GREETING:
            return min(self._handshake.deadline, self._handshake.give_up)
        return self._goodbye.deadline if state is LEAVING else math.inf

    # What a driver calls.

    def tick(self, now: float) -> None:
        if self._state is not CONNECTED:
            self._retry(now)
        state = self._state
        if (state is CONNECTED or state is RECONNECTING) and now >= self._schedule.due(self.step + 1):
            self._take_steps(now)
        elif state is PAUSED and now >= self._schedule.due(self.step + 1):
            self._wait_for_sample(now)

    def receive(self, payload: bytes, now: float) -> None:
        self.received += 1
        if self._state is DONE:
            return
        try:
            message = decode(payload)
            if isinstance(message, messages.Feedback):  # by far the most common
                self._sender.on_feedback(message)
            else:
                self._dispatch(message, now)
        except PeerError as error:
            self.dropped[error.reason] += 1

    def on_disconnect(self, now: float) -> None:
        """The connection broke, or the estimator does not know this session."""
        self._may_resume = False
        if self._state is CONNECTED:
            self._sender.distrust_references()
            self._enter(RECONNECTING)
            self._handshake = self._new_handshake(now)

    def on_connect(self, now: float) -> None:
        """A connection has come up, so a greeting need not wait for its timer."""
        self._handshake.deadline = min(self._handshake.deadline, now)
        self._budget.refill()

    def stop(self, now: float) -> None:
        """Ends the run early, with a bye if there is anyone to say it to."""
        if self._state in (GREETING, RECONNECTING):
            self._end(Ending.UNCONFIRMED)
        elif self._state in (CONNECTED, PAUSED) or (self._state is LEAVING and self._goodbye.bye.is_pause):
            self._leave(now)

    def abort(self, failure: str) -> None:
        """Ends the run at once, for a reason that only the driver knows."""
        self._state, self.outcome = DONE, Outcome(Ending.ABORTED, failure)

    # Messages other than feedback.

    def _dispatch(self, message: Message, now: float) -> None:
        is_greeting, agreed = self._state in (GREETING, RECONNECTING), self._sender.session
        match message:
            case messages.Receipt() if agreed.acknowledge:
                self._sender.on_receipt(message)
            case messages.Missing() if agreed.backfill:
                self._send(self._sender.store.answer(message, agreed.backfill))
                self._sender.store.doubt_up_to(self.step)
                if self._state is LEAVING:
                    self._goodbye.on_backfill_request(message.first, now)
            case messages.Pong():
                if self._state is RECONNECTING and self._may_resume:
                    self._resume()
                elif is_greeting:
                    self._handshake.on_pong(message, now)
            case messages.Welcome():
                if message.session_id != self.session.id:
                    raise PeerError("unexpected", "a welcome for another session")
                if is_greeting and self._handshake.offered:
                    self._on_welcome(message, now)
            case messages.Refusal():
                self._on_refusal(message, is_greeting, now)
            case messages.Farewell() | messages.Unknown() if self._state is LEAVING:
                self._finish_leaving(now, is_confirmed=isinstance(message, messages.Farewell))
            case messages.Unknown():
                self.on_disconnect(now)
            case _:
                raise PeerError("unexpected", f"a {type(message).__name__.lower()} from the estimator")

    # Greeting.

    def _new_handshake(self, now: float, give_up: float = math.inf, round_trips: Sequence[float] = ()) -> Handshake:
        backoff = greeting_backoff(self.session.step_seconds, math.inf if self.step else self._timeout)
        if self._sender.have_receipts_stopped():  # Many messages in a row are lost already.
            backoff.skip_to_longest_wait()
        return Handshake(self._offer, self.session.step_seconds, backoff, now, give_up, round_trips)

    def _retry_due(self) -> float:
        return math.inf if self._state is RECONNECTING and self._budget.is_spent else self._handshake.deadline

    def _retry(self, now: float) -> None:
        """Repeats an unanswered greeting or bye, or gives up on it."""
        if self._state is GREETING and now >= self._handshake.give_up:
            if self.step:
                self._enter(RECONNECTING)
            elif self.deferral_reason:
                self._end(Ending.NOT_ADMITTED, self.deferral_reason)
            else:
                self._end(Ending.NO_ANSWER, f"no answer from the estimator in {self._timeout:g} s")
        if self._state in (GREETING, RECONNECTING) and now >= self._retry_due():
            self._send(self._handshake.next_message(now))
            self._budget.spend(len(self.outbox[-1]))
        elif self._state is LEAVING and now >= self._goodbye.give_up:
            self._finish_leaving(now, is_confirmed=False)
        elif self._state is LEAVING and now >= self._goodbye.deadline:
            self._send(self._goodbye.next_message(now))

    def _offer(self, lookahead: int) -> Session:
        """The session as a hello would describe it now."""
        session = replace(self.session, lookahead=self._fixed_lookahead or lookahead)
        if session.backfill:
            session = replace(session, unconfirmed_from=self._sender.store.first_unconfirmed())
        if session.station:
            round_trip = min(max([1e-3, *self._handshake.round_trips]), 3600)  # from 1 ms to an hour
            session = replace(session, station=replace(session.station, round_trip=round_trip))
        H = self.source.model.at(max(self.step, 1)).H if session.varies("H") else None
        if session.control and self._sender.loop and self.step:
            session = replace(session, control=replace(session.control, plan=self._sender.loop.rest_of_plan(self.step)))
        return resume_session(session, self.step + 1, self._sender.sequence, self._last_z, H)

    def _resume(self) -> None:
        """Carries on with no hello, which is too long to get through a busy channel.

        An estimator that has lost the session says so, and the sensor then greets it after all.
        """
        self._enter(CONNECTED)
        self._may_resume = False
        self._sender.resume()
        self._sender.store.doubt_up_to(self.step)
        self._budget.refill()

    def _on_refusal(self, refusal: messages.Refusal, is_greeting: bool, now: float) -> None:
        is_station = self.session.station is not None
        verb = "is not ready" if refusal.may_retry and is_station else "refused"
        reason = f"the estimator {verb}: {printable(refusal.reason)}"
        if refusal.reason.startswith("a bad hello") and self.session.is_refused_by_older_releases:
            reason = (
                f"the estimator is of an older release, which cannot run this scenario ({printable(refusal.reason)})"
            )
        if not refusal.may_retry:
            self._end(Ending.REFUSED, reason)
        elif is_greeting:
            self.deferral_reason = reason
            # The estimator forgets a station that stops asking while it waits for the others.
            self._handshake.on_deferral(now, backs_off=not is_station)
            if is_station:
                self._budget.refill()

    def _on_welcome(self, welcome: messages.Welcome, now: float) -> None:
        is_first = self.step == 0
        if self.session.station and (welcome.revision < 1 or (is_first and not welcome.first)):
            self._end(Ending.REFUSED, "the estimator is of an older release, which takes no stations")
            return
        first_step, seconds_to_first = welcome.first or (1, None)
        if is_first and welcome.first:
            self.step = first_step - 1
            self._sender.restart(self._offer(welcome.lookahead))
        # The welcome's lookahead holds, because an estimator that still has this session keeps its earlier one.
        requested = replace(self._offer(welcome.lookahead), lookahead=welcome.lookahead)
        agreed = with_gain(requested.at_revision(welcome.revision), welcome.gain)
        self._enter(CONNECTED)
        self.deferral_reason, self._revision = None, welcome.revision
        self._sender.agree(agreed, welcome.reads_silences, self._revision)
        self._sender.store.doubt_up_to(self.step)
        self._budget.refill()
        self.must_send_all = not welcome.reads_silences and self.session.Y is not None
        self.unsupported_notice = unsupported_settings(requested, self._revision)
        if is_first:
            self.waiting_pings = self._handshake.pings_before_first_pong
            # A station starts when the others do. Any other sensor waits for its first references to come back.
            if seconds_to_first is None:
                wait = self._handshake.start_wait
            else:  # The welcome took half a round trip to arrive.
                wait = seconds_to_first - max(self._handshake.round_trips) / 2
            if self.step == 0 and wait >= 0:
                self._send(messages.Start(wait))
            self._schedule.start(now + wait)

    # Steps.

    def _take_steps(self, now: float) -> None:
        """Takes one step. In a gap that a replay skips, it takes all the steps up to the next message."""
        previous_step = self.step
        end_of_gap = self._schedule.begin(self.step + 1, now)
        while not self._is_past_last_step():
            has_message = self._take_step(now)
            if has_message or self.step >= end_of_gap or self._is_long_gap():
                break
        if self.step <= end_of_gap:
            self._schedule.fast_forward(self.step - previous_step, now)
        if self._sender.session.acknowledge and self._sender.have_receipts_stopped() and self._state is CONNECTED:
            self.on_disconnect(now)
            self._may_resume = True
        is_over = self._is_past_last_step()
        if is_over or (self._gap and self._is_long_gap()):
            self._leave(now + bye_wait(self.session.step_seconds), is_pause=not is_over)

    def _take_step(self, now: float) -> bool:
        """Returns True if the step had a message to send."""
        self.step += 1
        actuation = self._sender.actuate(self.step) if self._sender.loop else None
        if actuation:
            self.source.apply(actuation.u)
            self.inputs_missed += actuation.is_fallback
        sample = self._next_sample or self.source.sample(self.step)
        self._next_sample = None
        decision, message, reference = self._sender.decide(self.step, sample.z, sample.accuracy)
        if self._state is not CONNECTED:
            if sample.z:
                self._budget.add_sample()
                decision = "unsent" if message else decision
        elif message:
            self._send(message)
            if sample.z and self._gap >= COPY_AFTER_STEPS and self._sender.receipts.has_lost:
                self.outbox += [self.outbox[-1]] * (COPIES - 1)
        if sample.z:
            self._last_z, self._gap = sample.z, 0
        else:
            self._gap += 1
        self.decisions[decision] += 1
        self._record(StepRecord(self.step, now, decision, sample, reference, actuation))
        return message is not None

    def _wait_for_sample(self, now: float) -> None:
        """Passes over the steps of a pause, with no message and no record, and greets again at the next sample."""
        known_gap = self.source.gap_length(self.step + 1)
        sample = None if known_gap or self._is_past_last_step() else self.source.sample(self.step + 1)
        if sample and sample.z:
            self._next_sample, self._last_z = sample, sample.z
            self._sender.restart(self._offer(self.lookahead))
            self._may_resume = False
            self._enter(GREETING)
            give_up = now + HOLD_SECONDS + HOLD_RETRIES * self._handshake.retry_seconds
            self._handshake = self._new_handshake(now, give_up, self._handshake.round_trips)
            return
        steps = int(min(max(known_gap, 1), (self.source.last_step or math.inf) - self.step))
        self._schedule.skip(self.step + 1, steps, now)
        self.step += steps
        if self._is_past_last_step():
            self._leave(now)

    def _is_past_last_step(self) -> bool:
        return self.source.last_step is not None and self.step >= self.source.last_step

    def _has_next_session(self) -> bool:
        return self.source.has_successor and self._is_past_last_step()

    def _is_long_gap(self) -> bool:
        return self._gap >= self._pause_gap and self._revision >= 1  # An older estimator knows no pauses.

    # Leaving.

    def _leave(self, bye_due: float, is_pause: bool = False) -> None:
        if self._state is RECONNECTING and is_pause:
            self._enter(PAUSED)
        elif self._state is RECONNECTING:
            lost = "the estimator was lost, and did not come back before the last step"
            self._end(Ending.NOT_ADMITTED, self.deferral_reason or lost)
        else:
            paused_id = self.session.id if self._state is PAUSED else None
            # An estimator that ends with its sensors must wait for the next session, as it does after a pause.
            will_return = is_pause or (self._has_next_session() and paused_id is None)
            bye = messages.Bye(self.step, self._sender.sequence, will_return, paused_id)
            if self._revision >= 1:
                bye = replace(bye, missed=self._sender.missed, all_missed=self.decisions["no-fix"])
            self._enter(LEAVING)
            self._goodbye = Goodbye(bye, bye_due, self._handshake.retry_seconds)

    def _finish_leaving(self, now: float, is_confirmed: bool) -> None:
        bye = self._goodbye.bye
        if is_confirmed and bye.paused_id is None:  # The estimator holds back its farewell while any step is missing.
            self._sender.store.confirm_all()
        self._schedule.not_before(now)
        if bye.is_pause and not self._has_next_session():
            self._enter(PAUSED)
        else:
            self._end(Ending.CONFIRMED if is_confirmed else Ending.UNCONFIRMED)

    def _end(self, ending: Ending, failure: str | None = None) -> None:
        self._enter(DONE)
        self.outcome = Outcome(ending, failure)

    def _enter(self, state: SensorState) -> None:
        assert state in TRANSITIONS[self._state], f"{self._state.name} cannot become {state.name}"
        self._state = state

    def _send(self, message: Message) -> None:
        self.outbox.append(encode(message, self._sender.session.compact is not None))

"""Decides, sample by sample, whether to send.

A silence must mean that the sample was near the reference. So a sensor that does not hold the agreed reference for a
step sends. It also sends after `max_silence` silent steps, after a gap in its samples, and when a receipt is overdue.
These sends are called *forced*.
"""

from typing import Literal

from common.schemes.base import Reference
from common.schemes.control import Actuation, LoopSensor
from common.schemes.registry import scheme_of
from common.settings.keys import Scenario
from common.settings.link import backs_off
from common.settings.seeds import Stream, uniform_numbers
from common.station_model import StationModel
from common.wire.compact import round_to_float32
from common.wire.messages import Feedback, Measurement, NoFix, PeerError, Receipt, Session, accuracy_code
from etvbf.triggers.budget import level_after
from etvbf.triggers.running import RunningTrigger
from sensor_node.delivery import Receipts, SampleStore
from sensor_node.lookahead import Lookahead

Decision = Literal["sent", "forced", "unsent", "silent", "no-fix"]


class Sender:
    def __init__(self, session: Session, scenario: Scenario, trial: int) -> None:
        self.sequence = 0  # the number of the last message
        self.lookahead = Lookahead(steps=1)
        self.store = SampleStore(scenario.delivery.backfill)
        self.receipts = Receipts(
            session.step_seconds, uniform_numbers(scenario.seed, trial, Stream.BACKOFF), backs_off(scenario)
        )
        self._scenario = scenario
        self._station = StationModel.of(session, scenario) if session.station else None
        self._draws = uniform_numbers(scenario.seed, trial, Stream.TRIGGER)
        self._level = 0.0  # of the trigger's sensitivity, which a rate budget moves
        self.restart(session)

    def restart(self, session: Session) -> None:
        """Starts with a new trigger and no history: at the first step, and again after a pause."""
        self._scheme = scheme_of(session).sensor_half(session, self._scenario)
        self.loop = self._scheme if isinstance(self._scheme, LoopSensor) else None
        if self._station:
            self._trigger = self._station.trigger(self._scenario)
        else:
            self._trigger = RunningTrigger(self._scenario.trigger, len(session.H), session.period)
        self._step = self._last_message_step = session.first_step - 1
        self.missed = 0  # steps with no sample since the last message
        self._gap = 0  # steps in a row with no sample
        self.agree(session, reads_silences=True, revision=0)
        self.distrust_references()

    def agree(self, session: Session, reads_silences: bool, revision: int) -> None:
        """Takes the session as the estimator has welcomed it."""
        if session.filter_at != self._scheme.session.filter_at:  # An older estimator has to run the filter itself.
            self._scheme = scheme_of(session).sensor_half(session, self._scenario)
        self.session = session
        self.lookahead = Lookahead(session.lookahead, is_loop=bool(session.control))
        self.receipts.reset()
        self._scheme.restart(session)
        self._silence_is_read = reads_silences and session.Y is not None
        self._trusts_references = self._takes_feedback = self._silence_is_read or session.control is not None
        self._adapts_lookahead = revision >= 1 and not self._scenario.feedback.lookahead
        self._sends_accuracy = revision >= 1
        self._is_gap_announced = self._must_send = False

    def distrust_references(self) -> None:
        """Sends every sample until the next welcome, because the estimator that made the references may be gone."""
        self._trusts_references = False

    def resume(self) -> None:
        """The link is back, and the estimator probably still has the session. The next sample is sent in any case."""
        self._trusts_references, self._must_send = self._takes_feedback, True
        self.receipts.reset()

    def on_feedback(self, feedback: Feedback) -> None:
        if not self._trusts_references:
            raise PeerError("unexpected", "a reference that was not asked for")
        if self._adapts_lookahead:
            self.lookahead.on_answer(self._scheme.origin_step(feedback), self._step + 1)
        self._scheme.on_feedback(feedback, self._step)
        if self.session.backfill:
            # Feedback goes on for a while after the last message, so it confirms nothing more recent than that.
            self.store.confirm(self._step - self.lookahead.steps - self.session.max_silence)

    def on_receipt(self, receipt: Receipt) -> None:
        self.receipts.on_receipt(receipt.step)
        self.store.confirm(receipt.step)
        if self._adapts_lookahead and self.session.feedback == "none":
            self.lookahead.on_answer(receipt.step, self._step + 1)

    def have_receipts_stopped(self) -> bool:
        return self.session.acknowledge and self.receipts.have_stopped(self._step, self.lookahead.steps)

    def actuate(self, step: int) -> Actuation:
        """In a control loop, returns the input that acts up to this step. Call it before `decide`."""
        assert self.loop
        return self.loop.actuate(step, is_connected=self._trusts_references)

    def decide(
        self, step: int, z: list[float] | None, accuracy: float | None = None
    ) -> tuple[Decision, Measurement | NoFix | None, Reference | None]:
        """Returns the decision, the message to send, and the reference that the sample was compared with."""
        session = self.session
        self._step = step
        # A number is drawn at every step, even if it is not needed, so that all settings see the same numbers.
        zeta = next(self._draws)
        self.lookahead.on_step()
        z = self._scheme.observe(z, accuracy)
        reference = self._scheme.reference(step, z)
        if not self._trusts_references:
            reference = None
        is_overdue = self._must_send or step - self._last_message_step > session.max_silence
        if session.acknowledge and self.receipts.is_overdue(step, self.lookahead.steps):
            is_overdue = True
        if z is None:
            return "no-fix", self._no_fix(step, is_overdue), None

        self.store.samples.append((step, z))
        if self._station and reference:  # A bearing is compared the short way round.
            reference = Reference(self._station.station.nearest(reference.value, z), reference.level)
        decision = self._ask_trigger(step, z, zeta, reference)
        if decision == "silent" and is_overdue:
            decision = "forced"
        self._gap = 0
        if session.rate:
            self._level = level_after(self._level, session.rate, samples=1, sends=decision != "silent")
        return decision, None if decision == "silent" else self._measurement(step, z, accuracy), reference

    def _ask_trigger(self, step: int, z: list[float], zeta: float, reference: Reference | None) -> Decision:
        if self._trigger.Y is None:
            return "sent" if self._trigger.fires(step, z, zeta) else "silent"
        if not self._silence_is_read:
            return "sent"
        if reference is None or self._gap > self._scheme.unannounced_gap or self._is_gap_announced:
            return "forced"
        return "sent" if self._trigger.fires(step, z, zeta, reference.value, reference.level) else "silent"

    def _no_fix(self, step: int, is_overdue: bool) -> NoFix | None:
        """A gap is announced, or the estimator would take it for a silence. Repeats keep the session alive."""
        self._gap += 1
        must_announce = (
            self._silence_is_read and not self._is_gap_announced and self._gap > self._scheme.unannounced_gap
        )
        if must_announce or is_overdue:
            self._is_gap_announced = True
            return NoFix(step, *self._count_message(step))
        self.missed += 1
        return None

    def _measurement(self, step: int, z: list[float], accuracy: float | None) -> Measurement:
        session = self.session
        self._trigger.sent(step, z)
        self._is_gap_announced = False
        sequence, missed = self._count_message(step)
        lookahead = self.lookahead.steps if self.lookahead.steps != session.lookahead else 0
        if session.compact is not None:
            z = round_to_float32(z, session.compact)
        stated = accuracy_code(accuracy) if accuracy and self._sends_accuracy else 0
        measurement = Measurement(
            step, sequence, z, missed=missed, level=round(self._level), lookahead=lookahead, accuracy=stated
        )
        return self._scheme.on_send(measurement)

    def _count_message(self, step: int) -> tuple[int, int]:
        """Returns the new message's sequence number, and the number of steps with no sample that it must report."""
        missed, self.missed = self.missed, 0
        self.sequence += 1
        self._last_message_step, self._must_send = step, False
        if self.session.acknowledge:
            self.receipts.on_send(step)
        return self.sequence, missed

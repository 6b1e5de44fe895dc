"""Decides, for each step of one sensor, whether it was a measurement, a silence or a blank, and tells the target.

To *close* a step is to stop waiting for its message, and give the target its evidence. A step closes when a message
for it or for a later step arrives, or at its deadline. A later message can change what is known about closed steps.
The reader then revises their evidence, and the target replays them.
"""

import math

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from common.limits import COPIES, COPY_AFTER_STEPS
from common.schemes.base import NO_REFERENCE
from common.schemes.control import LoopEstimator
from common.schemes.registry import scheme_of
from common.settings.keys import EstimatorSettings
from common.wire.messages import Bye, Measurement, NoFix, PeerError, Session
from estimator_node.evidence.clock import ArrivalClock
from estimator_node.evidence.delivery import DeliveryHistory, ReceivedMessage
from estimator_node.evidence.inputs import InputHistory
from estimator_node.evidence.missing import MissingRanges
from estimator_node.evidence.types import EvidenceSink, StepEvidence
from etvbf.filters.base import SILENCE
from etvbf.limits import MAX_SILENCE
from etvbf.triggers.budget import scale_at

FARTHEST_AHEAD = 2 * MAX_SILENCE  # steps by which a message may be ahead of the newest closed step


class ReaderCounts(Struct, gc=False):
    received: int = 0  # measurements
    late: int = 0  # measurements that arrived after their step had closed
    copies: int = 0  # measurements that the sensor repeated on purpose
    stale: int = 0  # times that the sensor was silent for longer than it may be


class EvidenceReader:
    """`index` is the sensor's place among the target's sensors."""

    def __init__(self, session: Session, target: EvidenceSink, index: int, settings: EstimatorSettings) -> None:
        self.session, self.index = session, index
        self.last_closed_step = session.first_step - 1
        self.last_step = session.last_step or math.inf
        self.deadline = math.inf  # of the next step
        self.closed_at = math.inf  # the time at which the newest step was due to close
        self.is_connected = True
        self.counts = ReaderCounts()
        self.clock = ArrivalClock(session.step_seconds, session.lookahead)
        self.missing = MissingRanges(session, session.backfill) if session.backfill else None

        self._reads_silences = session.Y is not None and target.can_read_silences
        scheme = scheme_of(session) if self._reads_silences or session.control else NO_REFERENCE
        self.scheme = half = scheme.estimator_half(session, target)
        self.inputs = InputHistory(half, bool(settings.expect_loss)) if isinstance(half, LoopEstimator) else None
        self.delivery = DeliveryHistory(
            session,
            sends_all=session.trigger == "always" or (session.Y is not None and not self._reads_silences),
            loss_changes_reference=self.scheme.loss_changes_reference,
            expects_loss=bool(settings.expect_loss),
        )
        self._target, self._settings = target, settings
        self._silence_covariance = np.linalg.inv(session.Y) if session.Y else np.empty(0)
        self._measures_position = session.measures_position
        self._measurements: dict[int, StepEvidence] = {}  # by step
        self._unused_steps: set[int] = set()  # of the measurements that the filter has not yet used
        self._oldest_step = session.first_step  # the oldest step that can still be revised
        self._copied_sequence = self._copies_to_come = 0

    @property
    def is_stale(self) -> bool:
        return not self.is_connected or self.delivery.is_stale(self.last_closed_step)

    def can_reach(self, step: int) -> bool:
        """False for a step so far ahead that no honest sensor can have reached it."""
        known = step - FARTHEST_AHEAD
        return step <= self.last_step and known <= self.last_closed_step and known <= self._target.last_published_step

    # What the sensor says.

    def start(self, first_arrival: float) -> None:
        """The sensor has said when its first step is due."""
        if not self.clock.is_running and self.session.first_step == 1:
            self.clock.observe(1, first_arrival)
            self._update_deadline()
            self.scheme.on_start()

    def resume(self, first_step: int) -> None:
        """The sensor had lost the estimator, and has greeted again at this step."""
        if first_step > max(self.delivery.newest.step, 1):
            self.delivery.has_reconnected = True

    def is_copy(self, message: Measurement | NoFix) -> bool:
        """True if the sensor repeated this message on purpose. The copy is then counted, and needs nothing more."""
        if message.sequence != self._copied_sequence or not self._copies_to_come:
            return False
        self._copies_to_come -= 1
        self.counts.copies += 1
        return True

    def receive(self, message: Measurement | NoFix, now: float) -> None:
        """Raises PeerError for a message that cannot be used."""
        step, measurement = message.step, message if isinstance(message, Measurement) else None
        if not self.can_reach(step):
            raise PeerError("far future", f"a message for step {step} at step {self.last_closed_step}")
        if message.missed > self.session.max_silence:
            raise PeerError("inconsistent", "more steps with no sample than a silence may last")
        if measurement:
            self.scheme.check(measurement)

        previous, is_late = self.delivery.newest, step <= self.last_closed_step
        first_changed = self.delivery.add(message, measurement is not None, is_late)
        self.clock.observe(step, now)
        if self.missing is not None and message.sequence > previous.sequence + 1:
            self.missing.add(previous.step + 1, step - 1)
        if measurement:
            self.counts.received += 1
            self.counts.late += is_late or step <= self._target.last_published_step
            if self.session.acknowledge and self._follows_gap(measurement, previous):
                self._copied_sequence, self._copies_to_come = measurement.sequence, COPIES - 1
        if is_late:
            self._update_deadline()
            if step < self._oldest_step or not self._settings.replay:
                raise PeerError("too late", "a message for a step that is past replaying")

        if measurement:
            self._measurements[step] = self._target.pack_measurement(measurement, self._measures_position)
            self.scheme.on_arrival(measurement)
            if self.inputs:
                self.inputs.on_arrival(measurement)
        if first_changed <= self.last_closed_step:
            self.revise_from(first_changed, max(step, self.last_closed_step))
        while self.last_closed_step < step:
            self.close_next(now)
        if measurement:
            # The target of several stations may have moved on without this station.
            if step <= self._target.last_published_step and step < self._target.oldest_step:
                raise PeerError("too late", "a message for a step that is past replaying")
            self._unused_steps.add(step)

    def finish(self, bye: Bye, now: float) -> None:
        newest = self.delivery.newest
        if bye.last_step < newest.step or not self.can_reach(bye.last_step):
            raise PeerError("inconsistent", "a bye for a step that cannot be the last")
        if bye.sent - newest.sequence > bye.last_step - newest.step:
            raise PeerError("inconsistent", "a bye that counts more messages than steps")
        self.last_step = self.scheme.last_step = bye.last_step
        has_all_messages = bye.sent == newest.sequence
        if self.missing is not None and not has_all_messages:
            self.missing.add(newest.step + 1, bye.last_step)
        self.delivery.add_bye(bye)
        if not self.clock.is_running:
            self.clock.observe(bye.last_step, now)
        self._update_deadline()
        while has_all_messages and self.last_closed_step < self.last_step:  # Else wait for the missing ones.
            self.close_next(now)

    # The steps.

    def close_next(self, due: float) -> None:
        """Closes the next step, which was due to close at this time."""
        step, delivery = self.last_closed_step + 1, self.delivery
        if step == delivery.newest.step + self.session.max_silence + 1:
            self.counts.stale += 1
            self.revise_from(delivery.newest.step + 1, step)  # The sensor cannot have been silent for so long.
        self._give_evidence(step, step)
        self.last_closed_step, self.closed_at = step, due
        self._update_deadline()
        if step - self._oldest_step >= self._settings.replay_window:
            self._forget_oldest_step()

    def revise_from(self, first: int, current_step: int) -> None:
        """Reads the closed steps from `first` on again. The sensor is known to have reached `current_step`."""
        for step in range(max(first, self._oldest_step), self.last_closed_step + 1):
            self._give_evidence(step, current_step)

    # What the target says.

    def on_update(self, step: int) -> bool:
        """The filter has used this step's measurement. Returns True if that has changed later references."""
        if step not in self._unused_steps:
            return False
        self._unused_steps.remove(step)
        return self.scheme.on_update(step)

    def on_publish(self, step: int) -> None:
        """The target has published this step. A sensor that is listening may now get feedback."""
        if self.delivery.newest.has_fix and self.clock.is_running and not self.is_stale:
            self.scheme.on_close(step, self.last_closed_step)

    def _give_evidence(self, step: int, current_step: int) -> None:
        evidence = self._measurements.get(step) or self._read_absence(step, current_step)
        if self.inputs:
            odds_if_missed = 1.0
            if evidence.kind == SILENCE and self.inputs.is_missed(step):  # The sensor had to send, so that was lost.
                evidence = self._target.blank
            elif evidence.kind == SILENCE:  # With no command, only a loss explains that nothing came.
                loss = self.delivery.loss_probability(step, current_step) or 0.0
                odds_if_missed = loss / (loss + (1 - loss) * self.delivery.silence_probability)
            evidence = replace(evidence, input=self.inputs.input_of(step, odds_if_missed))
        self._target.set_evidence(self.index, step, evidence)

    def _read_absence(self, step: int, current_step: int) -> StepEvidence:
        """A step with no measurement is a silence if the sensor held a known reference, and else a blank."""
        if self._reads_silences and (self.is_connected or step < self.delivery.newest.step):
            loss_probability = self.delivery.loss_probability(step, current_step)
            if loss_probability is not None and (reference := self.scheme.reference(step)):
                covariance = self._silence_covariance
                if reference.level:
                    covariance = covariance / scale_at(reference.level)
                if not self._settings.mixture:
                    loss_probability = 0.0
                return self._target.pack_silence(reference.value, covariance, loss_probability)
        return self._target.blank

    def _follows_gap(self, measurement: Measurement, previous: ReceivedMessage) -> bool:
        """True if the steps before this measurement may have had no samples, so that copies of it may follow."""
        if measurement.missed >= COPY_AFTER_STEPS or not previous.has_fix:
            return True
        if previous.step == self.session.first_step - 1 > 0:  # This is the first message after a pause.
            return True
        return measurement.sequence > previous.sequence + 1 and measurement.step - previous.step > COPY_AFTER_STEPS

    def _update_deadline(self) -> None:
        self.deadline = (
            self.clock.deadline(self.last_closed_step + 1) if self.last_closed_step < self.last_step else math.inf
        )

    def _forget_oldest_step(self) -> None:
        step = self._oldest_step
        self._oldest_step += 1
        self._measurements.pop(step, None)
        self.delivery.forget(step)
        self.scheme.forget(step)
        if self.inputs:
            self.inputs.forget(step)

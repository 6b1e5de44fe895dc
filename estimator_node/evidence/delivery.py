"""Works out, from the messages that have arrived, what happened at the steps that had none.

Sequence numbers tell exactly how many messages were lost between two that arrived. The answer depends only on which
messages have arrived, and never on their order. So once a late message is in, a replay gives the same state as if it
had come on time.
"""

import bisect
import itertools
from typing import NamedTuple

from msgspec import Struct

from common.wire.messages import Bye, Measurement, NoFix, PeerError, Session
from estimator_node.evidence.bursts import BurstPredictor, silence_probability
from estimator_node.evidence.gaps import Gap, loss_probability_in, served_in, unheard_steps
from estimator_node.evidence.sequences import SequenceWindow


class StepRange(NamedTuple):
    first: int
    last: int


class ReceivedMessage(Struct, frozen=True, gc=False):
    step: int
    sequence: int
    missed: int = 0  # how many of the steps just before it had no sample
    has_fix: bool = True
    follows_reconnect: bool = False  # True for the first message since the sensor lost the estimator and greeted again

    def may_precede(self, later: "ReceivedMessage") -> bool:
        """A step has at most one message, so the sequence number cannot rise faster than the step."""
        return 0 < later.sequence - self.sequence <= later.step - self.step

    def gap_before(self, later: "ReceivedMessage") -> Gap:
        return Gap(later.step - self.step - 1, later.sequence - self.sequence - 1, later.follows_reconnect)


class ServedCounts(Struct, gc=False):
    """Counts over the *served* steps: those that the messages account for. The steps of an outage are left out."""

    steps: int = 0
    samples: int = 0
    lost: int = 0

    def add(self, other: "ServedCounts", sign: int = 1) -> None:
        self.steps += sign * other.steps
        self.samples += sign * other.samples
        self.lost += sign * other.lost


class DeliveryHistory:
    """The recent messages of one session, in the order of their steps.

    Ranges of unheard steps (see gaps.py) go into `unheard` once no late message can change them.
    """

    def __init__(self, session: Session, *, sends_all: bool, loss_changes_reference: bool, expects_loss: bool) -> None:
        self.sequences = SequenceWindow(session.sent_before)
        self.newest = ReceivedMessage(session.first_step - 1, session.sent_before)
        self.has_reconnected = session.first_step > 1  # True from a hello in mid-run until the next message
        self.unheard: list[StepRange] = []
        self._max_silence = session.max_silence
        self._sends_all, self._loss_changes_reference = sends_all, loss_changes_reference
        self._expects_loss = expects_loss
        self._bursts: BurstPredictor | None = None
        self._has_predicted_bursts = False  # since the last message
        self._messages, self._steps = [self.newest], [self.newest.step]
        self._served, self._most_samples = ServedCounts(), 0
        self._bye: ReceivedMessage | None = None  # kept as if it were a message for the step after the last

    @property
    def served(self) -> ServedCounts:
        """The counts up to the newest message or the bye. Later silences may yet turn out to be a dead sensor."""
        if self._bye is None or not self.newest.may_precede(self._bye):
            return self._served
        served = self._served_between(self.newest, self._bye)
        served.add(self._served)
        served.samples = min(served.samples, self._most_samples)  # A lost message may have reported a gap.
        return served

    @property
    def silence_probability(self) -> float:
        """The chance that the trigger does not fire at a step, from the messages that are still kept."""
        oldest, newest = self._messages[0], self.newest
        return silence_probability(newest.step - oldest.step, newest.sequence - oldest.sequence)

    def is_stale(self, step: int) -> bool:
        """True if the sensor has been silent for longer than it may be, so that messages must have been lost."""
        return step - self.newest.step > self._max_silence

    def add(self, message: Measurement | NoFix, has_fix: bool, is_late: bool) -> int:
        """Returns the first step whose evidence this message may change."""
        step, messages = message.step, self._messages
        self.sequences.check(message.sequence)
        self._has_predicted_bursts = False
        is_newest = step > self.newest.step
        received = ReceivedMessage(step, message.sequence, message.missed, has_fix, self.has_reconnected and is_newest)
        index = len(messages) if is_newest else bisect.bisect_left(self._steps, step)
        if index == 0:  # It is older than all the messages that are still kept.
            self.sequences.add(message.sequence, is_late)
            return step
        before = messages[index - 1]
        if not before.may_precede(received) or not (is_newest or received.may_precede(messages[index])):
            raise PeerError("inconsistent", "a sequence number that does not fit its step")
        self.sequences.add(message.sequence, is_late)
        messages.insert(index, received)
        self._steps.insert(index, step)
        self._served.steps += 1
        self._served.samples += has_fix
        if step > before.step + 1:
            self._served.add(self._served_between(before, received))
        if is_newest:
            self.newest, self.has_reconnected = received, False
        else:
            after = messages[index + 1]
            self._served.add(self._served_between(received, after))
            self._served.add(self._served_between(before, after), sign=-1)
        return before.step + 1

    def add_bye(self, bye: Bye) -> None:
        self.sequences.note_sent(bye.sent)
        self._bye = ReceivedMessage(bye.last_step + 1, bye.sent + 1, bye.missed, follows_reconnect=self.has_reconnected)
        self._most_samples = max(bye.last_step - bye.all_missed, 0)

    def loss_probability(self, step: int, current_step: int) -> float | None:
        """For a step with no message, the probability that one was lost. None means that the step is a blank."""
        if step > self.newest.step:
            if not self.newest.has_fix or self.has_reconnected or self.is_stale(current_step):
                return None
            if not self._has_predicted_bursts:
                self._bursts, self._has_predicted_bursts = self._predict_bursts(), True
            return self._bursts.loss_probability(step - self.newest.step) if self._bursts else self.sequences.loss_rate
        index = bisect.bisect_left(self._steps, step)
        before, after = self._messages[index - 1], self._messages[index]
        if not before.has_fix or step >= after.step - after.missed:
            return None
        return loss_probability_in(before.gap_before(after), self._max_silence, self._loss_changes_reference)

    def forget(self, step: int) -> None:
        """Drops what is needed only for this step and earlier ones."""
        messages = self._messages
        while len(messages) > 1 and messages[1].step <= step:
            self._note_if_unheard(messages[0], messages[1])
            del messages[0], self._steps[0]

    def end(self, last_step: int) -> None:
        """Lists the remaining unheard steps of a session that ends. With no bye, the newest ones are unheard too."""
        # With no bye, imagine a last message whose sequence number shows one loss before it.
        end = self._bye or ReceivedMessage(last_step + 1, self.newest.sequence + 2)
        for before, after in itertools.pairwise([*self._messages, end]):
            self._note_if_unheard(before, after)

    def _predict_bursts(self) -> BurstPredictor | None:
        chain = self.sequences.loss_chain(self._expects_loss)
        return None if chain is None else BurstPredictor(chain, self.silence_probability)

    def _note_if_unheard(self, before: ReceivedMessage, after: ReceivedMessage) -> None:
        if after.step > before.step + 1 and unheard_steps(before.gap_before(after)) > 0:
            self.unheard.append(StepRange(before.step + 1, after.step - 1))

    def _served_between(self, before: ReceivedMessage, after: ReceivedMessage) -> ServedCounts:
        gap = before.gap_before(after)
        # After a no-fix, a lost message may have reported more steps with no sample. Only sure samples are counted.
        may_lack_samples = not before.has_fix and (gap.lost > 0 or after is self._bye)
        return ServedCounts(*served_in(gap, self._max_silence, self._sends_all or may_lack_samples, after.missed))

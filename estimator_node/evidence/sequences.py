"""Tracks which sequence numbers have arrived, to find duplicates and to estimate the loss rate."""

from common.limits import MAX_REPLAY_WINDOW
from common.wire.messages import PeerError
from estimator_node.evidence.bursts import LossChain, fit_loss_chain

DUPLICATE_WINDOW = 2 * MAX_REPLAY_WINDOW  # messages
LOSS_WINDOW = 256  # messages
_DUPLICATE_MASK, _LOSS_MASK = (1 << DUPLICATE_WINDOW) - 1, (1 << LOSS_WINDOW) - 1


def share_lost(messages: int, losses: int) -> float:
    return 1.0 - (messages - losses) / messages if messages else 0.0


class SequenceWindow:
    def __init__(self, sent_before: int) -> None:
        self._sent_before = self._highest = sent_before
        self._received = 0
        self._arrived_bits = 0  # Bit i is set if the number `highest − i` has arrived.
        self._timely_bits = 0  # the same, for those that arrived before their step closed

    @property
    def lost(self) -> int:
        return self._highest - self._sent_before - self._received

    @property
    def loss_rate(self) -> float:
        """The share of recent messages that were lost, or arrived after their step had closed."""
        recent = min(self._highest - self._sent_before, LOSS_WINDOW)
        return share_lost(recent, recent - self._timely_bits.bit_count())

    def loss_chain(self, expects_loss: bool) -> LossChain | None:
        """The probabilities of loss after a loss and after a delivery. None if the losses seem independent."""
        count = min(self._highest - self._sent_before, LOSS_WINDOW)
        missed = ~self._timely_bits & ((1 << count) - 1)
        missed_after_a_miss = missed & (missed >> 1)
        return fit_loss_chain(count, missed.bit_count(), missed_after_a_miss.bit_count(), expects_loss)

    def check(self, sequence: int) -> None:
        """Raises PeerError unless this number is new."""
        age = self._highest - sequence
        if sequence <= self._sent_before or age >= DUPLICATE_WINDOW:
            raise PeerError("too late", "a message from long ago")
        if age >= 0 and self._arrived_bits >> age & 1:
            raise PeerError("duplicate", "a message for the second time")

    def add(self, sequence: int, is_late: bool) -> None:
        self.note_sent(sequence)
        bit = 1 << (self._highest - sequence)
        self._arrived_bits |= bit
        if not is_late:
            self._timely_bits |= bit & _LOSS_MASK
        self._received += 1

    def note_sent(self, sequence: int) -> None:
        """Notes that the sensor has sent all numbers up to this one."""
        if sequence > self._highest:
            shift = min(sequence - self._highest, DUPLICATE_WINDOW)
            self._arrived_bits = (self._arrived_bits << shift) & _DUPLICATE_MASK
            self._timely_bits = (self._timely_bits << shift) & _LOSS_MASK
            self._highest = sequence

"""What limits a link's capacity: a transmitter that sends one packet at a time, and a radio channel with collisions."""

import math
from collections import deque
from typing import Generic, Protocol, TypeVar

from scenarios.results.link_log import Usage


class Timed(Protocol):
    starts_at: float
    ends_at: float
    has_collided: bool


Item = TypeVar("Item", bound=Timed)


class Transmitter(Generic[Item]):
    """Sends one packet at a time, and stays off after each for as long as its duty cycle requires."""

    def __init__(self, queue_length: int) -> None:
        self.waiting: deque[Item] = deque()  # in the order of sending. Only the first can have its `starts_at` yet.
        self.free_at = -math.inf
        self.is_listening = False  # True from the start of a packet until its reply windows are over
        self._queue_length = queue_length
        self._first_start = math.inf
        self.usage = Usage()

    def is_busy(self, now: float) -> bool:
        return bool(self.waiting) or self.is_listening or self.free_at > now

    def is_full(self, now: float) -> bool:
        is_first_starting = bool(self.waiting) and self.waiting[0].starts_at <= now
        return self.is_busy(now) and len(self.waiting) - is_first_starting >= self._queue_length

    def transmit(self, now: float, model_airtime: float, duty_cycle: float, speed: float) -> float:
        """Returns when the packet ends. After an airtime τ, a duty cycle d keeps the transmitter off for τ(1/d − 1)."""
        airtime = model_airtime / speed
        self.free_at = now + airtime / duty_cycle
        self._first_start = min(self._first_start, now)
        self.usage.airtime += model_airtime
        self.usage.seconds = (self.free_at - self._first_start) * speed
        return now + airtime


class AlohaMedium:
    """Pure ALOHA: no one listens before transmitting, and all packets that overlap are lost."""

    def __init__(self) -> None:
        self._last_to_end: Timed | None = None

    def begin(self, transmission: Timed, now: float) -> None:
        """Call it in order of time. A transmission's `has_collided` is final once it has ended."""
        # Any others that are in the air overlap the one that ends last, and so are marked already.
        other = self._last_to_end
        if other and other.ends_at > now:
            other.has_collided = transmission.has_collided = True
        if other is None or transmission.ends_at > other.ends_at:
            self._last_to_end = transmission

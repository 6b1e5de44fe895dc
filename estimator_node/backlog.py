"""Tells the estimator's loop which deadlines it may act on. A step must not close while its message is waiting."""

import math

STALL_SECONDS = 0.05  # A turn of the loop that overruns by this much was held up.
SETTLE_SECONDS = 0.1  # for ZeroMQ's own thread, which was held up too, to bring in what waits in the kernel
# Under a lasting overload the queue is never empty, and silent steps must still close.
LONGEST_WAIT_SECONDS = 0.5


class Backlog:
    def __init__(self) -> None:
        self._expected = math.inf
        self._read_up_to = self.held_until = -math.inf
        self._stalled = 0.0

    def expect_turn(self, time: float) -> None:
        self._expected = time

    def judged_time(self, now: float, is_waiting: bool) -> float:
        """The time up to which all messages have been read. `now` is when this turn's reading began."""
        if (overrun := now - self._expected) > STALL_SECONDS:
            self._stalled += overrun
            self.held_until = now + min(overrun / 2, SETTLE_SECONDS)
        if not is_waiting and now >= self.held_until:
            self._read_up_to, self._stalled = now, 0.0
        # A backlog may take as long to read as it took to build.
        return max(self._read_up_to, now - LONGEST_WAIT_SECONDS - 2 * self._stalled)

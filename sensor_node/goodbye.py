"""Repeats a bye until the estimator answers it, or for a few seconds."""

from common.wire.messages import Bye
from sensor_node.backoff import Backoff

SHORTEST_WAIT_SECONDS = 3.0
WAIT_IN_RETRIES = 20


def bye_wait(step_seconds: float) -> float:
    """The time from the last step to the bye, which should follow the last measurement."""
    return min(step_seconds / 4, 0.25)


class Goodbye:
    """`retry_seconds` is how long an answer may take."""

    def __init__(self, bye: Bye, due: float, retry_seconds: float) -> None:
        self.bye, self._retry_seconds = bye, retry_seconds
        self._backoff = Backoff()
        self._newest_request = 0  # the first step of the newest backfill that was asked for
        self._start(due)

    @property
    def deadline(self) -> float:
        return min(self._due, self.give_up)

    def next_message(self, now: float) -> Bye:
        self._due = now + self._backoff.next_wait(self._retry_seconds)
        return self.bye

    def on_backfill_request(self, first_step: int, now: float) -> None:
        """The sensor keeps waiting for as long as the backfill makes progress."""
        if first_step > self._newest_request:
            self._newest_request = first_step
            self._start(now + self._retry_seconds)

    def _start(self, due: float) -> None:
        self._due = due
        self.give_up = due + max(SHORTEST_WAIT_SECONDS, WAIT_IN_RETRIES * self._retry_seconds)
        self._backoff.reset()

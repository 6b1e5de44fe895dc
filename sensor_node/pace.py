"""When each step is taken."""

import math

from sensor_node.sources.base import Source

LONGEST_WAIT_SECONDS = 10.0
# Steps that are overdue, or in a gap that is skipped, are taken this fast. Both are within the estimator's rate limit.
CATCH_UP_SECONDS = 0.0005
FAST_FORWARD_SECONDS = 0.0002


class Pace:
    """With `skips_gaps`, a replay does not sit through a long gap in its track."""

    def __init__(self, source: Source, step_seconds: float, skips_gaps: bool) -> None:
        self._source, self._step_seconds, self._skips_gaps = source, step_seconds, skips_gaps
        self._scheduled, self._earliest = math.inf, -math.inf
        self._skip_to = 0

    def start(self, first_step_at: float) -> None:
        self._scheduled = first_step_at

    def not_before(self, now: float) -> None:
        self._earliest = max(self._earliest, now)

    def due(self, step: int) -> float:
        due = self._source.due(step, self._scheduled)
        return due if due > self._earliest else self._earliest

    def take(self, step: int, now: float) -> int:
        """This step is being taken. Returns the last one that may be taken with it."""
        self._schedule_after(step, 1, now)
        gap = self._source.pause(step) if self._skips_gaps else 0
        if gap > 10 and gap * self._step_seconds > LONGEST_WAIT_SECONDS:
            self._skip_to = step - 1 + gap
        return self._skip_to

    def taken(self, before: int, last: int, now: float) -> None:
        if last <= self._skip_to:
            self._scheduled = now + max(10, last - before) * FAST_FORWARD_SECONDS

    def pass_over(self, step: int, count: int, now: float) -> None:
        """This step and the next ones, `count` in all, are not taken."""
        self._schedule_after(step, count, now)
        if step <= self._skip_to:
            self._scheduled = now

    def _schedule_after(self, step: int, count: int, now: float) -> None:
        self._scheduled = self._source.due(step, self._scheduled) + count * self._step_seconds
        self._earliest = now + CATCH_UP_SECONDS

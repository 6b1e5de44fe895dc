"""Finds the estimator, measures the round trip, and says hello until answered."""

import math
import statistics
from collections.abc import Callable, Sequence

from common.limits import MAX_LOOKAHEAD
from common.wire.messages import (
    GRACE,
    PROCESSING_SECONDS,
    REVISION,
    ROUND_TRIP_MARGIN,
    VERSION,
    Hello,
    Message,
    Ping,
    Pong,
    Session,
)
from sensor_node.backoff import LONGEST_WAIT_SECONDS, Backoff

PING_SECONDS = 0.5
REFUSED_SECONDS = 0.5
SLOW_LINK_SAMPLES = 5
FAST_LINK_STEPS = 1 / 8  # A link is fast if its round trip takes less than this share of a step.
REMEMBERED_PINGS = 20_000
# In mid-run, the sensor goes back to pings after this many unanswered hellos, since a hello costs as much as ten pings.
HELLOS_PER_PONG = 2
FEWEST_TRIES = 30  # within a greeting's timeout, so that it gets through a lossy link


def greeting_backoff(step_seconds: float, timeout: float) -> Backoff:
    return Backoff(min(max(LONGEST_WAIT_SECONDS, step_seconds), timeout / FEWEST_TRIES))


class Handshake:
    """One attempt to open a session. `describe` gives the session as it stands, for a given lookahead."""

    def __init__(
        self,
        describe: Callable[[int], Session],
        step_seconds: float,
        backoff: Backoff,
        now: float,
        give_up: float,
        round_trips: Sequence[float] = (),
    ) -> None:
        self._describe, self._step_seconds, self._backoff = describe, step_seconds, backoff
        self._pings: dict[int, float] = {}
        self._tokens = self._unanswered_hellos = 0
        self.round_trips = list(round_trips)
        self.pings_before_first_pong = 0
        self.offered: Session | None = None
        self.deadline, self.give_up = now, give_up

    @property
    def retry_seconds(self) -> float:
        """How long an answer may take."""
        return max(PROCESSING_SECONDS, ROUND_TRIP_MARGIN * max(self.round_trips, default=0.0))

    @property
    def start_wait(self) -> float:
        """The time from the welcome to the first step, in which the first references can come back."""
        return ROUND_TRIP_MARGIN * max(self.round_trips) + PROCESSING_SECONDS

    def next_message(self, now: float) -> Message:
        if self._knows_round_trip() and not self._needs_pong():
            self.deadline = now + self._backoff.next_wait(self.retry_seconds)
            self.offered = self._describe(self._lookahead())
            self._unanswered_hellos += 1
            return Hello(VERSION, self.offered, REVISION)
        token, self._tokens = self._tokens, self._tokens + 1
        self._pings[token] = now
        self._pings.pop(token - REMEMBERED_PINGS, None)
        first_wait = min(self.retry_seconds, PING_SECONDS) if self.round_trips and not self.offered else PING_SECONDS
        self.deadline = now + self._backoff.next_wait(first_wait)
        return Ping(token)

    def on_pong(self, pong: Pong, now: float) -> None:
        if pong.token not in self._pings:
            return
        if self.offered is None:
            if not self.round_trips:
                self.pings_before_first_pong = pong.token
            self.round_trips.append(now - self._pings.pop(pong.token))
            self._backoff.reset()
            self.deadline = now
        elif self._needs_pong():
            self._pings.clear()
            self._unanswered_hellos, self.deadline = 0, now

    def on_deferral(self, now: float, *, backs_off: bool) -> None:
        """The estimator has answered that it is not ready."""
        self._unanswered_hellos = 0
        if backs_off:
            self.deadline = max(now + REFUSED_SECONDS, self.deadline)
        else:
            self._backoff.reset()
            self.deadline = now + REFUSED_SECONDS

    def _needs_pong(self) -> bool:
        return self._unanswered_hellos >= HELLOS_PER_PONG and self.offered is not None and self.offered.first_step > 1

    def _knows_round_trip(self) -> bool:
        """One answer is enough on a fast link. A slow link is measured several times, to learn its jitter."""
        trips = self.round_trips
        return len(trips) >= SLOW_LINK_SAMPLES or (bool(trips) and max(trips) < FAST_LINK_STEPS * self._step_seconds)

    def _lookahead(self) -> int:
        """The steps that a reference needs: a round trip, and the estimator's wait for a message that may not come."""
        trips = self.round_trips
        typical = statistics.median(trips)
        # With the median deviation, one slow answer from a busy machine does not count as jitter.
        # About 1.5 median deviations make one standard deviation, and the lookahead allows for 1.5 of those.
        jitter = 1.5 * statistics.median(abs(trip - typical) for trip in trips)
        return min(math.ceil((typical + 1.5 * jitter) / self._step_seconds + GRACE), MAX_LOOKAHEAD)

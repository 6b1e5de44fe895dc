"""Finds the estimator, measures the round trip, and says hello until answered."""

import math
import statistics
from collections.abc import Callable, Sequence

from common.wire.limits import MAX_LOOKAHEAD
from common.wire.messages import GRACE, REVISION, VERSION, Hello, Message, Ping, Pong, Session

PING_SECONDS = 0.5
SLOW_LINK_SAMPLES = 5


class Handshake:
    """One attempt to open a session. `describe` gives the session as it stands, for a given lookahead."""

    def __init__(
        self, describe: Callable[[int], Session], step_seconds: float, now: float, round_trips: Sequence[float] = ()
    ) -> None:
        self._describe, self._step_seconds = describe, step_seconds
        self._pings: dict[int, float] = {}
        self._tokens = 0
        self.round_trips = list(round_trips)
        self.offered: Session | None = None
        self.deadline = now

    @property
    def retry_seconds(self) -> float:
        return max(0.1, 1.5 * max(self.round_trips, default=0.0))

    def tick(self, now: float) -> Message:
        if self._knows_round_trip():
            self.deadline = now + self.retry_seconds
            self.offered = self._describe(self._lookahead())
            return Hello(VERSION, self.offered, REVISION)
        token, self._tokens = self._tokens, self._tokens + 1
        self._pings[token] = now
        self._pings.pop(token - 20_000, None)
        self.deadline = now + (min(self.retry_seconds, PING_SECONDS) if self.round_trips else PING_SECONDS)
        return Ping(token)

    def pong(self, pong: Pong, now: float) -> None:
        if pong.token in self._pings and self.offered is None:
            self.round_trips.append(now - self._pings.pop(pong.token))
            self.deadline = now

    def _knows_round_trip(self) -> bool:
        """One quick answer settles it. A slow link is sampled, to learn its jitter."""
        trips = self.round_trips
        return len(trips) >= SLOW_LINK_SAMPLES or (bool(trips) and max(trips) < self._step_seconds / 8)

    def _lookahead(self) -> int:
        """A reference leaves up to one grace after its step arrives, and must be back before it is needed."""
        trips = self.round_trips
        typical = statistics.median(trips)
        # The median deviation, so that one hiccup of a busy machine does not count as jitter.
        jitter = 1.5 * statistics.median(abs(trip - typical) for trip in trips)
        return min(math.ceil((typical + 1.5 * jitter) / self._step_seconds + GRACE), MAX_LOOKAHEAD)

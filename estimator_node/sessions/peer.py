"""A peer is the far end of one connection. It gets a session by saying hello."""

import math

from common.limits import MAX_MESSAGES_PER_SECOND
from common.wire.messages import Message, Session, encode
from common.wire.traffic import Meter

BURST = 2.0 * MAX_MESSAGES_PER_SECOND
BACKLOG_SECONDS = 600.0


class TokenBucket:
    """Limits the rate of one peer's messages."""

    def __init__(self) -> None:
        self._depth = self._tokens = BURST
        self._filled_at: float | None = None

    def allow_backlog(self, step_seconds: float) -> None:
        """Makes room for the messages of an honest sensor that all arrive at once, as they do after a stall."""
        self._depth = BURST + BACKLOG_SECONDS / step_seconds

    def spend(self, tokens: float, now: float) -> bool:
        """Takes tokens from the bucket, which may go into debt by up to BURST. Returns False if it is in debt."""
        available = self._tokens
        if self._filled_at is not None:
            available += (now - self._filled_at) * MAX_MESSAGES_PER_SECOND
        # The conditionals are quicker than `min` and `max`, and this runs for every message.
        left = (available if available < self._depth else self._depth) - tokens
        self._tokens, self._filled_at = left if left > -BURST else -BURST, now
        return left >= 0


class Peer:
    """`owner` is the name of the peer's key, if it has one. A driver may override the two methods."""

    def __init__(self, meter: Meter, owner: str | None = None) -> None:
        self.meter, self.owner = meter, owner
        self.session_name: str | None = None  # set while it has a session
        self.last_session: Session | None = None  # stays when the session has ended
        self.rate_limit = TokenBucket()
        self.refused_at = -math.inf

    def is_open(self) -> bool:
        return True

    def on_admitted(self) -> None:
        """Called when its hello has been accepted."""


class Outbox(list[tuple[Peer, bytes]]):
    """The encoded messages that the driver has yet to send."""

    def send(self, peer: Peer, message: Message, is_compact: bool = False) -> None:
        payload = encode(message, is_compact)
        peer.meter.down.count(len(payload))
        self.append((peer, payload))

"""How long a session stays open with no message from its sensor."""

from typing import NamedTuple

from common.wire.messages import Session

LINGER_SECONDS = 2.0  # A session stays at least this long after its last step.
SHORTEST_TIMEOUT_SECONDS = 10.0


class Timeouts(NamedTuple):
    """Each is in seconds from the last message."""

    in_run: float  # while steps remain
    before_bye: float  # after the last step
    after_bye: float

    @classmethod
    def of(cls, session: Session, drop_after: int) -> "Timeouts":
        """`drop_after` is the number of steps with no message after which the session times out."""
        step_seconds = session.step_seconds
        timeout_steps = max(drop_after, 2 * (session.max_silence + 1))  # at least two forced sends
        linger = max(LINGER_SECONDS, 3 * session.lookahead * min(step_seconds, 1.0))
        in_run = max(timeout_steps * step_seconds, SHORTEST_TIMEOUT_SECONDS)
        return cls(in_run, before_bye=linger + session.max_silence * step_seconds, after_bye=linger)

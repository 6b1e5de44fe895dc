"""Who is being served: a connection, and a timeline with its accounts."""

import math
from collections import Counter

from common.wire.traffic import CURVE, Baseline, Meter, Traffic
from estimator_node.admission import Allowance
from estimator_node.timeline import Timeline

LINGER_SECONDS = 2.0  # after the last step, for late packets and repeats of the bye
RECONNECT_SECONDS = 30.0
SHORTEST_DROP_SECONDS = 10.0


class Peer:
    """One connection. `owner` is the name of its key, if it has one."""

    def __init__(self, meter: Meter, owner: str | None = None) -> None:
        self.meter, self.owner = meter, owner
        self.served: ServedSensor | None = None
        self.allowance = Allowance()
        self.refused_at = -math.inf

    def is_open(self) -> bool:
        return True

    def admitted(self) -> None:
        """Its hello has been accepted."""


class ServedSensor:
    """A timeline, with its connection and its accounts."""

    def __init__(self, timeline: Timeline, baseline: Baseline, drop_after: int, now: float) -> None:
        self.timeline, self.session, self.baseline = timeline, timeline.session, baseline
        self.uses_keys = baseline.transport is CURVE
        self.peer: Peer | None = None
        self.dropped: Counter[str] = Counter()
        self.heard_at, self.timer = now, math.inf
        self.has_said_bye = self.from_kernel = False
        self._earlier = (Traffic(), Traffic())
        self._has_reconnected = False
        step_seconds, longest = self.session.step_seconds, self.session.max_silence
        self._patience = max(max(drop_after, 2 * longest + 2) * step_seconds, SHORTEST_DROP_SECONDS)
        self._linger = max(LINGER_SECONDS, 3 * self.session.lookahead * min(step_seconds, 1.0))
        self._longest_silence = longest * step_seconds

    @property
    def expiry(self) -> float:
        """When the served ends, if nothing more is heard."""
        timeline = self.timeline
        if timeline.closed < timeline.last_step:
            return self.heard_at + (self._patience if timeline.is_connected else min(self._patience, RECONNECT_SECONDS))
        if self.peer is None:
            return self.heard_at
        return self.heard_at + self._linger + (0.0 if self.has_said_bye else self._longest_silence)

    def traffic(self) -> tuple[Traffic, Traffic]:
        if self.peer is None:
            return self._earlier
        up, down = self.peer.meter.read()
        self.from_kernel = self.peer.meter.from_kernel
        return (up.plus(self._earlier[0]), down.plus(self._earlier[1])) if self._has_reconnected else (up, down)

    def attach(self, peer: Peer | None) -> None:
        if self.peer:
            self._earlier, self._has_reconnected, self.peer.served = self.traffic(), True, None
        self.peer, self.timeline.is_connected = peer, peer is not None or self.has_said_bye
        if peer:
            peer.served = self
            peer.admitted()

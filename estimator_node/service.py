"""Who is being served: a connection, and a track with its accounts."""

import math
from collections import Counter

from common.traffic import CURVE, Baseline, Meter, Traffic
from estimator_node.admission import Allowance
from estimator_node.track import Track


class Peer:
    """One connection. `owner` is the name of its key, if it has one."""

    def __init__(self, meter: Meter, owner: str | None = None) -> None:
        self.meter, self.owner = meter, owner
        self.service: Service | None = None
        self.allowance = Allowance()
        self.refused_at = -math.inf

    def is_open(self) -> bool:
        return True

    def admitted(self) -> None:
        """Its hello has been accepted."""


class Service:
    """A track, with its connection and its accounts."""

    def __init__(self, track: Track, baseline: Baseline, now: float) -> None:
        self.track, self.session, self._baseline = track, track.session, baseline
        self.uses_keys = baseline.transport is CURVE
        self.peer: Peer | None = None
        self.dropped: Counter[str] = Counter()
        self.heard_at, self.timer = now, math.inf
        self.has_said_bye = self.from_kernel = False
        self._earlier = (Traffic(), Traffic())
        self._has_reconnected = False

    def traffic(self) -> tuple[Traffic, Traffic]:
        if self.peer is None:
            return self._earlier
        up, down = self.peer.meter.read()
        self.from_kernel = self.peer.meter.from_kernel
        return (up.plus(self._earlier[0]), down.plus(self._earlier[1])) if self._has_reconnected else (up, down)

    def samples(self, step: int) -> int:
        """How many steps up to this one had a sample, as far as the sensor has told."""
        return max(step - self.session.first_step + 1 - self.track.counts["no fix"], 0)

    def baseline(self, step: int) -> tuple[Traffic, Traffic]:
        return self._baseline.after(self.samples(step))

    def attach(self, peer: Peer | None) -> None:
        if self.peer:
            self._earlier, self._has_reconnected, self.peer.service = self.traffic(), True, None
        self.peer, self.track.is_connected = peer, peer is not None or self.has_said_bye
        if peer:
            peer.service = self
            peer.admitted()

"""Carries messages between the nodes, with no socket and no clock. Both the relay and virtual time use this channel.

A message passes through three stages. A link with no bit rate has only the last.

1. It waits its turn in a queue, and under ALOHA for a short random time too.
2. It occupies the channel for its airtime. Under ALOHA, a packet that overlaps another is lost.
3. It meets its link's loss, delay and jitter.

The first greeting and the last goodbye skip the first two stages, as if devices were set up before an experiment.
"""

import heapq
import itertools
import math
from collections.abc import Callable
from typing import Any, Protocol

from msgspec import Struct
from msgspec.structs import asdict

from common.settings.keys import LinkSettings
from common.settings.link import impairments
from scenarios.engines.link import Direction, Link
from scenarios.engines.medium import AlohaMedium, Transmitter

# Under ALOHA a packet first waits for a random time of up to this many airtimes. Otherwise two periodic sensors that
# have collided once would collide every time.
LONGEST_RANDOM_WAIT = 4.0


class Endpoint(Protocol):
    """The connection that a packet belongs to."""

    in_flight: int  # The channel keeps this count of its packets.


class Packet(Struct, gc=False):
    endpoint: Any
    is_up: bool
    payload: bytes
    has_collided: bool = False
    ends_at: float = 0.0  # when its airtime is over


class DirectionCounts(Struct):
    messages: int = 0
    lost: int = 0  # in the last stage
    duplicated: int = 0
    collided: int = 0
    overflowed: int = 0  # at a full queue
    airtime: float = 0.0  # in seconds of model time


Stage = Callable[[Packet, Link, float], None]


class Channel:
    """An event loop calls `send` for each message, and `next_event` at `deadline`.

    Times are on the event loop's clock.
    """

    def __init__(self, settings: LinkSettings) -> None:
        self.uplink, self.downlink = DirectionCounts(), DirectionCounts()
        self.deadline = math.inf
        self._sharing = settings.sharing
        self._shared_up, self._shared_down = (Transmitter(direction.queue) for direction in impairments(settings))
        self._medium = AlohaMedium()
        # An event with no stage is an arrival.
        self._events: list[tuple[float, int, Packet, Stage | None, Link | None]] = []
        self._order = itertools.count()

    def __len__(self) -> int:
        """The number of packets on their way."""
        return len(self._events)

    def counts(self) -> dict[str, dict[str, float]]:
        return {"uplink": asdict(self.uplink), "downlink": asdict(self.downlink)}

    def attach(self, link: Link) -> None:
        """Gives a link its place on the channel. Under ALOHA each sensor has a radio, and the estimator has one."""
        if self._sharing != "none":
            link.down.transmitter = self._shared_down
        if self._sharing == "queue":
            link.up.transmitter = self._shared_up

    def send(self, link: Link, is_up: bool, payload: bytes, endpoint: Endpoint, now: float) -> None:
        packet = Packet(endpoint, is_up, payload)
        direction, counts = (link.up, self.uplink) if is_up else (link.down, self.downlink)
        counts.messages += 1
        is_greeting = not link.has_started  # The message that starts the run is the greeting's last.
        if is_up and link.needs_to_observe:
            link.observe(payload, now)
        if direction.is_perfect:
            self.schedule(packet, now)
        elif is_greeting:
            self._propagate(packet, link, direction.delays_before_run(), now)
        elif direction.takes_airtime and not link.has_ended:
            self._enqueue(packet, link, direction, counts, now)
        else:
            self._propagate(packet, link, direction.delays_at(link.model_time(now)), now)

    def next_event(self) -> tuple[Packet, bool]:
        """Handles the event that is due at `deadline`. Returns its packet, and whether that has now arrived."""
        events = self._events
        time, _, packet, stage, link = heapq.heappop(events)
        self.deadline = events[0][0] if events else math.inf
        packet.endpoint.in_flight -= 1
        if stage and link:
            stage(packet, link, time)
        return packet, stage is None

    def schedule(self, packet: Packet, time: float, stage: Stage | None = None, link: Link | None = None) -> None:
        """At this time the packet enters the given stage, or with none, arrives."""
        packet.endpoint.in_flight += 1
        heapq.heappush(self._events, (time, next(self._order), packet, stage, link))
        if time < self.deadline:
            self.deadline = time

    def _enqueue(self, packet: Packet, link: Link, direction: Direction, counts: DirectionCounts, now: float) -> None:
        model_airtime = direction.airtime(packet.payload)
        airtime, is_aloha = model_airtime / link.speed, self._sharing == "aloha"
        wait = next(link.access_draws) * LONGEST_RANDOM_WAIT * airtime if is_aloha else 0.0
        start = direction.transmitter.reserve(now, wait, airtime)
        if start is None:
            counts.overflowed += 1
            return
        counts.airtime += model_airtime
        packet.ends_at = start + airtime
        if is_aloha:
            self.schedule(packet, start, self._begin_transmission, link)
        else:
            self.schedule(packet, packet.ends_at, self._end_transmission, link)

    def _begin_transmission(self, packet: Packet, link: Link, now: float) -> None:
        self._medium.begin(packet, now)
        self.schedule(packet, packet.ends_at, self._end_transmission, link)

    def _end_transmission(self, packet: Packet, link: Link, now: float) -> None:
        if packet.has_collided:
            (self.uplink if packet.is_up else self.downlink).collided += 1
        else:
            direction = link.up if packet.is_up else link.down
            self._propagate(packet, link, direction.delays_at(link.model_time(now)), now)

    def _propagate(self, packet: Packet, link: Link, delays: list[float], now: float) -> None:
        if len(delays) != 1:
            counts = self.uplink if packet.is_up else self.downlink
            counts.lost += not delays
            counts.duplicated += len(delays) > 1
        for delay in delays:
            self.schedule(packet, now + delay / link.speed)

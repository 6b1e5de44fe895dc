"""Carries messages between the nodes, with no socket and no clock. Both the relay and virtual time use this channel.

A message passes through three stages. A link with no bit rate has only the last.

1. It waits its turn in a queue, and under ALOHA for a short random time too. Its transmitter may be off to keep its
   duty cycle. With `link.reply_after`, a message for a sensor waits instead for that sensor's next reply window.
2. It occupies the channel for its airtime. Under ALOHA, a packet that overlaps another is lost.
3. It meets its link's loss, delay and jitter.

The first greeting and the last goodbye skip the first two stages, as if devices were set up before an experiment.
The airtime that they would have taken is counted apart. Backfill is data, so it obeys a duty cycle and reply windows
even during the goodbye.
"""

import heapq
import itertools
import math
from collections.abc import Callable
from typing import Any, Protocol

from msgspec import Struct
from msgspec.structs import asdict, replace

from common.settings.keys import LinkSettings
from common.settings.link import SECOND_WINDOW_SECONDS, impairments
from scenarios.engines.link import Direction, Link, is_backfill, is_ping_after_hello
from scenarios.engines.medium import AlohaMedium, Transmitter
from scenarios.results.link_log import Usage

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


class Transmission(Packet, gc=True):
    """A packet in the first two stages. Its link refers back to it while it waits, so it needs garbage collection."""

    link: Link
    direction: Direction
    order: int  # among events at the same time
    airtime: float  # in seconds of model time
    queued_at: float
    random_wait: float = 0.0
    starts_at: float = math.inf
    ends_at: float = math.inf
    has_collided: bool = False
    has_got_through: bool = False


class DirectionCounts(Struct):
    messages: int = 0
    lost: int = 0  # in the last stage
    duplicated: int = 0
    collided: int = 0
    overflowed: int = 0  # at a full queue
    airtime: float = 0.0  # in seconds of model time
    replaced: int = 0  # by a newer message
    held: int = 0  # still waiting for a reply window


Stage = Callable[[Any, float], None]


class Channel:
    """An event loop calls `send` for each message, and `next_event` at `deadline`.

    Times are on the event loop's clock.
    """

    def __init__(self, settings: LinkSettings) -> None:
        self.uplink, self.downlink = DirectionCounts(), DirectionCounts()
        self.deadline = math.inf
        self._sharing = settings.sharing
        self._shared_up, self._shared_down = (Transmitter[Transmission](way.queue) for way in impairments(settings))
        self._medium = AlohaMedium()
        # An event with no stage is an arrival.
        self._events: list[tuple[float, int, Packet, Stage | None]] = []
        self._order = itertools.count()
        self._unscheduled = 0  # packets in a transmitter's queue that have no event yet
        self._busiest = {"uplink": Usage(), "downlink": Usage()}
        self._setup_airtime = {"uplink": 0.0, "downlink": 0.0}

    def __len__(self) -> int:
        """The number of packets on their way."""
        return len(self._events) + self._unscheduled

    def counts(self) -> dict[str, dict[str, float]]:
        return {"uplink": asdict(self.uplink), "downlink": asdict(self.downlink)}

    def usage(self) -> dict[str, Usage]:
        return {way: replace(usage, setup_airtime=self._setup_airtime[way]) for way, usage in self._busiest.items()}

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
            return
        if direction.has_queue:
            is_limited = is_up and direction.impairment.is_regulated
            is_goodbye = link.has_ended and not (is_limited and is_backfill(payload))
            if not (is_greeting or is_goodbye):
                airtime, order = direction.airtime(payload), next(self._order)
                self._enqueue(Transmission(endpoint, is_up, payload, link, direction, order, airtime, now), now)
                return
            self._setup_airtime["uplink" if is_up else "downlink"] += direction.airtime(payload)
            if not is_up:  # The sensor measures the round trip in its greeting, and that must include this wait.
                now += (direction.impairment.reply_after or 0.0) / link.speed
        delays = direction.delays_before_run() if is_greeting else direction.delays_at(link.model_time(now))
        self._propagate(packet, link, delays, now)

    def next_event(self) -> tuple[Packet, bool]:
        """Handles the event that is due at `deadline`. Returns its packet, and whether that has now arrived."""
        events = self._events
        time, _, packet, stage = heapq.heappop(events)
        self.deadline = events[0][0] if events else math.inf
        packet.endpoint.in_flight -= 1
        if stage:
            stage(packet, time)
        return packet, stage is None

    def schedule(self, packet: Packet, time: float, stage: Stage | None = None, order: int | None = None) -> None:
        """At this time the packet enters the given stage, or with none, arrives."""
        packet.endpoint.in_flight += 1
        heapq.heappush(self._events, (time, next(self._order) if order is None else order, packet, stage))
        if time < self.deadline:
            self.deadline = time

    def _counts_of(self, packet: Packet) -> DirectionCounts:
        return self.uplink if packet.is_up else self.downlink

    # The queue.

    def _enqueue(self, packet: Transmission, now: float) -> None:
        direction, counts = packet.direction, self._counts_of(packet)
        settings, transmitter, previous = direction.impairment, direction.transmitter, direction.newest
        needs_window = settings.reply_after is not None and not packet.is_up
        if self._sharing == "aloha" and not needs_window:
            airtime = packet.airtime / packet.link.speed
            packet.random_wait = next(packet.link.access_draws) * LONGEST_RANDOM_WAIT * airtime
        is_previous_waiting = previous is not None and previous.starts_at > now and previous.endpoint is packet.endpoint
        if settings.queue_policy == "newest" and is_previous_waiting:  # The new message takes the old one's place.
            counts.replaced += 1
            if not is_ping_after_hello(previous.payload, packet.payload):
                counts.airtime += 0.0 if needs_window else packet.airtime - previous.airtime
                previous.payload, previous.airtime = packet.payload, packet.airtime
        elif len(direction.held) > settings.queue if needs_window else transmitter.is_full(now):
            counts.overflowed += 1
        elif needs_window:  # It is not in flight, because no window may ever come.
            counts.held += 1
            direction.held.append(packet)
            direction.newest = packet
        else:
            counts.airtime += packet.airtime
            transmitter.waiting.append(packet)
            direction.newest = packet
            packet.endpoint.in_flight += 1
            self._unscheduled += 1
            if len(transmitter.waiting) == 1:
                self._schedule_next(transmitter)

    def _schedule_next(self, transmitter: Transmitter[Transmission]) -> None:
        if transmitter.is_listening or not transmitter.waiting:
            return
        packet, free_at = transmitter.waiting[0], transmitter.free_at
        if packet.direction.impairment.is_regulated:  # Or else two that had collided would come back on together.
            free_at += packet.random_wait
        packet.starts_at = max(packet.queued_at + packet.random_wait, free_at)
        packet.endpoint.in_flight -= 1
        self._unscheduled -= 1
        self.schedule(packet, packet.starts_at, self._leave_queue, packet.order)

    def _leave_queue(self, packet: Transmission, now: float) -> None:
        transmitter = packet.direction.transmitter
        transmitter.waiting.popleft()
        transmitter.is_listening = packet.direction.impairment.reply_after is not None
        self._begin_transmission(packet, now)
        self._schedule_next(transmitter)

    # The airtime.

    def _begin_transmission(self, packet: Transmission, now: float) -> None:
        transmitter, duty_cycle = packet.direction.transmitter, packet.direction.impairment.duty_cycle
        packet.starts_at, packet.ends_at = now, transmitter.transmit(now, packet.airtime, duty_cycle, packet.link.speed)
        way = "uplink" if packet.is_up else "downlink"
        if transmitter.usage.airtime > self._busiest[way].airtime:
            self._busiest[way] = transmitter.usage
        is_aloha = self._sharing == "aloha"
        if is_aloha:
            self._medium.begin(packet, now)
        self.schedule(packet, packet.ends_at, self._end_transmission, None if is_aloha else packet.order)

    def _end_transmission(self, packet: Transmission, now: float) -> None:
        link, direction = packet.link, packet.direction
        if packet.has_collided:
            self._counts_of(packet).collided += 1
        else:
            delays = direction.delays_at(link.model_time(now))
            packet.has_got_through = bool(delays)
            self._propagate(packet, link, delays, now)
        if (reply_after := direction.impairment.reply_after) is None:
            return
        if packet.is_up:
            self.schedule(packet, now + reply_after / link.speed, self._open_window)
        elif packet.has_got_through:
            self._stop_listening(link, now)
        else:
            self._stop_listening(link, max(now, packet.starts_at + SECOND_WINDOW_SECONDS / link.speed))

    # The reply window, as in LoRaWAN's class A.

    def _open_window(self, uplink: Transmission, now: float) -> None:
        """The estimator's radio can use the window only if it heard the message that opened it."""
        link = uplink.link
        if uplink.has_got_through and link.down.held and not link.down.transmitter.is_busy(now):
            reply = link.down.held.popleft()
            self.downlink.held -= 1
            self.downlink.airtime += reply.airtime
            self._begin_transmission(reply, now)
        else:
            self._stop_listening(link, now + SECOND_WINDOW_SECONDS / link.speed)

    def _stop_listening(self, link: Link, time: float) -> None:
        transmitter = link.up.transmitter
        transmitter.is_listening, transmitter.free_at = False, max(transmitter.free_at, time)
        self._schedule_next(transmitter)

    # The loss and the delay.

    def _propagate(self, packet: Packet, link: Link, delays: list[float], now: float) -> None:
        if len(delays) != 1:
            counts = self._counts_of(packet)
            counts.lost += not delays
            counts.duplicated += len(delays) > 1
        for delay in delays:
            self.schedule(packet, now + delay / link.speed)

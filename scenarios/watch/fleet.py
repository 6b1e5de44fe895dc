"""What the live page remembers of the estimates: a bounded number of vehicles, each with a bounded trail."""

import math
from collections import Counter, OrderedDict, deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from operator import add
from typing import Annotated, NamedTuple

import msgspec
from msgspec import Meta, Struct
from msgspec.structs import astuple

from etvbf.limits import MAX_STATIONS

MOST_VEHICLES = 20_000
# A browser's time goes with the points that it draws, so a larger fleet has shorter trails.
TRAIL_POINTS, SHORTEST_TRAIL, LONGEST_TRAIL = 12_000, 2, 600
HISTORY_POINTS, SECONDS_FOR_POINT = 600, 3.0  # The estimator gives each vehicle's totals that often.
QUIET_STEPS, QUIET_SECONDS = 3, 5.0

_EARTH_RADIUS = 6_378_137.0
_EQUATOR = math.tau * _EARTH_RADIUS
_EDGE_OF_MAP = 85.05  # degrees of latitude

Number = Annotated[float, Meta(ge=-1e100, le=1e100)]  # The bounds keep out NaN and infinity.
Size = Annotated[float, Meta(ge=0, le=1e100)]
Name = Annotated[str, Meta(min_length=1, max_length=256)]
Numbers = Annotated[list[Number], Meta(min_length=1, max_length=256)]


class Totals(Struct, frozen=True):
    """Wire bytes and counts of measurements, since a session began."""

    up: Size = 0
    down: Size = 0
    compared: Size = 0
    baseline: Size = 0
    samples: Size = 0
    received: Size = 0
    lost: Size = 0
    late: Size = 0


def total_of(many: Iterable[Totals]) -> Totals:
    return Totals(*map(sum, zip(*map(astuple, many), strict=True)))


class Station(Struct, frozen=True):
    name: Name
    at: tuple[Number, Number]


class Estimate(Struct, frozen=True):
    """A message on the PUB socket. An estimator of release 0.1 gives only the fields up to `longitude`."""

    sensor: Name
    step: int
    evidence: Annotated[str, Meta(max_length=32)]
    x: Numbers
    latitude: Annotated[float, Meta(ge=-90, le=90)] | None = None
    longitude: Annotated[float, Meta(ge=-360, le=360)] | None = None
    session: int | None = None
    step_seconds: Size = 0.0
    position: Numbers | None = None  # only for a user's own model
    accuracy: Size | None = None
    speed: Size | None = None
    heading: Number | None = None
    fix_time: Annotated[float, Meta(ge=-1e10, le=1e11)] | None = None
    totals: Totals | None = None
    stations: Annotated[tuple[Station, ...], Meta(max_length=MAX_STATIONS)] = ()

    @property
    def is_on_earth(self) -> bool:
        return self.latitude is not None and self.longitude is not None


class Point(NamedTuple):
    x: float
    y: float
    is_send: bool


@dataclass(slots=True, eq=False)
class Vehicle:
    latest: Estimate
    heard_at: float = -math.inf
    sent_at: float = -math.inf
    trail: deque[Point] = field(default_factory=deque)
    radius: float | None = None  # the accuracy, in the units of the map
    stations: tuple[Station, ...] = ()
    current: Totals | None = None
    earlier: Totals | None = None  # of its sessions before this one

    def take(self, estimate: Estimate, now: float, trail_length: int) -> None:
        before, self.latest, self.heard_at = self.latest, estimate, now
        is_new_life = estimate.session != before.session or estimate.step < before.step
        if is_new_life or estimate.is_on_earth != before.is_on_earth:
            self.trail.clear()
        # An estimator that has been restarted counts from nothing again, though the session goes on.
        if is_new_life or (estimate.totals and self.current and estimate.totals.received < self.current.received):
            self.earlier, self.current = self.totals, None
        if estimate.totals:
            self.current, self.stations = estimate.totals, estimate.stations

        x, y, stretch = _on_map(estimate)
        if estimate.is_on_earth and self.trail:  # A trail goes the short way over the 180th meridian.
            x += _EQUATOR * round((self.trail[-1].x - x) / _EQUATOR)
        self.radius = None if estimate.accuracy is None else estimate.accuracy * stretch
        self.trail.append(point := Point(x, y, estimate.evidence == "measurement"))
        if point.is_send:
            self.sent_at = now
        while len(self.trail) > trail_length:
            self.trail.popleft()

    @property
    def totals(self) -> Totals | None:
        if self.current and self.earlier:
            return Totals(*map(add, astuple(self.current), astuple(self.earlier)))
        return self.current or self.earlier

    def is_quiet(self, now: float) -> bool:
        return now - self.heard_at > max(QUIET_STEPS * self.latest.step_seconds, QUIET_SECONDS)


def _on_map(estimate: Estimate) -> tuple[float, float, float]:
    """Its place, and the length there of a metre. Degrees go to Web Mercator, as map tiles do."""
    if estimate.latitude is None or estimate.longitude is None:
        place = estimate.position or estimate.x
        return (place[0], place[1], 1.0) if len(place) > 1 else (estimate.step, place[0], 1.0)
    latitude = math.radians(max(-_EDGE_OF_MAP, min(estimate.latitude, _EDGE_OF_MAP)))
    north = math.asinh(math.tan(latitude))
    return _EARTH_RADIUS * math.radians(estimate.longitude), _EARTH_RADIUS * north, 1 / math.cos(latitude)


class Fleet:
    def __init__(self) -> None:
        self.vehicles: OrderedDict[str, Vehicle] = OrderedDict()  # the one heard longest ago comes first
        self.counts: Counter[str] = Counter()  # of what was unreadable, missed or forgotten
        self.history: deque[tuple[float, Totals]] = deque(maxlen=HISTORY_POINTS)
        self._decode = msgspec.msgpack.Decoder(Estimate).decode

    def take(self, frames: Sequence[bytes], now: float) -> None:
        try:
            _, body = frames
            estimate = self._decode(body)
        except (ValueError, RecursionError, msgspec.DecodeError):
            self.counts["unreadable"] += 1
            return
        vehicle = self.vehicles.get(estimate.sensor) or self._admit(estimate)
        self.vehicles.move_to_end(estimate.sensor)
        if estimate.session == vehicle.latest.session and estimate.step > vehicle.latest.step + 1:
            self.counts["missed"] += estimate.step - vehicle.latest.step - 1
        vehicle.take(estimate, now, self.trail_length)

    def _admit(self, estimate: Estimate) -> Vehicle:
        if len(self.vehicles) >= MOST_VEHICLES:
            self.vehicles.popitem(last=False)
            self.counts["forgotten"] += 1
        vehicle = self.vehicles[estimate.sensor] = Vehicle(estimate)
        return vehicle

    @property
    def trail_length(self) -> int:
        return max(SHORTEST_TRAIL, min(TRAIL_POINTS // max(len(self.vehicles), 1), LONGEST_TRAIL))

    def totals(self) -> Totals:
        return total_of(totals for vehicle in self.vehicles.values() if (totals := vehicle.totals))

    def note_totals(self, now: float) -> None:
        """Adds a point to the history, when one is due and bytes have flowed."""
        if self.history and now - self.history[-1][0] < SECONDS_FOR_POINT:
            return
        if (totals := self.totals()) != (self.history[-1][1] if self.history else Totals()):
            self.history.append((now, totals))

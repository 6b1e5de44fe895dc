"""What the live page's server remembers of the published estimates. The vehicles and their trails are both bounded."""

import math
from collections import Counter, OrderedDict, deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, NamedTuple

import msgspec
from msgspec import Meta, Struct
from msgspec.structs import astuple, replace

from common.wire.baseline import saving
from common.wire.sockets import STATUS_TOPIC
from etvbf.limits import MAX_STATIONS

MAX_VEHICLES = 20_000
# A browser slows down with the points that it draws, so all trails share this many.
TRAIL_POINTS = 12_000
SHORTEST_TRAIL, LONGEST_TRAIL = 2, 600
HISTORY_POINTS = 600  # on the chart of traffic
HISTORY_SECONDS = 3.0  # between those points. The estimator publishes each vehicle's totals this often.
QUIET_STEPS, QUIET_SECONDS = 3, 5.0  # A vehicle is quiet when no estimate has come for longer than both.

_EARTH_RADIUS = 6_378_137.0
_EQUATOR = math.tau * _EARTH_RADIUS
_EDGE_OF_MAP = 85.05  # degrees of latitude

Number = Annotated[float, Meta(ge=-1e100, le=1e100)]  # The bounds keep out NaN and infinity.
Size = Annotated[float, Meta(ge=0, le=1e100)]
Name = Annotated[str, Meta(min_length=1, max_length=256)]
Numbers = Annotated[list[Number], Meta(min_length=1, max_length=256)]


class VehicleTotals(Struct, frozen=True):
    """Wire bytes and counts of measurements, since a session began."""

    up: Size = 0
    down: Size = 0
    compared: Size = 0  # the bytes of both directions that are compared with the baseline
    baseline: Size = 0  # the bytes that sending every sample would have taken
    samples: Size = 0
    received: Size = 0
    lost: Size = 0
    late: Size = 0
    served: Size = 1  # steps; an older estimator does not say

    def figures(self) -> dict[str, Any]:
        """The figures that the page shows, under their names in summary.json."""
        is_compared = self.baseline and self.served
        return {
            "wire_bytes": self.up + self.down,
            "compared_wire_bytes": self.compared,
            "baseline_wire_bytes": self.baseline,
            "saving": float(saving(self.compared, self.baseline, self.served)) if is_compared else None,
            "send_rate": (self.received + self.lost) / self.samples if self.samples else None,
            "lost": self.lost,
            "late": self.late,
        }


NO_TOTALS = VehicleTotals(served=0)


def sum_totals(many: Iterable[VehicleTotals]) -> VehicleTotals:
    return VehicleTotals(*map(sum, zip(*map(astuple, many), strict=True)))


class PublishedStation(Struct, frozen=True):
    name: Name
    at: tuple[Number, Number]


class PublishedStatus(Struct, frozen=True, kw_only=True):
    """A message on the status topic, whose keys are also in each estimate. One with no sensor ends the run."""

    sensor: Name | None = None
    session: int | None = None
    first_step: int | None = None
    state: Annotated[str, Meta(max_length=32)] = "live"
    is_closed: bool = False
    totals: VehicleTotals | None = None


class PublishedEstimate(PublishedStatus, frozen=True, kw_only=True):
    """An estimator at protocol revision 0 gives only the fields up to `longitude`."""

    sensor: Name
    step: int
    evidence: Annotated[str, Meta(max_length=32)]
    x: Numbers
    latitude: Annotated[float, Meta(ge=-90, le=90)] | None = None
    longitude: Annotated[float, Meta(ge=-360, le=360)] | None = None
    step_seconds: Size = 0.0
    position: Numbers | None = None  # only for a user's own model
    period: Size | None = None  # This and the next three are only for such a model too.
    sd: Numbers | None = None
    state_names: Annotated[tuple[Name, ...], Meta(max_length=256)] = ()
    command: Numbers | None = None
    accuracy: Size | None = None
    speed: Size | None = None
    heading: Number | None = None
    fix_time: Annotated[float, Meta(ge=-1e10, le=1e11)] | None = None
    stations: Annotated[tuple[PublishedStation, ...], Meta(max_length=MAX_STATIONS)] = ()

    @property
    def is_on_earth(self) -> bool:
        return self.latitude is not None and self.longitude is not None

    @property
    def model_time(self) -> float:
        """The seconds since the start. An older estimator gives only the length of a step on its clock."""
        return self.step * (self.period or self.step_seconds or 1.0)


class TrailPoint(NamedTuple):
    x: float
    y: float
    is_send: bool
    estimate: PublishedEstimate | None = None  # kept only for a model that may be a plant


@dataclass(slots=True, eq=False)
class TrackedVehicle:
    latest: PublishedEstimate
    heard_at: float = -math.inf
    sent_at: float = -math.inf
    trail: deque[TrailPoint] = field(default_factory=deque)
    radius: float | None = None  # the accuracy, in the units of the map
    stations: tuple[PublishedStation, ...] = ()
    status: PublishedStatus = field(default_factory=PublishedStatus)  # the newest
    current: VehicleTotals = NO_TOTALS  # since the estimator last opened its session
    totals: VehicleTotals = NO_TOTALS
    earlier: VehicleTotals = NO_TOTALS

    @property
    def is_plant(self) -> bool:
        """True if it has no place on a map: its model is a user's own, and it has no stations that stand anywhere."""
        return bool(self.trail[-1].estimate) and not any(any(station.at) for station in self.stations)

    def update_status(self, status: PublishedStatus) -> None:
        before, self.status = self.status, status
        # An older estimator gives no first step, so its restart shows only in that it counts from zero again.
        has_restarted = status.totals and status.totals.received < self.current.received
        if has_restarted or (status.session, status.first_step) != (before.session, before.first_step):
            self.earlier, self.current = self.totals, NO_TOTALS
        if status.totals:
            self.current, self.totals = status.totals, sum_totals([self.earlier, status.totals])

    def receive(self, estimate: PublishedEstimate, now: float, trail_length: int) -> None:
        self.update_status(estimate)
        before, self.latest, self.heard_at = self.latest, estimate, now
        if estimate.totals:
            self.stations = estimate.stations
        is_new_session = estimate.session != before.session or estimate.step < before.step
        if is_new_session or estimate.is_on_earth != before.is_on_earth:
            self.trail.clear()
        if estimate.state == "stale" and self.trail:  # A lost vehicle stays where it was, and is not extrapolated.
            self.latest = replace(before, step=estimate.step)
            return

        x, y, units_per_metre = _project(estimate)
        if estimate.is_on_earth and self.trail:  # A trail goes the short way over the 180th meridian.
            x += _EQUATOR * round((self.trail[-1].x - x) / _EQUATOR)
        self.radius = None if estimate.accuracy is None else estimate.accuracy * units_per_metre
        point = TrailPoint(x, y, estimate.evidence == "measurement", estimate if estimate.position else None)
        self.trail.append(point)
        if point.is_send:
            self.sent_at = now
        while len(self.trail) > trail_length:
            self.trail.popleft()

    def state(self, now: float) -> str:
        """One of live, lost, paused, finished, ended and quiet."""
        if self.status.state != "live":
            return "lost" if self.status.state == "stale" else self.status.state
        if self.status.is_closed:
            return "ended"
        return "quiet" if now - self.heard_at > max(QUIET_STEPS * self.latest.step_seconds, QUIET_SECONDS) else "live"


def _project(estimate: PublishedEstimate) -> tuple[float, float, float]:
    """The estimate's x and y on the map, and the map's units per metre there. Degrees become Web Mercator."""
    if estimate.latitude is None or estimate.longitude is None:
        place = estimate.position or estimate.x
        return place[0], place[1] if len(place) > 1 else 0.0, 1.0
    latitude = math.radians(max(-_EDGE_OF_MAP, min(estimate.latitude, _EDGE_OF_MAP)))
    north = math.asinh(math.tan(latitude))
    return _EARTH_RADIUS * math.radians(estimate.longitude), _EARTH_RADIUS * north, 1 / math.cos(latitude)


class FleetState:
    def __init__(self) -> None:
        self.vehicles: OrderedDict[str, TrackedVehicle] = OrderedDict()  # the least recently updated comes first
        self.counts: Counter[str] = Counter()  # of unreadable messages, missed steps and forgotten vehicles
        self.history: deque[tuple[float, VehicleTotals]] = deque(maxlen=HISTORY_POINTS)
        self.received_at = -math.inf
        self.is_over = False  # True from when the estimator stops until another publishes
        self._unseen = NO_TOTALS  # of the vehicles that ended without an estimate
        self._decode, self._decode_status = (
            msgspec.msgpack.Decoder(kind).decode for kind in (PublishedEstimate, PublishedStatus)
        )

    def receive(self, frames: Sequence[bytes], now: float) -> None:
        """Takes one message from the estimator: a topic frame and a body. A bad message is only counted."""
        try:
            topic, body = frames
            message = (self._decode_status if topic == STATUS_TOPIC.encode() else self._decode)(body)
        except (ValueError, RecursionError, msgspec.DecodeError):
            self.counts["unreadable"] += 1
            return
        self.received_at, self.is_over = now, message.sensor is None
        if isinstance(message, PublishedEstimate):
            self._receive_estimate(message, now)
        elif vehicle := self.vehicles.get(message.sensor or ""):
            vehicle.update_status(message)
        elif message.totals:
            self._unseen = sum_totals([self._unseen, message.totals])

    def _receive_estimate(self, estimate: PublishedEstimate, now: float) -> None:
        vehicle = self.vehicles.get(estimate.sensor) or self._add_vehicle(estimate)
        self.vehicles.move_to_end(estimate.sensor)
        if estimate.session == vehicle.latest.session and estimate.step > vehicle.latest.step + 1:
            self.counts["missed"] += estimate.step - vehicle.latest.step - 1
        vehicle.receive(estimate, now, self.trail_length)

    def _add_vehicle(self, estimate: PublishedEstimate) -> TrackedVehicle:
        if len(self.vehicles) >= MAX_VEHICLES:
            self.vehicles.popitem(last=False)
            self.counts["forgotten"] += 1
        vehicle = self.vehicles[estimate.sensor] = TrackedVehicle(estimate)
        return vehicle

    @property
    def trail_length(self) -> int:
        return max(SHORTEST_TRAIL, min(TRAIL_POINTS // max(len(self.vehicles), 1), LONGEST_TRAIL))

    def totals(self) -> VehicleTotals:
        return sum_totals([self._unseen, *(vehicle.totals for vehicle in self.vehicles.values())])

    def record_history(self, now: float) -> None:
        """Adds a point to the chart of traffic, if one is due and the totals have changed."""
        last_time, last_totals = self.history[-1] if self.history else (-math.inf, NO_TOTALS)
        if now - last_time >= HISTORY_SECONDS and (totals := self.totals()) != last_totals:
            self.history.append((now, totals))

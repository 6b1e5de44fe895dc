"""Builds a frame: all the text and chart data that the live page shows at one moment, ready to be sent as JSON.

Each frame is complete, so the browser keeps no state and may skip frames.
"""

import heapq
import itertools
import json
import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

from common.words import NEGLIGIBLE_SHARE, counted, number
from scenarios.results.pages.colours import BLUE, ORANGE
from scenarios.watch.fleet import MAX_VEHICLES, FleetState, TrackedVehicle
from scenarios.watch.plants import plant_view

MAX_LISTED = 8  # rows in the table of vehicles
MAX_NAMED = 12  # With more vehicles, the map shows the name of the chosen one only.
MAX_WITH_SENDS = 200  # With more vehicles, it shows the past sends of the chosen one only.
QUIET_COLOUR = "#999999"
_COLOURS = {"live": BLUE, "lost": ORANGE}
_EVIDENCE_WORDS = {"measurement": "sent", "silence": "silent", "blank": "no news"}
_COUNT_NOTES = {
    "unreadable": "Messages that were not estimates, and were left out: {:,}.",
    "missed": "Steps that did not reach this page, as it fell behind or the estimator was away: {:,}.",
    "forgotten": f"Sensors forgotten, with their bytes, to stay within {MAX_VEHICLES:,}: {{:,}}.",
}

Columns = dict[str, list[Any]]
Figures = dict[str, Any]  # by their names in summary.json


class FrameRequest(NamedTuple):
    """What a browser asks for."""

    since: float = math.inf  # the `time` of its last frame. The sends since then are highlighted.
    chosen: str = ""  # the vehicle to show in detail
    search: str = ""  # Only the names that contain this are listed.


def build_frame(fleet: FleetState, request: FrameRequest, now: float, results: Path | None = None) -> dict[str, Any]:
    """`results` is the folder of a run whose report has been written. Its summary replaces the estimator's count."""
    vehicles, figures = list(fleet.vehicles.values()), fleet.totals().figures()
    is_over, source = fleet.is_over or bool(results), "These totals are the estimator's own count."
    if results:
        summary = json.loads((results / "summary.json").read_bytes())
        figures = {name: summary[name] for name in figures}
        source = f"These totals are from the report, {results / 'report.html'}. Each sensor's are the estimator's."
    elif fleet.is_over:
        source += " For the report, run etvbf report on the nodes' logs."
    chosen = fleet.vehicles.get(request.chosen)
    found = [name for name in fleet.vehicles if request.search.casefold() in name.casefold()]
    listed = heapq.nsmallest(MAX_LISTED, found, key=_name_order)
    plants, on_maps = [v for v in vehicles if v.is_plant], [v for v in vehicles if not v.is_plant]
    plant = chosen if chosen in plants else min(plants, key=lambda v: _name_order(v.latest.sensor), default=None)
    maps = {
        name: _layers([v for v in on_maps if v.latest.is_on_earth == is_on_earth], fleet.trail_length, request, now)
        for name, is_on_earth in (("plane", False), ("earth", True))
    }
    return {
        "time": now,
        "answer": _answer(vehicles, figures, now, is_over),
        "is_over": is_over,
        "figures": figures,
        "highlights": _highlights(figures),
        "source": source if figures["baseline_wire_bytes"] else "",
        "notes": _notes(fleet),
        "maps": maps,
        "plant": plant_view(plant, fleet.trail_length) if plant else {"caption": "", "charts": []},
        "bytes": _traffic_columns(fleet, figures),
        "listed": [_row(fleet.vehicles[name], now) for name in listed],
        "unlisted": f"And {len(found) - MAX_LISTED:,} more. Type part of a name." if len(found) > MAX_LISTED else "",
        "chosen": request.chosen,
        "detail": _detail(chosen, now) if chosen else {},
    }


def _name_order(name: str) -> tuple[int, str]:
    return len(name), name


def _layers(vehicles: list[TrackedVehicle], trail_length: int, request: FrameRequest, now: float) -> dict[str, Columns]:
    """The columns of each data source of one map."""
    trails = [list(itertools.islice(reversed(vehicle.trail), trail_length)) for vehicle in vehicles]
    chosen = [vehicle for vehicle in vehicles if vehicle.latest.sensor == request.chosen]
    named = vehicles if len(vehicles) <= MAX_NAMED else chosen
    with_accuracy = [vehicle for vehicle in vehicles if vehicle.radius and vehicle.state(now) == "live"]
    trails_with_sends = (
        trails if len(vehicles) <= MAX_WITH_SENDS else [trails[vehicles.index(vehicle)] for vehicle in chosen]
    )
    sends = [point for trail in trails_with_sends for point in trail if point.is_send]
    return {
        "vehicles": _positions(vehicles)
        | {
            "name": [vehicle.latest.sensor for vehicle in vehicles],
            "colour": [_COLOURS.get(vehicle.state(now), QUIET_COLOUR) for vehicle in vehicles],
            "xs": [[point.x for point in trail] for trail in trails],
            "ys": [[point.y for point in trail] for trail in trails],
        },
        "circles": _positions(with_accuracy) | {"radius": [vehicle.radius for vehicle in with_accuracy]},
        "sends": {"x": [point.x for point in sends], "y": [point.y for point in sends]},
        "flashes": _positions([vehicle for vehicle in vehicles if vehicle.sent_at > request.since]),
        "names": _positions(named) | {"name": [vehicle.latest.sensor for vehicle in named]},
        "chosen": _positions(chosen),
        "stations": _stations(vehicle for vehicle in named if not vehicle.latest.is_on_earth),
    }


def _stations(targets: Iterable[TrackedVehicle]) -> Columns:
    """The stations' positions in metres, and their labels. Stations at the same position share a label."""
    names_at: dict[tuple[float, float], set[str]] = defaultdict(set)
    for station in (station for target in targets for station in target.stations):
        names_at[station.at].add(station.name)
    names = [", ".join(sorted(names)) for names in names_at.values()]
    return {"x": [x for x, _ in names_at], "y": [y for _, y in names_at], "name": names}


def _positions(vehicles: list[TrackedVehicle]) -> Columns:
    return {"x": [vehicle.trail[-1].x for vehicle in vehicles], "y": [vehicle.trail[-1].y for vehicle in vehicles]}


def _answer(vehicles: list[TrackedVehicle], figures: Figures, now: float, is_over: bool) -> str:
    states = Counter(vehicle.state(now) for vehicle in vehicles)
    live, lost = states["live"], states["lost"]
    nouns = {"plant" if vehicle.is_plant else "vehicle" for vehicle in vehicles}
    noun = nouns.pop() if len(nouns) == 1 else "sensor"
    words = f"{counted(live, f'{noun} is', f'{noun}s are')} live" if vehicles else "No sensor has reported yet"
    words += f", and {counted(lost, 'is', 'are')} lost" if lost else ""
    if quiet := len(vehicles) - live - lost:
        words += f", and {counted(quiet, 'has', 'have')} ended or gone quiet"
    words, traffic = ("The run is over.", "The traffic was") if is_over else (f"{words}.", "So far the traffic is")
    if figures["saving"] is None:
        return words
    return f"{words} {traffic} {_against_baseline(figures)} than if every sample were sent."


def _against_baseline(figures: Figures) -> str:
    saved = figures["saving"]
    return "–" if saved is None else f"{abs(saved):.0%} {'less' if saved >= 0 else 'more'}"


def _highlights(figures: Figures) -> dict[str, str]:
    if not (spent := figures["wire_bytes"]):
        return {}
    highlights = {"Traffic, both ways": _format_bytes(spent)}
    if figures["saving"] is not None:
        if abs(figures["compared_wire_bytes"] / spent - 1) > NEGLIGIBLE_SHARE:
            highlights["Traffic compared"] = _format_bytes(figures["compared_wire_bytes"])
        highlights["Sending every sample"] = _format_bytes(figures["baseline_wire_bytes"])
        highlights["Saving"] = f"{figures['saving']:.0%}"
    return highlights | {
        "Samples sent": "–" if figures["send_rate"] is None else f"{figures['send_rate']:.0%}",
        "Lost, and late": f"{figures['lost']:,.0f} and {figures['late']:,.0f}",
    }


def _format_bytes(count: float) -> str:
    return f"{number(count / 1e6)} MB" if count >= 1e6 else f"{number(count / 1e3)} kB"


def _notes(fleet: FleetState) -> list[str]:
    notes = [words.format(fleet.counts[name]) for name, words in _COUNT_NOTES.items() if fleet.counts[name]]
    if any(vehicle.latest.session is None for vehicle in fleet.vehicles.values()):
        notes.append("This estimator is an older one. It publishes no accuracy and no byte counts, so none is shown.")
    return notes


def _traffic_columns(fleet: FleetState, figures: Figures) -> Columns:
    """The curves end at the figures that the page shows."""
    points = [(time, totals.compared, totals.baseline) for time, totals in fleet.history]
    if points and points[-1][1:] != (latest := (figures["compared_wire_bytes"], figures["baseline_wire_bytes"])):
        points.append((max(fleet.received_at, points[-1][0]), *latest))
    return {
        "seconds": [time - points[-1][0] for time, _, _ in points],
        "used": [used / 1000 for _, used, _ in points],
        "baseline": [baseline / 1000 for _, _, baseline in points],
    }


def _row(vehicle: TrackedVehicle, now: float) -> list[str]:
    traffic = _against_baseline(vehicle.totals.figures())
    return [vehicle.latest.sensor, _state(vehicle, now), _accuracy(vehicle) or "–", traffic]


def _state(vehicle: TrackedVehicle, now: float) -> str:
    state, evidence = vehicle.state(now), vehicle.latest.evidence
    return _EVIDENCE_WORDS.get(evidence, evidence) if state == "live" else state


def _accuracy(vehicle: TrackedVehicle) -> str:
    latest = vehicle.latest
    is_known = latest.accuracy is not None and vehicle.status.state != "stale"
    return number(latest.accuracy) + ("" if latest.position else " m") if is_known else ""


def _detail(vehicle: TrackedVehicle, now: float) -> dict[str, str]:
    latest = vehicle.latest
    place = ", ".join(map(number, latest.position or latest.x[:2])) + ("" if latest.position else " m")
    if latest.is_on_earth:
        place = f"{latest.latitude:.5f}°, {latest.longitude:.5f}°"
    detail = {
        "Step": f"{latest.step:,}: {_state(vehicle, now)}",
        "Last send": f"{now - vehicle.sent_at:,.0f} s ago" if math.isfinite(vehicle.sent_at) else "none seen",
        "Output" if vehicle.is_plant else "Position": place,
        "Accuracy (95%)": _accuracy(vehicle),
        "Speed": "" if latest.speed is None else f"{latest.speed:,.1f} m/s",
        "Heading": "" if latest.heading is None else f"{latest.heading:.0f}° from north",
    }
    if latest.fix_time is not None:
        moment = datetime.fromtimestamp(0, UTC) + timedelta(seconds=latest.fix_time)  # Windows converts only 1970-3000.
        detail["Time of the fix"] = f"{moment:%Y-%m-%d %H:%M:%S} UTC"
    detail |= _highlights(vehicle.totals.figures())
    return {name: words for name, words in detail.items() if words}

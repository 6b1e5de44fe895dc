"""Writes and reads link.jsonl, where each relay (`etvbf link`) logs its settings and its message counts."""

import uuid
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import msgspec
from msgspec import Struct, field
from msgspec.structs import replace

from common.folders import writing
from common.logs.writing import LOG_FORMAT
from common.settings.keys import LinkSettings, Scenario
from common.system import open_shared
from etvbf.checking import flatten, nest
from scenarios.results.statistics import Statistics

NAME = "link.jsonl"


class Usage(Struct):
    """How much the busiest transmitter of one direction sent, in seconds of model time."""

    airtime: float = 0.0
    seconds: float = 0.0  # from the start of its first packet until it was free to send again after its last
    setup_airtime: float = 0.0  # what the first greetings and last goodbyes of all transmitters would have taken


class LinkLog(Struct):
    """One line of the file. A relay writes one when it starts, and another with its counts when it ends."""

    settings: LinkSettings
    station: str | None
    id: str = field(default_factory=lambda: uuid.uuid4().hex)
    counts: dict[str, dict[str, int | float]] = field(default_factory=dict)
    format: int = LOG_FORMAT
    has_missed_start: bool = False  # True if a sensor was in mid-run when it came to this relay
    usage: dict[str, Usage] = field(default_factory=dict)  # by direction

    def append_to(self, folder: Path) -> None:
        """Appends the line in a single write, because the relays of several stations may share the file."""
        with writing(folder / NAME) as path, open_shared(path, "ab") as file:
            file.write(msgspec.json.encode(self) + b"\n")

    def counts_in_summary(self) -> dict[str, Any]:
        return {"station": self.station} | {
            direction: self.counts.get(direction) for direction in ("uplink", "downlink")
        }


def read_link_logs(folders: Iterable[Path]) -> list[LinkLog]:
    """The newest line of each relay, in the order in which they started."""
    logs: dict[str, LinkLog] = {}
    for path in (folder / NAME for folder in folders):
        for line in path.read_bytes().splitlines() if path.is_file() else ():
            try:
                log = msgspec.json.decode(line, type=LinkLog)
            except msgspec.DecodeError:  # A relay that was killed may have left half a line.
                continue
            logs[log.id] = log
    return list(logs.values())


def are_counts_partial(links: Sequence[LinkLog]) -> bool:
    """True if a relay was killed before it logged its counts, or if the relay that carried the start left no log."""
    from_the_start = {link.station for link in links if not link.has_missed_start}
    return any(not link.counts or link.station not in from_the_start for link in links)


def link_statistics(links: Sequence[LinkLog], seconds: float) -> Statistics:
    """The airtime and the dropped messages of a run that lasted this long."""
    counts = [link.counts for link in links if "airtime" in link.counts.get("uplink", ())]
    if not counts:  # Only a simulation, or a relay that was not killed, has logged its counts.
        return {}
    stats = {
        "seconds": seconds,
        "airtime": sum(way["airtime"] for link in counts for way in link.values()),
        "uplink_airtime": sum(link["uplink"]["airtime"] for link in counts),
        **{key: sum(link["uplink"].get(key, 0) for link in counts) for key in ("collided", "overflowed", "replaced")},
        "replies_dropped": sum(
            link["downlink"].get(key, 0) for link in counts for key in ("overflowed", "replaced", "held")
        ),
    }
    if logged := [link for link in links if link.usage]:  # Earlier releases logged none.
        stats["setup_airtime"] = sum(link.usage["uplink"].setup_airtime for link in logged)
        stats |= {f"{way}_duty_cycle": _duty_cycle(logged, way, seconds) for way in ("uplink", "downlink")}
    return stats


def unlimited_link_statistics(seconds: float) -> Statistics:
    """The statistics of a link with no bit rate, on which a message takes no airtime and meets no queue."""
    ways = ("uplink", "downlink")
    counts: dict[str, dict[str, float]] = {way: {"airtime": 0.0} for way in ways}
    return link_statistics([LinkLog(LinkSettings(), None, "", counts, usage=dict.fromkeys(ways, Usage()))], seconds)


def _duty_cycle(links: Sequence[LinkLog], way: str, seconds: float) -> float:
    """A transmitter that was still sending or off at the last step is measured over that longer time.

    A station's relays follow one another, so their figures are added.
    """
    by_station = ([link.usage[way] for link in links if link.station == name] for name in {k.station for k in links})
    totals = ((sum(each.airtime for each in own), sum(each.seconds for each in own)) for own in by_station)
    share = max(airtime and airtime / max(seconds, own_seconds) for airtime, own_seconds in totals)
    return round(share, 12)  # Otherwise a rounding error could put the share over its limit.


def with_links(scenario: Scenario, links: Iterable[LinkLog]) -> Scenario:
    """The scenario with the link settings that its relays really used, but with the nodes' own transport."""
    settings = {link.station: replace(link.settings, transport=scenario.link.transport) for link in links}
    stations = [
        replace(station, link=_differences(settings[station.name], scenario.link))
        if station.name in settings
        else station
        for station in scenario.stations
    ]
    return replace(scenario, link=settings.get(None, scenario.link), stations=stations)


def _differences(own: LinkSettings, shared: LinkSettings) -> dict[str, Any]:
    """The keys of a station's link that differ from the scenario's."""
    own_keys, shared_keys = (flatten(msgspec.to_builtins(link)) for link in (own, shared))
    return nest({key: value for key, value in own_keys.items() if value != shared_keys.get(key)})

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

NAME = "link.jsonl"


class LinkLog(Struct):
    """One line of the file. A relay writes one when it starts, and another with its counts when it ends."""

    settings: LinkSettings
    station: str | None
    id: str = field(default_factory=lambda: uuid.uuid4().hex)
    counts: dict[str, dict[str, int | float]] = field(default_factory=dict)
    format: int = LOG_FORMAT
    has_missed_start: bool = False  # True if a sensor was in mid-run when it came to this relay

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

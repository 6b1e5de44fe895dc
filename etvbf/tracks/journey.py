"""The tracks or devices within one file. If they follow one another they are one journey; if they overlap, not."""

from dataclasses import dataclass
from itertools import pairwise
from math import isnan, nan

from etvbf.tracks.reading import Reading, Skip, listing
from etvbf.tracks.settings import is_off

_MOST_PARTS = 1_000_000


@dataclass(slots=True)
class Part:
    number: int
    name: str
    vehicle: str = ""  # where the file says whose it is
    start: float = nan
    end: float = nan

    def __str__(self) -> str:
        return f"{self.number} ({label})" if (label := self.vehicle or self.name) else str(self.number)


class Journey:
    """`current` is the part that the next fixes belong to."""

    def __init__(self, reading: Reading, kind: str = "track") -> None:
        self.current: Part | None = None
        self._parts: list[Part] = []
        self._named: dict[str, Part] = {}
        self._reading, self._kind = reading, kind

    def begin(self, name: str = "", vehicle: str = "") -> Part:
        if len(self._parts) == _MOST_PARTS:
            raise self._reading.error(f"more than the limit of {_MOST_PARTS:,} {self._kind}s; split it")
        self.current = Part(len(self._parts) + 1, name, vehicle)
        self._parts.append(self.current)
        return self.current

    def resume(self, name: str) -> None:
        """For a format that names the part beside each fix."""
        if name not in self._named:
            self._named[name] = self.begin(name)
        self.current = self._named[name]

    def admits(self, time: float) -> bool:
        """Whether a fix of the current part is wanted. One that is not has been counted."""
        part, wanted = self.current or self.begin(), self._reading.settings.vehicle
        if wanted is not None and wanted not in (part.name, part.vehicle, str(part.number)):
            self._reading.skip(Skip.OTHER_VEHICLE)
            return False
        if not isnan(time):
            part.start = time if isnan(part.start) else part.start
            part.end = time
        if self._reading.live and len(self._parts) > 1:
            self._refuse_several()
        return True

    def check(self) -> None:
        """Called at the end of the file."""
        self._refuse_several()
        if self._timed():
            return
        reading = self._reading
        if Skip.OTHER_VEHICLE in reading.skipped:
            raise reading.error(f"no timed {self._kind} {reading.settings.vehicle} among {self._choice()}")
        if Skip.NO_TIME in reading.skipped:
            raise reading.error("no point has a time, as in a planned route; export a recorded track instead")
        if Skip.WAYPOINT in reading.skipped:
            raise reading.error("only waypoints or a planned route, with no timed track; export a recorded track")

    def _refuse_several(self) -> None:
        if is_off(self._reading.settings.vehicle_column):
            return
        timed = self._timed()
        spans = sorted(sorted((part.start, part.end)) for part in timed)
        if any(later[0] < earlier[1] for earlier, later in pairwise(spans)):
            raise self._reading.error(f"its {self._kind}s overlap in time: {self._choice()}")
        if len({part.vehicle for part in timed if part.vehicle}) > 1:
            raise self._reading.error(f"its {self._kind}s are of several vehicles: {self._choice()}")

    def _timed(self) -> list[Part]:
        return [part for part in self._parts if not isnan(part.start)]

    def _choice(self) -> str:
        return f"{listing(map(str, self._parts))}; choose one with --set track.vehicle=NUMBER"

"""The sensor's status view: how it stands with the estimator, what it has sent, and its latest steps."""

from collections import Counter, deque
from collections.abc import Callable
from typing import TYPE_CHECKING

from common.terminal import STRIP_STEPS, lines, strip_of
from sensor_node.client import Client
from sensor_node.sensor import CUT_OFF, DONE, GREETING, LEAVING, PAUSED, SERVED, Row

if TYPE_CHECKING:
    from rich.console import RenderableType

PHASES = {
    GREETING: "waiting for the estimator",
    SERVED: "connected",
    CUT_OFF: "cut off",
    LEAVING: "saying bye",
    PAUSED: "waiting for a fix",
    DONE: "ended",
}


class Status:
    def __init__(self) -> None:
        self.clients: list[Client] = []
        self._were_sent: deque[bool] = deque(maxlen=STRIP_STEPS)

    def noting(self, record: Callable[[Row], None]) -> Callable[[Row], None]:
        """For the one sensor whose steps are shown."""

        def note(row: Row) -> None:
            self._were_sent.append(row.decision in ("sent", "forced"))
            record(row)

        return note

    def headline(self) -> str:
        return f"status: {self._standing()}; {self._spending()}"

    def picture(self) -> "RenderableType":
        from rich.console import Group

        first = self.clients[0]
        whose = f"steps of {first.sensor.session.name}, " if len(self.clients) > 1 else ""
        return Group(
            lines(self._standing(), self._spending(), f"{whose}to {first.address}:"), strip_of(self._were_sent)
        )

    def _standing(self) -> str:
        first = self.clients[0].sensor
        step = f"step {first.step:,}" + (f" of {first.source.last_step:,}" if first.source.last_step else "")
        if len(self.clients) == 1:
            return f"{first.session.name} is {PHASES[first.phase]}, at {step}"
        phases = Counter(client.sensor.phase for client in self.clients)
        return ", ".join(f"{count:,} {PHASES[phase]}" for phase, count in phases.items()) + f"; the first is at {step}"

    def _spending(self) -> str:
        sent, samples, unsent = shares([client.sensor.counts for client in self.clients])
        wire = sum(client.uplink.wire_bytes for client in self.clients)
        share = f" ({sent / samples:.0%})" if samples else ""
        outage = f"; {unsent:,} could not be sent" if unsent else ""
        return f"sent {sent:,} of {samples:,} samples{share}, in {wire:,} wire bytes up{outage}"


def shares(decisions: list[Counter[str]]) -> tuple[int, int, int]:
    """The samples that were sent, all of them, and those that could not be sent."""
    sent, forced, silent, unsent = (
        sum(each[key] for each in decisions) for key in ("sent", "forced", "silent", "unsent")
    )
    return sent + forced, sent + forced + silent + unsent, unsent

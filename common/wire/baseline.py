"""The one definition of the baseline and of a saving.

The *baseline* is the modelled cost of sending every sample with no feedback, over the steps that were served, with
the same transport, encoding, greeting and goodbye. A *saving* compares it with what those same steps cost. Only a
sample that the sensor chose not to send can make a saving: a lost measurement is charged in full, and an outage is in
neither figure.
"""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

from common.wire import compact, messages
from common.wire.messages import REVISION, VERSION, Session, encode
from common.wire.traffic import PLAIN, Meter, Traffic, Transport, widening_up_to

ENDINGS_WITH_BYE = ("finished", "paused")


def formalities(
    session: Session, transport: Transport = PLAIN, *, says_bye: bool = True, revision: int = REVISION
) -> Meter:
    """A meter that has counted one untroubled greeting and goodbye, and nothing between."""
    meter = Meter(transport)
    exchanges: list[tuple[messages.Message, messages.Message | None]] = [
        (messages.Hello(VERSION, session, revision), messages.Welcome(session.id, 1, True, revision))
    ]
    if session.first_step == 1:
        exchanges += [(messages.Ping(0), messages.Pong(0)), (messages.Start(0.5), None)]
    if says_bye:
        exchanges.append((messages.Bye(0, 0), messages.Farewell()))
    for message, reply in exchanges:
        meter.up.count(len(encode(message)))
        if reply:
            meter.down.count(len(encode(reply)))
            meter.answered += 1
    return meter


class Bill(NamedTuple):
    """What was spent, and the baseline."""

    uplink: Traffic = Traffic()
    downlink: Traffic = Traffic()
    baseline_uplink: Traffic = Traffic()
    baseline_downlink: Traffic = Traffic()
    # The wire bytes to set against the baseline: those of the served steps, each message in a packet of its own.
    compared: int = 0

    def plus(self, other: "Bill") -> "Bill":
        up, down, baseline_up, baseline_down = map(Traffic.plus, self[:4], other[:4])
        return Bill(up, down, baseline_up, baseline_down, self.compared + other.compared)


class Baseline:
    """`extra` is what a sample takes beyond the least, on average: its stated accuracy, or digits that must stay."""

    def __init__(self, session: Session, transport: Transport, revision: int = REVISION) -> None:
        self.session, self.transport, self.revision = session, transport, revision
        self._is_compact = session.compact is not None
        self._widening_up_to = compact.widening_up_to if self._is_compact else widening_up_to
        self._size = len(encode(messages.Measurement(1, 1, [0.5] * len(session.H)), self._is_compact))
        self._widened_before = self._widened(0)
        self._greeting = formalities(session, transport, says_bye=False, revision=revision).modelled()

    def extra_in(self, heard: messages.Measurement) -> int:
        if not (heard.z and (heard.accuracy or self._is_compact)):
            return 0
        return len(encode(messages.Measurement(1, 1, heard.z, accuracy=heard.accuracy), self._is_compact)) - self._size

    def after(self, samples: int, says_bye: bool = True, extra: float = 0.0) -> tuple[Traffic, Traffic]:
        """Up and down."""
        up, down = self._greeting_and_goodbye if says_bye else self._greeting
        more_up, more_down = self.transport.unanswered(samples, self._payload(samples, extra))
        return up.plus(more_up), down.plus(more_down)

    def wire_bytes_so_far(self, samples: int, extra: float = 0.0) -> tuple[int, int]:
        """The same before the goodbye, and quick enough for every step."""
        (up, down), transport = self._greeting, self.transport
        headers = samples * transport.header_bytes
        up_bytes = up.wire_bytes + self._payload(samples, extra) + samples * transport.framing + headers
        return up_bytes, down.wire_bytes + headers * transport.is_stream

    def bill(self, account: Mapping[str, Any]) -> Bill:
        """From the facts that the estimator logs on closing a session."""
        samples, lost, extra = account["samples"], account.get("charged", 0), account.get("extra_bytes", 0.0)
        size = self._payload(samples + 1, extra) - self._payload(samples, extra)
        lost_up, lost_down = self.transport.unanswered(lost, lost * size)
        up, down = Traffic(**account["uplink"]).plus(lost_up), Traffic(**account["downlink"]).plus(lost_down)
        compared = up.wire_bytes + down.wire_bytes + account.get("shared_bytes", 0)
        return Bill(up, down, *self.after(samples, account["how"] in ENDINGS_WITH_BYE, extra), compared)

    @functools.cached_property
    def _greeting_and_goodbye(self) -> tuple[Traffic, Traffic]:
        return formalities(self.session, self.transport, revision=self.revision).modelled()

    def _payload(self, samples: int, extra: float) -> int:
        return samples * self._size + round(samples * extra) + self._widened(samples) - self._widened_before

    def _widened(self, samples: int) -> int:
        """A message holds two numbers that widen: its step and its sequence number."""
        session, up_to = self.session, self._widening_up_to
        return up_to(session.first_step - 1 + samples) + up_to(session.sent_before + samples)


def saving(compared: Any, baseline: Any) -> Any:
    """The share of the baseline that was not spent. Below zero, more was spent."""
    return 1 - compared / baseline


def outage_of(summary: Mapping[str, Any]) -> str:
    """In words; empty if every step was served."""
    return outage_in_words(summary["unserved"], bool(summary.get("stations"))) if summary["unserved"] else ""


def outage_in_words(unserved: float, of_stations: bool = False) -> str:
    steps = f"{unserved:,.0f}" if unserved >= 10 else f"{unserved:.2g}"
    what = "station step" if of_stations else "step"
    return (
        f"Outage: {steps} {what}{'' if unserved == 1 else 's'} went unserved. The estimator was not running, or lost "
        "messages left it with no word for longer than a silence may last. Those steps earn no saving: the baseline "
        "leaves them out."
    )


def cost_in_words(up: float, down: float, compared: float, baseline: float) -> str:
    """Wire bytes against the baseline, whichever way it comes out."""
    saved = saving(compared, baseline)
    verdict = f"{abs(saved):.0%} {'less' if saved > 0 else 'more'} than" if abs(saved) >= 0.005 else "the same as"
    words = f"On the wire: {up:,.0f} bytes up and {down:,.0f} down, {up + down:,.0f} in all. "
    if compared > 1.005 * (up + down):
        words += f"Some messages shared a packet, as they do when steps are short; apart they take {compared:,.0f}. "
    elif compared < 0.995 * (up + down):
        words += f"The steps that were served took {compared:,.0f}. "
    return words + f"That is {verdict} the {baseline:,.0f} for sending every sample with no feedback."

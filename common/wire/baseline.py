"""The one account of a session's bytes and steps, with the one definition of the baseline and of a saving.

The estimator's summary, its status view, the live page, the report and its plots all show a `TrafficReport`.

The *baseline* is the modelled cost of sending every sample with no feedback, with the same transport, encoding,
greeting and goodbye. In a control loop it also sends every input, one in each message.
It covers the *served* steps: those outside outages. A *saving* compares it with what those same
steps really cost. So only a sample that the sensor chose not to send can make a saving: a lost measurement counts as
if it had arrived, and an outage is in neither figure.
"""

import functools
import itertools
import operator
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from common.wire import compact, messages, traffic
from common.wire.messages import REVISION, VERSION, Session, encode
from common.wire.totals import SessionTotals
from common.wire.traffic import PLAIN, Meter, Traffic, Transport

_ANY_FLOAT = 0.5  # stands for a value in a message that is encoded only to find its size


def handshake_meter(
    session: Session, transport: Transport = PLAIN, *, says_bye: bool = True, revision: int = REVISION
) -> Meter:
    """A meter that has counted one greeting and one goodbye, with no message lost, and nothing else."""
    meter = Meter(transport)
    exchanges: list[tuple[messages.Message, messages.Message | None]] = [
        (
            messages.Hello(VERSION, session, revision),
            messages.Welcome(session.id, lookahead=1, reads_silences=True, revision=revision),
        )
    ]
    if session.first_step == 1:
        exchanges += [(messages.Ping(token=0), messages.Pong(token=0)), (messages.Start(wait=_ANY_FLOAT), None)]
    if says_bye:
        exchanges.append((messages.Bye(last_step=0, sent=0), messages.Farewell()))
    for message, reply in exchanges:
        meter.up.count(len(encode(message)))
        if reply:
            meter.down.count(len(encode(reply)))
            meter.answered += 1
    return meter


class TrafficReport(NamedTuple):
    """The traffic of one or more sessions beside its baseline, and the steps and measurements that it covers."""

    uplink: Traffic = Traffic()
    downlink: Traffic = Traffic()
    baseline_uplink: Traffic = Traffic()
    baseline_downlink: Traffic = Traffic()
    # The wire bytes to compare with the baseline: those of the served steps, with each message in its own packet.
    compared: int = 0
    served: int = 0  # steps
    unserved: int = 0  # steps in outages
    samples: int = 0  # in the served steps
    received: int = 0  # measurements
    lost: int = 0  # in the served steps
    late: int = 0

    @property
    def baseline_wire_bytes(self) -> Any:
        return self.baseline_uplink.wire_bytes + self.baseline_downlink.wire_bytes

    def plus(self, other: "TrafficReport") -> "TrafficReport":
        return TrafficReport._make((*map(Traffic.plus, self[:4], other[:4]), *map(operator.add, self[4:], other[4:])))


def sum_reports(reports: Iterable[TrafficReport], start: TrafficReport | None = None) -> TrafficReport:
    return functools.reduce(TrafficReport.plus, reports, start or TrafficReport())


class Baseline:
    """The baseline of one session.

    In these methods, `extra` is the bytes by which the mean measurement is larger than the smallest possible one. A
    measurement is larger if it states its accuracy or reports a missed command, or if a compact message cannot round
    its values.
    """

    def __init__(self, session: Session, transport: Transport, revision: int = REVISION) -> None:
        self.session, self.transport, self.revision = session, transport, revision
        self._is_compact = session.compact is not None
        self._extra_bytes_up_to = (compact if self._is_compact else traffic).extra_bytes_up_to
        self._smallest_size = self._size_of([_ANY_FLOAT] * len(session.H))
        self._earlier_counter_bytes = self._counter_bytes(0)
        self._handshakes: dict[bool, tuple[Traffic, Traffic]] = {}

    def extra_bytes_in(self, measurement: messages.Measurement) -> int:
        report = measurement.tracker if self.session.control else None
        if not (measurement.z and (measurement.accuracy or self._is_compact or report)):
            return 0
        return self._size_of(measurement.z, accuracy=measurement.accuracy, tracker=report) - self._smallest_size

    def after(self, samples: int, says_bye: bool = True, extra: float = 0.0) -> tuple[Traffic, Traffic]:
        """Returns the uplink and downlink traffic of a session that sends this number of samples."""
        up, down = self._handshake(says_bye)
        more_up, more_down = self.transport.unanswered(samples, self._payload(samples, extra))
        if self.session.control:  # Each input answers a sample, and so carries its acknowledgement.
            acknowledgements, more_down = self.transport.replies(samples, self._input_payload(samples))
            more_up = more_up.plus(acknowledgements)
        return up.plus(more_up), down.plus(more_down)

    def cost_of_gaps(self, sampled_steps: Sequence[int], last_step: int) -> TrafficReport:
        """Returns what gaps between the samples add to the baseline. Only the sensor's log shows all the gaps.

        A gap costs bytes in three ways. The next measurement states the gap's length, later step numbers are larger
        and so take more bytes, and a long gap needs no-fix messages.
        """
        before_first, up_to = self.session.first_step - 1, self._extra_bytes_up_to
        gaps = [later - step - 1 for step, later in itertools.pairwise([before_first, *sampled_steps, last_step + 1])]
        if not any(gaps):
            return TrafficReport()
        keepalives = sum(gap // (self.session.max_silence + 1) for gap in gaps)
        bytes_for_gap = self._size_of([_ANY_FLOAT] * len(self.session.H), missed=1) - self._smallest_size
        payload = sum(map(bool, gaps[:-1])) * bytes_for_gap
        payload += sum(up_to(step) - up_to(step - 1) for step in sampled_steps)
        payload -= up_to(before_first + len(sampled_steps)) - up_to(before_first)
        payload += keepalives * len(encode(messages.NoFix(last_step, sequence=1, missed=1)))
        up, down = self.transport.unanswered(keepalives, payload)
        return TrafficReport(baseline_uplink=up, baseline_downlink=down)

    def report_for(self, totals: SessionTotals, skipped: int = 0) -> TrafficReport:
        """Adds the lost measurements to what the estimator counted, and sets the baseline beside it.

        `skipped` is the steps of an outage just before the session's hello, from `SessionEnd.steps_until`.
        """
        samples, lost, extra = totals.samples, totals.charged or 0, totals.extra_bytes
        size = self._payload(samples + 1, extra) - self._payload(samples, extra)
        lost_up, lost_down = self.transport.unanswered(lost, lost * size)
        up, down = totals.uplink.plus(lost_up), totals.downlink.plus(lost_down)
        compared = up.wire_bytes + down.wire_bytes + totals.shared_bytes
        served = min(totals.served, totals.steps)  # Messages can account for steps that are not yet published.
        counts = (served, skipped + totals.steps - served, samples, totals.received, totals.lost_measurements)
        baseline = self.after(samples, totals.ended_with_bye, extra)
        return TrafficReport(up, down, *baseline, compared, *counts, totals.late)

    def _handshake(self, says_bye: bool) -> tuple[Traffic, Traffic]:
        """The traffic of the greeting, and of the goodbye if there is one."""
        if says_bye not in self._handshakes:
            meter = handshake_meter(self.session, self.transport, says_bye=says_bye, revision=self.revision)
            self._handshakes[says_bye] = meter.modelled()
        return self._handshakes[says_bye]

    def _size_of(self, z: list[float], **fields: Any) -> int:
        return len(encode(messages.Measurement(step=1, sequence=1, z=z, **fields), self._is_compact))

    def _input_payload(self, samples: int) -> int:
        size = len(encode(messages.Feedback(1, [_ANY_FLOAT] * self.session.input_count), self._is_compact))
        before_first, up_to = self.session.first_step - 1, self._extra_bytes_up_to
        return int(samples * size + up_to(before_first + samples) - up_to(before_first))

    def _payload(self, samples: int, extra: float) -> int:
        counters = self._counter_bytes(samples) - self._earlier_counter_bytes
        return samples * self._smallest_size + round(samples * extra) + counters

    def _counter_bytes(self, samples: int) -> int:
        """A message's step and sequence number take more bytes as they grow. This sums the extra bytes."""
        session, up_to = self.session, self._extra_bytes_up_to
        return int(up_to(session.first_step - 1 + samples) + up_to(session.sent_before + samples))


def saving(compared: Any, baseline: Any, served: Any, spent: Any = 0) -> Any:
    """The share of the baseline that was not spent. Below zero, more was spent. The arguments may be arrays.

    It is NaN if no step was served. `spent` is all the traffic of a run that had an outage. While that is above the
    baseline, no saving is claimed.
    """
    saved = 1 - compared / np.where(served, baseline, np.nan)
    is_unearned = (saved > 0) & (spent > baseline)
    return saved - saved * is_unearned  # zero where it is unearned, for a number or an array alike

"""Writes estimates.csv, bandwidth.csv and the estimator's journal, and hands each estimate on."""

import logging
import math
from collections import Counter
from collections.abc import Callable
from time import monotonic
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import astuple

from common.logs.writing import FORMAT, LogFile, NodeLog, cells_of, microseconds, numbered, text_cell
from common.wire.traffic import Traffic
from estimator_node.served import Peer, ServedSensor
from estimator_node.timeline import Published
from etvbf.filters.base import EVIDENCE_NAMES
from etvbf.geo import to_degrees

log = logging.getLogger("etvbf")

COMPLAINT_SECONDS = 1.0
_COUNTS = ("samples", "received", "lost", "late")
_BANDWIDTH_COLUMNS = (
    *("sensor", "session", "step"),
    *(f"{direction}_{level}" for direction in ("up", "down") for level in Traffic._fields),
    *("baseline_up_wire_bytes", "baseline_down_wire_bytes"),
    *_COUNTS,
)


class _Writer(NamedTuple):
    start: bytes
    estimates: LogFile


class EstimatorLog:
    """`clock_offset` turns the driver's time into Unix time."""

    def __init__(
        self,
        files: NodeLog,
        clock_offset: float,
        offer: Callable[[ServedSensor, dict[str, Any]], None] | None = None,
    ) -> None:
        self._files, self._clock_offset, self._offer = files, clock_offset, offer
        self._bandwidth = files.table("bandwidth", _BANDWIDTH_COLUMNS)
        self._writers: dict[ServedSensor, _Writer] = {}
        self._complained_at, self._complaints_held = -math.inf, 0
        self.counts: Counter[str] = Counter()  # over the sessions that have ended
        self.traffic = [Traffic()] * 4  # up, down, and the baseline's up and down

    def opened(self, served: ServedSensor) -> None:
        session = served.session
        n, m = len(session.F), len(session.H)
        columns = ["sensor", "session", "step", "evidence", "time", "lag", *numbered("x", n)]
        columns += [*cells_of("P", n), *cells_of("R", m), "iterations"]
        columns += numbered("weight", len(served.timeline.filter.weights))
        columns += ["latitude", "longitude"] if session.origin else []
        start = f"{text_cell(session.name)},{session.id}".encode()
        self._writers[served] = _Writer(start, self._files.table("estimates", columns))
        self._files.note("opened", session=session, keys=served.uses_keys)

    def published(self, served: ServedSensor, published: Published, now: float) -> None:
        step, evidence, estimate, weights, due = astuple(published)
        session, (start, estimates) = served.session, self._writers[served]
        estimate[-1] = int(estimate[-1])
        for i, offset in enumerate(session.offset or ()):
            estimate[i] += offset
        place = to_degrees(session.origin, estimate[0], estimate[1]) if session.origin else ()
        time = microseconds(now + self._clock_offset)
        cells = b"%b,%d,%b" % (start, step, EVIDENCE_NAMES[evidence].encode())
        estimates.row(cells, [time, microseconds(now - due) if now > due else 0.0, *estimate, *weights, *place])
        (up, down), counts = served.traffic(), _counts(served)
        self._bandwidth.row(start, [step, *up, *down, *served.baseline.wire_bytes_after(counts[0]), *counts])
        if self._offer:
            n = len(session.F)
            covariance = np.reshape(estimate[n : n + n * n], (n, n)).tolist()
            facts = {
                "step": step,
                "evidence": EVIDENCE_NAMES[evidence],
                "time": time,
                "x": estimate[:n],
                "P": covariance,
            }
            self._offer(served, facts | dict(zip(("latitude", "longitude"), place, strict=False)))

    def closed(self, served: ServedSensor, how: str) -> None:
        del self._writers[served]
        facts = closing_facts(served)
        self._files.note("closed", how=how, **facts)
        self.counts.update({key: facts[key] for key in ("steps", *_COUNTS)}, sessions=1)
        flows = (*served.traffic(), *served.baseline.after(facts["samples"]))
        self.traffic = [total.plus(flow) for total, flow in zip(self.traffic, flows, strict=True)]
        if how not in ("finished", "estimator stopped"):
            self._warn(f"{served.session.name}: {how}")

    def complain(self, peer: Peer, problem: str) -> None:
        who = peer.served.session.name if peer.served else peer.owner or "a peer"
        self._warn(f"{who}: {problem}")

    def _warn(self, problem: str) -> None:
        if (now := monotonic()) - self._complained_at < COMPLAINT_SECONDS:
            self._complaints_held += 1
            return
        log.warning("%s%s", problem, f" (and {self._complaints_held} more problems)" if self._complaints_held else "")
        self._complained_at, self._complaints_held = now, 0

    def summary(self, dropped: Counter[str]) -> dict[str, Any]:
        up, down, baseline_up, baseline_down = (flow._asdict() for flow in self.traffic)
        return {
            "format": FORMAT,
            **{key: self.counts[key] for key in ("sessions", "steps", *_COUNTS)},
            "dropped": dict(dropped),
            "uplink": up,
            "downlink": down,
            "baseline": {"uplink": baseline_up, "downlink": baseline_down},
            "folder": str(self._files.folder),
        }


def _counts(served: ServedSensor) -> tuple[int, ...]:
    timeline = served.timeline
    return timeline.samples, timeline.counts["received"], timeline.ledger.sequences.lost, timeline.counts["late"]


def closing_facts(served: ServedSensor) -> dict[str, Any]:
    timeline, (up, down) = served.timeline, served.traffic()
    return {
        "sensor": served.session.name,
        "session": served.session.id,
        "steps": timeline.closed - served.session.first_step + 1,
        **dict(zip(_COUNTS, _counts(served), strict=True)),
        "stale": timeline.counts["stale"],
        "dropped": dict(served.dropped),
        "uplink": up._asdict(),
        "downlink": down._asdict(),
        "counted_by": "kernel" if served.from_kernel else "model",
    }

"""What a subscriber is told of each step. docs/protocol.md lists the keys."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from common.wire.messages import Session
from estimator_node.served import ServedSensor
from estimator_node.timeline import Published
from etvbf.filters.base import EVIDENCE_NAMES
from etvbf.geo import true_velocity

SECONDS_FOR_TOTALS = 3.0


def facts_of(
    session: Session, sensors: Sequence[ServedSensor], published: Published, time: float, place: Sequence[float]
) -> dict[str, Any]:
    """The estimate is in the user's own coordinates, and `place` is its latitude and longitude, if it has them.

    `sensors` are the stations of a target, or else the session's own sensor.
    """
    step, estimate = published.step, published.estimate
    n = len(session.F)
    facts = {
        "session": session.id,
        "step": step,
        "step_seconds": session.step_seconds,
        "evidence": EVIDENCE_NAMES[published.evidence],
        "time": time,
        "x": estimate[:n],
        "P": [estimate[row : row + n] for row in range(n, n + n * n, n)],
        **dict(zip(("latitude", "longitude"), place, strict=False)),
    }
    if math.isnan(published.accuracy):
        facts["position"] = np.dot(session.H, estimate[:n]).tolist()
    else:
        east, north = true_velocity(session.origin, *estimate[:4]) if session.origin else estimate[2:4]
        heading = math.degrees(math.atan2(east, north)) % 360
        facts |= {"accuracy": published.accuracy, "speed": math.hypot(east, north), "heading": heading}
    if session.start_time is not None:
        facts["fix_time"] = session.start_time + (step - 1) * session.period
    steps_for_totals = math.ceil(SECONDS_FOR_TOTALS / session.step_seconds)
    if (step - session.first_step) % steps_for_totals == 0 or any(step == s.timeline.last_step for s in sensors):
        each = [_totals(served) for served in sensors]
        facts["totals"] = {key: sum(totals[key] for totals in each) for key in each[0]}
        if stations := [served.session.station for served in sensors if served.session.station]:
            facts["stations"] = [{"name": station.name, "at": station.at} for station in stations]
    return facts


def _totals(served: ServedSensor) -> dict[str, int]:
    account = served.account("running")
    bill = served.baseline.bill(account)
    return {
        "up": bill.uplink.wire_bytes,
        "down": bill.downlink.wire_bytes,
        "compared": bill.compared,
        "baseline": bill.baseline_uplink.wire_bytes + bill.baseline_downlink.wire_bytes,
        "lost": account["charged"],
        **{key: account[key] for key in ("samples", "received", "late")},
    }

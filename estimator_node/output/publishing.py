"""The socket on which estimates are published, and its messages. docs/protocol.md lists their keys."""

import math
from collections.abc import Sequence
from typing import Any

import msgpack
import numpy as np
import zmq

from common.wire.baseline import TrafficReport, sum_reports
from common.wire.messages import TargetDescription
from common.wire.sockets import NOW, Socket, has_message
from estimator_node.fusion.estimate import StepEstimate
from estimator_node.sessions.handler import SessionHandler
from etvbf.filters.base import EVIDENCE_NAMES
from etvbf.geo import true_velocity

SECONDS_BETWEEN_TOTALS = 3.0
SUBSCRIPTIONS_AT_ONCE = 100
_STATES = ("live", "stale", "paused", "finished")
_STARTS_OF_NAMES = [bytes([first]) for first in range(1, 256)]  # all but that of STATUS_TOPIC


class Publisher:
    """An XPUB socket never blocks. A slow subscriber misses estimates, and can tell so from their step numbers."""

    def __init__(self, socket: Socket) -> None:
        self._socket = socket

    def send(self, topic: str, message: dict[str, Any]) -> None:
        self._socket.send_multipart([topic.encode(), msgpack.packb(message)], NOW)

    def accept_subscriptions(self) -> None:
        """A subscriber to everything expects only estimates, so it gets every name, but not the status."""
        for _ in range(SUBSCRIPTIONS_AT_ONCE):
            if not has_message(self._socket):
                return
            request = self._socket.recv()
            for topic in [request[1:]] if request[1:] else _STARTS_OF_NAMES:
                self._socket.set(zmq.SUBSCRIBE if request[:1] == b"\1" else zmq.UNSUBSCRIBE, topic)


def status_message(
    target: TargetDescription, handlers: Sequence[SessionHandler], spent: TrafficReport | None = None
) -> dict[str, Any]:
    """A target is in the first of the `_STATES` that any of its sensors is in."""
    state = min([handler.condition for handler in handlers], key=_STATES.index)
    message = {"sensor": target.name, "session": target.id, "first_step": target.first_step, "state": state}
    if spent is None:
        return message
    totals = {key: getattr(spent, key) for key in ("compared", "served", "samples", "received", "lost", "late")}
    totals |= {"up": spent.uplink.wire_bytes, "down": spent.downlink.wire_bytes, "baseline": spent.baseline_wire_bytes}
    return message | {"totals": totals}


def published_message(
    target: TargetDescription,
    handlers: Sequence[SessionHandler],
    closed: TrafficReport,
    estimate: StepEstimate,
    x: list[float],
    time: float,
    degrees: Sequence[float],
) -> dict[str, Any]:
    """`closed` covers the target's stations that have left.

    `x` is the state in the user's own coordinates. `degrees` holds its latitude and longitude, or nothing.
    """
    step, n, spent = estimate.step, len(x), None
    message: dict[str, Any] = {
        "step": step,
        "step_seconds": target.step_seconds,
        "evidence": EVIDENCE_NAMES[estimate.evidence],
        "time": time,
        "x": x,
        "P": [estimate.P[start : start + n] for start in range(0, n * n, n)],
        **dict(zip(("latitude", "longitude"), degrees, strict=False)),
    }
    if math.isnan(estimate.accuracy):
        message["position"] = list(estimate.output) or np.dot(target.H, x).tolist()
        message |= {"period": target.period, "sd": [math.sqrt(abs(variance)) for variance in estimate.P[:: n + 1]]}
    else:
        east, north = true_velocity(target.origin, *x[:4]) if target.origin else x[2:4]
        heading = math.degrees(math.atan2(east, north)) % 360
        message |= {"accuracy": estimate.accuracy, "speed": math.hypot(east, north), "heading": heading}
    if estimate.command:
        message["command"] = None if math.isnan(estimate.command[0]) else list(estimate.command)
    if target.start_time is not None:
        message["fix_time"] = target.start_time + (step - 1) * target.period
    steps_between_totals = math.ceil(SECONDS_BETWEEN_TOTALS / target.step_seconds)
    is_last = any(step == handler.reader.last_step for handler in handlers)
    if is_last or (step - target.first_step) % steps_between_totals == 0:
        spent = sum_reports(map(SessionHandler.report, handlers), closed)
        if stations := [handler.session.station for handler in handlers if handler.session.station]:
            message["stations"] = [{"name": station.name, "at": station.at} for station in stations]
    return status_message(target, handlers, spent) | message

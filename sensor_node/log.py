"""Writes sensor.csv and the sensor's journal."""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from common.logs.writing import NodeLog, actuation_columns, microseconds, numbered_columns, text_cell, varying_columns
from common.wire.messages import Session
from common.wire.traffic import Traffic
from sensor_node.precision import Decimals
from sensor_node.sensor import Sensor, StepRecord
from sensor_node.states import Ending

TIME_DECIMALS = 3


def row_writer(
    log: NodeLog, session: Session, clock_offset: float, decimals: Decimals | None = None
) -> Callable[[StepRecord], None]:
    """Returns the function that logs each step. Adding `clock_offset` to the event loop's time gives Unix time.

    A brief log is rounded to `decimals`, if they are given.
    """
    n, m = len(session.F), len(session.H)
    log.begin(session.name, "opened", session=session)
    start = f"{text_cell(session.name)},{session.id},".encode()
    state_offset = session.offset or [0.0] * n
    measured_offset = np.dot(session.H, state_offset).tolist()
    if log.detail == "none":
        return lambda row: None
    is_full = log.detail == "full"
    columns = ["sensor", "session", "step", "decision", "sent", "time", *numbered_columns("z", m)]
    columns += [*numbered_columns("reference", m if is_full else 0), *numbered_columns("true", n)]
    table = log.table("sensor", columns + varying_columns(session) + actuation_columns(session))

    def shift(values: Sequence[float] | None, offset: list[float]) -> Iterable[float]:
        """Moves values from the local frame to the user's coordinates. Missing ones become empty cells."""
        return map(operator.add, values, offset) if values else [math.nan] * len(offset)

    def write(row: StepRecord) -> None:
        numbers = [microseconds(row.time + clock_offset), *shift(row.sample.z, measured_offset)]
        if is_full:
            numbers += shift(row.reference.value if row.reference else None, measured_offset)
        numbers += shift(row.sample.truth, state_offset)
        cells = b"%b%d,%b,%d" % (start, row.step, row.decision.encode(), row.decision in ("sent", "forced"))
        if decimals and not is_full:
            places = decimals.for_accuracy(row.sample.accuracy) if row.sample.accuracy else decimals
            numbers = list(map(round, numbers, (TIME_DECIMALS, *places.z, *places.truth)))
        if row.actuation:
            numbers += [*row.actuation.u, int(row.actuation.is_fallback)]
        table.row(cells, [*numbers, *row.sample.matrices])

    return write


def closing_event(sensor: Sensor, uplink: Traffic) -> dict[str, Any]:
    """The sensor's totals, for the `closed` event of its log."""
    notes = sensor.source.notes()
    if sensor.unsupported_notice:
        notes = [*notes, f"{sensor.unsupported_notice[0].upper()}{sensor.unsupported_notice[1:]}."]
    loop = {"inputs_missed": sensor.inputs_missed, "diverged": sensor.source.has_diverged}
    return {
        **(loop if sensor.session.control else {}),
        "sensor": sensor.session.name,
        "session": sensor.session.id,
        "steps": sensor.step,
        "decisions": dict(sensor.decisions),
        "lookahead": sensor.lookahead,
        "confirmed": sensor.outcome is not None and sensor.outcome.ending is Ending.CONFIRMED,
        "failure": sensor.failure,
        "dropped": dict(sensor.dropped),
        "skipped": sensor.source.skipped(),
        "notes": notes,
        "uplink": uplink._asdict(),
        "received": sensor.received,
        "waiting_pings": sensor.waiting_pings,
    }

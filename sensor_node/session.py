"""What a sensor tells the estimator about itself."""

import secrets
from typing import Any, get_args

import numpy as np
from msgspec.structs import replace

from common.schemes import scheme_named
from common.settings.keys import Scenario
from common.wire.limits import MAX_NAME_LENGTH, SHORTEST_STEP_SECONDS
from common.wire.messages import Session, TriggerKind
from etvbf.errors import InputError
from etvbf.triggers.running import RunningTrigger
from sensor_node.sources.base import Source

# A resumed sensor knows its position from its last sample, and little else.
RESUMED_WIDENING = 100.0


def new_session_id() -> int:
    """Always five bytes on the wire, so that byte counts repeat."""
    return 2**31 + secrets.randbelow(2**31)


def describe(scenario: Scenario, source: Source, name: str, speed: float, session_id: int) -> Session:
    if not (name.isprintable() and len(name.strip()) > 0 and len(name) <= MAX_NAME_LENGTH):
        raise InputError(f"--name: expected 1 to {MAX_NAME_LENGTH} printable characters")
    if source.period / speed < SHORTEST_STEP_SECONDS:
        fastest = source.period / SHORTEST_STEP_SECONDS
        raise InputError(f"--speed: at most {fastest:g} here, as a live step takes 1 ms or more; try `etvbf simulate`")
    model = source.model
    trigger = RunningTrigger(scenario.trigger, len(model.H), source.period)
    Y = trigger.Y
    feedback = "none" if Y is None else scenario.feedback.mode
    return Session(
        name=name,
        id=session_id,
        period=source.period,
        F=model.F.tolist(),
        H=model.H.tolist(),
        x0=model.x0.tolist(),
        P0=model.P0.tolist(),
        **_trigger_keys(scenario.trigger.kind, trigger),
        Y=None if Y is None else Y.tolist(),
        rate=scenario.trigger.rate,
        feedback=feedback,
        max_silence=trigger.max_silence,
        speed=speed,
        last_step=source.last_step,
        offset=source.offset,
        origin=source.origin,
        start_time=source.start_time,
        **({} if Y is None else scheme_named(feedback).at_sensor.hello_keys(model, Y)),
    )


def _trigger_keys(kind: str, trigger: RunningTrigger) -> dict[str, Any]:
    if kind in get_args(TriggerKind):
        return {"trigger": kind}
    return {"trigger": "periodic" if trigger.Y is None else "threshold", "trigger_name": trigger.name[:MAX_NAME_LENGTH]}


def resumed(session: Session, next_step: int, sent: int, last_z: list[float] | None) -> Session:
    """The session as offered in mid-run, to an estimator that may never have heard of it."""
    if next_step == 1:
        return session
    H, x0 = np.array(session.H), np.array(session.x0)
    if last_z is not None:
        x0 = x0 + np.linalg.pinv(H) @ (last_z - H @ x0)
    P0 = RESUMED_WIDENING * np.array(session.P0)
    return replace(session, first_step=next_step, sent_before=sent, x0=x0.tolist(), P0=P0.tolist())

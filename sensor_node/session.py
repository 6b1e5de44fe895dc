"""What a sensor tells the estimator about itself."""

import secrets
from typing import Any, get_args

import numpy as np
from msgspec.structs import replace

from common.limits import MAX_NAME_LENGTH, SHORTEST_STEP_SECONDS
from common.schemes.registry import scheme_of
from common.settings.description import RunDescription
from common.settings.keys import Scenario
from common.varying import Checksums
from common.wire.messages import ControlDescription, PeerError, Session, StationDescription, TriggerKind
from etvbf.arrays import Matrix, covariance
from etvbf.errors import InputError
from etvbf.triggers.running import RunningTrigger
from sensor_node.sources.base import Source

# In mid-run the prior's position is the last sample, and little else is known, so P0 is multiplied by this.
RESUMED_WIDENING = 100.0
# As shares of a sample's standard deviation: the rounding of a compact message, and the unit of a backfill.
COMPACT_ROUNDING, BACKFILL_UNIT = 1e-3, 1e-2


def new_session_id() -> int:
    """A random id that always takes five bytes on the wire, so that byte counts are repeatable."""
    return 2**31 + secrets.randbelow(2**31)


def sensor_name(name: str, index: int, count: int) -> str:
    """The sensors of a fleet are NAME/1, NAME/2 and so on."""
    return name if count == 1 else f"{name}/{index + 1}"


def describe(scenario: Scenario, source: Source, name: str, speed: float, session_id: int) -> Session:
    """The session that a hello will offer. Raises InputError for settings that a live sensor cannot have."""
    if not (name.isprintable() and len(name.strip()) > 0 and len(name) <= MAX_NAME_LENGTH):
        raise InputError(f"--name: expected 1 to {MAX_NAME_LENGTH} printable characters")
    if source.period / speed < SHORTEST_STEP_SECONDS:
        fastest = source.period / SHORTEST_STEP_SECONDS
        raise InputError(f"--speed: at most {fastest:g} here, as a live step takes 1 ms or more; try `etvbf simulate`")
    model, station_model, station = source.model, source.station_model, None
    H: Matrix
    if station_model:
        station = StationDescription.of(scenario.stations[station_model.index].name, station_model.station)
        station = replace(station, bias=station_model.bias(scenario))
        name, H = f"{name}/{station.name}", np.zeros((station_model.station.size, len(model.F)))
        trigger, guesses = station_model.trigger(scenario), [station_model.station.first_guess(scenario.filter.r)]
        if len(name) > MAX_NAME_LENGTH:
            raise InputError(f"--name: together with the station's name, it must fit in {MAX_NAME_LENGTH} characters")
    else:
        H, trigger = model.H, RunningTrigger(scenario.trigger, len(model.H), source.period)
        guesses = [covariance("filter.r", scenario.filter.r, len(H)), H @ model.P0 @ H.T]
    Y = trigger.Y
    control = None
    if loop := RunDescription(scenario).control:
        control = ControlDescription(model.control_matrix().tolist(), loop.fallback, loop.horizon)
    feedback = scenario.feedback.mode if control or (Y is not None and trigger.reference == "predicted") else "none"
    if scenario.filter.at == "sensor" and Y is None:  # Only running a user's own trigger shows this.
        raise InputError(f"trigger.kind: filter.at = sensor needs a trigger with a Y, and {trigger.name} has none")
    session = Session(
        name=name,
        id=session_id,
        period=source.period,
        F=model.F.tolist(),
        H=H.tolist(),
        x0=model.x0.tolist(),
        P0=model.P0.tolist(),
        **_trigger_keys(scenario.trigger.kind, trigger),
        Y=None if Y is None else Y.tolist(),
        reference=trigger.reference,
        rate=scenario.trigger.rate,
        feedback=feedback,
        max_silence=trigger.max_silence,
        speed=speed,
        last_step=source.last_step,
        offset=source.offset,
        origin=source.origin,
        start_time=source.start_time,
        shared_error=source.receiver_bias if scenario.model.shared_error is None else scenario.model.shared_error,
        varying=Checksums(model).for_hello(source.last_step),
        station=station,
        control=control,
        **_delivery_keys(scenario, guesses),
        filter_at=scenario.filter.at,
    )
    return session if Y is None else replace(session, **scheme_of(session).sensor_half.hello_keys(model, Y, scenario))


def _delivery_keys(scenario: Scenario, guesses: list[Matrix]) -> dict[str, Any]:
    delivery = scenario.delivery
    # The sensor does not know its noise, so it takes the least that the first guesses of R and P suggest.
    noise = min(float(guess.diagonal().min()) for guess in guesses) ** 0.5 or 1.0
    return {
        "compact": COMPACT_ROUNDING * noise if RunDescription(scenario).is_compact else None,
        "acknowledge": delivery.acknowledge,
        "backfill": BACKFILL_UNIT * noise if delivery.backfill else None,
    }


def _trigger_keys(kind: str, trigger: RunningTrigger) -> dict[str, Any]:
    if kind in get_args(TriggerKind):
        return {"trigger": kind}
    return {"trigger": "periodic" if trigger.Y is None else "threshold", "trigger_name": trigger.name[:MAX_NAME_LENGTH]}


def resume_session(
    session: Session, next_step: int, sent: int, last_z: list[float] | None, H: Matrix | None = None
) -> Session:
    """The session as offered in mid-run, to an estimator that may never have heard of it.

    `H` is that of the last sample, if it varies with the step.
    """
    if next_step == 1:
        return session
    H, x0 = np.array(session.H) if H is None else H, np.array(session.x0)
    if session.station:
        session = replace(session, station=replace(session.station, last_z=last_z))
    elif last_z is not None:
        x0 = x0 + np.linalg.pinv(H) @ (last_z - H @ x0)
    P0 = RESUMED_WIDENING * np.array(session.P0)
    return replace(session, first_step=next_step, sent_before=sent, x0=x0.tolist(), P0=P0.tolist())


def with_gain(session: Session, gain: list[list[float]] | None) -> Session:
    """The session of a control loop with the welcome's gain, if it needs one."""
    if not (session.control and session.feedback == "on-change"):
        return session
    if [len(row) for row in gain or ()] != [len(session.F)] * session.input_count:
        raise PeerError("malformed", "a welcome whose gain does not fit the plant")
    return replace(session, control=replace(session.control, gain=gain))


def unsupported_settings(asked: Session, revision: int) -> str | None:
    """A sentence on the settings that an estimator at this revision does not support, if there are any."""
    agreed = asked.at_revision(revision)
    keys = {
        "filter_at": "filter.at = sensor",
        "compact": "delivery.compact",
        "acknowledge": "delivery.acknowledge",
        "backfill": "delivery.backfill",
    }
    lost = [key for field, key in keys.items() if getattr(asked, field) != getattr(agreed, field)]
    instead = "; it filters the samples itself, with no feedback" if asked.filter_at != agreed.filter_at else ""
    if asked.reference != "predicted" and revision < 2:
        lost.append("trigger.reference")
        instead = "; it learns nothing from the silences"
    return f"the estimator is of an older release, and runs without {', '.join(lost)}{instead}" if lost else None

"""Checks what a hello claims, before any of it reaches a filter."""

from common.limits import MAX_PLANNED_VALUES, SHORTEST_STEP_SECONDS
from common.schemes.registry import scheme_of
from common.wire.messages import KINDS_WITH_Y, Session
from etvbf.arrays import check_shape, covariance
from etvbf.errors import InputError
from etvbf.models.model import Model


def checked_model(session: Session) -> Model:
    """The session's model. Raises InputError unless all that the session says fits together."""
    if not session.name.isprintable():
        raise InputError("name: must be printable")
    if not (session.trigger_name or "").isprintable():
        raise InputError("trigger_name: must be printable")
    if session.step_seconds < SHORTEST_STEP_SECONDS * (1 - 1e-9):  # allows for rounding
        raise InputError(f"speed: a step must take {SHORTEST_STEP_SECONDS} s or more")
    if session.sent_before >= session.first_step or (session.last_step or session.first_step) < session.first_step:
        raise InputError("first_step: must be above sent_before, and not above last_step")
    model = Model(session.F, session.H, session.x0, session.P0, session.control.B if session.control else None)
    n, m = model.size
    covariance("P0", model.P0, n)  # The library takes a singular one, but a run's NEES needs the inverse of P.
    if (session.trigger in KINDS_WITH_Y) != (session.Y is not None):
        raise InputError("Y: goes with the stochastic and threshold triggers, and only with them")
    if session.reference != "predicted" and (session.Y is None or session.filter_at != "estimator"):
        raise InputError("reference: needs a trigger with a Y, and the filter at the estimator")
    if session.Y is not None:
        covariance("Y", session.Y, m)
        scheme_of(session).estimator_half.check_hello(session)
    if session.varying and (session.offset or session.origin or session.resolution or not session.last_step):
        raise InputError("varying: takes no offset, origin or resolution, and needs last_step")
    if session.station:
        if not session.target or session.name != f"{session.target}/{session.station.name}":
            raise InputError("name: a station's name must be TARGET/STATION")
        lacks_feedback = session.Y and session.reference == "predicted" and session.feedback == "none"
        if session.offset or session.origin or session.backfill or lacks_feedback:
            raise InputError("station: takes no offset, origin or backfill, and needs feedback for its trigger")
    if control := session.control:
        has_other_way = session.feedback == "none" or session.reference != "predicted" or session.filter_at == "sensor"
        if session.station or session.offset or session.varying or has_other_way:
            raise InputError("control: needs a constant model, one sensor, no offset, and the estimator's feedback")
        inputs = len(control.B[0])
        if control.horizon * inputs > MAX_PLANNED_VALUES or any(len(u) != inputs for u in control.plan or ()):
            raise InputError("control: its horizon or its plan does not fit B")
    if session.offset is not None:
        check_shape("offset", session.offset, (n,))
    if session.origin is not None and n < 2:
        raise InputError("origin: needs east and north as the first two states")
    return model


def may_use(session: Session, owner: str | None) -> bool:
    """A key may use its own name, and any name under it, as a fleet does.

    A key named TARGET.STATION may also act as that one station, but not as a plain sensor named TARGET/STATION.
    """
    if owner is None or session.name == owner or session.name.startswith(owner + "/"):
        return True
    if session.station is None:
        return False
    target, station = session.target, session.station.name
    return session.name == f"{target}/{station}" and owner == f"{target}.{station}"

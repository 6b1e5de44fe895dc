"""Finds the scheme of a session."""

from common.schemes import at_sensor, control, every_step, known_reference, no_feedback, on_change
from common.schemes.base import NO_REFERENCE, Scheme
from common.settings.keys import FeedbackMode
from common.wire.messages import Session

FEEDBACK_SCHEMES: dict[FeedbackMode, Scheme] = {
    "every-step": every_step.SCHEME,
    "on-change": on_change.SCHEME,
    "none": no_feedback.SCHEME,
}


def scheme_of(session: Session) -> Scheme:
    if session.control:
        return control.ON_CHANGE if session.feedback == "on-change" else control.EVERY_STEP
    if session.Y is None:
        return NO_REFERENCE
    if session.reference != "predicted":
        return known_reference.SCHEME
    return at_sensor.SCHEME if session.filters_on_sensor else FEEDBACK_SCHEMES[session.feedback]

"""The ways of sending. Each is one file that holds both ends' halves."""

import importlib
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from common.schemes.base import Scheme
    from common.wire.messages import Session

FeedbackMode = Literal["every-step", "on-change", "none"]


def scheme_named(mode: FeedbackMode | Literal["at-sensor"]) -> "Scheme":
    scheme: Scheme = importlib.import_module(f"{__name__}.{mode.replace('-', '_')}").SCHEME
    return scheme


def is_at_sensor(session: "Session") -> bool:
    """Such a session is also a sound one with no feedback, which is what an older estimator takes it for."""
    return session.filter_at == "sensor" and session.feedback == "none" and session.Y is not None


def scheme_of(session: "Session") -> "Scheme":
    return scheme_named("at-sensor" if is_at_sensor(session) else session.feedback)

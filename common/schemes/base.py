"""The interface of a scheme. The base classes also serve a trigger that needs no reference, such as a periodic one.

A *reference* is the value that the trigger compares a sample with. A silence means "the sample was near the
reference". So a scheme must make sure that both ends hold the same reference whenever the sensor is silent.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from msgspec import Struct

from common.settings.keys import Scenario
from common.wire.messages import Feedback, Measurement, PeerError, Session
from etvbf.arrays import Matrix, Vector
from etvbf.models.model import Model

# A function of (x, start, end) that moves the state x from one step to another, and returns its noise-free measurement.
Projection = Callable[[Vector, int, int], list[float]]


class Reference(Struct, frozen=True, gc=False):
    """What the trigger compares one step's sample with."""

    value: Sequence[float]
    level: int  # the trigger's sensitivity under a rate budget (see triggers/budget.py), on which both ends must agree


class Predictor(Protocol):
    """What the estimator's half of a scheme may ask of the filter."""

    @property
    def x(self) -> Vector:
        """The newest state."""

    def predict_measurement(self, session: Session, step: int) -> list[float]:
        """What this session's sensor is expected to measure at a future step."""

    def projection_for(self, session: Session) -> Projection: ...


class SensorHalf:
    """The sensor calls `observe` and then `reference` once for each step, in order."""

    # The sensor announces a gap in its samples once the gap is longer than this many steps.
    unannounced_gap = 0

    def __init__(self, session: Session, scenario: Scenario) -> None:
        self.session = session

    @staticmethod
    def hello_keys(model: Model, Y: Matrix, scenario: Scenario) -> dict[str, Any]:
        """The keys that the scheme adds to the session."""
        return {}

    def restart(self, session: Session) -> None:
        """Drops all references, because an estimator has just welcomed this session."""
        self.session = session

    def observe(self, z: list[float] | None, accuracy: float | None) -> list[float] | None:
        """Takes the step's sample, and returns the value that the trigger is to judge."""
        return z

    def reference(self, step: int, z: list[float] | None) -> Reference | None:
        """Returns None if the sensor holds no reference for this step. It must then send."""
        return None

    def on_send(self, measurement: Measurement) -> Measurement:
        """Notes a measurement that is about to be sent, and adds the scheme's own fields to it."""
        return measurement

    def origin_step(self, feedback: Feedback) -> int:
        """The step at which the estimator made this feedback."""
        return feedback.step

    def on_feedback(self, feedback: Feedback, step: int) -> None:
        """Takes feedback that arrived after the sensor had taken `step`."""
        raise PeerError("unexpected", "a reference that was not asked for")


class EstimatorHalf:
    """Feedback for the sensor goes into `outbox`."""

    # True if the sensor takes its references from each measurement it sends. After a loss the two ends then hold
    # different references, until the next measurement arrives.
    loss_changes_reference = False

    def __init__(self, session: Session, predictor: Predictor) -> None:
        self.session, self.predictor = session, predictor
        self.outbox: list[Feedback] = []
        self.last_step = session.last_step or float("inf")
        self._measured_values = len(session.H)

    @staticmethod
    def check_hello(session: Session) -> None:
        """Raises InputError if the scheme's keys in the session do not fit."""

    def check(self, measurement: Measurement) -> None:
        """Raises PeerError if the measurement's fields do not fit the scheme."""
        if len(measurement.z) != self._measured_values:
            raise PeerError("malformed", f"z has {len(measurement.z)} values, and the model {self._measured_values}")

    def on_start(self) -> None:
        """Called just before the sensor's first step."""

    def on_arrival(self, measurement: Measurement) -> None:
        """Called for each measurement as it arrives, in time or late."""

    def reference(self, step: int) -> Reference | None:
        """The reference that the sensor held at this step, if it is known."""
        return None

    def on_update(self, step: int) -> bool:
        """Called when the filter first uses this step's measurement. Returns True if later references have changed."""
        return False

    def on_close(self, step: int, sensor_step: int) -> None:
        """Called when a step's estimate is published, if the sensor can still receive feedback.

        The sensor has reached at least `sensor_step`.
        """

    def forget(self, step: int) -> None:
        """Called for each step in turn, once it is too old to be replayed."""


class Scheme(NamedTuple):
    sensor_half: type[SensorHalf]
    estimator_half: type[EstimatorHalf]


NO_REFERENCE = Scheme(SensorHalf, EstimatorHalf)


def check_length(feedback: Feedback, length: int) -> None:
    if len(feedback.value) != length:
        raise PeerError("malformed", f"a reference of {len(feedback.value)} values in place of {length}")

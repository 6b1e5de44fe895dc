"""What the sensor and the estimator ask of a scheme. The bases are the scheme of a trigger that needs no reference.

A *reference* is the value that a step's sample is compared with. A silence means "the sample was near the
reference", so a scheme's one duty is that both ends hold the same reference whenever the sensor is silent.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from msgspec import Struct

from common.settings.keys import Scenario
from common.wire.messages import Measurement, PeerError, Reference, Session
from etvbf.arrays import Matrix, Vector
from etvbf.models.model import Model


class Agreed(Struct, frozen=True, gc=False):
    value: Sequence[float]
    level: int  # the trigger in force travels with the reference


class AtSensor:
    untold_gap = 0  # how many steps in a row with no sample may pass for silences

    def __init__(self, session: Session, scenario: Scenario) -> None:
        self.session = session

    @staticmethod
    def hello_keys(model: Model, Y: Matrix, scenario: Scenario) -> dict[str, Any]:
        """What the scheme adds to the session."""
        return {}

    def agree(self, session: Session) -> None:
        """The estimator has welcomed this session. Earlier references no longer hold."""
        self.session = session

    def observe(self, z: list[float] | None, accuracy: float | None) -> list[float] | None:
        """Called once for each step, in order. Gives the value that the trigger is to judge."""
        return z

    def reference(self, step: int, z: list[float] | None) -> Agreed | None:
        """Called just after `observe`. With no reference, the sensor sends."""
        return None

    def sending(self, measurement: Measurement) -> Measurement:
        """The message as it is to leave."""
        return measurement

    def answered_step(self, reference: Reference) -> int:
        """The step at which the estimator made this reference."""
        return reference.step

    def take(self, reference: Reference, step: int) -> None:
        """A reference has come, after `step` was taken."""
        raise PeerError("unexpected", "a reference that was not asked for")


class AtEstimator:
    """`x` is a view of the filter's newest state. References for the sensor go into `outbox`."""

    # Whether the sensor goes on from a lost measurement, so that the ends differ until the next one.
    loss_hides_reference = False

    def __init__(self, session: Session, x: Vector, outbox: list[Reference]) -> None:
        self.session, self.x, self.outbox = session, x, outbox
        self.last_step = session.last_step or float("inf")

    @staticmethod
    def check_hello(session: Session) -> None:
        """Raises InputError if the scheme's keys do not fit."""

    def check(self, measurement: Measurement) -> None:
        """Raises PeerError if the scheme's fields do not fit."""
        if len(measurement.z) != len(self.session.H):
            raise PeerError("malformed", f"z has {len(measurement.z)} values, and the model {len(self.session.H)}")

    def start(self) -> None:
        """The first step is about to be taken."""

    def heard(self, measurement: Measurement) -> None:
        """It has arrived, in time or late."""

    def reference(self, step: int) -> Agreed | None:
        return None

    def measured(self, step: int) -> None:
        """The filter has just taken this step's measurement, for the first time."""

    def closed(self, step: int, sensor_step: int) -> None:
        """The step has closed while the sensor is listening. It is known to have reached `sensor_step`."""

    def forget(self, step: int) -> None:
        """Called for each step in turn, once no one will ask about it."""


class Scheme(NamedTuple):
    at_sensor: type[AtSensor]
    at_estimator: type[AtEstimator]


NO_REFERENCE = Scheme(AtSensor, AtEstimator)


def check_length(reference: Reference, length: int) -> None:
    if len(reference.value) != length:
        raise PeerError("malformed", f"a reference of {len(reference.value)} values in place of {length}")

"""A control loop: the feedback also carries the plant's inputs.

A *command* is the inputs of the next `horizon` steps, followed by the reference if the trigger has one. With feedback
at every step, the estimator sends each step's command. With feedback on change, it answers each measurement with a
state, and both ends work out the commands by rolling that state forward with F − B K.

A sensor with no command has no reference either, so it must send. A silence therefore confirms the input.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, cast

import numpy as np
from msgspec.structs import replace

from common.actuator import Actuator, Input, MissedCommands, Plan
from common.schemes.base import EstimatorHalf, Predictor, Reference, Scheme, SensorHalf
from common.schemes.every_step import EveryStepEstimator, EveryStepSensor
from common.schemes.extrapolation import ExtrapolatedReferences
from common.schemes.on_change import OnChangeEstimator, OnChangeSensor
from common.settings.keys import Scenario
from common.wire.messages import Measurement, PeerError, Session
from etvbf.arrays import Matrix, Vector

Law = Callable[[Vector, int], Vector]  # takes the estimate of a step and that step, and gives the next input


class Actuation(NamedTuple):
    u: Input
    is_fallback: bool


class LoopPredictor(Predictor, Protocol):
    law: Law
    gain: Matrix | None  # set if the law is u = −K x

    def state_at(self, step: int) -> Vector:
        """The newest estimate, moved on to this step through the inputs that have been sent."""


class CommandPlanner:
    """Works out the command of a step from the state at the step before."""

    def __init__(self, session: Session, law: Law) -> None:
        assert session.control
        self._F, self._B, self._law = np.array(session.F), np.array(session.control.B), law
        self._H = np.array(session.H if session.Y else np.empty((0, len(self._F))))
        self._horizon = session.control.horizon

    def __call__(self, x: Vector, step: int) -> list[float]:
        inputs, states = [], []
        for k in range(step - 1, step - 1 + self._horizon):
            u = self._law(x, k)
            x = self._F.dot(x) + self._B.dot(u)
            inputs += u.tolist()
            states.append(x)
        return [*inputs, *self._H.dot(states[0]).tolist()]


class RolledCommands(ExtrapolatedReferences):
    """An answer is the state just before the step at which it comes into force. F − B K rolls it on from there."""

    def __init__(self, session: Session, gain: Matrix) -> None:
        assert session.control
        super().__init__(session, session.lookahead, project=self._command_from, prior=session.x0)
        self._closed_loop = np.array(session.F) - np.array(session.control.B) @ gain
        self._plan = CommandPlanner(session, lambda x, _: -gain.dot(x))

    def _command_from(self, x: Vector, sent_step: int, step: int) -> list[float]:
        first_step = sent_step + self.lookahead_of(sent_step) if sent_step else 1  # The prior is in force at once.
        return self._plan(np.linalg.matrix_power(self._closed_loop, step - first_step).dot(x), step)


class LoopSensor(SensorHalf):
    """Splits each command, which the next base class gives as its reference, between the actuator and the trigger."""

    def __init__(self, session: Session, scenario: Scenario) -> None:
        super().__init__(session, scenario)
        self._actuator = Actuator(session)
        self._plan, self._missed = self._actuator.first_plan, MissedCommands()
        self._reference: Reference | None = None

    def actuate(self, step: int, is_connected: bool) -> Actuation:
        """Call it once for each step, before `reference`. A sensor that has lost the estimator takes no command."""
        command, self._reference = super().reference(step, None), None
        if command and is_connected:
            self._plan = self._actuator.plan_in(command.value, step)
            if reference := command.value[self._actuator.plan_values :]:
                self._reference = Reference(reference, command.level)
        self._missed = self._missed.after(is_missed=self._plan.first_step != step)
        return Actuation(self._actuator.input_at(self._plan, step), is_fallback=not self._plan.covers(step))

    def rest_of_plan(self, step: int) -> list[list[float]]:
        return self._actuator.rest_of(self._plan, step)

    def reference(self, step: int, z: list[float] | None) -> Reference | None:
        return self._reference

    def on_send(self, measurement: Measurement) -> Measurement:
        return replace(super().on_send(measurement), tracker=self._missed.code())


class LoopEstimator(EstimatorHalf):
    """Gives the two parts of each command, which the next base class keeps as its reference."""

    def __init__(self, session: Session, predictor: Predictor) -> None:
        super().__init__(session, predictor)
        self.actuator, self._loop = Actuator(session), cast(LoopPredictor, predictor)

    def check(self, measurement: Measurement) -> None:
        super().check(measurement)
        if len(code := measurement.tracker or ()) > len(MissedCommands._fields) or min(code, default=0) < 0:
            raise PeerError("malformed", "a measurement with a bad report of the commands that were missed")

    def plan(self, step: int) -> Plan | None:
        """The inputs in this step's command, if the sensor can have had one."""
        command = super().reference(step)
        return self.actuator.plan_in(command.value, step) if command else None

    def reference(self, step: int) -> Reference | None:
        command = super().reference(step)
        return command and Reference(command.value[self.actuator.plan_values :], command.level)


class EveryStepLoopSensor(LoopSensor, EveryStepSensor):
    def _feedback_length(self) -> int:
        return self._actuator.plan_values + len(self.session.Y or ())


class EveryStepLoopEstimator(LoopEstimator, EveryStepEstimator):
    def __init__(self, session: Session, predictor: Predictor) -> None:
        super().__init__(session, predictor)
        self._planner, self._last_commanded = CommandPlanner(session, self._loop.law), 0

    def on_close(self, step: int, sensor_step: int) -> None:
        """When the lookahead grows, the steps that it passes over need their inputs too."""
        future_step = step + (self._newest.lookahead or self.session.lookahead)
        for skipped in range(max(self._last_commanded, sensor_step) + 1, future_step + 1):
            self._send_reference(skipped)

    def _value_for(self, step: int) -> list[float]:
        self._last_commanded = step
        return self._planner(self._loop.state_at(step - 1), step)


class OnChangeLoopSensor(LoopSensor, OnChangeSensor):
    def restart(self, session: Session) -> None:
        super().restart(session)
        if session.control and session.control.gain:  # The welcome brings it.
            self._references = RolledCommands(session, np.array(session.control.gain))


class OnChangeLoopEstimator(LoopEstimator, OnChangeEstimator):
    def __init__(self, session: Session, predictor: Predictor) -> None:
        super().__init__(session, predictor)
        assert self._loop.gain is not None
        self._references = RolledCommands(session, self._loop.gain)

    def _answer_to(self, step: int) -> Vector:
        return self._loop.state_at(step + self._references.lookahead_of(step) - 1)


EVERY_STEP = Scheme(EveryStepLoopSensor, EveryStepLoopEstimator)
ON_CHANGE = Scheme(OnChangeLoopSensor, OnChangeLoopEstimator)

"""The actuator of a control loop. The sensor runs it on the plant, and the estimator to learn what it applied.

The *input of step k* is the one that acts from step k − 1 to step k. A *plan* is the inputs of one command: that of its
own step, and those of the later steps of its horizon.
"""

from collections.abc import Sequence
from typing import NamedTuple

from common.wire.messages import TargetDescription

REPORT_STEPS = 62  # A measurement reports on this many steps, with one bit for each.
_REPORT_MASK = (1 << REPORT_STEPS) - 1

Input = tuple[float, ...]


class Plan(NamedTuple):
    first_step: int
    inputs: tuple[Input, ...]

    def covers(self, step: int) -> bool:
        return step - self.first_step < len(self.inputs)


class Actuator:
    """Says which input follows from the newest plan that came in time. `first_plan` holds until the first command."""

    def __init__(self, target: TargetDescription) -> None:
        assert target.control
        self._holds = target.control.fallback == "hold"
        self._zero = (0.0,) * len(target.control.B[0])
        self.first_plan = Plan(target.first_step - 1, tuple(map(tuple, target.control.plan or ())) or (self._zero,))
        self.plan_values = target.control.horizon * len(self._zero)  # how many numbers a command starts with

    def plan_in(self, command: Sequence[float], step: int) -> Plan:
        size = len(self._zero)
        return Plan(step, tuple([tuple(command[i : i + size]) for i in range(0, self.plan_values, size)]))

    def input_at(self, plan: Plan, step: int) -> Input:
        if plan.covers(step):
            return plan.inputs[step - plan.first_step]
        return plan.inputs[-1] if self._holds else self._zero

    def rest_of(self, plan: Plan, step: int) -> list[list[float]]:
        """The plan from this step on, for a hello in mid-run."""
        return [list(u) for u in plan.inputs[step - plan.first_step :] or [self.input_at(plan, step)]]


class MissedCommands(NamedTuple):
    """Which recent steps had no command in time. A measurement carries it in its field `tracker`."""

    bits: int = 0  # Bit i is set if the step i before the newest had none.
    earlier: int = 0  # how many steps in a row had none, just before those of `bits`

    def after(self, is_missed: bool) -> "MissedCommands":
        earlier = self.earlier + 1 if self.bits >> (REPORT_STEPS - 1) else 0
        return MissedCommands((self.bits << 1 | is_missed) & _REPORT_MASK, earlier)

    def code(self) -> list[int] | None:
        """Leaves out trailing zeros, so that it costs nothing on a perfect link."""
        return [*self] if self.earlier else [self.bits] if self.bits else None

    @property
    def span(self) -> int:
        """The number of steps that it tells of. The oldest is the step before the `earlier` ones, which had one."""
        return REPORT_STEPS + self.earlier + 1

    def is_missed(self, age: int) -> bool:
        return bool(self.bits >> age & 1) if age < REPORT_STEPS else age < self.span - 1

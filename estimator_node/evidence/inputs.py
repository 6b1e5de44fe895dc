"""Works out which inputs the actuator of a control loop applied.

Each measurement reports which commands came in time, and that settles the inputs up to its step. The input of a later
step is in doubt. The estimator then weighs the plans that the actuator may be following, and gives the filter the mean
and the covariance of their inputs.
"""

from collections.abc import Iterator

import numpy as np

from common.actuator import REPORT_STEPS, Input, MissedCommands, Plan
from common.schemes.control import LoopEstimator
from common.wire.messages import Measurement
from estimator_node.evidence.bursts import LossChain, fit_loss_chain
from estimator_node.evidence.types import StepInput

NEGLIGIBLE = 1e-6  # A plan that is less probable is dropped.


class InputHistory:
    def __init__(self, scheme: LoopEstimator, expects_loss: bool) -> None:
        self._scheme, self._actuator, self._expects_loss = scheme, scheme.actuator, expects_loss
        self._first_step = self._oldest_step = scheme.session.first_step
        self._newest_report = self._first_step - 1  # its step
        self._chain = self._fit_chain(MissedCommands(), steps=0)
        self._is_missed: dict[int, bool] = {}  # by step, for those that a report has covered
        self._commanded: dict[int, Plan | None] = {}  # by step
        # For each step, the probability of each plan that the actuator may have followed.
        self._beliefs = {self._first_step - 1: {self._actuator.first_plan: 1.0}}
        self._reported_belief: dict[Plan, float] = {}  # that of the newest report's step, once it is past replaying

    def is_missed(self, step: int) -> bool:
        """True if the sensor has reported that it lacked this step's command."""
        return self._is_missed.get(step, False)

    def on_arrival(self, measurement: Measurement) -> None:
        """The caller must then ask for the inputs again, from the step after the measurement before this one."""
        report, step, oldest = MissedCommands(*measurement.tracker or ()), measurement.step, self._oldest_step
        is_newest = step > self._newest_report
        first = max(step - report.span, self._newest_report if is_newest else 0) + 1
        self._is_missed.update({k: report.is_missed(step - k) for k in range(max(first, oldest), step + 1)})
        if not is_newest:
            return
        # After a long outage, the actuator may still follow a plan from before the steps that can be replayed.
        if first == self._newest_report + 1 < oldest:
            self._beliefs[oldest - 1] = self._reported_belief
        for k in [k for k in self._commanded if k < oldest]:
            plan = self._commanded.pop(k)
            if plan and k >= first and not report.is_missed(step - k):
                self._beliefs[oldest - 1] = {plan: 1.0}
        self._newest_report = step
        self._chain = self._fit_chain(report, steps=min(step - self._first_step + 1, REPORT_STEPS))

    def input_of(self, step: int, odds_if_missed: float) -> StepInput:
        """Call it for the steps in order.

        `odds_if_missed` is how likely the step's lack of a message is with no command, relative to that with one.
        """
        before, command, is_missed = self._beliefs[step - 1], self._scheme.plan(step), self._is_missed.get(step)
        self._commanded[step] = command
        if command is None or is_missed:
            belief = before
        elif is_missed is False or odds_if_missed == 0:
            belief = {command: 1.0}
        else:
            belief = self._weigh(before, command, odds_if_missed)
        self._beliefs[step] = belief
        inputs = [self._actuator.input_at(plan, step) for plan in belief]
        commanded, likeliest = command.inputs[0] if command else None, max(belief, key=belief.__getitem__)
        if len(inputs) == 1:
            return StepInput(step, inputs[0], None, commanded, likeliest)
        weights = np.array(list(belief.values()))
        mean = weights.dot(inputs)
        deviations = inputs - mean
        covariance = (deviations.T * weights).dot(deviations)
        return StepInput(step, tuple(mean.tolist()), covariance.tolist(), commanded, likeliest)

    def expected_inputs(self, plan: Plan, steps: range) -> Iterator[Input]:
        """The inputs that follow `plan`, if every command that is not known to be missed is applied."""
        for step in steps:
            plan = (not self.is_missed(step) and self._scheme.plan(step)) or plan
            yield self._actuator.input_at(plan, step)

    def forget(self, step: int) -> None:
        self._oldest_step = step + 1
        self._is_missed.pop(step, None)
        belief = self._beliefs.pop(step - 1)
        if step - 1 == self._newest_report:
            self._reported_belief = belief

    def _weigh(self, before: dict[Plan, float], command: Plan, odds_if_missed: float) -> dict[Plan, float]:
        """One step of the forward algorithm, with missed commands as a Markov chain."""
        weights = {command: 0.0}
        for plan, probability in before.items():
            miss = self._chain.after_delivery if plan.first_step == command.first_step - 1 else self._chain.after_loss
            weights[command] += probability * (1 - miss)
            weights[plan] = probability * miss * odds_if_missed
        least = NEGLIGIBLE * sum(weights.values())
        total = sum(weight for weight in weights.values() if weight > least)
        return {plan: weight / total for plan, weight in weights.items() if weight > least}

    def _fit_chain(self, report: MissedCommands, steps: int) -> LossChain:
        bits = report.bits & ((1 << steps) - 1)
        losses, repeats = bits.bit_count(), (bits & bits >> 1).bit_count()
        share = losses / (steps + 1)
        return fit_loss_chain(steps, losses, repeats, self._expects_loss) or LossChain(share, share)

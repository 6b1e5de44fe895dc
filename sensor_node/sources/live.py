"""A track whose fixes come as they are made, and so set the pace."""

import time
from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from common.settings.keys import Scenario
from sensor_node.sources.base import NOTHING, Sample
from sensor_node.sources.recorded import TrackSource

# A fix is given up on this many periods after it was due: before the estimator takes the step for a silence.
PATIENCE = 0.4


class Arrival(NamedTuple):
    step: int
    sample: Sample
    time: float


class LiveTrack(TrackSource):
    def __init__(self, scenario: Scenario, period: float, first: Sequence[float]) -> None:
        super().__init__(scenario, period, first)
        self.last_step = scenario.steps
        self._head: Arrival | None = None
        self._newest = Arrival(0, NOTHING, time.monotonic())
        self._overdue = 0

    @abstractmethod
    def _next(self) -> Arrival | None:
        """The next that has come, with no wait. Raises EOFError once, when no more will."""

    def _is_live(self) -> bool:
        return True

    def due(self, step: int, scheduled: float) -> float:
        head = self._peek(step)
        if self.last_step is not None and step > self.last_step:
            return 0.0
        if head is None:
            return max(scheduled, self._newest.time + (step - self._newest.step + PATIENCE) * self.period)
        return min(scheduled, head.time) if self._is_live() else scheduled

    def sample(self, step: int) -> Sample:
        head = self._peek(step)
        if head is None or head.step != step:
            return NOTHING
        self._head = None
        return head.sample

    def pause(self, step: int) -> int:
        head = self._peek(step)
        return max(head.step - step, 0) if head else 0

    def skipped(self) -> dict[str, int]:
        return {"came after its step": self._overdue} if self._overdue else {}

    def _peek(self, step: int) -> Arrival | None:
        """The oldest fix that is not yet behind `step`."""
        try:
            while self._head is None and (arrival := self._next()):
                self._newest = arrival
                if arrival.step < step:
                    self._overdue += 1
                else:
                    self._head = arrival
        except EOFError:
            self.last_step = step - 1
        return self._head

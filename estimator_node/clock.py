"""When a step is expected. It follows the arrivals seen, so the two clocks need not agree or run at one rate.

Small errors are averaged away, as jitter and drift. An error far beyond the usual ones, or several in a row to one
side, means that the link's delay has changed or that the sensor has skipped a pause, and the clock moves at once.
"""

import math

from common.wire.messages import GRACE

GAIN_PER_STEP = 0.1
LARGEST_GAIN = 0.5
JUMP_IN_JITTERS = 4.0
SMALLEST_JUMP = 1.5  # periods
RUN_TO_BELIEVE = 3  # arrivals


class ArrivalClock:
    def __init__(self, step_seconds: float, lookahead: int) -> None:
        self._period = step_seconds
        self._jitter = (lookahead + 0.5) * step_seconds / JUMP_IN_JITTERS  # the mean size of an ordinary error
        self._is_quick = lookahead == 1
        self._zero = math.inf  # the expected arrival of step 0
        self._newest = 0
        self._run: list[float] = []  # the errors of the last arrivals, while all are off to one side
        self._may_be_stall = False

    @property
    def is_running(self) -> bool:
        return self._zero < math.inf

    def deadline(self, step: int) -> float:
        return self._zero + (step + GRACE) * self._period

    def observe(self, step: int, arrival: float) -> None:
        period, steps_since = self._period, step - self._newest
        error = arrival - step * period - self._zero
        size, grace = abs(error), GRACE * period
        self._newest = max(self._newest, step)
        if size <= grace:
            self._run.clear()
            self._may_be_stall = False
        elif steps_since > 0:  # One that was overtaken says nothing of the delay now.
            # The messages that a stall lets go come ever less late, and each takes back some of the first one's jump.
            if size > max(SMALLEST_JUMP * period, JUMP_IN_JITTERS * self._jitter) or (self._may_be_stall and error < 0):
                self._may_be_stall |= error > 0
                self._run.clear()
                self._zero = arrival - step * period
                return
            if self._has_shifted(error):
                return
        self._jitter += GAIN_PER_STEP * (min(size, JUMP_IN_JITTERS * max(self._jitter, grace)) - self._jitter)
        # The longer since the last arrival, the further the clocks may have drifted.
        gain = min(GAIN_PER_STEP * max(steps_since, 1), LARGEST_GAIN)
        if error < 0 and self._is_quick:
            gain = LARGEST_GAIN  # With little jitter, an early packet shows that the last ones were held up.
        # One straggler must not hold back the steps after it.
        self._zero += gain * min(error, grace)

    def _has_shifted(self, error: float) -> bool:
        self._run = [*self._run, error] if self._run and self._run[0] * error > 0 else [error]
        if len(self._run) < RUN_TO_BELIEVE:
            return False
        self._zero += min(self._run, key=abs)
        self._run.clear()
        return True

"""When a step is expected. It follows the arrivals seen, so the two clocks need not agree or run at one rate."""

import math

from common.wire.messages import GRACE

GAIN_PER_STEP = 0.1
LARGEST_GAIN = 0.5


class ArrivalClock:
    def __init__(self, step_seconds: float, lookahead: int) -> None:
        self._period = step_seconds
        # No jitter that the lookahead allows for is this large: the sensor has skipped a pause.
        self._jump = (lookahead + 0.5) * step_seconds
        self._is_quick = lookahead == 1
        self._zero = math.inf  # the expected arrival of step 0
        self._newest = 0

    @property
    def is_running(self) -> bool:
        return self._zero < math.inf

    def deadline(self, step: int) -> float:
        return self._zero + (step + GRACE) * self._period

    def observe(self, step: int, arrival: float) -> None:
        error = arrival - step * self._period - self._zero
        if error < -self._jump:
            self._zero = arrival - step * self._period
        else:
            # The longer since the last arrival, the further the clocks may have drifted.
            gain = min(GAIN_PER_STEP * max(step - self._newest, 1), LARGEST_GAIN)
            if error < 0 and self._is_quick:
                gain = LARGEST_GAIN  # With little jitter, an early packet shows that the last ones were held up.
            # One stalled packet must not hold back the steps after it.
            self._zero += gain * min(error, GRACE * self._period)
        self._newest = max(self._newest, step)

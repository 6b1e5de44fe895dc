"""The lookahead: how many steps ahead the estimator must predict, for its feedback to arrive before it is needed."""

from collections import deque

from common.limits import MAX_LOOKAHEAD

# The lookahead is raised when LATE_ANSWERS_TO_RAISE of the last RECENT_ANSWERS came too late for it.
RECENT_ANSWERS, LATE_ANSWERS_TO_RAISE = 10, 3
EARLY_ANSWERS_TO_LOWER = 30  # in a row


class Lookahead:
    """Follows the link's delay from the estimator's answers themselves, so it needs no message of its own."""

    def __init__(self, steps: int, is_loop: bool = False) -> None:
        self.steps = steps
        # In a control loop a late answer is a missed input. The send that this forces gets a quicker answer than a
        # silence does, and that must not hide the late one.
        self._choose = max if is_loop else min
        self._delays: deque[int] = deque(maxlen=EARLY_ANSWERS_TO_LOWER)  # of recent answers, in steps
        self._delay: int | None = None  # of the answer that counts, among those since the last step

    def on_answer(self, origin_step: int, next_step: int) -> None:
        """An answer that was made at `origin_step` has arrived in time to be used at `next_step`."""
        delay = next_step - origin_step
        if delay > 0:
            self._delay = delay if self._delay is None else self._choose(delay, self._delay)

    def on_step(self) -> None:
        """Only one answer since the last step counts, so the burst that ends a stall counts once."""
        delay, delays = self._delay, self._delays
        if delay is None:
            return
        self._delay = None
        if delay > MAX_LOOKAHEAD:
            delay = MAX_LOOKAHEAD
        delays.append(delay)
        if delay > self.steps and len(delays) >= LATE_ANSWERS_TO_RAISE:
            recent = sorted(list(delays)[-RECENT_ANSWERS:])
            self.steps = max(self.steps, recent[-LATE_ANSWERS_TO_RAISE])
        elif delay < self.steps and len(delays) == EARLY_ANSWERS_TO_LOWER:
            self.steps = min(self.steps, max(delays))

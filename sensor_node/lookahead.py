"""How many steps ahead a reference must be made, for it to be back before it is needed."""

from collections import deque

from common.wire.limits import MAX_LOOKAHEAD

RECENT, TOO_MANY_LATE = 10, 3  # answers
CALM = 30  # answers in a row that had time to spare


class Lookahead:
    """Follows the link's delay from the references themselves, so it costs no message."""

    def __init__(self, steps: int) -> None:
        self.steps = steps
        self._needs: deque[int] = deque(maxlen=CALM)
        self._least: int | None = None

    def note(self, answered_step: int, next_step: int) -> None:
        """A reference that was made at one step has come in time for another."""
        if (need := next_step - answered_step) > 0 and (self._least is None or need < self._least):
            self._least = need

    def take_step(self) -> None:
        """Only the quickest answer since the last step counts, so the burst that ends a stall counts once."""
        if self._least is None:
            return
        need, self._least, needs = min(self._least, MAX_LOOKAHEAD), None, self._needs
        needs.append(need)
        if need > self.steps and len(needs) >= TOO_MANY_LATE:
            self.steps = max(self.steps, sorted(list(needs)[-RECENT:])[-TOO_MANY_LATE])
        elif need < self.steps and len(needs) == CALM:
            self.steps = min(self.steps, max(needs))

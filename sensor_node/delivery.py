"""Two ways to lose less on a bad link: sending again until there is a receipt, and keeping samples for later."""

import bisect
import itertools
import operator
from collections import deque
from collections.abc import Iterator

from common.wire.backfill import Kept, packed
from common.wire.messages import Backfill, Missing

# With no receipt for this long, and for this many messages, the estimator is taken to be out of reach.
CUT_OFF_SECONDS, CUT_OFF_MESSAGES = 15.0, 10


class Receipts:
    """Only the newest message matters, so what is sent again is always the present sample."""

    def __init__(self, step_seconds: float) -> None:
        self.has_lost = False
        self._cut_off_steps = CUT_OFF_SECONDS / step_seconds
        self._awaited: int | None = None  # the step of the newest message, until its receipt comes
        self._unanswered, self._since = 0, 0

    def sent(self, step: int) -> None:
        self._since = self._since if self._unanswered else step
        self._awaited, self._unanswered = step, self._unanswered + 1

    def take(self, step: int) -> None:
        self._unanswered = 0
        if step == self._awaited:
            self._awaited = None

    def is_overdue(self, step: int, lookahead: int) -> bool:
        is_overdue = self._awaited is not None and step - self._awaited >= lookahead
        self.has_lost |= is_overdue
        return is_overdue

    def have_stopped(self, step: int, lookahead: int) -> bool:
        return self._unanswered > CUT_OFF_MESSAGES and step - self._since >= max(self._cut_off_steps, 2 * lookahead)


class Store:
    """The newest samples, for the estimator to ask for after an outage."""

    def __init__(self, most: int) -> None:
        self.samples: deque[Kept] = deque(maxlen=most)

    def first_after(self, step: int) -> int | None:
        return next((kept for kept, _ in self._from(step + 1)), None)

    def answer(self, missing: Missing, unit: float) -> Backfill:
        wanted = itertools.takewhile(lambda kept: kept[0] <= missing.last, self._from(missing.first))
        return packed(missing, wanted, unit)

    def _from(self, step: int) -> Iterator[Kept]:
        return itertools.islice(self.samples, bisect.bisect_left(self.samples, step, key=operator.itemgetter(0)), None)

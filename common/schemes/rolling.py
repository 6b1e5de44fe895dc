"""References that both ends make for themselves: each send leaves a state, which they roll forward with F."""

import bisect
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from common.schemes.base import Agreed
from common.wire.messages import Session
from etvbf.arrays import Matrix, Vector
from etvbf.triggers.budget import level_after

SeenAfter = Callable[[Vector, int], Sequence[float]]  # the measurement of a state that has moved on for some steps


class _Send(NamedTuple):
    state: Vector | None  # None until it is known
    level: int
    lookahead: int


class RolledStates:
    """The state in force at a step is that of the newest send that is at least its own lookahead old."""

    def __init__(self, session: Session, lookahead: int, seen_after: SeenAfter | None = None) -> None:
        self._seen_after = seen_after or self._linearly
        self._F = np.array(session.F)
        self._views: list[Matrix] = [np.array(session.H)]  # H F^j
        self._rate, self._max_silence = session.rate, session.max_silence
        self._steps: list[int] = []
        self._sends: dict[int, _Send] = {}
        if session.first_step == 1 and not session.station:  # Stations may each have another prior.
            self.add(0, np.array(session.x0), 0, lookahead)

    def add(self, step: int, state: Vector | None, level: int, lookahead: int) -> None:
        if step not in self._sends:
            bisect.insort(self._steps, step)
        self._sends[step] = _Send(state, level, lookahead)

    def answer(self, step: int, state: Sequence[float] | Vector) -> None:
        """The state of an earlier send has become known."""
        if send := self._sends.get(step):
            self._sends[step] = _Send(np.array(state), send.level, send.lookahead)

    def at(self, step: int) -> Agreed | None:
        for index in reversed(range(bisect.bisect_left(self._steps, step))):
            sent = self._steps[index]
            (state, level, lookahead), age = self._sends[sent], step - sent
            if age >= lookahead or not sent:  # The prior counts as a send at step 0 that is in force at once.
                if state is None or age > self._max_silence + lookahead:
                    return None
                return Agreed(self._seen_after(state, age), round(level_after(level, self._rate, age)))
        return None

    def _linearly(self, state: Vector, steps: int) -> Sequence[float]:
        while len(self._views) <= steps:
            self._views.append(self._views[-1] @ self._F)
        return self._views[steps].dot(state).tolist()  # type: ignore[no-any-return]

    def forget(self, step: int) -> None:
        steps = self._steps
        while len(steps) > 1 and steps[1] + self._sends[steps[1]].lookahead <= step:
            del self._sends[steps.pop(0)]

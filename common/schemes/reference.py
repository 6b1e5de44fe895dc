"""The reference that a step's sample is compared with. Both ends run this code, so they agree on it."""

import bisect
from collections.abc import Sequence

import numpy as np
from msgspec import Struct

from common.wire.messages import Session
from etvbf.arrays import Matrix, Vector
from etvbf.triggers.rules import level_after


class Agreed(Struct, frozen=True, gc=False):
    value: Sequence[float]
    level: int  # the trigger in force travels with the reference


class Predictions:
    """`every-step`: the estimator sends a reference for each step."""

    def __init__(self) -> None:
        self._by_step: dict[int, Agreed] = {}

    def add(self, step: int, value: Sequence[float], level: int) -> None:
        self._by_step[step] = Agreed(value, level)

    def at(self, step: int) -> Agreed | None:
        return self._by_step.get(step)

    def forget(self, step: int) -> None:
        """Call it for each step in turn, once no one will ask about that step."""
        self._by_step.pop(step, None)


class RolledStates:
    """`on-change` and `none`: a send leaves a state, which both ends roll forward with F.

    The state in force at a step is that of the newest send that is at least `lookahead` steps old.
    """

    def __init__(self, session: Session) -> None:
        self._F = np.array(session.F)
        self._views: list[Matrix] = [np.array(session.H)]  # H F^j
        self._rate = session.rate
        self._lookahead = session.lookahead if session.feedback == "on-change" else 1
        self._oldest_use = session.max_silence + self._lookahead
        self._steps: list[int] = []
        self._sends: dict[int, tuple[Vector | None, int]] = {}
        if session.first_step == 1:
            self.add(0, session.x0, 0)

    def add(self, step: int, state: Sequence[float] | Vector | None, level: int) -> None:
        """Notes a send. Its state is None until the estimator's answer comes."""
        if step not in self._sends:
            bisect.insort(self._steps, step)
        self._sends[step] = (None if state is None else np.array(state), level)

    def answer(self, step: int, state: Sequence[float]) -> None:
        if step in self._sends:
            self.add(step, state, self._sends[step][1])

    def at(self, step: int) -> Agreed | None:
        # The prior counts as a send at step 0 that is in force at once.
        in_force = bisect.bisect_right(self._steps, max(step - self._lookahead, 0))
        if not in_force:
            return None
        sent = self._steps[in_force - 1]
        (state, level), age = self._sends[sent], step - sent
        if state is None or age > self._oldest_use:
            return None
        while len(self._views) <= age:
            self._views.append(self._views[-1] @ self._F)
        return Agreed(self._views[age].dot(state).tolist(), round(level_after(level, self._rate, age)))

    def forget(self, step: int) -> None:
        while len(self._steps) > 1 and self._steps[1] + self._lookahead <= step:
            del self._sends[self._steps.pop(0)]


def references_for(session: Session) -> Predictions | RolledStates:
    return Predictions() if session.feedback == "every-step" else RolledStates(session)


class TrackerCode:
    """Rounds the sensor's own state for the mode `none`, as small whole steps away from its measurement."""

    def __init__(self, session: Session) -> None:
        self._lift = np.linalg.pinv(np.array(session.H))
        self._resolution = np.array(session.resolution)

    def encode(self, state: Vector, z: Sequence[float]) -> list[int]:
        steps = np.nan_to_num((state - self._lift.dot(z)) / self._resolution)
        return [round(step) for step in steps.clip(-(2.0**61), 2.0**61).tolist()]

    def decode(self, code: list[int], z: Sequence[float]) -> Vector:
        state: Vector = self._lift.dot(z) + self._resolution * code
        return state

"""References that each end works out for itself, by extrapolating the state that goes with the newest measurement."""

import bisect
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from common.schemes.base import Projection, Reference
from common.wire.messages import Session, TargetDescription
from etvbf.arrays import Matrix, Vector
from etvbf.triggers.budget import level_after


class LinearProjection:
    """Gives H F^(end − start) x for a linear model with constant matrices."""

    def __init__(self, model: TargetDescription) -> None:
        self._F = np.array(model.F)
        self._matrices: list[Matrix] = [np.array(model.H)]  # H F^j, by j

    def __call__(self, x: Vector, start: int, end: int) -> list[float]:
        return self.matrix(end - start).dot(x).tolist()  # type: ignore[no-any-return]

    def matrix(self, steps: int) -> Matrix:
        while len(self._matrices) <= steps:
            self._matrices.append(self._matrices[-1] @ self._F)
        return self._matrices[steps]


class _SentState(NamedTuple):
    x: Vector | None  # None while the sensor waits for the estimator to send it
    level: int
    lookahead: int


class ExtrapolatedReferences:
    """Keeps a state for each measurement sent. A state comes into force `lookahead` steps after its measurement."""

    def __init__(self, session: Session, lookahead: int, project: Projection, prior: ArrayLike | None) -> None:
        """`prior` is the state that is in force before the first measurement, if there is one."""
        self._project = project
        self._rate, self._max_silence = session.rate, session.max_silence
        self._steps: list[int] = []
        self._states: dict[int, _SentState] = {}
        # The prior counts as a state sent at step 0. A station gets none, because stations may have different priors.
        if prior is not None and session.first_step == 1 and not session.station:
            self.add(step=0, x=np.array(prior), level=0, lookahead=lookahead)

    def add(self, step: int, x: Vector | None, level: int, lookahead: int) -> None:
        if step not in self._states:
            bisect.insort(self._steps, step)
        self._states[step] = _SentState(x, level, lookahead)

    def set_state(self, step: int, x: Sequence[float]) -> None:
        """Fills in the state of a measurement that was added without one."""
        if sent := self._states.get(step):
            self._states[step] = _SentState(np.array(x), sent.level, sent.lookahead)

    def at(self, step: int) -> Reference | None:
        for index in reversed(range(bisect.bisect_left(self._steps, step))):
            sent_step = self._steps[index]
            x, level, lookahead = self._states[sent_step]
            age = step - sent_step
            if age >= lookahead or sent_step == 0:  # The prior is in force at once.
                if x is None or age > self._max_silence + lookahead:
                    return None
                if self._rate:
                    level = round(level_after(level, self._rate, age))
                return Reference(self._project(x, sent_step, step), level)
        return None

    def lookahead_of(self, step: int) -> int:
        return self._states[step].lookahead if step in self._states else 1

    def forget(self, step: int) -> None:
        """Drops the states that a newer one has replaced by this step."""
        steps = self._steps
        while len(steps) > 1 and steps[1] + self._states[steps[1]].lookahead <= step:
            del self._states[steps.pop(0)]

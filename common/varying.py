"""Matrices that vary with the step. Each node takes their functions from its own scenario, never from a message.

So a hello carries a checksum of each, by which the estimator refuses a sensor whose matrices differ from its own.
"""

import bisect
import math
from collections.abc import Callable

import numpy as np

from common.limits import MAX_STEP
from common.wire.messages import TargetDescription
from etvbf.arrays import Vector
from etvbf.errors import InputError, prefix_errors
from etvbf.models.model import Model

# A checksum covers every step up to this one. Later steps are sampled, so that a long run still starts at once.
FULLY_CHECKED_STEPS = 10_000
TOLERANCE = 1e-12  # of the sum of the entries' sizes; it allows for machines that round differently


class Checksums:
    """The checksums of a model's varying matrices, which docs/protocol.md defines. Each step is evaluated once."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._steps = [0]
        # For each of those steps, a row for each matrix: the sum up to there, and the sum of the entries' sizes.
        self._sums = [np.zeros((len(model.varying), 2))]

    def for_hello(self, last_step: int | None) -> dict[str, float] | None:
        return dict(zip(self.model.varying_names, self._up_to(last_step)[:, 0].tolist(), strict=True)) or None

    def check(self, target: TargetDescription) -> None:
        """Raises InputError unless the hello's varying matrices are those of the model."""
        theirs, names = target.varying or {}, self.model.varying_names
        advice = "give both the same scenario"
        for name in sorted({*theirs} ^ {*names}):
            node = "sensor" if name in theirs else "estimator"
            raise InputError(f"model.{name} varies with the step only in the {node}'s scenario; {advice}")
        for name, (total, size) in zip(names, self._up_to(target.last_step), strict=True):
            if abs(theirs[name] - total) > TOLERANCE * size:
                raise InputError(f"the two nodes differ on model.{name}, which must depend on the step alone; {advice}")

    def _up_to(self, last_step: int | None) -> Vector:
        last = (last_step or MAX_STEP) if self.model.varying else 0
        while (k := self._steps[-1] + math.ceil(max(self._steps[-1] - FULLY_CHECKED_STEPS, 1) / 500)) <= last:
            with prefix_errors("model."):
                matrices = [each.at(k).ravel() for each in self.model.varying]
            terms = [(np.sin(k + np.sqrt(np.arange(len(each)))) @ each, np.abs(each).sum()) for each in matrices]
            self._sums.append(self._sums[-1] + terms)
            self._steps.append(k)
        return self._sums[bisect.bisect_right(self._steps, last) - 1]


class VaryingProjection:
    """Moves a state through the F of each step, and measures it. `measure` takes a state and its step.

    A silence asks for one state at step after step, so the work continues from the last call where it can.
    """

    def __init__(self, model: Model, measure: Callable[[Vector, int], Vector] | None = None) -> None:
        self._model = model
        self._measure = measure or (lambda x, step: model.at(step).H @ x)
        self._origin: tuple[bytes, int] | None = None
        self._x, self._step = model.x0, 0

    def __call__(self, x: Vector, start: int, end: int) -> list[float]:
        if self._origin != (origin := (x.tobytes(), start)) or end < self._step:
            self._origin, self._x, self._step = origin, x, start
        self._x, self._step = self._model.transition(self._step, end) @ self._x, end
        return self._measure(self._x, end).tolist()  # type: ignore[no-any-return]

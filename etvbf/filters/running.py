"""A filter at work: its packed state, and the compiled step that advances it."""

import functools
import struct
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from etvbf.arrays import Matrix
from etvbf.filters import design_named
from etvbf.filters.base import BLANK, MEASUREMENT, SILENCE, Evidence
from etvbf.filters.settings import FilterSettings
from etvbf.models.linear import Model
from etvbf.native.compiler import compiled
from etvbf.native.records import Packed, pack
from etvbf.plugins import check_options


class RunningFilter:
    """Evidence and snapshots are plain bytes, so that a history of them is small and quick to replay."""

    def __init__(self, model: Model, settings: FilterSettings) -> None:
        n, m = model.size
        self.design = design_named(settings.name)
        check_options("filter.options.", settings.name, settings.options, self.design.options)
        self.tuning, self.state = map(pack, self.design.start(model, settings, **settings.options))
        self.description = f"{settings.name} for {n} states and {m} measured"
        self.x = self.state["x"]
        # x, P, R and the iterations, then the weights: all that is logged of a step.
        numbers = self.state.reshape(1).view(np.float64)
        self.numbers = numbers
        self.estimate = numbers[: n + n * n + m * m + 1]
        self.weights = self.state["weights"] if "weights" in (self.state.dtype.names or ()) else np.empty(0)
        self._memory = numbers.data.cast("B")
        self._evidence = struct.Struct(f"{2 + m + m * m}d").pack
        self._no_spread = (0.0,) * (m * m)
        self._m = m
        self.blank = self._evidence(BLANK, 0.0, *(0.0,) * m, *self._no_spread)

    @functools.cached_property
    def advance(self) -> Callable[[bytes], None]:
        """Takes one step on the given evidence. The first use compiles it, or loads it from the cache."""
        step = compiled(self.design.step, self.tuning, self.state, empty_evidence(self._m), purpose=self.description)
        return functools.partial(step, self.tuning.tobytes(), self._memory)

    def measurement(self, z: Sequence[float], spread: Matrix | None = None) -> bytes:
        """`spread` is noise that this measurement is known to have, on top of the noise that the filter learns."""
        return self._evidence(MEASUREMENT, 0.0, *z, *(self._no_spread if spread is None else spread.ravel().tolist()))

    def silence(self, reference: Sequence[float], spread: Matrix, loss: float) -> bytes:
        return self._evidence(SILENCE, loss, *reference, *spread.ravel().tolist())

    def snapshot(self) -> bytes:
        return self._memory.tobytes()

    def restore(self, snapshot: Any) -> None:
        self._memory[:] = snapshot


@functools.cache
def empty_evidence(m: int) -> Packed:
    return pack(Evidence(BLANK, 0.0, np.zeros(m), np.zeros((m, m))))

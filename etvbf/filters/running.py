"""A filter at work: its packed state, and the compiled step that advances it."""

import contextlib
import dataclasses
import functools
import struct
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from etvbf.arrays import Matrix
from etvbf.errors import InputError
from etvbf.filters import design_named
from etvbf.filters.base import BLANK, MEASUREMENT, SILENCE, Design, Estimate, Evidence
from etvbf.filters.fixed_model import with_linear_step
from etvbf.filters.settings import FilterSettings
from etvbf.filters.staging import OwnFunctions, mover_of, stage_for
from etvbf.filters.stepping import Halves, Stage, halves_of
from etvbf.models.functions import takes_dt
from etvbf.models.model import Model, padded
from etvbf.models.uneven import flow_of
from etvbf.native.compiler import compiled
from etvbf.native.records import Packed, pack
from etvbf.plugins import check_options


class RunningFilter:
    """Evidence and snapshots are plain bytes, so that a history of them is small and quick to replay.

    With stations, a step's evidence is theirs joined, in the model's order.
    """

    def __init__(
        self, model: Model, settings: FilterSettings, *, is_probed: bool = False, design: Design | None = None
    ) -> None:
        """`design` takes the place of the one that the settings name."""
        n, m = model.size
        self.model, self.settings = model, settings
        self._named = design or design_named(settings.name)
        check_options("filter.options.", settings.name, settings.options, self._named.options)
        self.design = self._design_for(model, is_probed)
        tuning, state = self.design.start(model, settings, **settings.options)
        self.stage, self.state = pack(stage_for(model, tuning)), pack(state)
        self.own_functions = OwnFunctions(model, self.stage) if OwnFunctions.are_in(model) else None
        self.halves = halves_of(self.design, mover_of(model), min(len(model.stations), 2))
        self.sensors = len(model.stations) or 1
        stations = f" at each of {self.sensors} stations" if self.sensors > 1 else ""
        self.description = f"{settings.name} for {n} states and {m} measured{stations}"
        self.x = self.state["x"]
        # x, P, R and the iterations, then the weights: all that is logged of a step.
        self.numbers = _numbers(self.state)
        self.estimate = self.numbers[: n + n * n + m * m + 1]
        self.weights = self.state["weights"] if "weights" in (self.state.dtype.names or ()) else np.empty(0)
        self._memory = self.numbers.data.cast("B")
        self._evidence = struct.Struct(f"{2 + m + m * m}d").pack
        self._no_spread = (0.0,) * (m * m)
        self._m = m
        self._takes_uneven_steps = False
        self.blank = self._evidence(BLANK, 0.0, *(0.0,) * m, *self._no_spread)
        self.all_blank = self.blank * self.sensors  # a step of which no sensor has told

    def _design_for(self, model: Model, is_probed: bool) -> Design:
        design = self._named
        if model.stations and isinstance(design.for_stations, Design):
            return design.for_stations
        if not model.is_linear:
            self.need_linear_step("stations or a nonlinear model")
        if len(model.stations) > 1 and not design.for_stations:
            raise InputError(f"filter.name: {self.settings.name} takes only one sensor; use etvbf, imm or clset-kf")
        if model.B is not None:
            self.need_linear_step("a control input")
        return design if design.process_noise else with_linear_step(design, is_probed)

    def need_linear_step(self, purpose: str) -> None:
        if self._named.process_noise is None:
            reason = "its step takes evidence alone; docs/extending.md shows a step that also takes the motion"
            raise InputError(f"filter.name: {self.settings.name} cannot take {purpose}, because {reason}")

    def allow_uneven_steps(self) -> None:
        """Call it before the stage is given any length but 1."""
        if not self._takes_uneven_steps:
            self.need_linear_step("uneven steps")
            if self.model.f is not None and not takes_dt(self.model.f):
                raise InputError("f: needs a second parameter, dt, for steps of uneven length")
            self.stage["flow"] = pack(flow_of(self.model.F))
            self._takes_uneven_steps = True

    @contextlib.contextmanager
    def stepping(self, length: float, push: Matrix | float, weight: float = 1.0) -> Iterator[None]:
        """Steps within it have this length in periods, this B u, and this `Stage.weight`."""
        if length != 1.0:
            self.allow_uneven_steps()
        self.stage["length"], self.stage["push"], self.stage["weight"] = length, push, weight
        try:
            yield
        finally:
            self.stage["length"], self.stage["push"], self.stage["weight"] = 1.0, 0.0, 1.0

    @functools.cached_property
    def advance(self) -> Callable[[bytes], None]:
        """Takes one step on the given evidence. The first use compiles it, or loads it from the cache."""
        return self._bound(_whole_step(self.halves), self.description, empty_evidence(self._m, self.sensors))

    @functools.cached_property
    def _look_ahead(self) -> Callable[[], None]:
        return self._bound(self.halves.look_ahead, f"the prediction of {self.description}")

    def _bound(self, function: Callable[..., None], purpose: str, *more: Packed) -> Callable[..., None]:
        native = compiled(function, self.stage, self.state, *more, purpose=purpose)
        bound = functools.partial(native, _numbers(self.stage).data.cast("B"), self._memory)
        return self.own_functions.checking(bound, self._memory) if self.own_functions else bound

    def expected(self) -> list[list[float]]:
        """What each sensor is expected to measure in the next step: the reference to feed back."""
        self._look_ahead()
        rows: list[list[float]] = self.stage["posts"]["expected"].tolist()
        return [row[:m] for row, m in zip(rows, self.model.widths, strict=True)]

    def noises(self) -> list[Matrix]:
        """The noise that each sensor is now believed to have."""
        stack = self.state["sensors"]["R"] if self.sensors > 1 else [self.state["R"]]
        return [R[:m, :m].copy() for R, m in zip(stack, self.model.widths, strict=True)]

    def measurement(self, z: Sequence[float], spread: Matrix | None = None) -> bytes:
        """`spread` is noise that this measurement is known to have, on top of the noise that the filter learns."""
        if spread is None and len(z) == self._m:
            return self._evidence(MEASUREMENT, 0.0, *z, *self._no_spread)
        return self._with_spread(MEASUREMENT, 0.0, z, np.zeros((0, 0)) if spread is None else spread)

    def silence(self, reference: Sequence[float], spread: Matrix, loss: float) -> bytes:
        return self._with_spread(SILENCE, loss, reference, spread)

    def _with_spread(self, kind: int, loss: float, value: Sequence[float], spread: Matrix) -> bytes:
        if len(value) < self._m:  # from a station that measures fewer values than another
            value, spread = [*value, *[0.0] * (self._m - len(value))], padded(spread, self._m, 0.0)
        return self._evidence(kind, loss, *value, *spread.ravel().tolist())

    def first_states(self, guesses: Matrix) -> Packed:
        """The state that this filter would start with for each row as x0. Call it before the first step.

        Starting a filter costs more than a short series does, so it is avoided where that can be done.
        """
        if (guesses == self.model.x0).all():
            states = np.tile(self.numbers, (len(guesses), 1))
        elif len(guesses) == 1 or self._copies_of_x0 is None:
            states = np.array([self._started_from(x0) for x0 in guesses])
        else:
            places, entries = self._copies_of_x0
            states = np.tile(self.numbers, (len(guesses), 1))
            states[:, places] = guesses[:, entries]
        return states.view(self.state.dtype)[:, 0]

    @functools.cached_property
    def _copies_of_x0(self) -> tuple[Any, ...] | None:
        """Where the first state holds each entry of x0; None if it depends on x0 in any other way."""
        x0 = self.model.x0
        probe = x0 + np.sqrt(np.arange(len(x0)) + 0.3)
        moved = self._started_from(probe)
        places, entries = np.nonzero((moved[:, None] == probe) & (self.numbers[:, None] == x0))
        return (places, entries) if len(places) == np.sum(moved != self.numbers) else None

    def _started_from(self, x0: Matrix) -> Matrix:
        model = dataclasses.replace(self.model, x0=x0)
        return _numbers(pack(self.design.start(model, self.settings, **self.settings.options)[1]))

    def snapshot(self) -> bytes:
        return self._memory.tobytes()

    def restore(self, snapshot: Any) -> None:
        self._memory[:] = snapshot


def _numbers(record: Packed) -> Matrix:
    return record.reshape(1).view(np.float64)


@functools.cache
def _whole_step(halves: Halves) -> Callable[..., None]:
    look_ahead, take = halves

    def advance(stage: Stage, state: Estimate, evidence: list[Evidence]) -> None:
        look_ahead(stage, state)
        take(stage, state, evidence)

    return advance


@functools.cache
def empty_evidence(m: int, sensors: int) -> Packed:
    return np.stack([pack(Evidence(BLANK, 0.0, np.zeros(m), np.zeros((m, m))))] * sensors)

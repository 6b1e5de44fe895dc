"""The paper's loop on a perfect link, compiled: feed back, trigger, filter. It runs a batch of series."""

import copy
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from etvbf.arrays import Matrix, Vector
from etvbf.filters.base import BLANK, MEASUREMENT, SILENCE, UNKNOWN, Estimate, Evidence
from etvbf.filters.running import RunningFilter, empty_evidence
from etvbf.filters.stepping import Halves, Post, Stage
from etvbf.models.cubature import difference
from etvbf.models.model import Model, padded
from etvbf.native.arrays import fetch
from etvbf.native.callback import Callback, call_back
from etvbf.native.compiler import compiled, kernel
from etvbf.native.linalg import identity_like, outer, total, with_item
from etvbf.native.records import overwrite, pack
from etvbf.triggers.base import SurpriseTrigger
from etvbf.triggers.periodic import Periodic
from etvbf.triggers.running import RunningTrigger


class Steps(NamedTuple):
    """What happens at each step, indexed by series and then step. The last two may have one entry for all of either."""

    z: Matrix  # the sensors' values side by side; NaN is a missing one
    zeta: Matrix  # each sensor's random number
    lengths: Matrix  # in periods
    pushes: Matrix  # B u


def even_steps(z: Matrix, zeta: Matrix, model: Model) -> Steps:
    return Steps(z, zeta, np.ones((1, 1)), np.zeros((1, 1, len(model.F))))


@dataclass
class Sender:
    column: int  # its first in z
    width: int
    Y: Matrix
    spread: Matrix  # Y⁻¹
    silent_kind: int  # the evidence that a silence is: SILENCE, or BLANK for a trigger with no Y
    longest_silence: int  # A periodic sender is one that never fires, and has this as its limit.
    waited_before: int  # the first step, which sets when a periodic sender begins
    callback: float = 0.0  # of a trigger that the loop cannot run itself
    waited: int = 0
    was_forced: bool = False


@kernel
def row_of(array: Matrix, series: int, k: int) -> int:
    return int(min(series, len(array) - 1) * array.shape[1] + min(k, array.shape[1] - 1))


@kernel
def observe(sender: Sender, post: Post, evidence: Evidence, samples: Matrix, series: int, k: int, limit: float) -> None:
    """Sets the step's evidence as a sensor and an estimator would between them."""
    z, gaps = post.expected, 0.0 * post.angles
    for i in range(len(z)):
        if i < sender.width:
            value = samples[series, k, int(sender.column) + i]
            z, gaps = (z, with_item(gaps, i, 1.0)) if math.isnan(value) else (with_item(z, i, value), gaps)
    if total(gaps) == sender.width:
        evidence.kind, sender.waited, sender.was_forced = BLANK, sender.waited + 1, False
        return
    # A silence could not tell which values were missing, so a sample with gaps is always sent.
    must, error = total(gaps) > 0 or sender.waited >= sender.longest_silence, difference(z, post.expected, post.angles)
    fires = call_back(sender.callback, int(must)) > 0 if sender.callback else float(error @ sender.Y @ error) > limit
    if fires or must:
        evidence.kind, evidence.value = MEASUREMENT, z
        evidence.spread = UNKNOWN * identity_like(sender.Y) * outer(gaps, gaps)
        sender.waited, sender.was_forced = 0, not fires and sender.silent_kind == SILENCE
    else:
        evidence.kind, evidence.value, evidence.spread = sender.silent_kind, post.expected, sender.spread
        sender.waited, sender.was_forced = sender.waited + 1, False


@dataclass
class Desk:
    """The loop's working space."""

    state: Estimate
    senders: list[Sender]
    evidence: list[Evidence]
    series: int
    k: int
    sensor: int
    x_before: Vector
    P_before: Matrix


@functools.cache
def _loop_over(halves: Halves, note: Callable[..., None]) -> Callable[..., None]:
    look_ahead, take = halves

    def loop(stage: Stage, desk: Desk, firsts: list[Estimate], steps: Steps, sheet: Any) -> None:
        """Here `steps.zeta` holds the limits that the random numbers give."""
        state, senders, lengths, pushes = desk.state, desk.senders, steps.lengths, steps.pushes
        for series in range(len(steps.z)):
            overwrite(state, firsts[series])
            for i in range(len(senders)):
                senders[i].waited = senders[i].waited_before
            for k in range(steps.z.shape[1]):
                stage.length = float(lengths.flat[row_of(lengths, series, k)])
                stage.push = fetch(pushes, row_of(pushes, series, k), stage.push)
                desk.series, desk.k, desk.x_before, desk.P_before = series, k, state.x, state.P
                look_ahead(stage, state)
                for i in range(len(senders)):
                    desk.sensor = i
                    observe(senders[i], stage.posts[i], desk.evidence[i], steps.z, series, k, steps.zeta[series, k, i])
                note(stage, desk, take(stage, state, desk.evidence), sheet, series, k)

    return loop


class Loop:
    """`note(stage, desk, log_likelihood, sheet, series, k)` is a kernel that writes down what is wanted of a step."""

    def __init__(
        self,
        running: RunningFilter,
        triggers: Sequence[RunningTrigger],
        note: Callable[..., None],
        sends_first: bool = False,
    ) -> None:
        """With `sends_first`, no sensor has a reference for its first sample."""
        self._running, self._triggers, self._note = running, triggers, note
        (n, m), widths = running.model.size, running.model.widths
        senders = [_sender(trigger, sum(widths[:i]), widths[i], m, sends_first) for i, trigger in enumerate(triggers)]
        evidence = empty_evidence(m, len(senders))
        self._desk = pack(Desk(running.state, senders, evidence, 0, 0, 0, np.zeros(n), np.zeros((n, n))))  # type: ignore[arg-type]

    def run(self, first_guesses: Matrix, steps: Steps, sheet: Any) -> None:
        """Safe to call from several threads at once, unless the model has functions of the user's own."""
        running, desk, limits = self._running, self._desk.copy(), np.empty(steps.zeta.shape)
        own = running.own_functions
        stage = running.stage if own else running.stage.copy()
        asker = Callback(_Asker(running.model, self._triggers, stage, desk, steps).fires)
        for i, trigger in enumerate(self._triggers):
            if isinstance(trigger.trigger, SurpriseTrigger):
                limits[..., i] = trigger.trigger.limits(steps.zeta[..., i], running.model.widths[i])
            else:
                desk["senders"]["callback"][i] = asker.address
        arguments = (stage, desk, running.first_states(first_guesses), steps._replace(zeta=limits), sheet)
        loop = _loop_over(running.halves, self._note)
        compiled(loop, *arguments, purpose=f"the loop of {running.description}")(*arguments)
        for callback in (own.callback, asker) if own else (asker,):
            callback.raise_any_error()


def _sender(trigger: RunningTrigger, column: int, width: int, m: int, sends_first: bool) -> Sender:
    Y, kind = (np.eye(width), BLANK) if trigger.Y is None else (trigger.Y, SILENCE)
    clock = trigger.trigger if isinstance(trigger.trigger, Periodic) else None
    longest, waited = (
        (clock.every - 1, clock.every - clock.first)
        if clock
        else (trigger.max_silence, sends_first * trigger.max_silence)
    )
    return Sender(column, width, padded(Y, m, 0.0), padded(np.linalg.inv(Y), m, 0.0), kind, longest, waited)


class _Asker:
    """Shows samples to triggers that are plain Python. Each series gets fresh copies of them."""

    def __init__(self, model: Model, triggers: Sequence[RunningTrigger], stage: Any, desk: Any, steps: Steps) -> None:
        self._model, self._fresh, self._stage, self._desk, self._steps = model, triggers, stage, desk, steps
        self._series = -1

    def fires(self, must: int) -> bool:
        series, k, i = (int(self._desk[name]) for name in ("series", "k", "sensor"))
        if series != self._series:
            self._series, self._triggers = series, copy.deepcopy(self._fresh)
            self._times = (
                self._model.period * np.broadcast_to(self._steps.lengths, self._steps.z.shape[:2])[series].cumsum()
            )
        trigger, sender = self._triggers[i], self._desk["senders"][i]
        column, width = int(sender["column"]), int(sender["width"])
        z = self._steps.z[series, k, column : column + width].tolist()
        reference = self._stage["posts"]["expected"][i, :width].tolist()
        if self._model.stations and not must:
            reference = self._model.stations[i].nearest(reference, z)
        time = float(self._times[k])
        fires = bool(must) or trigger.fires(k + 1, z, self._steps.zeta[series, k, i], reference, time=time)
        if fires:
            trigger.sent(k + 1, np.where(np.isnan(z), reference, z).tolist(), time)
        return fires

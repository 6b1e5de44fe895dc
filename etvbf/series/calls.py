"""`estimate` and `smooth`. docs/python.md is their manual."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from etvbf.arrays import Matrix, Vector
from etvbf.checking import from_keywords
from etvbf.errors import InputError
from etvbf.filters.base import MEASUREMENT, SILENCE, UNKNOWN, Design
from etvbf.filters.running import RunningFilter
from etvbf.filters.settings import FilterSettings
from etvbf.models.model import Model, padded
from etvbf.native.compiler import compiled
from etvbf.native.records import pack
from etvbf.series.inputs import TriggerLike, lengths_of, measurements, pushes_of, triggers_of, warn_of_pitfalls
from etvbf.series.loop import Loop, Steps
from etvbf.series.notes import Belief, Sheet, note_for, smooth_backwards
from etvbf.series.start import first_guesses
from etvbf.triggers.running import RunningTrigger

SERIES_AT_ONCE = 1_000  # Each needs a first state, which for `imm` is 15 kB.


@dataclass(frozen=True, eq=False)
class Estimates:
    """Each array has one entry for each step, after an axis for the series if z had one."""

    x: Matrix  # the state
    P: Matrix  # its covariance
    R: Matrix  # the measurement noise that the filter believed in; with stations, one block for each
    sent: NDArray[np.bool_]  # whether the sample was sent; with several stations, one column for each
    log_likelihood: float | Vector  # of all that the filter was told: one number for each series


def estimate(
    z: ArrayLike,
    model: Model,
    filter: str | Design = "imm",
    *,
    times: ArrayLike | None = None,
    u: ArrayLike | None = None,
    trigger: TriggerLike = None,
    seed: int | None = 0,
    **settings: Any,
) -> Estimates:
    """The state at each step, from the measurements up to that step.

    `z` is steps × m, or series × steps × m, and NaN in it is a missing value. `times` are in seconds, and `u` is
    the control input of each step. `trigger` is a name, a dict of `trigger.*` keys or a `Trigger`; by default every
    sample is sent. The other keywords are `filter.*` keys, such as `r=25`. Bad input raises ValueError.
    """
    return _run(z, model, filter, settings, times, u, trigger, seed, smooths=False)


def smooth(
    z: ArrayLike,
    model: Model,
    filter: str | Design = "imm",
    *,
    times: ArrayLike | None = None,
    u: ArrayLike | None = None,
    trigger: TriggerLike = None,
    seed: int | None = 0,
    **settings: Any,
) -> Estimates:
    """As `estimate`, but each x and P also uses the later steps, silences among them."""
    return _run(z, model, filter, settings, times, u, trigger, seed, smooths=True)


def _run(
    z: ArrayLike,
    model: Model,
    filter: str | Design,
    keywords: dict[str, Any],
    times: ArrayLike | None,
    u: ArrayLike | None,
    trigger: TriggerLike,
    seed: int | None,
    smooths: bool,
) -> Estimates:
    if not isinstance(model, Model):
        raise InputError(f"model: expected an etvbf.Model, such as etvbf.constant_velocity(), got {model!r:.60}")
    if not (seed is None or (isinstance(seed, int | np.integer) and seed >= 0)):
        raise InputError(f"seed: expected a whole number from 0 up, got {seed!r:.60}")
    design, name = (filter, "your filter") if isinstance(filter, Design) else (None, filter)
    given, settings = measurements(z, model), from_keywords({"name": name} | keywords, FilterSettings, "filter.")
    warn_of_pitfalls(settings, keywords, model)
    batch = given.reshape(-1, *given.shape[-2:])
    lengths, pushes = lengths_of(times, given.shape[:-1], model), pushes_of(u, given.shape[:-1], model)
    running = RunningFilter(model, settings, is_probed=True, design=design)
    if (lengths != 1).any():
        running.allow_uneven_steps()
    triggers, guesses = triggers_of(trigger, running), first_guesses(batch, model, settings.r)
    steps = Steps(batch, np.random.default_rng(seed).random((*batch.shape[:2], len(triggers))), lengths, pushes)

    sheet = _blank_sheet(batch.shape[:2], model, smooths)
    loop = Loop(running, triggers, note_for(running.design, running.sensors > 1), model.starts_from_data)
    if smooths and model.starts_from_data and model.f is None:
        sheet.first[:] = (batch == batch).any(axis=2).argmax(axis=1)
    for first in range(0, len(batch), SERIES_AT_ONCE):
        some = slice(first, first + SERIES_AT_ONCE)
        part = Steps(*(array if len(array) == 1 else array[some] for array in steps))
        loop.run(guesses[some], part, Sheet(*(array[some] for array in sheet)))
    if smooths:
        like = pack(Belief(model.x0, model.P0))
        compiled(smooth_backwards, sheet, like, purpose=f"the smoother for {len(model.F)} states")(sheet, like)
    if not math.isfinite(sheet.x.sum() + sheet.P.sum()):
        raise InputError(f"{running.description} diverged; check the model and the size of its noises")

    sent, fit = sheet.kinds == MEASUREMENT, sheet.fit + _constant_of_fit(sheet.kinds, batch, model, triggers)
    arrays = sheet.x, sheet.P, _blocks(sheet.R, model.widths), sent if running.sensors > 1 else sent[..., 0], fit
    parts: list[Any] = [array if given.ndim == 3 else array[0] for array in arrays]
    return Estimates(*parts)


def _blank_sheet(shape: tuple[int, ...], model: Model, smooths: bool) -> Sheet:
    (n, m), sensors, back = model.size, len(model.widths), shape if smooths else (0, 0)
    return Sheet(
        x=np.empty((*shape, n)),
        P=np.empty((*shape, n, n)),
        R=np.empty((*shape, sensors, m, m)),
        kinds=np.empty((*shape, sensors), np.int8),
        fit=np.zeros(shape[0]),
        first=np.full(shape[0], -1),
        x_prior=np.empty((*back, n)),
        gain=np.empty((*back, n, n)),
        P_rest=np.empty((*back, n, n)),
    )


def _constant_of_fit(kinds: Matrix, z: Matrix, model: Model, triggers: list[RunningTrigger]) -> Vector:
    """What the filters leave out of the density of a measurement, and of the chance of a silence."""
    m, constant = model.size[1], np.zeros(len(z))
    for i, values in enumerate(np.split(z, np.cumsum(model.widths)[:-1], axis=-1)):
        sent, Y = kinds[..., i] == MEASUREMENT, triggers[i].Y
        seen = np.count_nonzero((values == values) & sent[..., None], axis=(1, 2))
        constant += 0.5 * ((m * sent.sum(axis=1) - seen) * math.log(UNKNOWN) - seen * math.log(math.tau))
        if Y is not None:
            constant -= 0.5 * (kinds[..., i] == SILENCE).sum(axis=1) * np.linalg.slogdet(padded(Y, m, 1 / UNKNOWN))[1]
    return constant


def _blocks(noises: Matrix, widths: list[int]) -> Matrix:
    if len(widths) == 1:
        return noises[:, :, 0]
    whole = np.zeros((*noises.shape[:2], sum(widths), sum(widths)))
    for i, (end, width) in enumerate(zip(np.cumsum(widths), widths, strict=True)):
        whole[..., end - width : end, end - width : end] = noises[:, :, i, :width, :width]
    return whole

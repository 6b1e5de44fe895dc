"""Checks the arrays and the trigger that `estimate` and `smooth` are given."""

import copy
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from etvbf.arrays import Matrix, finite_array, in_seconds
from etvbf.checking import from_keywords
from etvbf.errors import InputError
from etvbf.filters.running import RunningFilter
from etvbf.filters.settings import FilterSettings
from etvbf.filters.staging import mover_of
from etvbf.limits import MAX_MAGNITUDE
from etvbf.models.model import Model
from etvbf.triggers.base import Trigger
from etvbf.triggers.running import RunningTrigger
from etvbf.triggers.settings import TriggerSettings
from etvbf.triggers.stations import trigger_at

TriggerLike = str | Mapping[str, Any] | Trigger | None
EVEN_ENOUGH = 1e-12  # A step this near to one period is one period.


def measurements(z: ArrayLike, model: Model) -> Matrix:
    """`z` with its shape as given, which is steps × m or series × steps × m. Masked values become NaN."""
    try:
        if hasattr(z, "columns") and hasattr(z, "to_numpy"):  # a data frame, which may have its own mark for a gap
            z = z.astype(float).to_numpy()  # type: ignore[union-attr]
        if np.iscomplexobj(z):
            raise TypeError
        values = np.ma.filled(np.ma.asarray(z, dtype=np.float64), np.nan)
    except (TypeError, ValueError):
        raise InputError("z: expected real numbers, in rows of equal length") from None
    m = sum(model.widths)
    values = values[:, None] if values.ndim == m == 1 else values
    if values.ndim not in (2, 3) or values.shape[-1] != m or not values.size:
        raise InputError(f"z: expected shape steps × {m}, or series × steps × {m}, got {values.shape}")
    if np.fmax.reduce(np.abs(values), axis=None) > MAX_MAGNITUDE:
        raise InputError(f"z: expected finite numbers no larger than {MAX_MAGNITUDE:g}, or NaN for a missing value")
    return np.require(values, requirements=["C", "W"])


def lengths_of(times: ArrayLike | None, shape: tuple[int, ...], model: Model) -> Matrix:
    """Each step's length in periods. The first is one period. `shape` is z's, less its last axis."""
    if times is None:
        return np.ones((1, 1))
    seconds = _for_each_step("times", in_seconds("times", times), shape, ())
    lengths = np.ones(seconds.shape)
    lengths[:, 1:] = np.diff(seconds) / model.period
    if (lengths < 0).any():
        step = int(np.argwhere(lengths < 0)[0, 1])
        raise InputError(f"times: must not decrease, but the one at index {step} is before the one at {step - 1}")
    lengths[np.abs(lengths - 1) < EVEN_ENOUGH] = 1.0
    return lengths


def pushes_of(u: ArrayLike | None, shape: tuple[int, ...], model: Model) -> Matrix:
    """B u for each step."""
    if u is None:
        return np.zeros((1, 1, len(model.F)))
    B = model.control_matrix()
    inputs, width = finite_array("u", u), B.shape[1]
    inputs = inputs[:, None] if inputs.ndim == width == 1 else inputs
    return np.ascontiguousarray(_for_each_step("u", inputs, shape, (width,)) @ B.T)


def _for_each_step(name: str, values: Matrix, shape: tuple[int, ...], each: tuple[int, ...]) -> Matrix:
    """With an axis for the series, which may all share one."""
    allowed = dict.fromkeys([shape[-1:] + each, shape + each])
    if values.shape not in allowed:
        raise InputError(f"{name}: expected shape {' or '.join(map(str, allowed))} to go with z, got {values.shape}")
    return values.reshape(-1, shape[-1], *each)


def warn_of_pitfalls(settings: FilterSettings, keywords: Mapping[str, Any], model: Model) -> None:
    name = settings.name
    if "q" in keywords and (name in ("etvbf", "vbf") or (name == "imm" and mover_of(model) != "own")):
        instead = "it learns the process noise" if name == "imm" else "give it q_bank"
        warnings.warn(f"{name} does not read q; {instead}", stacklevel=4)
    if name.startswith("vbakf") and model.P0.max() > 1e3 * np.max(settings.r):
        warnings.warn(f"{name} takes a vague P0 for measurement noise; give the model x0 and P0", stacklevel=4)


def triggers_of(trigger: TriggerLike, running: RunningFilter) -> list[RunningTrigger]:
    """One for each sensor."""
    own = trigger if isinstance(trigger, Trigger) else None
    keys = {"kind": trigger or "always"} if trigger is None or isinstance(trigger, str) else {} if own else trigger
    if not isinstance(keys, Mapping):
        wanted = 'a name such as "stochastic", a dict of trigger keys, or an instance of etvbf.Trigger'
        raise InputError(f"trigger: expected {wanted}, got {trigger!r:.60}")
    implied = {"kind": "threshold" if "radius" in keys else "periodic" if "every" in keys else "stochastic"}
    settings, model = from_keywords(implied | dict(keys), TriggerSettings, "trigger."), running.model
    if settings.rate is not None:
        raise InputError("trigger.rate: an estimator process holds this budget, so use scenarios.simulate for it")
    triggers = [
        trigger_at(model, i, settings, running.settings.r, copy.deepcopy(own)) for i in range(len(model.stations))
    ] or [RunningTrigger(settings, len(model.H), model.period, copy.deepcopy(own))]
    if triggers[0].Y is not None and not running.design.reads_silences:
        warnings.warn(f"{running.settings.name} cannot read a silence, so every sample is sent", stacklevel=4)
        return triggers_of(None, running)
    return triggers

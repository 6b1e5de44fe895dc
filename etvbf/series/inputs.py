"""Checks the arguments of `estimate` and `smooth`, and converts them to the form that the compiled loop takes."""

import copy
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from etvbf.arrays import Matrix, finite_array, measured_array
from etvbf.checking import from_keywords
from etvbf.conversion import to_seconds
from etvbf.errors import InputError, prefix_errors
from etvbf.filters.running import RunningFilter
from etvbf.filters.settings import FilterSettings
from etvbf.filters.stepping.motion import has_user_motion
from etvbf.limits import MAX_SECONDS
from etvbf.models.location import stationary_state
from etvbf.models.model import Model
from etvbf.models.units import check_units
from etvbf.triggers.base import Trigger
from etvbf.triggers.running import RunningTrigger
from etvbf.triggers.settings import TriggerSettings
from etvbf.triggers.stations import make_station_trigger

TriggerLike = str | Mapping[str, Any] | Trigger | None
LENGTH_TOLERANCE = 1e-12  # A step this close to one period counts as exactly one period.
VAGUE_P0_RATIO = 1e3  # A P0 that is this many times `filter.r` counts as vague.
USER_FRAME = 4  # the `stacklevel` at which a warning points to the user's call of `estimate` or `smooth`


def check_measurements(z: ArrayLike, model: Model, r: ArrayLike) -> Matrix:
    """Returns z as an array of steps × m, or of series × steps × m. `r` is the setting `filter.r`."""
    values = measured_array("z", z)
    m = sum(model.measurement_sizes)
    if values.ndim == 1 and m == 1:
        values = values[:, None]
    if values.ndim not in (2, 3) or values.shape[-1] != m or not values.size:
        raise InputError(f"z: expected shape steps × {m}, or series × steps × {m}, got {values.shape}")
    if model.stations:
        with prefix_errors("z: "):
            doubts = check_units(model, split_by_sensor(values, model), r)
        for doubt in doubts:
            warnings.warn(f"z: {doubt}", stacklevel=USER_FRAME)
    return np.require(values, requirements=["C", "W"])


def initial_guesses(z: Matrix, H: Matrix, model: Model, r: ArrayLike) -> Matrix:
    """Returns x0 for each series, given z and H as in `SeriesInput`. `r` is the setting `filter.r`.

    If the model has no x0, each series gets one from its first measured values.
    """
    if not model.starts_from_data:
        return np.broadcast_to(model.x0, (len(z), len(model.x0)))
    first_steps = np.argmax(~np.isnan(z), axis=1)  # for each series and each column
    first_values = np.take_along_axis(z, first_steps[:, None], axis=1)[:, 0]
    if H.shape[1] > 1:  # Each first value has the row of H of its own step.
        series, columns = np.indices(first_steps.shape)
        rows = H[series % len(H), first_steps, columns]
        return np.asarray(np.linalg.pinv(rows) @ np.nan_to_num(first_values)[..., None])[..., 0]
    if model.stacked_H is not None:
        return np.asarray(np.nan_to_num(first_values) @ np.linalg.pinv(model.stacked_H).T)
    return np.array([stationary_state(model, split_by_sensor(values, model), r) for values in first_values])


def split_by_sensor(z: Matrix, model: Model) -> list[Matrix]:
    """Splits z's last axis, which holds the sensors' values side by side."""
    return np.split(z, np.cumsum(model.measurement_sizes)[:-1], axis=-1)


def step_lengths(times: ArrayLike | None, shape: tuple[int, ...], model: Model) -> Matrix:
    """Returns each step's length in periods. The first step is one period. `shape` is z's, without its last axis."""
    if times is None:
        return np.ones((1, 1))
    seconds: Matrix = to_seconds("times", times)
    if seconds.shape != shape and seconds.shape in ((shape[-1], 1), (*shape, 1)):  # a table of one column
        seconds = seconds[..., 0]
    seconds = _check_step_axes("times", seconds, shape, ())
    lengths = np.ones(seconds.shape)
    lengths[:, 1:] = np.diff(seconds) / model.period
    if (lengths < 0).any():
        step = int(np.argwhere(lengths < 0)[0, 1])
        raise InputError(f"times: must not decrease, but the one at index {step} is before the one at {step - 1}")
    # Such times are right if the model's period is in the same unit, and its steps are then about one period long.
    if np.abs(seconds).max() > MAX_SECONDS and np.median(lengths[:, 1:] if shape[-1] > 1 else lengths) > 2:
        raise InputError("times: these look like milliseconds; divide them by 1,000, or give datetimes")
    lengths[np.abs(lengths - 1) < LENGTH_TOLERANCE] = 1.0
    return lengths


def control_effects(u: ArrayLike | None, shape: tuple[int, ...], model: Model) -> Matrix:
    """Returns B u for each step. `shape` is z's, without its last axis."""
    for matrix in model.varying:
        matrix.check_length(shape[-1])
    if u is None:
        return np.zeros((1, 1, len(model.F)))
    B = model.stack("B", shape[-1])
    input_count = B.shape[2]
    inputs = finite_array("u", u)
    if inputs.ndim == 1 and input_count == 1:
        inputs = inputs[:, None]
    inputs = _check_step_axes("u", inputs, shape, (input_count,))
    return np.ascontiguousarray(inputs @ B[0].T if len(B) == 1 else (B @ inputs[..., None])[..., 0])


def _check_step_axes(name: str, values: Matrix, shape: tuple[int, ...], item_shape: tuple[int, ...]) -> Matrix:
    """Checks that there is one item for each step. The result has a series axis, of length 1 if all series share it."""
    steps = shape[-1]
    allowed = dict.fromkeys([(steps, *item_shape), (*shape, *item_shape)])
    if values.shape not in allowed:
        raise InputError(f"{name}: expected shape {' or '.join(map(str, allowed))} to go with z, got {values.shape}")
    return values.reshape(-1, steps, *item_shape)


def warn_of_pitfalls(settings: FilterSettings, keywords: Mapping[str, Any], model: Model) -> None:
    name = settings.name
    ignores_q = name in ("etvbf", "vbf") or (name == "imm" and not has_user_motion(model))
    if "q" in keywords and ignores_q:
        instead = "it learns the process noise" if name == "imm" else "give it q_bank"
        warnings.warn(f"{name} does not read q; {instead}", stacklevel=USER_FRAME)
    if name.startswith("vbakf") and model.P0.max() > VAGUE_P0_RATIO * np.max(settings.r):
        problem = f"{name} mistakes a vague P0 for measurement noise"
        warnings.warn(f"{problem}; give the model x0 and P0", stacklevel=USER_FRAME)


def make_triggers(trigger: TriggerLike, running: RunningFilter) -> list[RunningTrigger]:
    """Returns a separate trigger for each sensor."""
    model = running.model
    settings, instance = _parse_trigger(trigger)
    if model.stations:
        r = running.settings.r
        triggers = [
            make_station_trigger(model, i, settings, r, copy.deepcopy(instance)) for i in range(len(model.stations))
        ]
    else:
        triggers = [RunningTrigger(settings, len(model.H), model.period, copy.deepcopy(instance))]
    if triggers[0].has_informative_silences and not running.design.reads_silences:
        warnings.warn(f"{running.settings.name} cannot read a silence, so every sample is sent", stacklevel=USER_FRAME)
        return make_triggers(None, running)
    return triggers


def _parse_trigger(trigger: TriggerLike) -> tuple[TriggerSettings, Trigger | None]:
    """Returns the settings, and the user's own instance if one takes the place of their `kind`."""
    keys: dict[str, Any]
    if trigger is None or isinstance(trigger, str):
        keys = {"kind": trigger or "always"}
    elif isinstance(trigger, Trigger):
        keys = {"kind": trigger}
    elif isinstance(trigger, Mapping):
        keys = dict(trigger)
    else:
        wanted = 'a name such as "stochastic", a dict of trigger keys, or an instance of etvbf.Trigger'
        raise InputError(f"trigger: expected {wanted}, got {trigger!r:.60}")
    instance = keys.pop("kind") if isinstance(keys.get("kind"), Trigger) else None
    if "radius" in keys:
        keys.setdefault("kind", "threshold")
    elif "every" in keys:
        keys.setdefault("kind", "periodic")
    settings = from_keywords(keys, TriggerSettings, "trigger.")
    if settings.rate is not None:
        raise InputError("trigger.rate: only the estimator node can keep to a rate, so use scenarios.simulate for it")
    return settings, instance

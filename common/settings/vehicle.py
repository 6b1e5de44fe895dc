"""The model that a scenario describes."""

import dataclasses
from typing import Any

import numpy as np

from common.settings.keys import ModelSettings
from etvbf.arrays import covariance
from etvbf.errors import InputError, under
from etvbf.models.linear import Model, TrueNoise, on_each_axis


def build_model(settings: ModelSettings) -> Model:
    """The scenario's own model if it gives F, and else the paper's vehicle, with the true noise."""
    if settings.F is not None:
        for key in ("H", "Q", "R"):
            if getattr(settings, key) is None:
                raise InputError(f"model.{key}: needed beside model.F")
    T = settings.period
    F = _given(settings.F, on_each_axis([[1, T], [0, 1]]))
    x0 = _given(settings.x0, [100, 100, 10, 10] if settings.F is None else np.zeros(len(F)))
    with under("model."):
        model = Model(F, _given(settings.H, np.eye(2, 4)), x0, settings.P0)
    n, m = model.size
    Q = _given(settings.Q, 6 * on_each_axis([[T**3 / 3, T**2 / 2], [T**2 / 2, T]]))
    noise = TrueNoise(
        Q=covariance("model.Q", Q, n, may_be_singular=True),
        R=covariance("model.R", _given(settings.R, [[100, 50], [50, 100]]), m),
        Q_swing=_given(settings.Q_swing, 0.5 / 6 if settings.Q is None else 0.0),
        R_swing=_given(settings.R_swing, 50 / 100 if settings.R is None else 0.0),
        swing_steps=settings.swing_steps,
    )
    return dataclasses.replace(model, noise=noise)


def _given(value: Any, default: Any) -> Any:
    return default if value is None else value

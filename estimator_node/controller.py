"""The control law, which comes from the estimator's own scenario. A hello describes only the plant."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from common.schemes.control import Law
from common.settings.control import Weights, check_loop, weights_of
from common.settings.keys import ControlSettings
from common.settings.models import load_own_function
from etvbf.arrays import Matrix, Vector
from etvbf.errors import InputError
from etvbf.limits import MAX_MAGNITUDE
from etvbf.models.functions import call_user_function
from etvbf.models.model import Model


class Controller(NamedTuple):
    law: Law
    gain: Matrix | None  # None for a user's own law


def solve_lqr(F: Matrix, B: Matrix, weights: Weights) -> tuple[Matrix, Matrix]:
    """Returns the LQR gain K, for u = −K x, and the solution S of the control Riccati equation."""
    from scipy.linalg import solve_discrete_are  # It is slow to load, and most estimators have no controller.

    try:
        S = solve_discrete_are(F, B, *weights)
    except ValueError as error:
        raise InputError(f"control.W, control.U: no LQR gain was found for this plant: {error}") from None
    return np.linalg.solve(B.T @ S @ B + weights.U, B.T @ S @ F), S


def controller_for(settings: ControlSettings, model: Model) -> Controller:
    """Raises InputError if the settings do not suit this plant."""
    check_loop(settings, model)
    B = model.control_matrix()
    if settings.law:
        law = functools.partial(_call_own_law, load_own_function("control.law", settings.law), B.shape[1])
        law(model.x0, 0)  # A law that cannot run is refused before the plant depends on it.
        return Controller(law, gain=None)
    gain = np.array(settings.K) if settings.K else solve_lqr(model.F, B, weights_of(settings, *B.shape))[0]
    return Controller(lambda x, _: -gain.dot(x), gain)


def _call_own_law(function: Callable[..., Any], inputs: int, x: Vector, step: int) -> Vector:
    if not np.isfinite(x).all():  # The filter has diverged, and the estimator is about to restart it.
        return np.zeros(inputs)
    u = call_user_function("control.law", function, x, step)
    if len(u) != inputs or np.isnan(u).any():
        raise InputError(f"control.law: must return a number for each column of model.B, got {u} at step {step}")
    return u.clip(-MAX_MAGNITUDE, MAX_MAGNITUDE)

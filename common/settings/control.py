"""The `control.*` keys of a scenario, checked against its plant. It needs only NumPy, since sensors run it too."""

from typing import NamedTuple

import numpy as np

from common.limits import MAX_PLANNED_VALUES
from common.settings.keys import MAX_STATE_LIMIT, ControlSettings
from etvbf.arrays import Matrix, Vector, check_shape, covariance, finite_array
from etvbf.errors import InputError
from etvbf.limits import MAX_STATES
from etvbf.models.model import Model

ON_UNIT_CIRCLE = 1e-7  # An eigenvalue this near to it counts as on it. Rounding moves a repeated one by about 1e-8.
LIMIT_IN_SCALES = 1e6  # the default of `control.limit`, in units of the largest first state or standard deviation


class Weights(NamedTuple):
    """The cost of a step is xᵀ W x + uᵀ U u."""

    W: Matrix
    U: Matrix


def weights_of(settings: ControlSettings, states: int, inputs: int) -> Weights:
    W, U = (1.0 if weight is None else weight for weight in (settings.W, settings.U))
    return Weights(covariance("control.W", W, states, may_be_singular=True), covariance("control.U", U, inputs))


def state_limits(settings: ControlSettings, model: Model) -> Vector:
    """The magnitude of each state beyond which the loop has diverged."""
    assert model.noise
    variances = [matrix.max() for matrix in (model.P0, model.noise.Q, model.noise.R)]
    scale = max(np.abs(model.x0).max(), max(variances) ** 0.5)
    return np.full(len(model.F), settings.limit or min(LIMIT_IN_SCALES * scale, MAX_STATE_LIMIT))


def check_loop(settings: ControlSettings, model: Model) -> None:
    """Raises InputError if the loop could not be stable even on a perfect link. A user's own law is not judged."""
    for key in ("W", "U", "K"):
        finite_array(f"control.{key}", getattr(settings, key) or 0.0)
    F, B = model.F, model.B
    if B is None:
        raise InputError("model.B: needed in a control loop, to say how the inputs move the state")
    states, inputs = B.shape
    if inputs > MAX_STATES:
        raise InputError(f"model.B: expected at most {MAX_STATES} columns, one for each input, got {inputs}")
    if settings.horizon * inputs > MAX_PLANNED_VALUES:
        raise InputError(f"control.horizon: at most {MAX_PLANNED_VALUES // inputs} for a plant with this many inputs")
    W, _ = weights_of(settings, states, inputs)
    for matrix, key, fault in ((B, "model.B", "no input moves"), (model.H.T, "model.H", "no measurement shows")):
        if modes := [size for size in _unreachable(F if matrix is B else F.T, matrix) if size > 1 - ON_UNIT_CIRCLE]:
            mode = f"a mode that does not decay (its eigenvalue has the magnitude {max(modes):.4g})"
            raise InputError(f"{key}: the plant cannot be stabilised, because {fault} {mode}")
    if settings.K is not None:
        K = check_shape("control.K", settings.K, (inputs, states))
        if (radius := np.abs(np.linalg.eigvals(F - B @ K)).max()) > 1 - ON_UNIT_CIRCLE:
            found = f"F − B K has an eigenvalue of magnitude {radius:.4g}, and all must be below 1"
            raise InputError(f"control.K: u = −K x does not stabilise the plant: {found}")
    elif settings.law is None and any(abs(size - 1) < ON_UNIT_CIRCLE for size in _unreachable(F.T, W)):
        raise InputError("control.W: gives no weight to a mode on the unit circle, so no LQR gain stabilises the plant")
    if isinstance(settings.limit, list):
        check_shape("control.limit", settings.limit, (states,))


def _unreachable(F: Matrix, B: Matrix) -> list[float]:
    """The magnitudes of the eigenvalues of F on the part of the state that B cannot reach."""
    tolerance = 1e-10
    lengths = np.linalg.norm(B, axis=0)  # The inputs may have very different units.
    reached, fresh = np.empty((len(F), 0)), B[:, lengths > 0] / lengths[lengths > 0]
    while fresh.size and reached.shape[1] < len(F):
        for _ in range(2):  # The second pass removes what rounding left of the first.
            fresh = fresh - reached @ (reached.T @ fresh)
        directions, sizes, _ = np.linalg.svd(fresh, full_matrices=False)
        directions = directions[:, sizes > tolerance]
        reached, fresh = np.hstack([reached, directions]), F @ directions
    rest = np.linalg.qr(reached, mode="complete")[0][:, reached.shape[1] :]
    return np.abs(np.linalg.eigvals(rest.T @ F @ rest)).tolist()  # type: ignore[no-any-return]

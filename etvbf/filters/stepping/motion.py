"""Kernels that set `StepModel.motion` for the next step. There is one for each kind of motion."""

from collections.abc import Callable

from etvbf.filters.base import Estimate
from etvbf.filters.stepping.step_model import StepModel
from etvbf.models.cubature import linearise, place_points
from etvbf.models.model import Model
from etvbf.models.uneven import discretise
from etvbf.models.vehicles import turn
from etvbf.native.callback import call_back
from etvbf.native.compiler import kernel
from etvbf.native.linalg import with_item

kernel(turn)  # Its own module cannot use @kernel: sensors import that module, and must not load Numba.

# One callback evaluates all of a user's functions, and takes a function's id. The id of a station's h is its index.
F_FUNCTION_ID = -1

MotionKernel = Callable[[StepModel, Estimate], None]


def choose_motion_kernel(model: Model) -> MotionKernel:
    if model.f is None:
        return set_linear_motion
    return _set_user_motion if has_user_motion(model) else _set_turning_motion


def has_user_motion(model: Model) -> bool:
    """True if the model moves by a user's function f, which is plain Python and is not compiled."""
    return model.f is not None and model.f is not turn


@kernel
def set_linear_motion(step_model: StepModel, state: Estimate) -> None:
    motion = step_model.motion
    if step_model.step_in_periods != motion.length:
        motion.F, step_model.control_gain, motion.growth = discretise(step_model.continuous, step_model.step_in_periods)
        motion.length = step_model.step_in_periods
    motion.shift = step_model.control_gain @ step_model.control_effect


@kernel
def _evaluate_turn(step_model: StepModel) -> None:
    for k in range(len(step_model.motion_points)):
        point = step_model.motion_points[k]
        image = turn(point.x, step_model.period * step_model.step_in_periods)
        for i in range(len(image)):
            point.image = with_item(point.image, i, image[i])


@kernel
def _evaluate_user_f(step_model: StepModel) -> None:
    call_back(step_model.callback, F_FUNCTION_ID)


def _make_nonlinear_kernel(evaluate_f: Callable[[StepModel], None]) -> MotionKernel:
    """`evaluate_f` is a kernel that sets the image of each of `StepModel.motion_points`."""

    @kernel
    def set_nonlinear_motion(step_model: StepModel, state: Estimate) -> None:
        motion = step_model.motion
        set_linear_motion(step_model, state)  # This scales the process noise and the control effect.
        precision = place_points(step_model.motion_points, state.x, state.P)
        evaluate_f(step_model)
        no_angles = 0.0 * state.x
        mean, motion.F, motion.bend = linearise(step_model.motion_points, precision, no_angles)
        motion.shift = motion.shift + mean - motion.F @ state.x

    return set_nonlinear_motion


_set_turning_motion = _make_nonlinear_kernel(_evaluate_turn)
_set_user_motion = _make_nonlinear_kernel(_evaluate_user_f)

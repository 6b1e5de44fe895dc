"""Lets a compiled step call a user's functions f and h, which are plain Python.

A callback passes only one number, so the arguments and results go through the packed StepModel, whose memory the
compiled step and Python share. The step writes each cubature point's `x` there, and calls back with a function's id.
Python writes the function's value at that point into its `image`, and the step reads it when the callback returns.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from etvbf.arrays import Vector
from etvbf.errors import InputError
from etvbf.filters.stepping.motion import F_FUNCTION_ID, has_user_motion
from etvbf.models.functions import call_user_function, with_dt
from etvbf.models.model import Model
from etvbf.models.stations import USER_FUNCTION
from etvbf.native.callback import Callback
from etvbf.native.records import Packed


def has_user_functions(model: Model) -> bool:
    return has_user_motion(model) or any(station.code == USER_FUNCTION for station in model.stations)


class UserFunctions:
    """Evaluates f or h at the cubature points of a packed StepModel, whenever the compiled step calls back."""

    def __init__(self, model: Model, step_model: Packed) -> None:
        f = model.f and with_dt(model.f)
        motion_points, sensor_points = step_model["motion_points"], step_model["sensor_points"]  # views, not copies

        def evaluate(function_id: int) -> None:
            if f and function_id == F_FUNCTION_ID:
                dt = model.period * float(step_model["step_in_periods"])
                images = [call_user_function("f", f, x, dt) for x in motion_points["x"]]
                _store_images("f", motion_points, images, len(model.F))
            else:  # Any other id is the index of the station whose h is wanted.
                station = model.stations[function_id]
                _store_images("h", sensor_points, [station.measure(x) for x in sensor_points["x"]], station.size)

        self.callback = Callback(evaluate)
        step_model["callback"] = self.callback.address

    def guard(self, compiled_step: Callable[..., None], state: memoryview) -> Callable[..., None]:
        """Wraps a compiled step, so that an error in f or h is raised and leaves the state unchanged.

        The step cannot be interrupted, and runs on with wrong images. So `state`, the bytes that it updates in place,
        are saved before it and restored after an error.
        """

        def guarded_step(*arguments: Any) -> None:
            before = state.tobytes()
            compiled_step(*arguments)
            try:
                self.callback.raise_any_error()
            except BaseException:
                state[:] = before
                raise

        return guarded_step


def _store_images(name: str, points: Packed, images: list[Vector], size: int) -> None:
    for x, image in zip(points["x"], images, strict=True):
        if len(image) != size or not np.isfinite(image).all():
            raise InputError(f"{name}: expected {size} finite values, got {image.tolist()} at {x.tolist()}")
    points["image"] = 0.0  # An image has room for the station that measures the most values.
    points["image"][:, :size] = images

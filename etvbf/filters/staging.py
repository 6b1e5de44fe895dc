"""Builds the stage on which a filter runs from its model, and connects the user's own f and h to it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from etvbf.arrays import Matrix
from etvbf.errors import InputError
from etvbf.filters.base import BLANK, UNKNOWN, Motion, Sighting
from etvbf.filters.stepping import MOTION, Post, Stage
from etvbf.models.cubature import cloud_for
from etvbf.models.functions import mover, tried
from etvbf.models.model import Model
from etvbf.models.stations import OWN, Station
from etvbf.models.uneven import even_flow
from etvbf.models.vehicles import turn
from etvbf.native.callback import Callback
from etvbf.native.records import Packed


def mover_of(model: Model) -> str:
    return "linear" if model.f is None else "turn" if model.f is turn else "own"


def stage_for(model: Model, tuning: Any) -> Stage:
    n, m = model.size
    H = np.zeros((m, n)) if model.stations else model.H
    posts = [_post(station, H) for station in model.stations or [Station("position")]]  # A linear one uses only H.
    return Stage(
        tuning,
        length=1.0,
        push=np.zeros(n),
        weight=1.0,
        period=model.period,
        flow=even_flow(model.F),
        drive=np.eye(n),
        motion=Motion(model.F, np.zeros(n), np.ones((n, n)), np.zeros((n, n)), 1.0),
        posts=posts,
        sightings=[Sighting(BLANK, 0.0, np.zeros(m), np.zeros((m, m)), H)] * len(posts),
        moved=cloud_for(n if model.f else 0, n),
        measured=cloud_for(n if model.stations else 0, m),
        x_prior=model.x0,
        P_prior=model.P0,
        callback=0.0,
    )


def _post(station: Station, H: Matrix) -> Post:
    places, zeros = np.arange(len(H)), np.zeros(len(H))
    angles, unmeasured = np.isin(places, station.angles) * 1.0, np.diag(UNKNOWN * (places >= station.size))
    return Post(station.code, station.at, station.height, angles, unmeasured, zeros, H, zeros, np.diag(zeros))


class OwnFunctions:
    """Passes the cubature points through the user's f or h, whenever the compiled step asks."""

    def __init__(self, model: Model, stage: Packed) -> None:
        f = model.f and mover(model.f)

        def evaluate(asked: int) -> None:
            if f and asked == MOTION:
                name, cloud, size, dt = "f", stage["moved"], len(model.F), model.period * float(stage["length"])
                images = [tried(name, f, x, dt) for x in cloud["x"]]
            else:
                name, cloud, size = "h", stage["measured"], model.stations[asked].size
                images = [model.stations[asked].measure(x) for x in cloud["x"]]
            for x, image in zip(cloud["x"], images, strict=True):
                if len(image) != size or not np.isfinite(image).all():
                    raise InputError(f"{name}: expected {size} finite values, got {image.tolist()} at {x.tolist()}")
            cloud["image"] = 0.0
            cloud["image"][:, :size] = images

        self.callback = Callback(evaluate)
        stage["callback"] = self.callback.address

    @staticmethod
    def are_in(model: Model) -> bool:
        return mover_of(model) == "own" or any(station.code == OWN for station in model.stations)

    def checking(self, native: Callable[..., None], state: memoryview) -> Callable[..., None]:
        """`native`, but an error in a function is raised, and leaves the state as it was."""

        def checked(*arguments: Any) -> None:
            before = state.tobytes()
            native(*arguments)
            try:
                self.callback.raise_any_error()
            except BaseException:
                state[:] = before
                raise

        return checked

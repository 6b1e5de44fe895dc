"""A first guess of the state from the first measured values, for a model that has no x0."""

import numpy as np

from etvbf.arrays import Matrix, Vector
from etvbf.errors import InputError
from etvbf.models.location import located
from etvbf.models.model import Model


def first_guesses(z: Matrix, model: Model, r: float | list[list[float]]) -> Matrix:
    """One for each series."""
    if not model.starts_from_data:
        return np.broadcast_to(model.x0, (len(z), len(model.x0)))
    firsts = np.take_along_axis(z, np.argmax(~np.isnan(z), axis=1)[:, None], axis=1)[:, 0]
    if not model.stations:
        return np.asarray(np.nan_to_num(firsts) @ np.linalg.pinv(model.H).T)
    return np.array([_at_rest(model, first, r) for first in firsts])


def _at_rest(model: Model, z: Vector, r: float | list[list[float]]) -> Vector:
    values = np.split(z, np.cumsum(model.widths)[:-1])
    position = located(model.stations, values, r)
    if position is None:
        raise InputError("x0: needed, because the stations' first values do not tell where the target is")
    return np.concatenate([position, np.zeros(len(model.F) - 2)])

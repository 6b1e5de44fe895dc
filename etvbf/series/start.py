"""A first guess of the state from the first measured values, for a model that has no x0."""

import numpy as np

from etvbf.arrays import Matrix
from etvbf.models.location import at_rest
from etvbf.models.model import Model


def first_guesses(z: Matrix, model: Model, r: float | list[list[float]]) -> Matrix:
    """One for each series."""
    if not model.starts_from_data:
        return np.broadcast_to(model.x0, (len(z), len(model.x0)))
    firsts = np.take_along_axis(z, np.argmax(~np.isnan(z), axis=1)[:, None], axis=1)[:, 0]
    if not model.stations:
        return np.asarray(np.nan_to_num(firsts) @ np.linalg.pinv(model.H).T)
    cuts = np.cumsum(model.widths)[:-1]
    return np.array([at_rest(model, np.split(first, cuts), r) for first in firsts])

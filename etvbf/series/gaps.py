"""Fills the gaps in a series with blank steps, for a model that can move only by whole periods."""

import numpy as np
from numpy.typing import NDArray

from etvbf.arrays import Matrix
from etvbf.series.loop import SeriesInput


def fill_gaps(inputs: SeriesInput) -> tuple[SeriesInput, NDArray[np.intp]]:
    """Splits each step of several whole periods. Returns the new input, and the index in it of each given step."""
    series, steps, _ = inputs.z.shape
    counts = np.maximum(np.broadcast_to(inputs.lengths, (series, steps)), 1).astype(np.intp)
    indices = counts.cumsum(axis=1) - 1
    all_steps = np.arange(indices.max() + 1)
    # A blank step has the input and the matrices of the given step that it leads up to.
    owners = np.minimum([np.searchsorted(row, all_steps) for row in indices], steps - 1)

    def repeat(array: Matrix) -> Matrix:
        return array if array.shape[1] == 1 else array[np.arange(series)[:, None] % len(array), owners]

    filled = SeriesInput(*map(repeat, inputs))
    is_given = np.take_along_axis(indices, owners, axis=1) == all_steps
    # A series that ends before the others goes on with steps of no length, which change nothing.
    lengths = np.minimum(filled.lengths, all_steps <= indices[:, -1:])
    return filled._replace(z=np.where(is_given[..., None], filled.z, np.nan), lengths=lengths), indices

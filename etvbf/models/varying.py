"""`VaryingMatrix`: a model's F, H or B that changes from step to step."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from etvbf.arrays import Matrix, check_shape, finite_array
from etvbf.conversion import to_numbers
from etvbf.errors import InputError
from etvbf.limits import MAX_MAGNITUDE
from etvbf.plugins import describe_error

# A matrix, a function of the step that returns one, or a stack with one for each step.
MatrixLike: TypeAlias = ArrayLike | Callable[[int], ArrayLike]


def is_varying(name: str, given: MatrixLike | None) -> bool:
    """True for a function or a stack of matrices."""
    if isinstance(given, list | tuple) and given:  # A stack's matrices are checked one by one, to name the step.
        return to_numbers(name, given[0]).ndim == 2
    return callable(given) or to_numbers(name, given).ndim == 3


class VaryingMatrix:
    """Gives the checked matrix of each step. Steps count from 1, and every matrix has the shape of the first."""

    def __init__(self, name: str, given: MatrixLike) -> None:
        self.name = name
        self._source: Callable[[int], ArrayLike] | Matrix = given if callable(given) else self._check_stack(given)
        self.first = finite_array(f"{name} at step 1", self._unchecked(1))

    def at(self, k: int) -> Matrix:
        return check_shape(f"{self.name} at step {k}", self._unchecked(k), self.first.shape)

    def stack(self, steps: int) -> Matrix:
        """Returns the matrices of a whole series."""
        self.check_length(steps)
        return np.array([self.at(k) for k in range(1, steps + 1)]) if callable(self._source) else self._source

    def check_length(self, steps: int) -> None:
        if not callable(self._source) and len(self._source) != steps:
            raise InputError(f"{self.name}: expected one matrix for each of the {steps} steps, got {len(self._source)}")

    def _unchecked(self, k: int) -> ArrayLike:
        if not callable(self._source):
            if not 1 <= k <= len(self._source):
                raise InputError(f"{self.name} at step {k}: the stack has only {len(self._source)} matrices")
            return np.asarray(self._source[k - 1])
        try:
            return self._source(k)
        except Exception as error:  # The user's code may raise anything.
            raise InputError(f"{self.name} failed at step {k}: {describe_error(error)}") from error

    def _check_stack(self, given: ArrayLike) -> Matrix:
        if isinstance(given, list | tuple):
            matrices = [finite_array(f"{self.name} at step {k}", matrix) for k, matrix in enumerate(given, 1)]
            for k, matrix in enumerate(matrices, 1):
                check_shape(f"{self.name} at step {k}", matrix, matrices[0].shape)
            return np.array(matrices)
        stack = to_numbers(self.name, given).copy()
        for index in np.flatnonzero(~(np.abs(stack) <= MAX_MAGNITUDE).all(axis=(1, 2))):
            finite_array(f"{self.name} at step {index + 1}", stack[index])
        return stack

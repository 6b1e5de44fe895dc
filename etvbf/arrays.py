"""Array types, and functions that check a user's numbers and convert them to arrays.

Each function takes the argument's name first, for its error messages. A wrong shape is never broadcast.
"""

import functools
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from etvbf.conversion import to_numbers, to_seconds
from etvbf.errors import InputError
from etvbf.limits import MAX_MAGNITUDE, MAX_STATES

Vector: TypeAlias = np.ndarray[Any, np.dtype[np.floating[Any]]]
Matrix: TypeAlias = np.ndarray[Any, np.dtype[np.floating[Any]]]
Flags: TypeAlias = np.ndarray[Any, np.dtype[np.bool]]
Numbers = TypeVar("Numbers", float, Vector)


def finite_array(name: str, value: ArrayLike, largest: float = MAX_MAGNITUDE) -> Matrix:
    """Returns a copy of the value as an array, in which nothing may be missing."""
    array = to_numbers(name, value).copy()
    if not (np.abs(array) <= largest).all():
        raise InputError(f"{name}: expected finite numbers, no larger than {largest:g}, with none missing")
    return array


def measured_array(name: str, value: Any) -> Matrix:
    """Returns measured values as an array, with NaN for each that is missing."""
    array = to_numbers(name, value)
    if np.fmax.reduce(np.abs(array), axis=None, initial=0.0) > MAX_MAGNITUDE:
        wanted = f"finite numbers no larger than {MAX_MAGNITUDE:g}, or NaN for a missing value"
        raise InputError(f"{name}: expected {wanted}")
    return array


def duration(name: str, value: Any) -> float:
    """Returns one length of time in seconds."""
    return float(check_shape(name, to_seconds(name, value, allow_dates=False), ()))


def positive_duration(name: str, value: Any) -> float:
    seconds = duration(name, value)
    if seconds <= 0:
        raise InputError(f"{name}: expected seconds above 0, got {value}")
    return seconds


def count_rows(name: str, value: Any, limit: int = MAX_STATES) -> int:
    matrix = finite_array(name, value)
    if matrix.ndim != 2 or not 1 <= len(matrix) <= limit:
        raise InputError(f"{name}: expected a matrix of 1 to {limit} rows, got shape {matrix.shape}")
    return len(matrix)


def control_matrix(B: ArrayLike, n: int, name: str = "B") -> Matrix:
    matrix = finite_array(name, B)
    if matrix.ndim != 2 or len(matrix) != n or not matrix.size:
        raise InputError(f"{name}: expected a matrix of {n} rows, one for each state, got shape {matrix.shape}")
    return matrix


def check_shape(name: str, value: ArrayLike, shape: tuple[int, ...], largest: float = MAX_MAGNITUDE) -> Matrix:
    """Returns the value as an array of finite numbers, which must have exactly this shape."""
    array = finite_array(name, value, largest)
    if array.shape != shape:
        raise InputError(f"{name}: expected shape {shape}, got {array.shape}")
    return array


def covariance(name: str, value: ArrayLike, size: int, *, may_be_singular: bool = False) -> Matrix:
    """Checks a covariance that a user gave, and returns it as a matrix. Call it in a filter's `start`, not in a kernel.

    Args:
        name: The setting's name for error messages, such as "filter.r".
        value: A symmetric positive definite matrix, or a number, which means that multiple of the identity.
        size: The number of rows and of columns.
        may_be_singular: Whether to accept a matrix that is only positive semidefinite.

    Raises:
        ValueError: If the value is not such a matrix.

    Example:
        >>> covariance("filter.r", 25, size=2).tolist()
        [[25.0, 0.0], [0.0, 25.0]]
    """
    given = finite_array(name, value, MAX_MAGNITUDE**2)
    return _covariance(name, given.tobytes(), given.shape, size, may_be_singular).copy()


@functools.lru_cache(maxsize=256)  # Many sensors, or many trials, usually have the same matrices.
def _covariance(name: str, data: bytes, shape: tuple[int, ...], size: int, may_be_singular: bool) -> Matrix:
    given = np.frombuffer(data).reshape(shape)
    matrix = given * np.eye(size) if given.ndim == 0 else check_shape(name, given, (size, size), MAX_MAGNITUDE**2)
    rounding = 1e-12 * np.abs(matrix).max()
    if np.abs(matrix - matrix.T).max() > rounding:
        raise InputError(f"{name}: must be symmetric")
    if may_be_singular:
        if np.linalg.eigvalsh(matrix)[0] < -rounding:
            raise InputError(f"{name}: must be positive semidefinite")
    elif not _is_positive_definite(matrix):
        raise InputError(f"{name}: must be positive" + (" definite" if given.ndim else ""))
    return matrix


def _is_positive_definite(matrix: Matrix) -> bool:
    variances = matrix.diagonal()
    if variances.min() < MAX_MAGNITUDE**-2:
        return False
    # Test the correlation matrix, so that states with very different units are accepted.
    return bool(np.linalg.eigvalsh(matrix / np.sqrt(np.outer(variances, variances)))[0] > 1e-14)

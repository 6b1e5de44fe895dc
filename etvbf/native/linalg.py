"""The matrix functions that a kernel may call.

Each is written twice. The NumPy version comes first, and runs when Python calls it. The `define` calls at the end give
the versions that compiled code uses.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types

from etvbf.arrays import Matrix, Numbers, Vector
from etvbf.native.small import (
    SmallArray,
    broadcast,
    call_llvm,
    constant,
    define,
    exponential,
    gather,
    gauss_jordan,
    lanes_of,
    multiply,
)


def inverse(positive_definite: Matrix) -> Matrix:
    """Returns the inverse of a matrix.

    Args:
        positive_definite: A positive definite matrix. Compiled code does not pivot, so others may give wrong results.

    Example:
        >>> import numpy as np
        >>> inverse(np.diag([2.0, 4.0])).tolist()
        [[0.5, 0.0], [0.0, 0.25]]
    """
    return np.linalg.inv(positive_definite)


def determinant(positive_definite: Matrix) -> float:
    """Returns the determinant of a matrix.

    Args:
        positive_definite: A positive definite matrix. Compiled code does not pivot, so others may give wrong results.

    Example:
        >>> import numpy as np
        >>> round(determinant(np.diag([2.0, 4.0])), 6)
        8.0
    """
    return float(np.linalg.det(positive_definite))


def outer(left: Vector, right: Vector) -> Matrix:
    """Returns the outer product, the matrix whose entry (i, j) is left[i] * right[j].

    Args:
        left: A vector with one entry for each row.
        right: A vector with one entry for each column.

    Example:
        >>> import numpy as np
        >>> outer(np.array([1.0, 2.0]), np.array([3.0, 4.0])).tolist()
        [[3.0, 4.0], [6.0, 8.0]]
    """
    return np.outer(left, right)


def identity_like(square: Matrix) -> Matrix:
    """Returns the identity matrix of the same size as another matrix.

    Args:
        square: A square matrix. Only its shape is used.

    Example:
        >>> import numpy as np
        >>> identity_like(np.zeros((2, 2))).tolist()
        [[1.0, 0.0], [0.0, 1.0]]
    """
    return np.eye(len(square))


def diagonal(square: Matrix) -> Vector:
    return square.diagonal()


def filled_like(array: Matrix, value: float) -> Matrix:
    return np.full_like(array, value)


def with_item(vector: Vector, index: int, value: float) -> Vector:
    """Returns a copy of `vector` with one entry changed. A kernel cannot change a vector in place."""
    return np.where(np.arange(len(vector)) == index, value, vector)


def total(array: Matrix) -> float:
    """Returns the sum of all entries.

    Args:
        array: A vector or a matrix.

    Example:
        The trace of a matrix:

        >>> import numpy as np
        >>> P = np.array([[1.0, 5.0], [5.0, 2.0]])
        >>> total(identity_like(P) * P)
        3.0
    """
    return float(array.sum())


def largest(array: Matrix) -> float:
    return float(array.max())


def at_least(array: Matrix, floor: float) -> Matrix:
    return np.maximum(array, floor)


def exp(array: Matrix) -> Matrix:
    return np.exp(array)


def log(values: Numbers) -> Numbers:
    return np.log(values)  # type: ignore[no-any-return]


def _same_type(small: SmallArray, *_: Any) -> SmallArray:
    return small


def _if_square(small: SmallArray) -> SmallArray | None:
    return small if small.shape == (small.shape[0],) * 2 else None


def _number_type(_: SmallArray) -> Any:
    return types.float64


def _reduce_lanes(builder: Any, value: Any, combine: Callable[[Any, Any], Any]) -> Any:
    """Reduces a SIMD value to one number by combining its halves repeatedly, which is faster than a running sum."""
    half, odd = divmod(value.type.count, 2)
    if not half:
        return lanes_of(builder, value)[0]
    halves = gather(builder, value, range(half)), gather(builder, value, range(half, 2 * half))
    result = _reduce_lanes(builder, combine(*halves), combine)
    return combine(result, lanes_of(builder, value)[-1]) if odd else result


def _larger(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", left, right), right, left)


def _emit_inverse(builder: Any, operands: Any, matrix: Any) -> Any:
    result, _ = gauss_jordan(builder, matrix, operands[0].shape[0])
    return result


def _emit_determinant(builder: Any, operands: Any, matrix: Any) -> Any:
    _, result = gauss_jordan(builder, matrix, operands[0].shape[0])
    return result


# The arguments are the function, its operands' types, its result's type, and the function that generates its code.
define(inverse, (SmallArray,), _if_square, _emit_inverse)
define(determinant, (SmallArray,), lambda a: _if_square(a) and types.float64, _emit_determinant)
define(
    outer,
    (SmallArray, SmallArray),
    lambda u, v: SmallArray((u.size, v.size)),
    lambda builder, _, u, v: multiply(builder, u, v, inner=1),
)
define(identity_like, (SmallArray,), _if_square, lambda _, operands, __: constant(np.eye(operands[0].shape[0]).flat))
define(
    diagonal,
    (SmallArray,),
    lambda a: _if_square(a) and SmallArray(a.shape[:1]),
    lambda builder, operands, a: gather(builder, a, range(0, operands[0].size, operands[0].shape[0] + 1)),
)
define(
    filled_like,
    (SmallArray, types.Float),
    _same_type,
    lambda builder, operands, _, value: broadcast(builder, value, operands[0].size),
)
define(
    with_item,
    (SmallArray, types.Integer, types.Float),
    _same_type,
    lambda builder, _, v, i, x: builder.insert_element(v, x, i),
)
define(total, (SmallArray,), _number_type, lambda builder, _, a: _reduce_lanes(builder, a, builder.fadd))
define(
    np.vdot,
    (SmallArray, SmallArray),
    lambda a, b: types.float64 if a == b else None,
    lambda builder, _, a, b: _reduce_lanes(builder, builder.fmul(a, b), builder.fadd),
)
define(
    largest,
    (SmallArray,),
    _number_type,
    lambda builder, _, a: _reduce_lanes(builder, a, functools.partial(_larger, builder)),
)
define(
    at_least,
    (SmallArray, types.Float),
    _same_type,
    lambda builder, operands, a, x: _larger(builder, a, broadcast(builder, x, operands[0].size)),
)
define(exp, (SmallArray,), _same_type, lambda builder, _, a: exponential(builder, a))
define(log, (SmallArray,), _same_type, lambda builder, _, a: call_llvm(builder, "log", a))
define(log, (types.Float,), _number_type, lambda builder, _, x: call_llvm(builder, "log", x))

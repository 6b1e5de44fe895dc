"""Moves small vectors and matrices in and out of a contiguous NumPy array that holds many of their shape."""

from typing import Any

from llvmlite import ir
from numba import types

from etvbf.arrays import Matrix
from etvbf.native.small import DOUBLE, Small, define

DATA = 4  # the place of the data pointer among the fields of Numba's array


def fetch(array: Matrix, index: int, like: Matrix) -> Matrix:
    """The index counts over all the leading axes at once, and is not checked."""
    return array.reshape(-1, *like.shape)[index]  # type: ignore[no-any-return]


def store(array: Matrix, index: int, value: Matrix) -> None:
    array.reshape(-1, *value.shape)[index] = value


def _place(builder: Any, array: Any, index: Any, small: Small) -> Any:
    pointer = builder.gep(builder.extract_value(array, DATA), [builder.mul(index, index.type(small.size))])
    return builder.bitcast(pointer, ir.VectorType(DOUBLE, small.size).as_pointer())


def _emit_store(builder: Any, operands: Any, array: Any, index: Any, value: Any) -> None:
    builder.store(value, _place(builder, array, index, operands[2]), align=8)


def _if_contiguous(array: Any, result: Any) -> Any:
    return result if (array.layout, array.dtype) == ("C", types.float64) else None


define(
    fetch,
    (types.Array, types.Integer, Small),
    lambda array, _, like: _if_contiguous(array, like),
    lambda builder, of, array, index, _: builder.load(_place(builder, array, index, of[2]), align=8),
)
define(store, (types.Array, types.Integer, Small), lambda array, *_: _if_contiguous(array, types.none), _emit_store)

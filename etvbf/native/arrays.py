"""Lets a kernel read and write one small vector or matrix in a contiguous NumPy array of many."""

from typing import Any

from llvmlite import ir
from numba import types

from etvbf.arrays import Matrix
from etvbf.native.small import DOUBLE, SmallArray, define

DATA_FIELD = 4  # the index of the data pointer among the fields of Numba's array structure
ALIGNMENT = 8  # An item is aligned only as one float is. LLVM would assume the alignment of a whole SIMD value.


def fetch(array: Matrix, index: int, like: Matrix) -> Matrix:
    """Returns one item with the shape of `like`. The index runs over the flattened leading axes, and is not checked."""
    return array.reshape(-1, *like.shape)[index]  # type: ignore[no-any-return]


def store(array: Matrix, index: int, value: Matrix) -> None:
    """Writes one item. The index is as in `fetch`."""
    array.reshape(-1, *value.shape)[index] = value


# How Numba compiles the two. `define` explains the functions that give a type, and those that emit instructions.


def _is_contiguous(array: types.Array) -> bool:
    return bool(array.layout == "C" and array.dtype == types.float64)


def _type_of_fetch(array: types.Array, index: types.Integer, like: SmallArray) -> SmallArray | None:
    return like if _is_contiguous(array) else None


def _type_of_store(array: types.Array, index: types.Integer, value: SmallArray) -> types.NoneType | None:
    return types.none if _is_contiguous(array) else None


def _item_pointer(builder: Any, array: Any, index: Any, size: int) -> Any:
    """The address of an item of `size` numbers, as a pointer to one SIMD value."""
    first_number = builder.gep(builder.extract_value(array, DATA_FIELD), [builder.mul(index, index.type(size))])
    return builder.bitcast(first_number, ir.VectorType(DOUBLE, size).as_pointer())


def _emit_fetch(builder: Any, _: Any, array: Any, index: Any, like: Any) -> Any:
    return builder.load(_item_pointer(builder, array, index, like.type.count), align=ALIGNMENT)


def _emit_store(builder: Any, _: Any, array: Any, index: Any, value: Any) -> None:
    builder.store(value, _item_pointer(builder, array, index, value.type.count), align=ALIGNMENT)


define(fetch, (types.Array, types.Integer, SmallArray), _type_of_fetch, _emit_fetch)
define(store, (types.Array, types.Integer, SmallArray), _type_of_store, _emit_store)

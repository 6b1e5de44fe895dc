"""The matrix functions that a kernel may call: each in NumPy, then with its compiled meaning."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types

from etvbf.arrays import Matrix, Numbers, Vector
from etvbf.native.small import (
    Small,
    broadcast,
    call_llvm,
    constant,
    define,
    exponential,
    gather,
    lanes_of,
    multiply,
    sweep,
)


def inverse(positive_definite: Matrix) -> Matrix:
    return np.linalg.inv(positive_definite)


def determinant(positive_definite: Matrix) -> float:
    return float(np.linalg.det(positive_definite))


def outer(left: Vector, right: Vector) -> Matrix:
    return np.outer(left, right)


def identity_like(square: Matrix) -> Matrix:
    return np.eye(len(square))


def diagonal(square: Matrix) -> Vector:
    return square.diagonal()


def filled_like(array: Matrix, value: float) -> Matrix:
    return np.full_like(array, value)


def with_item(vector: Vector, index: int, value: float) -> Vector:
    """A copy of `vector` with one entry changed. Compiled vectors are values, and never change in place."""
    return np.where(np.arange(len(vector)) == index, value, vector)


def total(array: Matrix) -> float:
    return float(array.sum())


def largest(array: Matrix) -> float:
    return float(array.max())


def at_least(array: Matrix, floor: float) -> Matrix:
    return np.maximum(array, floor)


def exp(array: Matrix) -> Matrix:
    return np.exp(array)


def log(values: Numbers) -> Numbers:
    return np.log(values)  # type: ignore[no-any-return]


def _same(small: Small, *_: Any) -> Small:
    return small


def _square(small: Small) -> Small | None:
    return small if small.shape == (small.shape[0],) * 2 else None


def _number(_: Small) -> Any:
    return types.float64


def _folded(builder: Any, value: Any, combine: Callable[[Any, Any], Any]) -> Any:
    """Combines all lanes, one half with the other: a tree is shorter to wait for than a chain."""
    half, odd = divmod(value.type.count, 2)
    if not half:
        return lanes_of(builder, value)[0]
    halves = gather(builder, value, range(half)), gather(builder, value, range(half, 2 * half))
    result = _folded(builder, combine(*halves), combine)
    return combine(result, lanes_of(builder, value)[-1]) if odd else result


def _larger(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", left, right), right, left)


define(inverse, (Small,), _square, lambda b, of, a: sweep(b, a, of[0].shape[0])[0])
define(
    determinant,
    (Small,),
    lambda a: _square(a) and types.float64,
    lambda b, of, a: sweep(b, a, of[0].shape[0])[1],
)
define(outer, (Small, Small), lambda u, v: Small((u.size, v.size)), lambda b, _, u, v: multiply(b, u, v, 1))
define(identity_like, (Small,), _square, lambda _, of, __: constant(np.eye(of[0].shape[0]).flat))
define(
    diagonal,
    (Small,),
    lambda a: _square(a) and Small(a.shape[:1]),
    lambda b, of, a: gather(b, a, range(0, of[0].size, of[0].shape[0] + 1)),
)
define(filled_like, (Small, types.Float), _same, lambda b, of, _, value: broadcast(b, value, of[0].size))
define(with_item, (Small, types.Integer, types.Float), _same, lambda b, _, v, i, x: b.insert_element(v, x, i))
define(total, (Small,), _number, lambda b, _, a: _folded(b, a, b.fadd))
define(largest, (Small,), _number, lambda b, _, a: _folded(b, a, functools.partial(_larger, b)))
define(at_least, (Small, types.Float), _same, lambda b, of, a, x: _larger(b, a, broadcast(b, x, of[0].size)))
define(exp, (Small,), _same, lambda b, _, a: exponential(b, a))
define(log, (Small,), _same, lambda b, _, a: call_llvm(b, "log", a))
define(log, (types.Float,), _number, lambda b, _, x: lanes_of(b, call_llvm(b, "log", broadcast(b, x, 1)))[0])

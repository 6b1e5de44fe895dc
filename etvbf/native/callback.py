"""Lets a kernel call plain Python, which may be anything and needs no compiling."""

import ctypes
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types

from etvbf.native.small import DOUBLE, define

_Signature = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int64)


class Callback:
    """A kernel reaches `function` through `call_back(address, number)`, for as long as this object lives.

    An error cannot pass through machine code, so it is kept, and later calls do nothing until it is raised.
    """

    def __init__(self, function: Callable[[int], float | None]) -> None:
        errors: list[BaseException] = []

        def guarded(number: int) -> float:
            try:
                return 0.0 if errors else float(function(number) or 0.0)
            except BaseException as error:
                errors.append(error)
                return 0.0

        self._errors, self._pointer = errors, _Signature(guarded)
        self.address = float(ctypes.cast(self._pointer, ctypes.c_void_p).value or 0)  # Records hold only floats.

    def raise_any_error(self) -> None:
        if self._errors:
            raise self._errors.pop()


def call_back(address: float, number: int) -> float:
    return float(_Signature(int(address))(number))


def _emit(builder: Any, _: Any, address: Any, number: Any) -> Any:
    whole = ir.IntType(64)
    function = builder.inttoptr(builder.fptoui(address, whole), ir.FunctionType(DOUBLE, [whole]).as_pointer())
    return builder.call(function, [number])


define(call_back, (types.Float, types.Integer), lambda *_: types.float64, _emit)

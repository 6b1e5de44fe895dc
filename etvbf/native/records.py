"""Records: dataclasses of floats and matrices, packed flat so that a kernel reads and writes them by name.

A field is a number, a vector, a matrix, a stack of matrices, another such dataclass, or a list of them.
Reading a vector or matrix gives a `Small` value. The rest are views into the same memory.
"""

import copy
import dataclasses
import hashlib
import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing import templates

from etvbf.native.small import DOUBLE, Small, define

Packed = np.ndarray[Any, np.dtype[np.void]]


def pack(record: Any) -> Packed:
    """The dataclass as a structured array of no dimensions, whose every leaf is a float64."""
    fields = {field.name: _packed(getattr(record, field.name)) for field in dataclasses.fields(record)}
    layout = np.dtype([(name, value.dtype, value.shape) for name, value in fields.items()])
    return np.array(tuple(fields.values()), dtype=layout)


def _packed(value: Any) -> np.ndarray[Any, Any]:
    if dataclasses.is_dataclass(value):
        return pack(value)
    if isinstance(value, np.ndarray) and value.dtype.names:
        return value
    if isinstance(value, list) and value and dataclasses.is_dataclass(value[0]):
        return np.stack([pack(item) for item in value])
    return np.asarray(value, dtype=np.float64)


class View(types.Type):  # type: ignore[misc]
    """A pointer to memory with a known layout."""

    def __init__(self, layout: np.dtype[Any]) -> None:
        self.layout = layout
        # The name goes into cached symbols, so it must be the same in every process.
        digest = hashlib.sha256(repr(layout).encode()).hexdigest()[:12]
        super().__init__(name=f"{type(self).__name__}_{digest}")


class Record(View):
    """Named fields."""


class Stack(View):
    """A row of records or matrices. Indices are not checked."""

    @property
    def item(self) -> np.dtype[Any]:
        return np.dtype((self.layout.base, self.layout.shape[1:]))


class _ViewModel(extending.models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, view: View) -> None:
        super().__init__(manager, view, DOUBLE.as_pointer())


def type_of(layout: np.dtype[Any]) -> Any:
    if layout.names:
        return Record(layout)
    if layout.base.names or layout.ndim > 2:
        return Stack(layout)
    return Small(layout.shape) if layout.shape else types.float64


def _load(builder: Any, pointer: Any, layout: np.dtype[Any]) -> Any:
    kind = type_of(layout)
    if isinstance(kind, View):
        return pointer
    if isinstance(kind, Small):
        pointer = builder.bitcast(pointer, ir.VectorType(DOUBLE, kind.size).as_pointer())
    return builder.load(pointer, align=8)


def _store(builder: Any, pointer: Any, value: Any) -> None:
    builder.store(value, builder.bitcast(pointer, value.type.as_pointer()), align=8)


def _field_pointer(builder: Any, record: Record, pointer: Any, name: str) -> Any:
    assert record.layout.fields is not None
    return builder.gep(pointer, [cgutils.intp_t(record.layout.fields[name][1] // 8)], inbounds=True)


def _item_pointer(builder: Any, stack: Stack, pointer: Any, index: Any) -> Any:
    return builder.gep(pointer, [builder.mul(index, cgutils.intp_t(stack.item.itemsize // 8))], inbounds=True)


class _Fields(templates.AttributeTemplate):  # type: ignore[misc]
    key = Record

    def generic_resolve(self, record: Record, name: str) -> Any:
        return type_of(record.layout[name]) if name in (record.layout.names or ()) else None


def _get_field(context: Any, builder: Any, record: Record, pointer: Any, name: str) -> Any:
    return _load(builder, _field_pointer(builder, record, pointer, name), record.layout[name])


def _set_field(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    (record, given), (pointer, value) = signature.args, values
    field = type_of(record.layout[name])
    if isinstance(field, View):
        raise TypeError(f"{name} is a record or a stack: assign to its parts")
    _store(builder, _field_pointer(builder, record, pointer, name), context.cast(builder, value, given, field))


def overwrite(record: Any, source: Any) -> None:
    """Gives one record the contents of another of its layout."""
    vars(record).update(copy.deepcopy(vars(source)))


def _emit_overwrite(builder: Any, operands: Any, record: Any, source: Any) -> None:
    cgutils.raw_memcpy(builder, record, source, cgutils.intp_t(operands[0].layout.itemsize), 1)


def _unbox(view: View, source: Any, c: Any) -> Any:
    """Takes any buffer. The caller answers for its size."""
    buffer = c.pyapi.alloca_buffer()
    status = c.pyapi.get_buffer(source, buffer)
    return extending.NativeValue(
        c.builder.load(c.builder.bitcast(buffer, DOUBLE.as_pointer().as_pointer())),  # Py_buffer.buf
        is_error=cgutils.is_not_null(c.builder, status),
        cleanup=lambda: c.pyapi.release_buffer(buffer),
    )


for _view in (Record, Stack):
    extending.register_model(_view)(_ViewModel)
    extending.unbox(_view)(_unbox)
extending.infer_getattr(_Fields)
extending.lower_getattr_generic(Record)(_get_field)
extending.lower_setattr_generic(Record)(_set_field)
define(overwrite, (Record, Record), lambda a, b: types.none if a == b else None, _emit_overwrite)
define(len, (Stack,), lambda _: types.intp, lambda _, of, __: cgutils.intp_t(of[0].layout.shape[0]))
define(
    operator.getitem,
    (Stack, types.Integer),
    lambda stack, _: type_of(stack.item),
    lambda builder, of, pointer, index: _load(builder, _item_pointer(builder, of[0], pointer, index), of[0].item),
)
define(
    operator.setitem,
    (Stack, types.Integer, Small),
    lambda stack, _, value: types.none if type_of(stack.item) == value else None,
    lambda builder, of, pointer, index, value: _store(builder, _item_pointer(builder, of[0], pointer, index), value),
)

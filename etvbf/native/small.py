"""`Small`, the Numba type of a vector or matrix that is one SIMD value, and its arithmetic."""

import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing import templates

DOUBLE = ir.DoubleType()
LANE = ir.IntType(32)
LN2_HIGH, LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10  # k · LN2_HIGH is exact


class Small(types.Type):  # type: ignore[misc]
    """An immutable float64 vector or matrix of fixed shape, in row-major order."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self.size = math.prod(shape)
        super().__init__(name=f"Small{shape}")


class _SmallModel(extending.models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, small: Small) -> None:
        super().__init__(manager, small, ir.VectorType(DOUBLE, small.size))


extending.register_model(Small)(_SmallModel)


def gather(builder: Any, value: Any, lanes: Iterable[int]) -> Any:
    """The given lanes of `value`, as a new SIMD value."""
    mask = [ir.Constant(LANE, lane) for lane in lanes]
    return builder.shuffle_vector(value, value, ir.Constant(ir.VectorType(LANE, len(mask)), mask))


def broadcast(builder: Any, scalar: Any, size: int) -> Any:
    single = builder.insert_element(ir.Constant(ir.VectorType(DOUBLE, 1), None), scalar, LANE(0))
    return gather(builder, single, [0] * size)


def constant(values: Iterable[float]) -> Any:
    lanes = [DOUBLE(float(value)) for value in values]
    return ir.Constant(ir.VectorType(DOUBLE, len(lanes)), lanes)


def lanes_of(builder: Any, value: Any) -> list[Any]:
    return [builder.extract_element(value, LANE(lane)) for lane in range(value.type.count)]


def call_llvm(builder: Any, name: str, *values: Any) -> Any:
    """Calls one of LLVM's elementwise functions."""
    simd = values[0].type
    signature = ir.FunctionType(simd, [simd] * len(values))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{simd.count}f64")
    return builder.call(function, values)


def multiply(builder: Any, left: Any, right: Any, inner: int) -> Any:
    """A matrix product, as the sum of the outer products of left's columns with right's rows."""
    rows, columns = left.type.count // inner, right.type.count // inner
    cells = [(row, column) for row in range(rows) for column in range(columns)]
    product = None
    for k in range(inner):
        a = gather(builder, left, (row * inner + k for row, _ in cells))
        b = gather(builder, right, (k * columns + column for _, column in cells))
        product = builder.fmul(a, b) if product is None else call_llvm(builder, "fmuladd", a, b, product)
    return product


def sweep(builder: Any, matrix: Any, n: int) -> tuple[Any, Any]:
    """The inverse and the determinant by Gauss-Jordan. A positive definite matrix needs no pivoting."""
    cells = [(row, column) for row in range(n) for column in range(n)]
    determinant = DOUBLE(1.0)
    for k in range(n):
        pivot = builder.extract_element(matrix, LANE(k * n + k))
        determinant = builder.fmul(determinant, pivot)
        in_row, in_column = (_mask(cell[axis] == k for cell in cells) for axis in (0, 1))
        column = gather(builder, matrix, (i * n + k for i, _ in cells))
        matrix = builder.select(in_column, constant(i == k for i, _ in cells), matrix)
        row = gather(builder, matrix, (k * n + j for _, j in cells))
        row = builder.fmul(row, broadcast(builder, builder.fdiv(DOUBLE(1.0), pivot), n * n))
        matrix = builder.select(in_row, row, call_llvm(builder, "fmuladd", builder.fneg(column), row, matrix))
    return matrix, determinant


def exponential(builder: Any, x: Any) -> Any:
    """e^x = 2^k e^r on all lanes at once, to a few units in the last place; 0 below −708.

    LLVM's own calls the C library lane by lane, and each call empties the registers.
    """
    size = x.type.count

    def each(value: float) -> Any:
        return constant([value] * size)

    def add_product(a: Any, b: Any, c: Any) -> Any:
        return call_llvm(builder, "fmuladd", a, b, c)

    rounder = 1.5 * 2**52 + 1023  # Adding this leaves k, with the exponent's bias, in the lowest bits.
    biased = add_product(x, each(1 / math.log(2)), each(rounder))
    k = builder.fsub(biased, each(rounder))
    r = add_product(k, each(-LN2_LOW), add_product(k, each(-LN2_HIGH), x))
    terms = [each(1 / math.factorial(power)) for power in range(14)]
    while len(terms) > 1:  # Estrin's scheme
        pairs = [add_product(high, r, low) for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, r = pairs + terms[2 * len(pairs) :], builder.fmul(r, r)
    bits = ir.VectorType(ir.IntType(64), size)
    scale = builder.bitcast(builder.shl(builder.bitcast(biased, bits), bits([ir.IntType(64)(52)] * size)), x.type)
    result = builder.select(builder.fcmp_ordered("<", x, each(-708)), each(0), builder.fmul(terms[0], scale))
    return builder.select(builder.fcmp_ordered(">", x, each(709)), each(math.inf), result)


def _mask(flags: Iterable[bool]) -> Any:
    bits = [ir.IntType(1)(int(flag)) for flag in flags]
    return ir.Constant(ir.VectorType(ir.IntType(1), len(bits)), bits)


def define(function: Any, operands: tuple[Any, ...], result: Callable[..., Any], emit: Callable[..., Any]) -> None:
    """Gives `function` a compiled meaning for operands of the given classes of type.

    `result` maps the operands' types to the result's, or to None if they do not fit.
    `emit` takes the LLVM builder, the operands' types and their values.
    """

    def typer(self: Any, args: tuple[Any, ...], keywords: Any) -> Any:
        if len(args) == len(operands) and all(map(isinstance, args, operands)):
            args = tuple(map(_widened, args))
            if (returned := result(*args)) is not None:
                return templates.signature(returned, *args)
        return None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, signature.args, *values) or context.get_dummy_value()

    templates.infer_global(function)(type("Template", (templates.AbstractTemplate,), {"generic": typer}))
    extending.lower_builtin(function, *operands)(lower)


def _widened(operand: Any) -> Any:
    if isinstance(operand, types.Integer):
        return types.intp
    return types.float64 if isinstance(operand, types.Float) else operand


def _define_elementwise(function: Any, instruction: str) -> None:
    def result(left: Any, right: Any) -> Any:
        smalls = {operand for operand in (left, right) if isinstance(operand, Small)}
        return smalls.pop() if len(smalls) == 1 else None

    def emit(builder: Any, operands: Any, *values: Any) -> Any:
        size = result(*operands).size

        def spread(value: Any) -> Any:
            if isinstance(value.type, ir.IntType):
                value = builder.sitofp(value, DOUBLE)
            return broadcast(builder, value, size) if value.type == DOUBLE else value

        return getattr(builder, instruction)(*map(spread, values))

    for operands in ((Small, Small), (Small, types.Number), (types.Number, Small)):
        define(function, operands, result, emit)


def _product_type(left: Small, right: Small) -> Any:
    if left.shape[-1] != right.shape[0]:
        return None
    shape = left.shape[:-1] + right.shape[1:]
    return Small(shape) if shape else types.float64


def _emit_product(builder: Any, operands: Any, left: Any, right: Any) -> Any:
    product = multiply(builder, left, right, operands[0].shape[-1])
    return product if isinstance(_product_type(*operands), Small) else lanes_of(builder, product)[0]


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_elementwise(getattr(operator, _name), _instruction)
    _define_elementwise(getattr(operator, "i" + _name), _instruction)
define(operator.matmul, (Small, Small), _product_type, _emit_product)
define(operator.neg, (Small,), lambda small: small, lambda builder, _, value: builder.fneg(value))
define(len, (Small,), lambda _: types.intp, lambda _, operands, __: cgutils.intp_t(operands[0].shape[0]))
define(
    operator.getitem,
    (Small, types.Integer),
    lambda vector, _: types.float64 if len(vector.shape) == 1 else None,
    lambda builder, _, vector, index: builder.extract_element(vector, index),
)


class _Attributes(templates.AttributeTemplate):  # type: ignore[misc]
    key = Small

    def resolve_T(self, small: Small) -> Small:
        return Small(small.shape[::-1])


def _emit_transpose(context: Any, builder: Any, small: Small, value: Any) -> Any:
    rows, columns = small.shape[0], small.size // small.shape[0]
    return gather(builder, value, (row * columns + column for column in range(columns) for row in range(rows)))


extending.infer_getattr(_Attributes)
extending.lower_getattr(Small, "T")(_emit_transpose)

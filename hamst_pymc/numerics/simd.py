"""A vector of eight doubles for Numba.

Loops over a few dozen sites are too short for the auto-vectoriser, and Numba's ``exp`` is scalar.
LLVM lowers this type to whatever the processor has: one AVX-512 register, two AVX2, four NEON.
The functions below exist only inside kernels, and check no bounds.
"""

import math
import operator
from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model
from numpy.polynomial import Chebyshev, Polynomial

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(64), LANES)
_FUSE = ("contract",)  # An instruction with no flags would inherit the kernel's, and be reassociated.
# 2 ** r for |r| <= 1/2. Cut as a Chebyshev series, eleven terms do the work of Taylor's thirteen.
_TAYLOR = Polynomial([math.log(2) ** k / math.factorial(k) for k in range(16)])
_POWER_OF_TWO = _TAYLOR.convert([-0.5, 0.5], Chebyshev).truncate(11).convert(kind=Polynomial).coef.tolist()


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="hamst_lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), LANES), order))


def _broadcast(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    single = builder.insert_element(ir.Constant(_VECTOR, None), value, ir.IntType(32)(0))
    return _shuffle(builder, single, single, [0] * LANES)


def _address(context: Any, builder: Any, array_type: Any, array: Any, indices: list[Any]) -> Any:
    view = context.make_array(array_type)(context, builder, array)
    return cgutils.get_item_pointer(context, builder, array_type, view, indices, wraparound=False)


def _read(builder: Any, address: Any) -> Any:
    return builder.load(builder.bitcast(address, _VECTOR.as_pointer()), align=8)


def _write(builder: Any, address: Any, value: Any) -> None:
    builder.store(value, builder.bitcast(address, _VECTOR.as_pointer()), align=8)


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """Repeat a float in every lane."""
    return _lanes(types.float64), lambda context, builder, signature, args: _broadcast(builder, args[0])


@intrinsic
def is_finite(_: Any, value: Any) -> Any:
    """Test a float by its bits. Numba's own test subtracts it from itself, which reassociation turns into zero."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        exponent = ir.IntType(64)(0x7FF << 52)
        return builder.icmp_unsigned("!=", builder.and_(builder.bitcast(args[0], exponent.type), exponent), exponent)

    return types.boolean(types.float64), generate


@intrinsic
def entry(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Read ``matrix[row, column]`` without the test for negative indices."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, matrix, args[0], list(args[1:])))

    return types.float64(matrix, types.intp, types.intp), generate


@intrinsic
def load(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Read ``matrix[row, column:column + 8]``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _read(builder, _address(context, builder, matrix, args[0], list(args[1:])))

    return _lanes(matrix, types.intp, types.intp), generate


@intrinsic
def store(_: Any, matrix: Any, row: Any, column: Any, value: Any) -> Any:
    """Write ``matrix[row, column:column + 8]``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        _write(builder, _address(context, builder, matrix, args[0], list(args[1:3])), args[3])
        return context.get_dummy_value()

    return types.none(matrix, types.intp, types.intp, _lanes), generate


@intrinsic
def total(_: Any, value: Any) -> Any:
    """Sum the lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums = args[0]
        for shift in (4, 2, 1):
            sums = builder.fadd(sums, _shuffle(builder, sums, sums, [i ^ shift for i in range(LANES)]))
        return builder.extract_element(sums, ir.IntType(32)(0))

    return types.float64(_lanes), generate


@intrinsic
def transpose_tile(_: Any, target: Any, source: Any, row: Any, column: Any) -> Any:
    """Write the transpose of ``source``'s 8 × 8 tile at (row, column) to ``target`` at (column, row)."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def line(kind: Any, array: Any, first: Any, offset: int, second: Any) -> Any:
            return _address(context, builder, kind, array, [builder.add(first, first.type(offset)), second])

        rows = [_read(builder, line(source, args[1], args[2], i, args[3])) for i in range(LANES)]
        for bit in (1, 2, 4):
            low = [LANES + (j ^ bit) if j & bit else j for j in range(LANES)]
            high = [LANES + j if j & bit else j ^ bit for j in range(LANES)]
            rows = [_shuffle(builder, rows[i & ~bit], rows[i | bit], high if i & bit else low) for i in range(LANES)]
        for i, value in enumerate(rows):
            _write(builder, line(target, args[0], args[3], i, args[2]), value)
        return context.get_dummy_value()

    return types.none(target, source, types.intp, types.intp), generate


@intrinsic
def exp_negative(_: Any, value: Any) -> Any:
    """Compute ``exp(-value)`` for ``value >= 0`` to within 1e-15, levelling off at ``exp(-200)``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def constant(number: float) -> Any:
            return ir.Constant(_VECTOR, [number] * LANES)

        def multiply_add(a: Any, b: Any, c: Any) -> Any:
            return builder.fadd(builder.fmul(a, b, flags=_FUSE), c, flags=_FUSE)

        # The floor keeps later products clear of denormals, which are a hundred times slower.
        x = builder.select(builder.fcmp_ordered(">", args[0], constant(200.0)), constant(200.0), args[0])
        rounder, rate = constant(1.5 * 2**52), constant(-1 / math.log(2))
        shifted = multiply_add(x, rate, rounder)  # its lowest bits now hold the power of two
        rest = multiply_add(x, rate, builder.fsub(rounder, shifted, flags=_FUSE))
        square = builder.fmul(rest, rest, flags=_FUSE)
        even, odd = (
            reduce(lambda high, low: multiply_add(high, square, low), map(constant, _POWER_OF_TWO[start::2][::-1]))
            for start in (0, 1)
        )
        exponent = builder.shl(builder.bitcast(shifted, _INTEGERS), ir.Constant(_INTEGERS, [52] * LANES))
        fraction = builder.bitcast(multiply_add(odd, rest, even), _INTEGERS)
        return builder.bitcast(builder.add(fraction, exponent), _VECTOR)

    return _lanes(_lanes), generate


def _define_operator(instruction: str, *operators: Any) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*(_broadcast(builder, a) for a in args), flags=_FUSE)

        return _lanes(*(_lanes if kind == _lanes else types.float64 for kind in (left, right))), generate

    def implement(left, right):  # type: ignore[no-untyped-def]  # Numba compares the two signatures.
        return (lambda left, right: apply(left, right)) if _lanes in (left, right) else None

    for function in operators:
        overload(function)(implement)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul)

"""A vector of floats for Numba: eight of them, or sixteen in single precision with AVX-512.

Loops over a few dozen sites are too short for the auto-vectoriser, and Numba's ``exp`` is scalar.
LLVM lowers this type to whatever the processor has: for doubles, one AVX-512 register, two AVX2, four NEON.
A vector has the precision of the array that it was read from, and a scalar that meets it is rounded to that.
The functions below exist only inside kernels, and check no bounds.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.codegen import get_host_cpu_features
from numba.core.typing import Context as TypingContext
from numba.core.typing import Signature
from numba.extending import intrinsic, models, overload, register_model
from numpy.polynomial import Chebyshev, Polynomial

TILE = 8  # matrices have a multiple of so many rows
WIDE = "+avx512f" in (get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES)
_FUSE = ("contract",)  # An instruction with no flags would inherit the kernel's, and be reassociated.
# 2 ** r for |r| <= 1/2. Cut as a Chebyshev series, eleven terms do the work of Taylor's thirteen.
_POWER_OF_TWO = Polynomial([math.log(2) ** k / math.factorial(k) for k in range(16)]).convert([-0.5, 0.5], Chebyshev)


type _Intrinsic = tuple[Signature, Callable[..., ir.Value]] | None  # its types, and what generates its code


class _Precision(NamedTuple):
    element: ir.Type
    n_lanes: int
    fraction_bits: int
    n_terms: int  # of the exponential's series
    lowest_power: float  # the floor keeps later products clear of denormals, which are a hundred times slower


_PRECISIONS = {
    types.float64: _Precision(ir.DoubleType(), 8, 52, 11, 200.0),
    types.float32: _Precision(ir.FloatType(), 16 if WIDE else 8, 23, 7, 25.0),
}


class _Lanes(types.Type):
    def __init__(self, dtype: types.Type) -> None:
        self.dtype = dtype
        super().__init__(name=f"hamst_lanes_{dtype}")


def _vector(dtype: types.Type, width: int = 0) -> ir.Type:
    return ir.VectorType(_PRECISIONS[dtype].element, width or _PRECISIONS[dtype].n_lanes)


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: object, numba_type: types.Type) -> None:
        super().__init__(manager, numba_type, _vector(numba_type.dtype))


def _integers(numbers: Sequence[int]) -> ir.Value:
    return ir.Constant(ir.VectorType(ir.IntType(32), len(numbers)), list(numbers))


def _repeated(builder: ir.IRBuilder, value: ir.Value, count: int) -> ir.Value:
    single = builder.insert_element(ir.Constant(ir.VectorType(value.type, count), None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(single, single, _integers([0] * count))


def _as_double(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    return builder.fpext(value, ir.DoubleType())  # which leaves a double as it is


def _as_vector(builder: ir.IRBuilder, value: ir.Value, dtype: types.Type) -> ir.Value:
    vector = _vector(dtype)
    return value if value.type == vector else _repeated(builder, builder.fptrunc(value, vector.element), vector.count)


def _address(
    context: BaseContext, builder: ir.IRBuilder, array_type: types.Array, array: ir.Value, indices: list[ir.Value]
) -> ir.Value:
    view = context.make_array(array_type)(context, builder, array)
    return cgutils.get_item_pointer(context, builder, array_type, view, indices, wraparound=False)


def _read(builder: ir.IRBuilder, address: ir.Value, dtype: types.Type, width: int = 0) -> ir.Value:
    return builder.load(builder.bitcast(address, _vector(dtype, width).as_pointer()), align=dtype.bitwidth // 8)


def _write(builder: ir.IRBuilder, address: ir.Value, value: ir.Value, dtype: types.Type) -> None:
    builder.store(value, builder.bitcast(address, value.type.as_pointer()), align=dtype.bitwidth // 8)


@intrinsic
def lanes(_: TypingContext, array: types.Type) -> _Intrinsic:
    """Count the lanes of a vector in the precision of ``array``."""
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, _PRECISIONS[array.dtype].n_lanes)


@intrinsic
def zero(_: TypingContext, array: types.Type) -> _Intrinsic:
    """Return a vector of zeros in the precision of ``array``."""
    return _Lanes(array.dtype)(array), lambda *_: ir.Constant(_vector(array.dtype), None)


@intrinsic
def outside(_: TypingContext, array: types.Type, first: types.Type, count: types.Type) -> _Intrinsic:
    """Return a vector of ones in the precision of ``array``, but for ``count`` zeros from the lane ``first`` on."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        vector = _vector(array.dtype)
        start, length = (_repeated(builder, builder.trunc(own, ir.IntType(32)), vector.count) for own in args[1:])
        offsets = builder.sub(_integers(range(vector.count)), start)
        return builder.uitofp(builder.icmp_unsigned(">=", offsets, length), vector)

    return _Lanes(array.dtype)(array, types.intp, types.intp), generate


@intrinsic
def is_finite(_: TypingContext, value: types.Type) -> _Intrinsic:
    """Test a float by its bits. Numba's own test subtracts it from itself, which reassociation turns into zero."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        exponent = ir.IntType(64)(0x7FF << 52)
        return builder.icmp_unsigned("!=", builder.and_(builder.bitcast(args[0], exponent.type), exponent), exponent)

    return types.boolean(types.float64), generate


@intrinsic
def entry(_: TypingContext, matrix: types.Type, row: types.Type, column: types.Type) -> _Intrinsic:
    """Read ``matrix[row, column]`` without the test for negative indices."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return _as_double(builder, builder.load(_address(context, builder, matrix, args[0], list(args[1:]))))

    return types.float64(matrix, types.intp, types.intp), generate


@intrinsic
def load(_: TypingContext, matrix: types.Type, row: types.Type, column: types.Type) -> _Intrinsic:
    """Read a vector from ``matrix[row, column:]``."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        return _read(builder, _address(context, builder, matrix, args[0], list(args[1:])), matrix.dtype)

    return _Lanes(matrix.dtype)(matrix, types.intp, types.intp), generate


@intrinsic
def store(_: TypingContext, matrix: types.Type, row: types.Type, column: types.Type, value: types.Type) -> _Intrinsic:
    """Write a vector to ``matrix[row, column:]``."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        _write(builder, _address(context, builder, matrix, args[0], list(args[1:3])), args[3], matrix.dtype)
        return context.get_dummy_value()

    return types.none(matrix, types.intp, types.intp, _Lanes(matrix.dtype)), generate


@intrinsic
def total(_: TypingContext, value: types.Type) -> _Intrinsic:
    """Sum the lanes."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        sums = args[0]
        count = args[0].type.count
        for shift in (shift for shift in (8, 4, 2, 1) if shift < count):
            sums = builder.fadd(sums, builder.shuffle_vector(sums, sums, _integers([i ^ shift for i in range(count)])))
        return _as_double(builder, builder.extract_element(sums, ir.IntType(32)(0)))

    return types.float64(value), generate


@intrinsic
def square_root(_: TypingContext, value: types.Type) -> _Intrinsic:
    """Take the root of each lane."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        kind = args[0].type
        name = f"llvm.sqrt.v{args[0].type.count}f{value.dtype.bitwidth}"
        return builder.call(cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), name), args)

    return value(value), generate


@intrinsic
def transpose_tile(
    _: TypingContext, target: types.Type, source: types.Type, row: types.Type, column: types.Type
) -> _Intrinsic:
    """Write the transpose of ``source``'s 8 × 8 tile at (row, column) to ``target`` at (column, row)."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        def line(kind: types.Type, array: ir.Value, first: ir.Value, offset: int, second: ir.Value) -> ir.Value:
            return _address(context, builder, kind, array, [builder.add(first, first.type(offset)), second])

        rows = [_read(builder, line(source, args[1], args[2], i, args[3]), source.dtype, TILE) for i in range(TILE)]
        for bit in (1, 2, 4):
            low = _integers([TILE + (j ^ bit) if j & bit else j for j in range(TILE)])
            high = _integers([TILE + j if j & bit else j ^ bit for j in range(TILE)])
            rows = [
                builder.shuffle_vector(rows[i & ~bit], rows[i | bit], high if i & bit else low) for i in range(TILE)
            ]
        for i, value in enumerate(rows):
            _write(builder, line(target, args[0], args[3], i, args[2]), value, target.dtype)
        return context.get_dummy_value()

    return types.none(target, source, types.intp, types.intp), generate


@intrinsic
def exp_negative(_: TypingContext, value: types.Type) -> _Intrinsic:
    """Compute ``exp(-value)`` for ``value >= 0`` to the last few bits, levelling off far below them."""
    precision = _PRECISIONS[value.dtype]
    integers = ir.VectorType(ir.IntType(value.dtype.bitwidth), _vector(value.dtype).count)
    series = _POWER_OF_TWO.truncate(precision.n_terms).convert(kind=Polynomial).coef.tolist()

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
    ) -> ir.Value:
        def constant(number: float) -> ir.Value:
            return ir.Constant(args[0].type, [number] * integers.count)

        def multiply_add(a: ir.Value, b: ir.Value, c: ir.Value) -> ir.Value:
            return builder.fadd(builder.fmul(a, b, flags=_FUSE), c, flags=_FUSE)

        most = constant(precision.lowest_power)
        x = builder.select(builder.fcmp_ordered(">", args[0], most), most, args[0])
        rounder, rate = constant(1.5 * 2**precision.fraction_bits), constant(-1 / math.log(2))
        shifted = multiply_add(x, rate, rounder)  # its lowest bits now hold the power of two
        rest = multiply_add(x, rate, builder.fsub(rounder, shifted, flags=_FUSE))
        square = builder.fmul(rest, rest, flags=_FUSE)
        even, odd = (
            reduce(lambda high, low: multiply_add(high, square, low), map(constant, series[start::2][::-1]))
            for start in (0, 1)
        )
        shift = ir.Constant(integers, [precision.fraction_bits] * integers.count)
        exponent = builder.shl(builder.bitcast(shifted, integers), shift)
        fraction = builder.bitcast(multiply_add(odd, rest, even), integers)
        return builder.bitcast(builder.add(fraction, exponent), args[0].type)

    return value(value), generate


def _define_operator(instruction: str, *operators: object) -> None:
    @intrinsic
    def apply(_: TypingContext, left: types.Type, right: types.Type) -> _Intrinsic:
        result = left if isinstance(left, _Lanes) else right

        def generate(
            context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Sequence[ir.Value]
        ) -> ir.Value:
            return getattr(builder, instruction)(*(_as_vector(builder, a, result.dtype) for a in args), flags=_FUSE)

        return result(*(result if isinstance(kind, _Lanes) else types.float64 for kind in (left, right))), generate

    def implement(left, right):  # type: ignore[no-untyped-def]  # Numba compares the two signatures.
        return (lambda left, right: apply(left, right)) if _Lanes in (type(left), type(right)) else None

    for function in operators:
        overload(function)(implement)


_define_operator("fadd", operator.add, operator.iadd)
_define_operator("fsub", operator.sub, operator.isub)
_define_operator("fmul", operator.mul)
_define_operator("fdiv", operator.truediv)

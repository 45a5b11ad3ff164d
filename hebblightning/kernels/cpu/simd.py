"""SIMD operations for compiled code, on LLVM's portable vectors.

A wide vector has `LANES` values and spans several registers. A narrow vector has `NARROW` values, a
quarter as many. LLVM lowers both to the instructions that the CPU has. Offsets count elements from
the start of a contiguous array of any shape, and are not bounds-checked.
"""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from math import factorial, log

from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import types
from numba.core import cgutils

from hebblightning.kernels.cpu.compiler import FEATURES, X86
from hebblightning.kernels.cpu.intrinsics import (
    F32,
    I8,
    I16,
    I32,
    I64,
    Vector,
    address,
    as_first,
    call,
    concatenate,
    define_operator,
    like,
    math,
    nothing,
    pick,
    primitive,
    split,
)

LANES = 64 if "avx512f" in FEATURES else 16
"""Chosen so that four wide accumulators fill half of the vector registers."""
NARROW = LANES // 4
SQUARE = NARROW // 2
"""The side of the squares that `transpose` copies. It divides the width of every packed row."""
_CONVERTS_HALF = "f16c" in FEATURES or not X86


def _repeat(builder: IRBuilder, value: Value, lanes: int) -> Value:
    one = builder.insert_element(ir.Constant(ir.VectorType(value.type, 1), None), value, I32(0))
    return pick(builder, one, one, [0] * lanes)


def _read(builder: IRBuilder, data: Value, offset: Value, lanes: int) -> Value:
    kind = ir.VectorType(data.type.pointee, lanes)
    value = builder.load(address(builder, data, offset, kind), align=1)
    if data.type.pointee == I8:
        return builder.uitofp(value, like(value, F32))
    return _from_half(builder, value) if data.type.pointee == I16 else value


def _write(builder: IRBuilder, data: Value, offset: Value, vector: Value) -> None:
    builder.store(vector, address(builder, data, offset, vector.type), align=1)


def _from_half(builder: IRBuilder, bits: Value) -> Value:
    """Convert float16 bits to float32, by integer arithmetic if the CPU has no such instruction."""
    floats, integers = like(bits, F32), like(bits, I32)
    if _CONVERTS_HALF:
        return builder.fpext(builder.bitcast(bits, like(bits, ir.HalfType())), floats)
    moved = builder.and_(
        builder.shl(builder.sext(bits, integers), integers(13)), integers(0x8FFFE000)
    )
    return builder.fmul(builder.bitcast(moved, floats), floats(2.0**112))


def _rounded(builder: IRBuilder, vector: Value, element: ir.Type) -> Value:
    if vector.type.element == F32:
        vector = builder.fptosi(math(builder, "rint", vector), like(vector, I32))
    return builder.trunc(vector, like(vector, element))


def _loaded(array: types.Array) -> types.Type:
    return array.dtype if array.dtype.bitwidth == 32 else types.float32


@primitive(lambda array, _: Vector(_loaded(array), LANES))
def load(builder: IRBuilder, data: Value, offset: Value) -> Value:
    """Load a wide vector. uint8, and uint16 (which stands for float16), become float32."""
    return _read(builder, data, offset, LANES)


@primitive(lambda array, _: Vector(_loaded(array), NARROW))
def load_narrow(builder: IRBuilder, data: Value, offset: Value) -> Value:
    return _read(builder, data, offset, NARROW)


@primitive(lambda array, _: _loaded(array))
def load_one(builder: IRBuilder, data: Value, offset: Value) -> Value:
    return builder.extract_element(_read(builder, data, offset, 1), I32(0))


@primitive(lambda *_: Vector(types.int32, LANES))
def load_int16(builder: IRBuilder, data: Value, offset: Value) -> Value:
    value = builder.load(address(builder, data, offset, ir.VectorType(I16, LANES)), align=1)
    return builder.sext(value, like(value, I32))


def _as_words(builder: IRBuilder, parts: Sequence[Value]) -> Value:
    """Join four int32 vectors of values from 0 to 255. The first gives each word's lowest byte."""
    shifted = [builder.shl(part, part.type(8 * place)) for place, part in enumerate(parts)]
    return reduce(builder.or_, shifted)


@primitive(lambda *_: Vector(types.uint32, LANES))
def interleave_bytes(builder: IRBuilder, data: Value, *offsets: Value) -> Value:
    """Load `LANES` bytes from each of four offsets, and return words that hold one of each."""
    kind = ir.VectorType(I8, LANES)
    loaded = [builder.load(address(builder, data, offset, kind), align=1) for offset in offsets]
    return _as_words(builder, [builder.zext(part, like(part, I32)) for part in loaded])


@primitive(lambda *_: Vector(types.uint32, LANES))
def round_to_words(builder: IRBuilder, *parts: Value) -> Value:
    """Round four vectors of floats from 0 to 255, and return words that hold one byte of each."""
    return _as_words(builder, [_rounded(builder, part, I32) for part in parts])


store = primitive(nothing)(_write)


@primitive(nothing)
def stream(builder: IRBuilder, data: Value, offset: Value, vector: Value) -> None:
    """Store an aligned narrow vector, bypassing the caches. `fence` must follow."""
    done = builder.store(vector, address(builder, data, offset, vector.type), align=4 * NARROW)
    done.set_metadata("nontemporal", builder.module.add_metadata([I32(1)]))


@primitive(nothing)
def fence(builder: IRBuilder, _: Value) -> None:
    """Make streamed values visible to other cores."""
    if X86:
        call(builder, "llvm.x86.sse.sfence", ir.VoidType())


@primitive(nothing)
def store_int16(builder: IRBuilder, data: Value, offset: Value, vector: Value) -> None:
    """Store a vector as consecutive int16 values from `data[offset]` on, rounding any floats."""
    _write(builder, data, offset, _rounded(builder, vector, I16))


@primitive(nothing)
def store_bytes(builder: IRBuilder, data: Value, offset: Value, vector: Value) -> None:
    _write(builder, data, offset, _rounded(builder, vector, I8))


@primitive(nothing)
def transpose(
    builder: IRBuilder, source: Value, start: Value, step: Value, panel: Value, at: Value
) -> None:
    """Copy a square of `SQUARE` rows, `step` apart, to columns of a (depth, LANES) panel."""
    starts = [builder.add(start, builder.mul(step, step.type(i))) for i in range(SQUARE)]
    rows, half = [_read(builder, source, offset, SQUARE) for offset in starts], SQUARE // 2
    zips = [[i + side * SQUARE for i in range(h, h + half) for side in (0, 1)] for h in (0, half)]
    for _ in range(half.bit_length()):  # interleaving the halves log2(SQUARE) times transposes
        rows = [pick(builder, rows[i], rows[i + half], z) for i in range(half) for z in zips]
    for i, row in enumerate(rows):
        _write(builder, panel, builder.add(at, at.type(i * LANES)), row)


def _hint(builder: IRBuilder, data: Value, offset: Value, write: bool) -> None:
    line = address(builder, data, offset, I8)
    call(builder, "llvm.prefetch.p0", ir.VoidType(), line, I32(int(write)), I32(2), I32(1))


@primitive(nothing)
def prefetch(builder: IRBuilder, data: Value, offset: Value) -> None:
    _hint(builder, data, offset, write=False)


@primitive(nothing)
def prefetch_for_write(builder: IRBuilder, data: Value, offset: Value) -> None:
    """Prefetch for writing: take the cache line from any other core that holds it."""
    _hint(builder, data, offset, write=True)


@primitive(lambda value: Vector(value, LANES))
def splat(builder: IRBuilder, value: Value) -> Value:
    return _repeat(builder, value, LANES)


@primitive(lambda value: Vector(value, NARROW))
def splat_narrow(builder: IRBuilder, value: Value) -> Value:
    return _repeat(builder, value, NARROW)


@primitive(as_first)
def fma(builder: IRBuilder, a: Value, b: Value, c: Value) -> Value:
    return math(builder, "fmuladd", a, b, c)


@primitive(lambda vector: Vector(types.float32, vector.lanes))
def to_float(builder: IRBuilder, vector: Value) -> Value:
    return vector if vector.type.element == F32 else builder.sitofp(vector, like(vector, F32))


@primitive(lambda vector: Vector(types.int32, vector.lanes))
def as_int(builder: IRBuilder, vector: Value) -> Value:
    return builder.bitcast(vector, like(vector, I32))


@primitive(lambda _: types.boolean)
def is_integer(builder: IRBuilder, vector: Value) -> Value:
    """Return whether a vector holds integers. Branches on this are resolved at compile time."""
    return cgutils.true_bit if vector.type.element == I32 else cgutils.false_bit


@primitive(lambda mask, a, b: a)
def where(builder: IRBuilder, mask: Value, a: Value, b: Value) -> Value:
    return builder.select(mask, a, b)


def _compare(builder: IRBuilder, relation: str, a: Value, b: Value) -> Value:
    return (builder.fcmp_ordered if a.type.element == F32 else builder.icmp_signed)(relation, a, b)


def _maximum(builder: IRBuilder, a: Value, b: Value) -> Value:
    return builder.select(_compare(builder, ">", a, b), a, b)


maximum = primitive(as_first)(_maximum)


@primitive(as_first)
def minimum(builder: IRBuilder, a: Value, b: Value) -> Value:
    return builder.select(_compare(builder, ">", b, a), a, b)


@primitive(as_first)
def magnitude(builder: IRBuilder, vector: Value) -> Value:
    return math(builder, "fabs", vector)


@primitive(as_first)
def sqrt(builder: IRBuilder, vector: Value) -> Value:
    return math(builder, "sqrt", vector)


@primitive(as_first)
def fast_sqrt(builder: IRBuilder, vector: Value) -> Value:
    """Return the square roots of finite values, to within 3e-7 of the root, or else within 1e-19.

    With AVX-512, an estimate and one step of Newton's method take a fifth of the time of `sqrt`.
    """
    if "avx512f" not in FEATURES:
        return math(builder, "sqrt", vector)
    floats, name = vector.type, "llvm.x86.avx512.rsqrt14.ps.512"
    parts = split(builder, _maximum(builder, vector, floats(2.0**-126)), 16)
    inverse = concatenate(builder, [call(builder, name, x.type, x, x, I16(-1)) for x in parts])
    root = builder.fmul(vector, inverse)
    factor = math(builder, "fmuladd", builder.fmul(root, inverse), floats(-0.5), floats(1.5))
    return builder.fmul(root, factor)


@primitive(as_first)
def raise_to(builder: IRBuilder, vector: Value, exponents: Value) -> Value:
    return math(builder, "pow", vector, exponents)


@primitive(as_first)
def exp2(builder: IRBuilder, vector: Value) -> Value:
    """Return 2**x for x within ±126, from a Taylor series for the fraction of x."""
    floats, integers = vector.type, like(vector, I32)
    whole = math(builder, "rint", vector)
    rest, series = builder.fsub(vector, whole), floats(log(2) ** 6 / factorial(6))
    for n in range(5, -1, -1):
        series = math(builder, "fmuladd", series, rest, floats(log(2) ** n / factorial(n)))
    exponent = builder.shl(builder.fptosi(whole, integers), integers(23))
    return builder.bitcast(builder.add(builder.bitcast(series, integers), exponent), floats)


@primitive(as_first)
def hash_step(builder: IRBuilder, state: Value, vector: Value) -> Value:
    """Mix a vector into a checksum in each lane. Different inputs give different states."""
    state = builder.mul(builder.xor(state, vector), state.type(0x2C1B3C6D))
    return builder.xor(state, builder.lshr(state, state.type(15)))


def _fold(builder: IRBuilder, vector: Value, combine: Callable[[Value, Value], Value]) -> Value:
    while (half := vector.type.count // 2) > 0:
        vector = combine(*split(builder, vector, half))
    return builder.extract_element(vector, I32(0))


@primitive(lambda vector: vector.dtype)
def total(builder: IRBuilder, vector: Value) -> Value:
    """Return the sum of all lanes."""
    return _fold(builder, vector, builder.fadd)


@primitive(lambda vector: types.UniTuple(vector.dtype, 4))
def quarter_totals(builder: IRBuilder, vector: Value) -> Value:
    """Return the sum of each quarter of a wide vector."""
    parts = split(builder, vector, NARROW)
    return cgutils.pack_array(builder, [_fold(builder, part, builder.fadd) for part in parts])


@primitive(lambda vector: vector.dtype)
def largest(builder: IRBuilder, vector: Value) -> Value:
    return _fold(builder, vector, lambda a, b: _maximum(builder, a, b))


@primitive(lambda a, *_: Vector(a.dtype, LANES))
def join(builder: IRBuilder, *parts: Value) -> Value:
    """Concatenate four narrow vectors into a wide one."""
    return concatenate(builder, parts)


@primitive(lambda vector: types.UniTuple(Vector(vector.dtype, NARROW), 4))
def quarters(builder: IRBuilder, vector: Value) -> Value:
    """Split a wide vector into four narrow ones."""
    return cgutils.pack_array(builder, split(builder, vector, NARROW))


@primitive(lambda _: types.uint64)
def bits(builder: IRBuilder, mask: Value) -> Value:
    """Return a mask as an integer, with lane 0 in the lowest bit."""
    return builder.zext(builder.bitcast(mask, ir.IntType(mask.type.count)), I64)


def _mask(a: Vector, _: Vector) -> Vector:
    return Vector(types.boolean, a.lanes)


define_operator(operator.add, as_first, lambda builder, a, b: builder.fadd(a, b))
define_operator(operator.sub, as_first, lambda builder, a, b: builder.fsub(a, b))
define_operator(operator.mul, as_first, lambda builder, a, b: builder.fmul(a, b))
define_operator(operator.truediv, as_first, lambda builder, a, b: builder.fdiv(a, b))
define_operator(operator.or_, as_first, lambda builder, a, b: builder.or_(a, b))
define_operator(operator.xor, as_first, lambda builder, a, b: builder.xor(a, b))
define_operator(operator.gt, _mask, lambda builder, a, b: _compare(builder, ">", a, b))
define_operator(operator.eq, _mask, lambda builder, a, b: _compare(builder, "==", a, b))

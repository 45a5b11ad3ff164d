"""The three arithmetics of matrix products: float32, int16 and int8.

Operands are packed into 32-bit words, each of which holds one float32, two int16 or four int8
values. The dtype of an array of words says which. Code that uses this module is the same for all
three, and Numba compiles it once for each. Integer products are summed exactly, in int32.

AVX2 without VNNI multiplies bytes twice as fast as int16 values, but only into int16 sums. There, a
product is summed in runs of `RUN` words, and the operands are rounded so that no run overflows.
"""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from hebblightning.kernels.cpu.compiler import FEATURES
from hebblightning.kernels.cpu.intrinsics import (
    I8,
    I16,
    I32,
    I64,
    Emitter,
    Vector,
    as_first,
    call,
    concatenate,
    math,
    pick,
    primitive,
    split,
)
from hebblightning.kernels.cpu.simd import LANES

Arithmetic = Literal["float32", "int16", "int8"]
WORD_DTYPE: dict[Arithmetic, type] = {"float32": np.float32, "int16": np.int32, "int8": np.uint32}
"""The dtype that marks an array of words as holding each arithmetic."""
VALUES_PER_WORD: dict[Arithmetic, int] = {"float32": 1, "int16": 2, "int8": 4}
"""The number of values in one word."""
INT16_MAX, INT8_MAX = 32767, 127

_VNNI_BITS = 512 if "avx512vnni" in FEATURES else 256 * ("avxvnni" in FEATURES and LANES == 16)
SUMS_BYTES_IN_INT16 = "avx2" in FEATURES and not _VNNI_BITS
"""Whether each lane sums int8 products in two int16 halves, one for each pair of a word's bytes."""
RUN = 16
"""The number of words whose products such halves sum, before they are added to an int32 sum."""
PATCH_BYTE_MAX = 47 if SUMS_BYTES_IN_INT16 else INT8_MAX
"""The largest magnitude in an int8 patch. With 47, patches and filters are about as precise."""
BYTE_ZERO = PATCH_BYTE_MAX + 1
"""The CPU multiplies signed bytes by unsigned ones, so this is added to the bytes of a patch."""

NARROWEST: Arithmetic = "int8" if _VNNI_BITS else "int16" if "avx2" in FEATURES else "float32"
"""The narrowest arithmetic that this CPU multiplies at its full precision."""
FASTEST: Arithmetic = "int8" if SUMS_BYTES_IN_INT16 else NARROWEST
"""The narrowest arithmetic for which this CPU has a multiply-add instruction."""

_PAIR_INSTRUCTIONS = {
    (8, 256): "llvm.x86.avx2.pmadd.ub.sw",
    (8, 512): "llvm.x86.avx512.pmaddubs.w.512",
    (16, 256): "llvm.x86.avx2.pmadd.wd",
    (16, 512): "llvm.x86.avx512.pmaddw.d.512",
}
"""The names that `_pair_sums` calls, by the bits of a value and of a register."""


def _count(word: types.Type) -> int:
    return {types.float32: 1, types.int32: 2, types.uint32: 4}[word]


@intrinsic
def values_per_word(context: Context, packed: types.Array) -> tuple[Signature, Emitter]:
    """Return how many values a word of the array holds. This is a compile-time constant."""
    return types.int64(packed), lambda *_: I64(_count(packed.dtype))


@intrinsic
def sums_in_runs(context: Context, packed: types.Array) -> tuple[Signature, Emitter]:
    """Return whether products of such words need `add_run`. This is a compile-time constant."""
    in_runs = SUMS_BYTES_IN_INT16 and _count(packed.dtype) == 4
    return types.boolean(packed), lambda *_: ir.IntType(1)(in_runs)


@primitive(
    lambda packed: Vector(types.float32 if _count(packed.dtype) == 1 else types.int32, LANES)
)
def zero_accumulator(builder: IRBuilder, data: Value) -> Value:
    """Return a vector of zeros of the type in which products of such words are summed."""
    return ir.Constant(ir.VectorType(data.type.pointee, LANES), None)


def _add_floats(builder: IRBuilder, sums: Value, a: Value, b: Value) -> Value:
    return math(builder, "fmuladd", a, b, sums)


def _by_vnni(builder: IRBuilder, instruction: str, *operands: Value) -> Value:
    name = f"llvm.x86.avx512.{instruction}.{_VNNI_BITS}"
    registers = zip(*(split(builder, value, _VNNI_BITS // 32) for value in operands), strict=True)
    return concatenate(builder, [call(builder, name, each[0].type, *each) for each in registers])


def _pair_sums(builder: IRBuilder, a: Value, b: Value, element: ir.IntType) -> Value:
    """Multiply words of int8 or int16 values without VNNI, and add neighbouring products."""
    bits = 512 if "avx512bw" in FEATURES else 256
    name, count = _PAIR_INSTRUCTIONS[element.width, bits], bits // element.width
    result = ir.VectorType(ir.IntType(2 * element.width), count // 2)
    values = ir.VectorType(element, 32 * LANES // element.width)
    parts = (split(builder, builder.bitcast(words, values), count) for words in (a, b))
    registers = zip(*parts, strict=True)
    return concatenate(builder, [call(builder, name, result, *each) for each in registers])


def _add_pairs(builder: IRBuilder, sums: Value, a: Value, b: Value) -> Value:
    if _VNNI_BITS:
        return _by_vnni(builder, "vpdpwssd", sums, a, b)
    if "avx2" in FEATURES:
        return builder.add(sums, _pair_sums(builder, a, b, I16))
    shorts, longs = ir.VectorType(I16, 2 * LANES), ir.VectorType(I32, 2 * LANES)
    products = builder.mul(*(builder.sext(builder.bitcast(v, shorts), longs) for v in (a, b)))
    even, odd = (pick(builder, products, products, range(i, 2 * LANES, 2)) for i in (0, 1))
    return builder.add(builder.add(even, odd), sums)


def _add_bytes(builder: IRBuilder, sums: Value, unsigned: Value, signed: Value) -> Value:
    """Without AVX2 this gives VNNI's sums slowly, so that any CPU can test int8."""
    if _VNNI_BITS:
        return _by_vnni(builder, "vpdpbusd", sums, unsigned, signed)
    if SUMS_BYTES_IN_INT16:
        halves = _pair_sums(builder, unsigned, signed, I8)
        return builder.bitcast(builder.add(builder.bitcast(sums, halves.type), halves), sums.type)
    constant = sums.type
    for shift in (0, 8, 16, 24):
        a = builder.and_(builder.lshr(unsigned, constant(shift)), constant(0xFF))
        b = builder.ashr(builder.shl(signed, constant(24 - shift)), constant(24))
        sums = builder.add(sums, builder.mul(a, b))
    return sums


@intrinsic
def add_products(context: Context, sums: Vector, a: Vector, b: Vector) -> tuple[Signature, Emitter]:
    """Add to each lane of `sums` the dot product of the words of `a` and `b` in that lane."""
    add = {1: _add_floats, 2: _add_pairs, 4: _add_bytes}[_count(a.dtype)]

    def generate(
        context: BaseContext, builder: IRBuilder, signature: Signature, values: Sequence[Value]
    ) -> Value:
        return add(builder, *values)

    return sums(sums, a, b), generate


@primitive(as_first)
def add_run(builder: IRBuilder, sums: Value, run: Value) -> Value:
    """Add both int16 halves of each lane of `run` to `sums`. See `sums_in_runs`."""
    if sums.type.element != I32:  # never reached, but compiled
        return sums
    return _add_pairs(builder, sums, run, run.type(0x00010001))

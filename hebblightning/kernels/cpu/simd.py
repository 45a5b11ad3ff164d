"""A vector type for Numba, over LLVM's portable vectors.

A wide vector has `LANES` values and spans several registers; a narrow one has a quarter of that.
LLVM lowers both to whatever the CPU offers. Offsets count elements from the start of a contiguous
array of any shape, and nothing is bounds-checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.core.cpu_options import ParallelOptions
from numba.core.registry import cpu_target
from numba.extending import intrinsic, models, overload, register_model

_TRIPLE, _, _FEATURES = cpu_target.target_context.codegen().magic_tuple()
_HAS = {feature[1:] for feature in _FEATURES.split(",") if feature.startswith("+")}

LANES = 64 if "avx512f" in _HAS else 16
"""Four wide accumulators fill half of the vector registers."""
NARROW = LANES // 4
SQUARE = NARROW // 2
"""The words in a narrow vector of int16, and so a divisor of every row's width."""
FAST_INT16 = "avx2" in _HAS
"""Whether one instruction multiplies and adds pairs of int16, for twice the float32 rate."""
_CONVERTS_HALF = "f16c" in _HAS or not _TRIPLE.startswith("x86")

F32, I32, I16 = ir.FloatType(), ir.IntType(32), ir.IntType(16)

_INNER = {
    "_nrt": False,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
}
routine: Any = njit(**_INNER)
"""A helper for compiled code only, without reference counts for threads to fight over."""
inlined: Any = njit(forceinline=True, **_INNER)
kernel: Any = njit(parallel=ParallelOptions({"fusion": False}), cache=True, error_model="numpy")
"""An entry point. Loops are not fused, because the end of a `prange` serves as a barrier."""


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _primitive(result: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Make `emit(builder, *values)` an intrinsic whose type is `result(*argument_types)`.

    An array arrives as the pointer to its data.
    """

    def decorate(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
            values = [
                context.make_array(kind)(context, builder, value).data
                if isinstance(kind, types.Array)
                else value
                for kind, value in zip(
                    signature.args[0], cgutils.unpack_tuple(builder, packed[0]), strict=True
                )
            ]
            value = emit(builder, *values)
            return context.get_dummy_value() if signature.return_type is types.void else value

        def declare(context: Any, *arguments: Any) -> Any:
            kinds = [types.unliteral(kind) for kind in arguments]
            return result(*kinds)(types.StarArgTuple.from_types(kinds)), generate

        declare.__name__ = emit.__name__
        return intrinsic(declare)

    return decorate


def _like(vector: Any, element: Any) -> Any:
    return ir.VectorType(element, vector.type.count)


def _pick(builder: Any, a: Any, b: Any, lanes: Any) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(I32, len(lanes)), list(lanes)))


def _repeat(builder: Any, value: Any, lanes: int) -> Any:
    one = builder.insert_element(ir.Constant(ir.VectorType(value.type, 1), None), value, I32(0))
    return _pick(builder, one, one, [0] * lanes)


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _math(builder: Any, name: str, *vectors: Any) -> Any:
    return _call(builder, f"llvm.{name}.v{vectors[0].type.count}f32", vectors[0].type, *vectors)


def _address(builder: Any, data: Any, offset: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(data, [offset]), kind.as_pointer())


def _read(builder: Any, data: Any, offset: Any, lanes: int) -> Any:
    kind = ir.VectorType(data.type.pointee, lanes)
    value = builder.load(_address(builder, data, offset, kind), align=1)
    if data.type.pointee == ir.IntType(8):
        return builder.uitofp(value, _like(value, F32))
    return _from_half(builder, value) if data.type.pointee == I16 else value


def _from_half(builder: Any, bits: Any) -> Any:
    floats, words = _like(bits, F32), _like(bits, I32)
    if _CONVERTS_HALF:
        return builder.fpext(builder.bitcast(bits, _like(bits, ir.HalfType())), floats)
    moved = builder.and_(builder.shl(builder.sext(bits, words), words(13)), words(0x8FFFE000))
    return builder.fmul(builder.bitcast(moved, floats), floats(2.0**112))


def _loaded(array: Any) -> Any:
    return types.int32 if array.dtype == types.int32 else types.float32


def _first(first: Any, *_: Any) -> Any:
    return first


def _nothing(*_: Any) -> Any:
    return types.void


@_primitive(lambda array, _: Vector(_loaded(array), LANES))
def load(builder: Any, data: Any, offset: Any) -> Any:
    """A wide vector. uint8 becomes float32, and so does uint16, which stands for float16."""
    return _read(builder, data, offset, LANES)


@_primitive(lambda array, _: Vector(_loaded(array), NARROW))
def load_narrow(builder: Any, data: Any, offset: Any) -> Any:
    return _read(builder, data, offset, NARROW)


@_primitive(lambda array, _: _loaded(array))
def load_one(builder: Any, data: Any, offset: Any) -> Any:
    return builder.extract_element(_read(builder, data, offset, 1), I32(0))


@_primitive(lambda *_: Vector(types.int32, LANES))
def load_int16(builder: Any, data: Any, offset: Any) -> Any:
    value = builder.load(_address(builder, data, offset, ir.VectorType(I16, LANES)), align=1)
    return builder.sext(value, _like(value, I32))


@_primitive(_nothing)
def store(builder: Any, data: Any, offset: Any, vector: Any) -> None:
    builder.store(vector, _address(builder, data, offset, vector.type), align=1)


@_primitive(_nothing)
def store_int16(builder: Any, data: Any, offset: Any, vector: Any) -> None:
    """Store a vector, rounded if it holds floats, as consecutive int16 from `data[offset]` on."""
    if vector.type.element == F32:
        vector = builder.fptosi(_math(builder, "rint", vector), _like(vector, I32))
    vector = builder.trunc(vector, _like(vector, I16))
    builder.store(vector, _address(builder, data, offset, vector.type), align=1)


@_primitive(_nothing)
def transpose(builder: Any, source: Any, start: Any, step: Any, panel: Any, at: Any) -> None:
    """Copy a square of `SQUARE` rows, `step` apart, to columns of a (depth, LANES) panel."""
    starts = [builder.add(start, builder.mul(step, step.type(i))) for i in range(SQUARE)]
    rows, half = [_read(builder, source, offset, SQUARE) for offset in starts], SQUARE // 2
    zips = [[i + side * SQUARE for i in range(h, h + half) for side in (0, 1)] for h in (0, half)]
    for _ in range(half.bit_length()):  # interleaving the halves log2(SQUARE) times transposes
        rows = [_pick(builder, rows[i], rows[i + half], z) for i in range(half) for z in zips]
    for i, row in enumerate(rows):
        offset = builder.add(at, at.type(i * LANES))
        builder.store(row, _address(builder, panel, offset, row.type), align=1)


def _hint(builder: Any, data: Any, offset: Any, write: bool) -> None:
    address = _address(builder, data, offset, ir.IntType(8))
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, I32(int(write)), I32(2), I32(1))


@_primitive(_nothing)
def prefetch(builder: Any, data: Any, offset: Any) -> None:
    _hint(builder, data, offset, write=False)


@_primitive(_nothing)
def claim(builder: Any, data: Any, offset: Any) -> None:
    """Prefetch for writing: take the cache line from any other core that holds it."""
    _hint(builder, data, offset, write=True)


@_primitive(lambda value: Vector(value, LANES))
def splat(builder: Any, value: Any) -> Any:
    return _repeat(builder, value, LANES)


@_primitive(lambda value: Vector(value, NARROW))
def splat_narrow(builder: Any, value: Any) -> Any:
    return _repeat(builder, value, NARROW)


@_primitive(lambda array: Vector(array.dtype, LANES))
def zeros_for(builder: Any, data: Any) -> Any:
    return ir.Constant(ir.VectorType(data.type.pointee, LANES), None)


@_primitive(lambda _: types.boolean)
def is_packed(builder: Any, data: Any) -> Any:
    """A constant: whether the array holds pairs of int16, not floats."""
    return cgutils.true_bit if data.type.pointee == I32 else cgutils.false_bit


@_primitive(_first)
def fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c. An int32 lane of a and b is a pair of int16, and both products are added."""
    if a.type.element == F32:
        return _math(builder, "fmuladd", a, b, c)
    count = 2 * a.type.count
    shorts, words = ir.VectorType(I16, count), ir.VectorType(I32, count)
    products = builder.mul(*(builder.sext(builder.bitcast(v, shorts), words) for v in (a, b)))
    even, odd = (_pick(builder, products, products, range(i, count, 2)) for i in (0, 1))
    return builder.add(builder.add(even, odd), c)


@_primitive(lambda vector: Vector(types.float32, vector.lanes))
def to_float(builder: Any, vector: Any) -> Any:
    return vector if vector.type.element == F32 else builder.sitofp(vector, _like(vector, F32))


@_primitive(lambda vector: Vector(types.int32, vector.lanes))
def as_int(builder: Any, vector: Any) -> Any:
    return builder.bitcast(vector, _like(vector, I32))


@_primitive(lambda _: types.boolean)
def is_integer(builder: Any, vector: Any) -> Any:
    """A constant, so the branch that it rules out costs nothing."""
    return cgutils.true_bit if vector.type.element == I32 else cgutils.false_bit


@_primitive(lambda mask, a, b: a)
def where(builder: Any, mask: Any, a: Any, b: Any) -> Any:
    return builder.select(mask, a, b)


@_primitive(_first)
def sqrt(builder: Any, vector: Any) -> Any:
    return _math(builder, "sqrt", vector)


@_primitive(_first)
def raise_to(builder: Any, vector: Any, exponents: Any) -> Any:
    return _math(builder, "pow", vector, exponents)


def _fold(builder: Any, vector: Any, combine: Callable[[Any, Any], Any]) -> Any:
    while (half := vector.type.count // 2) > 0:
        vector = combine(*(_pick(builder, vector, vector, range(i, i + half)) for i in (0, half)))
    return builder.extract_element(vector, I32(0))


@_primitive(lambda vector: vector.dtype)
def total(builder: Any, vector: Any) -> Any:
    return _fold(builder, vector, builder.fadd)


@_primitive(lambda vector: types.UniTuple(vector.dtype, 4))
def quarter_totals(builder: Any, vector: Any) -> Any:
    quarters = (
        _pick(builder, vector, vector, range(LANES)[i * NARROW :][:NARROW]) for i in range(4)
    )
    return cgutils.pack_array(builder, [_fold(builder, part, builder.fadd) for part in quarters])


@_primitive(lambda vector: vector.dtype)
def largest(builder: Any, vector: Any) -> Any:
    return _fold(builder, vector, lambda a, b: _math(builder, "maxnum", a, b))


@_primitive(lambda a, *_: Vector(a.dtype, LANES))
def join(builder: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Four narrow vectors as a wide one."""
    low, high = (_pick(builder, *pair, range(2 * NARROW)) for pair in ((a, b), (c, d)))
    return _pick(builder, low, high, range(LANES))


@_primitive(lambda _: types.uint64)
def bits(builder: Any, mask: Any) -> Any:
    """A mask as an integer, lane 0 in the lowest bit."""
    value = builder.bitcast(mask, ir.IntType(mask.type.count))
    return builder.zext(value, ir.IntType(64))


def _compare(builder: Any, relation: str, a: Any, b: Any) -> Any:
    return (builder.fcmp_ordered if a.type.element == F32 else builder.icmp_signed)(relation, a, b)


def _define(operation: Any, result: Callable[..., Any], emit: Callable[..., Any]) -> None:
    primitive = _primitive(result)(emit)

    def apply(a: Any, b: Any) -> Any:
        return primitive(a, b)

    @overload(operation, jit_options={"forceinline": True, **_INNER})
    def _(a: Any, b: Any) -> Any:
        return apply if isinstance(a, Vector) and a == b else None


def _mask(a: Any, _: Any) -> Any:
    return Vector(types.boolean, a.lanes)


_define(operator.add, _first, lambda builder, a, b: builder.fadd(a, b))
_define(operator.sub, _first, lambda builder, a, b: builder.fsub(a, b))
_define(operator.mul, _first, lambda builder, a, b: builder.fmul(a, b))
_define(operator.or_, _first, lambda builder, a, b: builder.or_(a, b))
_define(operator.xor, _first, lambda builder, a, b: builder.xor(a, b))
_define(operator.gt, _mask, lambda builder, a, b: _compare(builder, ">", a, b))
_define(operator.eq, _mask, lambda builder, a, b: _compare(builder, "==", a, b))

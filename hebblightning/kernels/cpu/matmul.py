"""Matrix products in float32, int16 or int8, and the packing of their operands.

Every product has the same form: four rows, whose words are broadcast to all lanes, times a panel of
shape (depth, LANES). The result is a tile of four vectors, which stays in registers.
"""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numba import float32
from torch import Tensor

from hebblightning.functional import TINY
from hebblightning.kernels.cpu import simd
from hebblightning.kernels.cpu.arithmetic import (
    BYTE_ZERO,
    INT8_MAX,
    INT16_MAX,
    PATCH_BYTE_MAX,
    RUN,
    SUMS_BYTES_IN_INT16,
    VALUES_PER_WORD,
    WORD_DTYPE,
    Arithmetic,
    add_products,
    add_run,
    sums_in_runs,
    values_per_word,
    zero_accumulator,
)
from hebblightning.kernels.cpu.buffers import Array, aligned, round_up
from hebblightning.kernels.cpu.compiler import inlined
from hebblightning.kernels.cpu.intrinsics import Vector
from hebblightning.kernels.cpu.simd import LANES, NARROW, fma, load, load_one, splat, store

Tile = tuple[Vector, Vector, Vector, Vector]

MIN_QUANTIZED_SIZE = 256
"""Patches with fewer values than this are whitened in float32, since rounding gains little."""
MAX_GAIN: dict[Arithmetic, float] = {"int8": 2.5, "int16": 5.0}
"""The largest gain of a whitening matrix (see `whitening_arithmetic`) that each type allows."""
MAX_INT8_SIZE = 2**16
"""A sum of more int8 products than this could overflow int32."""
CACHED_WORDS = 2**17
"""A larger matrix does not stay in a core's own cache, so its next words are prefetched."""


class PackedMatrix(NamedTuple):
    """The constant operand of a product, such as the filters or the whitening matrix.

    Attributes:
        panels: (panels, depth, LANES) words. Each lane of a panel holds one row of the matrix.
        scales: For each row, the real value of the integer 1.
        zero_offset: For each row, what the `BYTE_ZERO` in an int8 patch adds to a product with it.
    """

    panels: Array
    scales: Array
    zero_offset: Array


def _byte_scales(matrix: Tensor) -> Tensor:
    """Return for each row the smallest real value of the integer 1 with which nothing overflows."""
    scales = matrix.abs().amax(1).clamp_min(TINY) / INT8_MAX
    if not SUMS_BYTES_IN_INT16:
        return scales
    # A half's sum is largest if the patch has its largest byte at all values of one sign, and 0
    # elsewhere. A run may begin at any word, and rounding adds up to a half to each of its values.
    limit = INT16_MAX / (BYTE_ZERO + PATCH_BYTE_MAX) - RUN
    for part in (matrix.relu(), matrix.neg().relu()):
        halves = F.pad(part.unflatten(1, (-1, 2, 2)).sum(3), (0, 0, RUN, 0)).double().cumsum(1)
        scales = scales.maximum((halves[:, RUN:] - halves[:, :-RUN]).amax((1, 2)).float() / limit)
    return scales


def pack_matrix(matrix: Tensor, arithmetic: Arithmetic) -> PackedMatrix:
    """Quantise the rows of a matrix to `arithmetic`, and arrange them in panels."""
    padding = 0, -matrix.shape[1] % VALUES_PER_WORD[arithmetic], 0, -len(matrix) % LANES
    matrix = F.pad(matrix.detach().float(), padding).contiguous()
    scales, zero_offset = torch.ones(len(matrix)), torch.zeros(len(matrix))
    if arithmetic == "int16":
        scales = matrix.square().sum(1).clamp_min(TINY).sqrt() / INT16_MAX
        matrix = (matrix / scales[:, None]).round().short()
    elif arithmetic == "int8":
        scales = _byte_scales(matrix)
        matrix = (matrix / scales[:, None]).round().char()
        zero_offset = BYTE_ZERO * matrix.sum(1).float()
    packed: Array = matrix.numpy().view(WORD_DTYPE[arithmetic])
    panels = aligned(len(packed) // LANES, packed.shape[1], LANES, dtype=packed.dtype)
    panels[:] = packed.reshape(len(panels), LANES, packed.shape[1]).transpose(0, 2, 1)
    return PackedMatrix(panels, scales.numpy(), zero_offset.numpy())


def whitening_arithmetic(whitening: Tensor, narrowest: Arithmetic) -> Arithmetic:
    """Return the narrowest arithmetic whose rounding errors this whitening does not amplify.

    The gain of a whitening matrix is the length to which it maps noise of length 1, given that it
    maps a typical patch to length 1. The gain is about 1 on the feature maps of a lower layer. On
    pixels it is 10 or more, because faint details are amplified.
    """
    size = whitening.shape[1]
    if narrowest == "float32" or size < MIN_QUANTIZED_SIZE:
        return "float32"
    gain = float(whitening.norm()) / size**0.5
    if narrowest == "int8" and gain <= MAX_GAIN["int8"] and size <= MAX_INT8_SIZE:
        return "int8"
    return "int16" if gain <= MAX_GAIN["int16"] else "float32"


def allocate_packed(rows: Array, size: int, word: np.dtype, count: int) -> Array:
    """Allocate the output of `pack` for `count` rows of `size` values.

    float32 rows need no packing, so `rows` itself is returned for them.
    """
    if word == WORD_DTYPE["int8"]:
        return aligned(count, rows.shape[1] // 4, dtype=word)
    return aligned(count, round_up(size, NARROW) // 2, dtype=word) if word != rows.dtype else rows


@inlined
def _multiply_words(
    rows: Array,
    offsets: tuple[int, int, int, int],
    panel: Array,
    start: int,
    words: tuple[int, int],
    pitch: int,
) -> Tile:
    """Do the part of `multiply_rows` that lies in a range of words."""
    a = b = c = d = zero_accumulator(panel)
    i, j, k, m = offsets
    for n in range(words[0], words[1]):
        column = load(panel, start + n * pitch)
        a = add_products(a, splat(load_one(rows, i + n)), column)
        b = add_products(b, splat(load_one(rows, j + n)), column)
        c = add_products(c, splat(load_one(rows, k + n)), column)
        d = add_products(d, splat(load_one(rows, m + n)), column)
    return a, b, c, d


@inlined
def multiply_rows(
    rows: Array,
    offsets: tuple[int, int, int, int],
    panel: Array,
    start: int,
    depth: int,
    pitch: int = LANES,
) -> Tile:
    """Multiply the four rows at `offsets` by the panel at offset `start`."""
    if not sums_in_runs(panel):
        return _multiply_words(rows, offsets, panel, start, (np.int64(0), depth), pitch)
    a = b = c = d = zero_accumulator(panel)
    for n in range(0, depth, RUN):
        run = _multiply_words(rows, offsets, panel, start, (n, min(n + RUN, depth)), pitch)
        a, b, c, d = add_run(a, run[0]), add_run(b, run[1]), add_run(c, run[2]), add_run(d, run[3])
    return a, b, c, d


@inlined
def multiply(
    rows: Array, at: int, panel: Array, start: int, depth: int, pitch: int = LANES
) -> Tile:
    """Multiply the four consecutive rows from offset `at` by the panel at offset `start`."""
    width = rows.shape[1]
    offsets = at, at + width, at + 2 * width, at + 3 * width
    return multiply_rows(rows, offsets, panel, start, depth, pitch)


@inlined
def words_to_prefetch(panels: Array, depth: int, rows: int) -> int:
    """Return how many words to prefetch with each four of `rows`, to have the next `depth`."""
    return -(-4 * depth // rows) if panels.size > CACHED_WORDS else 0


@inlined
def prefetch_words(panels: Array, first: int, count: int) -> None:
    """Prefetch `count` words of every lane, counted over all panels. They may lie past the end."""
    for at in range(first * LANES, (first + count) * LANES, 16):
        simd.prefetch(panels, at)


@inlined
def dot(a: Array, b: Array, row: int) -> float:
    """Return the dot product of row `row` of two arrays of equal width."""
    result = simd.splat_narrow(float32(0))
    for n in range(row * a.shape[1], (row + 1) * a.shape[1], NARROW):
        result = fma(simd.load_narrow(a, n), simd.load_narrow(b, n), result)
    return simd.total(result)


@inlined
def squared_length(rows: Array, row: int) -> float:
    """Return a row's squared length, faster than `dot`. The width must be a multiple of LANES."""
    result = splat(float32(0))
    for n in range(row * rows.shape[1], (row + 1) * rows.shape[1], LANES):
        result = fma(load(rows, n), load(rows, n), result)
    return simd.total(result)


@inlined
def rescale(rows: Array, row: int, factor: float) -> None:
    for n in range(row * rows.shape[1], (row + 1) * rows.shape[1], NARROW):
        store(rows, n, simd.load_narrow(rows, n) * simd.splat_narrow(float32(factor)))


@inlined
def inverse_length(square: float) -> float:
    return float32(1) / np.sqrt(max(square, float32(TINY)))


@inlined
def quantize(rows: Array, row: int, factor: float, packed: Array, to: int) -> None:
    """Multiply a row by `factor`, and write it as int16 to row `to` of `packed`."""
    source, target = row * rows.shape[1], to * packed.shape[1]
    for n in range(0, 2 * packed.shape[1], NARROW):
        value = simd.load_narrow(rows, source + n) * simd.splat_narrow(float32(factor))
        simd.store_int16(packed, target + (n >> 1), value)


@inlined
def _pack_bytes(rows: Array, row: int, packed: Array, to: int) -> float:
    """Write a row as unsigned bytes to row `to` of `packed`, and return its scale."""
    source, target, top = row * rows.shape[1], to * packed.shape[1], splat(float32(0))
    for n in range(0, rows.shape[1], LANES):
        top = simd.maximum(simd.magnitude(load(rows, source + n)), top)
    scale = simd.largest(top) / float32(PATCH_BYTE_MAX)
    factor, zero = splat(float32(1) / max(scale, float32(TINY))), splat(float32(BYTE_ZERO))
    for n in range(0, rows.shape[1], LANES):
        simd.store_bytes(packed, target + (n >> 2), fma(load(rows, source + n), factor, zero))
    return scale


@inlined
def pack(rows: Array, row: int, square: float, packed: Array, to: int) -> float:
    """Quantise a row of squared length `square` into `packed`, and return its scale.

    The scale is the real value of the integer 1. float32 rows are used as they are. An int16 row is
    scaled to length 32767, so that the product of two rows of any size fits in int32. An int8 row
    is scaled so that its largest magnitude is `PATCH_BYTE_MAX`.
    """
    if values_per_word(packed) == 1:
        return float32(1)
    if values_per_word(packed) == 4:
        return _pack_bytes(rows, row, packed, to)
    scale = np.sqrt(max(square, float32(TINY))) / float32(INT16_MAX)
    quantize(rows, row, float32(1) / scale, packed, to)
    return scale

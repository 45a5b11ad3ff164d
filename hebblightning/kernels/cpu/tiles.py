"""The pieces that the CPU kernels share: gathering, normalising and multiplying rows of patches.

All products have one form: four *rows*, whose values are broadcast, times a *panel* of shape
(depth, LANES). Operands are *words*: float32, or int32 that hold two int16 each. The code is the
same for both, and Numba compiles it once for each.
"""

from typing import Any

import numpy as np
from numba import float32

from hebblightning.functional import TINY
from hebblightning.kernels.cpu import simd
from hebblightning.kernels.cpu.simd import LANES, NARROW, fma, inlined, load, splat, store

Array = Any
INT16_MAX = 32767


@inlined
def multiply(rows: Array, first: int, panel: Array, start: int, depth: int) -> Any:
    """The products of four rows from `first` with the panel at offset `start`."""
    a = b = c = d = simd.zeros_for(panel)
    for n in range(depth):
        column = load(panel, start + n * LANES)
        a = fma(splat(simd.load_one(rows, first * rows.shape[1] + n)), column, a)
        b = fma(splat(simd.load_one(rows, (first + 1) * rows.shape[1] + n)), column, b)
        c = fma(splat(simd.load_one(rows, (first + 2) * rows.shape[1] + n)), column, c)
        d = fma(splat(simd.load_one(rows, (first + 3) * rows.shape[1] + n)), column, d)
    return a, b, c, d


@inlined
def dot(a: Array, b: Array, row: int) -> Any:
    """The product of one row of two arrays of equal width."""
    result = simd.splat_narrow(float32(0))
    for n in range(row * a.shape[1], (row + 1) * a.shape[1], NARROW):
        result = fma(simd.load_narrow(a, n), simd.load_narrow(b, n), result)
    return simd.total(result)


@inlined
def rescale(rows: Array, row: int, factor: float) -> None:
    for n in range(row * rows.shape[1], (row + 1) * rows.shape[1], NARROW):
        store(rows, n, simd.load_narrow(rows, n) * simd.splat_narrow(float32(factor)))


@inlined
def normalize(rows: Array, first: int, last: int, floor: float, squares: Array) -> None:
    """`functional.unit`. The new squared lengths go to `squares`.

    Separate loops keep the slow square roots off the path of the rest.
    """
    for row in range(first, last):
        squares[np.uint64(row)] = dot(rows, rows, row)
    for row in range(first, last):
        square = squares[np.uint64(row)]
        factor = float32(1) / np.sqrt(max(square + float32(floor * floor), float32(TINY)))
        rescale(rows, row, factor)
        squares[np.uint64(row)] = square * factor * factor


@inlined
def gather(pixels: Array, start: int, layout: Array, masks: Array, rows: Array, row: int) -> None:
    """Copy the patch at `start` to a row, by the loads that `buffers.patch_loads` planned."""
    zero = value = simd.splat_narrow(float32(0))
    for i in range(len(layout)):
        at, column = start + layout[i, 0], row * rows.shape[1] + layout[i, 1]
        if 0 <= at <= pixels.size - NARROW:
            value = fma(simd.load_narrow(pixels, at), simd.load_narrow(masks, i * NARROW), value)
        else:  # at an end of the array, where the unwanted lanes must not be read
            store(rows, column, value)
            for n in range(NARROW):
                if masks[i, n]:
                    rows[row, layout[i, 1] + n] = simd.load_one(pixels, at + n)
            value = simd.load_narrow(rows, column)
        if layout[i, 2]:
            store(rows, column, value)
            value = zero


@simd.routine
def prepare(
    raw: Array, first: int, last: int, whitening: Array, floor: float, rows: Array, squares: Array
) -> None:
    """`functional.prepare_patches`, from `raw` to `rows`: one array if there is no whitening."""
    normalize(raw, first, last, 0.0, squares)
    panels, depth, _ = whitening.shape
    for panel in range(panels):
        for row in range(first, last, 4):
            products = multiply(raw, row, whitening, panel * depth * LANES, depth)
            for i in range(4):
                store(rows, (row + i) * rows.shape[1] + panel * LANES, products[i])
    if panels:
        normalize(rows, first, last, floor, squares)


@inlined
def quantize(rows: Array, row: int, factor: float, words: Array) -> None:
    for n in range(row * rows.shape[1], (row + 1) * rows.shape[1], NARROW):
        simd.store_int16(
            words, n >> 1, simd.load_narrow(rows, n) * simd.splat_narrow(float32(factor))
        )


@inlined
def pack(rows: Array, row: int, words: Array) -> Any:
    """Write a row as words, and return the factor that undoes its scaling.

    Float words are `rows` itself. An int16 row is scaled to length 32767, so that the product of
    two rows fits in int32 however long they are.
    """
    if not simd.is_packed(words):
        return float32(1)
    step = np.sqrt(max(dot(rows, rows, row), float32(TINY))) / float32(INT16_MAX)
    quantize(rows, row, float32(1) / step, words)
    return step


@inlined
def maximum(a: Any, b: Any) -> Any:
    return simd.where(a > b, a, b)


@inlined
def share(count: int, part: int, parts: int) -> tuple[Any, Any]:
    """The range of `count` items that falls to one of `parts` threads."""
    return count * np.int64(part) // parts, count * (np.int64(part) + 1) // parts

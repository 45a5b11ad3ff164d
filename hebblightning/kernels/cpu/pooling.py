"""Activation and pooling of the responses of a panel of filters.

Each row of positions is pooled horizontally as soon as it is computed, and the rows are pooled
vertically at the end. The maximum commutes with the activation, so max pooling comes first and only
its result is raised to the power.
"""

import functools
from typing import NamedTuple

import numpy as np
from numba import float32

from hebblightning.functional import smallest_base
from hebblightning.kernels.cpu import simd
from hebblightning.kernels.cpu.buffers import Array, aligned
from hebblightning.kernels.cpu.compiler import inlined, subroutine
from hebblightning.kernels.cpu.intrinsics import Vector
from hebblightning.kernels.cpu.responses import FUSED_POWERS, ring_offset
from hebblightning.kernels.cpu.simd import LANES, fma, load, load_one, splat, store
from hebblightning.kernels.specs import Encoding


class PoolingPlan(NamedTuple):
    """An `Encoding` in the form that compiled code reads, for maps of a given size.

    Attributes:
        rows: (output rows, 2): the start and the end of each window within the maps.
        row_taps: (output rows, longest window): the weights of a window's positions in its mean.
        columns, column_taps: The same for the output columns.
        averages: Whether a window gives its weighted mean. Otherwise it gives its maximum.
        signs: 2 if the negated responses are encoded too, and otherwise 1.
        threshold, power, sqrt: As in `Encoding`.
        fused_power: The power, if the responses are activated before they reach the ring buffer,
            which saves a pass over them. Otherwise 0.
        least: Rectified responses up to this value count as 0. See `functional.smallest_base`.
    """

    rows: Array
    row_taps: Array
    columns: Array
    column_taps: Array
    averages: bool
    signs: int
    threshold: float
    power: float
    fused_power: int
    least: float
    sqrt: bool


class PoolingBuffers(NamedTuple):
    """A thread's buffers for pooling one panel.

    Attributes:
        line: One row of positions, or one row of output cells.
        across: (signs, rows of positions, output columns, LANES): the horizontally pooled values.
    """

    line: Array
    across: Array


def _windows(encoding: Encoding, positions: int) -> tuple[Array, Array]:
    """Return the spans and the taps of the windows along one side, clipped to the maps."""
    first, cells, window_taps = encoding.windows(positions)
    starts = first + encoding.pool_stride * np.arange(cells)
    spans = np.stack([starts, starts + len(window_taps)], axis=1).clip(0, positions)
    taps = np.zeros((cells, len(window_taps)), np.float32)
    for cell, (begin, end) in enumerate(spans - starts[:, None]):
        taps[cell, : end - begin] = window_taps.numpy()[begin:end]
    return spans, taps / taps.sum(1, keepdims=True) if encoding.pool == "centred" else taps


@functools.lru_cache(maxsize=64)
def plan(encoding: Encoding, height: int, width: int) -> PoolingPlan:
    """Plan the pooling of maps that have `height` by `width` positions."""
    is_simple = encoding.normalize and not (encoding.both_signs or encoding.threshold)
    is_fused = is_simple and encoding.pool != "max" and encoding.power in FUSED_POWERS
    return PoolingPlan(
        *_windows(encoding, height),
        *_windows(encoding, width),
        encoding.pool != "max",
        1 + encoding.both_signs,
        float(encoding.threshold),
        float(encoding.power),
        int(encoding.power) if is_fused else 0,
        smallest_base(encoding.power),
        bool(encoding.sqrt),
    )


def allocate_buffers(pool: PoolingPlan, height: int, width: int) -> PoolingBuffers:
    """Allocate one thread's buffers, for maps that have `height` by `width` positions."""
    cells = len(pool.columns)
    return PoolingBuffers(
        aligned(max(width, cells), LANES, zero=False),
        aligned(pool.signs, height, cells, LANES, zero=False),
    )


@inlined
def store_lanes(out: Array, at: int, value: Vector, count: int, scratch: Array) -> None:
    """Store the first `count` lanes of a vector, or all of them if `count` is at least LANES."""
    if count >= LANES:
        store(out, at, value)
        return
    store(scratch, 0, value)
    whole = count // simd.NARROW * simd.NARROW
    for n in range(0, whole, simd.NARROW):
        store(out, at + n, simd.load_narrow(scratch, n))
    for n in range(whole, count):
        out[np.uint64(at + n)] = load_one(scratch, n)


@inlined
def _rectify(x: Vector, least: Vector) -> Vector:
    return simd.where(x > least, x, splat(float32(0)))


@subroutine
def _raise_all(values: Array, count: int, power: float) -> None:
    """Raise the first `count` vectors to a power, by repeated squaring if it is an integer."""
    for at in range(0, count * LANES, LANES):
        x, exponent = load(values, at), int(power)
        if exponent != power:
            result = simd.raise_to(x, splat(float32(power)))
        else:
            result = x if exponent & 1 else splat(float32(1))
            while exponent := exponent >> 1:
                x = x * x
                if exponent & 1:
                    result = result * x
        store(values, at, result)


@inlined
def _window_mean(
    values: Array, start: int, step: int, spans: Array, taps: Array, cell: int, mask: int
) -> Vector:
    """Return the weighted sum of the vectors at `(start + i * step) & mask` in a cell's window."""
    begin, mean = spans[np.uint64(cell), 0], splat(float32(0))
    for i in range(begin, spans[np.uint64(cell), 1]):
        tap = splat(load_one(taps, cell * taps.shape[1] + i - begin))
        mean = fma(load(values, ((start + i * step) & mask) * LANES), tap, mean)
    return mean


@inlined
def _window_max(values: Array, start: int, step: int, spans: Array, cell: int, mask: int) -> Vector:
    """Return the maximum of the vectors at `(start + i * step) & mask`, for i in the window."""
    begin = spans[np.uint64(cell), 0]
    result = load(values, ((start + begin * step) & mask) * LANES)
    for i in range(begin + 1, spans[np.uint64(cell), 1]):
        result = simd.maximum(result, load(values, ((start + i * step) & mask) * LANES))
    return result


@inlined
def _activate_row(
    pool: PoolingPlan, ring: Array, first: int, width: int, bias: Vector, sign: int, line: Array
) -> None:
    """Write the activations of `width` responses from position `first` to `line`."""
    factor, least = splat(float32(1 - 2 * sign)), splat(float32(pool.least))
    shift = bias * factor - splat(float32(pool.threshold))
    squared, cubed = pool.power == 2, pool.power == 3
    for x in range(width):
        value = _rectify(fma(load(ring, ring_offset(ring, first + x)), factor, shift), least)
        if squared:
            store(line, x * LANES, value * value)
        elif cubed:
            store(line, x * LANES, value * value * value)
        else:
            store(line, x * LANES, value)
    if not (pool.power == 1 or squared or cubed):
        _raise_all(line, width, pool.power)


@inlined
def pool_across(
    pool: PoolingPlan, ring: Array, y: int, width: int, bias: Vector, buffers: PoolingBuffers
) -> None:
    """Pool row `y` of the responses horizontally."""
    line, across = buffers
    cells, first = len(pool.columns), y * width
    for sign in range(pool.signs):
        row = (sign * across.shape[1] + y) * cells
        if pool.fused_power:
            for j in range(cells):
                mean = _window_mean(
                    ring, first, 1, pool.columns, pool.column_taps, j, len(ring) - 1
                )
                store(across, (row + j) * LANES, mean)
        elif pool.averages:
            _activate_row(pool, ring, first, width, bias, sign, line)
            for j in range(cells):
                mean = _window_mean(line, 0, 1, pool.columns, pool.column_taps, j, -1)
                store(across, (row + j) * LANES, mean)
        elif sign:
            for x in range(width):
                store(line, x * LANES, splat(float32(0)) - load(ring, ring_offset(ring, first + x)))
            for j in range(cells):
                store(across, (row + j) * LANES, _window_max(line, 0, 1, pool.columns, j, -1))
        else:
            for j in range(cells):
                largest = _window_max(ring, first, 1, pool.columns, j, len(ring) - 1)
                store(across, (row + j) * LANES, largest)


@inlined
def _row_of_cells(
    pool: PoolingPlan, i: int, bias: Vector, sign: int, buffers: PoolingBuffers
) -> None:
    """Pool vertically to get output row `i`, and put it in `line`."""
    line, across = buffers
    cells = len(pool.columns)
    start = sign * across.shape[1] * cells
    if pool.averages:
        for j in range(cells):
            mean = _window_mean(across, start + j, cells, pool.rows, pool.row_taps, i, -1)
            store(line, j * LANES, mean)
        return
    shift, threshold = bias * splat(float32(1 - 2 * sign)), splat(float32(pool.threshold))
    for j in range(cells):
        largest = _window_max(across, start + j, cells, pool.rows, i, -1) + shift
        store(line, j * LANES, _rectify(largest - threshold, splat(float32(pool.least))))
    _raise_all(line, cells, pool.power)


@inlined
def pool_down(
    pool: PoolingPlan,
    bias: Vector,
    panel: int,
    size: int,
    buffers: PoolingBuffers,
    out: Array,
    scratch: Array,
) -> None:
    """Finish pooling a panel of a layer of `size` filters, and write it to one image's output."""
    cells = len(pool.columns)
    for sign in range(pool.signs):
        for i in range(len(pool.rows)):
            _row_of_cells(pool, i, bias, sign, buffers)
            for j in range(cells):
                value = load(buffers.line, j * LANES)
                at = ((i * cells + j) * pool.signs + sign) * size + panel * LANES
                value = simd.fast_sqrt(value) if pool.sqrt else value
                store_lanes(out, at, value, size - panel * LANES, scratch)

"""Averaging feature maps down to the readout's grid of cells, in one pass over them."""

import torch
from numba import float32
from torch import Tensor

from hebblightning.kernels.cpu import scheduling, simd
from hebblightning.kernels.cpu.buffers import Array, as_array, recycled
from hebblightning.kernels.cpu.compiler import inlined, kernel
from hebblightning.kernels.cpu.intrinsics import Vector
from hebblightning.kernels.cpu.simd import LANES, fma, load, load_one, splat, store
from hebblightning.kernels.plain import SMALLEST_SQUARE


def supports(values: Tensor) -> bool:
    """Return whether `weighted_means` takes these (n, positions, channels) values."""
    return values.dtype == torch.float32 and values.shape[2] >= LANES and len(values) > 0


@inlined
def _four_means(
    values: Array, start: int, weights: Array, cell: int, roots: bool
) -> tuple[Vector, Vector, Vector, Vector]:
    """Return the means of the channels at `start` for four cells. The last cell may be repeated."""
    (cells, positions), channels = weights.shape, values.shape[2]
    i, j = cell * positions, min(cell + 1, cells - 1) * positions
    k, m = min(cell + 2, cells - 1) * positions, min(cell + 3, cells - 1) * positions
    a = b = c = d = splat(float32(0))
    for position in range(positions):
        value = load(values, start + position * channels)
        value = value * value if roots else value
        a = fma(value, splat(load_one(weights, i + position)), a)
        b = fma(value, splat(load_one(weights, j + position)), b)
        c = fma(value, splat(load_one(weights, k + position)), c)
        d = fma(value, splat(load_one(weights, m + position)), d)
    return a, b, c, d


@kernel
def _weighted_means(
    values: Array, weights: Array, roots: bool, least: float, out: Array, counter: Array
) -> None:
    (count, positions, channels), cells = values.shape, len(weights)
    image = scheduling.next_item(counter)
    while image < count:
        for first in range(0, channels, LANES):
            channel = min(first, channels - LANES)  # the last vector may overlap the one before
            start = image * positions * channels + channel
            for cell in range(0, cells, 4):
                means = _four_means(values, start, weights, cell, roots)
                for n in range(min(4, cells - cell)):
                    mean = means[n]
                    if roots:
                        mean = simd.fast_sqrt(simd.maximum(splat(float32(least)), mean))
                    store(out, (image * cells + cell + n) * channels + channel, mean)
        image = scheduling.next_item(counter)


def weighted_means(values: Tensor, weights: Tensor, roots: bool) -> Tensor:
    """See `Backend.weighted_means`."""
    out = recycled(len(values), len(weights), values.shape[2])
    arrays = as_array(values), as_array(weights)
    scheduling.run_items(_weighted_means, *arrays, bool(roots), SMALLEST_SQUARE, out)
    return torch.from_numpy(out)

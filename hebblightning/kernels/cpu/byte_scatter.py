"""`Backend.scatter_product` for uint8 features, in int8.

The features are multiplied as they are cached. The other operand of each of the two products is
rounded to int8: first the rows, and then the outputs that they give. The first product
has one row in each lane if the rows are many, and otherwise one word of features in each lane.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from hebblightning.functional import TINY
from hebblightning.kernels.cpu import matmul, readout, scheduling, simd
from hebblightning.kernels.cpu.arithmetic import (
    INT8_MAX,
    SUMS_BYTES_IN_INT16,
    Arithmetic,
    add_products,
    zero_accumulator,
)
from hebblightning.kernels.cpu.buffers import Array, aligned, as_array, round_up
from hebblightning.kernels.cpu.compiler import inlined, kernel
from hebblightning.kernels.cpu.intrinsics import Vector
from hebblightning.kernels.cpu.simd import LANES, fma, load, load_one, splat, store
from hebblightning.kernels.scatter import Chunks

BLOCK = 256
"""The columns that share one scale in each of many rows. A panel of them stays in the L1 cache."""
BLOCKS_PER_ITEM = 16
"""The blocks that a thread takes at a time."""
LONG_BLOCK = 2048
"""The columns that share one scale in each of few rows."""
FEW_ROWS = 20
"""With more rows than this, it is faster to have one in each lane."""
EXAMPLES, EXAMPLES_FOR_FEW_ROWS = 512, 32
"""The most examples that a product takes at a time. A panel of them stays in the L1 cache.
With few rows, the time goes into reading them, which is faster in long runs of few examples."""
STRIP = 1024
"""The columns of the second product that a thread takes at a time."""


class PackedRows(NamedTuple):
    """The (c, d) rows in int8.

    Attributes:
        panels: (blocks, panels, BLOCK / 4, LANES) words. Each lane holds a block of one row.
        scales: (blocks, panels · LANES): the real value of the integer 1 in each of them.
    """

    panels: Array
    scales: Array


def supports(features: Tensor, narrowest: Arithmetic) -> bool:
    """Return whether `multiply` takes these features.

    It does not on AVX2 without VNNI, whose int16 sums would overflow with features up to 255.
    """
    has_whole_words = features.dtype == torch.uint8 and features.shape[1] % 4 == 0
    return has_whole_words and narrowest == "int8" and not SUMS_BYTES_IN_INT16


def _rounded(values: Tensor) -> tuple[Tensor, Tensor]:
    """Return values as int8 multiples of one scale along the last axis, and those scales."""
    scales = values.abs().amax(-1, keepdim=True).clamp_min(TINY) / INT8_MAX
    return (values / scales).round_().char(), scales


@inlined
def _add_scaled(out: Array, at: int, product: Vector, scale: Vector) -> None:
    store(out, at, fma(simd.to_float(product), scale, load(out, at)))


@inlined
def _add_block_outputs(words: Array, rows: PackedRows, block: int, out: Array) -> None:
    """Add one block's part of `features @ rows.T` to `out`, and prefetch the next block."""
    (count, width), (_, panels, depth, _) = words.shape, rows.panels.shape
    begin, last, pitch = block * depth, count - 1, out.shape[1]
    for panel in range(panels):
        start = (block * panels + panel) * depth * LANES
        scale = load(rows.scales, (block * panels + panel) * LANES)
        for p in range(0, count, 4):
            i, j = p * width + begin, min(p + 1, last) * width + begin
            k, m = min(p + 2, last) * width + begin, min(p + 3, last) * width + begin
            for line in range(depth + 16 * panel, 2 * depth, 16 * panels):
                for first in (i, j, k, m):
                    simd.prefetch(words, first + line)
            a, b, c, d = matmul.multiply_rows(
                words, (i, j, k, m), rows.panels, start, min(depth, width - begin)
            )
            at = p * pitch + panel * LANES
            _add_scaled(out, at, a, scale)
            _add_scaled(out, at + pitch, b, scale)
            _add_scaled(out, at + 2 * pitch, c, scale)
            _add_scaled(out, at + 3 * pitch, d, scale)


@kernel
def _outputs(words: Array, rows: PackedRows, out: Array, counter: Array) -> None:
    item = scheduling.next_item(counter)
    while item < len(out):
        first = item * BLOCKS_PER_ITEM
        for block in range(first, min(first + BLOCKS_PER_ITEM, len(rows.panels))):
            _add_block_outputs(words, rows, block, out[item])
        item = scheduling.next_item(counter)


def _in_blocks(rows: Tensor, block: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return (c, blocks, block) int8 multiples, their scales, and the (c, d) rounded rows."""
    multiples, scales = _rounded(F.pad(rows, (0, -rows.shape[1] % block)).unflatten(1, (-1, block)))
    return multiples, scales[..., 0], (multiples * scales).flatten(1)[:, : rows.shape[1]]


def _product_with_many(rows: Tensor) -> tuple[Callable[[Tensor], Tensor], Tensor]:
    """Round the rows. Return a function that gives `features @ rows.T`, and the rounded rows."""
    count = len(rows)
    multiples, scales, rounded = _in_blocks(F.pad(rows, (0, 0, 0, -count % LANES)), BLOCK)
    words = multiples.view(torch.int32).unflatten(0, (-1, LANES)).permute(2, 0, 3, 1)
    packed = PackedRows(aligned(*words.shape, dtype=np.uint32), as_array(scales.T))
    packed.panels.view(np.int32)[:] = words.numpy()
    items = -(-len(packed.panels) // BLOCKS_PER_ITEM)

    def product(features: Tensor) -> Tensor:
        outputs = []
        for part in features.split(EXAMPLES):
            sums = torch.zeros(items, round_up(len(part), 4), len(multiples))
            scheduling.run_items(_outputs, as_array(part).view(np.uint32), packed, sums.numpy())
            outputs.append(sums.sum(0)[: len(part), :count])
        return torch.cat(outputs)

    return product, rounded[:count]


def _product_with_few(rows: Tensor) -> tuple[Callable[[Tensor], Tensor], Tensor]:
    """The same as `_product_with_many`, but faster for few rows."""
    multiples, scales, rounded = _in_blocks(rows, LONG_BLOCK)
    rest = rows.shape[1] // (4 * LANES) * (4 * LANES)
    words = as_array(multiples.flatten(1)[:, :rest].clone()).view(np.uint32)

    def product(features: Tensor) -> Tensor:
        values, numbers = as_array(features).view(np.uint32), np.arange(len(features))
        parts = readout.partial_products(values, numbers, words, LONG_BLOCK // 4)
        outputs = (parts * scales.T[: len(parts), None]).sum(0)
        return outputs.addmm_(features[:, rest:].float(), rounded[:, rest:].T)

    return product, rounded


@inlined
def _read_panel(features: Array, column: int, panel: Array) -> None:
    """Copy `LANES` columns, so that each word holds four examples."""
    (count, width), last = features.shape, len(features) - 1
    for p in range(0, count, 4):
        i, j = p * width + column, min(p + 1, last) * width + column
        k, m = min(p + 2, last) * width + column, min(p + 3, last) * width + column
        store(panel, (p >> 2) * LANES, simd.interleave_bytes(features, i, j, k, m))


@inlined
def _add_panel_result(
    features: Array, panel: Array, outputs: Array, scales: Array, column: int, out: Array
) -> None:
    """Add a panel's columns of `outputs.T @ features` to `out`, and prefetch a later panel."""
    (count, depth), width = outputs.shape, out.shape[1]
    has_many_rows = count > FEW_ROWS
    later = column + (2 * LANES if has_many_rows else features.size)
    ahead = -(-4 * len(features) // count)
    for row in range(0, count, 4):
        for p in range((row >> 2) * ahead, min(((row >> 2) + 1) * ahead, len(features))):
            simd.prefetch(features, p * features.shape[1] + later)
        at, first = row * width + column, row * depth
        if has_many_rows:
            for line in range(0, 4 * LANES, 16):
                simd.prefetch(out, at + line // LANES * width + line % LANES)
        a = b = c = d = zero_accumulator(panel)
        for n in range(depth):
            values = load(panel, n * LANES)
            a = add_products(a, values, splat(load_one(outputs, first + n)))
            b = add_products(b, values, splat(load_one(outputs, first + depth + n)))
            c = add_products(c, values, splat(load_one(outputs, first + 2 * depth + n)))
            d = add_products(d, values, splat(load_one(outputs, first + 3 * depth + n)))
        _add_scaled(out, at, a, splat(load_one(scales, row)))
        _add_scaled(out, at + width, b, splat(load_one(scales, row + 1)))
        _add_scaled(out, at + 2 * width, c, splat(load_one(scales, row + 2)))
        _add_scaled(out, at + 3 * width, d, splat(load_one(scales, row + 3)))


@kernel
def _add_result(
    features: Array, outputs: Array, scales: Array, out: Array, panel: Array, counter: Array
) -> None:
    size, end = 4 * outputs.shape[2], features.shape[1] // LANES * LANES
    first = scheduling.next_item(counter) * STRIP
    while first < end:
        for group in range(len(outputs)):
            examples = features[group * size : (group + 1) * size]
            for column in range(first, min(first + STRIP, end), LANES):
                _read_panel(examples, column, panel)
                _add_panel_result(examples, panel, outputs[group], scales[group], column, out)
        first = scheduling.next_item(counter) * STRIP


def _accumulate(features: Tensor, outputs: Tensor, result: Tensor) -> Tensor:
    """Round (n, c) outputs, add `outputs.T @ features` to `result`, and return their (c,) sums."""
    count, rows = outputs.shape
    groups = -(-count // (EXAMPLES if rows > FEW_ROWS else EXAMPLES_FOR_FEW_ROWS))
    size, padded = round_up(-(-count // groups), 4), F.pad(outputs.T, (0, 0, 0, -rows % 4))
    multiples, scales, rounded = _in_blocks(padded.contiguous(), size)
    words = as_array(multiples.transpose(0, 1)).view(np.uint32)
    arguments = as_array(features), words, as_array(scales.T), result.numpy()

    def run(counter: Array) -> None:
        _add_result(*arguments, aligned(size // 4, LANES, dtype=np.uint32), counter)

    scheduling.run_items(run)
    rest = features.shape[1] // LANES * LANES
    result[:, rest:] += rounded @ features[:, rest:].float()
    return rounded[:rows].sum(1)


def multiply(chunks: Chunks, mean: Tensor, rows: Tensor) -> Tensor:
    """Do `Backend.scatter_product`, with an error of about 1%."""
    count, width = rows.shape
    product, rounded = (_product_with_many if count > FEW_ROWS else _product_with_few)(rows)
    at_mean = rounded @ mean
    result, sums = torch.from_numpy(aligned(round_up(count, 4), width)), torch.zeros(count)
    for features, mask in chunks:
        sums += _accumulate(features, (product(features) - at_mean) * mask, result)
    return result[:count].addr_(sums, mean, alpha=-1)

"""The CONV baseline under autograd: a fused forward pass and a sparse backward pass.

The forward pass notes which patch gave each pooled output. The backward pass adds only that patch
to the filter's gradient. Neighbouring outputs mostly share their patch, so their gradients are
merged first, which leaves about a tenth of the work.
"""

from typing import Any

import numpy as np
import torch
from numba import float32, int32, prange
from numba.cpython.unsafe.numbers import trailing_zeros
from torch import Tensor

from hebblightning.kernels.cpu import features, simd
from hebblightning.kernels.cpu.buffers import aligned, as_array, recycled
from hebblightning.kernels.cpu.features import Plan, Scratch, in_ring
from hebblightning.kernels.cpu.simd import LANES, NARROW, load, splat, store, where
from hebblightning.kernels.cpu.tiles import Array, maximum, share
from hebblightning.kernels.specs import Encoding, Filters


@simd.routine
def _forward_panel(
    plan: Plan, work: Scratch, panel: int, best: Array, out: Array, chosen: Array
) -> None:
    height, cells = work.pooled.shape[1:3]
    for y in range(height):
        features.score_row(plan, work, panel, y)
        for j in range(cells):
            first, last = y * plan.width + plan.columns[j, 0], y * plan.width + plan.columns[j, 1]
            top, index = load(work.ring, in_ring(work, first)), splat(int32(first))
            for p in range(first + 1, last):
                value = load(work.ring, in_ring(work, p))
                index, top = where(value > top, splat(int32(p)), index), maximum(value, top)
            store(work.pooled, (j * height + y) * LANES, top)
            store(best, (j * height + y) * LANES, index)
    bias, zero = load(plan.bias, panel * LANES), splat(float32(0))
    for j in range(cells):
        for i in range(len(plan.rows)):
            first, last = j * height + plan.rows[i, 0], j * height + plan.rows[i, 1]
            top, index = load(work.pooled, first * LANES), load(best, first * LANES)
            for at in range((first + 1) * LANES, last * LANES, LANES):
                value = load(work.pooled, at)
                index, top = where(value > top, load(best, at), index), maximum(value, top)
            top, cell = top + bias, i * cells + j
            simd.store_int16(chosen, cell * LANES, where(top > zero, index, splat(int32(-1))))
            at, count = cell * plan.size + panel * LANES, plan.size - panel * LANES
            features.put(out, at, maximum(zero, top), count, work.ring)


@simd.routine
def _forward_part(
    images: Array, plan: Plan, work: Any, best: Array, out: Array, chosen: Array, part: int
) -> None:
    mine = features.part_of(work, part)
    first, last = share(len(images), part, len(best))
    for image in range(first, last):
        features.prepare(images, image, plan, mine)
        for panel in range(len(plan.panels)):
            _forward_panel(plan, mine, panel, best[part], out[image], chosen[image, panel])


@simd.kernel
def _forward(images: Array, plan: Any, work: Any, best: Array, out: Array, chosen: Array) -> None:
    for part in prange(len(best)):
        _forward_part(images, Plan(*plan), work, best, out, chosen, part)


@simd.inlined
def _pass_on(value: Any, index: Any, chosen: Array, merged: Array, to: int) -> Any:
    """Hand a gradient to the cell at `to` in the lanes where that cell has the same patch."""
    same, zero = index == simd.load_int16(chosen, to), splat(float32(0))
    store(merged, to, load(merged, to) + where(same, value, zero))
    return where(same, zero, value)


@simd.routine
def _backward_panel(
    plan: Plan, rows: Array, grad: Array, chosen: Array, merged: Array, panel: int, result: Array
) -> None:
    """Add one image's gradient to `result`, whose last vector in each row is the bias's."""
    down, cells, width = len(plan.rows), len(plan.columns), rows.shape[1]
    count = min(LANES, plan.size - panel * LANES)
    for cell in range(down * cells):
        at = cell * plan.size + panel * LANES
        if at + LANES <= len(grad):
            store(merged, cell * LANES, load(grad, at))
        else:
            for n in range(count):
                merged[cell, n] = grad[at + n]
    zero = splat(float32(0))
    for i in range(down):
        for j in range(cells):
            cell = i * cells + j
            index = simd.load_int16(chosen, cell * LANES)
            value = where(index > splat(int32(-1)), load(merged, cell * LANES), zero)
            if j + 1 < cells:
                value = _pass_on(value, index, chosen, merged, (cell + 1) * LANES)
            if i + 1 < down:
                value = _pass_on(value, index, chosen, merged, (cell + cells) * LANES)
            left = ~simd.bits(value == zero) & (~np.uint64(0) >> np.uint64(64 - count))
            while left:
                lane = trailing_zeros(left)
                left &= left - np.uint64(1)
                factor = simd.splat_narrow(merged[np.uint64(cell), lane])
                source = chosen[np.uint64(cell), lane] * width
                target = (panel * LANES + np.int64(lane)) * (width + NARROW)
                for n in range(0, width, NARROW):
                    patch = simd.load_narrow(rows, source + n)
                    before = simd.load_narrow(result, target + n)
                    store(result, target + n, simd.fma(factor, patch, before))
                store(result, target + width, simd.load_narrow(result, target + width) + factor)


@simd.routine
def _backward_part(
    images: Array,
    plan: Plan,
    work: Any,
    grad: Array,
    chosen: Array,
    merged: Array,
    result: Array,
    part: int,
) -> None:
    mine = features.part_of(work, part)
    first, last = share(len(images), part, len(result))
    for image in range(first, last):
        features.gather(images, image, plan, mine)
        for panel in range(len(plan.panels)):
            which = chosen[image, panel]
            _backward_panel(plan, mine.raw, grad[image], which, merged[part], panel, result[part])


@simd.kernel
def _backward(
    images: Array, plan: Any, work: Any, grad: Array, chosen: Array, merged: Array, result: Array
) -> None:
    for part in prange(len(result)):
        _backward_part(images, Plan(*plan), work, grad, chosen, merged, result, part)


class ConvPool(torch.autograd.Function):
    """max_pool(ReLU(conv(images))) as (n, h·h'·K) features, differentiable in weight and bias."""

    @staticmethod
    def forward(
        ctx: Any, images: Tensor, weight: Tensor, bias: Tensor, encoding: Encoding, packed: bool
    ) -> Tensor:
        pixels, plan, work = features.lay_out(images, Filters(weight, bias), encoding, packed)
        cells = len(plan.rows) * len(plan.columns)
        out = recycled(len(images), cells * plan.size)
        chosen = recycled(len(images), len(plan.panels), cells, LANES, dtype=np.int16)
        best = aligned(*work.pooled.shape, dtype=np.int32)
        _forward(pixels, tuple(plan), tuple(work), best, out, chosen)
        ctx.kept = pixels, plan, work, chosen, weight.shape
        return torch.from_numpy(out)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        pixels, plan, work, chosen, (count, channels, window, _) = ctx.kept
        parts, _, width = work.raw.shape
        merged, result = aligned(parts, *chosen.shape[2:]), aligned(parts, count, width + NARROW)
        _backward(pixels, tuple(plan), tuple(work), as_array(grad), chosen, merged, result)
        total = torch.from_numpy(result).sum(0)
        weight = total[:, : channels * window**2].unflatten(1, (window, window, channels))
        return None, weight.permute(0, 3, 1, 2).contiguous(), total[:, width], None, None


def supports(images: Tensor, filters: Filters, encoding: Encoding) -> bool:
    """Whether this is the paper's CONV block, with few enough patches to number them in int16."""
    relu = encoding.power == 1 and not (encoding.threshold or encoding.both_signs or encoding.sqrt)
    conv = not encoding.normalize and filters.bias is not None and encoding.pool == "max"
    return relu and conv and not images.requires_grad and images.shape[2:].numel() <= 2**15


def conv_pool(images: Tensor, filters: Filters, encoding: Encoding, packed: bool) -> Tensor:
    """Pooled maps (n, K, h, h'), channels last in memory."""
    flat = ConvPool.apply(images, filters.weight, filters.bias, encoding, packed)
    shape = encoding.output_shape(filters, *images.shape[2:])
    return flat.view(len(images), *shape).permute(0, 3, 1, 2)

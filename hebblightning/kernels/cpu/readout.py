"""A linear layer for few classes, which reads selected rows of a feature array in place.

With ten classes, the product costs less than copying the batch or converting it from float16 or
uint8 to float32. So each pass loads every value once, directly from the feature cache.
"""

from typing import Protocol

import torch
from numba import float32
from torch import Tensor

from hebblightning.kernels import fallback
from hebblightning.kernels.cpu import scheduling, simd
from hebblightning.kernels.cpu.arithmetic import add_products, zero_accumulator
from hebblightning.kernels.cpu.buffers import Array, aligned, as_array, recycled, round_up
from hebblightning.kernels.cpu.compiler import inlined, kernel
from hebblightning.kernels.cpu.intrinsics import Vector
from hebblightning.kernels.cpu.simd import LANES, NARROW, fma, load, splat, store

MAX_CLASSES = 40
"""With more classes than this, PyTorch's matrix product is faster."""
CHUNK, CHUNK_ROWS = 4096, 128
"""The columns and rows that a thread takes at a time. The columns' weights stay in its cache."""
GRADIENT_CHUNK = 768 if LANES == 64 else 2048
"""The same for the weight's gradient, which is also written. With AVX-512, it must fit in the L1
cache to keep up with the products. With narrower vectors, long reads of each row matter more."""


@inlined
def _starts(values: Array, rows: Array, first: int) -> tuple[int, int, int, int]:
    """Return the offsets of four rows. Beyond the end of the batch, the last row is repeated."""
    width, last = values.shape[1], len(rows) - 1
    return (
        rows[min(first, last)] * width,
        rows[min(first + 1, last)] * width,
        rows[min(first + 2, last)] * width,
        rows[min(first + 3, last)] * width,
    )


@inlined
def _prefetch(values: Array, starts: tuple[int, int, int, int], n: int) -> None:
    simd.prefetch(values, starts[0] + n)
    simd.prefetch(values, starts[1] + n)
    simd.prefetch(values, starts[2] + n)
    simd.prefetch(values, starts[3] + n)


@inlined
def _load_repeated(weight: Array, at: int) -> Vector:
    """Load a narrow vector, and repeat it four times to fill a wide one."""
    value = simd.load_narrow(weight, at)
    return simd.join(value, value, value, value)


@inlined
def _forward_chunk(
    values: Array, rows: Array, weight: Array, size: int, chunk: int, first_row: int, out: Array
) -> None:
    """Compute a chunk's part of the logits, for four images and five classes at a time."""
    classes, width = weight.shape
    begin, end = chunk * size, min((chunk + 1) * size, width // LANES * LANES)
    for first in range(first_row, min(first_row + CHUNK_ROWS, len(rows)), 4):
        i, j, k, m = _starts(values, rows, first)
        ahead = _starts(values, rows, first + 4)
        for group in range(0, classes, 5):
            at = group * width
            p, q = min(group + 1, classes - 1) * width, min(group + 2, classes - 1) * width
            r, s = min(group + 3, classes - 1) * width, min(group + 4, classes - 1) * width
            a = b = c = d = e = zero_accumulator(weight)
            for n in range(begin, end, NARROW):
                _prefetch(values, ahead, n)
                x = simd.join(
                    simd.load_narrow(values, i + n),
                    simd.load_narrow(values, j + n),
                    simd.load_narrow(values, k + n),
                    simd.load_narrow(values, m + n),
                )
                a = add_products(a, x, _load_repeated(weight, at + n))
                b = add_products(b, x, _load_repeated(weight, p + n))
                c = add_products(c, x, _load_repeated(weight, q + n))
                d = add_products(d, x, _load_repeated(weight, r + n))
                e = add_products(e, x, _load_repeated(weight, s + n))
            for offset, sums in enumerate((a, b, c, d, e)):
                for image, total in enumerate(simd.quarter_totals(simd.to_float(sums))):
                    out[chunk, first + image, group + offset] = total


@kernel
def _forward(
    values: Array, rows: Array, weight: Array, size: int, out: Array, counter: Array
) -> None:
    blocks, item = -(-len(rows) // CHUNK_ROWS), scheduling.next_item(counter)
    while item < len(out) * blocks:
        _forward_chunk(values, rows, weight, size, item // blocks, item % blocks * CHUNK_ROWS, out)
        item = scheduling.next_item(counter)


def partial_products(values: Array, rows: Array, weight: Array, size: int) -> Tensor:
    """Return the (chunks, n, classes) parts of `values[rows] @ weight.T`, by chunks of columns.

    The chunks have `size` columns, and leave out any columns after the last whole vector. Both
    arrays may instead hold words of int8 values, which count as columns.
    """
    classes, width = weight.shape
    out = aligned(-(-width // size), round_up(len(rows), 4), round_up(classes, 5))
    scheduling.run_items(_forward, values, rows, weight, size, out)
    return torch.from_numpy(out)[:, : len(rows), :classes]


@inlined
def _weight_gradient_chunk(values: Array, rows: Array, grad: Array, chunk: int, out: Array) -> None:
    """Compute a chunk of the weight's gradient, `grad.T @ values[rows]`."""
    (classes, width), begin = out.shape, chunk * GRADIENT_CHUNK
    end = min(begin + GRADIENT_CHUNK, width // LANES * LANES)
    for first in range(0, len(rows), 4):
        i, j, k, m = _starts(values, rows, first)
        ahead = _starts(values, rows, first + 4)
        for n in range(begin, end, LANES):
            for line in range(0, LANES * values.itemsize, 64):
                _prefetch(values, ahead, n + line // values.itemsize)
            a, b = load(values, i + n), load(values, j + n)
            c, d = load(values, k + n), load(values, m + n)
            for label in range(classes):
                result = load(out, label * width + n) if first else splat(float32(0))
                at = first * classes + label
                result = fma(a, splat(simd.load_one(grad, at)), result)
                result = fma(b, splat(simd.load_one(grad, at + classes)), result)
                result = fma(c, splat(simd.load_one(grad, at + 2 * classes)), result)
                result = fma(d, splat(simd.load_one(grad, at + 3 * classes)), result)
                store(out, label * width + n, result)


@kernel
def _weight_gradient(values: Array, rows: Array, grad: Array, out: Array, counter: Array) -> None:
    chunk = scheduling.next_item(counter)
    while chunk * GRADIENT_CHUNK < out.shape[1]:
        _weight_gradient_chunk(values, rows, grad, chunk, out)
        chunk = scheduling.next_item(counter)


@inlined
def _input_gradient_chunk(grad: Array, weight: Array, chunk: int, out: Array) -> None:
    """Compute a chunk of the input's gradient, `grad @ weight`."""
    classes, width = weight.shape
    for row in range(len(out)):
        for n in range(chunk * CHUNK, min((chunk + 1) * CHUNK, width // LANES * LANES), LANES):
            result = splat(float32(0))
            for label in range(classes):
                factor = splat(simd.load_one(grad, row * classes + label))
                result = fma(factor, load(weight, label * width + n), result)
            store(out, row * width + n, result)


@kernel
def _input_gradient(grad: Array, weight: Array, out: Array, counter: Array) -> None:
    chunk = scheduling.next_item(counter)
    while chunk * CHUNK < out.shape[1]:
        _input_gradient_chunk(grad, weight, chunk, out)
        chunk = scheduling.next_item(counter)


def supports(values: Tensor, rows: Tensor | None, weight: Tensor) -> bool:
    """Return whether `Linear` can compute this product and its gradients, and is the faster way."""
    return (
        len(weight) <= MAX_CLASSES
        and weight.dtype == torch.float32
        and values.dtype in (torch.uint8, torch.float16, torch.float32)
        and (rows is None or not values.requires_grad)
    )


def weight_gradient(values: Tensor, rows: Tensor, grad: Tensor) -> Tensor:
    """Return `grad.T @ values[rows]`, which is the gradient of a linear layer's weight."""
    (count, classes), width = grad.shape, values.shape[1]
    padded = aligned(round_up(count, 4), classes)
    padded[:count] = as_array(grad)
    result = torch.from_numpy(aligned(classes, width, zero=not count))
    scheduling.run_items(_weight_gradient, as_array(values), as_array(rows), padded, result.numpy())
    if (rest := width // LANES * LANES) < width:
        result[:, rest:] = grad.T @ values[:, rest:][rows].float()
    return result


class _Context(Protocol):
    saved_tensors: tuple[Tensor, ...]
    needs_input_grad: tuple[bool, ...]

    def save_for_backward(self, *tensors: Tensor) -> None: ...


class Linear(torch.autograd.Function):
    """`values[rows] @ weight.T`. If `values` needs a gradient, `rows` must be all, in order."""

    @staticmethod
    def forward(ctx: _Context, values: Tensor, rows: Tensor, weight: Tensor) -> Tensor:
        logits = partial_products(as_array(values), as_array(rows), as_array(weight), CHUNK).sum(0)
        ctx.save_for_backward(values, rows, weight)
        rest = weight.shape[1] // LANES * LANES
        if rest == weight.shape[1]:
            return logits
        return logits + values[:, rest:][rows].float() @ weight[:, rest:].T

    @staticmethod
    def backward(ctx: _Context, grad: Tensor) -> tuple[Tensor | None, ...]:
        values, rows, weight = ctx.saved_tensors
        if fallback.needs_plain_backward(grad):
            plain_grad_values = grad @ weight if ctx.needs_input_grad[0] else None
            return plain_grad_values, None, grad.T @ values[rows].float()
        result, rest = weight_gradient(values, rows, grad), weight.shape[1] // LANES * LANES
        if not ctx.needs_input_grad[0]:
            return None, None, result
        grad_values = torch.from_numpy(recycled(*values.shape))
        scheduling.run_items(_input_gradient, as_array(grad), as_array(weight), grad_values.numpy())
        grad_values[:, rest:] = grad @ weight[:, rest:]
        return grad_values, None, result

"""`Backend.to_bytes`, in one pass over the features."""

import torch
from numba import float32
from torch import Tensor

from hebblightning.kernels.cpu import scheduling, simd
from hebblightning.kernels.cpu.buffers import Array, as_array
from hebblightning.kernels.cpu.compiler import kernel
from hebblightning.kernels.cpu.simd import LANES, fma, load, splat
from hebblightning.kernels.specs import LARGEST_BYTE


def supports(values: Tensor) -> bool:
    """Return whether `to_bytes` takes these (n, d) values."""
    return values.dtype == torch.float32 and values.shape[1] % LANES == 0


@kernel
def _to_bytes(values: Array, factors: Array, out: Array, squares: Array, counter: Array) -> None:
    zero, largest = splat(float32(0)), splat(float32(LARGEST_BYTE))
    row = scheduling.next_item(counter)
    while row < len(values):
        whole = clipped = zero
        for column in range(0, len(factors), LANES):
            at = row * len(factors) + column
            multiples = load(values, at) * load(factors, column)
            kept = simd.minimum(simd.maximum(multiples, zero), largest)
            simd.store_bytes(out, at, kept)
            whole = fma(multiples, multiples, whole)
            clipped = fma(multiples - kept, multiples - kept, clipped)
        squares[row, 0], squares[row, 1] = simd.total(whole), simd.total(clipped)
        row = scheduling.next_item(counter)


def to_bytes(values: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
    """See `Backend.to_bytes`."""
    out, squares = torch.empty(values.shape, dtype=torch.uint8), torch.empty(len(values), 2)
    arrays = as_array(values), as_array(1 / steps), out.numpy(), squares.numpy()
    scheduling.run_items(_to_bytes, *arrays)
    return out, squares.sum(0).sqrt()

"""The CPU backend. Numba compiles each kernel at first use, and the code is cached on disk.

The modules, from the bottom up:

- `compiler`, `code_cache`, `intrinsics`, `simd` and `arithmetic` give Numba vector types.
- `openmp`, `contention`, `threads` and `scheduling` run a kernel on PyTorch's threads.
- `buffers`, `tensor_cache`, `matmul` and `preprocessing` lay out, whiten and multiply patches.
- `minibatches`, `updates`, `ranking`, `krotov_hopfield`, `softhebb` and `shuffling` learn filters.
- `responses` and `amx` compute any layer's responses. `on_pixels` and `on_maps` are faster for
  whitened layers on few and on many channels.
- `pooling`, `features`, `grids`, `backprop` and `readout` compute features and logits.
- `byte_rounding` rounds features to bytes, and `byte_scatter` multiplies them for a solver.
"""

import itertools
from contextlib import AbstractContextManager

import torch
from torch import Tensor

from hebblightning.functional import Scaling
from hebblightning.kernels import fallback
from hebblightning.kernels.cpu import (
    backprop,
    byte_rounding,
    byte_scatter,
    features,
    grids,
    krotov_hopfield,
    readout,
    shuffling,
    softhebb,
    tensor_cache,
)
from hebblightning.kernels.cpu.arithmetic import FASTEST, NARROWEST, Arithmetic
from hebblightning.kernels.cpu.contention import monitor
from hebblightning.kernels.cpu.updates import make_schedule
from hebblightning.kernels.plain import Backend
from hebblightning.kernels.scatter import Chunks
from hebblightning.kernels.specs import Encoding, Filters, Patches, Sums

__all__ = ["FASTEST", "NARROWEST", "CpuBackend"]


class CpuBackend(Backend):
    """The `Backend` for CPUs.

    Args:
        narrowest: The narrowest type to which the operands of matrix products may be rounded. A
            product that is sensitive to rounding uses a wider type. Everything else is float32.
    """

    def __init__(self, narrowest: Arithmetic) -> None:
        self.narrowest = narrowest
        monitor.check()
        self.name = f"numba-{narrowest}"

    def locate(
        self, first: int, count: int, key: int, rows: Tensor, shape: tuple[int, ...]
    ) -> Tensor:
        return shuffling.locate(first, count, key, rows, shape)

    def sums(self, weight: Tensor, patches: Patches, delta: float, rank: int) -> Sums:
        return krotov_hopfield.sums(weight, patches, delta, rank, self.narrowest)

    def learn(
        self,
        weight: Tensor,
        patches: Patches,
        size: int,
        learning_rates: list[float],
        scaling: Scaling,
        delta: float,
        rank: int,
    ) -> Tensor:
        schedule = make_schedule(len(patches.places), size, learning_rates, scaling)
        return krotov_hopfield.learn(weight, patches, schedule, delta, rank, self.narrowest)

    def learn_softly(
        self,
        weight: Tensor,
        patches: Patches,
        size: int,
        learning_rates: list[float],
        scaling: Scaling,
        inverse_temperature: float,
        rate_power: float,
    ) -> Tensor:
        schedule = make_schedule(len(patches.places), size, learning_rates, scaling, rate_power)
        return softhebb.learn(weight, patches, schedule, inverse_temperature, self.narrowest)

    def encode(self, images: Tensor, filters: Filters, encoding: Encoding) -> Tensor:
        tensors = images, filters.weight, filters.bias, filters.whitening
        if fallback.is_transformed(*tensors) or filters.weight.dtype != torch.float32:
            return super().encode(images, filters, encoding)
        if not fallback.needs_gradient(*tensors):
            return features.encode(images, filters, encoding, self.narrowest)
        if backprop.supports(images, filters, encoding):
            return backprop.conv_pool(images, filters, encoding, self.narrowest)
        return super().encode(images, filters, encoding)

    def constant_filters(self) -> AbstractContextManager[object]:
        return tensor_cache.unchanging()

    def weighted_means(self, values: Tensor, weights: Tensor, roots: bool) -> Tensor:
        needs_plain = fallback.is_transformed(values, weights) or fallback.needs_gradient(values)
        if needs_plain or not grids.supports(values):
            return super().weighted_means(values, weights, roots)
        return grids.weighted_means(values, weights, roots)

    def linear(self, values: Tensor, rows: Tensor | None, weight: Tensor) -> Tensor:
        tensors = values, rows, weight
        if fallback.is_transformed(*tensors) or not readout.supports(*tensors):
            return super().linear(values, rows, weight)
        rows = torch.arange(len(values)) if rows is None else rows
        return readout.Linear.apply(values, rows, weight)

    @torch.no_grad()
    def linear_gradient(self, values: Tensor, errors: Tensor) -> Tensor:
        if fallback.is_transformed(values, errors) or not readout.supports(values, None, errors.T):
            return super().linear_gradient(values, errors)
        return readout.weight_gradient(values, torch.arange(len(values)), errors)

    def to_bytes(self, values: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
        if not byte_rounding.supports(values):
            return super().to_bytes(values, steps)
        return byte_rounding.to_bytes(values, steps)

    def scatter_product(self, chunks: Chunks, mean: Tensor, rows: Tensor) -> Tensor:
        remaining = iter(chunks)
        first = list(itertools.islice(remaining, 1))
        if first and byte_scatter.supports(first[0][0], self.narrowest):
            return byte_scatter.multiply(itertools.chain(first, remaining), mean, rows)
        return super().scatter_product(itertools.chain(first, remaining), mean, rows)

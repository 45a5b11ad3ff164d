"""The Numba backend. Kernels compile at first use and are cached on disk."""

import torch
from torch import Tensor

from hebblightning.functional import Scaling
from hebblightning.kernels.cpu import backprop, features, learning, readout
from hebblightning.kernels.cpu.simd import FAST_INT16
from hebblightning.kernels.plain import Backend
from hebblightning.kernels.specs import Encoding, Filters, Patches, Sums

__all__ = ["FAST_INT16", "CpuBackend"]


class CpuBackend(Backend):
    """With `packed`, products of patches and filters take int16 operands. The rest is float32."""

    def __init__(self, packed: bool) -> None:
        self.packed = packed
        self.name = "numba-int16" if packed else "numba-float32"

    def locate(
        self, first: int, count: int, key: int, rows: Tensor, shape: tuple[int, ...]
    ) -> Tensor:
        return learning.locate(first, count, key, rows, shape)

    def sums(self, weight: Tensor, patches: Patches, delta: float, rank: int) -> Sums:
        return learning.sums(weight, patches, delta, rank, self.packed)

    def learn(
        self,
        weight: Tensor,
        patches: Patches,
        size: int,
        rates: list[float],
        scaling: Scaling,
        delta: float,
        rank: int,
    ) -> Tensor:
        return learning.learn(weight, patches, size, rates, scaling, delta, rank, self.packed)

    def encode(self, images: Tensor, filters: Filters, encoding: Encoding) -> Tensor:
        if not torch.is_grad_enabled() or not (
            filters.weight.requires_grad or images.requires_grad
        ):
            return features.encode(images, filters, encoding, self.packed)
        if backprop.supports(images, filters, encoding):
            return backprop.conv_pool(images, filters, encoding, self.packed)
        return super().encode(images, filters, encoding)

    def linear(self, values: Tensor, rows: Tensor | None, weight: Tensor) -> Tensor:
        if len(weight) > readout.MAX_CLASSES or (values.requires_grad and rows is not None):
            return super().linear(values, rows, weight)
        rows = torch.arange(len(values)) if rows is None else rows
        return readout.Linear.apply(values, rows, weight)

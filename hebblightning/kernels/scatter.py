"""Products with cached features in PyTorch, which convert one block of them at a time."""

from collections.abc import Iterable

import torch
from torch import Tensor

Chunks = Iterable[tuple[Tensor, Tensor]]
"""Pairs of (n, d) features and an (n, 1) mask of the examples that count."""

BLOCK_ROWS, BLOCK_COLUMNS = 1024, 2048
"""This many features are converted at a time, so that they stay in the CPU's cache."""
MAX_FEW_ROWS = 40
"""With up to this many rows of weights, reading the features takes longer than multiplying them."""


def needs_blocks(features: Tensor, other: Tensor) -> bool:
    """Whether a product on the CPU would otherwise convert more than a block of the features."""
    converts = features.is_cpu and other.is_cpu and features.dtype != other.dtype
    return converts and features.numel() > BLOCK_ROWS * BLOCK_COLUMNS


def linear(features: Tensor, weight: Tensor) -> Tensor:
    """Return `features @ weight.T`."""
    outputs, weights = [], weight.split(BLOCK_COLUMNS, 1)
    for examples in features.split(BLOCK_ROWS):
        blocks = zip(examples.split(BLOCK_COLUMNS, 1), weights, strict=True)
        outputs.append(torch.stack([block.to(own.dtype) @ own.T for block, own in blocks]).sum(0))
    return torch.cat(outputs)


def linear_gradient(features: Tensor, errors: Tensor) -> Tensor:
    """Return `errors.T @ features`."""
    result = errors.new_zeros(errors.shape[1], features.shape[1])
    parts = result.split(BLOCK_COLUMNS, 1)
    for examples, own in zip(features.split(BLOCK_ROWS), errors.split(BLOCK_ROWS), strict=True):
        for block, part in zip(examples.split(BLOCK_COLUMNS, 1), parts, strict=True):
            part.addmm_(own.T, block.to(own.dtype))
    return result


def multiply(chunks: Chunks, mean: Tensor, rows: Tensor) -> Tensor:
    """Do `Backend.scatter_product` for many rows, in bfloat16 if the CPU has it."""
    capabilities: dict[str, object] = getattr(torch.cpu, "get_capabilities", dict)()
    dtype = torch.bfloat16 if rows.is_cpu and capabilities.get("avx512_bf16") else torch.float32
    row_parts = [part.to(dtype).contiguous() for part in rows.split(BLOCK_COLUMNS, 1)]
    results = [torch.zeros_like(part, dtype=rows.dtype) for part in row_parts]
    means = mean.split(BLOCK_COLUMNS)
    for chunk in chunks:
        for features, mask in zip(*(each.split(BLOCK_ROWS) for each in chunk), strict=True):
            outputs, blocks = rows.new_zeros(len(mask), len(rows)), []
            columns = zip(features.split(BLOCK_COLUMNS, 1), means, row_parts, strict=True)
            for values, own_mean, part in columns:
                blocks.append(values.to(mean.dtype, copy=True).sub_(own_mean).to(dtype))
                outputs += blocks[-1] @ part.T
            factors = (outputs * mask).T.to(dtype).contiguous()
            for result, block in zip(results, blocks, strict=True):
                result += factors @ block
    return torch.cat(results, 1)

"""Products with the scatter matrix of cached features, in PyTorch, without forming that matrix."""

from collections.abc import Iterable

import torch
from torch import Tensor

Chunks = Iterable[tuple[Tensor, Tensor]]
"""Pairs of (n, d) features and an (n, 1) mask of the examples that count."""

BLOCK_COLUMNS = 2048
"""This many columns are converted at a time, so that they stay in the CPU's cache."""


def multiply(chunks: Chunks, mean: Tensor, rows: Tensor) -> Tensor:
    """Do `Backend.scatter_product`, in bfloat16 if the CPU has it."""
    capabilities: dict[str, object] = getattr(torch.cpu, "get_capabilities", dict)()
    dtype = torch.bfloat16 if rows.is_cpu and capabilities.get("avx512_bf16") else torch.float32
    row_parts = [part.to(dtype).contiguous() for part in rows.split(BLOCK_COLUMNS, 1)]
    results = [torch.zeros_like(part, dtype=rows.dtype) for part in row_parts]
    means = mean.split(BLOCK_COLUMNS)
    for features, mask in chunks:
        outputs, blocks = rows.new_zeros(len(mask), len(rows)), []
        columns = zip(features.split(BLOCK_COLUMNS, 1), means, row_parts, strict=True)
        for values, own_mean, part in columns:
            blocks.append(values.to(mean.dtype, copy=True).sub_(own_mean).to(dtype))
            outputs += blocks[-1] @ part.T
        factors = (outputs * mask).T.to(dtype).contiguous()
        for result, block in zip(results, blocks, strict=True):
            result += factors @ block
    return torch.cat(results, 1)

"""Whitening long patches with Intel's AMX instructions, through PyTorch's int8 matrix product.

The int8 operands and their sums are the same as in `preprocessing`. The result is a set of patches
that only need to be normalised, from which the fused kernel continues.
"""

import numpy as np
import torch

from hebblightning.kernels.cpu import preprocessing, scheduling, threads
from hebblightning.kernels.cpu.arithmetic import BYTE_ZERO, WORD_DTYPE, Arithmetic
from hebblightning.kernels.cpu.buffers import Array, aligned, recycled
from hebblightning.kernels.cpu.compiler import FEATURES, kernel
from hebblightning.kernels.cpu.preprocessing import BLOCK, PatchArrays, WhiteningBuffers

AVAILABLE = "amx-int8" in FEATURES
MIN_PATCH_SIZE = 1024
"""From this many values in a patch, the faster product outweighs copying the patches out."""


def is_faster(patch_size: int, narrowest: Arithmetic) -> bool:
    """Return whether this CPU whitens patches of this size fastest with AMX."""
    return AVAILABLE and narrowest == "int8" and patch_size >= MIN_PATCH_SIZE


def supports(source: PatchArrays) -> bool:
    """Return whether `whiten` can whiten these patches, and is the faster way to do so."""
    is_int8 = source.whitening.panels.dtype == WORD_DTYPE["int8"]
    return is_int8 and is_faster(source.size, "int8")


@kernel
def _pack(source: PatchArrays, staging: WhiteningBuffers, counter: Array) -> None:
    """Quantise every patch to signed bytes, which is what PyTorch's product takes."""
    first = scheduling.next_item(counter) * BLOCK
    while first < len(source.places):
        for p in range(first, min(first + BLOCK, len(source.places))):
            preprocessing.gather(source, source.places[p], staging.raw, 0)
            preprocessing.pack_staged(staging, p)
            values = staging.packed[p].view(np.uint8)
            for n in range(len(values)):
                values[n] -= np.uint8(BYTE_ZERO)
        first = scheduling.next_item(counter) * BLOCK


def whiten(source: PatchArrays) -> PatchArrays:
    """Return the same patches with their whitening already applied."""
    panels, component_scales, _ = source.whitening
    count, components = len(source.places), len(component_scales)
    width = preprocessing.allocate_staging(source).raw.shape[1]
    packed, patch_scales = recycled(count, width // 4, dtype=panels.dtype), aligned(count)
    counter = scheduling.new_counter()

    def run_thread(_: int) -> None:
        _pack(source, WhiteningBuffers(aligned(1, width), packed, patch_scales), counter)

    threads.run(run_thread)
    matrix = torch.from_numpy(panels.view(np.int32)).transpose(1, 2).flatten(0, 1).contiguous()
    patches = torch.from_numpy(packed.view(np.int8))[:, : 4 * matrix.shape[1]].contiguous()
    products = torch._int_mm(patches, matrix.view(torch.int8).T)  # noqa: SLF001
    whitened = products * torch.from_numpy(component_scales)
    whitened *= torch.from_numpy(patch_scales)[:, None]
    return source._replace(
        pixels=whitened.numpy().reshape(-1),
        places=2 * components * np.arange(count),
        plan=preprocessing.plan_gather(np.arange(components)),
        size=components,
        whitening=preprocessing.UNWHITENED,
    )

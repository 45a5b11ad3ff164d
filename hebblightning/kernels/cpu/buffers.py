"""Threads and scratch arrays in the layouts that the CPU kernels expect."""

import math
import weakref
from typing import Any

import numba
import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from hebblightning.functional import TINY
from hebblightning.kernels.cpu.simd import LANES, NARROW
from hebblightning.kernels.cpu.tiles import INT16_MAX, Array

SPARE_BYTES = 2**29
_spare: list[Array] = []


def threads() -> int:
    """Give Numba as many threads as PyTorch has, and return that number."""
    wanted = torch.get_num_threads()
    count = min(wanted, numba.config.NUMBA_NUM_THREADS)
    numba.set_num_threads(count)
    if torch.get_num_threads() != wanted:  # Numba's start-up resets the OpenMP pool they share
        torch.set_num_threads(wanted)
    return count


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def aligned(*shape: int, dtype: Any = np.float32, zero: bool = True) -> Array:
    """An array that starts on a cache line. NumPy asks for huge pages, which PyTorch does not."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = (np.zeros if zero else np.empty)(size + 64, np.uint8)
    skip = -memory.ctypes.data % 64
    return memory[skip : skip + size].view(dtype).reshape(shape)


def recycled(*shape: int, dtype: Any = np.float32) -> Array:
    """An uninitialised array whose memory is used again once it is dropped.

    Fresh memory costs a fifth of the baseline's time in page faults. Keep the array itself, or a
    tensor made from it: a NumPy view does not hold the memory back.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    fitting = [i for i, memory in enumerate(_spare) if size <= len(memory) <= 1.1 * size]
    memory = _spare.pop(fitting[-1]) if fitting else aligned(size, dtype=np.uint8, zero=False)
    while sum(map(len, _spare)) > SPARE_BYTES:
        del _spare[0]
    array = memory[:size].view(dtype).reshape(shape)
    weakref.finalize(array, _spare.append, memory)
    return array


def as_array(tensor: Tensor) -> Array:
    """A contiguous array for Numba, which has no float16: that is passed as uint16."""
    array = tensor.detach().contiguous().numpy()
    return array.view(np.uint16) if array.dtype == np.float16 else array


def patch_loads(offsets: Array) -> tuple[Array, Array]:
    """Plan the masked vector loads that gather the values at `offsets` into a row.

    Returns for each load its (offset, column, whether it is that column's last), and its mask.
    Offsets in memory order need the fewest loads.
    """
    layout, masks = [], []
    for column in range(0, len(offsets), NARROW):
        wanted = offsets[column : column + NARROW]
        origins = wanted - np.arange(len(wanted))
        for origin in np.unique(origins):
            layout.append((origin, column, origin == origins.max()))
            masks.append(np.append(origins == origin, np.zeros(NARROW - len(wanted))))
    return np.array(layout, np.int64), np.array(masks, np.float32)


def words_for(rows: Array, packed: bool) -> Array:
    """The array that `tiles.pack` fills from `rows`."""
    return aligned(*rows.shape[:-1], rows.shape[-1] // 2, dtype=np.int32) if packed else rows


def patch_rows(
    shape: tuple[int, ...], size: int, whitening: Tensor | None, packed: bool
) -> tuple[Array, Array, Array]:
    """Room for patches of `size` values as gathered, as prepared and as words."""
    raw = aligned(*shape, round_up(size, NARROW))
    rows = raw if whitening is None else aligned(*shape, round_up(len(whitening), LANES))
    return raw, rows, words_for(rows, packed)


def panels(matrix: Tensor | None, packed: bool = False) -> tuple[Array, Array]:
    """The rows of a matrix across the lanes of (panels, depth, LANES) words, and their scales."""
    matrix = torch.zeros(0, 0) if matrix is None else matrix.detach().float()
    matrix = F.pad(matrix, (0, packed * matrix.shape[1] % 2, 0, -len(matrix) % LANES))
    steps = torch.ones(len(matrix))
    if packed:
        steps = matrix.square().sum(1).clamp_min(TINY).sqrt() / INT16_MAX
        matrix = (matrix / steps[:, None]).round().short().view(torch.int32)
    words = matrix.numpy().reshape(len(matrix) // LANES, LANES, matrix.shape[1])
    result = aligned(len(words), words.shape[2], LANES, dtype=words.dtype)
    result[:] = words.transpose(0, 2, 1)
    return result, steps.numpy()

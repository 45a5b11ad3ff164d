"""A cache for the features of frozen filters, so that they are computed only once.

The features are kept in memory if they fit, and otherwise on disk. If they fit in neither, they
are recomputed on every request. All three ways give the same values.
"""

import logging
import mmap
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from hebblightning.readouts.spill import Spill, numpy_type
from hebblightning.support import console, files, limits
from hebblightning.support.devices import free_memory

log = logging.getLogger(__name__)

CHUNK_VALUES = 2**23
"""About the most feature values that are computed at once."""
CHUNK_ITEMS = 512
"""The most items that are computed at once. Maps between layers can far exceed the features."""

_sharing_scopes: list[dict[tuple[str, str], "FeatureCache"]] = []
"""For each open `sharing` block, its caches by the fingerprints of their network and images."""


def items_per_chunk(width: int) -> int:
    """Return how many items with this many features to compute at once."""
    return min(max(CHUNK_VALUES // width // 8 * 8, 8), CHUNK_ITEMS)


def _allocate(count: int, width: int, dtype: torch.dtype) -> Tensor:
    """Return uninitialised values, in NumPy's memory, which may have huge pages.

    One value of each page is written now, so that the threads share the page faults evenly. When
    the cache is filled in small chunks instead, the threads wait for each other's faults.
    """
    values = torch.from_numpy(np.empty((count, width), numpy_type(dtype)))
    values.view(-1)[:: mmap.PAGESIZE // values.itemsize].zero_()
    return values


class FeatureCache:
    """The (count, width) features of a set of items. Creating it fills it.

    Args:
        compute: Maps (n,) item indices to their (n, width) features.
        count: The number of items.
        width: The number of features of one item.
        memory: The bytes of RAM that the cache may use.
        disk: The bytes of disk that the cache may use, or None for whatever is free.
        device: Where the features will be used. On a CUDA device they are kept in its memory, if
            they need less than half of what is free.
        chunk_items: The most items to pass to `compute` at once. Lower it to bound the memory
            that large images need.
        dtype: The type in which the features are kept: float16, or uint8 if `compute` gives that.
    """

    def __init__(
        self,
        compute: Callable[[Tensor], Tensor],
        count: int,
        width: int,
        memory: float,
        disk: float | None,
        device: torch.device,
        chunk_items: int = CHUNK_ITEMS,
        dtype: torch.dtype = torch.float16,
    ) -> None:
        self.compute, self.count, self.width, self.dtype = compute, count, width, dtype
        self.chunk_items = max(min(items_per_chunk(width), chunk_items), 1)
        self.size = dtype.itemsize * count * width  # in bytes
        self.values: Tensor | None = None
        self.spill: Spill | None = None
        if device.type == "cuda" and self.size < free_memory(device) / 2:
            self.values = torch.empty(count, width, dtype=dtype, device=device)
        elif self.size <= memory:
            self.values = _allocate(count, width, dtype)
        if self.values is not None:
            for first, chunk in self._compute_chunks():
                self.values[first : first + len(chunk)] = chunk
        elif disk is None or self.size <= disk:
            self._spill_to_disk(memory)

    @property
    def place(self) -> str:
        """Where the features are kept: `memory`, `disk` or `recomputed`."""
        if self.values is not None:
            return "memory"
        return "disk" if self.spill else "recomputed"

    @property
    def held(self) -> int:
        """The bytes of memory that the cache occupies, or has reserved for rows from the disk."""
        if self.values is not None:
            return self.size
        return self.spill.buffer.nbytes if self.spill else 0

    def _compute_chunks(self) -> Iterator[tuple[int, Tensor]]:
        """Yield the index of each chunk's first item, and the chunk's features."""
        step = self.chunk_items
        for first in console.track(range(0, self.count, step), "Computing features"):
            with torch.no_grad():
                chunk = self.compute(torch.arange(first, min(first + step, self.count)))
            yield first, chunk

    def _spill_to_disk(self, memory: float) -> None:
        folder = files.cache_folder()
        chunks = (chunk for _, chunk in self._compute_chunks())
        try:
            self.spill = Spill(chunks, self.count, self.width, memory, folder, self.dtype)
        except OSError as error:
            log.warning(
                f"The features cannot be cached in {folder} ({error}), so each epoch computes "
                "them again. To avoid that, set HEBBLIGHTNING_CACHE to a folder with more space."
            )

    def expect(self, indices: Tensor) -> None:
        """Announce the items that will be read next, so that those on disk can be prefetched."""
        if self.spill:
            self.spill.prefetch(indices)

    def rows(self, indices: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return a matrix that contains these items, and their row numbers in it.

        The row numbers are None if the matrix holds exactly these items, in order. The matrix is
        not a copy, and the next call may overwrite it.
        """
        if self.values is not None:
            return self.values, indices
        if self.spill:
            return self.spill.rows(indices)
        chunks = [self.compute(part).to(self.dtype) for part in indices.split(self.chunk_items)]
        return torch.cat(chunks), None

    def read_consecutive(self, indices: Tensor) -> Tensor:
        """Return the features of consecutive items, without copying those in memory."""
        values, rows = self.rows(indices)
        return values if rows is None else values[int(rows[0]) : int(rows[-1]) + 1]

    def read(self, indices: Tensor, device: torch.device) -> Tensor:
        """Return the features of any items, in float32 on `device`."""
        values, rows = self.rows(indices)
        return (values if rows is None else values[rows]).to(device).float()

    def whole(self) -> Tensor | None:
        """Return all features as one tensor, which is memory-mapped if they are on disk.

        Return None if the features are not stored but recomputed.
        """
        return self.spill.mapped() if self.spill else self.values


def memory_budget(gigabytes: float | None, processes: int = 1) -> float:
    """Return the bytes of RAM that each of a machine's processes may use for features.

    The processes divide `gigabytes` among them. By default they divide 60% of the free memory,
    where memory that shared caches hold counts as free.
    """
    if gigabytes is not None:
        return gigabytes * 1e9 / processes
    held = sum(cache.held for scope in _sharing_scopes for cache in scope.values())
    return 0.6 * (limits.available_memory() + held) / processes


@contextmanager
def sharing() -> Iterator[None]:
    """Let consecutive fits inside this block reuse a cache if they need the same features."""
    _sharing_scopes.append({})
    try:
        yield
    finally:
        _sharing_scopes.pop()


def shared(network: str, images: str, make: Callable[[], FeatureCache]) -> FeatureCache:
    """Return the cache for the fingerprints of a network and its images, or `make` a new one.

    Caches are reused only inside a `sharing` block. Those of any other network are freed first.
    """
    caches = _sharing_scopes[-1] if _sharing_scopes else {}
    if any(cached_network != network for cached_network, _ in caches):
        caches.clear()
    if (network, images) not in caches:
        caches[network, images] = make()
    return caches[network, images]

"""Storage for a matrix that does not fit in RAM.

All rows are written to a file, and as many of the first rows as fit also stay in a RAM buffer.
The operating system's page cache would not help: it evicts the rows that were read longest ago,
and in shuffled epochs those are the next to be needed. The file has no name, so it cannot go
stale, and a killed run leaves nothing behind.
"""

import os
import shutil
import tempfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor


def numpy_type(dtype: torch.dtype) -> np.dtype:
    return torch.empty(0, dtype=dtype, device="cpu").numpy().dtype


class Spill:
    """A (count, width) matrix in a temporary file, with its first rows also in RAM.

    The RAM buffer is filled by the first call of `rows`, so it costs nothing if only `mapped` is
    used.

    Args:
        chunks: The rows of the matrix, in order.
        count: The total number of rows.
        width: The number of values in a row.
        memory: The size of the RAM buffer, in bytes.
        folder: The folder in which to create the file.
        dtype: The type of the stored values.

    Raises:
        OSError: If the file cannot be written, or would take over 90% of the free disk space.
    """

    def __init__(
        self,
        chunks: Iterable[Tensor],
        count: int,
        width: int,
        memory: float,
        folder: Path,
        dtype: torch.dtype = torch.float16,
    ) -> None:
        self.shape, self.row_bytes = (count, width), dtype.itemsize * width
        folder.mkdir(parents=True, exist_ok=True)
        if count * self.row_bytes > 0.9 * shutil.disk_usage(folder).free:
            raise OSError("not enough free disk space")
        self.file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        self.buffer = np.empty((max(int(memory // self.row_bytes), 0), width), numpy_type(dtype))
        self.resident = min(len(self.buffer), count)  # this many first rows belong in the buffer
        self.buffer_is_filled = False  # until it is, the buffer's pages take no memory
        for chunk in chunks:
            self.file.write(chunk.to(dtype).cpu().numpy().data)
        self.file.flush()

    def prefetch(self, indices: Tensor) -> None:
        """Ask the operating system to start reading these rows in the background."""
        if hasattr(os, "posix_fadvise"):
            for offset in (indices[indices >= self.resident] * self.row_bytes).tolist():
                os.posix_fadvise(self.file.fileno(), offset, self.row_bytes, os.POSIX_FADV_WILLNEED)

    def rows(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        """Load these rows into the buffer, and return the buffer and their positions in it.

        Rows that come from the file go after the resident rows, of which the last are evicted if
        the space is needed.
        """
        if len(self.buffer) < len(indices):
            self.buffer = np.empty((len(indices), self.shape[1]), self.buffer.dtype)
        self.resident = min(self.resident, len(self.buffer) - len(indices))
        if not self.buffer_is_filled:
            self.file.seek(0)
            self.file.readinto(self.buffer[: self.resident].reshape(-1).data)
            self.buffer_is_filled = True
        on_disk, positions = indices >= self.resident, indices.clone()
        # Unlike a memory map, reading does not add the file's pages to this process's memory.
        for position, index in enumerate(indices[on_disk].tolist(), self.resident):
            self.file.seek(index * self.row_bytes)
            self.file.readinto(self.buffer[position].data)
        positions[on_disk] = torch.arange(self.resident, self.resident + int(on_disk.sum()))
        return torch.from_numpy(self.buffer), positions

    def mapped(self) -> Tensor:
        """Return the whole matrix as a memory-mapped tensor."""
        return torch.from_numpy(np.memmap(self.file, self.buffer.dtype, "r+", shape=self.shape))

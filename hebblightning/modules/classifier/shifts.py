"""Shifted copies of the training images, which give a ridge readout more examples."""

import logging
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hebblightning.support.devices import send

log = logging.getLogger(__name__)

REACH = 8
"""The largest shift is the side of the image divided by this, and at least one pixel."""
MAX_BYTES = 12e9
"""Copies are made only while the cached features of all examples take at most this much."""


@dataclass(frozen=True)
class Shifts:
    """How many shifted copies each training image gets, and the seed that decides their shifts."""

    copies: int = 0
    seed: int = 0

    def fit(self, images: int, features: int, value_bytes: int) -> bool:
        """Whether the features of the images and of all their copies are within `MAX_BYTES`."""
        return (1 + self.copies) * images * features * value_bytes <= MAX_BYTES

    def limited(self, images: int, features: int, value_bytes: int) -> "Shifts":
        """Return as many of the copies as `MAX_BYTES` allows for a training set of this size."""
        copies = min(self.copies, max(int(MAX_BYTES // (value_bytes * images * features)) - 1, 0))
        if copies < self.copies:
            log.info(
                f"shifts is lowered from {self.copies} to {copies}, because {features:,} features "
                f"of {images:,} images and their copies would exceed {MAX_BYTES / 1e9:g} GB."
            )
        return Shifts(copies, self.seed)

    def offsets(self, numbers: Tensor, copy: Tensor | int, height: int, width: int) -> Tensor:
        """Return the (n, 2) shifts down and across, never both 0, of the images with these numbers.

        Args:
            numbers: The (n,) index of each image in the whole training set.
            copy: Which of an image's copies is wanted, counted from 0: one for all, or one each.
            height: The height of the images.
            width: Their width.
        """
        down, across = (min(max(side // REACH, 1), side - 1) for side in (height, width))
        grid = torch.cartesian_prod(
            torch.arange(-down, down + 1), torch.arange(-across, across + 1)
        )
        choices = grid[grid.any(1)]
        key = np.full(len(numbers), self.seed, np.uint64)
        for part in (numbers, torch.as_tensor(copy)):
            key = _mix(_mix(key) + part.numpy().astype(np.uint64))
        return choices[torch.from_numpy((key % np.uint64(len(choices))).astype(np.int64))]

    def apply(self, images: Tensor, numbers: Tensor, copy: Tensor | int) -> Tensor:
        """Shift (n, C, H, W) images by their `offsets`, and fill the gaps by reflection."""
        count, channels, height, width = images.shape
        down, across = self.offsets(numbers, copy, height, width).unbind(1)
        rows = _reflected(height, down) + height * torch.arange(count)[:, None]
        sources = (width * rows[:, :, None] + _reflected(width, across)[:, None]).flatten()
        pixels = images.permute(0, 2, 3, 1).reshape(-1, channels)
        shifted = pixels.index_select(0, send(sources, images.device))
        return shifted.view(count, height, width, channels).permute(0, 3, 1, 2)


def _reflected(side: int, offsets: Tensor) -> Tensor:
    """Return the (n, side) positions that the pixels along one axis are taken from."""
    positions = (torch.arange(side) - offsets[:, None]).abs()
    return side - 1 - (side - 1 - positions).abs()


def _mix(key: np.ndarray) -> np.ndarray:
    """Hash uint64 values, as the SplitMix64 generator does."""
    key = key + np.uint64(0x9E3779B97F4A7C15)
    key = (key ^ (key >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    key = (key ^ (key >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return key ^ (key >> np.uint64(31))

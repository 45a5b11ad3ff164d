"""Mirrored and rotated views of an image, over which a network can average its output."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from hebblightning.inputs import as_floats

Average = bool | Literal["max", "flips", "turns", "all", "tilts"]
"""The values of the classifier's `mirror_average`, once any `auto` has been chosen."""
TILT_DEGREES = 8.0


class View(NamedTuple):
    """An optional transposition of an image, then flips along some axes, then a small rotation."""

    transposed: bool = False
    flipped: tuple[int, ...] = ()  # axes
    degrees: float = 0.0  # anticlockwise

    def of(self, images: Tensor) -> Tensor:
        """Apply this view to (..., height, width) images. A small rotation makes them floats."""
        images = images.transpose(-2, -1) if self.transposed else images
        images = images.flip(self.flipped) if self.flipped else images
        if not self.degrees:
            return images
        pixels = as_floats(images).flatten(-2)
        terms = (pixels.index_select(-1, index) * weight for index, weight in self._sources(images))
        return reduce(torch.add, terms).to(pixels.dtype).unflatten(-1, images.shape[-2:])

    def undo(self, maps: Tensor) -> Tensor:
        """Move the values of float maps back to where `of` took them from, keeping their sum."""
        if self.degrees:
            values = maps.flatten(-2)
            moved = torch.zeros_like(values)
            for index, weight in self._sources(maps):
                moved.index_add_(-1, index, (values * weight).to(values.dtype))
            maps = moved.view_as(maps)
        return View(self.transposed).of(View(False, self.flipped).of(maps))

    def _sources(self, images: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Return the flat indices and weights of the four neighbours that a rotation interpolates.

        Beyond the edge, the nearest pixel is taken. This is what `grid_sample` computes, but `undo`
        needs its transpose too.
        """
        height, width = images.shape[-2:]
        cos, sin = math.cos(math.radians(self.degrees)), math.sin(math.radians(self.degrees))
        down = torch.arange(height, device=images.device)[:, None] - (height - 1) / 2
        across = torch.arange(width, device=images.device) - (width - 1) / 2
        rows = _neighbours(cos * down + sin * across, height)
        columns = _neighbours(cos * across - sin * down, width)
        return [(width * row + column, a * b) for row, a in rows for column, b in columns]


def _neighbours(offsets: Tensor, side: int) -> list[tuple[Tensor, Tensor]]:
    """Return the indices and weights of the pixels on either side of offsets from the centre."""
    positions = (offsets.flatten() + (side - 1) / 2).clamp(0, side - 1)
    fraction = positions - positions.floor()
    return [(positions.floor().long(), 1 - fraction), (positions.ceil().long(), fraction)]


_ORIGINAL, _MIRRORED, _HALF_TURN = View(), View(False, (-1,)), View(False, (-2, -1))
VIEWS: dict[Average, Sequence[View]] = {
    False: [_ORIGINAL],
    True: [_ORIGINAL, _MIRRORED],
    "max": [_ORIGINAL, _MIRRORED],
    "flips": [_ORIGINAL, _MIRRORED, View(False, (-2,)), _HALF_TURN],
    "turns": [_ORIGINAL, View(True, (-1,)), _HALF_TURN, View(True, (-2,))],
    "all": [View(own, axes) for own in (False, True) for axes in [(), (-1,), (-2,), (-2, -1)]],
    "tilts": [View(degrees=-TILT_DEGREES), View(degrees=TILT_DEGREES)],
}
"""The views of each value of `mirror_average`."""
SQUARE_ONLY: Sequence[Average] = ["turns", "all"]
"""The values whose views swap an image's height and width."""


def combine(per_view: Sequence[Tensor], average: Average) -> Tensor:
    """Return the mean of the views' tensors, or with `max` their elementwise maximum."""
    if average == "max":
        return reduce(torch.maximum, per_view)
    return per_view[0] if len(per_view) == 1 else reduce(torch.add, per_view).div_(len(per_view))

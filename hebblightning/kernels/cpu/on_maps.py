"""The responses of a whitened layer on many channels, without copying its patches.

A patch is W×W locations of the input, each a vector of channels. Every location is quantised once,
with its own scale, although it belongs to several patches. A whitened patch is then the sum of one
product for each of its locations.
"""

from typing import NamedTuple

import numpy as np
import torch.nn.functional as F
from numba import float32
from torch import Tensor

from hebblightning.functional import to_components
from hebblightning.kernels.cpu import amx, matmul, responses
from hebblightning.kernels.cpu.arithmetic import (
    BYTE_ZERO,
    VALUES_PER_WORD,
    Arithmetic,
    values_per_word,
)
from hebblightning.kernels.cpu.buffers import Array, aligned, as_array, round_up
from hebblightning.kernels.cpu.compiler import inlined, subroutine
from hebblightning.kernels.cpu.matmul import PackedMatrix
from hebblightning.kernels.cpu.preprocessing import BLOCK, DEPTH, accumulate
from hebblightning.kernels.cpu.responses import ImageBuffers, PreparedLayer, compute_row
from hebblightning.kernels.cpu.simd import LANES, load, load_one, splat
from hebblightning.kernels.cpu.tensor_cache import TensorCache
from hebblightning.kernels.specs import Encoding, Filters

__all__ = ["allocate_buffers", "compute_row", "prepare_layer", "read_image", "supports"]

MIN_CHANNELS = 16
"""With fewer channels, the product for one location is too short to be efficient."""

_packed_layers: TensorCache[tuple[PackedMatrix, PackedMatrix]] = TensorCache(16)


class MapArrays(NamedTuple):
    """A batch of feature maps, and the whitening of their patches.

    Attributes:
        locations: (images, H·H', channels): the maps, with the channels padded to whole vectors.
        corners: The first location of each patch. The last is repeated up to a multiple of 4.
        offsets: (W·W,): the locations of a patch, relative to its first.
        whitening: The whitening matrix, with its columns in the order location, channel. Its
            `zero_offset` has the shape (panels, W·W, LANES).
        floor: The contrast floor.
    """

    locations: Array
    corners: Array
    offsets: Array
    whitening: PackedMatrix
    floor: float


class LocationBuffers(NamedTuple):
    """One image's locations, in the arithmetic of the whitening.

    Attributes:
        packed: The quantised locations. Unused in float32, which reads the maps themselves.
        scales: For each location, the real value of the integer 1.
        squares: The squared length of each location.
    """

    packed: Array
    scales: Array
    squares: Array


def supports(filters: Filters, encoding: Encoding, narrowest: Arithmetic) -> bool:
    """Return whether this form can compute the layer, and is the fastest."""
    is_whitened = encoding.normalize and filters.whitening is not None
    has_amx = amx.is_faster(filters.weight[0].numel(), responses.narrowest_for(encoding, narrowest))
    return is_whitened and filters.weight.shape[1] >= MIN_CHANNELS and not has_amx


def _pack_layer(
    weight: Tensor, whitening: Tensor, narrowest: Arithmetic
) -> tuple[PackedMatrix, PackedMatrix]:
    """Pack the whitening matrix, with whole words for each location, and the filters."""
    arithmetic, channels = matmul.whitening_arithmetic(whitening, narrowest), weight.shape[1]
    by_location = whitening.unflatten(1, (channels, -1)).transpose(1, 2)
    padded = F.pad(by_location, (0, -channels % VALUES_PER_WORD[arithmetic]))
    panels, scales, _ = matmul.pack_matrix(padded.flatten(1), arithmetic)
    zero_offset = aligned(len(panels), padded.shape[1], LANES)
    if arithmetic == "int8":
        values = panels.view(np.int8).reshape(*zero_offset.shape[:2], -1, LANES, 4)
        zero_offset[:] = BYTE_ZERO * values.sum((2, 4))
    projection = PackedMatrix(panels, scales, zero_offset)
    rows = to_components(weight, whitening)
    return projection, responses.pack_filters(rows, projection, narrowest)


def prepare_layer(
    images: Tensor, filters: Filters, encoding: Encoding, narrowest: Arithmetic
) -> PreparedLayer[MapArrays]:
    """Describe (n, C, H, H') maps, and the filters that slide over them, to the kernel."""
    (count, channels, window, _), width = filters.weight.shape, images.shape[3]
    down, across = (encoding.positions(side, window) for side in images.shape[2:])
    narrowest = responses.narrowest_for(encoding, narrowest)
    whitening, panels = _packed_layers(
        _pack_layer, filters.weight.detach(), filters.whitening, narrowest
    )
    locations = images.float().permute(0, 2, 3, 1).flatten(1, 2)
    corners = encoding.stride * (np.arange(down)[:, None] * width + np.arange(across)).ravel()
    source = MapArrays(
        as_array(F.pad(locations, (0, -channels % LANES)) if channels % LANES else locations),
        np.append(corners, np.full(-len(corners) % 4, corners[-1])),
        (np.arange(window)[:, None] * width + np.arange(window)).ravel(),
        whitening,
        float(filters.floor),
    )
    inputs, bias = source.locations.reshape(len(images), -1), np.zeros_like(panels.scales)
    return PreparedLayer(source, inputs, panels, bias, count, down, across)


def allocate_buffers(layer: PreparedLayer[MapArrays]) -> ImageBuffers[LocationBuffers]:
    """Allocate one thread's buffers."""
    source, panels = layer.source, layer.filters.panels
    maps, word, count = source.locations[0], source.whitening.panels.dtype, len(source.corners)
    packed = matmul.allocate_packed(maps, maps.shape[1], word, len(maps))
    rows = aligned(count if panels.dtype == np.float32 else BLOCK, len(source.whitening.scales))
    return ImageBuffers(
        LocationBuffers(packed, aligned(len(maps)), aligned(len(maps))),
        rows,
        matmul.allocate_packed(rows, 2 * panels.shape[1], panels.dtype, round_up(count, 4)),
        aligned(count),
        aligned(BLOCK),
        responses.allocate_ring(layer.width),
    )


@inlined
def _whiten(
    source: MapArrays,
    staging: LocationBuffers,
    base: int,
    corners: Array,
    rows: Array,
    row: int,
) -> None:
    """Whiten the patches at `corners` into `rows`. `base` is the offset of the first location."""
    (panels, scales, zero_offsets), parts = source.whitening, len(source.offsets)
    depth, width, pitch = panels.shape[1] // parts, rows.shape[1], staging.packed.shape[1]
    ahead = matmul.words_to_prefetch(panels, min(DEPTH, depth), len(corners))
    for panel in range(len(panels)):
        for part in range(parts):
            offset, at_part = source.offsets[np.uint64(part)], panel * parts + part
            for n in range(0, depth, DEPTH):
                start, words = (at_part * depth + n) * LANES, min(DEPTH, depth - n)
                first, new = base + offset * pitch + n, part == 0 and n == 0
                for p in range(0, len(corners), 4):
                    matmul.prefetch_words(panels, start // LANES + words + (p >> 2) * ahead, ahead)
                    i, j = corners[np.uint64(p)], corners[np.uint64(p + 1)]
                    k, m = corners[np.uint64(p + 2)], corners[np.uint64(p + 3)]
                    at = first + i * pitch, first + j * pitch, first + k * pitch, first + m * pitch
                    a, b, c, d = matmul.multiply_rows(staging.packed, at, panels, start, words)
                    scale, own = load(scales, panel * LANES), staging.scales
                    zero = load(zero_offsets, at_part * LANES) if n == 0 else splat(float32(0))
                    to = (row + p) * width + panel * LANES
                    accumulate(a, scale * splat(load_one(own, offset + i)), zero, rows, to, new)
                    to += width
                    accumulate(b, scale * splat(load_one(own, offset + j)), zero, rows, to, new)
                    to += width
                    accumulate(c, scale * splat(load_one(own, offset + k)), zero, rows, to, new)
                    to += width
                    accumulate(d, scale * splat(load_one(own, offset + m)), zero, rows, to, new)


@inlined
def _normalize(
    source: MapArrays, buffers: ImageBuffers[LocationBuffers], first: int, count: int, row: int
) -> None:
    """Normalise and pack `count` whitened patches from position `first`, which begin at `row`.

    Each step has its own loop, so that the next step does not wait for a slow square root.
    """
    rows, squares, scales = buffers.rows, buffers.squares, buffers.scales
    for p in range(count):
        squares[np.uint64(p)] = matmul.squared_length(rows, row + p)
    for p in range(count):
        brightness, corner = float32(0), source.corners[np.uint64(first + p)]
        for offset in source.offsets:
            brightness += load_one(buffers.staging.squares, corner + offset)
        dimming = matmul.inverse_length(brightness)
        contrast = squares[np.uint64(p)] * dimming * dimming + float32(source.floor * source.floor)
        scales[np.uint64(first + p)] = dimming * matmul.inverse_length(contrast)
    for p in range(count):
        if values_per_word(buffers.packed) == 1:
            matmul.rescale(rows, row + p, scales[np.uint64(first + p)])
        else:
            scale = matmul.pack(rows, p, squares[np.uint64(p)], buffers.packed, first + p)
            scales[np.uint64(first + p)] *= scale


@subroutine
def read_image(
    layer: PreparedLayer[MapArrays], buffers: ImageBuffers[LocationBuffers], image: int
) -> None:
    """Whiten, normalise and pack all patches of one image."""
    source, staging = layer.source, buffers.staging
    maps = source.locations[image]
    for n in range(len(maps)):
        staging.squares[np.uint64(n)] = square = matmul.squared_length(maps, n)
        staging.scales[np.uint64(n)] = matmul.pack(maps, n, square, staging.packed, n)
    # In float32, `packed` is the first image's maps, and the other images follow it in memory.
    base = image * maps.size if values_per_word(staging.packed) == 1 else 0
    for first in range(0, len(source.corners), BLOCK):
        corners = source.corners[first : first + BLOCK]
        row = first if values_per_word(buffers.packed) == 1 else 0
        _whiten(source, staging, base, corners, buffers.rows, row)
        _normalize(source, buffers, first, len(corners), row)

"""The responses of a narrow whitened layer on few channels, without copying its patches.

For a patch v, a whitening P and filters F, the responses are

    F·P·v / √(|P·v|² + floor²·|v|²)

With P = Q·R, where R is triangular and Q preserves lengths, the components R·v are computed with
one position in each lane, so that they waste no lanes. That is done in float32, because whitening
amplifies the rounding errors of pixels. The numerators have one filter in each lane. In float32
they are one convolution with F·P. In int8 they are products of F·Q with the rounded components.
"""

import functools
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numba import float32
from torch import Tensor

from hebblightning.functional import TINY, to_components
from hebblightning.kernels.cpu import matmul, responses, simd
from hebblightning.kernels.cpu.arithmetic import (
    BYTE_ZERO,
    PATCH_BYTE_MAX,
    RUN,
    Arithmetic,
    add_products,
    add_run,
    sums_in_runs,
    values_per_word,
    zero_accumulator,
)
from hebblightning.kernels.cpu.buffers import Array, aligned, as_array, round_up
from hebblightning.kernels.cpu.compiler import inlined, subroutine
from hebblightning.kernels.cpu.intrinsics import Vector
from hebblightning.kernels.cpu.matmul import PackedMatrix, Tile
from hebblightning.kernels.cpu.responses import PreparedLayer, store_response
from hebblightning.kernels.cpu.simd import LANES, fma, load, load_one, splat, store
from hebblightning.kernels.cpu.tensor_cache import TensorCache
from hebblightning.kernels.specs import Encoding, Filters

MAX_CHANNELS = 15
MAX_FILTERS = 128
"""With more filters, it is faster to multiply them by whitened patches in int16."""
MIN_FLOOR = 0.05
"""With a lower floor, a flat patch would divide one rounding error by another."""
MAX_INT8_COMPONENTS = 4 * RUN
"""The products of this many bytes can be summed in one run on any CPU."""

_packed_layers: TensorCache[tuple[Array, PackedMatrix]] = TensorCache(8)


class PixelArrays(NamedTuple):
    """A batch of images, and how to rearrange each into planes in which patches are neighbours.

    There is one plane for each channel and each offset within the stride. Value n of the patch in
    row y and column x is then `planes[offsets[n] + y * pitch + x]`.

    Attributes:
        pixels: (images, H·H'·C): the channels-last images.
        origins: For each entry of the planes, its index in an image.
        offsets: (N,): see above.
        pitch: The length of a plane's row.
        triangle: An upper triangular (D, N) matrix R with |R·v| = |P·v|. D is padded to a multiple
            of 4.
        floor: The contrast floor.
    """

    pixels: Array
    origins: Array
    offsets: Array
    pitch: int
    triangle: Array
    floor: float


class PixelBuffers(NamedTuple):
    """A thread's buffers for one image.

    Attributes:
        planes: The rearranged image.
        components: (D, LANES): R·v for the patches at `LANES` positions.
        words: What the filters are multiplied by: `planes` itself, or in int8 one plane for each
            four components.
        word_offsets: Like `PixelArrays.offsets`, for `words`.
        factors: For each position in a plane, what turns its products into responses.
        ring: A ring buffer of the most recent responses.
    """

    planes: Array
    components: Array
    words: Array
    word_offsets: Array
    factors: Array
    ring: Array


def supports(filters: Filters, encoding: Encoding) -> bool:
    """Return whether this form can compute the layer, and is the fastest."""
    count, channels = filters.weight.shape[:2]
    is_whitened = encoding.normalize and filters.whitening is not None
    is_narrow = channels <= MAX_CHANNELS and count <= MAX_FILTERS
    return is_whitened and is_narrow and filters.floor >= MIN_FLOOR


def _pack_layer(
    weight: Tensor, whitening: Tensor, narrowest: Arithmetic
) -> tuple[Array, PackedMatrix]:
    """Return R, and either F·Q in int8 or F·P in float32."""
    weight, whitening = weight.double(), whitening.double()
    (rotation, triangle), filters = torch.linalg.qr(whitening), to_components(weight, whitening)
    padded = as_array(F.pad(triangle, (0, 0, 0, -len(triangle) % 4)).float())
    if narrowest == "int8" and len(triangle) <= MAX_INT8_COMPONENTS:
        return padded, matmul.pack_matrix(filters @ rotation, "int8")
    return padded, matmul.pack_matrix(filters @ whitening, "float32")


@functools.lru_cache(maxsize=16)
def _plan_planes(shape: tuple[int, int, int], window: int, stride: int) -> tuple[Array, Array, int]:
    """Return `origins`, `offsets` and `pitch` for (C, H, H') images."""
    channels, height, width = shape
    rows, pitch, phases = -(-height // stride), -(-width // stride), min(stride, window)
    channel, down, across, y, x = np.ogrid[:channels, :phases, :phases, :rows, :pitch]
    # Entries beyond the image belong to no patch, so any pixel may fill them.
    row, column = (y * stride + down).clip(0, height - 1), (x * stride + across).clip(0, width - 1)
    origins = (row * width + column) * channels + channel
    channel, dy, dx = np.ogrid[:channels, :window, :window]
    plane = (channel * phases + dy % stride) * phases + dx % stride
    offsets = (plane * rows + dy // stride) * pitch + dx // stride
    return origins.ravel().astype(np.uint32), offsets.ravel(), pitch


def prepare_layer(
    images: Tensor, filters: Filters, encoding: Encoding, narrowest: Arithmetic
) -> PreparedLayer[PixelArrays]:
    """Describe (n, C, H, H') images, and the filters that slide over them, to the kernel."""
    count, _, window, _ = filters.weight.shape
    down, across = (encoding.positions(side, window) for side in images.shape[2:])
    tensors = filters.weight.detach(), filters.whitening
    narrowest = responses.narrowest_for(encoding, narrowest)
    triangle, panels = _packed_layers(_pack_layer, *tensors, narrowest)
    source = PixelArrays(
        as_array(images.float().permute(0, 2, 3, 1)).reshape(len(images), -1),
        *_plan_planes(tuple(images.shape[1:]), window, encoding.stride),
        triangle,
        float(filters.floor),
    )
    bias = np.zeros_like(panels.scales)
    return PreparedLayer(source, source.pixels, panels, bias, count, down, across)


def allocate_buffers(layer: PreparedLayer[PixelArrays]) -> PixelBuffers:
    """Allocate one thread's buffers, with room for the vectors that reach beyond the last row."""
    source, panels = layer.source, layer.filters.panels
    positions = round_up(layer.height * source.pitch + 3, LANES)
    planes = aligned(max(len(source.origins), source.offsets.max() + positions))
    words, word_offsets = planes, source.offsets
    if panels.dtype != np.float32:
        words = aligned(panels.shape[1] * positions, dtype=panels.dtype)
        word_offsets = np.arange(0, len(words), positions)
    components, ring = aligned(len(source.triangle), LANES), responses.allocate_ring(layer.width)
    return PixelBuffers(planes, components, words, word_offsets, aligned(positions), ring)


@inlined
def _four_components(source: PixelArrays, planes: Array, first: int, component: int) -> Tile:
    """Return four components of R·v, for the patches at `LANES` positions from `first`."""
    triangle, size = source.triangle, len(source.offsets)
    a = b = c = d = splat(float32(0))
    for n in range(component, size):
        values, at = load(planes, source.offsets[np.uint64(n)] + first), component * size + n
        a = fma(values, splat(load_one(triangle, at)), a)
        b = fma(values, splat(load_one(triangle, at + size)), b)
        c = fma(values, splat(load_one(triangle, at + 2 * size)), c)
        d = fma(values, splat(load_one(triangle, at + 3 * size)), d)
    return a, b, c, d


@inlined
def _pack_components(buffers: PixelBuffers, first: int) -> Vector:
    """Round the components to the bytes of `LANES` positions, and return each position's scale."""
    components, top = buffers.components, splat(float32(0))
    for at in range(0, components.size, LANES):
        top = simd.maximum(simd.magnitude(load(components, at)), top)
    factor = splat(float32(PATCH_BYTE_MAX)) / simd.maximum(top, splat(float32(TINY)))
    zero = splat(float32(BYTE_ZERO))
    for n in range(len(buffers.word_offsets)):
        word = simd.round_to_words(
            fma(load(components, 4 * n * LANES), factor, zero),
            fma(load(components, (4 * n + 1) * LANES), factor, zero),
            fma(load(components, (4 * n + 2) * LANES), factor, zero),
            fma(load(components, (4 * n + 3) * LANES), factor, zero),
        )
        store(buffers.words, buffers.word_offsets[np.uint64(n)] + first, word)
    return top * splat(float32(1 / PATCH_BYTE_MAX))


@subroutine
def read_image(layer: PreparedLayer[PixelArrays], buffers: PixelBuffers, image: int) -> None:
    """Rearrange one image into planes, and compute its `words` and `factors`."""
    source, planes = layer.source, buffers.planes
    pixels, floor = source.pixels[image], splat(float32(source.floor * source.floor))
    for n in range(len(source.origins)):
        planes[np.uint64(n)] = pixels[source.origins[np.uint64(n)]]
    for first in range(0, layer.height * source.pitch, LANES):
        brightness = contrast = splat(float32(0))
        for offset in source.offsets:
            values = load(planes, offset + first)
            brightness = fma(values, values, brightness)
        for component in range(0, len(source.triangle), 4):
            a, b, c, d = _four_components(source, planes, first, component)
            contrast = fma(a, a, fma(b, b, fma(c, c, fma(d, d, contrast))))
            store(buffers.components, component * LANES, a)
            store(buffers.components, (component + 1) * LANES, b)
            store(buffers.components, (component + 2) * LANES, c)
            store(buffers.components, (component + 3) * LANES, d)
        square = fma(simd.maximum(brightness, splat(float32(TINY))), floor, contrast)
        scale = splat(float32(1))
        if values_per_word(buffers.words) == 4:
            scale = _pack_components(buffers, first)
        store(buffers.factors, first, scale / simd.sqrt(square))


@inlined
def _as_response(sums: Vector, filters: PackedMatrix, panel: int, factor: float) -> Vector:
    """Convert a panel's products at one position to real responses."""
    if sums_in_runs(filters.panels):
        sums = add_run(zero_accumulator(filters.panels), sums)
    value = simd.to_float(sums)
    if values_per_word(filters.panels) == 4:
        value = value - load(filters.zero_offset, panel * LANES)
        value = value * load(filters.scales, panel * LANES)
    return value * splat(factor)


@inlined
def compute_row(
    layer: PreparedLayer[PixelArrays], buffers: PixelBuffers, panel: int, y: int, power: int
) -> None:
    """Pass a panel's responses for row `y`, and up to three more positions, to `store_response`."""
    _, _, words, offsets, factors, ring = buffers
    filters = layer.filters
    for x in range(0, layer.width, 4):
        first, position = y * layer.source.pitch + x, y * layer.width + x
        a = b = c = d = zero_accumulator(words)
        for n in range(len(offsets)):
            at = offsets[np.uint64(n)] + first
            column = load(filters.panels, (panel * len(offsets) + n) * LANES)
            a = add_products(a, splat(load_one(words, at)), column)
            b = add_products(b, splat(load_one(words, at + 1)), column)
            c = add_products(c, splat(load_one(words, at + 2)), column)
            d = add_products(d, splat(load_one(words, at + 3)), column)
        i, j = load_one(factors, first), load_one(factors, first + 1)
        k, m = load_one(factors, first + 2), load_one(factors, first + 3)
        store_response(ring, position, _as_response(a, filters, panel, i), power)
        store_response(ring, position + 1, _as_response(b, filters, panel, j), power)
        store_response(ring, position + 2, _as_response(c, filters, panel, k), power)
        store_response(ring, position + 3, _as_response(d, filters, panel, m), power)

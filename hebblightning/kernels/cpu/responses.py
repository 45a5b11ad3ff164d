"""Computing an image's responses to a panel of filters, one row of positions at a time.

This form suits any layer. It copies each patch out of the image, and then preprocesses it.
"""

import functools
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numba import float32
from torch import Tensor

from hebblightning.functional import smallest_base, to_components
from hebblightning.kernels.cpu import amx, matmul, preprocessing, simd
from hebblightning.kernels.cpu.arithmetic import WORD_DTYPE, Arithmetic, values_per_word
from hebblightning.kernels.cpu.buffers import Array, aligned, as_array, round_up
from hebblightning.kernels.cpu.compiler import inlined, subroutine
from hebblightning.kernels.cpu.intrinsics import Vector
from hebblightning.kernels.cpu.matmul import PackedMatrix
from hebblightning.kernels.cpu.preprocessing import BLOCK, GatherPlan, PatchArrays, WhiteningBuffers
from hebblightning.kernels.cpu.simd import LANES, load, splat, store
from hebblightning.kernels.cpu.tensor_cache import TensorCache
from hebblightning.kernels.specs import Encoding, Filters, channels_last, patch_offsets

Source = TypeVar("Source")
Staging = TypeVar("Staging")

MAX_INT8_POWER = 3
"""Above this power, the activation amplifies the rounding errors of int8 too much."""
FUSED_POWERS = 2, 3
"""The powers of the activations that `store_response` can apply."""
LEAST_SQUARED, LEAST_CUBED = (np.float32(smallest_base(power)) for power in FUSED_POWERS)

_packed_layers: TensorCache[tuple[PackedMatrix, PackedMatrix]] = TensorCache(16)


class PreparedLayer(NamedTuple, Generic[Source]):
    """A batch of images and a layer's filters, in the form that compiled code reads.

    Attributes:
        source: The images, with what is needed to read and preprocess their patches.
        inputs: (images, values): the memory that reading each image touches, for prefetching.
        filters: The packed filters.
        bias: Each filter's bias, padded to whole panels. Zeros for an NNL-CONV layer.
        size: K, the number of filters.
        height, width: The number of patch positions down and across an image.
    """

    source: Source
    inputs: Array
    filters: PackedMatrix
    bias: Array
    size: int
    height: int
    width: int


class ImageBuffers(NamedTuple, Generic[Staging]):
    """A thread's buffers for one image.

    Attributes:
        staging: The buffers for whitening.
        rows: One block of preprocessed patches, or all of them if the product is in float32.
        packed: All patches, in the arithmetic of the product.
        scales: The scale of each packed patch.
        squares: The squared length of each of `rows`.
        ring: A ring buffer of the most recent responses.
    """

    staging: Staging
    rows: Array
    packed: Array
    scales: Array
    squares: Array
    ring: Array


def narrowest_for(encoding: Encoding, narrowest: Arithmetic) -> Arithmetic:
    """Return the narrowest arithmetic that the layer's activation allows."""
    return "int16" if narrowest == "int8" and encoding.power > MAX_INT8_POWER else narrowest


def pack_filters(rows: Tensor, whitening: PackedMatrix, narrowest: Arithmetic) -> PackedMatrix:
    """Pack (K, D) filters. They are int8 only if the whitening is in integers too."""
    if narrowest == "int8" and whitening.panels.dtype == WORD_DTYPE["float32"]:
        narrowest = "int16"
    return matmul.pack_matrix(rows, narrowest)


def _pack_layer(
    weight: Tensor, whitening: Tensor | None, narrowest: Arithmetic
) -> tuple[PackedMatrix, PackedMatrix]:
    """Pack the whitening matrix and the filters."""
    channels = weight.shape[1]
    rows = (
        channels_last(weight, channels) if whitening is None else to_components(weight, whitening)
    )
    projection = preprocessing.pack_whitening(
        None if whitening is None else channels_last(whitening, channels), narrowest
    )
    return projection, pack_filters(rows, projection, narrowest)


@functools.lru_cache(maxsize=64)
def _gather_plan(width: int, channels: int, window: int) -> GatherPlan:
    return preprocessing.plan_gather(patch_offsets(width, channels, window)[0].numpy())


def prepare_layer(
    images: Tensor, filters: Filters, encoding: Encoding, narrowest: Arithmetic
) -> PreparedLayer[PatchArrays]:
    """Describe (n, C, H, H') images, and the filters that slide over them, to the kernels."""
    num_images, channels, height, width = images.shape
    count, _, window, _ = filters.weight.shape
    down, across = (encoding.positions(side, window) for side in (height, width))
    starts = (np.arange(down)[:, None] * width + np.arange(across)) * encoding.stride
    places = 2 * channels * (np.arange(num_images)[:, None] * height * width + starts.ravel())
    tensors = filters.weight.detach(), filters.whitening if encoding.normalize else None
    whitening, panels = _packed_layers(_pack_layer, *tensors, narrowest_for(encoding, narrowest))
    plan = _gather_plan(width, channels, window)
    source = PatchArrays(
        as_array(images.float().permute(0, 2, 3, 1)).reshape(-1),
        places.ravel(),
        plan,
        plan,
        channels * window**2,
        encoding.normalize,
        1.0,
        whitening,
        0.0 if filters.whitening is None else float(filters.floor),
    )
    if amx.supports(source):
        source = amx.whiten(source)
    inputs = source.pixels.reshape(num_images, source.pixels.size // max(num_images, 1))
    bias = np.zeros_like(panels.scales)
    if not encoding.normalize and filters.bias is not None:
        bias[:count] = as_array(filters.bias.float())
    return PreparedLayer(source, inputs, panels, bias, count, down, across)


def allocate_ring(width: int) -> Array:
    """Allocate a ring buffer for a row of `width` positions and three more."""
    return aligned(1 << (width + 3).bit_length(), LANES)


def allocate_buffers(layer: PreparedLayer[PatchArrays]) -> ImageBuffers[WhiteningBuffers]:
    """Allocate one thread's buffers."""
    panels, count = layer.filters.panels, round_up(layer.height * layer.width, 4)
    rows = preprocessing.allocate_rows(layer.source, count if panels.dtype == np.float32 else BLOCK)
    return ImageBuffers(
        preprocessing.allocate_staging(layer.source),
        rows,
        matmul.allocate_packed(rows, 2 * panels.shape[1], panels.dtype, count),
        aligned(count),
        aligned(len(rows)),
        allocate_ring(layer.width),
    )


@subroutine
def read_image(
    layer: PreparedLayer[PatchArrays], buffers: ImageBuffers[WhiteningBuffers], image: int
) -> None:
    """Preprocess and pack all patches of one image."""
    positions = layer.height * layer.width
    for first in range(0, positions, BLOCK):
        start, count = image * positions + first, min(BLOCK, positions - first)
        row = first if values_per_word(buffers.packed) == 1 else 0
        preprocessing.read(
            layer.source, buffers.staging, start, count, buffers.rows, row, buffers.squares
        )
        for p in range(count):
            scale = matmul.pack(buffers.rows, p, buffers.squares[p], buffers.packed, first + p)
            buffers.scales[np.uint64(first + p)] = scale


@inlined
def ring_offset(ring: Array, position: int) -> int:
    """Return the offset of a position's responses in the ring buffer."""
    return (position & (len(ring) - 1)) * LANES


@inlined
def store_response(ring: Array, position: int, value: Vector, power: int) -> None:
    """Store responses in the ring buffer: as they are if `power` is 0, and otherwise activated."""
    if power == 2:
        value = simd.where(value > splat(LEAST_SQUARED), value * value, splat(float32(0)))
    elif power == 3:
        value = simd.where(value > splat(LEAST_CUBED), value * value * value, splat(float32(0)))
    store(ring, ring_offset(ring, position), value)


@inlined
def _as_response(
    product: Vector, scale: Vector, zero_offset: Vector, buffers: ImageBuffers, position: int
) -> Vector:
    """Convert a product to real responses."""
    value = simd.to_float(product)
    if values_per_word(buffers.packed) == 4:
        value = value - zero_offset
    if values_per_word(buffers.packed) > 1:
        value = value * (scale * splat(simd.load_one(buffers.scales, position)))
    return value


@inlined
def compute_row(
    layer: PreparedLayer, buffers: ImageBuffers, panel: int, y: int, power: int
) -> None:
    """Pass a panel's responses for row `y`, and up to three more positions, to `store_response`."""
    panels, scales, zero_offsets = layer.filters
    depth, width, ring = panels.shape[1], buffers.packed.shape[1], buffers.ring
    ahead = matmul.words_to_prefetch(panels, depth, layer.height * layer.width)
    for p in range((y * layer.width + 3) & -4, (y + 1) * layer.width, 4):
        matmul.prefetch_words(panels, (panel + 1) * depth + (p >> 2) * ahead, ahead)
        a, b, c, d = matmul.multiply(
            buffers.packed, p * width, panels, panel * depth * LANES, depth
        )
        scale, zero_offset = load(scales, panel * LANES), load(zero_offsets, panel * LANES)
        store_response(ring, p, _as_response(a, scale, zero_offset, buffers, p), power)
        store_response(ring, p + 1, _as_response(b, scale, zero_offset, buffers, p + 1), power)
        store_response(ring, p + 2, _as_response(c, scale, zero_offset, buffers, p + 2), power)
        store_response(ring, p + 3, _as_response(d, scale, zero_offset, buffers, p + 3), power)

"""The `Backend` interface and its implementation in plain PyTorch.

It runs on any device, and never makes the host wait for the device.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import torch
import torch.nn.functional as F
from torch import Tensor

from hebblightning.functional import (
    BLANK,
    Scaling,
    patch_cosines,
    prepare_patches,
    rectified_power,
    scale_update,
)
from hebblightning.kernels import fallback, memory, scatter
from hebblightning.kernels.order import shuffled_place
from hebblightning.kernels.specs import LARGEST_BYTE, Encoding, Filters, Patches, Sums
from hebblightning.support.devices import send
from hebblightning.support.matmul import matmul

GATHER_CHUNK = 2**22
"""The number of values that are gathered at a time. Each needs an index of eight bytes."""
READ_CHUNK = 2**24
"""The largest number of patch values that are preprocessed at a time."""
SMALLEST_SQUARE = 1e-30
"""The lower bound of a mean square before its root is taken, which keeps the gradient finite."""


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """Return a context in which float32 products on `device` are not rounded to narrower types.

    At power 40, an error of 0.4% in a cosine grows to 17%. The context disables autocast, and the
    TF32 and bfloat16 modes of cuBLAS, cuDNN and oneDNN. It can be entered on any device, and while
    compiling or exporting. A graph cannot hold those libraries' modes, which are global, so in a
    compiled function it disables only autocast.
    """
    if torch.compiler.is_compiling():
        return _without_autocast(device)
    return _without_autocast_or_rounding(device)


def _without_autocast(device: torch.device) -> AbstractContextManager[object]:
    """Autocast is touched only if it is on, so that an exported graph has no needless nodes."""
    # The compiler of torch 2.11 cannot trace `is_autocast_available`.
    has_autocast = device.type in ("cpu", "cuda") or torch.amp.is_autocast_available(device.type)
    if has_autocast and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


@contextmanager
def _without_autocast_or_rounding(device: torch.device) -> Iterator[None]:
    cuda, cudnn, mkldnn = torch.backends.cuda, torch.backends.cudnn, torch.backends.mkldnn
    switches = [cuda.matmul, cudnn.conv, mkldnn.matmul, mkldnn.conv]  # type: ignore[attr-defined]
    rounding = [
        (switch, switch.fp32_precision)
        for switch in switches
        if switch.fp32_precision in ("tf32", "bf16")
    ]
    try:
        for switch, _ in rounding:
            switch.fp32_precision = "ieee"
        with _without_autocast(device):
            yield
    finally:
        for switch, precision in rounding:
            switch.fp32_precision = precision


def gather(patches: Patches) -> Tensor:
    """Return the (B, N) values of the patches, in the dtype in which they are stored."""
    pixels, offsets = patches.pixels, patches.offsets
    parts = [
        pixels[offsets[places & 1].add_((places >> 1)[:, None])]
        for places in patches.places.split(-(-GATHER_CHUNK // offsets.shape[1]))
    ]
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def read(patches: Patches) -> Tensor:
    """Return the (B, D) patches that a rule learns from: scaled, or normalised and whitened."""
    values = gather(patches).float()
    if patches.normalize:
        return prepare_patches(values, patches.whitening, patches.floor)
    return values / 255 if patches.pixels.dtype == torch.uint8 else values


def has_content(values: Tensor) -> Tensor:
    """Return (B,) floats: 0 for each blank patch among the result of `read`, and otherwise 1."""
    return (values.square().sum(1) >= BLANK).float()


def ranked_sums(weight: Tensor, values: Tensor, counted: Tensor, delta: float, rank: int) -> Sums:
    """Return the sums for the activities of equation 2. `counted` is `has_content(values)`."""
    currents, counted = values @ weight.T, counted[:, None]
    winner = chosen = currents.argmax(1, keepdim=True)
    for _ in range(rank - 1):  # unlike topk, argmax returns the first of equal values
        chosen = currents.scatter_(1, chosen, -torch.inf).argmax(1, keepdim=True)
    activity = currents.zero_().scatter_(1, winner, counted)
    wins = activity.sum(0)
    activity.scatter_(1, chosen, -delta * counted)
    return Sums(activity.T @ values, torch.linalg.vector_norm(activity, 1, dim=0), wins)


def _gaussian_mean(maps: Tensor, encoding: Encoding, axis: int) -> Tensor:
    """Pool (n, channels, h, h') maps along axis 2 or 3."""
    positions = maps.shape[axis]
    start, _, taps = encoding.windows(positions, maps.device)

    def along_axis(value: int, other: int) -> tuple[int, int]:
        return (value, other) if axis == 2 else (other, value)

    def weighted_sum(values: Tensor) -> Tensor:
        channels = values.shape[1]
        weight = taps.to(values.dtype).view(along_axis(-1, 1)).repeat(channels, 1, 1, 1)
        stride, padding = along_axis(encoding.pool_stride, 1), along_axis(max(-start, 0), 0)
        if start > 0:
            values = values.narrow(axis, start, positions - start)
        return F.conv2d(values, weight, None, stride, padding, 1, channels)

    if encoding.pool == "gaussian":
        return weighted_sum(maps)
    return weighted_sum(maps) / weighted_sum(maps.new_ones(1, 1, *along_axis(positions, 1)))


def pool(maps: Tensor, encoding: Encoding) -> Tensor:
    """Pool (n, channels, h, h') maps, first vertically and then horizontally."""
    window, stride, padding = encoding.pool_window, encoding.pool_stride, encoding.padding
    if window == stride == 1:
        return maps
    if encoding.has_gaussian_weights:
        return _gaussian_mean(_gaussian_mean(maps, encoding, 2), encoding, 3)
    reduce = F.max_pool2d if encoding.pool == "max" else F.avg_pool2d
    maps = reduce(maps, (window, 1), (stride, 1), (padding, 0))
    return reduce(maps, (1, window), (1, stride), (0, padding))


def encode(images: Tensor, filters: Filters, encoding: Encoding) -> Tensor:
    """Return one layer's pooled maps (n, channels, h, h'), differentiably and exportably."""
    weight, bias, whitening, floor = filters
    stride = encoding.stride
    if weight.shape[-1] == 1 and stride > 1:
        # With AVX2, the backward pass of a strided, channels-last 1×1 convolution corrupts memory
        # in torch 2.13. Subsampling first gives the same values.
        images, stride = images[..., ::stride, ::stride], 1
    if encoding.normalize:
        maps = patch_cosines(images, weight, stride, whitening, floor)
    else:
        maps = F.conv2d(images, weight, bias, stride)
    if encoding.both_signs:
        maps = torch.cat([maps, -maps], dim=1)
    if encoding.pool == "max":
        return activate_maximum(pool(maps, encoding), encoding)
    maps = pool(rectified_power(maps - encoding.threshold, encoding.power), encoding)
    return rectified_power(maps, 0.5) if encoding.sqrt else maps


def activate_maximum(pooled: Tensor, encoding: Encoding) -> Tensor:
    """Activate max-pooled responses. The two steps commute, and this order is the cheaper one."""
    return rectified_power(pooled - encoding.threshold, encoding.power / (1 + encoding.sqrt))


def working_bytes(images: Tensor, filters: Filters, encoding: Encoding) -> int:
    """Estimate the peak memory of `encode` for one image: a few unpooled maps, and the patches."""
    count, channels, window, _ = filters.weight.shape
    down, across = (encoding.positions(side, window) for side in images.shape[2:])
    components = 0 if filters.whitening is None else len(filters.whitening)
    values = 5 * count * (1 + encoding.both_signs) + 3 * components + channels * window**2
    return max(4 * down * across * values, 1)


class Backend:
    """The expensive operations. Faster backends override some of them, with the same results."""

    name = "torch"

    def locate(
        self, first: int, count: int, key: int, rows: Tensor, shape: tuple[int, ...]
    ) -> Tensor:
        """Return the places of `count` patches of a shuffled order, from position `first` on.

        See `order.shuffled_place` for the other arguments.
        """
        indices = torch.arange(first, first + count, device=rows.device)
        return shuffled_place(indices, key, rows, shape)

    def sums(self, weight: Tensor, patches: Patches, delta: float, rank: int) -> Sums:
        """Rank (K, D) filters for each patch of a minibatch, and return the rule's sums."""
        values = read(patches)
        return ranked_sums(weight, values, has_content(values), delta, rank)

    def _successive_sums(
        self, weight: Tensor, patches: Patches, size: int, delta: float, rank: int
    ) -> Iterator[Sums]:
        """Yield the sums of each minibatch, using the values that `weight` has at that moment.

        The patches of many minibatches are read and whitened together.
        """
        at_once = min(READ_CHUNK, memory.budget(weight.device) // 24) // patches.offsets.shape[1]
        for places in patches.places.split(max(at_once // size, 1) * size):
            values = read(patches._replace(places=places))
            for minibatch in zip(values.split(size), has_content(values).split(size), strict=True):
                yield ranked_sums(weight, *minibatch, delta, rank)

    def learn(
        self,
        weight: Tensor,
        patches: Patches,
        size: int,
        learning_rates: list[float],
        scaling: Scaling,
        delta: float,
        rank: int,
    ) -> Tensor:
        """Update `weight` in place by equation 1, and return how many patches each filter won.

        The patches are split into minibatches of `size`, with one learning rate for each.
        """
        wins = weight.new_zeros(len(weight))
        minibatches = self._successive_sums(weight, patches, size, delta, rank)
        for (drive, load, won), learning_rate in zip(minibatches, learning_rates, strict=True):
            update = drive.addcmul_((weight * drive).sum(1, keepdim=True), weight, value=-1)
            weight.add_(scale_update(update, load, scaling), alpha=learning_rate)
            wins += won
        return wins

    def learn_softly(
        self,
        weight: Tensor,
        patches: Patches,
        size: int,
        learning_rates: list[float],
        scaling: Scaling,
        inverse_temperature: float,
        rate_power: float,
    ) -> Tensor | None:
        """Do what `learn` does with the SoftHebb rule, or return None if there is no kernel."""
        return None

    def encode(self, images: Tensor, filters: Filters, encoding: Encoding) -> Tensor:
        """Return one layer's pooled maps, with gradients for the inputs that require them."""
        if fallback.is_transformed(images, filters.weight, filters.bias, filters.whitening):
            # A trace would fix the number of parts, and vmap cannot change the memory format.
            with full_precision(images.device):
                return encode(images, filters, encoding)

        def encode_part(part: Tensor) -> Tensor:
            with full_precision(images.device):  # inside, since a backward pass may recompute this
                return encode(part.contiguous(memory_format=torch.channels_last), filters, encoding)

        return memory.in_parts(encode_part, images, working_bytes(images, filters, encoding))

    def constant_filters(self) -> AbstractContextManager[object]:
        """Return a context in which `encode` may assume that no filter or whitening changes."""
        return nullcontext()

    def weighted_means(self, values: Tensor, weights: Tensor, roots: bool) -> Tensor:
        """Average (n, positions, channels) values with each row of (cells, positions) weights.

        With `roots`, the squares are averaged, and the root is taken of the result.
        """
        with full_precision(values.device):
            if not roots:
                return weights @ values
            return (weights @ values.square()).clamp_min(SMALLEST_SQUARE).sqrt()

    def linear(self, values: Tensor, rows: Tensor | None, weight: Tensor) -> Tensor:
        """Return `values[rows] @ weight.T`. `values` may be float16 or uint8, and on the host."""
        chosen = values if rows is None else values[send(rows, values.device)]
        if scatter.needs_blocks(chosen, weight):
            return scatter.linear(chosen, weight)
        return send(chosen, weight.device).to(weight.dtype) @ weight.T

    @torch.no_grad()
    def linear_gradient(self, values: Tensor, errors: Tensor) -> Tensor:
        """Return `errors.T @ values`, the gradient of `linear`'s weight, without autograd."""
        if scatter.needs_blocks(values, errors):
            return scatter.linear_gradient(values, errors)
        return matmul(errors.T, values.to(errors.dtype))

    def to_bytes(self, values: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
        """Round (n, d) values to the nearest uint8 multiples of (d,) steps.

        Returns:
            The multiples, and two lengths in steps: of all values, and of what was clipped off.
        """
        multiples = values / steps
        kept = multiples.clamp(0, LARGEST_BYTE)
        lengths = torch.stack([multiples.norm(), multiples.sub_(kept).norm()])
        return kept.round_().to(torch.uint8), lengths

    def scatter_product(self, chunks: scatter.Chunks, mean: Tensor, rows: Tensor) -> Tensor:
        """Return `rows @ X.T @ X` to about 1%.

        X holds the features of the examples whose mask is true, with `mean` subtracted.
        """
        if len(rows) > scatter.MAX_FEW_ROWS:
            return scatter.multiply(chunks, mean, rows)
        result, at_mean = torch.zeros_like(rows), rows @ mean
        for features, mask in chunks:
            outputs = (self.linear(features, None, rows) - at_mean) * mask
            result += self.linear_gradient(features, outputs)
            result.addr_(outputs.sum(0), mean, alpha=-1)
        return result

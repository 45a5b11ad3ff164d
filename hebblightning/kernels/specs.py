"""The data types that every kernel backend takes and returns."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

import torch
from torch import Tensor

from hebblightning.errors import require, require_positive

Pool = Literal["max", "avg", "gaussian", "centred"]

DEFAULT_POWER = float(40)
"""The paper's power n. It is made at run time, so that no caller's `40.0` is the same object."""
LARGEST_BYTE = 255
"""The largest multiple of its step that a feature can be, if it is stored as uint8."""


class Filters(NamedTuple):
    """The tensors of one layer.

    Attributes:
        weight: The (K, C, W, W) filters.
        bias: (K,), used only by ordinary CONV layers.
        whitening: The (D, N) matrix that whitens patches, if they are whitened.
        floor: The contrast floor of whitened patches. See `functional.prepare_patches`.
    """

    weight: Tensor
    bias: Tensor | None = None
    whitening: Tensor | None = None
    floor: float = 0.0


class Windows(NamedTuple):
    """The pooling windows along one side of the maps. They are `pool_stride` apart.

    Attributes:
        start: The first position of the first window, which is negative in the padding.
        cells: The number of windows.
        taps: The weight of each position of a window in a mean. The weights sum to 1.
    """

    start: int
    cells: int
    taps: Tensor


@dataclass(frozen=True)
class Encoding:
    """How a layer's filters turn images into features: the activation and the pooling.

    For (n, C, H, H') images and K filters, a layer computes the (n, K, h, h') feature maps

        pool(ReLU(response - threshold) ** power)

    where the response is the product of a filter with a patch. The defaults are those of the
    paper's single-block network for CIFAR-10.

    Args:
        normalize: Whether each patch is scaled to unit length first, which makes the response a
            cosine (the paper's NNL-CONV layer). If false, the layer is an ordinary convolution
            (CONV).
        stride: ST, the step between neighbouring patches, in pixels.
        power: n in equation 3, the exponent of the rectified response. If it is left out, a stack
            of layers chooses the power that suits each layer, and anything else uses 40.
        threshold: A value between -1 and 1 that is subtracted from the response before the ReLU.
        both_signs: Whether the negated responses are encoded too. The maps then have 2K channels:
            the K positive ones, followed by the K negative ones.
        pool: `max` or `avg` for the maximum or the mean of each pooling window, or `gaussian` for
            a weighted mean whose standard deviation is a quarter of the window. These windows
            start at the maps' first position, and a mean counts the padding as zeros. `centred`
            is `gaussian` with as many windows, which are placed symmetrically about the middle of
            the maps, and whose weights sum to 1 inside the maps.
        pool_window: W_p, the side of the pooling window, in patch positions.
        pool_stride: ST_p, the step between neighbouring pooling windows.
        pool_padding: Whether the maps are padded by `pool_window // 2` on each side for pooling.
        sqrt: Whether to take the square root of the pooled values.

    Example:
        >>> encoding = Encoding(power=2, pool="gaussian", pool_window=5, pool_stride=2, sqrt=True)
        >>> encoding.cells(side=32, window=3)  # 3×3 filters on 32×32 images give 15×15 maps
        15
    """

    normalize: bool = True
    stride: int = 1
    power: float = DEFAULT_POWER
    threshold: float = 0.0
    both_signs: bool = False
    pool: Pool = "max"
    pool_window: int = 11
    pool_stride: int = 2
    pool_padding: bool = True
    sqrt: bool = False

    def __post_init__(self) -> None:
        require_positive(
            stride=self.stride,
            power=self.power,
            pool_window=self.pool_window,
            pool_stride=self.pool_stride,
        )
        steps = self.stride, self.pool_window, self.pool_stride
        require(
            all(isinstance(n, int) for n in steps),
            f"stride, pool_window and pool_stride must be integers, not {steps}.",
        )
        require(
            self.pool in get_args(Pool),
            f"pool must be max, avg, gaussian or centred, not {self.pool!r}.",
        )
        require(
            -1 < self.threshold < 1, f"threshold must be between -1 and 1, not {self.threshold}."
        )

    @property
    def has_default_power(self) -> bool:
        """True only if `power` was left out, so that a stack can choose one that suits the layer.

        `dataclasses.replace` and `copy` preserve this. An encoding that was pickled or read from
        a file has an explicit power.
        """
        return self.power is DEFAULT_POWER

    @property
    def has_gaussian_weights(self) -> bool:
        """Whether `pool` is `gaussian` or `centred`."""
        return self.pool in ("gaussian", "centred")

    @property
    def padding(self) -> int:
        """The number of positions added on each side of the maps before pooling."""
        return self.pool_window // 2 if self.pool_padding else 0

    def windows(self, positions: int, device: torch.device | None = None) -> "Windows":
        """Return the pooling windows along a side of the maps that has this many positions."""
        window, start = self.pool_window, -self.padding
        count = (positions + 2 * self.padding - window) // self.pool_stride + 1
        length = window
        if self.pool == "centred":
            # An odd number of spare positions leaves half a position at each end of a window.
            spare = int(positions - (count - 1) * self.pool_stride - window)
            start, length = spare // 2, window + spare % 2
        distances = (torch.arange(length, device=device) - (length - 1) / 2).float()
        logit_scale = 8 / window**2 if self.has_gaussian_weights else 0.0
        logits = -logit_scale * distances**2
        if length > window:
            logits = logits + (distances.abs() == window / 2) * math.log(0.5)
        return Windows(start, count, logits.softmax(0))

    def positions(self, side: int, window: int) -> int:
        """Return how many patches of size `window` fit along an image side of `side` pixels."""
        return (side - window) // self.stride + 1

    def cells(self, side: int, window: int) -> int:
        """Return how many pooled outputs there are along an image side of `side` pixels."""
        padded = self.positions(side, window) + 2 * self.padding
        return (padded - self.pool_window) // self.pool_stride + 1

    def output_shape(self, filters: Filters, height: int, width: int) -> tuple[int, int, int]:
        """Return the (height, width, channels) of the pooled maps for images of this size."""
        count, _, window, _ = filters.weight.shape
        return self.cells(height, window), self.cells(width, window), count * (1 + self.both_signs)


class Patches(NamedTuple):
    """Patches given by their places in an array of images, so that they need not be copied.

    Value n of patch p is `pixels[(places[p] >> 1) + offsets[places[p] & 1, n]]`. The values of a
    patch are in memory order: row, column, channel.

    Attributes:
        pixels: The flattened images: uint8 pixels, or the float16 output of a lower layer.
        places: (B,) int64: twice the index of each patch's first value, plus 1 if it is mirrored.
        offsets: (2, N) int64: the offsets of the values of an unmirrored and of a mirrored patch.
        normalize: Whether patches are scaled to unit length.
        whitening: The (D, N) matrix that whitens normalised patches, if they are whitened.
        floor: The contrast floor of whitened patches. See `functional.prepare_patches`.
    """

    pixels: Tensor
    places: Tensor
    offsets: Tensor
    normalize: bool = True
    whitening: Tensor | None = None
    floor: float = 0.0

    @classmethod
    def from_rows(cls, rows: Tensor, normalize: bool = True) -> "Patches":
        """Describe patches that have already been copied into (B, N) rows."""
        count, size = rows.shape
        places = torch.arange(count, device=rows.device) * (2 * size)
        offsets = torch.arange(size, device=rows.device).repeat(2, 1)
        return cls(rows.flatten(), places, offsets, normalize)


class Sums(NamedTuple):
    """What a rule needs from a minibatch. All are sums over patches, so ranks can add them up.

    Attributes:
        drive: (K, D): the sum of activity times patch.
        load: (K,): the sum of |activity|.
        wins: (K,): the number of patches for which each filter was the most active.
    """

    drive: Tensor
    load: Tensor
    wins: Tensor


def patch_offsets(
    width: int, channels: int, window: int, device: torch.device | None = None
) -> Tensor:
    """Return `Patches.offsets` for channels-last images that are `width` pixels wide."""
    grid = torch.arange(window * width * channels, device=device)
    grid = grid.view(window, width, channels)[:, :window]
    return torch.stack([grid.flatten(), grid.flip(1).flatten()])


def channels_last(rows: Tensor, channels: int) -> Tensor:
    """Flatten filters, or reorder rows, from (C, W, W) order to (W, W, C) order."""
    return rows.flatten(1).unflatten(1, (channels, -1)).transpose(1, 2).flatten(1)


def channels_first(rows: Tensor, channels: int) -> Tensor:
    """Reorder rows from (W, W, C) order to (C, W, W) order."""
    return rows.reshape(len(rows), -1, channels).transpose(1, 2).flatten(1)

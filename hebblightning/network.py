"""The whole classifier as a plain module: blocks side by side, and one linear layer."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from hebblightning.errors import require
from hebblightning.filters import FilterBank
from hebblightning.kernels.plain import Backend
from hebblightning.kernels.specs import Encoding
from hebblightning.layers import BlockEncoder, fixed


class Network(nn.Module):
    """Images to logits. Without a backend it runs in PyTorch alone, and can be exported.

    Features are in the order block, row, column, filter. Centring them is folded into the
    linear layer, so cached features are read as they are.
    """

    def __init__(
        self,
        bank: FilterBank,
        encodings: Sequence[Encoding],
        image_shape: tuple[int, int, int],
        classes: Sequence[str],
        trainable: bool = False,
        centre: bool = False,
        mirror_average: bool = False,
    ) -> None:
        super().__init__()
        pairs = list(zip(bank.blocks, encodings, strict=True))
        self.image_shape, self.classes = image_shape, list(classes)
        self.mirror_average = mirror_average
        self.blocks: list[BlockEncoder] = nn.ModuleList(  # type: ignore[assignment]
            BlockEncoder(block, encoding, trainable) for block, encoding in pairs
        )
        maps = [block.output_shape(encoding, image_shape) for block, encoding in pairs]
        self.shapes = [(height * width, channels) for height, width, channels in maps]
        self.widths = [cells * channels for cells, channels in self.shapes]
        self.weight = nn.Parameter(torch.zeros(len(classes), sum(self.widths)))
        self.bias = nn.Parameter(torch.zeros(len(classes)))
        self.mean = fixed(torch.zeros(sum(self.widths)) if centre else None)

    def bank(self) -> FilterBank:
        return FilterBank([encoder.block() for encoder in self.blocks])

    def parts(self, images: Tensor, backend: Backend | None = None) -> list[Tensor]:
        """Each block's features, (n, width)."""
        height, width, channels = self.image_shape
        require(
            images.shape[1:] == (channels, height, width),
            f"The network takes images shaped (n, {channels}, {height}, {width}). "
            "Scale them to that.",
        )
        return [block(images, backend).permute(0, 2, 3, 1).flatten(1) for block in self.blocks]

    def features(self, images: Tensor, backend: Backend | None = None) -> Tensor:
        parts = self.parts(images, backend)
        return parts[0] if len(parts) == 1 else torch.cat(parts, dim=1)

    def readout(self) -> tuple[Tensor, Tensor]:
        """The weight and bias that act on features which are not centred."""
        if self.mean is None:
            return self.weight, self.bias
        return self.weight, self.bias - (self.weight * self.mean).sum(1)

    def logits(self, images: Tensor, backend: Backend | None = None) -> Tensor:
        weight, logits = self.readout()
        for part, columns in zip(
            self.parts(images, backend), weight.split(self.widths, 1), strict=True
        ):
            logits = logits + (backend or Backend()).linear(part, None, columns)
        return logits

    def forward(self, images: Tensor, backend: Backend | None = None) -> Tensor:
        """(n, C, H, H') images from 0 to 1 give (n, classes) logits."""
        logits = self.logits(images, backend)
        return (
            (logits + self.logits(images.flip(3), backend)) / 2 if self.mirror_average else logits
        )

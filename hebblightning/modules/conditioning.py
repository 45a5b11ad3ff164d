"""Whitening the classifier's gradient, so that plain SGD converges in a few epochs.

Pooled responses of similar filters are strongly correlated, which Adam cannot undo. Multiplying the
gradient by the inverse covariance of a block's channels is the same as training on whitened
features, but the cache is read as it is and the result is still one linear layer.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from hebblightning.data.cache import FeatureCache

RIDGE = 0.05
"""Added to each channel's variance, as a share of the mean variance."""
ROWS_PER_CHANNEL, LEAST_IMAGES = 12, 1000


class Conditioner:
    """The features' mean, and a matrix for each block. `shapes` lists their (cells, channels)."""

    def __init__(
        self,
        features: FeatureCache,
        shapes: Sequence[tuple[int, int]],
        total: Callable[[Tensor], Tensor],
        device: torch.device,
    ) -> None:
        """Estimate them from an even sample of `features`. `total` sums a tensor over the ranks."""
        wanted = max(
            LEAST_IMAGES, *(ROWS_PER_CHANNEL * channels // cells for cells, channels in shapes)
        )
        sample = torch.arange(0, features.count, max(features.count // wanted, 1))
        self.widths = [cells * channels for cells, channels in shapes]

        def read(indices: Tensor) -> Tensor:
            values, rows = features.rows(indices)
            return (values if rows is None else values[rows]).to(device, torch.float32)

        count = total(torch.tensor(float(len(sample)), device=device))
        sums = torch.zeros(features.width, device=device)
        for chunk in sample.split(64):
            sums += read(chunk).sum(0)
        self.mean = total(sums) / count
        moments = [torch.zeros(channels, channels, device=device) for _, channels in shapes]
        for chunk in sample.split(64):
            for moment, part in zip(
                moments, (read(chunk) - self.mean).split(self.widths, 1), strict=True
            ):
                rows = part.reshape(-1, len(moment))
                moment.addmm_(rows.T, rows)
        self.matrices = [self._inverse(total(moment) / count) / len(shapes) for moment in moments]

    @staticmethod
    def _inverse(moment: Tensor) -> Tensor:
        """Scaled so that an image's whitened features have length 1: one rate suits all."""
        damped = moment.clone()
        damped.diagonal().add_(RIDGE * moment.diagonal().mean() + 1e-12)
        inverse = torch.cholesky_inverse(torch.linalg.cholesky(damped))
        return inverse / (inverse * moment).sum().clamp_min(1)

    def apply(self, grad: Tensor) -> None:
        """Whiten a (classes, features) gradient in place."""
        for part, matrix in zip(grad.split(self.widths, 1), self.matrices, strict=True):
            part.copy_((part.reshape(-1, len(matrix)) @ matrix).view_as(part))

"""Rounding features to one byte each, so that twice as many fit in the ridge readout's cache.

All features of a group are multiples of one step. A ridge regression scales each group to a set
variance, so it can be fitted to the multiples themselves.
"""

import logging
from collections.abc import Sequence

import torch
from torch import Tensor

from hebblightning.errors import require

log = logging.getLogger(__name__)

SAMPLE_SIZE = 128
"""The number of training images from which the steps are chosen."""
LARGEST_MULTIPLE = 255
RANGES = (1.0, 0.7, 0.5, 0.35)
"""The fractions of the sample's largest value that are tried as the value of the largest byte."""
MAX_ERROR = 0.1
"""Rounding may change a group by at most this fraction of its standard deviation."""


def _nearest_bytes(multiples: Tensor) -> Tensor:
    return multiples.round().clamp_(0, LARGEST_MULTIPLE).to(torch.uint8)


class Rounder:
    """Rounds (n, d) features to uint8 multiples of (d,) steps, and warns once if it clips much."""

    def __init__(self, steps: Tensor) -> None:
        self.steps, self.has_warned = steps, False

    def __call__(self, features: Tensor) -> Tensor:
        multiples = features / self.steps
        length = multiples.norm()
        require(length.isfinite(), "Some features are infinite or NaN. Lower the power.")
        clipped = (multiples - LARGEST_MULTIPLE).relu_().norm()
        if clipped > MAX_ERROR * length and not self.has_warned:
            self.has_warned = True
            log.warning(
                "The features are so many that they are cached as bytes, and those of some images "
                "are far too large for that and are clipped. Use fewer features or shifts, or "
                "lower the power."
            )
        return _nearest_bytes(multiples)


def choose_steps(sample: Tensor, widths: Sequence[int]) -> Tensor | None:
    """Return the (d,) steps that round a sample of (n, d) features most precisely.

    Return None if bytes are too coarse for any of the groups, which have these widths.
    """
    steps = []
    for group in sample.float().split(list(widths), 1):
        largest = group.max().clamp_min(1e-20)
        tried = torch.stack([largest * fraction / LARGEST_MULTIPLE for fraction in RANGES])
        errors = torch.stack([(_nearest_bytes(group / s) * s - group).norm() for s in tried])
        if not errors.min() <= MAX_ERROR * (group - group.mean(0)).norm():
            return None
        steps.append(tried[errors.argmin()].expand(group.shape[1]))
    return torch.cat(steps)

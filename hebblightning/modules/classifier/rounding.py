"""Rounding features to one byte each, so that twice as many fit in the ridge readout's cache.

All features of a group are multiples of one step. A ridge regression scales each group to a set
variance, so it can be fitted to the multiples themselves.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

SAMPLE_SIZE = 128
"""The number of training images from which the steps are chosen."""
LARGEST_MULTIPLE = 255
RANGES = (1.0, 0.7, 0.5, 0.35)
"""The fractions of the sample's largest value that are tried as the value of the largest byte."""
MAX_ERROR = 0.1
"""Rounding may change a group by at most this fraction of its standard deviation."""


def to_multiples(features: Tensor, steps: Tensor) -> Tensor:
    """Return (n, d) features as the nearest uint8 multiples of (d,) steps."""
    return (features / steps).round_().clamp_(0, LARGEST_MULTIPLE).to(torch.uint8)


def choose_steps(sample: Tensor, widths: Sequence[int]) -> Tensor | None:
    """Return the (d,) steps that round a sample of (n, d) features most precisely.

    Return None if bytes are too coarse for any of the groups, which have these widths.
    """
    steps = []
    for group in sample.float().split(list(widths), 1):
        largest = group.max().clamp_min(1e-20)
        tried = torch.stack([largest * fraction / LARGEST_MULTIPLE for fraction in RANGES])
        errors = torch.stack([(to_multiples(group, step) * step - group).norm() for step in tried])
        if not errors.min() <= MAX_ERROR * (group - group.mean(0)).norm():
            return None
        steps.append(tried[errors.argmin()].expand(group.shape[1]))
    return torch.cat(steps)

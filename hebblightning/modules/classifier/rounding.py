"""Rounding features to one byte each for the ridge readout, whose cache then holds twice as many.

The solver also reads bytes faster than float16.

All features of a group are multiples of one step. A ridge regression scales each group to a set
variance, so it can be fitted to the multiples themselves.
"""

import logging
from collections.abc import Sequence

import torch
from torch import Tensor

from hebblightning.errors import require
from hebblightning.kernels.plain import Backend
from hebblightning.kernels.specs import LARGEST_BYTE

log = logging.getLogger(__name__)

SAMPLE_SIZE = 128
"""The number of training images from which the steps are chosen."""
RANGES = (1.0, 0.7, 0.5, 0.35)
"""The fractions of the sample's largest value that are tried as the value of the largest byte."""
MAX_ERROR = 0.1
"""Rounding may change a group by at most this fraction of its standard deviation."""
MAX_ERROR_FOR_SPEED = 0.04
"""The same bound for features that would also fit in float16."""
MIN_VALUES_FOR_SPEED = 2e8
"""With int8 kernels, a training set with this many feature values is rounded to save time."""


def allowed_error(values: int, fit_in_float16: bool, prefers_bytes: bool) -> float | None:
    """Return the `max_error` for this many feature values, or None if they stay in float16."""
    if not fit_in_float16:
        return MAX_ERROR
    return MAX_ERROR_FOR_SPEED if prefers_bytes and values >= MIN_VALUES_FOR_SPEED else None


class Rounder:
    """Rounds (n, d) features to uint8 multiples of (d,) steps, and warns once if it clips much."""

    def __init__(self, steps: Tensor, backend: Backend) -> None:
        self.steps, self.backend, self.has_warned = steps, backend, False

    def __call__(self, features: Tensor) -> Tensor:
        multiples, (length, clipped) = self.backend.to_bytes(features, self.steps)
        require(length.isfinite(), "Some features are infinite or NaN. Lower the power.")
        if clipped > MAX_ERROR * length and not self.has_warned:
            self.has_warned = True
            log.warning(
                "The features are so many that they are cached as bytes, and those of some images "
                "are far too large for that and are clipped. Lower the power, or use fewer "
                "features or shifts."
            )
        return multiples


def choose_steps(sample: Tensor, widths: Sequence[int], max_error: float) -> Tensor | None:
    """Return the (d,) steps that round a sample of (n, d) features most precisely.

    Return None if any of the groups, which have these widths, would change by more than
    `max_error` times its standard deviation.
    """
    steps = []
    for group in sample.float().split(list(widths), 1):
        largest = group.max().clamp_min(1e-20)
        tried = torch.stack([largest * fraction / LARGEST_BYTE for fraction in RANGES])
        errors = torch.stack([(Backend().to_bytes(group, s)[0] * s - group).norm() for s in tried])
        if not errors.min() <= max_error * (group - group.mean(0)).norm():
            return None
        steps.append(tried[errors.argmin()].expand(group.shape[1]))
    return torch.cat(steps)

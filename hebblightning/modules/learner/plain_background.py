"""A warning for a layer that would learn from the rounding errors of the layer below.

A whitened layer's response to a uniform patch is 0 but for rounding errors. The next layer divides
each patch by its length, which makes those errors as strong as a real pattern.
"""

import logging

from torch import Tensor

from hebblightning.backbone import Backbone

log = logging.getLogger(__name__)

NOISE_LENGTH = 1e-4
"""A patch that is shorter than this fraction of the longest one holds only rounding errors."""
MAX_SHARE = 0.05
"""The share of such patches that passes without a warning."""


def warn_of_rounding_errors(lower: Backbone, sample: Tensor) -> None:
    """Warn if many of a (B, N) sample of patches of `lower`'s maps hold only rounding errors."""
    below = lower.layers[-1] if lower.layers else None
    if below is None or below.whitening is None or below.encoding.threshold:
        return
    lengths = sample.float().norm(dim=1)
    share = float(((lengths > 0) & (lengths < NOISE_LENGTH * lengths.max())).float().mean())
    if share > MAX_SHARE:
        log.warning(
            f"In {share:.0%} of this layer's patches, the layer below gives only rounding errors, "
            "as on a plain background. The results will differ between kernels and devices. "
            "Set threshold=0.001 in the encoding of the layer below."
        )

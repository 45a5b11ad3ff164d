"""Statistics that show whether a block of filters is learning well or has collapsed."""

import math
from typing import NamedTuple

from torch import Tensor

from hebblightning.functional import unit
from hebblightning.kernels.plain import has_content
from hebblightning.modules.learner.hebbian_filters import HebbianFilters

MAX_SPREAD_ROWS = 1024
"""The spread of more filters or patches than this is estimated from a sample of them."""


class FilterStats(NamedTuple):
    """The statistics of one block. Each is logged as `filters/NAME`."""

    converged: float  # the fraction of filters at unit length
    winning: float  # the fraction of filters that have recently won a patch
    top_share: float  # the fraction of recent wins that went to the filter with the most
    spread: float  # how much the filters differ from each other, relative to the patches
    moved: float  # the mean distance of the normalised filters from their start, from 0 to 2

    @property
    def collapsed(self) -> bool:
        """Whether the filters have become copies of one patch.

        `top_share` cannot tell: on a plain background, one filter rightly wins most patches.
        """
        return self.spread < 0.1


def _spread(rows: Tensor) -> float:
    """Return the median of 1 - cosine between the rows and their elementwise median."""
    rows = unit(rows[:: math.ceil(len(rows) / MAX_SPREAD_ROWS)].double())
    return float((1 - rows @ unit(rows.median(0).values)).median())


def _relative_spread(weight: Tensor, patches: Tensor) -> float:
    """Return the spread of competing filters over that of the patches, or 1 if it is unknown."""
    trained = weight[weight.norm(dim=1) < 1.5]  # longer filters are still mostly initial noise
    patches = patches[has_content(patches) > 0]
    if len(trained) < max(len(weight) / 4, 8) or not len(patches):
        return 1.0
    patch_spread = _spread(patches)
    return _spread(trained) / patch_spread if patch_spread > 1e-6 else 1.0


def filter_stats(block: HebbianFilters, wins: Tensor, patches: Tensor) -> FilterStats:
    """Compute a block's statistics from its filters' (K,) recent wins and some (B, N) patches."""
    groups, wins = block.cpu_weight().chunk(len(block.rules)), wins.cpu()
    return FilterStats(
        converged=float(block.converged().float().mean()),
        winning=float((wins >= 0.5).float().mean()),
        top_share=float(wins.max() / wins.sum().clamp_min(1e-9)),
        spread=min(_relative_spread(weight, patches) for weight in groups),
        moved=block.moved or 0.0,
    )
